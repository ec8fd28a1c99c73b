"""Many data sets for one operator. They share factors, or else their products are batched."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core._arrays import Array, as_array
from ..core._errors import collecting, warn
from ..core._foreign import as_operator
from ..core._operator import Operator
from ..core._parts import Identity
from ..core._shapes import Shape, shapes_meet
from ..core._stacks import Kronecker
from ..linalg import _sizes as sizes
from ..linalg._select import Workspace
from ..objective._blocks import Blocks
from ..objective._counted import Counted
from ..objective._pieces import Box, Piece
from ..objective._problem import Problem
from ..solvers._driver import Outcome, Status
from ..solvers._iterate import Iterate
from ..solvers._optimality import examine
from ._direct_batch import shared_factors
from ._result import Result
from ._routes import Route, Task
from ._session import conclude

# Round by round: a share of rtol for the progress of the whole, and the steps that a column's test
# may take. Those are dear beside the batched steps that make them needless.
_ROUNDS = (0.01, 2), (1e-3, math.inf), (1e-4, math.inf)
_MOST_NAMED = 5


def read_batch(G: Operator, d: Any) -> Array | None:
    """d with a last axis of data sets, if it has one."""
    if hasattr(G, "_remote_data") and not isinstance(d, np.ndarray):
        return None
    if isinstance(d, Mapping):
        d = Blocks(G, "data").batch(d)
    if d is None or np.ma.is_masked(d):
        return None
    shape = d.shape if hasattr(d, "shape") else as_array(d, "d").shape
    if len(shape) < 2 or shapes_meet(shape, G.data_shape) or shape[:-1] != G.data_shape:
        return None
    data = as_array(d, "d")
    if not (finite := np.isfinite(data)).all():
        bad = np.flatnonzero(~finite.reshape(-1, shape[-1]).all(axis=0))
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


def in_turn(solver: Callable[..., Result], G: Any, d: Any, **keywords: Any) -> Result | None:
    """A batch's columns, one after another; None if d is no batch."""
    if (data := read_batch(G := as_operator(G), d)) is None:
        return None
    return gathered(solver(G, column, **keywords) for column in np.moveaxis(data, -1, 0))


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
        factors = shared_factors(first, count, mu if same else None)
        same = same and not (factors.exact or factors.direct)
    if not (same and _may_join(replace(task, problem=first), mu)):
        yield from (alone(replace(task, problem=p), m) for p, m in zip(problems, mus, strict=True))
        return

    rtol, steps = task.driver.tolerance(first, mu), 0
    starts = dict.fromkeys(range(count), task.first().x)
    outcomes: dict[int, Outcome] = {}
    # Columns that pass their own test drop out, and the rest go on together.
    for share, most in _ROUNDS:
        driver = replace(task.driver, rtol=share * rtol, trusting=True)
        joined = _joined([problems[j] for j in starts])
        whole = Task(joined, driver, np.stack(list(starts.values()), -1)).run(route, mu)
        steps += whole.iterations
        for j, last in zip(list(starts), _columns(whole.last), strict=True):
            wide = problems[j].in_double()
            verdict = examine(wide, mu, last, rtol, steps, False, sizes.FREE, most)
            starts[j] = last.x
            if verdict.passed or whole.status is Status.MAX_SECONDS:
                status = Status.CONVERGED if verdict.passed else whole.status
                history = [math.nan] * steps + [verdict.iterate.objective]
                outcomes[j] = Outcome(
                    whole.method,
                    mu,
                    verdict.iterate,
                    status,
                    history,
                    verdict.error,
                    rtol,
                )
                del starts[j]
        if len(starts) < 2:
            break
    for j, problem in enumerate(problems):
        own = replace(task, problem=problem, start=starts.get(j))
        yield conclude(own, outcomes[j], solver) if j in outcomes else alone(own, mu)


def _may_join(task: Task, mu: float) -> bool:
    """Whether iterating on all columns at once ends where each would alone. It would not if it
    were stopped early, or if it had to pick among many minima."""
    problem, pieces = task.problem, task.problem.pieces(mu)
    plain = problem.covariance is None and problem.basis is None and not problem.constraints
    convex = all(piece.loss._convex and piece.loss._radial for piece in pieces)
    return task.allows_direct and plain and convex and (mu > 0 or not problem.is_quadratic(mu))


def _columns(whole: Iterate) -> Iterator[Iterate]:
    multipliers = whole.multipliers() if whole.multipliers else ()
    for j, x in enumerate(np.moveaxis(whole.x, -1, 0).copy()):
        yield Iterate(x, multipliers=[y if y is None else y[..., j] for y in multipliers].copy)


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
