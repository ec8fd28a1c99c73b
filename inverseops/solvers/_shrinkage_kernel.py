"""The shrinkage steps of FISTA and ADMM on large real arrays, each in one pass over memory."""

import math

import numpy as np

from ..core._arrays import Array
from ..core._compiled import compiled_reordering

_BLOCK = 512  # Both passes find this many columns in cache.


@compiled_reordering
def proximal_step(
    y: Array, gradient: Array, x: Array, new: Array, numbers: Array
) -> tuple[float, float, float, float]:
    """Fill ``new``, and return Σ|new|, ‖new‖², ‖new − y‖² and ⟨new − y, new − x⟩."""
    step, amount, damping, lower, upper = numbers
    size = squares = length = turn = 0.0
    for i in range(y.size):
        t = y[i] - step * gradient[i]
        t = damping * (t - np.minimum(np.maximum(t, -amount), amount))
        new[i] = t = np.minimum(np.maximum(t, lower), upper)
        wide, moved = np.float64(t), np.float64(t - y[i])
        size += abs(wide)
        squares += wide * wide
        length += moved * moved
        turn += moved * np.float64(t - x[i])
    return size, squares, length, turn


@compiled_reordering
def advance_entries(shifted: Array, z: Array, u: Array, relaxation: float, amount: float) -> float:
    """`Split.advance` for L1, in place. Returns Σ|v|."""
    total = 0.0
    for i in range(z.size):
        v = shifted[i] + z[i] - u[i]
        t = u[i] + z[i] + relaxation * (v - z[i])
        held = min(max(t, -amount), amount)
        shifted[i], z[i], u[i] = v - t + held + held, t - held, held
        total += abs(np.float64(v))
    return total


@compiled_reordering
def advance_groups(
    shifted: Array, z: Array, u: Array, relaxation: float, amount: float, start: int, stop: int
) -> float:
    """The same for TV, on columns ``start`` to ``stop``. Returns the sum of their lengths in v."""
    v_squares, share = np.empty(_BLOCK), np.empty(_BLOCK)
    total = 0.0
    for left in range(start, stop, _BLOCK):
        width = min(_BLOCK, stop - left)
        v_squares[:], share[:] = 0, 0
        for row in range(len(z)):
            shifts, zs, us = shifted[row, left:], z[row, left:], u[row, left:]
            for i in range(width):
                shifts[i] = v = shifts[i] + zs[i] - us[i]
                us[i] = t = us[i] + zs[i] + relaxation * (v - zs[i])
                v_squares[i] += np.float64(v) * np.float64(v)
                share[i] += np.float64(t) * np.float64(t)
        for i in range(width):
            total += math.sqrt(v_squares[i])
            share[i] = amount / max(math.sqrt(share[i]), amount)
        for row in range(len(z)):
            shifts, zs, us = shifted[row, left:], z[row, left:], u[row, left:]
            for i in range(width):
                held = share[i] * us[i]
                shifts[i], zs[i], us[i] = shifts[i] - us[i] + held + held, us[i] - held, held
    return total
