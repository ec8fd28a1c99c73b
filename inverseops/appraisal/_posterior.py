"""What an appraisal needs from a `Gaussian`, and how it follows from dense factors."""

from __future__ import annotations

import numpy as np

from ..core._arrays import Array
from ..core._matrix import Matrix
from ..core._operator import Operator
from ..linalg._coordinates import dense
from ..linalg._sizes import LONG
from ._diagonals import Estimate, Survey
from ._linearisation import Gaussian


class Posterior:
    """The gain, which maps b to the model, and the covariance root @ rootᴴ.

    Subclasses replace whatever their structure gives more cheaply.
    """

    # An exact diagonal takes at most this many solves, and a complex entry may count as two.
    most_units = 2 * LONG
    improper = False  # The penalty leaves free a model that the data do not see.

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

    def gain_of_few(self, columns: Array) -> Array:
        """The gain times columns that are too few to repay a factorisation."""
        return self.gain.matmat(columns)

    def variances(self, survey: Survey) -> Estimate:
        return self._squares(self.root, self.root, survey)

    def variances_of(self, T: Operator, survey: Survey) -> Estimate:
        if T.shape[0] <= min(self._affordable(survey), T.shape[1]):
            return survey.exact_diagonal(T, self.covariance @ T.H)
        return self._squares(T @ self.root, T @ self.root, survey)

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
        self, method: str, gaussian: Gaussian, X: Array, U: Array | Operator, f: Array | float = 1.0
    ) -> None:
        if not X.size:
            X, U, f = np.zeros((len(X), 1)), np.zeros((gaussian.A.shape[0], 1)), 1.0
        self._images = (U if isinstance(U, Operator) else Matrix(U)).H
        root = self._directions = gaussian.to_model(Matrix(X * f))
        if np.any(f != 1):
            root = gaussian.to_model(Matrix(X * np.sqrt(np.abs(f))))
        super().__init__(method, self._directions @ self._images, root)

    # The directions are the shortest way through, however many cells and data there are.

    def noise_variances(self, weighting: Operator, survey: Survey) -> Estimate:
        if min(self.gain.shape) <= LONG:
            return super().noise_variances(weighting, survey)
        spread = np.linalg.qr(dense(self._images @ weighting).conj().T, mode="r")
        return survey.exact_diagonal(self._directions @ Matrix(spread).H)

    def resolution(self, to_b: Operator, G: Operator, survey: Survey) -> Estimate:
        return survey.exact_diagonal(self._directions, self._images @ to_b @ G)

    def importance(self, to_b: Operator, G: Operator, survey: Survey) -> Estimate:
        return survey.exact_diagonal(G @ self._directions, self._images @ to_b)
