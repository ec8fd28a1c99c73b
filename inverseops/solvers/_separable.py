"""The part of an objective that treats each unknown alone, and so has an exact proximal step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import Array, at_precision, is_complex
from ..core._threads import in_parallel
from ..core._vectors import dot, suits_kernels
from ..objective._pieces import Box, Piece


def is_separable(piece: Piece) -> bool:
    return piece.loss._power in (1, 2) and piece.diagonal is not None


class Step(NamedTuple):
    new: Array
    value: float  # of h
    length: float  # ‖new − y‖²
    uphill: bool  # the momentum that carried x to y is working against the descent


class Separable:
    """h(x) = Σ l1·|x| + Σ l2·|x|², inside the box. Each weight is a number or one per unknown."""

    def __init__(self, pieces: Sequence[Piece], box: Box | None, dtype: np.dtype[Any]) -> None:
        self._l1, self._l2 = (_weights(pieces, power, dtype) for power in (1, 2))
        self._has_l1, self._has_l2 = np.any(self._l1), np.any(self._l2)
        self._box = box
        self._uniform = _as_numbers(self._l1, self._l2, box) if dtype.kind == "f" else None

    def value(self, x: Array) -> float:
        total = 0.0
        if self._has_l1 and isinstance(self._l1, float):
            total = self._l1 * float(np.abs(x).sum(dtype=float))
        elif self._has_l1:
            total = dot(self._l1, np.abs(x))
        return total + dot(x, self._l2 * x) if self._has_l2 else total

    def prox(self, x: Array, step: float) -> Array:
        """The z that minimises step · h(z) + ‖z − x‖² / 2."""
        if self._has_l1:
            x = shrink(x, step * self._l1)
        if self._has_l2:
            x = x / (1 + 2 * step * self._l2)
        return self._clip(x)

    def step(self, y: Array, gradient: Array, size: float, x: Array) -> Step:
        """The proximal gradient step from ``y``, which momentum reached from ``x``."""
        if self._uniform is None or not suits_kernels(y, gradient, x):
            new = self.prox(y - size * gradient, size)
            moved = new - y
            return Step(new, self.value(new), dot(moved, moved), dot(moved, new - x) < 0)
        from ._shrinkage_kernel import proximal_step

        l1, l2, lower, upper = self._uniform
        numbers = np.array([size, size * l1, 1 / (1 + 2 * size * l2), lower, upper], y.dtype)
        new = np.empty_like(y)
        flat = [array.ravel() for array in (y, gradient, x, new)]
        sums = in_parallel(
            lambda i, j: proximal_step(*(array[i:j] for array in flat), numbers), y.size, 2 * y.size
        )
        absolute, squares, length, turn = map(sum, zip(*sums, strict=True))
        return Step(new, l1 * absolute + l2 * squares, length, turn < 0)

    def conjugate(self, u: Array) -> tuple[float, float]:
        """The largest s ≤ 1 at which sup ⟨s u, x⟩ − h(x) is finite, and that supremum."""
        if self._uniform is not None and self._box is None and not self._has_l2:
            largest = max(float(u.max()), -float(u.min()))
            return self._l1 / largest if largest > self._l1 else 1.0, 0.0
        size = np.abs(u)
        runs_away = (size > self._l1) & (self._l2 == 0)
        if self._box is not None:
            runs_away &= np.where(u > 0, _absent(self._box.upper), _absent(self._box.lower))
        s = float(np.divide(self._l1, size, out=np.ones_like(size), where=runs_away).min())
        if self._box is None and not self._has_l2:
            return s, 0.0
        pull = shrink(s * u, self._l1)
        pull[runs_away] = 0  # what the scaling left there is rounding
        with np.errstate(divide="ignore"):
            best = np.divide(pull, 2 * self._l2, out=np.zeros_like(pull), where=pull != 0)
        best = self._clip(best)
        return s, s * dot(u, best) - self.value(best)

    def _clip(self, x: Array) -> Array:
        return x if self._box is None else self._box.clip(x)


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


def _as_numbers(l1: Any, l2: Any, box: Box | None) -> list[float] | None:
    """The two weights and the two bounds, if each is the same for every unknown."""
    lower, upper = (None, None) if box is None else (box.lower, box.upper)
    values = l1, l2, -np.inf if lower is None else lower, np.inf if upper is None else upper
    numbers = [float(np.min(value)) for value in values]
    return numbers if numbers == [np.max(value) for value in values] else None


def _absent(bound: Array | None) -> Array | bool:
    return True if bound is None else np.isinf(bound)
