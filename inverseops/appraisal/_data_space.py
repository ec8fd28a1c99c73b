"""The posterior by way of A C Aᴴ, which suits few data and never inverts C."""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial import Chebyshev

from ..core._algebra import Scaled, Sum
from ..core._arrays import Array, is_complex
from ..core._multiplier import BASES
from ..core._operator import Operator
from ..core._parts import Identity, Matrix
from ..core._stacks import HStack
from ..solvers._expansions import data_spectrum
from ._diagonals import SMALL, Estimate, Survey, row_products, spectral_diagonal
from ._linearisation import System, root_of
from ._posterior import Posterior
from ._spaces import space

_ROOT_DEGREE = 300


class Kriging(Posterior):
    """A prior of covariance C, less what the data explain, which is gain · A C.

    Given that as F Fᴴ for F = ``explained``, the difference keeps far more digits. Models that
    the penalty leaves free then add the low-rank ``drift``, a pair of factors.
    """

    def __init__(
        self,
        method: str,
        system: System,
        C: Operator,
        gain: Operator,
        explained: Operator | None = None,
        drift: tuple[Array, Array] | None = None,
    ) -> None:
        self._system, self._C, self._gain, self._drift = system, C, gain, drift
        self._left = explained or gain
        self._right: Operator | None = system.A @ C if explained is None else None
        self.method, self.gain = method, system.to_model(gain)

    @functools.cached_property
    def root(self) -> Operator:
        """A draw from the prior, corrected by the data that it would have given, with noise."""
        left_over = Identity(self._C.model_shape) - self._gain @ self._system.A
        return self._system.to_model(HStack([left_over @ covariance_root(self._C), self._gain]))

    @property
    def covariance(self) -> Operator:
        P = self._C - self._left @ (self._right or self._left.H)
        if self._drift is not None:
            P += Matrix(self._drift[0]) @ Matrix(self._drift[1]).H
        return self._system.to_model(self._system.to_model(P).H)

    def variances(self, survey: Survey) -> Estimate:
        A, basis = self._system.A, self._system.basis
        few_data = A.shape[0] <= self._affordable(survey)
        if not few_data or (prior := _prior_variances(self._C, survey)) is None:
            return survey.sampled_variances(self.root)
        values = prior - survey.exact_diagonal(self._left, self._right).values
        if self._drift is not None:
            values += row_products(*self._drift)
        if basis is not None:  # it only picks or scales cells
            values = np.abs(basis.matvec(np.ones(len(values))) * basis.matvec(values))
        return Estimate(values)


def in_data_space(system: System, C: Operator, free: Operator | None) -> Posterior:
    """``free`` projects onto the models that the penalty does not see."""
    A, method = system.A, "eigenvectors in data space"
    gains, U0, leak, power, U = data_spectrum(A, C, free, space(A.data_shape, is_complex(A)))
    noise = 0.0 if system.exact_fit else 1.0
    half = Matrix(U / np.sqrt(power + noise) if power.size else np.zeros((len(U), 1)))
    to_model, solve = C @ A.H, half @ half.H
    gain, drift = to_model @ solve, None
    if free is not None and gains.size:
        # The free models take up whatever the rest leaves of the data that they can fit.
        directions, unfitted = (free @ A.H).matmat(U0 / gains), U0 - solve @ leak.conj().T
        gain += Matrix(directions) @ Matrix(unfitted).H
        spread = directions @ (unfitted.conj().T @ leak.conj().T + np.eye(len(gains)))
        shift = to_model.matmat(unfitted)
        drift = np.hstack([spread - shift, -directions]), np.hstack([directions, shift])
    if system.exact_fit:
        return Posterior(method, system.to_model(gain), system.to_model(gain))
    return Kriging(method, system, C, gain, to_model @ half, drift)


def covariance_root(C: Operator) -> Operator:
    """S with C = S Sᴴ; where C offers none, a polynomial that is good enough for draws."""
    return root_of(C) or _PolynomialRoot(C)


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
    if C.shape[0] > 2 * SMALL:
        return None
    return survey.exact_diagonal(Identity(C.data_shape), C).values


class _PolynomialRoot(Operator):
    """√C as a Chebyshev series. Near zero its square errs by about 1e-6 of the norm of C."""

    def __init__(self, C: Operator) -> None:
        super().__init__(C.model_shape, C.model_shape, C.dtype)
        top = 1.02 * C.norm()
        self._mapped = 2 / top * C - Identity(C.model_shape)
        self._series = Chebyshev.interpolate(np.sqrt, _ROOT_DEGREE, [0, top]).coef.tolist()

    def _matvec(self, model: Array) -> Array:
        previous, current = model, self._mapped @ model
        result = self._series[0] * previous + self._series[1] * current
        for coefficient in self._series[2:]:
            previous, current = current, 2 * (self._mapped @ current) - previous
            result += coefficient * current
        return result

    _rmatvec = _matmat = _rmatmat = _matvec  # type: ignore[assignment]
