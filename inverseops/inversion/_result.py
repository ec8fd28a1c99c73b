"""What every solver returns."""

from __future__ import annotations

import html
import pickle
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from ..core._arrays import Array
from ..core._vectors import dot
from ..objective._pieces import Piece
from ..objective._problem import Problem
from ..solvers._driver import Outcome, Status
from ..solvers._fista import duality_gap
from ..tradeoff._curve import Tradeoff
from ..tradeoff._matern import FittedPrior
from ..tradeoff._noise import Noise


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """A model, how well it fits, and how it was found. It prints as a short summary.

    Attributes
    ----------
    model : ndarray
        In ``G.model_shape``.
    predicted, residual : ndarray
        G m and d − G m, in ``G.data_shape``.
    mu : float
        The weight of the penalty, as given or as a rule chose it.
    objective, misfit, penalty : float
        J = misfit + mu · penalty. For `minimum_norm` the objective is the penalty alone.
    chi2 : float
        The mean of ``abs(residual / sigma) ** 2``; without sigma, the mean square residual.
    converged : bool
        Whether the model passed the test of optimality, at ``rtol``.
    status : Status
    method : str
        The route that was taken.
    iterations : int
        Of the final solve; a direct solve counts as one.
    products : int
        Applications of G and Gᴴ, including those that checked the adjoint and chose mu.
    history : ndarray
        J at the start and after each iteration.
    tradeoff : Tradeoff or None
        The curve that a rule chose ``mu`` or ``rank`` on.
    gap : float or None
        From `fista`: the duality gap, which J exceeds its minimum by no more than.
    data_weights : ndarray or None
        Under a robust misfit: the weight that each datum had in the end, at most 1.
    rank : int or None
        From `tsvd`: the number of singular values kept.
    singular_values, filter_factors, picard : ndarray or None
        From `tsvd`: s in descending order, their factors, and ``abs(Uᴴ d / sigma)``.
    local : bool
        True if a term is not convex, so that the minimum may be only a local one.
    noise : float or None
        The noise level that the data show, in the units of d, where ``mu="auto"`` or a fitted
        prior has measured it.
    prior : FittedPrior or None
        Under `Matern`: its ``std``, ``length``, ``nu`` and ``mean``.
    """

    model: Array
    predicted: Array
    residual: Array
    mu: float
    objective: float
    misfit: float
    penalty: float
    chi2: float
    status: Status
    method: str
    iterations: int
    products: int
    history: Array
    tradeoff: Tradeoff | None = None
    gap: float | None = None
    data_weights: Array | None = None
    rank: int | None = None
    singular_values: Array | None = None
    filter_factors: Array | None = None
    picard: Array | None = None
    local: bool = False
    noise: float | None = None
    prior: FittedPrior | None = None
    # For the appraisal.
    _noise: Noise | None = None
    _problem: Problem | None = field(default=None)
    _x: Array | None = field(default=None)
    _exact_fit: bool = False

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    def plot(self) -> Any:
        """A one-glance figure of the model, the fit and the way there; see `inverseops.plot`."""
        from ..plot import summary

        return summary(self)

    def _summary(self) -> list[tuple[str, str]]:
        known = self._problem is None or self._problem.errors_known
        chosen = f" (by {self.tradeoff.rule!r})" if self.tradeoff and self.tradeoff.rule else ""
        chosen += ", poorly determined" * bool(self.tradeoff and self.tradeoff.poorly_determined)
        values = np.abs(self.model) if np.iscomplexobj(self.model) else self.model
        status = self.status.value + ", to a local minimum" * (self.local and self.converged)
        choice = ("mu", f"{self.mu:.5g}") if self.rank is None else ("rank", str(self.rank))
        rows = [
            ("status", status),
            ("method", self.method),
            ("model", f"{self.model.shape} {self.model.dtype}"),
            ("range", f"{values.min():.5g} to {values.max():.5g}"),
            (choice[0], choice[1] + chosen),
            ("chi2", f"{self.chi2:.5g}") if known else ("rms residual", f"{self.chi2**0.5:.5g}"),
            ("objective", f"{self.objective:.7g}"),
            ("work", f"{_count(self.iterations, 'iteration')}, {_count(self.products, 'product')}"),
        ]
        optional = (
            ("duality gap", self.gap, ".2g"),
            ("noise", self.noise, ".3g"),
            ("prior", self.prior, ""),
        )
        return rows + [
            (name, f"{value:{form}}") for name, value, form in optional if value is not None
        ]

    def __getitem__(self, index: Any) -> NoReturn:
        raise TypeError("A Result is not a tuple or an array. The solution is its .model.")

    def __repr__(self) -> str:
        return "\n".join(["Result", *(f"  {name:<13}{text}" for name, text in self._summary())])

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left">{}</td>'.format
        rows = (cell(f"<b>{name}</b>") + cell(html.escape(text)) for name, text in self._summary())
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if self._problem is not None and not self._problem.trusted:
            try:
                pickle.dumps(self._problem)
            except (pickle.PicklingError, AttributeError, TypeError):
                state["_problem"] = None  # a lambda in G should not hold the model back
        return state


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def finish(problem: Problem, outcome: Outcome, exact_fit: bool = False, **extras: Any) -> Result:
    x = outcome.last.x
    model = problem.model(x)
    if problem.remote is None:
        predicted = problem.forward._push(model)
        residual = problem.data - predicted
        whitened = problem.whitening._push(residual)
        squares = dot(whitened, whitened)
        misfit = problem.misfit_of(whitened)
        extras["data_weights"] = _data_weights(problem.misfit, whitened)
    else:
        predicted, residual, squares = problem.remote.evaluate(model)
        misfit = problem.misfit[0].weight * squares
    penalty = outcome.penalty(problem)
    objective = penalty if exact_fit else misfit + (outcome.mu and outcome.mu * penalty)
    if outcome.last.direct:
        outcome.history[-1] = objective
    if outcome.method == "fista":
        extras["gap"] = duality_gap(problem.all_pieces(outcome.mu), x)
    return replace(
        unfinished(problem, outcome, model, exact_fit),
        predicted=predicted,
        residual=residual,
        objective=objective,
        misfit=misfit,
        penalty=penalty,
        chi2=squares / problem.data_size,
        _problem=replace(problem, workspace=problem.workspace.trimmed()),
        _x=None if problem.basis is None else x,
        _exact_fit=exact_fit,
        **extras,
    )


def unfinished(problem: Problem, outcome: Outcome, model: Array, exact_fit: bool = False) -> Result:
    """The part of a result that needs no further product; the rest is NaN."""
    nan = float("nan")
    unknown = np.broadcast_to(nan, problem.forward.data_shape)
    local = not all(piece.loss._convex for piece in problem.pieces(outcome.mu or exact_fit))
    return Result(
        model=model,
        predicted=unknown,
        residual=unknown,
        mu=outcome.mu,
        objective=outcome.last.objective,
        misfit=nan,
        penalty=nan,
        chi2=nan,
        status=outcome.status,
        method=outcome.method + " (local minimum)" * local,
        iterations=outcome.iterations,
        products=problem.forward.products,
        history=np.array(outcome.history),
        local=local,
    )


def _data_weights(misfit: tuple[Piece, ...], whitened: Array) -> Array | None:
    if all(piece.quadratic for piece in misfit):
        return None
    if any(piece.loss._operator is not None or piece.loss._grouped for piece in misfit):
        return None
    weights: Any = sum(piece.weight * piece.loss._trusts(whitened) for piece in misfit)
    full = sum(p.weight * p.loss._weights(np.zeros(1)) for p in misfit if p.loss._curvature)
    return weights / (max(float(weights.max()), float(np.max(full))) or 1.0)
