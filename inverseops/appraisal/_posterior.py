"""What an appraisal needs from a `System`, and how it follows from dense factors."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ..core._arrays import Array
from ..core._operator import Operator
from ..core._parts import Matrix
from ..core._stacks import VStack
from ..solvers._expansions import generalised_svd
from ._diagonals import SMALL, Estimate, Survey
from ._linearisation import System
from ._spaces import dense

MOST_ENTRIES = 5e7  # of a matrix that is built in order to factor it
_EPSILON = np.finfo(float).eps


class Posterior:
    """The gain, which maps b to the model, and the covariance root @ rootᴴ.

    Subclasses replace whatever their structure gives more cheaply.
    """

    most_units = 2 * SMALL  # for an exact diagonal; a complex entry may count as two

    def __init__(self, method: str, gain: Operator, root: Operator) -> None:
        self.method, self.gain, self._root = method, gain, root

    @property
    def root(self) -> Operator:
        return self._root

    @property
    def covariance(self) -> Operator:
        return self.root @ self.root.H

    @property
    def rough_gain(self) -> Operator:
        """The gain, to the few digits that random probes can use."""
        return self.gain

    def variances(self, survey: Survey) -> Estimate:
        return self._squares(self.root, self.root, survey)

    def noise_variances(self, weighting: Operator, survey: Survey) -> Estimate:
        return self._squares(self.gain @ weighting, self.rough_gain @ weighting, survey)

    def resolution(self, to_b: Operator, G: Operator, survey: Survey) -> Estimate:
        if min(G.shape) <= self._affordable(survey):
            return survey.exact_diagonal(self.gain @ to_b, G)
        return survey.probed_diagonal(self.rough_gain @ to_b @ G, G.model_shape)

    def importance(self, to_b: Operator, G: Operator, survey: Survey) -> Estimate:
        if min(G.shape) <= self._affordable(survey):
            return survey.exact_diagonal(G, self.gain @ to_b)
        return survey.probed_diagonal(G @ self.rough_gain @ to_b, G.data_shape)

    def _affordable(self, survey: Survey) -> int:
        return max(self.most_units, survey.samples)

    def _squares(self, root: Operator, rough_root: Operator, survey: Survey) -> Estimate:
        if min(root.shape) <= self._affordable(survey):
            return survey.exact_diagonal(root)
        return survey.sampled_variances(rough_root)


class Factored(Posterior):
    """gain = X diag(f) Uᴴ and covariance = X diag(f) Xᴴ, for a few directions X."""

    def __init__(
        self, method: str, system: System, X: Array, U: Array | Operator, f: Array | float = 1.0
    ) -> None:
        if not X.size:
            X, U, f = np.zeros((len(X), 1)), np.zeros((system.A.shape[0], 1)), 1.0
        self._images = (U if isinstance(U, Operator) else Matrix(U)).H
        root = self._directions = system.to_model(Matrix(X * f))
        if np.any(f != 1):
            root = system.to_model(Matrix(X * np.sqrt(np.abs(f))))
        super().__init__(method, self._directions @ self._images, root)

    # The directions are the shortest way through, however many cells and data there are.

    def noise_variances(self, weighting: Operator, survey: Survey) -> Estimate:
        if min(self.gain.shape) <= SMALL:
            return super().noise_variances(weighting, survey)
        spread = np.linalg.qr(dense(self._images @ weighting).conj().T, mode="r")
        return survey.exact_diagonal(self._directions @ Matrix(spread).H)

    def resolution(self, to_b: Operator, G: Operator, survey: Survey) -> Estimate:
        return survey.exact_diagonal(self._directions, self._images @ to_b @ G)

    def importance(self, to_b: Operator, G: Operator, survey: Survey) -> Estimate:
        return survey.exact_diagonal(G @ self._directions, self._images @ to_b)


def in_model_space(system: System) -> Factored:
    """From an orthogonal factorisation of [A; W], which does not square its condition number."""
    A, W = system.A, system.W
    if system.exact_fit and W is not None:
        _, U, X = generalised_svd(dense(A), dense(W))
        return Factored("generalised SVD", system, X, U)
    parts = [A] if W is None else [A, W]
    if sum(part.shape[0] for part in parts) * A.shape[1] > MOST_ENTRIES:
        X = _orthonormalising(VStack(parts))
        return Factored("Gram matrices in model space", system, X, A @ Matrix(X))
    both = np.vstack([dense(part) for part in parts])
    rounding = _EPSILON * max(both.shape)
    lengths = np.linalg.norm(both, axis=0)
    if len(both) >= len(lengths) and lengths.all():
        scale = np.exp2(-np.round(np.log2(lengths)))  # powers of two change no digits
        Q, R = scipy.linalg.qr(both * scale, mode="economic", overwrite_a=True)
        if scipy.linalg.get_lapack_funcs("trcon", (R,))(R)[0] > rounding:
            X = scale[:, None] * scipy.linalg.solve_triangular(R, np.eye(len(R)))
            return Factored("scaled QR", system, X, Q[: A.shape[0]])
    U, s, Vh = scipy.linalg.svd(both, full_matrices=False, overwrite_a=True)
    seen = s > rounding * s[0]
    return Factored("SVD", system, Vh[seen].conj().T / s[seen], U[: A.shape[0], seen])


def _orthonormalising(B: Operator) -> Array:
    """X such that B X has orthonormal columns, for a B too tall to store.

    A Gram matrix loses half the digits; that of B X, which is near the identity, wins them back.
    """
    gram = dense(B.H @ B)
    lengths = np.sqrt(gram.diagonal().real)
    lengths[lengths == 0] = 1
    power, V = scipy.linalg.eigh(gram / np.outer(lengths, lengths), driver="evd")
    seen = power > len(power) * _EPSILON * power[-1]
    X = V[:, seen] / np.sqrt(power[seen]) / lengths[:, None]
    unseen = np.linalg.qr(V[:, ~seen] / lengths[:, None])[0]
    X -= unseen @ (unseen.conj().T @ X)  # the scaling must not change which model is least
    if not seen.any():
        return X
    factor = scipy.linalg.cholesky(dense((B @ Matrix(X)).gram))
    return scipy.linalg.solve_triangular(factor, X.T, trans="T").T
