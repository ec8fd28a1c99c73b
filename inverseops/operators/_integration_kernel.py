"""Compiled running sums, which keep double precision without a temporary array."""

import numpy as np

from ..core._arrays import Array
from ..core._compiled import compiled


@compiled
def sum_down(widths: Array, models: Array, data: Array) -> None:
    for column in range(models.shape[1]):
        total = 0.0
        for cell in range(widths.size):
            total += widths[cell] * models[cell, column]
            data[cell, column] = total


@compiled
def sum_up(widths: Array, data: Array, models: Array) -> None:
    for column in range(data.shape[1]):
        total = 0.0
        for height in range(widths.size):
            cell = np.uint64(widths.size - 1 - height)
            total += data[cell, column]
            models[cell, column] = widths[cell] * total
