"""Which algorithms solve which problem, and in what order, once mu is a number."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..core._arrays import Array
from ..linalg._cg import Map
from ..linalg._sizes import FREE, LONG, MODERATE, QUICK
from ..objective._pieces import Piece
from ..objective._problem import Problem
from ..solvers import _methods as methods
from ..solvers._driver import Driver, Outcome
from ..solvers._iterate import Iterate, Stage
from ..solvers._separable import is_separable
from ..tradeoff._path import Solver

# The iterations that cost about as much as a factorisation of each effort. Waiting so long for
# one at most doubles the time, whichever way turns out to be the better.
_BEFORE_MODERATE, _BEFORE_LONG = 300, 3000
_BEFORE_COLUMNS = 200, 1500  # each costs a product, and fewer are needed as time goes on
_GRAM_SPEED = 16  # columns of the Gram of a stored matrix, in the time of one iteration
_NESTED_STEPS = 2000  # then ADMM takes over, since cells that no datum sees move slowly in FISTA
_BEFORE_LONG_STEPS = 600  # of ADMM, each an inner solve, before it is given the dearest factors
_LOW_RANK = 32  # up to which the active set is as quick as a working set, and keeps more digits
_BEFORE_NEWTON = {QUICK: 200, MODERATE: 2000, LONG: 10_000, 0: math.inf}  # it takes dozens of them


@dataclass(frozen=True)
class Task:
    problem: Problem
    driver: Driver
    start: Array | None = None
    precondition: Map | None = None
    earlier: Outcome | None = None  # a solve at a nearby mu
    fitted: dict[str, Any] = field(default_factory=dict)  # for the result: the prior, the noise

    def first(self) -> Iterate:
        if self.earlier is not None:
            return Iterate((last := self.earlier.last).x, state=last.state, warm=last.warm)
        zeros = np.broadcast_to(np.zeros((), self.problem.dtype), self.problem.shape)  # no memory
        return Iterate(zeros if self.start is None else self.start)

    def run(self, route: Route, mu: float) -> Outcome:
        return self.driver.run(route(self, mu), self.problem, mu, self.first())

    def trials(self, route: Route | None = None) -> Solver:
        """Quiet, rough solves of this problem or a variant of it."""

        def trial(problem: Problem, mu: float, earlier: Outcome | None, rtol: float) -> Outcome:
            driver = self.driver.for_trials(rtol)
            if (
                problem.misfit is not self.problem.misfit
            ):  # its iterates are no answer to an interrupted user
                driver = replace(driver, latest=[])
            task = Task(problem, driver, self.start, None, earlier)
            return task.run(route or best_route, mu)

        return trial

    def divides(self) -> bool:
        """Whether a transform will solve it outright."""
        quadratic = self.allows_direct and self.problem.is_quadratic()
        return quadratic and self.problem.factorise("solve", FREE).direct

    @property
    def allows_direct(self) -> bool:
        return self.precondition is None and not self.driver.expects_iterations


Route: TypeAlias = Callable[[Task, float], list[Stage]]


def cgls_route(task: Task, mu: float) -> list[Stage]:
    return [Stage(partial(methods.by_cgls, M=task.precondition))]


def descent_route(task: Task, mu: float) -> list[Stage]:
    return [Stage(partial(methods.by_descent, M=task.precondition))]


def tikhonov_route(task: Task, mu: float, least_effort: float = FREE) -> list[Stage]:
    """Factors at once where they are cheap; otherwise iterations, until factors would pay."""
    problem = task.problem
    if problem.covariance is not None and mu > 0:
        return prior_route(task, mu)
    if task.precondition is not None:
        return cgls_route(task, mu)
    effort = MODERATE if methods.is_explicit(problem) else least_effort
    waits = {MODERATE: _BEFORE_MODERATE, LONG: _BEFORE_LONG}
    if problem.stored and task.allows_direct:
        waits = dict.fromkeys(waits, min(problem.forward.shape) // _GRAM_SPEED)
    return [
        *[Stage(partial(methods.by_factors, effort=effort))] * task.allows_direct,
        Stage(methods.by_scaled_cgls),
        *(Stage(partial(methods.by_factors, effort=e), after) for e, after in waits.items()),
    ]


def prior_route(task: Task, mu: float) -> list[Stage]:
    def at(effort: float, after: float = math.inf) -> Stage:
        return Stage(partial(methods.by_data_space, effort=effort), after)

    def by_forecast(problem: Problem, mu: float, start: Iterate) -> list[Stage]:
        return [at(LONG)] * (task.allows_direct and methods.factors_pay(problem, mu)) + iterative

    iterative = [at(FREE), at(MODERATE, _BEFORE_MODERATE), at(LONG, _BEFORE_LONG)]
    return [at(QUICK)] * task.allows_direct + [Stage(by_forecast)]


def fista_route(task: Task, mu: float) -> list[Stage]:
    return [Stage(methods.by_fista)]


def irls_route(task: Task, mu: float) -> list[Stage]:
    if task.problem.is_quadratic(mu):
        return (prior_route if task.problem.covariance and mu else cgls_route)(task, mu)
    return [Stage(methods.by_irls)]


def admm_route(task: Task, mu: float) -> list[Stage]:
    return tikhonov_route(task, mu) if task.problem.is_quadratic(mu) else [Stage(methods.by_admm)]


def best_route(task: Task, mu: float) -> list[Stage]:
    problem, pieces = task.problem, task.problem.pieces(mu)
    if problem.is_quadratic(mu):
        return tikhonov_route(task, mu, QUICK)
    if problem.remote is not None or not (is_convex(pieces) or not problem.constrained):
        return [Stage(partial(methods.by_fista, scaled=True))]
    if not is_convex(pieces):
        return [Stage(methods.by_irls), Stage(partial(methods.by_irls, effort=LONG))]
    exact = [Stage(methods.by_active_set)]
    if problem.stored and min(problem.forward.shape) > _LOW_RANK:
        exact.insert(
            0, Stage(partial(methods.by_working_set, rtol=task.driver.tolerance(problem, mu)))
        )
    return [*exact * task.allows_direct, Stage(lambda *_: _iterative_route(task, mu))]


def _iterative_route(task: Task, mu: float) -> list[Stage]:
    """For a convex problem: a first-order method, and then those that need factors."""
    problem, pieces = task.problem, task.problem.pieces(mu)
    stiff = problem.system(problem.misfit).stiff  # which slows every first-order method
    later, rtol = newton_stages(0.1 if stiff else 1.0), task.driver.tolerance(problem, mu)
    cornerless = all(piece.loss._power != 1 and piece.loss._radial for piece in pieces)
    if cornerless and not (problem.constrained or problem.exact_fit):
        return [Stage(methods.by_irls), *later]

    # FISTA is quick if the problem is well conditioned; ADMM's exact steps do not mind.
    resumed = task.earlier is not None and task.earlier.method == "admm"
    if stiff or not suits_fista(problem, pieces):
        dearer = partial(methods.by_admm, if_factored=True, effort=LONG)
        later = _in_order([Stage(dearer, _BEFORE_LONG_STEPS), *later])
        if stiff or resumed or not methods.suits_variation(problem, pieces):
            return [Stage(methods.by_admm), *later]
        later = [stage._replace(after=_NESTED_STEPS + stage.after) for stage in later]
        nested = partial(methods.by_variation, rtol=rtol)
        return [Stage(nested), Stage(methods.by_admm, _NESTED_STEPS), *later]

    fista = Stage(partial(methods.by_fista, scaled=True))
    wait = _BEFORE_MODERATE * (3 if problem.size <= MODERATE else 1)  # small steps are quick
    admm = Stage(partial(methods.by_admm, if_factored=True), 0 if resumed else wait)

    def on_its_support(problem: Problem, mu: float, start: Iterate) -> list[Stage] | None:
        method = methods.by_working_set(problem, mu, start, rtol)
        return method and [Stage(lambda *_: method), fista, admm]

    waits = _BEFORE_COLUMNS * (task.allows_direct and not problem.stored)
    return [fista, *_in_order([*(Stage(on_its_support, after) for after in waits), admm, *later])]


def _in_order(stages: list[Stage]) -> list[Stage]:
    return sorted(stages, key=lambda stage: stage.after)


def newton_stages(patience: float = 1.0) -> list[Stage]:
    """With ever dearer factors, and at last with none."""
    return [
        Stage(partial(methods.by_newton, effort=e), patience * after)
        for e, after in _BEFORE_NEWTON.items()
    ]


def is_convex(pieces: Sequence[Piece]) -> bool:
    return all(piece.loss._convex for piece in pieces)


def suits_fista(problem: Problem, pieces: Sequence[Piece]) -> bool:
    smooth = all(piece.loss._curvature is not None or is_separable(piece) for piece in pieces)
    return smooth and not problem.constraints and (problem.bounds is None or problem.basis is None)
