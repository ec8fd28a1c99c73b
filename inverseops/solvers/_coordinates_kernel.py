"""Cyclic coordinate descent on a Gram matrix (Friedman, Hastie and Tibshirani, 2010)."""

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
