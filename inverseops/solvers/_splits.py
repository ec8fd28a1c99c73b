"""The augmented Lagrangian's state for a piece that is not a square.

Such a piece gets a copy z of its residual v, a scaled multiplier u and a penalty parameter ρ.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core._arrays import Array, at_precision, is_complex
from ..core._threads import in_parallel
from ..core._vectors import dot, norm, suits_kernels, update
from ..linalg._cg import Weight, cgls, run_cg
from ..linalg._factorisation import System
from ..linalg._scaling import UNEVEN, equilibrated, typical
from ..objective._pieces import Box, Equality, Piece, value_of
from ..operators._grouping import Grouping
from ._least_squares import squares_of
from ._separable import is_separable

_RELAXATION = 1.8  # This is at the top of the range that Boyd et al. advise.
# A smaller change of ρ is not worth a new factor, and a larger one overshoots.
_LEAST_CHANGE, _MOST_CHANGE = 1.2, 5.0
# Equal travel of the primal and the dual leaves ρ a little short on imaging problems.
_DUAL_BIAS = 1.5
# A denoiser's fixed point moves with ρ, so ρ is held after this many tunings.
_DENOISER_TUNINGS = 8
# These are the first values of ρ, relative to the curvature of the rest of J.
_BOUND_RHO, _EXACT_RHO = 0.1, 1000


class Split:
    """The x-step sees a square of ``shifted`` = v − z + u, and keeps it up to date as x moves."""

    def __init__(self, piece: Piece, v: Array, z: Array, u: Array, rho: Weight) -> None:
        self.piece, self.z, self.u, self.rho = piece, z, u, rho
        self._tuned_at, self._tunings = (z.copy(), rho * u), 0
        self.shift(v)

    def shift(self, v: Array) -> None:
        self.shifted = v - self.z + self.u

    def residual(self) -> Array:
        return self.shifted + self.z - self.u

    def multiplier(self) -> Array:
        return self.rho * self.u

    def adopt(self, multiplier: Array | None) -> None:
        if multiplier is not None:
            v, self.u = self.residual(), (multiplier / self.rho).astype(self.u.dtype)
            self._tuned_at = self.z.copy(), self.multiplier()
            self.shift(v)

    def advance(self) -> float:
        """The z- and u-steps together. Returns the piece's value at v."""
        shifted, z, u, loss = self.shifted, self.z, self.u, self.piece.loss
        if (
            loss._power != 1
            or is_complex(z)
            or np.ndim(self.rho)
            or not suits_kernels(shifted, z, u)
        ):
            v = self.residual()
            return self.settle(self.relaxed(v), v)
        from . import _shrinkage_kernel as kernel

        numbers = z.dtype.type(_RELAXATION), z.dtype.type(self.piece.weight / self.rho)
        rows = [array.reshape(len(z) if loss._grouped else 1, -1) for array in (shifted, z, u)]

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
        self.shift(v)
        return self.piece.value(v)

    def retune(self, may_rise: bool) -> bool:
        """Move ρ toward the ratio at which the multiplier and z have lately travelled alike."""
        root, multiplier = self.rho**0.5, self.multiplier()
        self._tunings += 1
        if not self.piece.loss._valued and self._tunings > _DENOISER_TUNINGS:
            return False
        dual = norm((multiplier - self._tuned_at[1]) / root)
        primal = norm((self.z - self._tuned_at[0]) * root)
        self._tuned_at = self.z.copy(), multiplier
        change = math.sqrt(_DUAL_BIAS * dual / primal) if primal else math.inf
        change = min(max(change, 1 / _MOST_CHANGE), _MOST_CHANGE if may_rise else 1.0)
        if not (dual or primal) or 1 / _LEAST_CHANGE < change < _LEAST_CHANGE:
            return False
        self.rho = self.rho * change
        update(self.shifted, 1, self.u, 1 / change - 1)
        self.u /= change
        return True

    def slack(self) -> float:
        """How far the piece's value at v lies from the tangent that the multiplier draws at z."""
        v, root = self.residual(), self.rho**0.5
        if self.piece.constraint or not self.piece.loss._differentiable:
            return norm(root * self.u) * norm(root * (v - self.z))
        tangent = self.piece.value(self.z) + dot(self.multiplier(), v - self.z)
        return abs(self.piece.value(v) - tangent)

    def resumed(self, piece: Piece, v: Array) -> Split:
        """The same state for the same piece at another weight."""
        z, u = (array.astype(v.dtype) for array in (self.z, self.u))
        return Split(piece, v, z, u, self.rho * (piece.weight / self.piece.weight))


def start_splits(
    pieces: Sequence[Piece], system: System, residuals: Sequence[Array], x: Array, earlier: Any
) -> list[Split]:
    """Those of an ``earlier`` run, or with a ρ that suits a rough least-squares fit."""
    pairs = [(piece, v) for piece, v in zip(pieces, residuals, strict=True) if not piece.quadratic]
    if earlier is not None:
        return [split.resumed(*pair) for split, pair in zip(earlier, pairs, strict=True)]
    rough, value = rough_fit(pieces, system, x, 2), abs(value_of(pieces, residuals)) or 1.0
    weights: list[Any] = []
    for piece, v in zip(pieces, residuals, strict=True):
        if piece.quadratic:
            weights.append(piece.weight)
            continue
        size = max(_length(piece, fitted := piece.residual(rough)), _length(piece, v))
        usual = 0.0
        if size and not piece.constraint:
            usual = piece.loss._usual_weight(fitted, size / v.size**0.5)
        # With no curvature of its own, a piece takes that of the data.
        if not (usual or piece.loss._differentiable):
            size = norm(piece.operator._push(probe := rough if rough.any() else rough + 1))
            curvature = sum(
                w * norm(p.change(probe)) ** 2
                for p, w in zip(pieces[: system.count], weights, strict=False)
            )
            weights.append(_BOUND_RHO * curvature / (size or 1.0) ** 2 or 1.0)
        elif not usual:
            size = size or norm(piece.operator._push(rough)) or 1.0
            share = _EXACT_RHO if isinstance(piece.loss, Equality) else _BOUND_RHO
            weights.append(share * value / size**2 / 2)
        else:
            weights.append(piece.weight * usual)

    # Where the unknowns are in different units, a piece on each alone needs a ρ for each.
    alone = [is_separable(piece) and not piece.quadratic for piece in pieces]
    others = [0.0 if skipped else weight for skipped, weight in zip(alone, weights, strict=True)]
    metric = equilibrated(system.diagonal(others, light=True)) if any(alone) else 1.0
    for index in np.flatnonzero(alone).tolist():
        if np.ndim(metric) or pieces[index].constraint:
            squares = np.asarray(pieces[index].diagonal) ** 2
            weight = at_precision(_BOUND_RHO * metric / np.where(squares > 0, squares, 1), x.dtype)
            weights[index] = weight.item() if weight.size == 1 else np.broadcast_to(weight, x.shape)
    rhos = [
        2 * weight for piece, weight in zip(pieces, weights, strict=True) if not piece.quadratic
    ]
    return [
        Split(p, v, p.loss._prox(v, 1.0) if p.constraint else v.copy(), np.zeros_like(v), rho)
        for (p, v), rho in zip(pairs, rhos, strict=True)
    ]


def rough_fit(pieces: Sequence[Piece], system: System, x: Array, steps: int) -> Array:
    """A few steps of least squares on the data, to show what sizes to expect."""
    x, data = x.copy(), pieces[: system.count]
    weights = [float(index < system.count) for index in range(len(system.blocks))]
    squares = system.diagonal(weights)
    plain = any(piece.plain and not piece.constraint for piece in pieces[system.count :])
    # A penalty on x itself says that its units are alike, so a faint column is not to be scaled up.
    metric = 1.0 if plain else equilibrated(squares)
    M = None if isinstance(metric, float) else lambda g: (g / metric).astype(g.dtype)
    A, r = squares_of(data, x)
    run_cg(cgls(A, x, r, M), steps, 0.0)
    return x


def snapped(splits: Sequence[Split], x: Array) -> Array:
    """x with exact zeros where L1 acts on it directly, and within its bounds."""
    for split in splits:
        loss = split.piece.loss
        if loss._power == 1 and split.piece.diagonal is not None:
            x = np.where((split.z == 0) & (split.piece.diagonal != 0), 0, x)
        elif type(split.piece.operator) is Grouping and split.piece.target is None:
            x = np.where(split.piece.operator._pull(split.z) == 0, 0, x)
        elif split.piece.plain and not loss._differentiable:
            x = split.z.copy()
        elif split.piece.plain and isinstance(loss, Box):
            x = np.where(split.u != 0, split.z, loss.clip(x))
    return x


def _length(piece: Piece, v: Array) -> float:
    """‖v‖, but for a few very precise data."""
    if piece.target is None or piece.constraint:
        return norm(v if piece.target is None else piece.target)
    squares = np.abs(v).astype(float) ** 2
    return math.sqrt(np.minimum(squares, UNEVEN * typical(squares)).sum())
