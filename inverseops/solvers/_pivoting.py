"""Many small sums of squares under the same linear limits, by block principal pivoting.

Each problem guesses which limits bind, solves for their multipliers, and then exchanges every limit
that the guess got wrong. All problems take each step together.

References
----------
Júdice and Pires (1994), A block principal pivoting algorithm for large-scale strictly monotone
linear complementarity problems.
"""

import numpy as np

from ..core._arrays import Array
from ..core._explicit import ENTRIES_PER_BATCH

MOST_LIMITS = 64  # Beyond this many, a step for each problem costs more than Python's loop does.
_PATIENCE = 3  # After this many exchanges in vain, only one limit is exchanged, which cannot cycle.
_RIDGE = 1e-14  # This keeps a guess solvable when its limits depend on each other.
_MET = 1e-11  # A limit is met to this share of the largest value.


def multipliers(K: Array, values: Array, lower: Array, upper: Array) -> Array | None:
    """For each column of ``values``, the y that brings values − K y within the limits. It is
    positive only at an upper limit, and negative only at a lower one. None if any is not found."""
    scale = (K.diagonal() + (K.diagonal() == 0)) ** -0.5
    K, rows = K * scale * scale[:, None], values.T * scale
    parts = np.array_split(rows, rows.size * len(K) // ENTRIES_PER_BATCH + 1)
    found = [_pivoted(K, part, lower * scale, upper * scale) for part in parts]
    return None if any(y is None for y in found) else (np.vstack(found) * scale).T  # type: ignore[arg-type]


def _pivoted(K: Array, values: Array, lower: Array, upper: Array) -> Array | None:
    (count, size), equal = values.shape, lower == upper
    y, going, identity = np.zeros(values.shape), np.arange(count), np.eye(size)
    side = np.tile(1.0 * equal, (count, 1))  # This is 1 at an upper limit, and −1 at a lower one.
    fewest, chances = np.full(count, size + 1), np.full(count, _PATIENCE)
    for _ in range(10 * size):
        binds, v = side != 0, values[going]
        excess = np.where(binds, v - np.where(side > 0, upper, lower), 0)
        systems = np.where(binds[:, None] & binds[..., None], K + _RIDGE * identity, identity)
        y[going] = guess = np.linalg.solve(systems, excess[..., None])[..., 0]
        met = _MET * np.maximum(np.abs(v), np.abs(excess)).max(axis=1, keepdims=True)
        v = v - guess @ K
        beyond = 1.0 * (v > upper + met) - (v < lower - met)
        wrong = np.where(binds, (side * guess < 0) & ~equal, beyond != 0)
        errors = wrong.sum(axis=1)
        if not (left := errors > 0).any():
            return y
        chances, fewest = (
            np.where(errors < fewest, _PATIENCE, chances - 1),
            np.minimum(errors, fewest),
        )
        wrong &= (chances >= 0)[:, None] | (wrong.cumsum(axis=1) == 1)
        side = np.where(wrong, beyond * ~binds, side)
        going, side, fewest, chances = (each[left] for each in (going, side, fewest, chances))
    return None
