"""What the checks share: random inputs, and comparisons that are free of scale."""

import numpy as np
from numpy.typing import DTypeLike

from ..core._arrays import Array, length, random_normal
from ..core._dottest import tolerance_for, uncancelled_gain
from ..core._operator import Operator


class Trial:
    """One operator under test."""

    def __init__(self, G: Operator, tolerance: float, rng: np.random.Generator) -> None:
        self.G, self.rng = G, rng
        self.tolerance = max(tolerance, tolerance_for(G._roundoff))
        self._gain = uncancelled_gain(G, rng)

    def model(self, dtype: DTypeLike = complex, batch: tuple[int, ...] = ()) -> Array:
        return random_normal(self.rng, self.G.model_shape + batch, dtype)

    def require(self, condition: object, problem: str) -> None:
        if not condition:
            raise AssertionError(f"{self.G._caption()}: {problem}")

    def require_close(self, actual: Array, expected: Array, problem: str, power: int = 1) -> None:
        """Compare two results from unit-variance input; ``power`` is 2 for those of a Gram."""
        self.require(
            actual.shape == expected.shape,
            f"{problem} (shape {actual.shape} instead of {expected.shape}).",
        )
        scale = max(length(expected), self._gain**power * self.G.shape[1] ** 0.5)
        tolerance = max(self.tolerance, tolerance_for(float(np.finfo(actual.dtype).eps)))
        difference = length(actual - expected)
        error = difference / scale if scale else difference
        self.require(
            error <= tolerance,
            f"{problem} (relative error {error:.2g}, tolerance {tolerance:.2g}).",
        )
