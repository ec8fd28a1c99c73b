"""The dual variable of total variation, and accelerated projected ascent on it.

With weight · TV(x) = max ⟨y, D x⟩ over |y| ≤ weight, the proximal step from z within bounds is
x = clip(z − step · Dᴴy), for the best y.

References
----------
Beck and Teboulle (2009), Fast gradient-based algorithms for constrained total variation image
denoising and deblurring problems.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..core._arrays import Array, at_precision, dtype_at_precision, join_parts
from ..core._threads import in_parallel
from ..core._vectors import norm
from ..objective._pieces import Box, Piece
from ..operators._gradient import Gradient

_WARM_MOMENTUM = 3.0  # FISTA's first t; the dual is already under way
# The first is the rounding of single precision, and the second the largest size that is safe in it.
_SINGLE, _RANGE = 3e-8, 1e8


def differences_in(piece: Piece) -> Gradient | None:
    """The gradient whose lengths the piece sums, if it is a total variation."""
    found = piece.loss._total_variation(piece.on_block or piece.operator)
    return found[0] if found and type(found[0]) is Gradient and piece.target is None else None


class Dual:
    """y / weight, as (axes, channels, cells). A complex number counts as two channels."""

    _z: Array
    _rough: Array  # This is z in the precision of the sweeps.

    def __init__(self, piece: Piece, box: Box, dtype: np.dtype[Any], earlier: Any = None) -> None:
        D: Any
        D, self._isotropic, channel = piece.loss._total_variation(piece.operator)  # type: ignore[misc]
        self._piece, self._dtype = piece, dtype
        self._channel = None if channel is None else channel % len(D.model_shape)
        shape = [1 if axis == self._channel else n for axis, n in enumerate(D.model_shape)]
        self._lengths = np.array([shape[axis] for axis in D._axes])
        self._strides = np.array([math.prod(shape[axis + 1 :]) for axis in D._axes])
        self._weights, self._bound = np.array(D._weights), D._norm_bound() ** 2

        model = self._planar(np.empty(D.model_shape, dtype))
        self._sides = np.empty((0, 0, 0), model.dtype)
        if box.bounded:
            sides = (np.broadcast_to(side, D.model_shape) for side in (box.lower, box.upper))
            self._sides = np.stack([*map(self._planar, sides)])
        with np.errstate(over="ignore"):
            self._single_sides = self._sides.astype(np.float32, copy=False)
        self.now, self._last, self._spare = np.zeros((3, len(D._axes), *model.shape), np.float32)
        if isinstance(earlier, np.ndarray):
            self.now[...] = earlier

    def ascend(self, point: Array, step: float, allowed: Callable[[], float]) -> Iterator[int]:
        """Counts the sweeps. They are in single precision, at twice the speed, for as long as its
        rounding adds less to J than is ``allowed``."""
        self.aim(point)
        z = self._z
        self._step, scale, weight = step, norm(z) / z.size**0.5, self._piece.weight
        in_range = all(1 / _RANGE < value < _RANGE for value in (scale, step * weight, self._bound))
        rounding = _SINGLE * scale * z.size * weight * self._bound**0.5 if in_range else math.inf
        t = _WARM_MOMENTUM
        for count in itertools.count(1):
            if rounding >= allowed() and self.now.dtype != z.dtype:
                self.now, self._last, self._spare = np.array(
                    [self.now, self._last, self._spare], z.dtype
                )
            if self._rough.dtype != self.now.dtype:
                self._rough = self._z.astype(self.now.dtype)
            t, before = (1 + math.sqrt(1 + 4 * t**2)) / 2, t
            self._sweep(self._rough, (before - 1) / t * (count > 1), self._rough[:0])
            self.now, self._last, self._spare = self._spare, self.now, self._last
            yield count

    def aim(self, point: Array) -> None:
        """Set the point that the proximal step is from. An ascent under way keeps its momentum."""
        self._z = self._rough = self._planar(point)

    def measure(self) -> tuple[Array, float, float]:
        """The model that the ascent has reached, its weight · TV, and its duality gap."""
        x = np.empty_like(self._z)
        total, along = map(sum, zip(*self._sweep(self._z, 0.0, x), strict=True))
        unit = self._piece.weight**2 * self._step * self._bound
        return self._shaped(x), unit * total, unit * (total - along)

    def multiplier(self, values: Array) -> Array:
        """The y of `now`, or of values like it, laid out as the piece's residual."""
        y = self._piece.weight * at_precision(np.stack([*map(self._shaped, values)]), float)
        return y if self._channel is None else self._piece.operator._operands[0]._push(y)

    def _sweep(self, z: Array, momentum: float, x: Array) -> list[tuple[float, float]]:
        from ._dual_kernel import sweep

        amount = self._step * self._piece.weight
        numbers = amount * self._weights, self._weights / (amount * self._bound)
        pulls, pushes, mix = (np.array(v, z.dtype) for v in (*numbers, [1 + momentum, momentum, 1]))
        sides = self._sides if z.dtype == self._sides.dtype else self._single_sides
        arrays = z, sides, self.now, self._last, self._spare, x, self._lengths, self._strides
        on_cells = partial(sweep, *arrays, pulls, pushes, mix, self._isotropic)
        return in_parallel(on_cells, z.shape[1], 2 * self.now.size)

    def _planar(self, x: Array) -> Array:
        """As (channels, cells), where a complex number is two channels."""
        x = x[None] if self._channel is None else np.moveaxis(x, self._channel, 0)
        x = np.concatenate([x.real, x.imag]) if self._dtype.kind == "c" else x
        return np.require(x.reshape(len(x), -1), dtype_at_precision(float, self._dtype), ["C", "W"])

    def _shaped(self, x: Array) -> Array:
        x = join_parts(*np.split(x, 2)) if self._dtype.kind == "c" else x
        shape = list(self._piece.operator.model_shape)
        if self._channel is None:
            return x.reshape(shape)
        del shape[self._channel]
        return np.ascontiguousarray(np.moveaxis(x.reshape(-1, *shape), 0, self._channel))
