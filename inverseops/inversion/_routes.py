"""Which algorithms solve which problem, and in what order, once mu is a number."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

from ..linalg._sizes import FREE, LIKELY_STEPS, LONG, MODERATE, QUICK
from ..objective._pieces import Piece
from ..objective._problem import Problem
from ..solvers import _methods as methods
from ..solvers._driver import Control
from ..solvers._iterate import Iterate, Stage
from ..solvers._separable import is_separable

# An iteration is given as many steps as factors would cost, which at most doubles the time
# whichever way is the better.
_FACTORS_FOR_NEWTON = 3  # Newton's method waits for as long as this many factorisations take.
# ADMM and Newton's method factor anew at each change of their weights. Where factors are large,
# FISTA is given this many times as long.
_REFACTORINGS = 8
# FISTA takes this many iterations before the working set is tried. The support shrinks as it runs,
# and each column has a price.
_BEFORE_COLUMNS = 30, 200, 1500
# ADMM takes over after this many steps, since cells that no datum sees move slowly in FISTA.
_NESTED_STEPS = 2000
# Up to this rank the active set is as quick as a working set, and keeps more digits.
_LOW_RANK = 32


Route: TypeAlias = Callable[[Problem, float, Control], list[Stage]]


def is_diagonal_in_a_transform(problem: Problem, control: Control) -> bool:
    quadratic = control.allows_direct and problem.is_quadratic()
    return quadratic and problem.factorise("solve", FREE).direct


def cgls_route(problem: Problem, mu: float, control: Control) -> list[Stage]:
    return [Stage(partial(methods.by_cgls, M=control.preconditioner))]


def descent_route(problem: Problem, mu: float, control: Control) -> list[Stage]:
    return [Stage(partial(methods.by_descent, M=control.preconditioner))]


def tikhonov_route(
    problem: Problem, mu: float, control: Control, least_factor_size: float = FREE
) -> list[Stage]:
    """Factors at once where they are cheap; otherwise iterations, until factors would pay."""
    if problem.covariance is not None and mu > 0:
        return prior_route(problem, mu, control)
    if control.preconditioner is not None:
        return cgls_route(problem, mu, control)
    size = MODERATE if methods.is_explicit(problem) else least_factor_size
    iterative = [Stage(methods.by_scaled_cgls), Stage(partial(_when_paid, _by_factors(LONG)), 1)]
    if not control.allows_direct:
        return iterative

    def by_forecast(problem: Problem, mu: float, start: Iterate) -> list[Stage]:
        return (
            [Stage(_by_factors(LONG)), *iterative]
            if problem.size > QUICK and problem.factors_at_once(mu)
            else iterative
        )

    return [Stage(_by_factors(size)), Stage(by_forecast)]


def _when_paid(set_up: Any, problem: Problem, mu: float, start: Iterate) -> list[Stage]:
    """A stage that waits for the cost of its factors. The pattern of a sparse one is analysed only
    once the least that it could cost has been spent."""

    def analysed(problem: Problem, mu: float, start: Iterate) -> list[Stage]:
        return [Stage(set_up, min(problem.steps_to_pay(mu, True), sys.maxsize))]

    return [Stage(analysed, min(max(problem.steps_to_pay(mu), LIKELY_STEPS), sys.maxsize))]


def _by_factors(size: float) -> Any:
    return partial(methods.by_factors, max_factor_size=size)


def prior_route(problem: Problem, mu: float, control: Control) -> list[Stage]:
    def at(max_factor_size: float, after: float = math.inf) -> Stage:
        return Stage(partial(methods.by_data_space, max_factor_size=max_factor_size), after)

    def by_forecast(problem: Problem, mu: float, start: Iterate) -> list[Stage]:
        return [at(LONG), *iterative] if methods.factors_pay(problem, mu) else iterative

    iterative = [at(FREE), at(LONG, max(problem.steps_to_pay(mu), LIKELY_STEPS))]
    return [at(QUICK), Stage(by_forecast)] if control.allows_direct else iterative


def fista_route(problem: Problem, mu: float, control: Control) -> list[Stage]:
    return [Stage(methods.by_fista)]


def irls_route(problem: Problem, mu: float, control: Control) -> list[Stage]:
    if problem.is_quadratic(mu):
        return (prior_route if problem.covariance and mu else cgls_route)(problem, mu, control)
    return [Stage(methods.by_irls)]


def admm_route(problem: Problem, mu: float, control: Control) -> list[Stage]:
    quadratic = problem.is_quadratic(mu)
    return tikhonov_route(problem, mu, control) if quadratic else [Stage(methods.by_admm)]


def best_route(problem: Problem, mu: float, control: Control) -> list[Stage]:
    pieces = problem.pieces(mu)
    if problem.is_quadratic(mu):
        return tikhonov_route(problem, mu, control, QUICK)
    if problem.remote is not None or not (is_convex(pieces) or not problem.constrained):
        return [Stage(partial(methods.by_fista, scaled=True))]
    if not is_convex(pieces):
        return [Stage(methods.by_irls), Stage(partial(methods.by_irls, max_factor_size=LONG))]
    exact = [Stage(methods.by_active_set)]
    if problem.stored and min(problem.forward.shape) > _LOW_RANK:
        exact.insert(0, Stage(partial(methods.by_working_set, rtol=control.tolerance(problem, mu))))
    iterative = Stage(lambda problem, mu, start: _iterative_route(problem, mu, control, start))
    return [*exact, iterative] if control.allows_direct else [iterative]


def _iterative_route(problem: Problem, mu: float, control: Control, start: Iterate) -> list[Stage]:
    """For a convex problem: a first-order method, and then those that need factors."""
    pieces = problem.pieces(mu)
    stiff = problem.system(problem.misfit).stiff  # A stiff misfit slows every first-order method.
    later, rtol = newton_stages(problem, mu, 0.1 if stiff else 1.0), control.tolerance(problem, mu)
    wait = max(problem.steps_to_pay(mu), LIKELY_STEPS)
    cornerless = all(piece.loss._power != 1 and piece.loss._radial for piece in pieces)
    if cornerless and not (problem.constrained or problem.exact_fit):
        return [Stage(methods.by_irls), *later]

    # FISTA is quick if the problem is well conditioned; ADMM's exact steps do not mind.
    resumed = start.state is not None
    factored = partial(methods.by_admm, if_factored=True, max_factor_size=LONG)
    inside = all(is_separable(piece) or piece.loss._is_inside() for piece in pieces)
    if (
        problem.has_counts
        and inside
        and problem.box
        and problem.box.plain
        and not (resumed or problem.constraints)
    ):
        later = [stage._replace(after=_NESTED_STEPS + stage.after) for stage in later]
        return [Stage(methods.by_scaled_gradient), Stage(methods.by_admm, _NESTED_STEPS), *later]
    if stiff or not suits_fista(problem, pieces):
        if problem.size > MODERATE:  # Each step without factors is an inner solve.
            later = _in_order([Stage(factored, wait / 5), *later])
        if stiff or resumed or not methods.suits_variation(problem, pieces):
            return [Stage(methods.by_admm), *later]
        later = [stage._replace(after=_NESTED_STEPS + stage.after) for stage in later]
        nested = partial(methods.by_variation, rtol=rtol)
        return [Stage(nested), Stage(methods.by_admm, _NESTED_STEPS), *later]

    fista = Stage(partial(methods.by_fista, scaled=True))
    if problem.size > MODERATE:
        wait, later = _REFACTORINGS * wait, newton_stages(problem, mu, _REFACTORINGS)
    admm = Stage(factored, 0 if resumed else 2 * wait)

    def on_its_support(
        spent: int, problem: Problem, mu: float, start: Iterate
    ) -> list[Stage] | None:
        method = methods.by_working_set(problem, mu, start, rtol, spent)
        passed = [admm] if admm.after < spent else []
        return method and [Stage(lambda *_: method), fista, *passed]

    waits = _BEFORE_COLUMNS if control.allows_direct and not problem.stored else ()
    supports = [Stage(partial(on_its_support, after), after) for after in waits]
    return [fista, *_in_order([*supports, admm, *later])]


def _in_order(stages: list[Stage]) -> list[Stage]:
    return sorted(stages, key=lambda stage: stage.after)


def newton_stages(problem: Problem, mu: float, patience: float = 1.0) -> list[Stage]:
    """With factors once they have been paid for, and at last with none."""
    wait = patience * _FACTORS_FOR_NEWTON * max(problem.steps_to_pay(mu), LIKELY_STEPS)
    sizes = (LONG, wait), (0, math.inf)
    return [Stage(partial(methods.by_newton, max_factor_size=n), after) for n, after in sizes]


def is_convex(pieces: Sequence[Piece]) -> bool:
    return all(piece.loss._convex for piece in pieces)


def suits_fista(problem: Problem, pieces: Sequence[Piece]) -> bool:
    smooth = all(piece.loss._curvature is not None or is_separable(piece) for piece in pieces)
    return smooth and not problem.constraints and (problem.bounds is None or problem.basis is None)
