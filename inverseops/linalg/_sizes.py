"""The one meaning of "small", and of "rounding"."""

import numpy as np

from ..core._explicit import ENTRIES_PER_BATCH

# A `max_factor_size` is the side of the largest square matrix that may be factored.
FREE = 1  # This allows only what structure gives, or what is already made.
QUICK = 400  # This takes milliseconds, so it is worth it whenever it could help.
# This takes about a second, which pays for a stored matrix or once iterating proves slow.
MODERATE = 1700
# This takes up to a minute. It is a solve's last resort, and the price of exact error bars.
LONG = 5000

LIKELY_STEPS = 100  # Unless its preconditioner knows the data's spectrum, CG seldom needs fewer.

MOST_ENTRIES = 5e7  # No dense array that is built to be factored has more entries (400 MB).
# A result keeps factors of up to this many entries (200 MB) for its appraisal.
KEPT_ENTRIES = 2.5e7

EPSILON = float(np.finfo(float).eps)
ROUNDING = 100  # The many steps of a product or a solve can gather this many machine epsilons.


def is_small(rows: int, columns: int, max_factor_size: float) -> bool:
    """Whether a matrix fits in memory, and costs no more to factor than a square of that side."""
    entries = rows * columns
    return (
        entries <= min(MOST_ENTRIES, 8 * max_factor_size**2)
        and entries * min(rows, columns) <= max_factor_size**3
    )


def batch_width(length: int) -> int:
    """How many vectors of this length to take at once. From 32 MB, each array is faulted in."""
    return int(np.clip(0.75 * ENTRIES_PER_BATCH // length, 4, 256))


def krylov_limit(rank: int) -> int:
    """Without rounding, ``rank`` steps would do; with it, many times that may be needed."""
    return min(max(50 * rank, 2000), 20_000)
