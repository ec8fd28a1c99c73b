"""The compiled loop behind direct convolution."""

import numpy as np

from ..core._arrays import Array
from ..core._compiled import compiled

_CHUNK = 1024  # outputs that stay in the nearest cache while every tap passes over them


@compiled
def sum_taps(x: Array, starts: Array, offsets: Array, weights: Array, out: Array) -> None:
    """out[r, i] = Σ_t weights[t] · x[starts[r] + offsets[t] + i], for 5, 9, 13, … taps.

    Indices are unsigned, which spares the test for negative ones and lets the loops vectorise.
    """
    rows, width = out.shape
    for r in range(rows):
        for left in range(0, width, _CHUNK):
            chunk = range(np.uint64(left), np.uint64(min(left + _CHUNK, width)))
            first, weight = starts[r] + offsets[0], weights[0]
            for t in range(1, weights.size, 4):
                a, b = starts[r] + offsets[t], starts[r] + offsets[t + 1]
                c, d = starts[r] + offsets[t + 2], starts[r] + offsets[t + 3]
                p, q, u, v = weights[t], weights[t + 1], weights[t + 2], weights[t + 3]
                if t == 1:
                    for i in chunk:
                        four = (p * x[a + i] + q * x[b + i]) + (u * x[c + i] + v * x[d + i])
                        out[r, i] = weight * x[first + i] + four
                else:
                    for i in chunk:
                        out[r, i] += (p * x[a + i] + q * x[b + i]) + (u * x[c + i] + v * x[d + i])
