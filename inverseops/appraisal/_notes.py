"""What can be appraised, and what a reader of an appraisal must be told."""

from collections.abc import Iterator
from typing import Any

from ..inversion._result import Result
from ..objective._problem import Problem
from ._linearisation import Linearisation

UNDETERMINED = (
    "Neither the data nor the penalty see some part of the model, such as the level of cells that "
    "no datum reaches. Its error is unbounded, and the error bars leave it out. Drop those cells, "
    "or use a penalty that sees every model: Smooth, or one with L2() added."
)


def require_problem(result: Any) -> Problem:
    if not isinstance(result, Result):
        raise TypeError(
            f"appraise takes the Result that a solver returns, not {type(result).__name__}: "
            "appraise(invert(G, d, sigma=...))."
        )
    if result.batched:
        raise ValueError(
            "This result is a batch. Appraise one data set at a time: appraise(fit[j])."
        )
    if result._problem is None:
        raise ValueError(
            "This result does not hold its problem: it was loaded, cut short, or pickled with an "
            "operator that cannot be (a lambda, say). Solve again; start=result makes that quick."
        )
    if result._problem.remote is not None:
        raise ValueError(
            "An appraisal needs d in this process, and these data stayed on the cluster. Solve "
            "again with d as a NumPy array; G can stay where it is."
        )
    return result._problem


def notes_on(
    result: Result, linear: Linearisation, linearised: bool, calibrated: bool
) -> Iterator[str]:
    if calibrated:
        yield (
            "The error bars are calibrated: they describe the error of the model under the prior "
            "and the noise that the data support. The resolution is that of the result's own mu."
        )
    elif linear.gaussian.penalised and result.rank is None and not result._exact_fit:
        yield (
            "The error bars are not calibrated: they take the penalty, at this mu, for the true "
            "prior. If mu was only tuned, use calibrate=True."
        )
    if linearised:
        yield (
            f"{'The resolution' if calibrated else 'This'} is a linearisation at the solution: "
            "each term that is not L2 is replaced by the weighted square of the same slope. It "
            "holds for small changes only; interval() does not rest on it."
        )
    if (count := int(linear.held.sum())) and not calibrated:
        yield f"{count:,} cells on a bound or at an exact zero are held there, with a std of 0."
    priorless = result.rank is not None or result._exact_fit or not linear.gaussian.penalised
    if priorless and not calibrated:
        yield (
            "There is no prior, so the covariance spans only what the solution is built from. Any "
            "part of the model that the resolution loses is unknown, however small the std."
        )
    if result._problem is not None and not result._problem.errors_known:
        yield "No sigma was given, so the covariances take the noise level from the residual."
    if not result.converged:
        yield f"The solver {result.status.value}; this appraises the minimum that it was after."
