"""The posterior of a system too large to factor: every product is a solve."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse

from ..core._arrays import Array, random_normal
from ..core._matrix import Matrix
from ..core._operator import Operator
from ..core._parts import Identity
from ..core._stacks import VStack
from ..linalg._factorisation import Factorisation
from ..linalg._inverse import Inverse, PseudoInverse
from ..linalg._preconditioner import Preconditioner
from ..linalg._scaling import RowBlock
from ..linalg._sizes import EPSILON, ROUNDING, batch_width
from ..operators._gradient import Gradient
from ._data_space import Kriging
from ._diagonals import ControlVariate, Estimate, Survey, row_products, spectral_diagonal
from ._linearisation import Gaussian
from ._posterior import Posterior

_TIGHT = 1e-12  # At this tolerance the operators are linear, and adjoint, to rounding.
_ROUGH = 3e-3  # This is far below the scatter of a few hundred probes.
_FOR_VARIANCES = 2e-2  # Variances feel only about the square of an error.
_FOR_DIRECTIONS = 0.1  # Any direction will do, since the variance along it is then found exactly.
_FOR_DRAWS = 1e-5  # This is far below anything that a draw can show.
_CHEAP_DRAWS = 2  # This many cheap draws are made for each of `samples`.
_METHOD = "conjugate gradients"


class Iterative(Posterior):
    """H⁻¹ = (AᴴA + WᴴW)⁻¹. For white noise e, H⁻¹ [Aᴴ Wᴴ] e is a draw from the posterior."""

    most_units = 0

    def __init__(self, gaussian: Gaussian, factors: Factorisation, mu: float) -> None:
        self._gaussian, self._factors, self._mu = gaussian, _guided(factors), mu
        self._W = mu**0.5 * factors.system.W
        self._both, self._H = VStack([gaussian.A, self._W]), gaussian.A.gram + self._W.gram
        gain = gaussian.to_model(self._solve(_TIGHT) @ gaussian.A.H)
        super().__init__(_METHOD, gain, gaussian.to_model(self._solve(_FOR_DRAWS) @ self._both.H))

    def _solve(self, rtol: float) -> Operator:
        return Inverse(self._H, rtol, self._factors, self._factors.system.at(self._mu))

    @property
    def covariance(self) -> Operator:
        return self._gaussian.to_model(self._gaussian.to_model(self._solve(_TIGHT)).H)

    @property
    def rough_gain(self) -> Operator:
        return self._gaussian.to_model(self._solve(_ROUGH) @ self._gaussian.A.H)

    def variances(self, survey: Survey) -> Estimate:
        """Exact along the most uncertain directions, and sampled across them."""
        X = self._uncertain_directions(survey)
        HX, directions = self._H.matmat(X), Matrix(X)
        across = Identity(len(X)) - Matrix(HX) @ directions.H
        root = self._gaussian.to_model(self._solve(_FOR_VARIANCES) @ across @ self._both.H)
        rest = survey.sampled_variances(root, self._control(X, HX, survey))
        along = survey.exact_diagonal(self._gaussian.to_model(directions))
        return Estimate(along.values + rest.values, rest.errors)

    def _uncertain_directions(self, survey: Survey) -> Array:
        """X with XᴴH X = I, from one step of inverse iteration on a few draws."""
        size, solve = self._H.shape[0], self._solve(_FOR_DIRECTIONS)
        count = min(survey.samples // 16 + 1, batch_width(size))
        rng = survey.generator().spawn(1)[0]
        noise = random_normal(rng, (self._both.shape[0], count), self._H.dtype)
        Q = np.linalg.qr(solve.matmat(solve.matmat(self._both.rmatmat(noise))))[0]
        power, V = scipy.linalg.eigh(Q.conj().T @ self._H.matmat(Q))
        kept = power > 5 * ROUNDING * EPSILON * power[-1]
        return Q @ (V[:, kept] / np.sqrt(power[kept]))

    def _control(self, X: Array, HX: Array, survey: Survey) -> ControlVariate | None:
        """A draw with the preconditioner M in the place of H⁻¹. Their covariance is M itself, less
        its part along X. The data's share of its variance is sampled, which needs no solves."""
        A, system = self._gaussian.A, self._factors.system
        assert isinstance(self._factors, Preconditioner)
        M = self._factors.multiplier(system.blocks, system.at(self._mu))
        if self._gaussian.basis is not None or (power := self._W._gram_spectrum(M._basis)) is None:
            return None
        own, known = (
            spectral_diagonal(v, M._basis, A.model_shape) for v in (M._values, M._values**2 * power)
        )
        apart = replace(survey, seed=survey.seed + 1, samples=_CHEAP_DRAWS * survey.samples)
        sampled = apart.sampled_variances(M @ A.H)
        covariances = own - row_products(X, M.matmat(HX))
        return ControlVariate(
            M @ self._both.H, sampled._replace(values=sampled.values + known), covariances
        )


def _guided(factors: Factorisation) -> Factorisation:
    """Hundreds of solves repay measuring the data's spectrum, even if the penalty has none."""
    system = factors.system
    if (
        type(factors) is not Preconditioner
        or factors.guide
        or factors.few_data
        or len(system.shape) < 2
    ):
        return factors
    blocks = (*system.blocks, RowBlock(Gradient(system.shape)))
    return Preconditioner(replace(system, blocks=blocks, weights=(*system.weights, 0.0)))


class Unpenalised(Posterior):
    """The pseudo-inverse of A, which is both the gain and the root."""

    most_units = 0

    def __init__(self, gaussian: Gaussian) -> None:
        gain, self._rough = (
            gaussian.to_model(PseudoInverse(gaussian.A, e)) for e in (_TIGHT, _ROUGH)
        )
        super().__init__(_METHOD, gain, gain)

    @property
    def rough_gain(self) -> Operator:
        return self._rough

    def variances(self, survey: Survey) -> Estimate:
        return self._squares(self.gain, self._rough, survey)


def iterative_kriging(gaussian: Gaussian, C: Operator) -> Posterior:
    """For a Prior that has no square root."""
    A, method = gaussian.A, f"{_METHOD} in data space"
    K = A @ C @ A.H
    gain = C @ A.H @ Inverse(K if gaussian.exact_fit else K + Identity(A.data_shape), _TIGHT)
    if gaussian.exact_fit:
        posterior = Posterior(method, gain, gain)
    else:
        posterior = Kriging(method, gaussian, C, gain)
    posterior.most_units = 0
    return posterior
