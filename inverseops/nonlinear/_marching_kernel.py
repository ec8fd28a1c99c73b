"""First arrivals at the corners of cells of constant slowness, and their exact derivative.

Corners are settled in order of time, as in fast marching. By Huygens' principle a corner x takes
the least T(y) + s·|x − y| over the points y on the far faces of the cells around it. Between
corners, T is the distance r from the source times a linear function, which is exact in a uniform
medium. A step along a face or an edge takes the least slowness beside it, which gives head waves.

So each time is a sum of earlier times and of one slowness, with weights that are not negative.
Those sums, in order, are the tape. The times are minima, so the tape is also their derivative.

A 2-D mesh has one corner along its first axis. The source is the origin, and lies on a corner.
"""

import math
from typing import Any

import numpy as np

from ..core._arrays import Array
from ..core._compiled import compiled

_UNSEEN, _SETTLED = -1, -2  # These stand in place of a position in the heap.
_TIE = 1e-13  # Slownesses this close share a step along their common face.
_FLAT = 1e-15  # A Newton step that would gain less than this share of the time ends the search.
_NEWTON_STEPS = 40  # Four or five steps are usual, and slivers of cells take more.
_PATH_STEP = 0.5  # A path advances by this share of a cell's width.


@compiled
def _rise(heap: Array, place: Array, T: Array, at: int, node: int) -> None:
    while at > 0 and T[heap[(at - 1) >> 1]] > T[node]:
        heap[at] = heap[(at - 1) >> 1]
        place[heap[at]] = at
        at = (at - 1) >> 1
    heap[at], place[node] = node, at


@compiled
def _sink(heap: Array, place: Array, T: Array, size: int) -> None:
    """Refill the top of the heap with the entry that now lies just past its end."""
    node, at = heap[size], 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and T[heap[child + 1]] < T[heap[child]]:
            child += 1
        if T[heap[child]] >= T[node]:
            break
        heap[at] = heap[child]
        place[heap[at]] = at
        at = child
    heap[at], place[node] = node, at


@compiled
def _dot(a: Any, b: Any) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def _minus(a: Any, b: Any) -> Any:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@compiled
def _on_simplex(a: Any, e: Any, f: Any, u: float, v: float) -> Any:
    return a[0] + u * e[0] + v * f[0], a[1] + u * e[1] + v * f[1], a[2] + u * e[2] + v * f[2]


@compiled
def _least_time(x: Any, a: Any, e: Any, f: Any, tau: Any, s: float, best: float) -> Any:
    """Minimise |y|·τ(y) + s·|x − y| over y = a + u·e + v·f inside a triangle, or an edge if f = 0.

    ``tau`` holds τ at a and its changes along e and f. Returns (time, u, v, |y|, |x − y|), with
    an infinite time if the minimum is on the boundary or is no less than ``best``.
    """
    ee, ef, ff = _dot(e, e), _dot(e, f), _dot(f, f)
    edge = ff == 0
    u, v = (0.5, 0.0) if edge else (1 / 3, 1 / 3)
    du = dv = 0.0
    previous = math.inf
    for _ in range(_NEWTON_STEPS):
        y = _on_simplex(a, e, f, u, v)
        z = _minus(y, x)
        r, d = math.sqrt(_dot(y, y)), math.sqrt(_dot(z, z))
        slowness = tau[0] + u * tau[1] + v * tau[2]
        time = r * slowness + s * d
        if time > previous * (1 + _FLAT):  # The step went too far.
            du, dv = du / 2, dv / 2
            u, v = u - du, v - dv
            continue
        previous, per_r, per_d = time, 1 / r, 1 / d
        re, rf, de, df = (
            _dot(y, e) * per_r,
            _dot(y, f) * per_r,
            _dot(z, e) * per_d,
            _dot(z, f) * per_d,
        )
        gu, gv = slowness * re + r * tau[1] + s * de, slowness * rf + r * tau[2] + s * df
        if time - gu * u - gv * v + min(0.0, gu, gv) >= best:  # The tangent is a lower bound.
            break
        p, q = abs(slowness) * per_r, s * per_d
        huu, hvv = p * (ee - re * re) + q * (ee - de * de), p * (ff - rf * rf) + q * (ff - df * df)
        huv = p * (ef - re * rf) + q * (ef - de * df)
        # τ's slope adds this curvature, unless that makes the problem concave.
        fuu, fvv = huu + 2 * re * tau[1], hvv + 2 * rf * tau[2]
        fuv = huv + re * tau[2] + rf * tau[1]
        if fuu > 0 and (edge or fuu * fvv > fuv * fuv):
            huu, huv, hvv = fuu, fuv, fvv
        if edge:
            du = min(max(-gu / huu, -u), 1 - u)
        else:
            determinant = huu * hvv - huv * huv
            du, dv = (huv * gv - hvv * gu) / determinant, (huv * gu - huu * gv) / determinant
            shrink = max(1.0, abs(du), abs(dv))
            du, dv = du / shrink, dv / shrink
        if not -(gu * du + gv * dv) > _FLAT * time:
            if u > 0 and u + v < 1 and (edge or v > 0):
                return time, u, v, r, d
            break
        u, v = u + du, v + dv
        if min(u, v, 1 - u - v) < -1:  # A neighbouring simplex holds the minimum.
            break
    return math.inf, 0.0, 0.0, 0.0, 0.0


@compiled
def _beside(index: int, step: int, cells: int) -> Any:
    """The range of cells along one axis that touch a step from this corner."""
    return max(index - (step <= 0), 0), min(index + (step >= 0), cells)


@compiled
def _least_beside(slowness: Array, i: int, j: int, k: int, si: int, sj: int, sk: int) -> float:
    least = math.inf
    for a in range(*_beside(i, si, slowness.shape[0])):
        for b in range(*_beside(j, sj, slowness.shape[1])):
            for c in range(*_beside(k, sk, slowness.shape[2])):
                least = min(least, slowness[a, b, c])
    return least


@compiled
def march(axes: Any, slowness: Array, source: int, wanted: Array, stencil: Any) -> Any:
    """Settle corners until all the ``wanted`` ones are.

    Returns the order of settling and, for each corner: its time; the corners that it came from,
    and their weights; the length of its last step; and the signs of that step, backwards.
    """
    X, Y, Z = axes
    steps, starts, simplices = stencil
    ny, nz = Y.size, Z.size
    count = X.size * ny * nz
    strides = steps[:, 0] * ny * nz + steps[:, 1] * nz + steps[:, 2]
    T, tau = np.full(count, np.inf), np.zeros(count)
    parents, weights = np.full((count, 3), -1, np.int32), np.zeros((count, 3))
    lengths, signs = np.zeros(count), np.zeros((count, 3), np.int8)
    heap, order = np.empty(count, np.int32), np.empty(count, np.int32)
    place = np.full(count, _UNSEEN, np.int32)
    T[source], heap[0], size, settled, waiting = 0.0, source, 1, 0, wanted.sum()
    while size and waiting:
        node, size = heap[0], size - 1
        _sink(heap, place, T, size)
        place[node], order[settled] = _SETTLED, node
        settled, waiting = settled + 1, waiting - wanted[node]
        ai, aj, ak = node // (ny * nz), node // nz % ny, node % nz
        a = X[ai], Y[aj], Z[ak]
        ra = math.sqrt(_dot(a, a))
        tau[node] = T[node] / ra if ra else 0.0
        for n in range(len(steps)):  # A neighbour reaches this corner by step n.
            i, j, k = ai - steps[n, 0], aj - steps[n, 1], ak - steps[n, 2]
            if not (0 <= i < X.size and 0 <= j < ny and 0 <= k < nz):
                continue
            target = node - strides[n]
            if place[target] == _SETTLED:
                continue
            x, before = (X[i], Y[j], Z[k]), T[target]
            for row in range(starts[n], starts[n + 1]):
                p, q = simplices[row, 0], simplices[row, 1]
                b = c = -1
                e = f = 0.0, 0.0, 0.0
                rb = rc = 1.0
                if p >= 0:
                    bi, bj, bk = i + steps[p, 0], j + steps[p, 1], k + steps[p, 2]
                    b = target + strides[p]
                    if not (0 <= bi < X.size and 0 <= bj < ny and 0 <= bk < nz):
                        continue
                    if place[b] != _SETTLED or b == source:
                        continue
                    e = _minus((X[bi], Y[bj], Z[bk]), a)
                if q >= 0:
                    ci, cj, ck = i + steps[q, 0], j + steps[q, 1], k + steps[q, 2]
                    c = target + strides[q]
                    if not (0 <= ci < X.size and 0 <= cj < ny and 0 <= ck < nz):
                        continue
                    if place[c] != _SETTLED or c == source:
                        continue
                    f = _minus((X[ci], Y[cj], Z[ck]), a)
                si, sj, sk = simplices[row, 2], simplices[row, 3], simplices[row, 4]
                s = _least_beside(slowness, i, j, k, si, sj, sk)
                if s == math.inf:  # The step would cross the air.
                    continue
                if p < 0:
                    z = _minus(x, a)
                    d = math.sqrt(_dot(z, z))
                    time, u, v, r = T[node] + s * d, 0.0, 0.0, ra
                else:
                    change = tau[node], tau[b] - tau[node], tau[c] - tau[node] if q >= 0 else 0.0
                    time, u, v, r, d = _least_time(x, a, e, f, change, s, T[target])
                if time < T[target]:
                    if p >= 0:
                        rb = T[b] / tau[b]
                    if q >= 0:
                        rc = T[c] / tau[c]
                    T[target], lengths[target] = time, d
                    parents[target, 0], parents[target, 1], parents[target, 2] = node, b, c
                    weights[target, 0] = (1 - u - v) * r / ra if ra else 1.0
                    weights[target, 1], weights[target, 2] = u * r / rb, v * r / rc
                    signs[target, 0], signs[target, 1], signs[target, 2] = si, sj, sk
            if T[target] < before:
                if place[target] == _UNSEEN:
                    place[target], size = size, size + 1
                _rise(heap, place, T, place[target], target)
    return order[:settled], T, parents, weights, lengths, signs


@compiled
def record(axes: Any, slowness: Array, cells: Array, count: int, wanted: Array, front: Any) -> Any:
    """The tape of the corners that the ``wanted`` ones depend on, and each corner's slot on it.

    Slots below ``count`` are the model's cells, which ``cells`` numbers. Row n of the tape, in CSR
    form, gives slot ``count + n`` as a sum over earlier slots.
    """
    order, _, parents, weights, lengths, signs = front
    ny, nz = axes[1].size, axes[2].size
    needed = wanted.copy()
    for node in order[::-1]:
        for n in range(3):
            if needed[node] and parents[node, n] >= 0:
                needed[parents[node, n]] = True
    rows = needed.sum()
    slots, pointers = np.full(needed.size, -1, np.int32), np.zeros(rows + 1, np.int32)
    # A step along an edge has the most entries: one corner, and four cells.
    columns, values = np.empty(5 * rows, np.int32), np.empty(5 * rows)
    row = end = 0
    for node in order:
        if not needed[node]:
            continue
        for n in range(3):
            if parents[node, n] >= 0:
                columns[end], values[end] = slots[parents[node, n]], weights[node, n]
                end += 1
        if parents[node, 0] >= 0:
            i, j, k = node // (ny * nz), node // nz % ny, node % nz
            si, sj, sk = signs[node, 0], signs[node, 1], signs[node, 2]
            least, first = _least_beside(slowness, i, j, k, si, sj, sk), end
            for a in range(*_beside(i, si, slowness.shape[0])):
                for b in range(*_beside(j, sj, slowness.shape[1])):
                    for c in range(*_beside(k, sk, slowness.shape[2])):
                        if slowness[a, b, c] <= least * (1 + _TIE):
                            columns[end] = cells[a, b, c]
                            end += 1
            for n in range(first, end):
                values[n] = lengths[node] / (end - first)
        slots[node], row = count + row, row + 1
        pointers[row] = end
    return pointers, columns[:end].copy(), values[:end].copy(), slots


@compiled
def play(pointers: Array, columns: Array, values: Array, slots: Array) -> None:
    """Fill the slots past the cells; ``slots`` has a column for each member of a batch."""
    first, width = len(slots) - (len(pointers) - 1), slots.shape[1]
    for row in range(len(pointers) - 1):
        if width == 1:
            total = 0.0
            for n in range(pointers[row], pointers[row + 1]):
                total += values[n] * slots[np.uint32(columns[n]), 0]
            slots[first + row, 0] = total
            continue
        into = slots[first + row]
        into[:] = 0.0
        for n in range(pointers[row], pointers[row + 1]):
            value, earlier = values[n], slots[columns[n]]
            for member in range(width):
                into[member] += value * earlier[member]


@compiled
def rewind(pointers: Array, columns: Array, values: Array, slots: Array) -> None:
    """The transpose of `play`: hand what each slot holds back to those it came from."""
    first, width = len(slots) - (len(pointers) - 1), slots.shape[1]
    for row in range(len(pointers) - 2, -1, -1):
        if width == 1:
            held = slots[first + row, 0]
            for n in range(pointers[row], pointers[row + 1]):
                slots[np.uint32(columns[n]), 0] += values[n] * held
            continue
        later = slots[first + row]
        for n in range(pointers[row], pointers[row + 1]):
            value, into = values[n], slots[columns[n]]
            for member in range(width):
                into[member] += value * later[member]


@compiled
def _position(axes: Any, node: int) -> Array:
    X, Y, Z = axes
    return np.array([X[node // (Y.size * Z.size)], Y[node // Z.size % Y.size], Z[node % Z.size]])


@compiled
def _look(axes: Any, front: Any, point: Array) -> Any:
    """At a point: the time, a step back along the ray, and the earliest corner of its cell."""
    _, T, parents, weights, _, _ = front
    low, share, width = np.zeros(3, np.int64), np.zeros(3), np.ones(3)
    for n in range(3):
        if axes[n].size > 1:
            low[n] = min(max(np.searchsorted(axes[n], point[n]) - 1, 0), axes[n].size - 2)
            width[n] = axes[n][low[n] + 1] - axes[n][low[n]]
            share[n] = (point[n] - axes[n][low[n]]) / width[n]
    tau, reached, heading, earliest = 0.0, 0.0, np.zeros(3), -1
    stranded = False
    for corner in range(8 if axes[0].size > 1 else 4):
        node, weight = 0, 1.0
        for n in range(3):
            far = corner >> (2 - n) & 1
            node = node * axes[n].size + low[n] + far
            weight *= share[n] if far else 1 - share[n]
        if earliest < 0 or T[node] < T[earliest]:
            earliest = node
        if parents[node, 0] < 0:
            stranded |= weight > 0 and T[node] > 0
            continue
        x, y, total = _position(axes, node), np.zeros(3), 0.0
        for n in range(3):
            if parents[node, n] >= 0:  # A weight times r is in proportion to a barycentric weight.
                a = _position(axes, parents[node, n])
                part = weights[node, n] * (math.sqrt(_dot(a, a)) or 1.0)
                y, total = y + part * a, total + part
        back = y / total - x
        # Only the turn away from the source is interpolated, so a straight ray stays straight.
        heading += weight * (back / math.sqrt(_dot(back, back)) + x / math.sqrt(_dot(x, x)))
        tau, reached = tau + weight * T[node] / math.sqrt(_dot(x, x)), reached + weight
    heading -= point / (math.sqrt(_dot(point, point)) or 1.0)
    # A cell of the air has a corner that no front reaches, and a path must keep out of it.
    tau = math.inf if stranded else tau / reached if reached else 0.0
    step = _PATH_STEP * heading / max(np.abs(heading / width).max(), 1e-300)
    return tau * math.sqrt(_dot(point, point)), step, earliest


@compiled
def trace(axes: Any, front: Any, receiver: Array) -> Array:
    """The ray from a receiver back to the source, along the directions of arrival."""
    T, parents = front[1], front[2]
    point, points = receiver.copy(), [receiver.copy()]
    time, step, corner = _look(axes, front, point)
    # The cells at the source may be slivers, which a step would jump.
    while T[corner] > 0 and _dot(step, step) < _dot(point, point):
        ahead = point + step
        for n in range(3):
            ahead[n] = min(max(ahead[n], axes[n][0]), axes[n][-1])
        seen = _look(axes, front, ahead)
        if seen[0] < time * (1 - _TIE) and len(points) < T.size:
            point, (time, step, corner) = ahead, seen
        else:  # Where fronts meet their directions cancel, but earlier corners always lead home.
            while T[corner] >= time * (1 - _TIE):
                corner = parents[corner, 0] if parents[corner, 1] < 0 else parents[corner, 1]
            point, time = _position(axes, corner), T[corner]
            _, step, corner = _look(axes, front, point)
        points.append(point)
    path = np.zeros((len(points) + points[-1].any(), 3))
    for n in range(len(points)):
        path[n] = points[n]
    return path
