"""A quadratic batch with exact factors, by products and solves on all of its columns at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core._arrays import Array, at_precision
from ..core._parts import Identity
from ..linalg import _sizes as sizes
from ..linalg._cg import column_dots
from ..linalg._factorisation import Factorisation
from ..objective._pieces import residuals_at, value_of
from ..objective._problem import Problem
from ..solvers._driver import Outcome, Status
from ..solvers._iterate import Iterate
from ..solvers._optimality import examine_columns
from ._result import Result, finish
from ._routes import Task

_REFINEMENTS = 4  # at most; then the columns are solved in turn
_RTOL = 1e-11  # so that the answers are those of direct solves, one by one


def shared_factors(problem: Problem, count: int, mu: float | None) -> Factorisation:
    """For one mu, or else for any. They pay ``count`` times over, and the workspace keeps them."""
    effort = min(sizes.QUICK * count ** (1 / 3), sizes.LONG)
    return problem.factorise("spectrum" if mu is None else "solve", effort, mu != 0)


def at_once(task: Task, data: Array, mu: float) -> Result | None:
    """None if the problem does not suit, or if any column fails the test of optimality."""
    problem, count = task.problem.in_double(), data.shape[-1]
    plain = problem.plain_misfit and problem.covariance is None and problem.basis is None
    if not (plain and task.allows_direct and problem.is_quadratic(mu)):
        return None
    if not (factors := shared_factors(problem, count, mu)).direct:
        return None
    pieces, data = problem.pieces(mu), data.copy()
    A, weight, b = pieces[0].operator, pieces[0].weight, at_precision(data, float)
    offset = np.zeros(())
    if problem.reference is not None:
        b = b - problem.forward._push(offset := at_precision(problem.reference, float)[..., None])
    b = b if type(problem.whitening) is Identity else problem.whitening._push(b)

    inverse: Any = factors.inverse(factors.system.at(mu))
    x = inverse(weight * A._pull(b).astype(problem.dtype, copy=False))
    rtol = min(_RTOL, task.driver.tolerance(problem, mu))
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
    if b is data:  # then the prediction and the residual are on hand
        predicted, residual = fitted, np.negative(residuals[0], out=residuals[0])
    else:
        residual = data - (predicted := problem.forward._push(model))
    penalties = (p.weight * column_dots(v := p.operator._push(x), v) for p in problem.penalty)
    kept = replace(problem, workspace=problem.workspace.trimmed())
    return Result._of_batch(
        _Columns(kept, data, x, mu, factors.name),
        problem.forward.products,
        model=model,
        predicted=predicted,
        residual=residual,
        mu=np.full(count, mu),
        objective=sum(values),
        misfit=values[0],
        penalty=sum(penalties, np.zeros(count)),
        chi2=values[0] / (weight * problem.data_size),
    )


@dataclass(frozen=True)
class _Columns(Sequence[Result]):
    """The result for each column, made when it is asked for."""

    problem: Problem
    data: Array
    x: Array
    mu: float
    method: str

    def __len__(self) -> int:
        return self.data.shape[-1]

    def __getitem__(self, j: Any) -> Any:
        problem, last = self.problem.for_data(self.data[..., j]), self.x[..., j].copy()
        history = [
            value_of(problem.misfit, residuals_at(problem.misfit, problem.zeros())),
            math.nan,
        ]
        solution = Iterate(last, direct=True)
        return finish(problem, Outcome(self.method, self.mu, solution, Status.CONVERGED, history))

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (list(self),)
