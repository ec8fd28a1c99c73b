"""The weights of IRLS.

Each pass replaces every loss φ by the square that has its slope at the current magnitudes. Where
that weight is infinite at zero, magnitudes are held above a floor that sinks as J settles. The
magnitudes also carry momentum, in their logarithm so that none is pushed through zero.
"""

from collections.abc import Sequence

import numpy as np

from ..core._arrays import Array
from ..objective._pieces import Piece
from ._gauges import ObjectiveError
from ._quadratic import Weight

_MOST_MOMENTUM = 0.95
_FASTEST_SINKING = 10
_LIMITS = {code: (float(np.finfo(code).eps), float(np.finfo(code).tiny)) for code in "fd"}


class Schedule:
    """Floors, momentum and the estimate of the error, from one pass to the next."""

    def __init__(
        self,
        pieces: Sequence[Piece],
        value: float,
        gauge: ObjectiveError,
        epsilon: float,
        warm: bool,
    ) -> None:
        self._reweightings = [_Reweighting(piece) for piece in pieces]
        self._progress = gauge
        self._value, self._epsilon = value, epsilon
        self._distortion = 1e-2 if warm else 1.0  # the share of J that the floors may change
        self._passes = self._gains_in_a_row = 0
        self.error = self._progress.after(value)

    @property
    def allowance(self) -> float:
        """By how much the floors may change J."""
        return self._distortion * self._value

    def weights(self, images: Sequence[Array]) -> list[Weight]:
        momentum = min(self._gains_in_a_row / (self._gains_in_a_row + 3), _MOST_MOMENTUM)
        return [
            reweighting.weights(image, self.allowance, momentum)
            for reweighting, image in zip(self._reweightings, images, strict=True)
        ]

    def after(self, value: float, images: Sequence[Array], solved: bool = True) -> float:
        """Take in the outcome of a pass, and estimate (J − J*) / J."""
        gain, self._value = (self._value - value) / self._value, value
        self._gains_in_a_row = self._gains_in_a_row + 1 if gain > 0 else 0
        self._passes += 1
        # A floor far below the error that is left would freeze entries that still have to move.
        sunk = max(
            abs(gain) * self._passes * 0.25, self._distortion / _FASTEST_SINKING, self._epsilon
        )
        self._distortion = min(self._distortion, sunk if solved else 1.0)
        self.error = self._progress.after(value)
        if 0 < self.error < 1:
            # An entry that is still climbing from the floor costs about its growth squared.
            growth = max(map(_Reweighting.growth, self._reweightings, images))
            self.error = max(self.error, self._distortion, 0.01 * growth**2)
        return self.error


class _Reweighting:
    def __init__(self, piece: Piece) -> None:
        self._piece = piece
        self._largest_datum = 0.0 if piece.target is None else float(np.abs(piece.target).max())
        self._seen: Array | None = None
        self._used: Array | None = None

    def weights(self, image: Array, allowance: float, momentum: float) -> Weight:
        piece = self._piece
        if piece.quadratic:
            return piece.weight
        a = piece.loss._magnitudes(image)
        eps, tiny = _LIMITS[a.dtype.char]
        floor = piece.loss._smoothing(allowance / (piece.weight * a.size))
        floor = max(floor, 10 * eps * max(a.max().item(), self._largest_datum), tiny)
        previous, self._seen = self._seen, np.maximum(a, floor)
        self._used = self._seen
        if momentum and previous is not None and (piece.loss._power or 0) < 2:
            growth = np.minimum(np.maximum(self._seen / previous, 0.25), 4) ** momentum
            self._used = np.maximum(self._seen * growth, floor)
        return piece.weight * piece.loss._weights(self._used)

    def growth(self, image: Array) -> float:
        """By what fraction the slope that the weights imply overshoots the loss's own."""
        if self._used is None or (self._piece.loss._power or 2) >= 2:
            return 0.0
        return max(float((self._piece.loss._magnitudes(image) / self._used).max()) - 1, 0.0)
