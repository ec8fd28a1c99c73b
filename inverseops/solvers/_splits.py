"""ADMM's state for one piece: a copy z of its image v, the scaled multiplier u, and the step ρ."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..core._arrays import Array, is_complex
from ..core._threads import in_parallel
from ..core._vectors import dot, norm, suits_kernels, update
from ..objective._pieces import Box, Equality, Piece, value_of
from ._quadratic import Squares, improve

_RELAXATION = 1.8
_LEAST_CHANGE, _MOST_CHANGE = 1.2, 5.0
_DUAL_BIAS = 1.5  # measured: equal travel leaves ρ a little short on imaging problems


class Split:
    """The x-step sees a square of ``gap`` = v − (z − u), and keeps it up to date as x moves."""

    def __init__(self, piece: Piece, v: Array, z: Array, u: Array, rho: float) -> None:
        self.piece, self.z, self.u, self.rho = piece, z, u, rho
        self._tuned_at = z.copy(), rho * u
        self.see(v)

    def see(self, v: Array) -> None:
        self.gap = v - self.z + self.u

    def image(self) -> Array:
        return self.gap + self.z - self.u

    def advance(self) -> float:
        """The z- and u-steps together. Returns the piece's value at v."""
        gap, z, u, loss = self.gap, self.z, self.u, self.piece.loss
        if loss._power != 1 or is_complex(z) or not suits_kernels(gap, z, u):
            v = self.image()
            return self.settle(self.relaxed(v), v)
        from . import _shrinkage_kernel as kernel

        numbers = z.dtype.type(_RELAXATION), z.dtype.type(self.piece.weight / self.rho)
        rows = [array.reshape(len(z) if loss._grouped else 1, -1) for array in (gap, z, u)]

        def on_columns(start: int, stop: int) -> float:
            if loss._grouped:
                return kernel.advance_groups(*rows, *numbers, start, stop)
            return kernel.advance_entries(*(row[0, start:stop] for row in rows), *numbers)

        return self.piece.weight * sum(in_parallel(on_columns, rows[0].shape[1], 3 * z.size))

    def relaxed(self, v: Array) -> Array:
        """t = z + u, moved by the over-relaxed difference v − z."""
        t = self.u.copy()
        update(t, 1, v, _RELAXATION)
        update(t, 1, self.z, 1 - _RELAXATION)
        return t

    def settle(self, t: Array, v: Array) -> float:
        """Part t into z and u by the proximal map. Returns the piece's value at v."""
        self.z = self.piece.loss._prox(t, self.piece.weight / self.rho)
        self.u = t - self.z
        self.see(v)
        return self.piece.value(v)

    def retune(self, may_stiffen: bool) -> bool:
        """Move ρ toward the ratio at which the multiplier and z have lately travelled alike.

        Returns whether it moved: a small change is not worth a new factorisation.
        """
        multiplier = self.rho * self.u
        dual, primal = norm(multiplier - self._tuned_at[1]), norm(self.z - self._tuned_at[0])
        self._tuned_at = self.z.copy(), multiplier
        change = math.sqrt(_DUAL_BIAS * dual / (self.rho * primal)) if primal else math.inf
        change = min(max(change, 1 / _MOST_CHANGE), _MOST_CHANGE if may_stiffen else 1.0)
        if not (dual or primal) or 1 / _LEAST_CHANGE < change < _LEAST_CHANGE:
            return False
        self.rho *= change
        update(self.gap, 1, self.u, 1 / change - 1)
        self.u /= change
        return True

    def slack(self) -> float:
        """How far the piece's value at v lies from the tangent that the multiplier draws at z."""
        v = self.image()
        if _is_constraint(self.piece):
            return self.rho * norm(self.u) * norm(v - self.z)
        tangent = self.piece.value(self.z) + self.rho * dot(self.u, v - self.z)
        return abs(self.piece.value(v) - tangent)

    def resumed(self, piece: Piece, v: Array) -> Split:
        """The same state for the same piece at another weight."""
        rho = self.rho * piece.weight / self.piece.weight
        return Split(piece, v, self.z.copy(), self.u.copy(), rho)


def first_splits(pieces: Sequence[Piece], images: Sequence[Array], x: Array) -> list[Split]:
    """Splits whose ρ suits the magnitudes that two steps of least squares would give."""
    rough = Squares.of([piece for piece in pieces if piece.target is not None], x.copy())
    improve(rough, None, 2, 0.0)
    value = value_of(pieces, images) or 1.0
    splits = []
    for piece, v in zip(pieces, images, strict=True):
        if piece.quadratic:
            continue
        size = max(norm(piece.image(rough.x)), norm(v))
        if _is_constraint(piece) or not size:
            size = size or norm(piece.operator._push(rough.x)) or 1.0
            rho = (1000 if isinstance(piece.loss, Equality) else 0.1) * value / size**2
        else:
            rho = 2 * piece.weight * float(piece.loss._weights(np.array(size / math.sqrt(v.size))))
        z = piece.loss._prox(v, 1.0) if _is_constraint(piece) else v.copy()
        splits.append(Split(piece, v, z, np.zeros_like(v), rho))
    return splits


def _is_constraint(piece: Piece) -> bool:
    return isinstance(piece.loss, Box | Equality)
