"""The compiled loop behind covariances on uneven grids."""

import math

from ..core._arrays import Array
from ..core._compiled import compiled


@compiled
def sum_pairs(
    points: Array, values: Array, sums: Array, gaussian: bool, reach: float, start: int, stop: int
) -> None:
    """Add to rows ``start`` to ``stop`` of ``sums``. Points are sorted by their first column."""
    count, ndim = points.shape
    first = 0
    for i in range(start, stop):
        while points[i, 0] - points[first, 0] > reach:
            first += 1
        for j in range(first, count):
            if points[j, 0] - points[i, 0] > reach:
                break
            squared = 0.0
            for axis in range(ndim):
                squared += (points[i, axis] - points[j, axis]) ** 2
            if squared <= reach * reach:
                weight = math.exp(-squared / 2 if gaussian else -math.sqrt(squared))
                for column in range(values.shape[1]):
                    sums[i, column] += weight * values[j, column]
