"""The weights of IRLS.

Each pass replaces every loss φ by the square that has its slope at the current magnitudes. Where
that weight is infinite at zero, magnitudes are held above a floor that sinks as J settles. The
magnitudes also carry momentum, in their logarithm so that none is pushed through zero.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core._arrays import Array
from ..linalg._cg import Weight
from ..objective._pieces import Piece

# Momentum is limited to the first, and may grow a magnitude by the second.
_MOST_MOMENTUM, _MOST_GROWTH = 0.95, 4
_FASTEST_SINKING = 10  # The floors' effect on J falls by at most this factor in one pass.
_WARM_DISTORTION = 1e-2  # A start is taken to be about this near to the minimum.
_LIMITS = {code: (float(np.finfo(code).eps), float(np.finfo(code).tiny)) for code in "fd"}


class Reweighting:
    """Floors and momentum, from one pass to the next."""

    def __init__(self, pieces: Sequence[Piece], value: float, epsilon: float, warm: bool) -> None:
        self._pieces, self._value, self._epsilon = pieces, value, epsilon
        # The floors may change this share of J.
        self.distortion = _WARM_DISTORTION if warm else 1.0
        self._passes = self._gains_in_a_row = 0
        self._magnitudes: list[Any] = [None] * len(pieces)
        self._data = [
            0.0 if p.target is None else float(np.median(np.abs(p.target))) for p in pieces
        ]

    def weights(self, residuals: Sequence[Array]) -> list[Weight]:
        return [self._weights(index, v) for index, v in enumerate(residuals)]

    def record(self, value: float, solved: bool = True) -> None:
        """Take in the J that a pass reached."""
        gain, self._value = (self._value - value) / (self._value or 1.0), value
        self._gains_in_a_row = self._gains_in_a_row + 1 if gain > 0 else 0
        self._passes += 1
        # A floor far below the error that is left would freeze entries that still have to move.
        sunk = max(abs(gain) * self._passes / 4, self.distortion / _FASTEST_SINKING, self._epsilon)
        self.distortion = min(self.distortion, sunk if solved else 1.0)

    def _weights(self, index: int, v: Array) -> Weight:
        piece, previous = self._pieces[index], self._magnitudes[index]
        if piece.quadratic:
            return piece.weight
        a = piece.loss._magnitudes(v)
        eps, tiny = _LIMITS[a.dtype.char]
        floor = piece.loss._smoothing(self.distortion * self._value / (piece.weight * a.size))
        floor = max(floor, 10 * eps * max(a.max().item(), self._data[index]), tiny**0.5)
        a = self._magnitudes[index] = np.maximum(a, floor)
        momentum = min(self._gains_in_a_row / (self._gains_in_a_row + 3), _MOST_MOMENTUM)
        if momentum and previous is not None and (piece.loss._power or 0) < 2:
            growth = np.minimum(np.maximum(a / previous, 1 / _MOST_GROWTH), _MOST_GROWTH)
            a = np.maximum(a * growth**momentum, floor)
        return piece.weight * piece.loss._weights(a)
