"""The one meaning of "small", and of "rounding"."""

import numpy as np

from ..core._explicit import ENTRIES_PER_BATCH

# An effort is the side of the largest square matrix that may be factored.
FREE = 1  # only what structure gives, or what is already made
QUICK = 400  # milliseconds: worth it whenever it could help
MODERATE = 1700  # about a second: worth it for a matrix on hand, or once iterating proves slow
LONG = 5000  # up to a minute: the last resort of a solve, and the price of exact error bars

MOST_ENTRIES = 5e7  # of any dense array that is built in order to factor it: 400 MB
KEPT_ENTRIES = 1e7  # of the factors that a result holds on to for its appraisal: 80 MB

EPSILON = float(np.finfo(float).eps)
ROUNDING = 100  # times a machine epsilon: what the many steps of a product or a solve can gather


def is_small(rows: int, columns: int, effort: float) -> bool:
    """Whether a matrix fits in memory, and costs no more to factor than ``effort`` allows."""
    entries = rows * columns
    return entries <= min(MOST_ENTRIES, 8 * effort**2) and entries * min(rows, columns) <= effort**3


def batch_width(length: int) -> int:
    """How many vectors of this length to take at once. From 32 MB, each array is faulted in."""
    return int(np.clip(0.75 * ENTRIES_PER_BATCH // length, 4, 256))


def krylov_limit(rank: int) -> int:
    """Without rounding, ``rank`` steps would do; with it, many times that may be needed."""
    return min(max(50 * rank, 2000), 20_000)
