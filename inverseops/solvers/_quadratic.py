"""The parts that CGLS, steepest descent and the inner solves of IRLS and ADMM are made of."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

from ..core._arrays import Array, at_precision
from ..core._operator import Operator
from ..core._parts import Identity
from ..core._vectors import dot, norm, update
from ..objective._pieces import Piece, images_at, summed

Weight: TypeAlias = float | Array
Preconditioner: TypeAlias = Callable[[Array], Array]


class Quadratic(Protocol):
    """A quadratic function of ``x`` that keeps track of itself as x moves, in place."""

    x: Array

    def value(self) -> float: ...

    def gradient(self) -> Array:
        """Half the gradient, as a fresh array."""

    def minimise_along(self, direction: Array, slope: float) -> float:
        """Move to the minimum on the line, given ⟨gradient, direction⟩; returns the curvature."""


class Squares:
    """Σ weight · |image|² + damping · |x|², where each image is A x − b.

    Updating the images instead of the normal equations is what sets CGLS apart from plain CG, and
    keeps its error in proportion to the condition number rather than to its square.
    """

    def __init__(
        self,
        operators: Sequence[Operator],
        weights: Sequence[Weight],
        images: Sequence[Array],
        x: Array,
        damping: float = 0.0,
    ) -> None:
        self.operators, self.weights, self.images = operators, list(weights), list(images)
        self.x, self.damping = x, damping

    @classmethod
    def of(cls, pieces: Sequence[Piece], x: Array) -> "Squares":
        rest = [piece for piece in pieces if not piece.plain]
        damping = sum(piece.weight for piece in pieces if piece.plain)
        images = images_at(rest, x)
        return cls([p.operator for p in rest], [p.weight for p in rest], images, x, damping)

    def value(self) -> float:
        return self._weighted_squares(self.images, self.x)

    def gradient(self) -> Array:
        gradient = summed(map(_weighted_adjoint, self.operators, self.weights, self.images))
        if self.damping:
            update(gradient, 1, self.x, self.damping)
        return gradient

    def minimise_along(self, direction: Array, slope: float) -> float:
        changes = [A._push(direction) for A in self.operators]
        curvature = self._weighted_squares(changes, direction)
        if curvature > 0:
            update(self.x, 1, direction, -slope / curvature)
            for image, change in zip(self.images, changes, strict=True):
                update(image, 1, change, -slope / curvature)
        return curvature

    def _weighted_squares(self, images: Sequence[Array], x: Array) -> float:
        total = sum(map(_weighted_square, self.weights, images))
        return total + self.damping * dot(x, x) if self.damping else total


class NormalEquations:
    """xᴴH x − 2⟨c, x⟩ + constant, for when only products with H = AᴴA are to be had."""

    def __init__(self, H: Operator, c: Array, constant: float, x: Array) -> None:
        self._H, self._c, self._constant, self.x = H, c, constant, x
        self._gradient = H._push(at_precision(x, c.dtype)) - c if x.any() else -c

    def value(self) -> float:
        return max(self._constant + dot(self._gradient - self._c, self.x), 0.0)

    def gradient(self) -> Array:
        return self._gradient.astype(self.x.dtype)

    def minimise_along(self, direction: Array, slope: float) -> float:
        change = self._H._push(at_precision(direction, self._c.dtype))
        curvature = dot(change, direction)
        if curvature > 0:
            update(self.x, 1, direction, -slope / curvature)
            update(self._gradient, 1, change, -slope / curvature)
        return curvature


class ConjugateDirections:
    """p ← z + β p, where z is the preconditioned gradient and β the new ⟨g, z⟩ over the old.

    p is held near unit length, so that products with it stay in range whatever the units.
    """

    def __init__(self, precondition: Preconditioner | None) -> None:
        self._precondition = precondition
        self._direction: Array | None = None
        self._gamma = self._scale = 1.0

    def following(self, gradient: Array) -> tuple[Array, float] | None:
        """The next direction and the slope along it; None if there is no way down."""
        z = gradient if self._precondition is None else self._precondition(gradient)
        gamma = dot(gradient, z)
        if not gamma > 0:
            return None
        scale = math.sqrt(gamma) if z is gradient else norm(z)
        if self._direction is None:
            self._direction, slope = z * (1 / scale), gamma / scale
        else:
            beta = gamma / self._gamma
            update(self._direction, beta * self._scale / scale, z, 1 / scale)
            slope = dot(gradient, self._direction)
        self._gamma, self._scale = gamma, scale
        return self._direction, slope


def improve(
    quadratic: Quadratic,
    precondition: Preconditioner | None,
    steps: int,
    fraction: float,
    gradient_goal: float | None = None,
) -> list[float]:
    """Take conjugate steps until as many again, at the latest rate, would add ``fraction``.

    With ``gradient_goal``, go on until the gradient is that short too. Returns each step's gain.
    """
    directions = ConjugateDirections(precondition)
    gains: list[float] = []
    gained, slowing = 0.0, False
    while len(gains) < steps and not (slowing and gradient_goal is None):
        gradient = quadratic.gradient()
        if slowing and gradient_goal is not None and norm(gradient) <= gradient_goal:
            break
        if (following := directions.following(gradient)) is None:
            break
        curvature = quadratic.minimise_along(*following)
        gains.append(following[1] ** 2 / curvature if curvature > 0 else 0.0)
        gained += gains[-1]
        slowing = len(gains) * gains[-1] <= fraction * gained
    return gains


def _weighted_square(weight: Weight, v: Array) -> float:
    return weight * dot(v, v) if isinstance(weight, float) else dot(v, weight * v)


def _weighted_adjoint(A: Operator, weight: Weight, v: Array) -> Array:
    if not isinstance(weight, float) or type(A) is Identity:
        return A._pull(weight * v)
    result = A._pull(v)
    if weight != 1:
        result *= weight
    return result
