"""Which algorithms solve which problem, and in what order, once mu is a number."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

from ..linalg._sizes import FREE, LONG, MODERATE, QUICK
from ..objective._pieces import Piece
from ..objective._problem import Problem
from ..solvers import _methods as methods
from ..solvers._driver import Control
from ..solvers._iterate import Iterate, Stage
from ..solvers._separable import is_separable

# These iterations cost about as much as a factorisation of each size. Waiting so long for
# one at most doubles the time, whichever way turns out to be the better.
_BEFORE_MODERATE, _BEFORE_LONG = 300, 3000
# FISTA takes this many iterations before the working set is tried. Each of its columns costs a
# product, and the support shrinks as FISTA runs.
_BEFORE_COLUMNS = 200, 1500
_GRAM_SPEED = 16  # This many columns of a stored matrix's Gram take the time of one iteration.
# ADMM takes over after this many steps, since cells that no datum sees move slowly in FISTA.
_NESTED_STEPS = 2000
# ADMM takes this many steps, each an inner solve, before it is given the dearest factors.
_BEFORE_LONG_STEPS = 600
# Up to this rank the active set is as quick as a working set, and keeps more digits.
_LOW_RANK = 32
# Newton's method takes dozens of factorisations, so it waits this many iterations.
_BEFORE_NEWTON = {QUICK: 200, MODERATE: 2000, LONG: 10_000, 0: math.inf}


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
    max_factor_size = MODERATE if methods.is_explicit(problem) else least_factor_size
    waits = {MODERATE: _BEFORE_MODERATE, LONG: _BEFORE_LONG}
    if problem.stored and control.allows_direct:
        waits = dict.fromkeys(waits, min(problem.forward.shape) // _GRAM_SPEED)
    stages = [Stage(_by_factors(size), after) for size, after in waits.items()]
    stages = [Stage(methods.by_scaled_cgls), *stages]
    return [Stage(_by_factors(max_factor_size)), *stages] if control.allows_direct else stages


def _by_factors(size: float) -> Any:
    return partial(methods.by_factors, max_factor_size=size)


def prior_route(problem: Problem, mu: float, control: Control) -> list[Stage]:
    def at(max_factor_size: float, after: float = math.inf) -> Stage:
        return Stage(partial(methods.by_data_space, max_factor_size=max_factor_size), after)

    def by_forecast(problem: Problem, mu: float, start: Iterate) -> list[Stage]:
        return [at(LONG), *iterative] if methods.factors_pay(problem, mu) else iterative

    iterative = [at(FREE), at(MODERATE, _BEFORE_MODERATE), at(LONG, _BEFORE_LONG)]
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
    later, rtol = newton_stages(0.1 if stiff else 1.0), control.tolerance(problem, mu)
    cornerless = all(piece.loss._power != 1 and piece.loss._radial for piece in pieces)
    if cornerless and not (problem.constrained or problem.exact_fit):
        return [Stage(methods.by_irls), *later]

    # FISTA is quick if the problem is well conditioned; ADMM's exact steps do not mind.
    resumed = start.state is not None
    if stiff or not suits_fista(problem, pieces):
        dearer = partial(methods.by_admm, if_factored=True, max_factor_size=LONG)
        later = _in_order([Stage(dearer, _BEFORE_LONG_STEPS), *later])
        if stiff or resumed or not methods.suits_variation(problem, pieces):
            return [Stage(methods.by_admm), *later]
        later = [stage._replace(after=_NESTED_STEPS + stage.after) for stage in later]
        nested = partial(methods.by_variation, rtol=rtol)
        return [Stage(nested), Stage(methods.by_admm, _NESTED_STEPS), *later]

    fista = Stage(partial(methods.by_fista, scaled=True))
    wait = _BEFORE_MODERATE * (3 if problem.size <= MODERATE else 1)  # Small steps are quick.
    admm = Stage(partial(methods.by_admm, if_factored=True), 0 if resumed else wait)

    def on_its_support(problem: Problem, mu: float, start: Iterate) -> list[Stage] | None:
        method = methods.by_working_set(problem, mu, start, rtol)
        return method and [Stage(lambda *_: method), fista, admm]

    waits = _BEFORE_COLUMNS if control.allows_direct and not problem.stored else ()
    return [fista, *_in_order([*(Stage(on_its_support, after) for after in waits), admm, *later])]


def _in_order(stages: list[Stage]) -> list[Stage]:
    return sorted(stages, key=lambda stage: stage.after)


def newton_stages(patience: float = 1.0) -> list[Stage]:
    """With ever dearer factors, and at last with none."""
    return [
        Stage(partial(methods.by_newton, max_factor_size=e), patience * after)
        for e, after in _BEFORE_NEWTON.items()
    ]


def is_convex(pieces: Sequence[Piece]) -> bool:
    return all(piece.loss._convex for piece in pieces)


def suits_fista(problem: Problem, pieces: Sequence[Piece]) -> bool:
    smooth = all(piece.loss._curvature is not None or is_separable(piece) for piece in pieces)
    return smooth and not problem.constraints and (problem.bounds is None or problem.basis is None)
