"""The posterior by way of A C Aᴴ, which suits few data and never inverts C."""

from __future__ import annotations

import functools

import numpy as np

from ..core._algebra import Scaled, Sum
from ..core._arrays import Array
from ..core._matrix import Matrix
from ..core._multiplier import BASES
from ..core._operator import Operator
from ..core._parts import Diagonal, Identity
from ..core._stacks import HStack
from ..linalg import _sizes as sizes
from ..linalg._covariance import InverseTriangle, root_for_draws
from ..linalg._data_space import DataSpace
from ..operators._sampling import Sampling
from ._diagonals import Estimate, Survey, row_products, spectral_diagonal
from ._linearisation import Gaussian
from ._posterior import Posterior

_TRIANGLE_PAYS = 3000  # With more data than this, a product with C for each is quicker.


class Kriging(Posterior):
    """A prior of covariance C, less what the data explain, which is gain · A C.

    Given that as F Fᴴ for F = ``explained``, the difference keeps far more digits. Models that
    the penalty leaves free then add the low-rank ``drift``, a pair of factors.
    """

    def __init__(
        self,
        method: str,
        gaussian: Gaussian,
        C: Operator,
        gain: Operator,
        explained: Operator | None = None,
        drift: tuple[Array, Array] | None = None,
    ) -> None:
        self._gaussian, self._C, self._gain, self._drift = gaussian, C, gain, drift
        self._left = explained or gain
        self._right: Operator | None = gaussian.A @ C if explained is None else None
        self.method, self.gain = method, gaussian.to_model(gain)

    @functools.cached_property
    def root(self) -> Operator:
        """A draw from the prior, corrected by the data that it would have given, with noise."""
        left_over = Identity(self._C.model_shape) - self._gain @ self._gaussian.A
        return self._gaussian.to_model(HStack([left_over @ root_for_draws(self._C), self._gain]))

    @property
    def covariance(self) -> Operator:
        P = self._C - self._left @ (self._right or self._left.H)
        if self._drift is not None:
            P += Matrix(self._drift[0]) @ Matrix(self._drift[1]).H
        return self._gaussian.to_model(self._gaussian.to_model(P).H)

    def variances(self, survey: Survey) -> Estimate:
        A, basis = self._gaussian.A, self._gaussian.basis
        if not (basis is None or isinstance(basis, Diagonal) or isinstance(basis.H, Sampling)):
            return super().variances(survey)
        few_data = A.shape[0] <= self._affordable(survey)
        if not few_data or (prior := _prior_variances(self._C, survey)) is None:
            return survey.sampled_variances(self.root)
        values = prior - self._explained(survey)
        if self._drift is not None:
            values += row_products(*self._drift)
        if basis is not None:  # The basis only picks or scales cells.
            values = np.abs(basis.matvec(np.ones(len(values))) * basis.matvec(values))
        return Estimate(values)

    def variances_of(self, T: Operator, survey: Survey) -> Estimate:
        if self._right is not None or T.shape[0] > min(self._affordable(survey), T.shape[1]):
            return super().variances_of(T, survey)
        T = T if self._gaussian.basis is None else T @ self._gaussian.basis
        values = survey.exact_diagonal(T, self._C @ T.H).values
        values -= survey.exact_diagonal(T @ self._left).values
        return Estimate(values + (row_products(*map(T.matmat, self._drift)) if self._drift else 0))

    def _explained(self, survey: Survey) -> Array:
        return survey.exact_diagonal(self._left, self._right).values


class _ByCholesky(Kriging):
    """With nothing left free, the factor that gave the fit gives its errors too."""

    def __init__(self, gaussian: Gaussian, factors: DataSpace, mu: float) -> None:
        self._factors, self._mu, X = factors, mu, factors.factor(mu)
        C, half = factors.C / mu, mu**0.5 * Diagonal(X.scale) @ InverseTriangle(X.R.conj().T).H
        explained = C @ gaussian.A.H @ half
        super().__init__("Cholesky in data space", gaussian, C, explained @ half.H, explained)

    def _explained(self, survey: Survey) -> Array:
        if self._factors.local is None or self._gaussian.A.shape[0] > _TRIANGLE_PAYS:
            return super()._explained(survey)
        return np.concatenate([*self._factors.explained(self._mu)]) / self._mu


def in_data_space(gaussian: Gaussian, factors: DataSpace, mu: float) -> Posterior:
    A, C, free, method = gaussian.A, factors.C / mu, factors.free, factors.name
    if free is None and not gaussian.exact_fit and factors.factor(mu).rcond:
        return _ByCholesky(gaussian, factors, mu)
    gains, U0, coupling, power, U = factors.spectrum
    coupling, power = coupling / mu, power / mu
    noise = 0.0 if gaussian.exact_fit else 1.0
    half = Matrix(U / np.sqrt(power + noise) if power.size else np.zeros((len(U), 1)))
    to_model, solve = C @ A.H, half @ half.H
    gain, drift = to_model @ solve, None
    if gains.size:
        # The free models take up whatever the rest leaves of the data that they can fit.
        directions, unfitted = factors.free_models, U0 - solve @ coupling.conj().T
        gain += Matrix(directions) @ Matrix(unfitted).H
        spread = directions @ (unfitted.conj().T @ coupling.conj().T + np.eye(len(gains)))
        shift = to_model.matmat(unfitted)
        drift = np.hstack([spread - shift, -directions]), np.hstack([directions, shift])
    if gaussian.exact_fit:
        return Posterior(method, gaussian.to_model(gain), gaussian.to_model(gain))
    return Kriging(method, gaussian, C, gain, to_model @ half, drift)


def _prior_variances(C: Operator, survey: Survey) -> Array | None:
    if hasattr(C, "_variances"):
        return C._variances().ravel()
    if isinstance(C, Scaled | Sum):
        factor = C._factor.real if isinstance(C, Scaled) else 1.0
        return C._from_all(lambda part: _prior_variances(part, survey), lambda v: factor * sum(v))
    for basis in BASES:
        if (spectrum := C._diagonal_form(basis)) is not None:
            return spectral_diagonal(spectrum.real, basis, C.model_shape)
    if (entries := C._sparse_form()) is not None:
        return entries.diagonal().real
    if C.shape[0] > 2 * sizes.LONG:
        return None
    return survey.exact_diagonal(Identity(C.data_shape), C).values
