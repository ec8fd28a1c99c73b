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
from ..objective._inputs import on_shapes
from ._diagonals import Estimate, Survey, row_products
from ._posterior import Posterior


@dataclass
class Spread:
    """Σ scale · the covariance of a posterior."""

    parts: list[tuple[float, Posterior]]
    survey: Survey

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

    @functools.cached_property
    def _of_cells(self) -> list[Estimate]:
        return [part.variances(self.survey) for _, part in self.parts]


class Deviations(Posterior):
    """E Eᴴ, for a few columns E."""

    def __init__(self, E: Array) -> None:
        self._root, self._E = Matrix(E), E

    def variances(self, survey: Survey) -> Estimate:
        return Estimate(row_products(self._E, self._E))


class Independent(Posterior):
    def __init__(self, std: Array) -> None:
        self._root, self._std = Diagonal(std), std

    def variances(self, survey: Survey) -> Estimate:
        return Estimate(self._std**2)


def _flat(A: Operator) -> Operator:
    return on_shapes(A, (A.shape[1],), (A.shape[0],))
