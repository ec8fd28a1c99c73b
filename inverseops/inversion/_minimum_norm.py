"""The least penalty among the models that fit the data exactly."""

from dataclasses import replace
from typing import Any, Unpack

from ..objective._pieces import value_at
from ..objective._problem import Problem
from ..objective._terms import L2, Term
from ..solvers import _methods as methods
from ..solvers._driver import Outcome, Status
from ..solvers._expansions import cheap_expansion
from ._options import Options, takes_options
from ._result import Result
from ._routes import Task, is_convex, tikhonov_route
from ._session import begin, conclude, keeping_last_iterate, require_local

_SQUARES = L2()


@takes_options
def minimum_norm(G: Any, d: Any, *, penalty: Term = _SQUARES, **options: Unpack[Options]) -> Result:
    """Minimise penalty(m − reference) subject to G m = d.

    In ``L2(W)``, W need not be square or invertible. ``L1()`` is basis pursuit, by IRLS. If no
    model fits the data, a `ConvergenceWarning` says so, the status is ``Status.INCONSISTENT``, and
    the model has the least penalty among those that fit best.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.minimum_norm([[1, 1, 0], [0, 0, 1]], [2, 3]).model
    array([1., 1., 3.])
    """
    task = replace(begin(G, d, _SQUARES, penalty, options), start=None, precondition=None)
    problem = task.problem
    require_local(problem, "minimum_norm")
    by_pursuit = problem.bounds is None and methods.suits_pursuit(problem.penalty)
    if not (by_pursuit or is_convex(problem.penalty)):
        raise ValueError(f"minimum_norm cannot minimise {penalty!r}. Use irls with a small mu.")
    with keeping_last_iterate(task):
        outcome = _least_penalty(task)
        if outcome.status is Status.CONVERGED and not _fits(problem, outcome):
            outcome.status = Status.INCONSISTENT
        outcome.method = f"minimum norm by {outcome.method}"
        return conclude(task, outcome, exact_fit=True)


def _least_penalty(task: Task) -> Outcome:
    problem = task.problem
    unweighted = Task(replace(problem, penalty=(), bounds=None), task.driver)
    if problem.is_quadratic():
        if problem.covariance is None and all(piece.plain for piece in problem.penalty):
            return _least_norm(unweighted)
        if task.allows_direct and (expansion := cheap_expansion(problem)) is not None:
            return task.run(methods.by_filter(problem, 0.0, expansion, expansion.tikhonov(0)), 0.0)
        if problem.covariance is not None:
            return task.run(methods.by_data_space_cg(problem, 0.0), 0.0)

    silent = replace(task.driver, rtol=None, max_iterations=None, callback=None)
    first = _least_norm(replace(unweighted, driver=silent))
    if first.status is not Status.CONVERGED:
        return first
    # Asking only for what can be fitted keeps the constraint feasible if the data are inconsistent.
    x = first.last.x
    reachable = tuple(replace(p, target=p.operator._push(x)) for p in problem.misfit)
    return task.run(methods.by_exact_fit(replace(problem, misfit=reachable), x), 0.0)


def _least_norm(task: Task) -> Outcome:
    return tikhonov_route(task, 0.0, factor_if_tiny=True)


def _fits(problem: Problem, outcome: Outcome) -> bool:
    tolerance = max(10 * outcome.rtol, problem.epsilon**0.5)
    unfitted = value_at(problem.misfit, problem.zeros())
    return value_at(problem.misfit, outcome.last.x) <= tolerance**2 * unfitted
