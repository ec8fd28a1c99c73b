"""One data set and a linear G: choose the weights that were left to a rule, then minimise."""

import contextlib
import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import as_generator
from ..core._errors import collecting
from ..objective._problem import Problem
from ..objective._statement import Statement
from ..solvers._driver import Control, Outcome, Status, Watch
from ..solvers._iterate import Iterate
from ..tradeoff._choice import choose_for_quadratic
from ..tradeoff._curve import Tradeoff
from ..tradeoff._path_rules import choose_on_path
from ..tradeoff._rules import Choice
from ..tradeoff._weights import Weights, choose_weights
from ._abilities import FISTA, Solver, require_able, require_rule
from ._minimise import Trials, cold, minimise
from ._options import with_preconditioner
from ._report import carrying
from ._routes import best_route, is_diagonal_in_a_transform
from ._solution import Solution, evaluate, unevaluated


class _Chosen(NamedTuple):
    """The penalty is ``choice.mu`` times that with these weights on its blocks."""

    weights: Weights
    choice: Choice
    tradeoff: Tradeoff | None = None
    warm: Iterate | None = None


def choose_then_minimise(solver: Solver, stated: Statement, control: Control) -> Solution:
    problem, control, first = prepare(solver, stated, control)
    rules = {name: rule for name, rule in stated.weights.items() if isinstance(rule, str)}
    weights = {name: 1.0 if name in (None, *rules) else w for name, w in stated.weights.items()}
    trials = Trials(problem, control, solver.route, first)
    with carrying(partial(interrupted, trials)), collecting() as said:
        chosen = _Chosen(weights, Choice(stated.weights.get(None, 1.0)))
        if rules:
            with control.searching(problem, first) as (trials.control, watch):
                chosen = _choose(trials, weights, rules, watch)
        weights, choice, tradeoff, warm = chosen
        if choice.cut is Status.STOPPED:
            control = replace(control, max_iterations=0, callback=None)
        mu = float(choice.mu)
        outcome = minimise(problem.weighted(weights), mu, solver.route, control, warm or first)
        outcome.status = choice.cut or outcome.status
        solution = evaluate(
            outcome,
            weights={name: float(mu * weight) for name, weight in weights.items()},
            tradeoff=tradeoff,
            noise=choice.noise,
            provisional=choice.cut is not None,
            warnings=said,
        )
    if rules and len(weights) > 1:
        return replace(solution, tradeoff=_one_point(solution, next(iter(rules.values()))))
    return solution


def prepare(
    solver: Solver, stated: Statement, control: Control
) -> tuple[Problem, Control, Iterate]:
    """The problem in the form that this solver takes, its settings, and where it starts."""
    mu, problem = stated.weights.get(None), stated.problem
    require_able(solver, stated, control, penalised=mu != 0)
    control = with_preconditioner(control, problem)
    if solver.name == FISTA.name:
        problem = problem.with_square_root()
    if (
        solver.uses_structure
        and mu
        and (isinstance(mu, str) or not is_diagonal_in_a_transform(problem, control))
    ):
        problem = problem.centred()
    guess = None if stated.nonlinear else problem.first_guess()
    start = problem.unknowns(stated.start)
    return problem, control, cold(problem, guess if start is None else start)


def _choose(trials: Trials, weights: Weights, rules: dict[Any, str], watch: Watch) -> _Chosen:
    problem, rule, rng = (
        trials.problem,
        next(iter(rules.values())),
        as_generator(trials.control.rng),
    )
    require_rule(problem, rule)
    if len(weights) > 1:
        return _Chosen(*choose_weights(problem, weights, rules, trials, rng, watch))
    if problem.is_quadratic():
        trials.route = best_route
        found = choose_for_quadratic(problem, trials, rule, rng, watch)
        found.report(rule)
        start = found.family.start(found.choice.mu)
        if start is None and problem.covariance is None:
            start = found.x
        return _Chosen(
            weights, found.choice, found.curve(rule), None if start is None else Iterate(start)
        )
    choice, tradeoff, near = choose_on_path(problem, trials, rule, rng, watch)
    near = near or trials.latest
    return _Chosen(weights, choice, tradeoff, near.warm() if near else None)


def interrupted(trials: Trials, cause: BaseException) -> Solution:
    """The last iterate on the real data, for an exception to carry."""
    reached = trials.note(vars(cause).get("outcome"))
    if reached is None:
        first = trials.first or cold(trials.problem)
        return unevaluated(Outcome(trials.problem, "set-up", math.nan, first))
    reached = replace(reached, status=Status.INTERRUPTED)
    if isinstance(cause, KeyboardInterrupt):
        # A second Ctrl-C, or an operator that was left broken, must not hide the first.
        with contextlib.suppress(BaseException):
            return evaluate(reached)
    return unevaluated(reached)


def _one_point(solution: Solution, rule: str) -> Tradeoff:
    values = 1.0, solution.misfit, solution.penalty, abs(solution.penalty) ** 0.5, solution.chi2
    mu, misfit, penalty, model_norm, chi2 = np.array(values)[:, None]
    return Tradeoff(
        mu=mu,
        misfit=misfit,
        penalty=penalty,
        model_norm=model_norm,
        chi2=chi2,
        rule=rule,
        chosen=1.0,
    )
