"""The one place that makes a `Result`, and that warns."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core._arrays import Array
from ..core._errors import ConvergenceWarning, warn
from ..core._vectors import dot, norm
from ..objective._blocks import Blocks
from ..objective._counted import Counted
from ..objective._inputs import listed_columns
from ..objective._problem import Problem
from ..solvers._driver import Status
from ..solvers._fista import duality_gap
from ._result import Result
from ._solution import Solution

_STACKED = "model", "predicted", "residual", "objective", "misfit", "penalty", "chi2"


def report(solution: Solution, solver: str) -> Result:
    for message, category in _warnings(solution, solver):
        warn(message, category)
    return result_of(solution)


def report_batch(solutions: Iterable[Solution], solver: str, G: Counted) -> Result:
    """One result, and one warning of each category."""
    fits: list[Result] = []
    complaints: dict[type[Warning], dict[int, str]] = {}
    spent = 0
    for column, solution in enumerate(solutions):
        fits.append(result_of(solution, products=G.products - spent))
        spent = G.products
        for message, category in _warnings(solution, solver):
            complaints.setdefault(category, {}).setdefault(column, message)
    for category, messages in complaints.items():
        first, message = next(iter(messages.items()))
        subject = f"{len(messages)} of {len(fits)} data sets ({listed_columns(list(messages))})"
        warn(f"In {subject} of the batch. For column {first}: {message}", category)
    stacked: Any = {name: np.stack([getattr(fit, name) for fit in fits], -1) for name in _STACKED}
    stacked["iterations"] = max(fit.iterations for fit in fits)
    mus = [fit.mu for fit in fits]
    named = isinstance(mus[0], dict)
    stacked["mu"] = {k: np.array([mu[k] for mu in mus]) for k in mus[0]} if named else np.array(mus)
    return _of_batch(fits, min(fits, key=lambda fit: fit.converged), stacked, G)


def report_stacked(column: Callable[[int], Solution], stacked: Any, G: Counted) -> Result:
    """For a batch that was solved at once, in which every column has ended as the first did."""
    fits = _Columns(column, len(stacked["mu"]))
    return _of_batch(fits, fits[0], stacked, G)


def _of_batch(fits: Sequence[Result], worst: Result, stacked: Any, G: Counted) -> Result:
    shared = {name: getattr(worst, name) for name in ("status", "method", "local", "iterations")}
    shared |= {"history": np.array([stacked["objective"].sum()]), "_blocks": (worst._blocks[0], {})}
    return Result(products=G.products, _columns=fits, **shared | stacked)


@dataclass(frozen=True)
class _Columns(Sequence[Result]):
    """The result for each column, made when it is asked for."""

    solution: Callable[[int], Solution]
    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, j: Any) -> Any:
        return result_of(self.solution(j))

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (list(self),)


def result_of(solution: Solution, **given: Any) -> Result:
    outcome, problem, weights = solution.outcome, solution.problem, solution.weights
    pieces = problem.pieces(outcome.mu or solution.exact_fit)
    local = not all(piece.loss._convex for piece in pieces)
    evaluated, named = not math.isnan(solution.misfit), weights is not None and None not in weights
    history = outcome.history[:]
    if evaluated and outcome.last.direct:
        history[-1] = solution.objective
    fields: dict[str, Any] = {name: getattr(solution, name) for name in _STACKED}
    fields |= {
        "mu": outcome.mu if weights is None else weights.get(None, dict(weights)),
        "status": outcome.status,
        "method": outcome.method + (" (local minimum)" if local else ""),
        "iterations": outcome.iterations,
        "history": np.array(history),
        "tradeoff": solution.tradeoff,
        "local": local,
        "_noise": solution.noise,
        "_x": None if problem.basis is None else outcome.last.x,
        "_exact_fit": solution.exact_fit,
        "_scale": outcome.mu if named else None,
        "_blocks": (Blocks(problem.forward.inner, "model").shapes, {}),
    }
    if evaluated:
        fields |= _diagnostics(solution, fields["_blocks"][1])
    if solution.noise is not None:
        given["noise"] = solution.noise.level(problem)
    return Result(**{"products": problem.forward.products, **fields, **solution.details, **given})


def _diagnostics(solution: Solution, chi2_by_block: dict[Any, float]) -> dict[str, Any]:
    outcome, problem = solution.outcome, solution.problem
    found: dict[str, Any] = {"_problem": replace(problem, workspace=problem.workspace.trimmed())}
    if outcome.method == "fista":
        found["gap"] = duality_gap(problem.all_pieces(outcome.mu), outcome.last.x)
    blocks = Blocks(problem.forward.inner, "data")
    if problem.remote is None and (blocks.shapes or not all(p.quadratic for p in problem.misfit)):
        whitened = problem.whitening._push(solution.residual)
        found["data_weights"] = _data_weights(problem, whitened)
        parts = blocks.split(problem.standardised(whitened)) if blocks.shapes else {}
        chi2_by_block.update({name: dot(r, r) / r.size for name, r in parts.items()})
    return found


def _data_weights(problem: Problem, whitened: Array) -> Array | None:
    terms = problem.misfit_terms
    entrywise = all(t.plain and t.loss._radial and not t.loss._grouped for t in terms)
    if not entrywise or all(term.quadratic for term in terms):
        return None
    weights: Any = sum(t.weight * t.loss._trusts(whitened, problem.errors_known) for t in terms)
    full = sum(t.weight * t.loss._weights(np.zeros(1)) for t in terms if t.loss._curvature)
    return weights / (max(float(weights.max()), float(np.max(full))) or 1.0)


@contextlib.contextmanager
def carrying(so_far: Callable[[BaseException], Solution]) -> Iterator[None]:
    """Whatever ends a solve early carries the last iterate, as its ``result``."""
    try:
        yield
    except BaseException as error:
        if not isinstance(error, Warning | MemoryError):
            vars(error)["result"] = result_of(so_far(error))
        raise


def _warnings(solution: Solution, solver: str) -> list[tuple[str, type[Warning]]]:
    complaint = solution.complaint or _complaint(solution, solver)
    return [*solution.warnings, *([(complaint, ConvergenceWarning)] if complaint else [])]


def _complaint(solution: Solution, solver: str) -> str | None:
    outcome = solution.outcome
    subject = f"{outcome.method} {outcome.status.value} after {outcome.iterations:,} iterations"
    if (rtol := outcome.rtol) < (error := outcome.error) < math.inf:
        subject += f", with an error of at least {error:.1e} against rtol={rtol:.1e}"
    way_out = ""
    if solver != "invert":
        way_out += " Or use invert, which scales the unknowns and factors what it can."
    if outcome.mu == 0:
        way_out += " If the problem is ill-posed, regularise it: set mu."
    if not all(piece.loss._differentiable for piece in outcome.problem.penalty):
        way_out += " A Proximal's prox must be exact, and be that of its value."
    if outcome.status is Status.MAX_ITERATIONS:
        advice = "Raise max_iterations, loosen rtol, or go on with start=result.model."
        return f"{subject}. {advice}{way_out}"
    if outcome.status is Status.MAX_SECONDS:
        early = " The search for mu was cut short too." if solution.provisional else ""
        return f"{subject}.{early} Go on with start=result, or raise max_seconds."
    if outcome.status is Status.STALLED:
        return (
            f"{subject}, short of the minimum. Loosen rtol, and check that G returns finite values "
            f"and passes its dot_test(), and that any preconditioner is positive definite.{way_out}"
        )
    if outcome.status is Status.NOT_FINITE:
        return f"{subject}. Check that G returns finite values, and that its units fit the dtype."
    if outcome.status is Status.INCONSISTENT:
        share = norm(solution.residual) / (norm(solution.residual + solution.predicted) or 1.0)
        return (
            "The data are inconsistent: no model fits them exactly, and the best leaves a residual "
            f"of {share:.2g} of their norm. The model returned has the least penalty among those "
            "that fit best. For noisy data, use invert."
        )
    return None
