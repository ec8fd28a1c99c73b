"""Many data sets for one operator. They share factors, or else their products are batched."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import is_complex
from ..core._errors import collecting
from ..core._parts import Identity
from ..core._stacks import Kronecker
from ..linalg import _sizes as sizes
from ..linalg._factorisation import Factorisation
from ..linalg._select import Workspace
from ..objective._constraints import Limits
from ..objective._pieces import Box, Piece
from ..objective._problem import Problem
from ..objective._statement import Statement
from ..solvers._decrement import Budget
from ..solvers._driver import Control, Outcome, Status
from ..solvers._iterate import Iterate
from ..solvers._optimality import examine
from ..solvers._pivoting import MOST_LIMITS
from ._abilities import Solver
from ._minimise import cold, minimise
from ._parameters import with_default_weights
from ._priors import has_free_priors
from ._search import prepare
from ._solution import Fit, Solution, evaluate, unevaluated

# Each round has a share of rtol for the whole batch's progress, and the steps that a column's test
# may take. Those are dear beside the batched steps that make them needless.
_ROUNDS = (0.01, 2), (1e-3, math.inf), (1e-4, math.inf)


class Shared(NamedTuple):
    """The first column of a batch whose columns differ only in their data, and perhaps in mu."""

    solver: Solver
    problem: Problem
    control: Control
    first: Iterate
    mu: float | None  # This is given only if one number holds for every column.
    factors: Factorisation | None  # They pay many times over, and the workspace keeps them.


def sharing_work(solver: Solver, batch: Statement, control: Control) -> Shared | None:
    if not batch.count or batch.nonlinear or batch.by_column.keys() - {"mu"}:
        return None
    with collecting() as said:
        stated = with_default_weights(batch.column(0), solver)
    if has_free_priors(stated):
        return None
    problem, control, first = prepare(solver._replace(uses_structure=False), stated, control)
    mu, factors = stated.weights.get(None), None
    alike = not said and all(other == batch.mu for other in batch.by_column.get("mu", ()))
    lent = batch.earlier is not None and batch.mu is None
    mu = mu if isinstance(mu, float) and alike and not lent else None
    free = problem.unconstrained() if mu is not None and _has_few_limits(problem) else problem
    if control.allows_direct and free.is_quadratic(1.0 if mu is None else mu):
        max_factor_size = min(sizes.QUICK * batch.count ** (1 / 3), sizes.LONG)
        factors = free.factorise("spectrum" if mu is None else "solve", max_factor_size, mu != 0)
    return Shared(solver, problem, control, first, mu, factors)


def _has_few_limits(problem: Problem) -> bool:
    rows = sum(C.shape[0] for C, _ in problem.constraints)
    return problem.size + rows <= MOST_LIMITS and not is_complex(problem)


def over_columns(
    fit: Fit, batch: Statement, control: Control, shared: Shared | None = None
) -> Iterator[Solution]:
    """The solution for each column. They divide the time that is left between them."""
    problems: Any = shared.problem.for_each(batch.data) if shared else [None] * batch.count
    outcomes = _together(shared, problems) if shared and _may_join(shared) else {}
    solution = None
    for j, problem in enumerate(problems):
        stated = batch.column(j, problem)
        if j in outcomes and outcomes[j].history:
            yield evaluate(outcomes[j])
        elif solution and time.monotonic() > control.deadline:
            yield _unsolved(stated, solution)
        else:
            if j in outcomes:
                stated = replace(stated, start=problem.model(outcomes[j].last.x))
            yield (solution := fit(stated, control.with_share(1 / (batch.count - j))))


def _unsolved(stated: Statement, like: Solution) -> Solution:
    """The start or the reference, for a column that the budget did not reach."""
    outcome = Outcome(like.problem, "set-up", math.nan, cold(like.problem), Status.MAX_SECONDS)
    given = (m for m in (stated.start, stated.reference, 0 * like.model) if m is not None)
    model = next(given).astype(like.model.dtype)
    weights = like.weights and dict.fromkeys(like.weights, math.nan)
    return unevaluated(outcome, model=(stated.bounds or Box()).clip(model), weights=weights)


def _may_join(shared: Shared) -> bool:
    """Whether iterating on all columns at once ends where each would alone, and is the quicker.
    It would not if it were stopped early, or if it had to pick among many minima."""
    _, problem, control, _, mu, factors = shared
    factored = factors and (factors.exact or factors.direct) and not problem.constrained
    if mu is None or not control.allows_direct or factored:
        return False
    plain = problem.covariance is None and problem.basis is None
    convex = all(piece.loss._convex and piece.loss._radial for piece in problem.pieces(mu))
    return plain and convex and (mu > 0 or not problem.is_quadratic(mu))


def _together(shared: Shared, problems: Sequence[Problem]) -> dict[int, Outcome]:
    """Columns that pass their own test drop out, and the rest go on together. Any that is left
    over in the end has no history."""
    solver, _, control, first, mu, _ = shared
    assert mu is not None
    rtol, steps = control.tolerance(problems[0], mu), 0
    outcomes = {j: Outcome(problem, "", mu, first, rtol=rtol) for j, problem in enumerate(problems)}
    for share, most in _ROUNDS:
        going = [outcome for outcome in outcomes.values() if not outcome.history]
        if len(going) < 2:
            break
        joined = _joined([outcome.problem for outcome in going])
        untested = replace(control, rtol=share * rtol, skip_optimality_test=True)
        x = np.stack([outcome.last.x for outcome in going], -1)
        whole = minimise(joined, mu, solver.route, untested, Iterate(x))
        steps += whole.iterations
        for outcome, last in zip(going, _columns(whole.last), strict=True):
            wide, outcome.last = outcome.problem.in_double(), last
            verdict = examine(wide, mu, last, rtol, Budget(steps, most), False)
            if verdict.passed or whole.status is Status.MAX_SECONDS:
                outcome.method, (outcome.error, outcome.last) = whole.method, verdict[1:3]
                outcome.status = Status.CONVERGED if verdict.passed else whole.status
                outcome.history = [math.nan] * steps + [verdict.iterate.objective]
    return outcomes


def _columns(whole: Iterate) -> Iterator[Iterate]:
    multipliers = whole.multipliers() if whole.multipliers else ()
    for j, x in enumerate(np.moveaxis(whole.x, -1, 0).copy()):
        yield Iterate(x, multipliers=[y if y is None else y[..., j] for y in multipliers].copy)


def _joined(problems: Sequence[Problem]) -> Problem:
    """Their sum, on unknowns with a last axis."""
    first, columns = problems[0], Identity(len(problems))
    shape = (*first.shape, len(problems))

    def widened(pieces: Sequence[Piece]) -> Piece:
        piece, targets = pieces[0], [p.target for p in pieces if p.target is not None]
        operator = Identity(shape) if piece.plain else Kronecker(piece.operator, columns)
        return Piece(piece.loss, piece.weight, operator, np.stack(targets, -1) if targets else None)

    def widened_box(box: Any) -> Box:
        return Box(*(end[..., None] if np.ndim(end) else end for end in (box.lower, box.upper)))

    box = widened_box(first.box.loss) if first.box else None
    limits = tuple(
        Limits(Kronecker(p.operator, columns), widened_box(p.loss)) for p in first.limits
    )
    forward = first.forward.sharing_tally(Kronecker(first.forward.inner, columns), 0)
    misfit = tuple(map(widened, zip(*(problem.misfit for problem in problems), strict=True)))
    penalty = tuple(widened([piece]) for piece in first.penalty)
    whole = replace(first, forward=forward, shape=shape, misfit=misfit, penalty=penalty)
    return replace(whole, reference=None, bounds=box, constraints=limits, workspace=Workspace())
