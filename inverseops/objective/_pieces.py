"""The objective as the algorithms see it: a sum of pieces, each weight · φ(A x − b)."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import Array
from ..core._operator import Operator
from ..core._parts import Diagonal, Identity, Pad, Reshape
from ..core._shapes import Shape
from ..core._vectors import add_into, dot, squared_distance
from ..linalg._cg import Weight
from ..linalg._factorisation import stack
from ._losses import L2
from ._terms import Loss

_FLAT = 1e-4  # Below this share of the largest magnitude, a penalty's weight stops growing.


class NamedBlock(NamedTuple):
    """Where a named block of the model or of the data lies in its flat vector."""

    name: Any
    shape: Shape
    start: int
    total: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    def selection(self) -> Operator:
        size = math.prod(self.shape)
        crop = Pad(size, [(self.start, self.total - self.span.stop)]).H
        crop = Identity(size) if size == self.total else crop
        return crop if self.shape == (size,) else Reshape(size, self.shape) @ crop


@dataclass(frozen=True)
class Piece:
    """weight · loss(v), where v = operator @ x − target."""

    loss: Loss
    weight: float
    operator: Operator
    target: Any = None  # A misfit has an array here.
    block: NamedBlock | None = None  # The piece sees only this block, if one is named.
    on_block: Operator | None = None  # This is the operator on that block alone.

    @classmethod
    def on(cls, block: NamedBlock | None, loss: Loss, weight: float, W: Operator) -> Piece:
        """weight · loss(W @ block), as a piece on the whole vector."""
        if block is None:
            return cls(loss, weight, W)
        return cls(loss, weight, W @ block.selection(), None, block, W)

    def padded(self) -> Piece:
        """With weights on a block as weights on the whole, which keep the piece separable."""
        weights = self.on_block._diagonal_form("identity") if self.on_block else None
        if self.block is None or weights is None or self.loss._grouped or not self.loss._radial:
            return self
        whole = np.zeros(self.block.total, weights.dtype)
        whole[self.block.span] = np.broadcast_to(weights, self.block.shape).ravel()
        return replace(self, operator=Diagonal(whole))

    @property
    def name(self) -> Any:
        """That of its block, or None for the whole."""
        return self.block and self.block.name

    @property
    def quadratic(self) -> bool:
        return self.loss._power == 2

    @property
    def plain(self) -> bool:
        """Whether v is x itself."""
        return type(self.operator) is Identity and self.target is None

    @property
    def constraint(self) -> bool:
        return isinstance(self.loss, Box | Equality)

    @functools.cached_property
    def diagonal(self) -> Array | None:
        """|w|, if v = w x entry by entry."""
        if self.target is not None or self.loss._grouped or not self.loss._radial:
            return None
        weights = self.operator._diagonal_form("identity")
        return None if weights is None else np.abs(weights)

    @property
    def net_target(self) -> Array:
        """What the model itself has to explain."""
        background = self.loss._background
        if not np.any(background):
            return self.target
        return (self.target - background).astype(self.target.dtype)

    def times(self, factor: float) -> Piece:
        return self if factor == 1 else replace(self, weight=self.weight * factor)

    def squared(self, weights: Array) -> Piece:
        """With a square in the place of the loss, and these weights on the entries of v."""
        roots = Diagonal(np.broadcast_to(np.sqrt(weights), self.operator.data_shape))
        target = None if self.target is None else roots._push(self.net_target)
        return Piece(L2(), self.weight, roots @ self.operator, target, self.block)

    def reweighted(self, x: Array) -> Piece:
        """The square that has the slope of this penalty at x, as in IRLS."""
        if self.quadratic or not self.loss._differentiable:
            return self if self.quadratic else replace(self, loss=L2())
        a = self.loss._magnitudes(self.residual(x)).astype(float)
        if self.loss._curvature is None:
            a = np.maximum(a, _FLAT * (a.max() or _FLAT * float(np.abs(x).max()) or 1.0))
        return self.squared(self.loss._weights(a))

    def residual(self, x: Array) -> Array:
        """v, as a fresh array."""
        v = self.operator._push(x)
        if self.target is None:
            return v
        return np.subtract(v, self.target, out=v if v.dtype == self.target.dtype else None)

    def change(self, p: Array) -> Array:
        """What a step p in x adds to v."""
        return self.operator._push(p)

    def value(self, v: Array) -> float:
        return self.weight * self.loss._value(v)

    def slope(self, v: Array) -> Array:
        """The gradient with respect to v."""
        return self.weight * self.loss._slope(v)

    def gradient(self, v: Array) -> Array:
        """The gradient with respect to x."""
        if not self.quadratic:
            return self.operator._pull(self.slope(v))
        gradient = self.operator._pull(v)
        gradient *= 2 * self.weight
        return gradient

    def normal(self, weight: Weight, p: Array) -> Array:
        """Aᴴ · weight · A p."""
        if type(self.operator) is Identity:
            return np.multiply(p, weight, dtype=p.dtype)
        q = self.operator._push(p)
        return self.operator._pull(np.multiply(q, weight, out=q))

    def rounding(self, epsilon: float) -> float:
        """The value that is left when x fits the target to a relative error of epsilon."""
        if self.target is None:
            return 0.0
        if self.quadratic:
            return epsilon**2 * self.value(self.target)
        return self.weight * self.loss._value_of_errors(epsilon * self.target)

    def curvature_between(self, v: Array, earlier: Array) -> float:
        """A bound on the second derivative along the step between two residuals."""
        if self.loss._curvature is None:
            return dot(self.slope(v) - self.slope(earlier), v - earlier)
        return self.weight * self.loss._curvature * squared_distance(v, earlier)

    def conjugate(self, v: Array) -> tuple[float, float]:
        """(a, b) such that an L2 or Huber piece adds −(a s² + b s) to the dual at s · slope."""
        slope, scale = (v, 2 * self.weight) if self.quadratic else (self.slope(v), 1.0)
        linear = 0.0 if self.target is None else dot(slope, self.target)
        return scale**2 * dot(slope, slope) / (4 * self.weight), scale * linear


class Box(Loss):
    """Zero between the bounds and infinite outside."""

    def __init__(self, lower: Weight = -math.inf, upper: Weight = math.inf) -> None:
        super().__init__(None)
        self.lower, self.upper = lower, upper
        self.bounded = bool(np.isfinite(lower).any() or np.isfinite(upper).any())

    def clip(self, v: Array) -> Array:
        return np.clip(v, self.lower, self.upper)

    def _value(self, v: Array) -> float:
        return 0.0

    def _slope(self, v: Array) -> Array:
        return np.zeros_like(v)

    def _prox(self, v: Array, step: Weight) -> Array:
        return self.clip(v)

    def fixed(self) -> Box | None:
        """Only those limits that are equalities."""
        equal = self.lower == self.upper
        box = Box(np.where(equal, self.lower, -np.inf), np.where(equal, self.upper, np.inf))
        return box if box.bounded else None


class Equality(Loss):
    """Zero at v = 0 and infinite elsewhere."""

    def __init__(self) -> None:
        super().__init__(None)

    def _value(self, v: Array) -> float:
        return 0.0

    def _prox(self, v: Array, step: Weight) -> Array:
        return np.zeros_like(v)

    def _tangent(self, v: Array, y: Any, z: Any, weight: float, curvature: Any) -> tuple[Any, Any]:
        return np.zeros_like(v) if y is None else y, np.zeros_like(v)


def residuals_at(pieces: Iterable[Piece], x: Array) -> list[Array]:
    """The residuals, without spending a product on the usual start, zero."""
    moved = x.any()
    return [p.residual(x) if moved or p.target is None else -p.target for p in pieces]


def value_at(pieces: Iterable[Piece], x: Array) -> float:
    return sum(piece.value(piece.residual(x)) for piece in pieces)


def value_of(pieces: Sequence[Piece], residuals: Sequence[Array]) -> float:
    return sum(piece.value(v) for piece, v in zip(pieces, residuals, strict=True))


def gradient_of(pieces: Sequence[Piece], residuals: Sequence[Array]) -> Array:
    return summed(piece.gradient(v) for piece, v in zip(pieces, residuals, strict=True))


def summed(fresh_arrays: Iterable[Any]) -> Array:
    return functools.reduce(add_into, fresh_arrays)


def stacked(pieces: Sequence[Piece]) -> Operator:
    """One operator A with ‖A x‖² = Σ weight · ‖operator @ x‖²."""
    return stack([piece.operator for piece in pieces], [piece.weight for piece in pieces])
