"""The part of an objective that treats each unknown alone, and so has an exact proximal step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core._arrays import Array, is_complex
from ..core._vectors import dot
from ..objective._pieces import Box, Piece


def is_separable(piece: Piece) -> bool:
    return piece.plain and piece.loss._power in (1, 2)


@dataclass(frozen=True)
class Separable:
    """h(x) = l1 · Σ|x| + l2 · Σ|x|², inside the box."""

    l1: float
    l2: float
    box: Box | None

    @classmethod
    def of(cls, pieces: Sequence[Piece], box: Box | None) -> "Separable":
        l1, l2 = (sum(p.weight for p in pieces if p.loss._power == power) for power in (1, 2))
        return cls(l1, l2, box)

    def value(self, x: Array) -> float:
        total = self.l1 * float(np.abs(x).sum(dtype=float)) if self.l1 else 0.0
        return total + self.l2 * dot(x, x) if self.l2 else total

    def prox(self, x: Array, step: float) -> Array:
        """The z that minimises step · h(z) + ‖z − x‖² / 2."""
        if self.l1:
            x = shrink(x, step * self.l1)
        if self.l2:
            x = x / (1 + 2 * step * self.l2)
        return self._clip(x)

    def feasible_scale(self, u: Array) -> float:
        """The largest s ≤ 1 at which the conjugate of h is finite at s · u."""
        if self.l2:
            return 1.0
        if self.box is None:
            steepest = np.abs(u).max()
        else:
            open_ended = np.where(u > 0, _absent(self.box.upper), _absent(self.box.lower))
            steepest = np.abs(u).max(where=open_ended, initial=0)
        return 1.0 if steepest <= self.l1 else self.l1 / float(steepest)

    def conjugate(self, u: Array) -> float:
        """The largest ⟨u, x⟩ − h(x), for a u that `feasible_scale` has scaled."""
        if self.l2:
            best = self._clip(shrink(u, self.l1) / (2 * self.l2))
        elif self.box is None:
            return 0.0
        else:
            pulled = self._clip(np.where(np.abs(u) > self.l1, np.copysign(np.inf, u), 0))
            best = np.where(np.isfinite(pulled), pulled, self._clip(np.zeros_like(u)))
        return dot(u, best) - self.value(best)

    def _clip(self, x: Array) -> Array:
        return x if self.box is None else self.box.clip(x)


def shrink(x: Array, amount: float) -> Array:
    """Move each entry toward zero by ``amount``, along its own phase."""
    if not is_complex(x):
        inside = np.clip(x, -amount, amount)
        return np.subtract(x, inside, out=inside)
    return x * (1 - amount / np.maximum(np.abs(x), amount)) if amount else x


def _absent(bound: Array | None) -> Array | bool:
    return True if bound is None else np.isinf(bound)
