"""Products with rows ``start`` to ``stop`` of a CSR matrix. Unsigned indices spare a test each.

``out`` starts as zeros.
"""

import numpy as np

from ._arrays import Array
from ._compiled import compiled


@compiled
def gather(
    pointers: Array, indices: Array, values: Array, x: Array, out: Array, start: int, stop: int
) -> None:
    one, four = np.uint64(1), np.uint64(4)
    for row in range(start, stop):
        k, end = np.uint64(pointers[row]), np.uint64(pointers[row + 1])
        a = b = c = d = out[row]  # four sums, so that none waits for the last addition
        while k + four <= end:
            a += values[k] * x[np.uint64(indices[k])]
            b += values[k + one] * x[np.uint64(indices[k + one])]
            k += one + one
            c += values[k] * x[np.uint64(indices[k])]
            d += values[k + one] * x[np.uint64(indices[k + one])]
            k += one + one
        for last in range(k, end):
            a += values[last] * x[np.uint64(indices[last])]
        out[row] = (a + b) + (c + d)


@compiled
def scatter(
    pointers: Array, indices: Array, values: Array, y: Array, out: Array, start: int, stop: int
) -> None:
    for row in range(start, stop):
        factor = y[row]
        for k in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            out[np.uint64(indices[k])] += values[k] * factor
