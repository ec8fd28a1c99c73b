"""Compiled ray tracing, and the products built on it.

A tracer lists the cells that a segment crosses within a slab of the grid, rows ``low`` to
``high`` of axis 0, and its length in each. Slabs keep the cells in use within the cache, and let
threads add to one image without locks or private copies. A length never depends on the slab it
was found in, so the forward and the adjoint use the very same matrix.
"""

import numpy as np

from ..core._arrays import Array
from ..core._compiled import compiled, compiled_reordering
from ._ray_segments import Segments

_WIDE = 8  # from this many columns on, the inner loop runs across them

Axis = tuple[float, float, float, float, float]


@compiled_reordering
def project(
    segments: Segments, rays: tuple[int, int], slabs: Array, cells: Array, lengths: Array,
    models: Array, data: Array,
) -> None:  # fmt: skip
    """Add the given range of rows of G·models to ``data``."""
    columns = models.shape[1]
    for slab in range(slabs.size - 1):
        for ray in range(rays[0], rays[1]):
            for segment in range(segments.first[ray], segments.first[ray + 1]):
                begin, end = _trace(segments, segment, slabs[slab], slabs[slab + 1], cells, lengths)
                if columns >= _WIDE:
                    for entry in range(_drop_zeros(cells, lengths, begin, end)):
                        cell, length = cells[entry], lengths[entry]
                        for column in range(columns):
                            data[ray, column] += length * models[cell, column]
                    continue
                for column in range(columns):
                    total = data[ray, column]
                    for entry in range(np.uint64(begin), np.uint64(end)):
                        total += lengths[entry] * models[cells[entry], column]
                    data[ray, column] = total


@compiled_reordering
def backproject(
    segments: Segments, slabs: Array, cells: Array, lengths: Array, data: Array, models: Array
) -> None:
    """Add the rows of Gᵀ·data that lie in the given slabs to ``models``."""
    columns = models.shape[1]
    for slab in range(slabs.size - 1):
        for ray in range(len(data)):
            for segment in range(segments.first[ray], segments.first[ray + 1]):
                begin, end = _trace(segments, segment, slabs[slab], slabs[slab + 1], cells, lengths)
                if columns >= _WIDE:
                    for entry in range(_drop_zeros(cells, lengths, begin, end)):
                        cell, length = cells[entry], lengths[entry]
                        for column in range(columns):
                            models[cell, column] += length * data[ray, column]
                    continue
                for column in range(columns):
                    value = data[ray, column]
                    for entry in range(np.uint64(begin), np.uint64(end)):
                        models[cells[entry], column] += lengths[entry] * value


@compiled
def add_squares(
    segments: Segments, slabs: Array, cells: Array, lengths: Array, sums: Array
) -> None:
    """Add the squared length of every segment in each cell of the given slabs to ``sums``."""
    for slab in range(slabs.size - 1):
        for segment in range(segments.lengths.size):
            begin, end = _trace(segments, segment, slabs[slab], slabs[slab + 1], cells, lengths)
            for entry in range(begin, end):
                sums[cells[entry]] += lengths[entry] * lengths[entry]


@compiled
def list_entries(
    segments: Segments, slabs: Array, cells: Array, lengths: Array,
    pointers: Array, indices: Array, values: Array,
) -> None:  # fmt: skip
    """Fill in the CSR form; with empty ``indices`` and ``values``, only its row pointers."""
    count = 0
    for ray in range(pointers.size - 1):
        for segment in range(segments.first[ray], segments.first[ray + 1]):
            begin, end = _trace(segments, segment, slabs[0], slabs[-1], cells, lengths)
            for entry in range(_drop_zeros(cells, lengths, begin, end)):
                if count < values.size:
                    indices[count], values[count] = cells[entry], lengths[entry]
                count += 1
        pointers[ray + 1] = count


@compiled
def _drop_zeros(cells: Array, lengths: Array, begin: int, end: int) -> int:
    """Move the entries of some length to the front, and count them."""
    count = np.uint64(0)
    for entry in range(np.uint64(begin), np.uint64(end)):
        length = lengths[entry]
        cells[count], lengths[count] = cells[entry], length
        count += np.uint64(length != 0)
    return np.int64(count)


@compiled
def _trace(
    segments: Segments, segment: int, low: int, high: int, cells: Array, lengths: Array
) -> tuple[int, int]:
    """Fill ``cells`` and ``lengths``; return the range of entries that holds the answer."""
    start, step = segments.starts[segment, 0], segments.steps[segment, 0]
    margin = 2 * segments.sliver if segments.uniform else 0.0
    bottom, top = segments.edges[0, low] - margin, segments.edges[0, high] + margin
    if max(start, start + step) < bottom or min(start, start + step) > top:
        return 0, 0
    enter, leave = 0.0, 1.0
    if step != 0:
        to_bottom, to_top = (bottom - start) / step, (top - start) / step
        enter, leave = max(min(to_bottom, to_top), 0.0), min(max(to_bottom, to_top), 1.0)
    if not segments.uniform:
        return 0, _walk(segments, segment, enter, leave, cells, lengths)

    begin, end = 0, _sweep(segments, segment, enter, leave, cells, lengths)
    row = segments.shape[1] * segments.shape[2]
    while begin < end and not low * row <= cells[begin] < high * row:
        begin += 1
    while begin < end and not low * row <= cells[end - 1] < high * row:
        end -= 1
    return begin, end


@compiled
def _sweep(
    segments: Segments, segment: int, enter: float, leave: float, cells: Array, lengths: Array
) -> int:
    """Even cells: cross whole layers along u, the axis on which the segment moves farthest.

    In one layer it meets at most one line of each other axis, v and w. So every layer gives two
    entries (three in 3-D), some of no length, and the loops have no branch and vectorise.
    """
    _, n1, n2 = segments.shape
    starts, steps = segments.starts, segments.steps
    a = _rising(starts[segment, 0], steps[segment, 0], segments.shape[0], n1 * n2)
    b = _rising(starts[segment, 1], steps[segment, 1], n1, n2)
    c = _rising(starts[segment, 2], steps[segment, 2], n2, 1)
    a, b = (a, b) if a[0] >= b[0] else (b, a)
    b, c = (b, c) if b[0] >= c[0] else (c, b)
    a, b = (a, b) if a[0] >= b[0] else (b, a)
    du, u0, last_u, stride_u, offset_u = a
    dv, v0, last_v, stride_v, offset_v = b
    dw, w0, last_w, stride_w, offset_w = c
    sliver, offset = segments.sliver, offset_u + offset_v + offset_w
    if du <= sliver:
        return 0

    first = int(max(u0 + sliver, u0 + enter * du))
    layers = int(min(u0 + du - sliver, u0 + leave * du, last_u)) + 1 - first
    scale, u1 = segments.lengths[segment] / du, u0 + du
    slope_v, slope_w, run_v, run_w = dv / du, dw / du, du / dv, du / dw
    if dw == 0:
        offset += int(w0) * stride_w
        for k in range(layers):
            layer = segments.edges[0, np.uint64(first + k)]
            u = max(layer, u0)
            depth = min(layer + 1, u1) - u
            row, to_v = _next_line(v0 + slope_v * (u - u0), run_v, last_v, depth, sliver)
            cell = offset + layer * stride_u + row * stride_v
            cells[2 * k] = np.int32(cell)
            cells[2 * k + 1] = np.int32(cell + (stride_v if to_v < depth else 0.0))
            lengths[2 * k] = scale * to_v
            lengths[2 * k + 1] = scale * (depth - to_v)
        return 2 * layers

    for k in range(layers):
        layer = segments.edges[0, np.uint64(first + k)]
        u = max(layer, u0)
        depth = min(layer + 1, u1) - u
        row, to_v = _next_line(v0 + slope_v * (u - u0), run_v, last_v, depth, sliver)
        column, to_w = _next_line(w0 + slope_w * (u - u0), run_w, last_w, depth, sliver)
        cell = offset + layer * stride_u + row * stride_v + column * stride_w
        move_v, move_w = stride_v if to_v < depth else 0.0, stride_w if to_w < depth else 0.0
        near, far = min(to_v, to_w), max(to_v, to_w)
        near = far if far - near < sliver else near
        cells[3 * k] = np.int32(cell)
        cells[3 * k + 1] = np.int32(cell + (move_v if to_v < to_w else move_w))
        cells[3 * k + 2] = np.int32(cell + move_v + move_w)
        lengths[3 * k] = scale * near
        lengths[3 * k + 1] = scale * (far - near)
        lengths[3 * k + 2] = scale * (depth - far)
    return 3 * layers


@compiled
def _rising(start: float, step: float, count: int, stride: int) -> Axis:
    """An axis, mirrored if the segment falls along it: step, start, last cell, stride, offset."""
    if step < 0:
        return -step, count - start, count - 1.0, -float(stride), (count - 1.0) * stride
    return abs(step), start, count - 1.0, float(stride), 0.0


@compiled
def _next_line(
    position: float, run: float, last: float, depth: float, sliver: float
) -> tuple[float, float]:
    """The cell at ``position``, and how far into a layer of ``depth`` the segment leaves it."""
    cell = min(np.floor(position + sliver), last)
    distance = (cell + 1 - position) * run
    return cell, distance if distance < depth - sliver * run else depth


@compiled
def _walk(
    segments: Segments, segment: int, enter: float, leave: float, cells: Array, lengths: Array
) -> int:
    """Uneven cells: go from each grid line to whichever line the segment meets next."""
    edges, length = segments.edges, segments.lengths[segment]
    _, n1, n2 = segments.shape
    x, y, z = segments.starts[segment, 0], segments.starts[segment, 1], segments.starts[segment, 2]
    dx, dy, dz = segments.steps[segment, 0], segments.steps[segment, 1], segments.steps[segment, 2]
    i, di, meet_x = _line_ahead(edges, 0, segments.shape[0], x, dx, enter)
    j, dj, meet_y = _line_ahead(edges, 1, n1, y, dy, enter)
    k, dk, meet_z = _line_ahead(edges, 2, n2, z, dz, enter)
    cell = ((i - (di > 0)) * n1 + j - (dj > 0)) * n2 + k - (dk > 0)
    count = 0
    while True:
        meet = min(meet_x, meet_y, meet_z, leave)
        cells[count], lengths[count] = cell, (meet - enter) * length
        count += (meet - enter) * length > segments.sliver
        enter = meet
        if meet == leave:
            return count
        if meet == meet_x:
            i, cell = i + di, cell + di * n1 * n2
            if not 0 <= i <= segments.shape[0]:
                return count
            meet_x = (edges[0, i] - x) / dx
        elif meet == meet_y:
            j, cell = j + dj, cell + dj * n2
            if not 0 <= j <= n1:
                return count
            meet_y = (edges[1, j] - y) / dy
        else:
            k, cell = k + dk, cell + dk
            if not 0 <= k <= n2:
                return count
            meet_z = (edges[2, k] - z) / dz


@compiled
def _line_ahead(
    edges: Array, axis: int, count: int, start: float, step: float, enter: float
) -> tuple[int, int, float]:
    """The first line met after fraction ``enter`` of the segment, the direction, and when."""
    low, high = 0, count
    while high - low > 1:
        middle = (low + high) // 2
        gap = edges[axis, middle] - start
        below = gap < 0 if step == 0 else (gap / step <= enter) == (step > 0)
        low, high = (middle, high) if below else (low, middle)
    line, direction = (high, 1) if step > 0 else (low, -1)
    return line, direction, np.inf if step == 0 else (edges[axis, line] - start) / step
