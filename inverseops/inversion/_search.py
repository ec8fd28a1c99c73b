"""One data set and a linear G: choose the weights that were left to a rule, then minimise."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..core._errors import collecting
from ..core._vectors import sparing_the_compiler
from ..objective._problem import Problem
from ..objective._statement import Statement
from ..solvers._driver import Control, Outcome, Status
from ..solvers._iterate import Iterate
from ..tradeoff._choice import choose_for_quadratic
from ..tradeoff._curve import curve_of
from ..tradeoff._path import Path
from ..tradeoff._path_rules import choose_on_path
from ..tradeoff._rules import Choice
from ..tradeoff._weights import choose_weights
from ._abilities import FISTA, Solver, require_able, require_rule
from ._minimise import cold, minimise, path_of
from ._options import with_preconditioner
from ._report import carrying
from ._routes import best_route, is_diagonal_in_a_transform
from ._solution import Solution, evaluate, unevaluated


def choose_then_minimise(solver: Solver, stated: Statement, control: Control) -> Solution:
    structured = solver.uses_structure and control.allows_direct and any(stated.weights.values())
    with sparing_the_compiler(structured and stated.problem.needs_few_products):
        return _choose_then_minimise(solver, stated, control)


def _choose_then_minimise(solver: Solver, stated: Statement, control: Control) -> Solution:
    problem, control, warm = prepare(solver, stated, control)
    rules = {name: rule for name, rule in stated.weights.items() if isinstance(rule, str)}
    # The penalty is choice.mu times that with these weights on its blocks.
    weights = {name: 1.0 if name in (None, *rules) else w for name, w in stated.weights.items()}
    choice, curve = Choice(stated.weights.get(None, 1.0)), None
    with following(problem, control, warm) as (control, reached), collecting() as said:
        if rules:
            require_rule(problem, rule := next(iter(rules.values())))
            with control.searching(problem, warm) as search:
                route = best_route if problem.is_quadratic() else solver.route
                path = path_of(problem, search, route, warm)
                if len(weights) > 1:
                    choice = choose_weights(path, weights, rules)
                else:
                    choice, curve, near = _choose(path, rule, reached)
                    warm = near or warm
        if choice.cut is Status.STOPPED:
            control = replace(control, max_iterations=0, callback=None)
        outcome = minimise(problem.weighted(weights), float(choice.mu), solver.route, control, warm)
        outcome.status = choice.cut or outcome.status
        weights = {k: float(choice.mu * w) for k, w in weights.items()}
        found = evaluate(outcome, weights=weights, noise=choice.noise, warnings=said)
    if rules and len(weights) > 1:
        point = np.array([[1.0], [found.misfit], [found.penalty], [found.chi2]])
        curve = curve_of(*point, squares=True, rule=rule, chosen=1.0)
    return replace(found, tradeoff=curve, provisional=choice.cut is not None)


def prepare(
    solver: Solver, stated: Statement, control: Control
) -> tuple[Problem, Control, Iterate]:
    """The problem in the form that this solver takes, its settings, and where it starts."""
    mu, problem = stated.weights.get(None), stated.problem
    require_able(solver, stated, control, penalised=mu != 0)
    control = with_preconditioner(control, problem)
    if solver.name == FISTA.name:
        problem = problem.with_square_root()
    if solver.uses_structure and mu:
        by_division = not isinstance(mu, str) and is_diagonal_in_a_transform(problem, control)
        problem = problem if by_division else problem.centred()
    guess = None if stated.nonlinear else problem.first_guess()
    start = problem.unknowns(stated.start)
    return problem, control, cold(problem, guess if start is None else start)


def _choose(path: Path, rule: str, reached: list[Outcome]) -> tuple[Choice, Any, Iterate | None]:
    """The choice, its curve, and a start for the final solve."""
    if not path.problem.is_quadratic():
        choice, curve = choose_on_path(path, rule)
        near = path.nearest(choice.mu) if path.points else next(iter(reached), None)
        return choice, curve, near.warm() if near else None
    found = choose_for_quadratic(path, rule)
    found.report(rule)
    start = found.family.start(found.choice.mu)
    if start is None and path.problem.covariance is None:
        start = found.x
    return found.choice, found.curve(rule), None if start is None else Iterate(start)


@contextlib.contextmanager
def following(
    problem: Problem, control: Control, first: Iterate
) -> Iterator[tuple[Control, list[Outcome]]]:
    """Settings that keep the last run on the real data in a list, for an exception to carry."""
    reached: list[Outcome] = []

    def observe(run: Outcome) -> None:
        if run.problem.misfit is problem.misfit or run.problem.exact_fit:
            reached[:] = [run]

    def so_far(cause: BaseException) -> Solution:
        run = reached[0] if reached else Outcome(problem, "set-up", math.nan, first)
        run = replace(run, status=Status.INTERRUPTED)
        # A second Ctrl-C, or an operator that was left broken, must not hide the first.
        if reached and isinstance(cause, KeyboardInterrupt):
            with contextlib.suppress(BaseException):
                return evaluate(run)
        return unevaluated(run)

    def keep(run: Callable[[], Outcome]) -> None:
        if control.keep and reached and run() is reached[0]:
            control.keep(lambda: evaluate(replace(run(), status=Status.INTERRUPTED)))

    with carrying(so_far):
        yield replace(control, observer=observe, keep=control.keep and keep), reached
