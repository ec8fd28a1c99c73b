"""What passes between the parts of the pipeline: a solve, with its model and its fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ..core._arrays import Array
from ..core._vectors import dot
from ..objective._problem import Problem
from ..objective._statement import Statement
from ..solvers._driver import Control, Outcome
from ..tradeoff._curve import Tradeoff
from ..tradeoff._noise import Noise


@dataclass(frozen=True)
class Solution:
    outcome: Outcome
    model: Array
    predicted: Any
    residual: Any
    misfit: float = math.nan
    penalty: float = math.nan
    chi2: float = math.nan
    weights: Mapping[Any, float] | None = None  # These are the values of `Statement.weights`.
    stated: Statement | None = None  # This is the statement with its priors fitted, if any were.
    tradeoff: Tradeoff | None = None
    noise: Noise | None = None  # This is what a rule measured.
    provisional: bool = False  # The search for the parameters was cut short.
    exact_fit: bool = False  # J is the penalty alone.
    warnings: Sequence[tuple[str, type[Warning]]] = ()
    complaint: str | None = None  # This replaces the usual account of a failure to converge.
    details: Mapping[str, Any] = field(default_factory=dict)  # These go into the `Result`.

    @property
    def problem(self) -> Problem:
        return self.outcome.problem

    @property
    def mu(self) -> float:
        """The one factor on the penalty of `problem`, which holds any weights of the blocks."""
        return self.outcome.mu

    @property
    def objective(self) -> float:
        if math.isnan(self.misfit):
            return self.outcome.last.objective
        weighted = self.mu and self.mu * self.penalty
        return self.penalty if self.exact_fit else self.misfit + weighted


# It solves a statement that has one data set. Each part of the pipeline wraps one in another.
Fit: TypeAlias = Callable[[Statement, Control], Solution]


def evaluate(outcome: Outcome, **facts: Any) -> Solution:
    """The solution that a run reached. The ``facts`` may give its model, prediction and penalty."""
    problem = outcome.problem
    if "model" not in facts:
        facts |= {"model": problem.model(outcome.last.x), "penalty": outcome.penalty()}
    if problem.remote is not None:
        facts["predicted"], residual, squares = problem.remote.evaluate(facts["model"])
        misfit = problem.misfit[0].weight * squares
    else:
        if "predicted" not in facts:
            facts["predicted"] = problem.predict(facts["model"])
        whitened = problem.whitening._push(residual := problem.data - facts["predicted"])
        standardised = problem.standardised(whitened)
        misfit, squares = problem.misfit_of(whitened), dot(standardised, standardised)
    return Solution(
        outcome, residual=residual, misfit=misfit, chi2=squares / problem.data_size, **facts
    )


def unevaluated(outcome: Outcome, **facts: Any) -> Solution:
    """The part of a solution that needs no further product. The rest is NaN."""
    unknown = np.broadcast_to(math.nan, outcome.problem.forward.data_shape)
    facts.setdefault("model", outcome.problem.model(outcome.last.x))
    return Solution(outcome, predicted=unknown, residual=unknown, **facts)
