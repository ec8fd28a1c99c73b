"""What every solver returns."""

from __future__ import annotations

import html
import os
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core._arrays import Array
from ..core._operator import late
from ..core._shapes import Shape
from ..core._stacks import split_flat
from ..objective._problem import Problem
from ..solvers._driver import Status
from ..tradeoff._curve import Tradeoff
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
        The weight of the penalty, as given or as a rule chose it. Where named blocks have one
        each it is a dict, and ``penalty`` is then their weighted sum.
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
    prior : object or None
        Under `Matern`: its ``std``, ``length``, ``nu`` and ``mean``. Under `Smooth`: its
        ``weights``, ``lengths``, ``anisotropy`` and ``mean``. With named blocks, a dict.
    parts : dict
        The named blocks of the model, each in its own shape.
    batched : bool
        Whether d was a batch. Then the arrays have a last axis too, ``mu``, ``chi2`` and the terms
        of J are arrays, ``converged`` is for all, and ``fit[j]`` is the result for one column.

    Examples
    --------
    >>> import inverseops as iv
    >>> fit = iv.invert([[1.0]], [2], mu=1)
    >>> fit.model.round(6), fit.converged
    (array([1.]), True)
    """

    model: Array
    predicted: Array
    residual: Array
    mu: Any
    objective: Any
    misfit: Any
    penalty: Any
    chi2: Any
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
    prior: Any = None
    # The appraisal reads the fields below.
    _noise: Noise | None = None
    _problem: Problem | None = field(default=None)
    _x: Array | None = field(default=None)
    _exact_fit: bool = False
    _outline: Any = None  # This is what figures and files need, and `_problem` cannot tell.
    _scale: float | None = None  # This is the one mu of `_problem`, where mu is a dict.
    # If a rule chose mu, this holds the objective's signature and whether the noise was fitted.
    _resumable: tuple[list[float], bool] | None = None
    _blocks: tuple[dict[Any, Shape], dict[Any, float]] = field(default_factory=lambda: ({}, {}))
    _columns: Sequence[Result] | None = None

    @property
    def batched(self) -> bool:
        return self._columns is not None

    @property
    def parts(self) -> dict[Any, Array]:
        if not (shapes := self._blocks[0]):
            raise AttributeError(
                "This model has no named blocks. Name them: HStack({'first': A, 'second': B})."
            )
        return dict(zip(shapes, split_flat(self.model.copy(), list(shapes.values())), strict=True))

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    def plot(self) -> Any:
        """A one-glance figure of the model, the fit and the way there; see `inverseops.plot`."""
        from ..plot import summary

        return summary(self)

    def to_xarray(self) -> Any:
        """An xarray Dataset of the model on its coordinates, the fit and the trade-off curve."""
        return late.to_xarray(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file for `load`. An older file stays whole until the new one is."""
        late.save(self, path)

    def _summary(self) -> list[tuple[str, str]]:
        problem = (self._columns or [self])[0]._problem
        known = getattr(problem or self._outline, "errors_known", True)
        chosen = f" (by {self.tradeoff.rule!r})" if self.tradeoff and self.tradeoff.rule else ""
        chosen += ", poorly determined" * bool(self.tradeoff and self.tradeoff.poorly_determined)
        values = np.abs(self.model) if np.iscomplexobj(self.model) else self.model
        status = self.status.value + ", to a local minimum" * (self.local and self.converged)
        choice = ("mu", _shown(self.mu)) if self.rank is None else ("rank", str(self.rank))
        by_block = {name: v if known else v**0.5 for name, v in self._blocks[1].items()}
        rows = [
            ("status", status),
            ("method", self.method),
            ("model", f"{self.model.shape} {self.model.dtype}"),
            ("range", f"{values.min():.5g} to {values.max():.5g}"),
            (choice[0], choice[1] + chosen),
            ("chi2", _shown(self.chi2)) if known else ("rms residual", _shown(self.chi2**0.5)),
            ("objective", _shown(self.objective, ".7g")),
            *([("by block", _shown(by_block))] if by_block else []),
            ("work", f"{_count(self.iterations, 'iteration')}, {_count(self.products, 'product')}"),
        ]
        # A gap as large as J itself says nothing, and convergence was then proved in another way.
        gap = None if self.gap is None or np.any(self.gap >= 0.99 * self.objective) else self.gap
        numbers = ("duality gap", gap, ".2g"), ("noise", self.noise, ".3g")
        rows += [(name, f"{value:{form}}") for name, value, form in numbers if value is not None]
        priors = self.prior if isinstance(self.prior, dict) else {"": self.prior}
        return rows + [(f"prior {k}".strip(), str(prior)) for k, prior in priors.items() if prior]

    def __getitem__(self, index: Any) -> Result:
        if self._columns is None or not isinstance(index, int | np.integer):
            raise TypeError("A Result is not a tuple or an array. The solution is its .model.")
        return self._columns[int(index)]

    def __repr__(self) -> str:
        return "\n".join(["Result", *(f"  {name:<13}{text}" for name, text in self._summary())])

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left">{}</td>'.format
        rows = (cell(f"<b>{name}</b>") + cell(html.escape(text)) for name, text in self._summary())
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        try:  # The callback keeps this trial from copying any array.
            pickle.dumps(self._problem, protocol=5, buffer_callback=lambda buffer: None)
        except (pickle.PicklingError, AttributeError, TypeError):
            state["_problem"] = None  # A lambda in G or in a term must not hold the model back.
        return state


def _shown(value: Any, form: str = ".5g") -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_shown(each, form)}" for name, each in value.items())
    least, greatest = (f"{end:{form}}" for end in (np.min(value), np.max(value)))
    return least if least == greatest else f"{least} to {greatest}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
