"""The path of every call: state once, fit each data set, report once."""

from functools import partial
from typing import Any

from ..core._foreign import is_operator_like
from ..core._operator import is_nonlinear, late
from ..objective._statement import Statement, state
from ..solvers._driver import Control
from ._abilities import INVERT, Solver
from ._batch import over_columns, sharing_work
from ._direct_batch import at_once
from ._first_point import as_nonlinear
from ._gauss_newton import gauss_newton
from ._options import Options, read_control
from ._parameters import with_weights
from ._priors import with_fitted_priors
from ._report import report, report_batch, report_stacked
from ._result import Result
from ._search import choose_then_minimise
from ._solution import Fit


def solve(
    solver: Solver, G: Any, d: Any, mu: Any, misfit: Any, penalty: Any, options: Options
) -> Result:
    options = options.copy()
    path = options.pop("checkpoint", None)
    if solver is INVERT and callable(G) and not (is_nonlinear(G) or is_operator_like(G)):
        G = as_nonlinear(G, options)
    control, F = read_control(options), G if solver is INVERT and is_nonlinear(G) else None
    stated = state(F._layout() if F else G, d, misfit, penalty, mu, options, F)
    fit: Fit = partial(with_fitted_priors, partial(choose_then_minimise, solver))
    if F:
        fit = partial(gauss_newton, fit)
    fit = partial(with_weights, fit, solver)
    if path is not None:
        return late.with_checkpoint(fit, stated, control, solver.name, path)
    if shared := sharing_work(solver, stated, control):
        if whole := at_once(shared, stated.data):
            return report_stacked(*whole, stated.forward)
        solutions = over_columns(fit, stated, control, shared)
        return report_batch(solutions, solver.name, stated.forward)
    return fit_and_report(fit, stated, control, solver.name)


def fit_and_report(fit: Fit, stated: Statement, control: Control, solver: str) -> Result:
    if stated.count:
        return report_batch(over_columns(fit, stated, control), solver, stated.forward)
    return report(fit(stated, control), solver)
