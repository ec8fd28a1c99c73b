"""The posterior from a sparse Cholesky factor, whose selected inverse gives every diagonal."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..core._arrays import Array
from ..core._operator import Operator
from ..linalg._scaling import RowBlock
from ..linalg._select import Workspace
from ..linalg._sizes import LONG
from ..linalg._sparse import FactorRoot, Sparse
from ._diagonals import Estimate, Survey
from ._linearisation import Gaussian
from ._posterior import Posterior


class Selected(Posterior):
    def __init__(self, gaussian: Gaussian, factors: Sparse, mu: float) -> None:
        self._gaussian, self._factors, self._mu = gaussian, factors, mu
        self._factor = factors.factor(factors.system.at(mu))
        root = gaussian.to_model(root_of_x := FactorRoot(self._factor, gaussian.A.model_shape))
        super().__init__(factors.name, root @ root_of_x.H @ gaussian.A.H, root)

    @cached_property
    def _inverse(self) -> Any:
        return self._factors.selected_inverse(self._factor)

    def variances(self, survey: Survey) -> Estimate:
        if (basis := self._gaussian.basis) is not None:
            return self._of_rows(basis, survey) or super().variances(survey)
        with survey.task("variances", 2 * self._factors.seconds):
            return Estimate(self._inverse.diagonal().real)

    def variances_of(self, T: Operator, survey: Survey) -> Estimate:
        rows = T if self._gaussian.basis is None else T @ self._gaussian.basis
        found = T.shape[0] > survey.samples and self._of_rows(rows, survey)
        return found or super().variances_of(T, survey)

    def _of_rows(self, T: Operator, survey: Survey) -> Estimate | None:
        """The diagonal of T H⁻¹Tᴴ, on a pattern that is widened to hold TᴴT if need be."""
        system, block = self._factors.system, RowBlock(T)
        widened = replace(system, blocks=(*system.blocks, block), weights=(*system.weights, 0.0))
        if (
            block.row_length <= 1
            and block.sparse is not None
            and np.diff(block.sparse.indptr).max() <= 1
        ):
            inverse = self._inverse
        elif factors := Workspace().sparse(widened, LONG):
            with survey.task("variances", 3 * factors.seconds):
                inverse = factors.selected_inverse(factors.factor(widened.at(self._mu)))
        else:
            return None
        return Estimate(_row_products(block.sparse @ inverse, block.sparse))

    def resolution(self, to_b: Operator, G: Operator, survey: Survey) -> Estimate:
        if self._gaussian.basis is not None:
            return super().resolution(to_b, G, survey)
        A = self._rows
        return Estimate(_row_products(self._inverse, A.conj().T @ A))

    def importance(self, to_b: Operator, G: Operator, survey: Survey) -> Estimate:
        if to_b._diagonal_form("identity") is None:
            return super().importance(to_b, G, survey)
        return Estimate(_row_products(self._rows @ self._inverse, self._rows))

    @cached_property
    def _rows(self) -> Any:
        return scipy.sparse.csr_array(self._gaussian.A.to_sparse())


def _row_products(first: Any, second: Any) -> Array:
    return np.asarray(first.multiply(second.conj()).sum(axis=1).real).ravel()
