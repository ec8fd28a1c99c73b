"""The part of an objective that treats each unknown alone, and so has an exact proximal step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import Array, at_precision, is_complex
from ..core._threads import in_parallel
from ..core._vectors import dot, suits_kernels
from ..linalg._cg import Weight
from ..objective._pieces import Box, Piece
from ._iterate import Iterate


def is_separable(piece: Piece) -> bool:
    if isinstance(piece.loss, Box):
        return piece.plain
    return piece.loss._power in (1, 2) and piece.diagonal is not None


class ProximalStep(NamedTuple):
    new: Array
    value: float  # This is the value of h.
    length: float  # This is ‖new − y‖², in the metric.
    uphill: bool  # If this is true, the momentum that carried x to y works against the descent.


class Separable:
    """h(x) = Σ l1·|x| + Σ l2·|x|², inside the box. Each weight is a number or one per unknown."""

    iterate = staticmethod(Iterate)

    def __init__(self, pieces: Sequence[Piece], dtype: np.dtype[Any]) -> None:
        self._l1, self._l2 = (_weights(pieces, power, dtype) for power in (1, 2))
        self.quadratic = all(piece.quadratic for piece in pieces)
        self._has_l1, self._has_l2 = np.any(self._l1), np.any(self._l2)
        box = next((piece.loss for piece in pieces if isinstance(piece.loss, Box)), Box())
        self._lower, self._upper, self._bounded = box.lower, box.upper, box.bounded
        parts = self._l1, self._l2, box.lower, box.upper
        numbers = [float(np.min(part)) for part in parts]
        uniform = dtype.kind == "f" and numbers == [np.max(part) for part in parts]
        self._uniform = numbers if uniform else None

    def start(self, x: Array) -> tuple[Array, float]:
        """The nearest x within the box, and its value."""
        return (x := self._clip(x)), self.value(x)

    def value(self, x: Array) -> float:
        total = 0.0
        if self._has_l1 and isinstance(self._l1, float):
            total = self._l1 * float(np.abs(x).sum(dtype=float))
        elif self._has_l1:
            total = dot(self._l1, np.abs(x))
        return total + dot(x, self._l2 * x) if self._has_l2 else total

    def prox(self, x: Array, step: Weight) -> Array:
        """The z that minimises step · h(z) + ‖z − x‖² / 2."""
        if self._has_l1:
            x = shrink(x, step * self._l1)
        if self._has_l2:
            x = x / (1 + 2 * step * self._l2)
        return self._clip(x)

    def corners(self, z: Array) -> Array:
        return (z == self._lower) | (z == self._upper) | ((z == 0) & (self._l1 > 0))

    def subgradient(self, z: Array, near: Array) -> tuple[Array, Array]:
        """The slope of h at z that is nearest to ``near``, and where it is ``near`` itself."""
        size = np.abs(z)
        slope = self._l1 * np.divide(z, size, out=np.zeros_like(z), where=size > 0)
        left = np.where(size > 0, near - slope, shrink(near, self._l1)) - 2 * self._l2 * z
        if self._bounded:
            left[np.where(left > 0, z == self._upper, z == self._lower)] = 0
        return near - left, left == 0

    def within_segment(self, new: Array, z: Array) -> Array:
        """``new``, stopped at any corner of h that lies on its way from z."""
        return self._clip(np.where((self._l1 > 0) & ((new * z.conj()).real < 0), 0, new))

    def arrays(self, shape: tuple[int, ...]) -> list[Array]:
        """l2, l1 and the two bounds, flat."""
        parts = self._l2, self._l1, self._lower, self._upper
        return [np.broadcast_to(values, shape).ravel() for values in parts]

    def step(
        self, y: Array, gradient: Array, size: float, x: Array, metric: Weight = 1.0
    ) -> ProximalStep:
        """The proximal gradient step from ``y``, which momentum reached from ``x``."""
        even = isinstance(metric, float)
        if self._uniform is None or not (even and suits_kernels(y, gradient, x)):
            steps = size if even else size / metric
            new = self.prox(y - steps * gradient, steps)
            moved = new - y
            weighted = moved if even else metric * moved
            return ProximalStep(
                new, self.value(new), dot(weighted, moved), dot(weighted, new - x) < 0
            )
        from ._shrinkage_kernel import proximal_step

        l1, l2, lower, upper = self._uniform
        numbers = np.array([size, size * l1, 1 / (1 + 2 * size * l2), lower, upper], y.dtype)
        new = np.empty_like(y)
        flat = [array.ravel() for array in (y, gradient, x, new)]
        sums = in_parallel(
            lambda i, j: proximal_step(*(array[i:j] for array in flat), numbers), y.size, 2 * y.size
        )
        absolute, squares, length, turn = map(sum, zip(*sums, strict=True))
        return ProximalStep(new, l1 * absolute + l2 * squares, length, turn < 0)

    def conjugate(self, u: Array) -> tuple[float, float]:
        """The largest s ≤ 1 at which sup ⟨s u, x⟩ − h(x) is finite, and that supremum."""
        if self._uniform is not None and not self._bounded and not self._has_l2:
            l1, largest = self._uniform[0], max(float(u.max()), -float(u.min()))
            return l1 / largest if largest > l1 else 1.0, 0.0
        size = np.abs(u)
        unbounded = (size > self._l1) & (self._l2 == 0)
        if self._bounded:
            unbounded &= np.isinf(np.where(u > 0, self._upper, self._lower))
        s = float(np.divide(self._l1, size, out=np.ones_like(size), where=unbounded).min())
        if not self._bounded and not self._has_l2:
            return s, 0.0
        pull = shrink(s * u, self._l1)
        pull[unbounded] = 0  # What the scaling left there is rounding.
        with np.errstate(divide="ignore"):
            best = np.divide(pull, 2 * self._l2, out=np.zeros_like(pull), where=pull != 0)
        best = self._clip(best)
        return s, s * dot(u, best) - self.value(best)

    def _clip(self, x: Array) -> Array:
        return np.clip(x, self._lower, self._upper) if self._bounded else x


def shrink(x: Array, amount: float | Array) -> Array:
    """Move each entry toward zero by ``amount``, along its own phase."""
    if not is_complex(x):
        inside = np.clip(x, -amount, amount)
        return np.subtract(x, inside, out=inside)
    size = np.abs(x)
    return x * np.divide(np.maximum(size - amount, 0), size, out=size, where=size > 0)


def _weights(pieces: Sequence[Piece], power: int, dtype: np.dtype[Any]) -> Any:
    alike = [piece for piece in pieces if piece.loss._power == power]
    total = np.asarray(sum(piece.weight * np.asarray(piece.diagonal) ** power for piece in alike))
    if total.size == 1:
        return float(total.item())
    return at_precision(np.broadcast_to(total, alike[0].operator.model_shape), dtype).copy()
