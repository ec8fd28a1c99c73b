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
from ..objective._statement import Statement, state
from ..objective._terms import Term
from ..solvers import _methods as methods
from ..solvers._driver import Control, Outcome, Status
from ..solvers._iterate import Iterate, Stage
from ._abilities import require_local
from ._minimise import cold, minimise
from ._options import Options, read_control, takes_options
from ._pipeline import fit_and_report
from ._priors import with_fitted_priors
from ._result import Result
from ._routes import best_route, is_convex, newton_stages, prior_route
from ._search import following
from ._solution import Solution, evaluate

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
    control = replace(read_control(options), preconditioner=None)
    stated = state(G, d, _SQUARES, penalty, None, options).at({None: 1.0})
    return fit_and_report(partial(with_fitted_priors, _exact_fit), stated, control, "invert")


def _exact_fit(stated: Statement, control: Control) -> Solution:
    require_local(problem := stated.problem, "minimum_norm")
    by_pursuit = not problem.constrained and methods.suits_pursuit(problem.penalty)
    if not (by_pursuit or is_convex(problem.penalty)):
        raise ValueError(
            f"minimum_norm cannot minimise {stated.caption()}. Use irls with a small mu."
        )
    with following(problem, control, cold(problem)) as (control, _):
        outcome = replace(_least_penalty(problem, control), problem=problem)
        if outcome.status is Status.CONVERGED and not _fits(problem, outcome):
            outcome.status = Status.INCONSISTENT
        outcome.method = f"minimum norm by {outcome.method}"
        return evaluate(outcome, exact_fit=True)


def _least_penalty(problem: Problem, control: Control) -> Outcome:
    unpenalised = replace(problem, penalty=(), bounds=None, constraints=(), covariance=None)
    if problem.is_quadratic():
        if problem.covariance is None and all(piece.plain for piece in problem.penalty):
            return minimise(unpenalised, 0.0, best_route, control)
        direct = control.allows_direct and problem.expansion(MODERATE) is not None
        stages = [Stage(partial(methods.by_spectrum, max_factor_size=MODERATE))] if direct else []
        if problem.covariance is not None:
            stages += prior_route(problem, 0.0, control)
        if stages:
            found = minimise(problem, 0.0, lambda *_: stages, control)
            if problem.covariance is not None or found.status is Status.CONVERGED:
                return found

    # Any exact fit comes first. Asking only for what that fits keeps the constraint feasible.
    any_fit = replace(control, rtol=None, callback=None, want_minimum_norm=False)
    first = minimise(unpenalised, 0.0, best_route, any_fit)
    if first.status is not Status.CONVERGED:
        return first
    x = at_precision(first.last.x, problem.dtype)
    block = problem.system(problem.misfit).blocks[0]  # Its weights no longer matter.
    rows = block.row_squares**-0.5
    A = block.operator if isinstance(rows, float) else Diagonal(rows) @ block.operator
    exact = replace(problem, misfit=(Piece(Equality(), 1.0, A, A._push(x)),))
    if control.max_iterations is not None:
        control = replace(control, max_iterations=control.max_iterations - first.iterations)
    return minimise(exact, 0.0, _exact_fit_route, control, Iterate(x))


def _exact_fit_route(problem: Problem, mu: float, control: Control) -> list[Stage]:
    if not is_convex(problem.penalty):
        return [Stage(methods.by_irls)]
    if not problem.constrained and methods.suits_pursuit(problem.penalty):
        return [Stage(methods.by_irls), *newton_stages(problem, mu)]
    if all(piece.quadratic for piece in problem.penalty):
        return [
            Stage(partial(methods.by_newton, max_factor_size=max_factor_size))
            for max_factor_size in (MODERATE, 0)
        ]
    return best_route(problem, mu, control)


def _fits(problem: Problem, outcome: Outcome) -> bool:
    tolerance = max(10 * outcome.rtol, problem.epsilon**0.5)
    unfitted = value_at(problem.misfit, problem.zeros())
    return value_at(problem.misfit, outcome.last.x) <= tolerance**2 * unfitted
