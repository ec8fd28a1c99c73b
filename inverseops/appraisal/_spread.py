"""A covariance as a sum of parts."""

from __future__ import annotations

import functools
import operator
from dataclasses import dataclass

import numpy as np

from ..core._arrays import Array
from ..core._matrix import Matrix
from ..core._operator import Operator
from ..core._parts import Diagonal
from ..core._stacks import HStack
from ..linalg._factorisation import reciprocal
from ..linalg._sizes import EPSILON, ROUNDING
from ..objective._inputs import on_shapes
from ..objective._problem import Problem
from ._diagonals import Estimate, Survey, row_products
from ._linearisation import Linearisation
from ._posterior import Posterior


@dataclass
class Spread:
    """Σ scale · the covariance of a posterior."""

    parts: list[tuple[float, Posterior]]
    survey: Survey
    count_gain: Operator | None = None  # It maps the data that are counts to the model.

    @property
    def root(self) -> Operator:
        roots = [_flat(scale**0.5 * part.root) for scale, part in self.parts]
        return roots[0] if len(roots) == 1 else HStack(roots)

    @property
    def covariance(self) -> Operator:
        return functools.reduce(
            operator.add, (_flat(s * part.covariance) for s, part in self.parts)
        )

    def variances(self, T: Operator | None) -> Estimate:
        """Of the model, or of T @ model."""
        found = (
            self._of_cells if T is None else [p.variances_of(T, self.survey) for _, p in self.parts]
        )
        terms = [(scale, *estimate) for (scale, _), estimate in zip(self.parts, found, strict=True)]
        values = sum(scale * np.maximum(values, 0) for scale, values, _ in terms)
        return Estimate(np.asarray(values), sum(scale * errors for scale, _, errors in terms))

    def count_steps(self, T: Operator | None) -> Array | None:
        """Σk³ / Σk² for each row k of T @ count_gain: how fast its variance grows with its value.
        Where the rows are too many, the median of a sample stands for the rest."""
        if self.count_gain is None:
            return None
        K = self.count_gain if T is None else T @ self.count_gain
        steps, rows = np.full(K.shape[0], np.nan), np.arange(K.shape[0])
        rows = self.survey.generator().permutation(rows)[: self.survey.samples]
        for part in self.survey.batches(len(rows), max(K.shape), "counts"):
            k = K.rmatmat(1.0 * (np.arange(len(steps))[:, None] == rows[part])).real
            steps[rows[part]] = (k**3).sum(axis=0) * reciprocal((k**2).sum(axis=0))
        return np.where(np.isnan(steps), np.nanmedian(steps), steps)

    @functools.cached_property
    def _of_cells(self) -> list[Estimate]:
        return [part.variances(self.survey) for _, part in self.parts]


class Deviations(Posterior):
    """E Eᴴ, for a few columns E."""

    def __init__(self, E: Array) -> None:
        self._root, self._E = Matrix(E), E

    def variances(self, survey: Survey) -> Estimate:
        return Estimate(row_products(self._E, self._E))

    def variances_of(self, T: Operator, survey: Survey) -> Estimate:
        return Deviations(T.matmat(self._E)).variances(survey)


class Independent(Posterior):
    def __init__(self, std: Array) -> None:
        self._root, self._std = Diagonal(std), std

    def variances(self, survey: Survey) -> Estimate:
        return Estimate(self._std**2)


def with_fitted_means(
    posterior: Posterior, linear: Linearisation, problem: Problem
) -> list[Posterior]:
    """The posterior, and the further error of the levels that were fitted along with the prior.

    As in ordinary kriging, that is the part of each level which the model does not recover, over
    the root of the precision with which the data fix it (Cressie, 1993, section 3.4).
    """
    if not problem.fitted_means:
        return [posterior]
    levels = np.zeros((problem.forward.shape[1], len(problem.fitted_means)))
    for column, span in zip(levels.T, problem.fitted_means, strict=True):
        column[span] = ~linear.held.ravel()[span]
    levels = linear.models.flatten(levels.reshape(*linear.models.shape, -1))
    A = linear.weighting @ linear.whitening @ linear.forward
    missed = levels - posterior.gain_of_few(seen := A.matmat(levels))
    values, vectors = np.linalg.eigh((seen.conj().T @ A.matmat(missed)).real)
    precise = values > ROUNDING * EPSILON * np.linalg.norm(seen) ** 2
    return [posterior, Deviations(missed @ vectors * np.sqrt(reciprocal(values) * precise))]


def _flat(A: Operator) -> Operator:
    return on_shapes(A, (A.shape[1],), (A.shape[0],))
