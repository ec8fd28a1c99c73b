"""Cyclic coordinate descent on a Gram matrix (Friedman, Hastie and Tibshirani, 2010)."""

import numpy as np

from ..core._arrays import Array
from ..core._compiled import compiled_reordering


@compiled_reordering
def descend_coordinates(
    gram: Array, l2: Array, l1: Array, lower: Array, upper: Array, x: Array, g: Array, sweeps: int
) -> float:
    """Move x in place, keeping the half gradient g up to date. Returns a floor on the gain."""
    gain = 0.0
    for _ in range(sweeps):
        for j in range(len(x)):
            curvature = gram[j, j] + l2[j]
            if not curvature > 0:
                continue
            t = curvature * x[j] - g[j]
            new = min(max((t - min(max(t, -l1[j]), l1[j])) / curvature, lower[j]), upper[j])
            step = new - x[j]
            if step:
                for i in range(len(x)):
                    g[i] += step * gram[j, i]
                x[j], g[j], gain = new, g[j] + step * l2[j], gain + curvature * step * step
    return gain


@compiled_reordering
def descend_sparse(
    pointers: Array, indices: Array, entries: Array, curvatures: Array, l2: Array, l1: Array,
    lower: Array, upper: Array, x: Array, g: Array, excused: Array, reads: int,
) -> None:  # fmt: skip
    """The same on a CSR Gram. Its unknowns form small groups, most of which soon come to rest. So
    one is visited again only if it or a neighbour has moved. It stops after so many ``reads``."""
    due, following = np.arange(len(x)), np.empty(len(x), np.int64)
    count, listed = len(x), np.ones(len(x), np.bool_)
    while count and reads > 0:
        waiting = 0
        for j in due[:count]:
            listed[j], curvature = False, curvatures[j]
            if not curvature > 0:
                continue
            t = curvature * x[j] - g[j]
            new = min(max((t - min(max(t, -l1[j]), l1[j])) / curvature, lower[j]), upper[j])
            step = new - x[j]
            onto_corner = step != 0 and (new == 0 or not lower[j] < new < upper[j])
            if curvature * abs(step) <= excused[j] and not onto_corner:
                continue
            for k in range(np.uint64(pointers[j]), np.uint64(pointers[j + 1])):
                i = np.uint64(indices[k])
                g[i] += step * entries[k]
                if not listed[i]:
                    listed[i], following[waiting], waiting = True, i, waiting + 1
            x[j], g[j], reads = new, g[j] + step * l2[j], reads - (pointers[j + 1] - pointers[j])
        due, following, count = following, due, waiting
