"""The weights of the penalty as one mapping: as given, by default, or lent by an earlier result.

Its keys are the names of the penalised blocks. The one key None stands for the whole penalty.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core._arrays import Array, as_array
from ..core._errors import collecting, warn
from ..core._shapes import require_option
from ..core._vectors import norm, sparing_the_compiler
from ..objective._blocks import Blocks
from ..objective._statement import Statement
from ..solvers._driver import Control
from ..tradeoff._rules import RULES
from ._abilities import Solver
from ._result import Result
from ._solution import Fit, Solution

_ALIKE = 1e-4  # Two values that agree this closely may be the same one, in single precision.


def with_weights(fit: Fit, solver: Solver, stated: Statement, control: Control) -> Solution:
    """Fill in `Statement.weights`, and leave in the solution what a later call may go on from."""
    earlier = stated.earlier
    resumes = stated.mu is None and solver.default_mu == "auto" and _is_same_objective(stated)
    with collecting() as said:
        if resumes:
            weights = earlier.mu if stated.by_block else {None: earlier.mu}
            stated = stated.at(weights, fits_noise=earlier._resumable[1])
        else:
            stated = with_default_weights(stated, solver)
    solution = fit(stated, control)
    details = dict(solution.details)
    if resumes:
        solution = replace(solution, tradeoff=earlier.tradeoff, noise=earlier._noise)
    if solution.tradeoff and not solution.provisional:
        with sparing_the_compiler():
            details["_resumable"] = stated.signature(), stated.fits_noise
    return replace(solution, details=details, warnings=[*said, *solution.warnings])


def with_default_weights(stated: Statement, solver: Solver) -> Statement:
    mu, names = stated.mu, stated.penalised if stated.by_block else [None]
    if isinstance(mu, Mapping) and not stated.by_block:
        raise ValueError("mu is a dict, so penalty must be one too, with a term for each block.")

    def default(name: Any) -> float | str:
        pieces = [piece for piece in stated.penalty if name in (None, piece.name)]
        if any(name in (None, prior.name) for prior in stated.priors) or (
            pieces and not any(p.loss._responds_to_mu(p.operator.data_shape) for p in pieces)
        ):
            return 1.0
        return solver.default_mu if name is None else "auto"

    if isinstance(mu, Mapping):
        for block, value in Blocks(stated.forward.inner, "model").each(mu, "mu"):
            if value is not None and block.name not in names and read_mu(value) != 0:
                raise ValueError(
                    f"mu weights the block {block.name!r}, which has no penalty. Give it one: "
                    f"penalty={{{block.name!r}: L2()}}."
                )
        return stated.at({k: read_mu(mu[k]) if k in mu else default(k) for k in names})
    if mu is not None:
        return stated.at(dict.fromkeys(names if isinstance(mu, str) else [None], read_mu(mu)))
    weights = {name: default(name) for name in (names if solver.default_mu == "auto" else [None])}
    if weights == {None: 0} and stated.penalised:
        warn(
            f"In {solver.name}, mu defaults to 0, so in {stated.caption()} the penalty has no "
            "effect. Set mu, or mu='auto'."
        )
    return stated.at(weights, fits_noise=bool(stated.priors))


def _is_same_objective(stated: Statement) -> bool:
    """Whether ``start`` is a result for these terms, errors and G, so that its mu still holds."""
    earlier, model = stated.earlier, stated.start
    if earlier is None or earlier._resumable is None or model is None or stated.remote:
        return False
    same_terms = are_alike(earlier._resumable[0], stated.signature())
    return same_terms and predicts_alike(stated, earlier, model)


def are_alike(before: Sequence[float], now: Sequence[float]) -> bool:
    return len(before) == len(now) and np.allclose(before, now, _ALIKE, 0, equal_nan=True)


def predicts_alike(stated: Statement, earlier: Result, model: Array, rtol: float = _ALIKE) -> bool:
    """Whether G gives for an earlier result's model what it gave then."""
    F = stated.nonlinear
    predicted: Any = getattr(F._attempt(model), "data", None) if F else stated.forward._push(model)
    return np.shape(predicted) == earlier.predicted.shape and (
        norm(predicted - earlier.predicted) <= rtol * norm(earlier.predicted)
    )


def read_mu(mu: Any) -> float | str:
    if isinstance(mu, str):
        require_option(mu, RULES, "mu, if it is not a number,")
        return mu
    value = as_array(mu, "mu")
    if value.size != 1:
        raise ValueError("mu must be one number or a rule. To try several, use tradeoff_curve.")
    if value.dtype.kind == "c" or not 0 <= value.item() < math.inf:
        raise ValueError(f"mu must be finite and not negative, not {mu}. For no penalty, use 0.")
    return float(value.item())
