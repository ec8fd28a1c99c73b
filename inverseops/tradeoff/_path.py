"""Solutions along a warm-started path in mu, for problems that have no spectrum."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.random import Generator

from ..linalg._sizes import LONG
from ..objective._pieces import value_at
from ..objective._problem import Problem
from ..solvers._driver import Outcome, Watch
from ..solvers._splits import rough_fit
from ._curve import Tradeoff, curve_of
from ._rules import vertex

# A trial solves a problem at mu, from an outcome at a nearby mu, to a tolerance.
Trial: TypeAlias = Callable[[Problem, float, Outcome | None, float], Outcome]

ROUGH = 1e-3  # A trial solve has this rtol.
STRIDE, MOST_STRIDES = 2.5, 24  # A search moves mu by this ratio, at most this many times.
_NO_EFFECT = 1e-4  # A penalty below this share of the misfit no longer shapes the model.
_LEAST_NOISE = 1e-3  # A first guess takes at least this share of the data's energy to be noise.
_NEIGHBOURS_KEPT = 3  # This many solves are kept to start from, at a few vectors each.


class CurvePoint(NamedTuple):
    mu: float
    misfit: float
    penalty: float
    chi2: float
    inlier_chi2: float  # The discrepancy principle looks at this.

    @property
    def weighted_penalty(self) -> float:
        """mu · penalty. It peaks in mid-path, and dies away toward both ends."""
        return self.mu * abs(self.penalty)

    def is_top(self, below: CurvePoint, rtol: float = 0.0) -> bool:
        """Whether a larger mu would change nothing, given a point at a smaller one."""
        negligible = max(_NO_EFFECT, rtol) * self.misfit
        return self.weighted_penalty <= min(below.weighted_penalty, negligible)


class Path:
    """Each solve starts from the nearest of the last few."""

    def __init__(self, problem: Problem, solver: Trial, watch: Watch, rng: Generator) -> None:
        self.problem, self.solver, self.watch, self.rng = problem, solver, watch, rng
        self.points: dict[float, CurvePoint] = {}
        self.best_guess = math.nan  # This is used if the search is cut short.
        self._recent: list[Outcome] = []

    def of(self, problem: Problem) -> Path:
        return Path(problem, self.solver, self.watch, self.rng)

    def nearest(self, mu: float) -> Outcome | None:
        usable = [outcome for outcome in self._recent if outcome.mu and mu]
        return min(usable, key=lambda outcome: abs(math.log(outcome.mu / mu)), default=None)

    def solve(self, mu: float, rtol: float, start: Outcome | None = None) -> Outcome:
        outcome = self.solver(self.problem, mu, start or self.nearest(mu), rtol)
        self._recent = [*self._recent, outcome][-_NEIGHBOURS_KEPT:]
        self.watch()
        return outcome

    def visit(self, mu: float, rtol: float, start: Outcome | None = None) -> Outcome:
        """A solve that also leaves a point on the curve."""
        if (outcome := self.nearest(mu)) is None or not math.isclose(outcome.mu, mu):
            outcome = self.solve(mu, rtol, start)
        self.points[mu] = measure(outcome, self.problem)._replace(mu=mu)
        return outcome

    def at(self, mu: float, rtol: float) -> CurvePoint:
        if mu not in self.points:
            self.visit(mu, rtol)
        return self.points[mu]

    def first_mu(self) -> float:
        """Where the penalty of a rough fit weighs as much as the misfit that noise would leave."""
        problem = self.problem
        rough = rough_fit(problem.pieces(1.0), problem.system(problem.misfit), problem.zeros(), 10)
        noise: float = problem.data_size
        if not problem.has_counts:  # A rough fit may take up all the noise of counts.
            unfitted = value_at(problem.misfit, problem.zeros())
            left = max(value_at(problem.misfit, rough), _LEAST_NOISE * unfitted)
            noise = min(left, noise) if problem.errors_known else left
        return noise / (abs(value_at(problem.penalty, rough)) or math.inf) or 1.0


def trial_rtol(problem: Problem) -> float:
    """Without factors, a solve that passes its test is several times nearer than it has proved."""
    return 4 * ROUGH if min(problem.forward.shape) > 2 * LONG else ROUGH


def nearest_minimum(
    score: Callable[[float], float], first: float, stride: float = STRIDE, level: float = 0.0
) -> float:
    """The nearest minimum: by strides, while they gain more than ``level``; then by a parabola."""
    at = functools.cache(lambda step: score(first * stride**step))
    best, way = 0, 1 if at(1) < at(0) else -1
    while at(best + way) < at(best) - level and abs(best) < MOST_STRIDES:
        best += way
    return first * stride ** (best + vertex(*(at(best + step) for step in (-1, 0, 1))))


def measure(outcome: Outcome, problem: Problem) -> CurvePoint:
    residual = problem.residual(outcome.last.x)
    inliers = squares = np.abs(problem.standardised(residual)).astype(float) ** 2
    if not all(piece.quadratic for piece in problem.misfit):
        inliers = squares[problem.by_datum(lambda loss, r: loss._inliers(-r), residual)]
    misfit, penalty = problem.misfit_of(residual), outcome.penalty()
    if not all(piece.loss._valued for piece in problem.penalty):
        penalty = math.nan
    return CurvePoint(outcome.mu, misfit, penalty, float(squares.mean()), float(inliers.mean()))


def as_tradeoff(problem: Problem, points: Sequence[CurvePoint], **choice: Any) -> Tradeoff:
    squares = all(piece.quadratic for piece in problem.penalty)
    return curve_of(*np.array(points).T[:4], squares=squares, **choice)
