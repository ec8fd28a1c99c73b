"""The one test of optimality, on residuals that are computed afresh in double precision.

Give each piece a multiplier y, which at the minimum would be its slope, and let g = ½ Σ Aᴴy. Then

    J − J* ≤ slack + gᴴH⁻¹g,    H = Σ Aᴴ Q A,

where the slack is how far each piece lies above its tangent of slope y, and Q is its curvature.
This is a duality gap. For squares it is exact, and H⁻¹g is the error of x itself. A piece with no
curvature is lent a little, which limits the claim to models within a certain reach of x.

Each loss supplies its own tangent and curvature. `_decrement` bounds gᴴH⁻¹g, and `_allowance` says
how large the gap may be.

References
----------
Boyd and Vandenberghe (2004), Convex Optimization, sections 5.5 and 9.5.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import Array, as_generator, at_precision, random_normal
from ..core._vectors import add_into, dot, norm
from ..linalg import _sizes as sizes
from ..linalg._cg import Map, Weight, column_dots
from ..linalg._scaling import equilibrated
from ..objective._pieces import Equality, Piece, summed, value_at
from ..objective._problem import Problem
from ..operators._grouping import Grouping
from ._allowance import Allowance
from ._decrement import Budget, Decrement
from ._iterate import Iterate
from ._separable import Separable, is_separable

# These are multiples of a residual's size. With few data or unknowns, the reach spans every model
# of that size. Otherwise the test's steps grow with it; and by convexity, an error from farther
# away exceeds rtol only in proportion. Sparse models have long valleys, along which neighbours
# trade their values, and few free unknowns to make the steps hard.
_FULL_REACH, _SPARSE_REACH, _REACH = 2.0, 0.15, 0.04
# A looser rtol than this stops far from the minimum, so it buys a longer reach, not a cheaper test.
_MOST_LENT = 1e-2
_STILL_TO_GO = 3  # A model may still have to go this many times as far as it has lately come.
_DOUBLINGS = 20  # Where J is not convex, the test's step is doubled at most this often.
_ROUNDS = 4  # Unknowns are let off their corners in at most this many rounds.
_HELD = 1e20  # This multiple of an unknown's own curvature keeps it still.
_COARSEST = 1e-4  # Rounding aside, a constraint is never held closer than this share of its size.
# A constraint is met to this share of rtol, since J feels its violation times a large multiplier.
_FEASIBLE = 0.01


class Verdict(NamedTuple):
    passed: bool
    error: float  # This is relative. After a failure it may be only a lower bound.
    iterate: Iterate  # After a pass, this is improved by the step that the test found.
    cost: float = 0  # The test took this many steps of conjugate gradients.
    bound: float = math.inf  # A test that spared its steps found the error to be at most this.


def examine(
    problem: Problem, mu: float, iterate: Iterate, rtol: float, budget: Budget, final: bool
) -> Verdict:
    """A method can do no better than its ``final`` iterate, so there rounding is excused."""
    iterate = iterate._replace(x=at_precision(iterate.x, float))
    rtol = max(rtol, problem.epsilon**0.5) if final else rtol
    if problem.covariance is not None and mu > 0:
        return _examine_prior(problem, mu, iterate, rtol)
    return _Examination(problem, mu, iterate, rtol, final, budget).verdict()


class _Examination:
    def __init__(
        self,
        problem: Problem,
        mu: float,
        iterate: Iterate,
        rtol: float,
        final: bool,
        budget: Budget,
    ) -> None:
        self.problem, self.iterate, self.x, self.rtol = problem, iterate, iterate.x, rtol
        self.pieces = problem.all_pieces(mu)

        # A square's residual is done with at once, which keeps few vectors in memory.
        self.gradient: Any = None
        self.values, self.residuals = [], {}
        for index, piece in enumerate(self.pieces):
            self.values.append(piece.value(v := piece.residual(self.x)))
            if piece.quadratic:
                self._add(piece.gradient(v))
            else:
                self.residuals[index] = v
            del v
        self.value = sum(self.values)
        if mu > 0:
            self.iterate = iterate._replace(penalty=sum(self.values[len(problem.misfit) :]) / mu)
        self.allowance = Allowance(problem, mu, self.values, iterate, rtol, final)
        self.decrement = Decrement(problem, mu, self.allowance, budget)
        # ADMM's z and multiplier for a piece came from its proximal map.
        self.splits = dict(zip(self.residuals, iterate.state or (), strict=False))

    def verdict(self) -> Verdict:
        violations = (self._violation(index, v) for index, v in self.residuals.items())
        error = max(violations, default=0.0) if math.isfinite(self.value) else math.inf
        if not error <= self.rtol:
            return self._conclude(error)
        if self.allowance.covers_all:
            return self._conclude(0.0)
        weights, slack = self._multipliers()
        if corners := [p for p in self.pieces if is_separable(p) and not p.quadratic]:
            return self._with_corners(Separable(corners, self.x.dtype), weights, slack)
        squares = [*zip(self.pieces, weights, strict=True)]
        error, step = self.decrement.bound(squares, self.gradient, slack)
        return self._conclude(error, None if step is None else self.x - step)

    def _add(self, part: Array) -> None:
        self.gradient = part if self.gradient is None else add_into(self.gradient, part)

    def _violation(self, index: int, v: Array) -> float:
        """How far x lies outside the domain of a piece, unless it can simply be clipped to that."""
        piece, split = self.pieces[index], self.splits.get(index)
        if not piece.constraint or is_separable(piece):
            return piece.loss._violation(v, split and split.z, split and split.u)
        size = scale = self._length(piece, v) or 1.0
        # A baseline must not excuse a violation that the data would show.
        if self._is_limit(piece):
            scale = min(size, max(self.allowance.size**0.5 / _FEASIBLE, _COARSEST * size))
        off = norm(v - piece.loss._prox(v, 1.0)) - sizes.ROUNDING * self.problem.epsilon * size
        return max(off / scale / _FEASIBLE, 0.0)

    def _is_limit(self, piece: Piece) -> bool:
        return any(piece is limit for limit in self.problem.limits)

    def _length(self, piece: Piece, v: Array) -> float:
        """The size of the terms that add up to a constraint's v, which itself may have to be 0."""
        if piece.target is not None or not self._is_limit(piece):
            return norm(v if piece.target is None else piece.target)
        model = at_precision(self.problem.model(self.x), float)
        signs = random_normal(as_generator(None), (*model.shape, 4), float) / 2
        C = next(
            c.C
            for c, p in zip(self.problem.constraints, self.problem.limits, strict=True)
            if p is piece
        )
        return max(norm(v), norm(C._push(signs * model[..., None])))

    def _multipliers(self) -> tuple[list[Weight], float]:
        """Adds each piece's multiplier to the gradient, and returns their curvatures and slack."""
        supplied = self.iterate.multipliers
        given = dict(zip(self.residuals, supplied() if supplied else (), strict=False))
        weights: list[Any] = [piece.weight for piece in self.pieces]
        sparse = all(piece.quadratic or is_separable(piece) for piece in self.pieces)
        reach = _FULL_REACH if self.decrement.thorough else _SPARSE_REACH if sparse else _REACH
        reach = max(reach, min(_STILL_TO_GO * self.iterate.travel(), _SPARSE_REACH))
        slack = 0.0
        for index, v in self.residuals.items():
            piece, y, split = self.pieces[index], given.get(index), self.splits.get(index)
            weights[index] = self._curvature(piece, v, min(self.rtol, _MOST_LENT) / reach**2)
            if is_separable(piece):
                continue
            y, z = (
                None if each is None else at_precision(each, float)
                for each in (y, split and split.z)
            )
            y, z = piece.loss._tangent(v, y, z, piece.weight, weights[index])
            if split:
                slack += piece.loss._shortfall(split.z, split.u, y, piece.weight)
            if z is not v:
                slack += abs(self.values[index] - piece.value(z) - dot(y, v - z))
            self._add(piece.operator._pull(y))
        return weights, slack

    def _curvature(self, piece: Piece, v: Array, lent: float) -> Weight:
        size = self.allowance.size
        if not piece.constraint:
            return piece.loss._test_curvature(v, piece.weight, lent, size)
        if self._is_limit(piece):
            return lent * size / (self._length(piece, v) ** 2 or 1.0)
        if piece.target is None:
            return 0.0
        # An exact fit may be as stiff as the solve for the decrement can bear.
        stiffness = size / (self.rtol if self.decrement.thorough else 1.0)
        return stiffness / (dot(piece.target, piece.target) or 1.0)

    def _with_corners(self, h: Separable, weights: list[Weight], slack: float) -> Verdict:
        """Unknowns on a bound or at a zero are held there, unless their multipliers object."""
        x, g, problem = self.x, self.gradient, self.problem
        if self.iterate.direct and all(p.quadratic or is_separable(p) for p in self.pieces):
            # Slopes scaled until they are feasible give a gap with no proviso, at no cost.
            share, conjugate = h.conjugate(-g)
            own = h.value(x)
            gap = (1 - share) ** 2 * (self.value - own) + own + conjugate + share * dot(g, x)
            if abs(gap) <= self.allowance.allowed:
                return self._conclude(abs(gap) * self.rtol / self.allowance.allowed)
        count = len(self.pieces) - (problem.box is not None)
        pieces = [*self.pieces[:count], Piece(Equality(), 1.0, problem.identity)]
        weights = weights[:count]
        stiffness = 2 * equilibrated(problem.system(pieces, False).diagonal([*weights, 0.0]))
        z = h.prox(x - g / stiffness, 1 / stiffness)
        # Unknowns that are nearly on a corner are put on it.
        z = np.where(h.corners(z) & ~h.corners(x), z, x)
        held, y = h.corners(z), h.subgradient(z, -g)[0]
        gap = slack + h.value(x) - h.value(z) - dot(y, x - z)
        step = None
        for _ in range(_ROUNDS):
            holding = [*zip(pieces, [*weights, _HELD * stiffness * held], strict=True)]
            error, step = self.decrement.bound(holding, (g + y) * ~held, gap, 1.0 - held, step)
            if step is None or error > self.rtol:
                return self._conclude(error)
            change = summed(p.normal(w, step) for p, w in zip(pieces, weights, strict=False))
            wanted, content = h.subgradient(z, 2 * change - g)
            y, before = np.where(held, wanted, y), gap
            gap = slack + h.value(x) - h.value(z) - dot(y, x - z)
            error += max(gap - before, 0) * self.rtol / self.allowance.allowed
            if content[held].all():
                break
            held &= content
        return self._conclude(error, h.within_segment(np.where(held, z, x - step), z))

    def _conclude(self, error: float, better: Array | None = None) -> Verdict:
        unconstrained = all(
            is_separable(p) for p in self.pieces if p.constraint or not p.loss._radial
        )
        convex = all(piece.loss._convex for piece in self.pieces)
        if error <= self.rtol and better is not None and unconstrained and not convex:
            error = max(error, self.allowance.error(self._fall_toward(better)))
        iterate, passed = self.iterate._replace(objective=self.value), error <= self.rtol
        if passed and better is not None and unconstrained and self.problem.covariance is None:
            value = value_at(self.pieces, better)
            # The step would undo a group's exact zeros.
            zeroed = any(type(p.operator) is Grouping for p in self.pieces)
            if (value < self.value and not zeroed) or self.allowance.judges_model:
                iterate = iterate._replace(x=better, objective=value, penalty=None)
        return Verdict(passed, error, iterate, self.decrement.cost, self.decrement.reached)

    def _fall_toward(self, better: Array) -> float:
        """How far J goes on falling that way, which on a concave slope is far beyond the step."""
        least, box = self.value, self.problem.box
        for share in 2.0 ** np.arange(_DOUBLINGS):
            x = self.x + share * (better - self.x)
            if not (value := value_at(self.pieces, box.loss._prox(x, 1.0) if box else x)) < least:
                break
            least = value
        return self.value - least


def examine_columns(
    pieces: Sequence[Piece],
    residuals: Sequence[Array],
    x: Array,
    inverse: Map,
    rtol: float,
    pull: Any,
) -> tuple[bool, Array, list[Array]]:
    """The same test for a batch of sums of squares, given exact factors of their H, and half
    the ``pull`` of any limits that bind.

    Returns whether all pass, H⁻¹g, and each piece's value for each column.
    """
    pairs = list(zip(pieces, residuals, strict=True))
    g = summed(piece.weight * piece.operator._pull(v) for piece, v in pairs)
    g = g if pull is None else g + pull
    step, values = inverse(g), [piece.weight * column_dots(v, v) for piece, v in pairs]
    gain, moved, size = column_dots(g, step), column_dots(step, step), column_dots(x, x)
    if pull is not None:  # This is no quadratic, so J alone is judged.
        rounding = (_FEASIBLE * rtol) ** 2 * column_dots(fitted := pieces[0].change(x), fitted)
        return bool(np.all(gain <= rtol * sum(values) + pieces[0].weight * rounding)), step, values
    # Where the data are fitted exactly, J is rounding, and the model alone is judged.
    near = (gain <= rtol * sum(values)) | (moved <= (sizes.ROUNDING * sizes.EPSILON) ** 2 * size)
    return bool(np.all(near & (moved <= rtol**2 * size))), step, values


def _examine_prior(problem: Problem, mu: float, iterate: Iterate, rtol: float) -> Verdict:
    """For x = C Aᴴy the gap is ‖A x − b + mu · y‖², which also bounds x's error in C⁻¹'s norm."""
    assert iterate.multipliers is not None
    (A, b), y = problem.least_squares(), at_precision(iterate.multipliers()[0], float)
    r = A._push(iterate.x) - b
    penalty = max(dot(y, r + b), 0.0)
    gap = dot(r + mu * y, r + mu * y) - (sizes.ROUNDING * problem.epsilon) ** 2 * dot(b, b)
    error = 0.0 if gap <= 0 else math.sqrt(gap / (mu * penalty)) if penalty else math.inf
    iterate = iterate._replace(objective=dot(r, r) + mu * penalty, penalty=penalty)
    return Verdict(error <= rtol, error, iterate)
