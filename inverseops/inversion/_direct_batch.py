"""A quadratic batch with exact factors, by products and solves on all of its columns at once."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..core._arrays import Array, at_precision
from ..core._parts import Identity
from ..linalg._cg import column_dots
from ..objective._pieces import residuals_at, value_of
from ..objective._problem import Problem
from ..solvers._driver import Outcome, Status
from ..solvers._iterate import Iterate
from ..solvers._optimality import examine_columns
from ._batch import Shared
from ._solution import Solution, evaluate

_REFINEMENTS = 4  # After this many refinements, the columns are solved in turn.
_RTOL = 1e-11  # At this tolerance, the answers are those of direct solves one by one.


def at_once(shared: Shared, data: Any) -> tuple[Callable[[int], Solution], dict[str, Array]] | None:
    """A way to each column's solution, and the arrays of all. It is None if the problem does not
    suit, or if any column fails the test of optimality."""
    solver, problem, control, _, mu, factors = shared
    problem, count = problem.in_double(), data.shape[-1]
    plain = problem.plain_misfit and problem.covariance is None and problem.basis is None
    if mu is None or not (plain and solver.uses_structure and factors and factors.direct):
        return None
    pieces, data = problem.pieces(mu), data.copy()
    A, weight, b = pieces[0].operator, pieces[0].weight, at_precision(data, float)
    offset = np.zeros(())
    if problem.reference is not None:
        b = b - problem.forward._push(offset := at_precision(problem.reference, float)[..., None])
    b = b if type(problem.whitening) is Identity else problem.whitening._push(b)

    inverse: Any = factors.inverse(factors.system.at(mu))
    x = inverse(weight * A._pull(b).astype(problem.dtype, copy=False))
    rtol = min(_RTOL, control.tolerance(problem, mu))
    for _ in range(_REFINEMENTS):
        fitted = A._push(x)
        residuals = [fitted - b, *(piece.operator._push(x) for piece in pieces[1:])]
        passed, step, values = examine_columns(pieces, residuals, x, inverse, rtol)
        if passed:
            break
        x -= step
    else:
        return None

    model = at_precision(x + offset, problem.precision)
    if b is data:  # The prediction and the residual are on hand already.
        predicted, residual = fitted, np.negative(residuals[0], out=residuals[0])
    else:
        residual = data - (predicted := problem.forward._push(model))
    penalties = (p.weight * column_dots(v := p.operator._push(x), v) for p in problem.penalty)
    kept = replace(problem, workspace=problem.workspace.trimmed())
    return partial(_column, kept, data, x, mu, factors.name), {
        "model": model,
        "predicted": predicted,
        "residual": residual,
        "mu": np.full(count, mu),
        "objective": sum(values, np.zeros(count)),
        "misfit": values[0],
        "penalty": sum(penalties, np.zeros(count)),
        "chi2": values[0] / (weight * problem.data_size),
    }


def _column(problem: Problem, data: Array, x: Array, mu: float, method: str, j: int) -> Solution:
    problem, last = problem.for_data(data[..., j]), Iterate(x[..., j].copy(), direct=True)
    history = [value_of(problem.misfit, residuals_at(problem.misfit, problem.zeros())), math.nan]
    return evaluate(Outcome(problem, method, mu, last, Status.CONVERGED, history))
