"""The one test of optimality, on residuals that are computed afresh in double precision.

Give each piece a multiplier y, which at the minimum would be its slope, and let g = ½ Σ Aᴴy. Then

    J − J* ≤ slack + gᴴH⁻¹g,    H = Σ Aᴴ Q A,

where the slack is how far each piece lies above its tangent of slope y, and Q is its curvature.
This is a duality gap. For squares it is exact, and H⁻¹g is the error of x itself. A piece with no
curvature is lent a little, which limits the claim to models within a certain reach of x.

H⁻¹g comes from factors where they are cheap, and otherwise from conjugate gradients, which go on
until what they have left could not matter. Only that makes a flat direction show.

References
----------
Boyd and Vandenberghe (2004), Convex Optimization, sections 5.5 and 9.5.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import Array, as_generator, at_precision, random_normal
from ..core._vectors import add_into, dot, norm
from ..linalg import _sizes as sizes
from ..linalg._cg import Map, Smoothing, Weight, cg, column_dots
from ..linalg._scaling import equilibrated, typical
from ..linalg._transform import floor_of
from ..objective._pieces import Equality, Piece, summed, value_at
from ..objective._problem import Problem
from ..operators._grouping import Grouping
from ._iterate import Iterate
from ._separable import Separable, is_separable

# As multiples of a residual's size. With few data or unknowns, the reach spans every model of that
# size. Otherwise the test's steps grow with it; and by convexity, an error from farther away
# exceeds rtol only in proportion. Sparse models have long valleys, along which neighbours trade
# their values, and few free unknowns to make the steps hard.
_FULL_REACH, _SPARSE_REACH, _REACH = 2.0, 0.15, 0.04
_STILL_TO_GO = 3  # times the way that a model has lately come, if that is farther
_FEWEST_STEPS = 50  # that the test may take, however little the solve took
_NEAR_MISS = 100  # times fewer steps than it might otherwise take
_FLATTEST = 1e-3  # however loose rtol is, directions this much flatter than the rest are looked for
_ROUNDS = 4  # of letting unknowns off their corners
_HELD = 1e20  # times an unknown's own curvature: enough to keep it still
_FEASIBLE = 0.01  # of rtol, for a constraint: J feels its violation times a large multiplier


class Verdict(NamedTuple):
    passed: bool
    error: float  # relative; after a failure it may be only a lower bound
    iterate: Iterate  # after a pass, improved by the step that the test found
    cost: float = 0  # in steps of conjugate gradients


def examine(
    problem: Problem,
    mu: float,
    iterate: Iterate,
    rtol: float,
    work: int,
    final: bool,
    effort: float = sizes.MODERATE,
    steps: float = math.inf,
) -> Verdict:
    """``work`` is the steps that the solve has cost, and sets what the test may cost,
    within ``effort`` for factors and ``steps`` for conjugate gradients.

    A method can do no better than its ``final`` iterate, so there rounding is excused.
    """
    iterate = iterate._replace(x=at_precision(iterate.x, float))
    rtol = max(rtol, problem.epsilon**0.5) if final else rtol
    if problem.covariance is not None and mu > 0:
        return _examine_prior(problem, mu, iterate, rtol)
    examination = _Examination(problem, mu, iterate, rtol, work, final)
    examination.effort = min(examination.effort, effort)
    examination.steps = int(min(examination.steps, steps))
    return examination.verdict()


class _Examination:
    def __init__(
        self, problem: Problem, mu: float, iterate: Iterate, rtol: float, work: int, final: bool
    ) -> None:
        self.problem, self.iterate, self.x, self.pieces = (
            problem,
            iterate,
            iterate.x,
            problem.all_pieces(mu),
        )
        self.rtol, self.final, self.cost = rtol, final, 4.0
        self.steps = (1 + final) * (2 * work + _FEWEST_STEPS)
        affordable = min(problem.forward.shape) <= self.steps  # in products, for a dense matrix
        self.effort: float = (
            (sizes.MODERATE if final else sizes.QUICK) if affordable else sizes.FREE
        )
        # Conjugate gradients need no more steps than the rank, so few data are as good as factors.
        self.thorough = affordable and min(problem.forward.shape) <= sizes.MODERATE
        self.quadratic = all(p.quadratic or isinstance(p.loss, Equality) for p in self.pieces)
        self.squares = problem.pieces(float(mu > 0)) if problem.is_quadratic(mu) else None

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
        # x's own rounding shows where its terms cancel. It costs a product, so it waits.
        self.may_excuse = final and (self.quadratic or iterate.direct) and problem.remote is None
        self.size = sum(map(abs, self.values))  # a term of the user's may be negative
        self.allowed = rtol * self.size + self._rounding()
        if problem.exact_fit:  # J has no data of its own to measure rounding by
            self._excuse(sizes.ROUNDING)

    def verdict(self) -> Verdict:
        if not (error := self._violation() if math.isfinite(self.value) else math.inf) <= self.rtol:
            return self._conclude(error)
        opaque = any(piece.loss._opaque for piece in self.pieces)
        if (
            self.allowed >= self.size
            and not (self.quadratic and self.value)
            and not (opaque and self.size < math.inf > self.allowed)
        ):
            return self._conclude(0.0)  # no J is below zero
        weights, slack = self._multipliers()
        if corners := [p for p in self.pieces if is_separable(p) and not p.quadratic]:
            return self._with_corners(Separable(corners, self.x.dtype), weights, slack)
        error, step = self._newton_step(self.pieces, weights, self.gradient, slack)
        return self._conclude(error, None if step is None else self.x - step)

    def _add(self, part: Array) -> None:
        self.gradient = part if self.gradient is None else add_into(self.gradient, part)

    def _rounding(self) -> float:
        """The part of J that cannot be told from zero, or from rounding."""
        epsilon, total = 4 * self.problem.epsilon, 0.0
        exact = self.rtol**2 if self.quadratic else self.rtol**2.5  # the residual of an exact fit
        for piece in self.pieces:
            total += (rounding := piece.rounding(epsilon))
            if piece.loss._own_errors and piece.target is not None:
                total += exact * float(np.abs(piece.target).sum())
            elif type(piece) is Piece and piece.target is not None:
                if piece.quadratic and self.value > 2 * rounding * (exact / epsilon) ** 2:
                    continue  # the median is no more than twice the mean
                datum = np.median(np.abs(piece.target.ravel()[:: piece.target.size // 1001 + 1]))
                if self.value <= piece.target.size * piece.value(np.full((1, 1), exact * datum)):
                    return math.inf
        return total

    def _excuse(self, units: float) -> None:
        """Allow for what so many ``units`` in the last place of x do to J."""
        self.may_excuse, noise = False, random_normal(as_generator(None), self.x.shape, float)
        noise = units * self.problem.epsilon * noise * self.x
        self.allowed += sum(piece.value(piece.change(noise)) for piece in self.pieces)

    def _violation(self) -> float:
        """Of the constraints that x cannot simply be clipped to."""
        worst = 0.0
        for index, v in self.residuals.items():
            if (piece := self.pieces[index]).loss._opaque:
                if (split := self._split(index)) is None:
                    return math.inf
                worst = max(worst, norm(v - split.z) / (max(norm(v), norm(split.u)) or 1.0))
            elif piece.constraint and not is_separable(piece):
                size = self._length(piece, v) or 1.0
                off = norm(v - piece.loss._prox(v, 1.0)) / size
                worst = max(worst, (off - sizes.ROUNDING * self.problem.epsilon) / _FEASIBLE)
        return worst

    def _length(self, piece: Piece, v: Array) -> float:
        """The size against which a constraint is judged; v itself may be asked to be zero."""
        if piece.target is not None:
            return norm(piece.target)
        own = any(piece is limit for limit in self.problem.limits)
        return max(norm(v), own * norm(self.problem.model(self.x)) * (v.size / self.x.size) ** 0.5)

    def _split(self, index: int) -> Any:
        """ADMM's state for that piece. Its z and multiplier came from the proximal map."""
        return dict(zip(self.residuals, self.iterate.state or (), strict=False)).get(index)

    def _multipliers(self) -> tuple[list[Weight], float]:
        """Adds each piece's multiplier to the gradient; returns their curvatures and slack."""
        supplied = self.iterate.multipliers
        given = dict(zip(self.residuals, supplied() if supplied else (), strict=False))
        weights: list[Any] = [piece.weight for piece in self.pieces]
        sparse = all(piece.quadratic or is_separable(piece) for piece in self.pieces)
        reach = _FULL_REACH if self.thorough else _SPARSE_REACH if sparse else _REACH
        reach = max(reach, min(_STILL_TO_GO * self.iterate.travel(), _SPARSE_REACH))
        slack, lent = 0.0, self.rtol / reach**2
        for index, v in self.residuals.items():
            piece, loss, y = self.pieces[index], self.pieces[index].loss, given.get(index)
            if piece.constraint:
                # An exact fit may be as stiff as the solve below can bear.
                b, stiff = piece.target, self.value / (self.rtol if self.thorough else 1.0)
                weights[index] = 0.0 if b is None else stiff / (dot(b, b) or 1.0)
                if any(piece is limit for limit in self.problem.limits):
                    weights[index] = lent * self.size / (self._length(piece, v) ** 2 or 1.0)
            elif loss._opaque:
                weights[index] = lent * self.size / (dot(v, v) or math.inf)
                y, z = at_precision(y, float), self._split(index).z
                slack += abs(piece.value(v) - piece.value(z) - dot(y, v - z))
                self._add(piece.operator._pull(y))
                continue
            elif loss._own_errors:
                weights[index] = lent * piece.weight * loss._usual_weight(v, 1.0)
            elif loss._smooth or not loss._convex:
                y, secant = None, loss._weights(loss._nonzero_magnitudes(v))
                least = lent * secant if loss._smooth else secant
                weights[index] = piece.weight * np.maximum(loss._half_curvatures(v), least)
            else:
                usual = loss._smoothing(self.value / (piece.weight * v.size))
                weights[index] = lent * self.value / max(dot(v, v), v.size * usual**2)
            if is_separable(piece):
                continue
            y = piece.slope(v) if y is None else at_precision(y, float)
            if loss._convex and not loss._smooth:
                # The nearest slope that the loss has anywhere, and the point z where it has it.
                t = 0.5 / (weights[index] or (norm(y) or 1.0) / (norm(v) or 1.0))
                z = loss._prox(v + t * y, t * piece.weight)
                y = y if isinstance(loss, Equality) else y + (v - z) / t
                slack += abs(piece.value(v) - piece.value(z) - dot(y, v - z))
            self._add(piece.operator._pull(y))
        return weights, slack

    def _with_corners(self, h: Separable, weights: list[Weight], slack: float) -> Verdict:
        """Unknowns on a bound or at a zero are held there, unless their multipliers object."""
        x, g, problem = self.x, self.gradient, self.problem
        if self.iterate.direct and all(p.quadratic or is_separable(p) for p in self.pieces):
            # Slopes scaled until they are feasible give a gap with no proviso, at no cost.
            share, conjugate = h.conjugate(-g)
            own = h.value(x)
            gap = (1 - share) ** 2 * (self.value - own) + own + conjugate + share * dot(g, x)
            if abs(gap) <= self.allowed:
                return self._conclude(abs(gap) * self.rtol / self.allowed)
        count = len(self.pieces) - (problem.box is not None)
        pieces = [*self.pieces[:count], Piece(Equality(), 1.0, problem.identity)]
        weights = weights[:count]
        stiffness = 2 * equilibrated(problem.system(pieces, False).diagonal([*weights, 0.0]))
        z = h.prox(x - g / stiffness, 1 / stiffness)
        z = np.where(h.corners(z) & ~h.corners(x), z, x)  # those all but on one
        held, y = h.corners(z), h.subgradient(z, -g)[0]
        gap = slack + h.value(x) - h.value(z) - dot(y, x - z)
        step = None
        for _ in range(_ROUNDS):
            holding = [*weights, _HELD * stiffness * held]
            error, step = self._newton_step(pieces, holding, (g + y) * ~held, gap, 1.0 - held, step)
            if step is None or error > self.rtol:
                return self._conclude(error)
            change = summed(p.normal(w, step) for p, w in zip(pieces, weights, strict=False))
            wanted, content = h.subgradient(z, 2 * change - g)
            y, before = np.where(held, wanted, y), gap
            gap = slack + h.value(x) - h.value(z) - dot(y, x - z)
            error += max(gap - before, 0) * self.rtol / self.allowed
            if content[held].all():
                break
            held &= content
        return self._conclude(error, h.within_segment(np.where(held, z, x - step), z))

    def _newton_step(
        self,
        pieces: Sequence[Piece],
        weights: list[Weight],
        r: Array,
        slack: float,
        free: Any = None,
        guess: Array | None = None,
    ) -> tuple[float, Array | None]:
        """The relative error, and H⁻¹g if it was needed. ``r`` starts as 2g, and is used up."""
        problem, rtol, size = self.problem, self.rtol, norm(self.x)
        judges_model = self.quadratic and not self.iterate.direct
        rounding = (sizes.ROUNDING * problem.epsilon) ** 2
        r *= 0.5

        def error_of(gain: float, distance: float) -> float:
            if slack + gain > self.allowed and self.may_excuse:
                self._excuse(4)
            error = (slack + gain) * rtol / self.allowed if slack + gain else 0.0
            if not (judges_model and distance) or (self.final and gain <= rounding * self.value):
                return error
            return max(error, distance / size if size else math.inf)

        if (error := error_of(0.0, 0.0)) > rtol or not r.any():
            return error, r
        system = problem.system(self.squares or pieces, weighted=self.squares is not None)
        small = self.thorough and sizes.is_small(max(problem.forward.shape), r.size, sizes.QUICK)
        steps, bounding = self.steps, None
        floor = None if small else floor_of(system, weights, problem.remote is None)
        if floor:
            length = norm(r)
            error = error_of(length**2 / floor.least, length / floor.least)
            if error > rtol and not floor.even:
                error = error_of(dot(r, bounding := floor.inverse(r)), norm(bounding))
            # After a near miss, the solver's own steps are worth more than any but a few of ours.
            if not self.final and error <= sizes.ROUNDING * rtol and self.quadratic:
                steps = 0 if floor.even else min(steps // _NEAR_MISS, _FEWEST_STEPS // 5)
            elif not self.final and error <= sizes.ROUNDING**0.5 * rtol:
                steps = min(steps, steps // _NEAR_MISS + 1)
            if error <= rtol or not steps:
                return error, None if free is None else 0 * r

        uniform = all(isinstance(weight, float) for weight in weights)
        factors = problem.factors_of(system, "solve" if uniform else "reweight", self.effort)
        self.cost += factors.cost
        inverse = factors.inverse(weights) or partial(
            np.multiply, 1 / typical(system.diagonal(weights))
        )

        moving = list(zip(pieces, weights, strict=True))[: None if free is None else -1]

        def H(p: Array) -> Array:
            q = summed(piece.normal(w, p) for piece, w in moving)
            return q if free is None else np.multiply(q, free, out=q)

        # What is left may lie in a direction this much flatter than the preconditioner expects.
        flatness = 1 / sizes.ROUNDING if factors.direct else min(rtol, _FLATTEST)
        step, gain, previous, first = np.zeros_like(r), 0.0, 0.0, 0.0
        if guess is not None and not factors.exact:
            step, gain = guess, dot(guess, r + (r := r - H(guess)))
        M = inverse if free is None else lambda g: np.multiply(z := inverse(g), free, out=z)
        smoothing = Smoothing(by_length=judges_model)
        for count, (alpha, gamma, z) in enumerate(cg(H, step, r, M)):
            gain, previous, first = gain + alpha * previous, gamma, first or gamma
            distance, left = (norm(step), norm(z)) if judges_model else (0.0, 0.0)
            error, self.cost = error_of(gain, distance), self.cost + 1
            if error > rtol or gamma <= max(rounding * first, problem.epsilon**2 * self.value):
                return error, step
            if count and error_of(gain + gamma / flatness**2, distance + left / flatness) <= rtol:
                return error, step
            if floor:
                if count or guess is not None or bounding is None:
                    bounding = floor.inverse(r)
                error = error_of(*smoothing.bounds(step, r, bounding, gain))
                if count and error <= rtol:
                    return error, smoothing.x
            if count == steps:
                break
        return math.inf, None

    def _conclude(self, error: float, better: Array | None = None) -> Verdict:
        iterate, passed = self.iterate._replace(objective=self.value), error <= self.rtol
        unconstrained = all(
            is_separable(p) for p in self.pieces if p.constraint or not p.loss._radial
        )
        if passed and better is not None and unconstrained and self.problem.covariance is None:
            value = value_at(self.pieces, better)
            zeroed = any(
                type(p.operator) is Grouping for p in self.pieces
            )  # the step would undo it
            if (value < self.value and not zeroed) or (self.quadratic and not iterate.direct):
                iterate = iterate._replace(x=better, objective=value, penalty=None)
        return Verdict(passed, error, iterate, self.cost)


def examine_columns(
    pieces: Sequence[Piece], residuals: Sequence[Array], x: Array, inverse: Map, rtol: float
) -> tuple[bool, Array, list[Array]]:
    """The same test for a batch of sums of squares, given exact factors of their H.

    Returns whether all pass, H⁻¹g, and each piece's value for each column.
    """
    pairs = list(zip(pieces, residuals, strict=True))
    g = summed(piece.weight * piece.operator._pull(v) for piece, v in pairs)
    step, values = inverse(g), [piece.weight * column_dots(v, v) for piece, v in pairs]
    gain, moved, size = column_dots(g, step), column_dots(step, step), column_dots(x, x)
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
