"""Newton's decrement gᴴH⁻¹g, bounded as cheaply as the test of optimality allows.

A known lower bound on H is tried first. Then H⁻¹g comes from factors where they are cheap, and
otherwise from conjugate gradients, which go on until what they have left could not matter. Only
that makes a flat direction show.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..core._arrays import Array
from ..core._vectors import dot, norm
from ..linalg import _sizes as sizes
from ..linalg._cg import Map, Smoothing, Weight, cg
from ..linalg._factorisation import Factorisation
from ..linalg._scaling import typical
from ..linalg._transform import Floor, floor_of
from ..objective._pieces import Piece, summed
from ..objective._problem import Problem
from ._allowance import Allowance

_FEWEST_STEPS = 50  # The test may take this many steps, however little the solve took.
_NEAR_MISS = 100  # After a near miss, the test's budget of steps is divided by this.
_FLATTEST = 1e-3  # However loose rtol is, the test looks for directions this much flatter.

# It gives the relative error for a decrement and for the length of the step.
_Error: TypeAlias = Callable[[float, float], float]
_Squares: TypeAlias = list[tuple[Piece, Weight]]  # H is the sum of these weighted pieces.


class Budget(NamedTuple):
    """What a test may spend."""

    work: int  # The solve has cost this many steps, and the test may take about twice as many.
    steps: float | None = None  # With this limit on its steps, it makes no factors either.
    share: float | None = None  # Where H has a floor, it takes only this share of the work.


class Decrement:
    def __init__(self, problem: Problem, mu: float, allowance: Allowance, given: Budget) -> None:
        work, steps, share = given
        self.reached = math.inf  # If steps were spared, this is the least bound that was reached.
        self._spared = None if share is None else int(share * work) + 2
        self._problem, self._allowance, rank = problem, allowance, min(problem.forward.shape)
        self._squares = problem.pieces(float(mu > 0)) if problem.is_quadratic(mu) else None
        budget = (1 + allowance.final) * (2 * work + _FEWEST_STEPS)
        affordable = rank <= budget  # A dense matrix costs a product for each row or column.
        max_factor_size = sizes.MODERATE if allowance.final else sizes.QUICK
        self._effort = max_factor_size if affordable and steps is None else sizes.FREE
        self._steps, self.cost = int(min(budget, steps or budget)), 4.0
        # Conjugate gradients need no more steps than the rank, so few data are as good as factors.
        self.thorough = affordable and rank <= sizes.MODERATE

    def bound(
        self, squares: _Squares, r: Array, slack: float, free: Any = None, guess: Any = None
    ) -> tuple[float, Array | None]:
        """The relative error, and H⁻¹g if it was needed. ``r`` starts as 2g, and is used up.

        With a mask of ``free`` unknowns, the last piece is the one that holds the others still.
        """
        problem, rtol = self._problem, self._allowance.rtol
        (pieces, weights), size = zip(*squares, strict=True), self._allowance.size
        error_of = partial(self._error, slack, norm(self._allowance.x))
        r *= 0.5
        if (error := error_of(0.0, 0.0)) > rtol or not r.any():
            return error, r
        system = problem.system(self._squares or pieces, weighted=self._squares is not None)
        small = self.thorough and sizes.is_small(max(problem.forward.shape), r.size, sizes.QUICK)
        floor = None if small else floor_of(system, weights, problem.remote is None)
        steps, bounding = self._steps, None
        if floor:
            error, steps, bounding = self._by_floor(floor, r, error_of)
            if error <= rtol or not steps:
                return error, None if free is None else 0 * r
        uniform = all(isinstance(weight, float) for weight in weights)
        factors = problem.factors_of(system, "solve" if uniform else "reweight", self._effort)
        self.cost += factors.cost
        H, M = _hessian(squares, factors, free)

        # What is left may lie in a direction this much flatter than the preconditioner expects.
        flatness = 1 / sizes.ROUNDING if factors.direct else min(rtol, _FLATTEST)
        step, gain, previous, first = np.zeros_like(r), 0.0, 0.0, 0.0
        if guess is not None and not factors.exact:
            step, gain = guess, dot(guess, r + (r := r - H(guess)))
        judges_model, epsilon = self._allowance.judges_model, problem.epsilon
        smoothing = Smoothing(by_length=judges_model)
        for count, (alpha, gamma, z) in enumerate(cg(H, step, r, M)):
            gain, previous, first = gain + alpha * previous, gamma, first or gamma
            distance, left = (norm(step), norm(z)) if judges_model else (0.0, 0.0)
            error, self.cost = error_of(gain, distance), self.cost + 1
            if error > rtol or abs(gamma) <= epsilon**2 * max(sizes.ROUNDING**2 * first, size):
                return error, step
            if gamma < 0:  # Rounding has spoilt the preconditioner, which then proves nothing.
                break
            if count and error_of(gain + gamma / flatness**2, distance + left / flatness) <= rtol:
                return error, step
            if floor:
                if count or guess is not None or bounding is None:
                    bounding = floor.inverse(r)
                error = error_of(*smoothing.bounds(step, r, bounding, gain))
                self.reached = min(error, self.reached) if self.reached < math.inf else math.inf
                if count and error <= rtol:
                    return error, smoothing.x
            if count == steps:
                break
        return math.inf, None

    def _error(self, slack: float, size: float, gain: float, distance: float) -> float:
        allowance = self._allowance
        rounding = (sizes.ROUNDING * allowance.epsilon) ** 2 * allowance.size
        if (allowance.final and gain <= rounding) or not (allowance.judges_model and distance):
            return allowance.error(slack + gain)
        return allowance.error(slack + gain, distance / size if size else math.inf)

    def _by_floor(self, floor: Floor, r: Array, error_of: _Error) -> tuple[float, int, Any]:
        """The error under that bound on H, the steps to go on with, and the bound's own step."""
        (length, bounding, steps), allowance = (norm(r), None, self._steps), self._allowance
        error = error_of(length**2 / floor.least, length / floor.least)
        if error > allowance.rtol and not floor.even:
            error = error_of(dot(r, bounding := floor.inverse(r)), norm(bounding))
        # After a near miss, the solver's own steps are worth more than any but a few of the test's.
        miss = math.inf if allowance.final else error / allowance.rtol
        # A quadratic's own solver does as well as a few steps would, if the floor says anything.
        if self._spared and not (allowance.quadratic and error > 1):
            self.reached, steps = error, min(steps, self._spared - 2 * allowance.quadratic)
        if miss <= sizes.ROUNDING and allowance.quadratic:
            steps = 0 if floor.even else min(steps // _NEAR_MISS, _FEWEST_STEPS // 5)
        elif miss <= sizes.ROUNDING**0.5:
            steps = min(steps, steps // _NEAR_MISS + 1)
        return error, steps, bounding


def _hessian(squares: _Squares, factors: Factorisation, free: Any) -> tuple[Map, Map]:
    """H on the free unknowns, and its preconditioner."""
    weights, moving = [weight for _, weight in squares], squares[: None if free is None else -1]
    M = factors.inverse(weights) or partial(
        np.multiply, 1 / typical(factors.system.diagonal(weights))
    )

    def masked(q: Array) -> Array:
        return q if free is None else np.multiply(q, free, out=q)

    return lambda p: masked(summed(c.normal(w, p) for c, w in moving)), lambda g: masked(M(g))
