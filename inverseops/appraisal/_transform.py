"""The posterior of a system that is diagonal in the identity, DCT or DFT basis."""

from __future__ import annotations

import numpy as np

from ..core._arrays import Array
from ..core._operator import Operator
from ..linalg._transform import Transform
from ._diagonals import Estimate, Survey, spectral_diagonal
from ._linearisation import Gaussian
from ._posterior import Posterior


class Diagonalised(Posterior):
    """``spread`` is the spectrum of the covariance."""

    def __init__(self, gaussian: Gaussian, factors: Transform, spread: Array) -> None:
        self._gaussian, self._basis, self._spread = gaussian, factors.basis, spread
        self._seen = factors.power(factors.system.weights, slice(factors.system.count))
        self._covariance = factors.multiplier(spread)
        root = factors.multiplier(np.sqrt(np.abs(spread)))
        super().__init__(factors.name, self._covariance @ gaussian.A.H, root)

    @property
    def covariance(self) -> Operator:
        return self._covariance

    def variances(self, survey: Survey) -> Estimate:
        return self._diagonal(np.abs(self._spread))

    def noise_variances(self, weighting: Operator, survey: Survey) -> Estimate:
        if (power := (weighting.H @ self._gaussian.A)._gram_spectrum(self._basis)) is None:
            return super().noise_variances(weighting, survey)
        return self._diagonal(self._spread**2 * power)

    def resolution(self, to_b: Operator, G: Operator, survey: Survey) -> Estimate:
        return self._diagonal(self._spread * self._seen)

    def importance(self, to_b: Operator, G: Operator, survey: Survey) -> Estimate:
        if all(M._diagonal_form(self._basis) is not None for M in (G, to_b)):
            return self.resolution(to_b, G, survey)
        rows = G._sparse_form() if self._basis == "identity" else None
        if rows is None or (columns := (to_b.H @ self._gaussian.A)._sparse_form()) is None:
            return super().importance(to_b, G, survey)
        spread = np.broadcast_to(self._spread, G.model_shape).ravel()
        return Estimate((rows.multiply(columns.conj()) @ spread).real)

    def _diagonal(self, spectrum: Array) -> Estimate:
        return Estimate(spectral_diagonal(spectrum, self._basis, self._gaussian.A.model_shape))
