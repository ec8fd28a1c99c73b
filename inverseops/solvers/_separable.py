"""The part of an objective that treats each unknown alone, and so has an exact proximal step."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core._arrays import Array, at_precision, is_complex
from ..core._vectors import dot
from ..objective._pieces import Box, Piece


def is_separable(piece: Piece) -> bool:
    return piece.loss._power in (1, 2) and piece.diagonal is not None


class Separable:
    """h(x) = Σ l1·|x| + Σ l2·|x|², inside the box. Each weight is a number or one per unknown."""

    def __init__(self, pieces: Sequence[Piece], box: Box | None, dtype: np.dtype[Any]) -> None:
        self._l1, self._l2 = (_weights(pieces, power, dtype) for power in (1, 2))
        self._has_l1, self._has_l2 = np.any(self._l1), np.any(self._l2)
        self._box = box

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

    def conjugate(self, u: Array) -> tuple[float, float]:
        """The largest s ≤ 1 at which sup ⟨s u, x⟩ − h(x) is finite, and that supremum."""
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


def _absent(bound: Array | None) -> Array | bool:
    return True if bound is None else np.isinf(bound)
