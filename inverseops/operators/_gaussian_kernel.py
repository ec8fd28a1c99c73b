"""Compiled products of a Gaussian with the box of cells around each point.

A box is a list of lines along the last axis. Its weights are the product of one scale a line and
one run of weights that all lines share.
"""

import math
from typing import Any

import numpy as np

from ..core._arrays import Array
from ..core._compiled import compiled, compiled_reordering

Layout = tuple[Any, ...]  # order, points, boxes, alpha, shape, steps, centers, widths
Scratch = tuple[Array, Array, Array]  # where lines start, their scales, the run

_RESTART = 16  # steps of a recurrence before its rounding errors would show


@compiled_reordering
def gather(
    layout: Layout, rows: tuple[int, int], scratch: Scratch, models: Array, data: Array
) -> None:
    starts, scales, run = scratch
    flat, columns = models.reshape(-1), models.shape[1]
    for point in layout[0]:
        lines, length = _box(layout, point, rows, scratch)
        for line in range(lines):
            start = np.uint64(starts[line])
            if columns == 1:
                total = flat.dtype.type(0)
                for k in range(np.uint64(length)):
                    total += run[k] * flat[start + k]
                data[point, 0] += scales[line] * total
                continue
            for k in range(np.uint64(length)):
                weight = scales[line] * run[k]
                for column in range(columns):
                    data[point, column] += weight * models[start + k, column]


@compiled_reordering
def spread(
    layout: Layout, rows: tuple[int, int], scratch: Scratch, data: Array, models: Array
) -> None:
    starts, scales, run = scratch
    flat, columns = models.reshape(-1), models.shape[1]
    for point in layout[0]:
        lines, length = _box(layout, point, rows, scratch)
        for line in range(lines):
            start = np.uint64(starts[line])
            if columns == 1:
                value = scales[line] * data[point, 0]
                for k in range(np.uint64(length)):
                    flat[start + k] += value * run[k]
                continue
            for k in range(np.uint64(length)):
                weight = scales[line] * run[k]
                for column in range(columns):
                    models[start + k, column] += weight * data[point, column]


@compiled
def _box(layout: Layout, point: int, rows: tuple[int, int], scratch: Scratch) -> tuple[int, int]:
    """Fill ``scratch`` for the part of a box within ``rows`` of axis 0: its lines, their length."""
    _, points, boxes, alpha, shape, steps, centers, widths = layout
    starts, scales, run = scratch
    lines, length, starts[0], scales[0] = 1, 0, 0, 1.0
    for axis in range(shape.size):
        low, high = boxes[point, axis, 0], boxes[point, axis, 1]
        first, stop = (max(low, rows[0]), min(high, rows[1])) if axis == 0 else (low, high)
        length, step = stop - first, steps[axis]
        if length <= 0:
            return 0, 0

        # On an even axis, the ratio of neighbouring weights changes by a constant factor.
        stride = _RESTART if step else 1
        change = math.exp(-2 * alpha * step * step)
        for restart in range(first - (first - low) % stride, stop, stride):
            distance = centers[axis, restart] - points[point, axis]
            weight = widths[axis, restart] * math.exp(-alpha * distance * distance)
            ratio = math.exp(min(-alpha * step * (2 * distance + step), 700)) if step else 1.0
            for cell in range(restart, min(restart + stride, stop)):
                run[max(cell - first, 0)] = weight
                weight, ratio = weight * ratio, ratio * change

        copies = length if axis < shape.size - 1 else 1
        for line in range(lines - 1, -1, -1):
            start, scale = starts[line] * shape[axis] + first, scales[line]
            for k in range(copies):
                starts[line * copies + k] = start + k
                scales[line * copies + k] = scale * run[k] if axis < shape.size - 1 else scale
        lines *= copies
    return lines, length
