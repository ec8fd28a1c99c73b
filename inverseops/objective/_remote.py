"""Data that stay on other machines: the misfit in terms of model-sized vectors alone."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..core._arrays import Array, at_precision
from ..core._operator import Operator
from ..core._vectors import dot
from ..linalg._cg import Weight
from ..linalg._sizes import EPSILON
from ._pieces import Piece


class RemoteData(Protocol):
    """What ``G._remote_data(d, sigma)`` returns when ``d`` is not held by this process.

    Below, A = G / sigma and b = d / sigma.
    """

    dtype: np.dtype[Any]  # This is the type of d.
    gram: Operator  # AᴴA

    def misfit(self, model: Array) -> tuple[float, Array]:
        """‖b − A m‖² and Aᴴ(b − A m)."""

    def column_squares(self) -> Array:
        """The diagonal of AᴴA, roughly."""

    def evaluate(self, model: Array) -> tuple[Any, Any, float]:
        """G m and d − G m, left where the data are, and ‖b − A m‖²."""


@dataclass(frozen=True, kw_only=True)
class GramPiece(Piece):
    """weight · ‖A x − b‖² from AᴴA (the operator), Aᴴb (the target) and ‖b‖².

    Its residual is the pair (x, AᴴA x − Aᴴb), which is affine in x as an ordinary one is. It is
    kept in double precision, since the value is a difference of large numbers.
    """

    data_norm_squared: float

    def residual(self, x: Array) -> Array:
        wide = at_precision(x, float)
        return np.stack([wide, super().residual(wide)])

    def change(self, p: Array) -> Array:
        return np.stack([p, super().change(at_precision(p, float))])

    def value(self, v: Array) -> float:
        return max(self.weight * dot(v[0], v[1]) - self._along_data(v), 0.0)

    def gradient(self, v: Array) -> Array:
        return 2 * self.weight * v[1]

    def normal(self, weight: Weight, p: Array) -> Array:
        return weight * self.operator._push(p)

    def rounding(self, epsilon: float) -> float:
        return self.weight * self.data_norm_squared * max(epsilon**2, 4 * EPSILON)

    def curvature_between(self, v: Array, earlier: Array) -> float:
        change = v - earlier
        return 2 * self.weight * dot(change[0], change[1])

    def conjugate(self, v: Array) -> tuple[float, float]:
        return self.value(v), 2 * self._along_data(v)

    def _along_data(self, v: Array) -> float:
        """weight · ⟨A x − b, b⟩."""
        return self.weight * (dot(v[0], self.target) - self.data_norm_squared)
