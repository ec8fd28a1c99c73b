"""The posterior of a system too large to factor: every product is a solve."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse

from ..core._arrays import Array, random_normal
from ..core._multiplier import Multiplier
from ..core._operator import Operator
from ..core._parts import Identity, Matrix
from ..core._stacks import HStack, VStack
from ..objective._pieces import Piece
from ..objective._terms import L2
from ..solvers._inverses import SparseInverse, SpectralInverse
from ._batched_cg import PseudoInverse, Solve
from ._data_space import Kriging
from ._diagonals import Control, Estimate, Survey, batch_width, spectral_diagonal
from ._linearisation import System
from ._posterior import Posterior

_TIGHT = 1e-12  # so that the operators are linear, and adjoint, to rounding
_ROUGH = 3e-3  # far below the scatter of a few hundred probes
_FOR_VARIANCES = 2e-2  # which feel only about the square of an error
_FOR_DRAWS = 1e-5
_METHOD = "conjugate gradients"


class Iterative(Posterior):
    """H⁻¹ = (AᴴA + WᴴW)⁻¹. For white noise e, H⁻¹ [Aᴴ Wᴴ] e is a draw from the posterior."""

    most_units = 0

    def __init__(self, system: System, W: Operator) -> None:
        self._system, self._W, self._both = system, W, VStack([system.A, W])
        self._H = system.A.gram + W.gram
        self._preconditioner = _preconditioner(system.A, W, self._H.dtype)
        gain = system.to_model(self._solve(_TIGHT) @ system.A.H)
        super().__init__(_METHOD, gain, system.to_model(self._solve(_FOR_DRAWS) @ self._both.H))

    def _solve(self, rtol: float) -> Operator:
        return Solve(self._H, rtol, self._preconditioner)

    @property
    def covariance(self) -> Operator:
        return self._system.to_model(self._system.to_model(self._solve(_TIGHT)).H)

    @property
    def rough_gain(self) -> Operator:
        return self._system.to_model(self._solve(_ROUGH) @ self._system.A.H)

    def variances(self, survey: Survey) -> Estimate:
        """Exact along the most uncertain directions, and sampled across them."""
        X = Matrix(self._uncertain_directions(survey))
        across = Identity(X.shape[0]) - Matrix(self._H.matmat(X.to_dense())) @ X.H
        root = self._system.to_model(self._solve(_FOR_VARIANCES) @ across @ self._both.H)
        rest = survey.sampled_variances(root, self._control())
        along = survey.exact_diagonal(self._system.to_model(X))
        return Estimate(along.values + rest.values, rest.errors)

    def _uncertain_directions(self, survey: Survey) -> Array:
        """X with XᴴH X = I, from one step of inverse iteration on a few draws."""
        size, solve = self._H.shape[0], self._solve(_FOR_VARIANCES)
        count = min(survey.samples // 16 + 1, batch_width(size))
        rng = survey.generator().spawn(1)[0]
        noise = random_normal(rng, (self._both.shape[0], count), self._H.dtype)
        Q = np.linalg.qr(solve.matmat(solve.matmat(self._both.rmatmat(noise))))[0]
        power, V = scipy.linalg.eigh(Q.conj().T @ self._H.matmat(Q))
        kept = power > 1e-13 * power[-1]
        return Q @ (V[:, kept] / np.sqrt(power[kept]))

    def _control(self) -> Control | None:
        """The penalty's share of a draw, with the preconditioner in the place of H⁻¹."""
        A, W, M = self._system.A, self._W, self._preconditioner
        if not isinstance(M, Multiplier):
            M = Multiplier(A.model_shape, "identity", np.ones((1,) * len(A.model_shape)))
        if self._system.basis is not None or (power := W._gram_spectrum(M._basis)) is None:
            return None
        ignoring = Matrix(scipy.sparse.csr_array((A.shape[1], A.shape[0])))
        variances = spectral_diagonal(M._values**2 * power, M._basis, A.model_shape)
        return Control(HStack([ignoring, M @ W.H]), variances)


class Unpenalised(Posterior):
    """The pseudo-inverse of A, which is both the gain and the root."""

    most_units = 0

    def __init__(self, system: System) -> None:
        gain, self._rough = (system.to_model(PseudoInverse(system.A, e)) for e in (_TIGHT, _ROUGH))
        super().__init__(_METHOD, gain, gain)

    @property
    def rough_gain(self) -> Operator:
        return self._rough

    def variances(self, survey: Survey) -> Estimate:
        return self._squares(self.gain, self._rough, survey)


def iterative_kriging(system: System, C: Operator) -> Posterior:
    """For a Prior that has no square root."""
    A, method = system.A, f"{_METHOD} in data space"
    K = A @ C @ A.H
    gain = C @ A.H @ Solve(K if system.exact_fit else K + Identity(A.data_shape), _TIGHT)
    if system.exact_fit:
        posterior = Posterior(method, gain, gain)
    else:
        posterior = Kriging(method, system, C, gain)
    posterior.most_units = 0
    return posterior


class _SparsePreconditioner(Operator):
    """Its factors cannot be pickled, so they are built on first use."""

    def __init__(self, A: Operator, W: Operator, dtype: np.dtype) -> None:
        super().__init__(A.model_shape, A.model_shape, dtype)
        self._parts = [A, W]

    def _matvec(self, model: Array) -> Array:
        solve = self._memoised(
            "factors", lambda: SparseInverse(self._parts, self.dtype).at([1.0] * 2)
        )
        return solve(model)


def _preconditioner(A: Operator, W: Operator, dtype: np.dtype) -> Operator | None:
    pieces = [Piece(L2(), 1.0, A, target=np.zeros(1)), Piece(L2(), 1.0, W)]
    if (rough := SpectralInverse.roughly(pieces, dtype)) is not None:
        power = rough.spectra[0] + rough.spectra[1]
        values = 1 / np.where(power > 1e-28 * power.max(), power, power.max())
        return Multiplier(A.model_shape, rough.basis, values, dtype.kind != "c")
    damping = W._gram_spectrum("identity")
    return None if damping is not None and damping.size == 1 else _SparsePreconditioner(A, W, dtype)
