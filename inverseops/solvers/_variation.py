"""Total variation within bounds, as the proximal step of FISTA.

Each step starts from the dual of the last, and is solved only as closely as progress warrants.

References
----------
Barré, Taylor and Bach (2023), Principled analyses and design of first-order methods with inexact
proximal operators.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..core._arrays import Array, at_precision
from ..core._vectors import combination, dot, norm, squared_distance, update
from ..linalg._cg import Weight
from ..linalg._leading_modes import LeadingModes
from ..objective._pieces import Box, Piece
from ._dual import Dual, differences_in
from ._iterate import Iterate
from ._separable import ProximalStep, Separable, is_separable

# These are the sweeps of one proximal step. With fewer than are ample, the error of a step
# is noise that keeps the test of optimality from passing, even if it is negligible in J.
_AMPLE_SWEEPS, _MOST_SWEEPS = 24, 100
_NEGLIGIBLE = 0.5  # A proximal step may err by this share of the error that J may have.
# The gap is measured this often each time that the sweeps double, at the cost of a sweep.
_MEASURES = 4
# A run circles the minimum, with a gradient far larger than its error warrants. The mean over
# about the last tenth of its iterations has lost that, and passes the test much sooner.
_WINDOW = 10
# Three earlier models are kept at this ratio of ages, so the oldest is 30% of the run behind.
_TRAIL_GROWTH = 1.15
_SWEEPS_PER_PULL = 5  # The leading modes cost about as much as this many sweeps.
# In their metric, an error adds twice its gap to the step's length. So the gap is held to this far
# smaller share of that, which is halved whenever J rises.
_GAP_SHARE = 0.2
_CAUTION = 1.5  # A step that runs out of sweeps shortens the next by this factor.
_DENOISING_SWEEPS = 12  # This many sweeps count as one iteration.


class Variation:
    """h(x) = weight · TV(x), inside the box. It stands in for `Separable` in FISTA.

    Under TV on one named block, the other blocks take the step of their own separable terms.
    """

    quadratic = False

    def __init__(self, pieces: Sequence[Piece], box: Box, start: Iterate, rtol: float) -> None:
        """``pieces`` are all of J's, of which all but this one are smooth or separable."""
        rough = [piece for piece in pieces if not piece.quadratic]
        self._place, self._piece = next(
            (k, p) for k, p in enumerate(rough) if differences_in(p) and not p.loss._smooth
        )
        self._rtol, self._sweeps, own = rtol, 0, self._piece
        self._others = Separable([p for p in rough if is_separable(p)], start.x.dtype)
        if own.block is not None and own.on_block is not None:
            own = Piece(own.loss, own.weight, own.on_block)
            box = Box(*(self._own(end) if np.ndim(end) else end for end in (box.lower, box.upper)))
        self.dual = Dual(own, box, start.x.dtype, start.warm)
        self._objectives, self._means = list[float](), list[Array]()
        self._trail: list[tuple[int, Array]] = []

    def _own(self, x: Any) -> Array:
        """A view of the unknowns that TV acts on."""
        block = self._piece.block
        return x if block is None else x[block.span].reshape(block.shape)

    def start(self, x: Array) -> tuple[Array, float]:
        x, value = self._others.start(x)
        return x, value + self._piece.value(self._piece.residual(x))

    def allowed(self) -> float:
        """The error that a step may add to J. Once J is all but still, that must shrink too."""
        middle, last = self._objectives[len(self._objectives) // 2], self._objectives[-1]
        return min(self._rtol * last, abs(middle - last) or math.inf)

    def step(
        self, y: Array, gradient: Array, size: float, x: Array, metric: Weight = 1.0
    ) -> ProximalStep:
        """The proximal gradient step from ``y``, to a gap that is no more than what it gains.
        The ``metric`` is 1 wherever TV acts."""
        due, whole = max(self._sweeps - self._sweeps // _MEASURES, 1), self._piece.block is None
        point = combination(1, y, -size, gradient if whole else gradient / metric)

        def squared(a: Array, b: Array) -> float:
            return squared_distance(a, b) if whole else dot(a - b, metric * (a - b))

        for count in self.dual.ascend(self._own(point), size, self.allowed):
            if count == due:
                new, value, gap = self.dual.measure()
                if not whole:
                    own, new = new, self._others.prox(point.copy(), size / metric)
                    self._own(new)[...] = own
                    value += self._others.value(new)
                length = squared(new, y)
                negligible = count >= _AMPLE_SWEEPS and gap <= _NEGLIGIBLE * self.allowed()
                if size * gap <= length or negligible or count == _MOST_SWEEPS:
                    break
                due = min(due + due // _MEASURES + 1, _MOST_SWEEPS)
        self._sweeps = due
        return ProximalStep(new, value, length, length + squared(new, x) < squared(y, x))

    def iterate(self, x: Array, objective: float, moved: float | None = None) -> Iterate:
        """Records J, and gives x its multiplier."""

        def with_dual(x: Array, dual: Array) -> Iterate:
            def multipliers() -> list[Array | None]:
                return [*[None] * self._place, self.dual.multiplier(dual)]

            return Iterate(x, objective, None, multipliers, warm=dual, travel=travel)

        def travel() -> float:
            change = self._piece.change
            return norm(change(x - self._trail[0][1])) / (norm(change(x)) or 1.0)

        if not self._trail or len(self._objectives) >= _TRAIL_GROWTH * self._trail[-1][0]:
            self._trail = [*self._trail[-2:], (len(self._objectives), x)]
        self._objectives.append(objective)
        latest, share = (x, self.dual.now), min(_WINDOW / len(self._objectives), 1.0)
        self._means = self._means or [at_precision(values, float).copy() for values in latest]
        for mean, values in zip(self._means, latest, strict=True):
            update(mean, 1 - share, values, share)
        return with_dual(*latest)._replace(steadier=with_dual(*self._means))


class StiffVariation(Variation):
    """The same step in the metric of the misfit's leading modes, where it can be far longer.

    The metric's part of low rank has a dual variable of its own, which rises beside that of TV.
    """

    def __init__(self, modes: LeadingModes, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._caution = 1.0  # The metric's identity is multiplied by this.
        self._modes, self._pull, self._share = modes, np.zeros(modes.gains.shape), _GAP_SHARE

    def step(
        self, y: Array, gradient: Array, size: float, x: Array, metric: Weight = 1.0
    ) -> ProximalStep:
        modes, gains, size = self._modes, self._modes.gains / self._caution, size / self._caution
        point, caution = combination(1, y, -size, gradient), self._caution
        pull = last = size * self._pull
        if (
            len(self._objectives) > 1
            and self._objectives[-1] > (1 + self._rtol) * self._objectives[-2]
        ):
            # Momentum has begun to amplify the errors of the steps.
            self._share = max(self._share / 2, _GAP_SHARE / 16)

        def aimed() -> Array:
            return point - modes.model(pull, point)

        for count in self.dual.ascend(aimed(), size, self.allowed):
            if count % _SWEEPS_PER_PULL:
                continue
            new, value, gap = self.dual.measure()
            amounts = modes.amounts(moved := new - y)
            length = dot(moved, moved) + float(gains @ amounts**2)
            gap += float((gains * amounts - pull) ** 2 @ (0.5 / gains)) / size
            negligible = count >= _AMPLE_SWEEPS and gap <= _NEGLIGIBLE * self.allowed()
            if size * gap <= self._share * length or negligible or count >= _MOST_SWEEPS:
                break
            risen, rounds = (pull + amounts) * gains / (gains + 1), count // _SWEEPS_PER_PULL
            pull, last = risen + rounds / (rounds + 3) * (risen - last), risen
            self.dual.aim(aimed())
        self._pull = pull / size
        # Where the sweeps cannot keep up, the metric goes back toward the plain one.
        if count >= _MOST_SWEEPS:
            self._caution = min(_CAUTION * caution, 2 * float(modes.gains[0]))
        elif 2 * count < _MOST_SWEEPS:
            self._caution = max(caution / _CAUTION**0.1, 1.0)
        turn = dot(moved, step := new - x) + float((gains * amounts) @ modes.amounts(step))
        too_rough = not negligible and size * gap > length  # Momentum would amplify its error.
        return ProximalStep(new, value, caution * length, turn < 0 or too_rough)


def denoising(misfit: Piece, power: float, h: Variation, x: Array) -> Iterator[Iterate]:
    """Where AᴴA is ``power`` times the identity, one proximal step is the whole problem."""
    x, value = h.start(x)
    yield h.iterate(x, misfit.value(misfit.residual(x)) + value)
    target, curvature = misfit.operator._pull(misfit.target) / power, misfit.weight * power
    outside = misfit.value(misfit.residual(target))
    sweeps = h.dual.ascend(target, 0.5 / curvature, h.allowed)
    for _ in itertools.islice(sweeps, 1, None, _DENOISING_SWEEPS):
        x, value = h.dual.measure()[:2]
        yield h.iterate(x, outside + curvature * squared_distance(x, target) + value)
