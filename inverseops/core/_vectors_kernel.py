"""Compiled loops behind `_vectors`."""

import numpy as np

from ._arrays import Array
from ._compiled import compiled_reordering


@compiled_reordering
def dot(x: Array, y: Array) -> float:
    total = 0.0
    for i in range(x.size):
        total += np.float64(x[i]) * np.float64(y[i])
    return total


@compiled_reordering
def update(y: Array, keep: float, x: Array, add: float) -> None:
    for i in range(y.size):
        y[i] = keep * y[i] + add * x[i]


@compiled_reordering
def combine(out: Array, a: float, x: Array, b: float, y: Array) -> None:
    for i in range(out.size):
        out[i] = a * x[i] + b * y[i]


@compiled_reordering
def distance(x: Array, y: Array) -> float:
    total = 0.0
    for i in range(x.size):
        total += np.float64(x[i] - y[i]) ** 2
    return total
