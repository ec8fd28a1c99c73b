"""The proximal step of total variation within bounds, by accelerated projection on its dual.

With weight · TV(x) = max ⟨y, D x⟩ over |y| ≤ weight, the step from z is x = clip(z − step · Dᴴy).
Each step starts from the last y, and is solved only as closely as the progress of FISTA warrants.

References
----------
Beck and Teboulle (2009), Fast gradient-based algorithms for constrained total variation image
denoising and deblurring problems.
Barré, Taylor and Bach (2023), Principled analyses and design of first-order methods with inexact
proximal operators.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..core._arrays import Array, at_precision, dtype_at_precision, join_parts
from ..core._threads import in_parallel
from ..core._vectors import combination, norm, squared_distance, update
from ..linalg._cg import Weight
from ..objective._groups import TV
from ..objective._pieces import Box, Piece
from ..operators._gradient import Gradient
from ..operators._grouping import Grouping
from ._iterate import Iterate
from ._separable import Step

# In one proximal step; the next goes on from there. With fewer than are ample, the error of a step
# is noise that keeps the test of optimality from passing, even if it is negligible in J.
_AMPLE_SWEEPS, _MOST_SWEEPS = 24, 100
_NEGLIGIBLE = 0.5  # of the error that J may have
_WARM_MOMENTUM = 3.0  # FISTA's first t; the dual is already under way
_SINGLE, _RANGE = 3e-8, 1e8  # the rounding of single precision, and the sizes that are safe in it
_MEASURES = 4  # of the gap, each time that the sweeps double: one costs as much as a sweep
# A long run circles the minimum, with a gradient far larger than its error warrants. The mean over
# about the last tenth of its iterations has lost that, and passes the test much sooner.
_BEFORE_AVERAGING, _WINDOW = 400, 10
_DENOISING_SWEEPS = 12  # that count as one iteration


def differences_in(piece: Piece) -> Gradient | None:
    """The gradient whose lengths the piece sums, if it is a total variation."""
    D, operands = piece.operator, piece.operator._operands
    if isinstance(piece.loss, TV) and [type(A) for A in operands] == [Grouping, Gradient]:
        D = operands[1]
    return D if type(D) is Gradient and piece.loss._power == 1 and piece.target is None else None


class Variation:
    """h(x) = weight · TV(x), inside the box. It stands in for `Separable` in FISTA."""

    quadratic = False

    def __init__(self, pieces: Sequence[Piece], box: Box, start: Iterate, rtol: float) -> None:
        """``pieces`` are those that are not squares, of which all but this one are smooth."""
        self._place, piece = next(pair for pair in enumerate(pieces) if not pair[1].loss._smooth)
        D, loss = differences_in(piece), piece.loss
        assert D is not None
        self._piece, self._box, self._dtype = piece, box, start.x.dtype
        self._channel = None if D is piece.operator else loss._channel_axis % start.x.ndim  # type: ignore[attr-defined]
        self._rtol, self._objectives, self._allowed = rtol, list[float](), 0.0
        self._isotropic = getattr(loss, "_isotropic", False)
        shape = [1 if axis == self._channel else n for axis, n in enumerate(D.model_shape)]
        self._lengths = np.array([shape[axis] for axis in D._axes])
        self._strides = np.array([math.prod(shape[axis + 1 :]) for axis in D._axes])
        self._weights, self._bound = np.array(D._weights), D._norm_bound() ** 2

        model = self._planar(start.x)
        self._sides = {model.dtype.char: np.empty((0, 0, 0), model.dtype)}
        if box.bounded:
            sides = (np.broadcast_to(side, D.model_shape) for side in (box.lower, box.upper))
            self._sides[model.dtype.char] = np.stack([*map(self._planar, sides)])
        self._duals = [*np.zeros((3, len(D._axes), *model.shape), np.float32)]  # now, last, spare
        if isinstance(start.warm, np.ndarray):
            self._duals[0][...] = start.warm
        self._sweeps, self._means = 0, list[Array]()

    def start(self, x: Array) -> tuple[Array, float]:
        x = self._box.clip(x) if self._box.bounded else x
        return x, self._piece.value(self._piece.residual(x))

    def step(self, y: Array, gradient: Array, size: float, x: Array, metric: Weight = 1.0) -> Step:
        """The proximal gradient step from ``y``, to a gap that is no more than what it gains."""
        z = self._planar(combination(1, y, -size, gradient))
        floor = _NEGLIGIBLE * self._allowed
        due = max(self._sweeps - self._sweeps // _MEASURES, 1)
        for self._sweeps in self._ascent(z, size):  # noqa: B020
            if self._sweeps == due:
                new, value, gap = self._measured(z, size)
                length, small = squared_distance(new, y), gap <= floor and due >= _AMPLE_SWEEPS
                if size * gap <= length or small or due == _MOST_SWEEPS:
                    break
                due = min(due + due // _MEASURES + 1, _MOST_SWEEPS)
        return Step(new, value, length, length + squared_distance(new, x) < squared_distance(y, x))

    def denoise(self, target: Array, size: float) -> Iterator[tuple[Array, float]]:
        """Ever closer proximal steps from one point, each with its value of h."""
        z = self._planar(target)
        for _ in itertools.islice(self._ascent(z, size), 1, None, _DENOISING_SWEEPS):
            yield self._measured(z, size)[:2]

    def iterate(self, x: Array, objective: float, moved: float | None = None) -> Iterate:
        # Once J is all but still, any error in a step is what keeps it from its test.
        self._objectives.append(objective)
        fall = abs(self._objectives[len(self._objectives) // 2] - objective)
        self._allowed = min(self._rtol * objective, fall or math.inf)
        dual = self._duals[0]
        latest = Iterate(x, objective, None, partial(self._multipliers, dual), warm=dual)
        if (count := len(self._objectives)) < _BEFORE_AVERAGING:
            return latest
        self._means = self._means or [at_precision(v, float).copy() for v in (x, dual)]
        for mean, v in zip(self._means, (x, dual), strict=True):
            update(mean, 1 - _WINDOW / count, v, _WINDOW / count)
        steady = Iterate(
            self._means[0], objective, None, partial(self._multipliers, self._means[1])
        )
        return latest._replace(steadier=steady._replace(warm=self._means[1]))

    def _ascent(self, z: Array, size: float) -> Iterator[int]:
        """In single precision, at twice the speed, for as long as J cannot tell."""
        scale, weight, t = norm(z) / z.size**0.5, self._piece.weight, _WARM_MOMENTUM
        rounding = _SINGLE * scale * z.size * weight * self._bound**0.5
        in_range = all(1 / _RANGE < value < _RANGE for value in (scale, size * weight, self._bound))
        rough = z[:0]
        for count in itertools.count(1):
            if not (in_range and rounding < self._allowed):
                self._duals = [dual.astype(z.dtype, copy=False) for dual in self._duals]
            if count == 1 or rough.dtype != self._duals[0].dtype:
                rough = z.astype(self._duals[0].dtype, copy=False)
            t, before = (1 + math.sqrt(1 + 4 * t**2)) / 2, t
            self._sweep(rough, size, (before - 1) / t * (count > 1), rough[:0])
            self._duals.insert(0, self._duals.pop())
            yield count

    def _measured(self, z: Array, size: float) -> tuple[Array, float, float]:
        """The model of the present dual, its h, and the duality gap of the step."""
        total, along = map(sum, zip(*self._sweep(z, size, 0.0, x := np.empty_like(z)), strict=True))
        unit = self._piece.weight**2 * size * self._bound
        return self._shaped(x), unit * total, unit * (total - along)

    def _sweep(self, z: Array, size: float, momentum: float, x: Array) -> list[tuple[float, float]]:
        from ._variation_kernel import sweep

        amount = size * self._piece.weight  # the dual is kept in units of the weight
        numbers = amount * self._weights, self._weights / (amount * self._bound)
        pulls, pushes, mix = (np.array(v, z.dtype) for v in (*numbers, [1 + momentum, momentum, 1]))
        if z.dtype.char not in self._sides:
            self._sides[z.dtype.char] = self._sides["d"].astype(z.dtype)
        arrays = z, self._sides[z.dtype.char], *self._duals, x, self._lengths, self._strides
        on_cells = partial(sweep, *arrays, pulls, pushes, mix, self._isotropic)
        return in_parallel(on_cells, z.shape[1], 2 * self._duals[0].size)

    def _multipliers(self, dual: Array) -> list[Array | None]:
        y = self._piece.weight * at_precision(np.stack([*map(self._shaped, dual)]), float)
        y = y if self._channel is None else self._piece.operator._operands[0]._push(y)
        return [*[None] * self._place, y]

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


def denoising(misfit: Piece, power: float, h: Variation, x: Array) -> Iterator[Iterate]:
    """Where AᴴA is ``power`` times the identity, one proximal step is the whole problem."""
    x, value = h.start(x)
    yield h.iterate(x, misfit.value(misfit.residual(x)) + value)
    assert misfit.target is not None
    target = misfit.operator._pull(misfit.target) / power
    outside = misfit.value(misfit.residual(target))
    for x, value in h.denoise(target, 0.5 / (misfit.weight * power)):
        yield h.iterate(x, outside + misfit.weight * power * squared_distance(x, target) + value)
