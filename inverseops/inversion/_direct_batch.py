"""A batch of sums of squares with exact factors and few limits, on all of its columns at once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..core._arrays import Array, at_precision
from ..core._parts import Identity
from ..linalg._cg import Map, column_dots
from ..objective._pieces import Piece, residuals_at, summed, value_of
from ..objective._problem import Problem
from ..solvers._driver import Outcome, Status
from ..solvers._iterate import Iterate
from ..solvers._optimality import examine_columns
from ..solvers._pivoting import multipliers
from ._batch import Shared
from ._solution import Solution, evaluate

_REFINEMENTS = 4  # After this many refinements, the columns are solved in turn.
_RTOL = 1e-11  # At this tolerance, the answers are those of direct solves one by one.
_LIMITED_RTOL = 1e-7  # Under limits there is no refinement, so the tolerance is wider.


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
    pull = None
    if problem.constrained:
        if (found := _within_limits(problem, x, inverse, pieces)) is None:
            return None
        (x, pull), rtol = found, min(_LIMITED_RTOL, control.tolerance(problem, mu))
    for _ in range(1 if problem.constrained else _REFINEMENTS):
        fitted = A._push(x)
        residuals = [fitted - b, *(piece.operator._push(x) for piece in pieces[1:])]
        passed, step, values = examine_columns(pieces, residuals, x, inverse, rtol, pull)
        if passed:
            break
        x -= step
    else:
        return None

    model = at_precision(x + offset, problem.precision)
    if problem.bounds is not None:
        model = np.moveaxis(problem.bounds.clip(np.moveaxis(model, -1, 0)), 0, -1)
    if b is data:  # The prediction and the residual are on hand already.
        predicted, residual = fitted, np.negative(residuals[0], out=residuals[0])
    else:
        residual = data - (predicted := problem.forward._push(model))
    penalties = (p.weight * column_dots(v := p.operator._push(x), v) for p in problem.penalty)
    kept = replace(problem, workspace=problem.workspace.trimmed())
    method = "block pivoting" if problem.constrained else factors.name
    return partial(_column, kept, data, x, mu, method), {
        "model": model,
        "predicted": predicted,
        "residual": residual,
        "mu": np.full(count, mu),
        "objective": sum(values, np.zeros(count)),
        "misfit": values[0],
        "penalty": sum(penalties, np.zeros(count)),
        "chi2": values[0] / (weight * problem.data_size),
    }


def _within_limits(
    problem: Problem, x: Array, inverse: Map, pieces: Sequence[Piece]
) -> tuple[Array, Array] | None:
    """From the free minima, the limited ones and half the pull of the limits on each. It is None
    unless each minimum is the only one."""
    limits, identity = [*filter(None, [problem.box]), *problem.limits], np.eye(problem.size)
    P = inverse(identity.reshape(*problem.shape, -1))
    rank = np.trace(summed(p.normal(p.weight, P) for p in pieces).reshape(identity.shape))
    if not np.isclose(rank, problem.size):
        return None
    C, P = np.vstack([p.operator.matmat(identity) for p in limits]), P.reshape(identity.shape)
    lower, upper = np.hstack([_ends(piece) for piece in limits])
    flat = x.reshape(len(P), -1)
    if (y := multipliers(C @ P @ C.T, C @ flat, lower, upper)) is None:
        return None
    flat = flat - P @ (pull := C.T @ y)

    def held(values: Array) -> Array:
        """On the limits that bind, and within the others."""
        low, high, own = (each[: len(values)] for each in (lower[:, None], upper[:, None], y))
        return np.where(own > 0, high, np.where(own < 0, low, np.clip(values, low, high)))

    flat = flat if problem.box is None else held(flat)
    met = np.abs(held(C @ flat) - C @ flat) <= _LIMITED_RTOL / 100 * (np.abs(C) @ np.abs(flat))
    return (flat.reshape(x.shape), pull.reshape(x.shape)) if met.all() else None


def _ends(limit: Any) -> list[Array]:
    ends, shape = (limit.loss.lower, limit.loss.upper), limit.operator.data_shape
    return [np.broadcast_to(end, shape).ravel() for end in ends]


def _column(problem: Problem, data: Array, x: Array, mu: float, method: str, j: int) -> Solution:
    problem, last = problem.for_data(data[..., j]), Iterate(x[..., j].copy(), direct=True)
    history = [value_of(problem.misfit, residuals_at(problem.misfit, problem.zeros())), math.nan]
    return evaluate(Outcome(problem, method, mu, last, Status.CONVERGED, history))
