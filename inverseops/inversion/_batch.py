"""Many data sets for one operator. They share factors, or else their products are batched."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core._arrays import Array, as_array
from ..core._errors import collecting, warn
from ..core._operator import Operator
from ..core._parts import Identity
from ..core._shapes import Shape, shapes_meet
from ..core._stacks import Kronecker
from ..linalg import _sizes as sizes
from ..linalg._select import Workspace
from ..objective._counted import Counted
from ..objective._pieces import Box, Piece
from ..objective._problem import Problem
from ..solvers._driver import Outcome, Status
from ..solvers._iterate import Iterate
from ..solvers._optimality import examine
from ._result import Result
from ._routes import Route, Task
from ._session import conclude

_TIGHTER = 0.3  # the whole's share of rtol, so that few columns are left short of theirs
_MOST_NAMED = 5


def read_batch(G: Operator, d: Any) -> Array | None:
    """d with a last axis of data sets, if it has one."""
    if isinstance(d, Mapping) or np.ma.is_masked(d) or hasattr(d, "dask"):
        return None
    shape = d.shape if hasattr(d, "shape") else as_array(d, "d").shape
    if len(shape) < 2 or shapes_meet(shape, G.data_shape) or shape[:-1] != G.data_shape:
        return None
    data = as_array(d, "d")
    if (bad := np.flatnonzero(~np.isfinite(data).reshape(-1, shape[-1]).all(axis=0))).size:
        raise ValueError(
            f"d has NaN or infinity in {_listed(bad.tolist())} of its last axis. Leave those out, "
            "or solve them one at a time with Sampling."
        )
    return data


def by_column(given: Any, shape: Shape, count: int) -> Sequence[Any] | None:
    """An argument for each data set, if it was given so."""
    if isinstance(given, Result):
        return given._columns
    if given is None or isinstance(given, str | Mapping | Operator):
        return None
    found = np.shape(given)
    each = len(found) == len(shape) + 1 and found[-1] == count
    return list(np.moveaxis(np.asarray(given), -1, 0)) if each else None


def gathered(solves: Iterator[Result], G: Counted | None = None) -> Result:
    """One result, and one warning for each kind of complaint."""
    fits: list[Result] = []
    complaints: dict[type[Warning], dict[int, str]] = {}
    with collecting() as said:
        for column, fit in enumerate(solves):
            fits.append(fit)
            for message, category in said:
                complaints.setdefault(category, {}).setdefault(column, message)
            said.clear()
    for category, messages in complaints.items():
        first, message = next(iter(messages.items()))
        subject = f"{len(messages)} of {len(fits)} data sets ({_listed(list(messages))})"
        warn(f"In {subject} of the batch. For column {first}: {message}", category)
    return Result._of_batch(fits, sum(fit.products for fit in fits) if G is None else G.products)


def together(
    task: Task,
    route: Route,
    data: Array,
    mus: Sequence[Any],
    alone: Callable[[Task, Any], Result],
    solver: str,
) -> Iterator[Result]:
    """The solves of one problem with each column of ``data``."""
    problems = task.problem.for_each(data)
    first, count, mu = problems[0], len(problems), mus[0]
    same = not isinstance(mu, str | Mapping) and all(other == mu for other in mus)
    if first.is_quadratic(1.0 if not same else mu) and task.allows_direct:
        # Factors pay k times over, and the workspace hands them to each solve.
        effort = min(sizes.QUICK * count ** (1 / 3), sizes.LONG)
        factors = first.factorise("solve" if same else "spectrum", effort, not same or mu > 0)
        same = same and not (factors.exact or factors.direct)
    plain = first.covariance is None and first.basis is None and not first.constraints
    if not (
        same
        and plain
        and task.driver.callback is None
        and task.precondition is None
        and all(p.loss._convex and p.loss._radial for p in first.pieces(mu))
    ):
        yield from (alone(replace(task, problem=p), m) for p, m in zip(problems, mus, strict=True))
        return

    rtol = task.driver.tolerance(first, mu)
    start = None if task.start is None else np.repeat(task.start[..., None], count, -1)
    whole = Task(_joined(problems), replace(task.driver, rtol=_TIGHTER * rtol), start).run(
        route, mu
    )
    multipliers = whole.last.multipliers() if whole.last.multipliers else ()
    for j, problem in enumerate(problems):
        own = [y if y is None else y[..., j] for y in multipliers]
        last = Iterate(whole.last.x[..., j].copy(), multipliers=own.copy)
        verdict = examine(problem.in_double(), mu, last, rtol, whole.iterations, False, sizes.FREE)
        cut = whole.status in (Status.MAX_ITERATIONS, Status.MAX_SECONDS) and (
            task.driver.max_iterations is not None or time.monotonic() > task.driver.deadline
        )
        if verdict.passed or cut:
            history = [np.nan] * whole.iterations + [verdict.iterate.objective]
            status = Status.CONVERGED if verdict.passed else whole.status
            outcome = Outcome(
                whole.method, mu, verdict.iterate, status, history, verdict.error, rtol
            )
            yield conclude(replace(task, problem=problem), outcome, solver)
        else:
            yield alone(replace(task, problem=problem, start=last.x), mu)


def _joined(problems: Sequence[Problem]) -> Problem:
    """Their sum, on unknowns with a last axis."""
    first, columns = problems[0], Identity(len(problems))
    shape = (*first.shape, len(problems))

    def widened(pieces: Sequence[Piece]) -> Piece:
        piece = pieces[0]
        if piece.plain:
            return replace(piece, operator=Identity(shape))
        target = None if piece.target is None else np.stack([p.target for p in pieces], -1)  # type: ignore[misc]
        return replace(piece, operator=Kronecker(piece.operator, columns), target=target)

    box = first.box and first.box.loss
    assert box is None or isinstance(box, Box)
    forward = first.forward.sharing_tally(Kronecker(first.forward.inner, columns), 0)
    return replace(
        first,
        forward=forward,
        shape=shape,
        misfit=tuple(map(widened, zip(*(problem.misfit for problem in problems), strict=True))),
        penalty=tuple(widened([piece]) for piece in first.penalty),
        reference=None,
        bounds=box
        and Box(
            *(
                np.asarray(side)[..., None] if np.ndim(side) else side
                for side in (box.lower, box.upper)
            )
        ),
        workspace=Workspace(),
    )


def _listed(columns: list[int]) -> str:
    named = ", ".join(map(str, columns[:_MOST_NAMED])) + ", ..." * (len(columns) > _MOST_NAMED)
    return f"column{'s' * (len(columns) > 1)} {named}"
