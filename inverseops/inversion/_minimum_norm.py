"""The least penalty among the models that fit the data exactly."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from ..core._arrays import at_precision
from ..core._parts import Diagonal
from ..linalg._sizes import MODERATE
from ..objective._losses import L2
from ..objective._pieces import Equality, Piece, value_at
from ..objective._problem import Problem
from ..objective._terms import Term
from ..solvers import _methods as methods
from ..solvers._driver import Outcome, Status
from ..solvers._iterate import Stage
from ._batch import in_turn
from ._options import Options, takes_options
from ._result import Result
from ._routes import Task, best_route, is_convex, newton_stages, prior_route
from ._session import begin, conclude, keeping_last_iterate, require_local

_SQUARES = L2()


@takes_options
def minimum_norm(G: Any, d: Any, *, penalty: Term = _SQUARES, **options: Unpack[Options]) -> Result:
    """Minimise penalty(m − reference) subject to G m = d.

    In ``L2(W)``, W need not be square or invertible. ``L1()`` is basis pursuit, by IRLS. If no
    model fits the data, a `ConvergenceWarning` says so, the status is ``Status.INCONSISTENT``, and
    the model has the least penalty among those that fit best.

    Parameters
    ----------
    G, d, penalty
        As in `invert`.

    Returns
    -------
    Result

    References
    ----------
    Menke (2018), Geophysical Data Analysis: Discrete Inverse Theory, chapter 3.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.minimum_norm([[1, 1, 0], [0, 0, 1]], [2, 3]).model
    array([1., 1., 3.])
    """
    if (batch := in_turn(minimum_norm, G, d, penalty=penalty, **options)) is not None:
        return batch
    task = replace(begin(G, d, _SQUARES, penalty, options), start=None, precondition=None)
    problem = task.problem
    require_local(problem, "minimum_norm")
    by_pursuit = not problem.constrained and methods.suits_pursuit(problem.penalty)
    if not (by_pursuit or is_convex(problem.penalty)):
        raise ValueError(f"minimum_norm cannot minimise {penalty!r}. Use irls with a small mu.")
    with keeping_last_iterate(task):
        outcome = _least_penalty(task)
        if outcome.status is Status.CONVERGED and not _fits(problem, outcome):
            outcome.status = Status.INCONSISTENT
        outcome.method = f"minimum norm by {outcome.method}"
        return conclude(task, outcome, exact_fit=True)


def _least_penalty(task: Task) -> Outcome:
    problem, driver = task.problem, task.driver
    least_norm = Task(
        replace(problem, penalty=(), bounds=None, constraints=(), covariance=None), driver
    )
    if problem.is_quadratic():
        if problem.covariance is None and all(piece.plain for piece in problem.penalty):
            return least_norm.run(best_route, 0.0)
        direct = task.allows_direct and problem.expansion(MODERATE) is not None
        stages = [Stage(partial(methods.by_spectrum, effort=MODERATE))] * direct
        if problem.covariance is not None:
            return task.run(lambda task, mu: stages + prior_route(task, mu), 0.0)
        if direct and (found := task.run(lambda *_: stages, 0.0)).status is Status.CONVERGED:
            return found

    # First any exact fit. Asking only for what that fits keeps the constraint feasible.
    first = replace(least_norm, driver=replace(driver, rtol=None, callback=None, least=False)).run(
        best_route, 0.0
    )
    if first.status is not Status.CONVERGED:
        return first
    x = at_precision(first.last.x, problem.dtype)
    block = problem.system(problem.misfit).blocks[0]  # whose weights no longer matter
    rows = block.row_squares**-0.5
    A = block.operator if isinstance(rows, float) else Diagonal(rows) @ block.operator
    misfit = (Piece(Equality(), 1.0, A, A._push(x)),)
    if driver.max_iterations is not None:
        driver = replace(driver, max_iterations=driver.max_iterations - first.iterations)
    return Task(replace(problem, misfit=misfit), driver, x).run(_exact_fit_route, 0.0)


def _exact_fit_route(task: Task, mu: float) -> list[Stage]:
    problem = task.problem
    if not is_convex(problem.penalty):
        return [Stage(methods.by_irls)]
    if not problem.constrained and methods.suits_pursuit(problem.penalty):
        return [Stage(methods.by_irls), *newton_stages()]
    if all(piece.quadratic for piece in problem.penalty):
        return [Stage(partial(methods.by_newton, effort=effort)) for effort in (MODERATE, 0)]
    return best_route(task, mu)


def _fits(problem: Problem, outcome: Outcome) -> bool:
    tolerance = max(10 * outcome.rtol, problem.epsilon**0.5)
    unfitted = value_at(problem.misfit, problem.zeros())
    return value_at(problem.misfit, outcome.last.x) <= tolerance**2 * unfitted
