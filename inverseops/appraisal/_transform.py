"""The posterior of a system that is diagonal in the identity, DCT or DFT basis."""

from __future__ import annotations

import numpy as np

from ..core._arrays import Array
from ..core._multiplier import Multiplier, pseudo_inverse
from ..core._operator import Basis, Operator
from ..solvers._inverses import SpectralInverse
from ._diagonals import Estimate, Survey, spectral_diagonal
from ._linearisation import System
from ._posterior import Posterior


class Diagonalised(Posterior):
    """``seen`` is the spectrum of AᴴA, and ``spread`` that of the covariance."""

    def __init__(self, system: System, basis: Basis, seen: Array, spread: Array) -> None:
        self._system, self._basis, self._seen, self._spread = system, basis, seen, spread
        shape, real = system.A.model_shape, system.real
        self._covariance = Multiplier(shape, basis, spread, real)
        root = Multiplier(shape, basis, np.sqrt(np.abs(spread)), real)
        gain = self._covariance @ system.A.H
        super().__init__(f"direct in the {basis} basis", gain, root)

    @property
    def covariance(self) -> Operator:
        return self._covariance

    def variances(self, survey: Survey) -> Estimate:
        return self._diagonal(np.abs(self._spread))

    def noise_variances(self, weighting: Operator, survey: Survey) -> Estimate:
        if (power := (weighting.H @ self._system.A)._gram_spectrum(self._basis)) is None:
            return super().noise_variances(weighting, survey)
        return self._diagonal(self._spread**2 * power)

    def resolution(self, to_b: Operator, G: Operator, survey: Survey) -> Estimate:
        return self._diagonal(self._spread * self._seen)

    def importance(self, to_b: Operator, G: Operator, survey: Survey) -> Estimate:
        if all(M._diagonal_form(self._basis) is not None for M in (G, to_b)):
            return self.resolution(to_b, G, survey)
        rows = G._sparse_form() if self._basis == "identity" else None
        if rows is None or (columns := (to_b.H @ self._system.A)._sparse_form()) is None:
            return super().importance(to_b, G, survey)
        spread = np.broadcast_to(self._spread, G.model_shape).ravel()
        return Estimate((rows.multiply(columns.conj()) @ spread).real)

    def _diagonal(self, spectrum: Array) -> Estimate:
        return Estimate(spectral_diagonal(spectrum, self._basis, self._system.A.model_shape))


def by_transform(system: System) -> Diagonalised | None:
    if system.C is not None or system.basis is not None:
        return None
    found = SpectralInverse.exactly([system.A, system.W or system.A], float)
    if found is None:
        return None
    seen, charged = found.spectra
    power = seen if system.W is None or system.exact_fit else seen + charged
    return Diagonalised(system, found.basis, seen, pseudo_inverse(power, np.dtype(float)))
