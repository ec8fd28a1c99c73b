"""Compiled tracers, which find the cells that a segment crosses and its length in each.

Each keeps to a slab of the grid, a range of rows along axis 0. Slabs let threads add to one image
without locks or private copies. A length never depends on the slab that it was found in, so the
forward and the adjoint use the very same matrix.
"""

import numpy as np
from numba.extending import register_jitable

from ..core._arrays import Array
from ._ray_segments import Segments

# Compiled into their callers. They allocate nothing, so they need not count references, which
# would cost as much as tracing a short segment.
tracer = register_jitable(_nrt=False, error_model="numpy")

Slab = tuple[int, int]
Axis = tuple[float, float, float, int, int]

LIST, GATHER, SCATTER = range(3)
_BITS = 62  # of a fixed-point position within a cell
_ONE = 2**_BITS


@tracer
def _part_in_slab(
    segments: Segments, segment: int, slab: Slab, margin: float, extent: float
) -> tuple[float, float]:
    """Where a segment that runs from 0 to ``extent`` enters and leaves; in reverse if it misses."""
    start, step = segments.starts[segment, 0], segments.steps[segment, 0] / extent
    bottom, top = segments.edges[0, slab[0]] - margin, segments.edges[0, slab[1]] + margin
    if step == 0:
        return (0.0, extent) if bottom <= start <= top else (extent, 0.0)
    to_bottom, to_top = (bottom - start) / step, (top - start) / step
    return max(min(to_bottom, to_top), 0.0), min(max(to_bottom, to_top), extent)


@tracer
def walk(segments: Segments, segment: int, slab: Slab, cells: Array, lengths: Array) -> int:
    """Any grid: go from each grid line to whichever comes next. Returns the number of entries."""
    x, y, z = segments.starts[segment, 0], segments.starts[segment, 1], segments.starts[segment, 2]
    dx, dy, dz = segments.steps[segment, 0], segments.steps[segment, 1], segments.steps[segment, 2]
    extent = abs(dx) + abs(dy) + abs(dz)  # as a measure, it keeps lengths along an axis exact
    enter, leave = _part_in_slab(segments, segment, slab, 0.0, extent)
    if not enter < leave:
        return 0
    dx, dy, dz, scale = dx / extent, dy / extent, dz / extent, segments.lengths[segment] / extent
    edges, (nx, ny, nz), (row, line, _) = segments.edges, segments.shape, segments.strides
    i, di, meet_x = _line_ahead(edges[0], nx, x, dx, enter)
    j, dj, meet_y = _line_ahead(edges[1], ny, y, dy, enter)
    k, dk, meet_z = _line_ahead(edges[2], nz, z, dz, enter)
    # Rounding leaves a longer sliver at a corner the shallower the segment passes it.
    sliver = segments.sliver / max(min(abs(dx) or 1.0, abs(dy) or 1.0, abs(dz) or 1.0), 0.01)

    cell, count = (i - (di > 0)) * row + (j - (dj > 0)) * line + k - (dk > 0), 0
    while True:
        meet = min(meet_x, meet_y, meet_z, leave)
        cells[count], lengths[count] = cell, (meet - enter) * scale
        count += meet - enter > sliver
        enter = meet
        if meet == leave:
            return count
        if meet == meet_x:
            i, cell = i + di, cell + di * row
            if not 0 <= i <= nx:
                return count
            meet_x = (edges[0, i] - x) / dx
        elif meet == meet_y:
            j, cell = j + dj, cell + dj * line
            if not 0 <= j <= ny:
                return count
            meet_y = (edges[1, j] - y) / dy
        else:
            k, cell = k + dk, cell + dk
            if not 0 <= k <= nz:
                return count
            meet_z = (edges[2, k] - z) / dz


@tracer
def _line_ahead(
    edges: Array, count: int, start: float, step: float, enter: float
) -> tuple[int, int, float]:
    """The first line met after ``enter``, the direction of travel, and when it is met."""
    low, high = 0, count
    while high - low > 1:
        middle = (low + high) // 2
        gap = edges[middle] - start
        below = gap < 0 if step == 0 else (gap / step <= enter) == (step > 0)
        low, high = (middle, high) if below else (low, middle)
    line, direction = (high, 1) if step > 0 else (low, -1)
    return line, direction, np.inf if step == 0 else (edges[line] - start) / step


@tracer
def sweep_2d(
    segments: Segments, segment: int, slab: Slab,
    action: int, source: Array, target: Array, cells: Array, value: float,
) -> tuple[int, float]:  # fmt: skip
    """Even cells in 2-D: cross layers along u, the axis on which the segment moves farther.

    A layer holds at most one crossing of the other axis, v, which is followed in fixed point.
    LIST fills ``cells`` and ``target`` and returns their count, GATHER returns the integral of
    ``source``, and SCATTER spreads ``value`` over ``target``.
    """
    enter, leave = _part_in_slab(segments, segment, slab, 2 * segments.sliver, 1.0)
    a, b = _rising(segments, segment, 0), _rising(segments, segment, 1)
    (du, u0, last_u, stride_u, offset_u), (dv, v0, last_v, stride_v, offset_v) = (
        (a, b) if a[0] >= b[0] else (b, a)
    )
    sliver, real = segments.sliver, target.dtype.type
    if enter > leave or du <= sliver:
        return 0, 0.0
    layer, last = _layers(u0, du, last_u, enter, leave, sliver)
    low, high = slab[0] * segments.strides[0], slab[1] * segments.strides[0]
    slope, run, scale = dv / du, du / max(dv, sliver * du), value * segments.lengths[segment] / du
    # Positions carry a bias, so that a corner missed by rounding counts as met.
    anchor, bias, rise = int(u0), int(sliver * _ONE), int(slope * _ONE)
    v = v0 + slope * (anchor - u0)
    anchored = int((v - np.floor(v)) * _ONE) + bias
    count, total = 0, 0.0

    # Layers at either end may be cut short, or lie partly in another slab.
    for from_end in (True, False):
        while layer <= last:
            k = last if from_end else layer
            position = (anchored + (k - anchor) * rise) & (_ONE - 1)  # exact, even on overflow
            row = np.rint(v + slope * (k - anchor) - position / _ONE)
            _, crosses, beyond = _advance(position, rise, bias)
            base = offset_u + offset_v + k * stride_u
            cell = base + int(min(max(row, 0.0), last_v)) * stride_v
            other = base + int(min(max(row + crosses, 0.0), last_v)) * stride_v
            begin, end = max(u0 - k, 0.0), min(u0 + du - k, 1.0)
            whole = end - begin == 1 and 0 <= row <= last_v - crosses
            if whole and low <= cell < high and low <= other < high:
                break
            split, least = 1 - beyond / _ONE * run, min(sliver * run, (end - begin) / 2)
            split = begin if split < begin + least else end if split > end - least else split
            for at, length in ((cell, split - begin), (other, end - split)):
                if length > 0 and low <= at < high:
                    if action == GATHER:
                        total += length * source[at]
                    elif action == SCATTER:
                        target[at] += scale * length
                    else:
                        cells[count], target[count], count = at, scale * length, count + 1
            layer, last = (layer, last - 1) if from_end else (layer + 1, last)

    # The whole layers between them need no checks. Unsigned indices spare Numba's wrap-around.
    full, unit = real(scale), real(scale * run / _ONE)
    for _ in range(last + 1 - layer):
        position, crosses, beyond = _advance(position, rise, bias)
        here, there = np.uint64(cell), np.uint64(cell + crosses * stride_v)
        if action == GATHER:
            total += source[here] + real(beyond) * real(run / _ONE) * (source[there] - source[here])
        elif action == SCATTER:
            target[here] += full - real(beyond) * unit
            target[there] += real(beyond) * unit
        else:
            free, following = np.uint64(count), np.uint64(count + 1)
            cells[free], target[free] = here, full - real(beyond) * unit
            cells[following], target[following] = there, real(beyond) * unit
            count += 1 + (beyond > 0)
        cell += crosses * stride_v + stride_u
    return count, scale * total


@tracer
def _advance(position: int, rise: int, bias: int) -> tuple[int, int, int]:
    """Cross a layer: the new position, 1 if that is in the next cell, and how far into it."""
    position += rise
    beyond = position - _ONE - bias
    return position & (_ONE - 1), position >> _BITS, beyond & ((bias - beyond) >> 63)


@tracer
def sweep_3d(segments: Segments, segment: int, slab: Slab, cells: Array, lengths: Array) -> int:
    """Even cells in 3-D: cross layers along u, the axis on which the segment moves farthest.

    A layer holds at most one crossing of each other axis, v and w. So it gives three entries, some
    of no length, from a loop that has no branch and vectorises. Returns the number of entries.
    """
    sliver = segments.sliver
    enter, leave = _part_in_slab(segments, segment, slab, 2 * sliver, 1.0)
    if enter > leave:
        return 0
    a, b = _rising(segments, segment, 0), _rising(segments, segment, 1)
    c = _rising(segments, segment, 2)
    a, b = (a, b) if a[0] >= b[0] else (b, a)
    a, c = (a, c) if a[0] >= c[0] else (c, a)
    du, u0, last_u, stride_u, offset_u = a
    dv, v0, last_v, stride_v, offset_v = b
    dw, w0, last_w, stride_w, offset_w = c
    if du <= sliver:
        return 0
    first, last = _layers(u0, du, last_u, enter, leave, sliver)
    scale, offset = segments.lengths[segment] / du, offset_u + offset_v + offset_w
    for k in range(last + 1 - first):
        layer = segments.edges[0, np.uint64(first + k)]
        u = max(layer, u0)
        depth = min(layer + 1, u0 + du) - u
        row, to_v = _next_line(v0 + dv / du * (u - u0), du / dv, last_v, depth, sliver)
        column, to_w = _next_line(w0 + dw / du * (u - u0), du / dw, last_w, depth, sliver)
        cell = offset + layer * stride_u + row * stride_v + column * stride_w
        move_v, move_w = stride_v if to_v < depth else 0.0, stride_w if to_w < depth else 0.0
        first_move = move_v if to_v < to_w else move_w
        near, far = min(to_v, to_w), max(to_v, to_w)
        near = far if far - near < sliver else near
        at = np.uint64(3 * k), np.uint64(3 * k + 1), np.uint64(3 * k + 2)
        cells[at[0]], lengths[at[0]] = np.int32(cell), scale * near
        cells[at[1]], lengths[at[1]] = np.int32(cell + first_move), scale * (far - near)
        cells[at[2]], lengths[at[2]] = np.int32(cell + move_v + move_w), scale * (depth - far)

    count, low, high = np.uint64(0), slab[0] * segments.strides[0], slab[1] * segments.strides[0]
    for entry in range(3 * (last + 1 - first)):
        index, length = cells[entry], lengths[entry]
        cells[count], lengths[count] = index, length
        count += np.uint64((length != 0) & (low <= index) & (index < high))
    return np.int64(count).item()


@tracer
def _next_line(
    position: float, run: float, last: float, depth: float, sliver: float
) -> tuple[float, float]:
    """The cell at ``position``, and how far into a layer of ``depth`` the segment leaves it."""
    cell = min(np.floor(position + sliver), last)
    distance = (cell + 1 - position) * run
    return cell, distance if distance < depth - sliver * run else depth


@tracer
def _rising(segments: Segments, segment: int, axis: int) -> Axis:
    """An axis, mirrored if the segment falls along it: step, start, last cell, stride, offset."""
    start, step = segments.starts[segment, axis], segments.steps[segment, axis]
    count, stride = segments.shape[axis], segments.strides[axis]
    if step < 0:
        return -step, count - start, count - 1.0, -stride, (count - 1) * stride
    return abs(step), start, count - 1.0, stride, 0


@tracer
def _layers(
    start: float, step: float, last: float, enter: float, leave: float, sliver: float
) -> tuple[int, int]:
    """The first and the last layer between those fractions of the segment."""
    first = max(start + sliver, start + enter * step)
    return int(first), int(min(start + step - sliver, start + leave * step, last))
