"""A step on the dual of total variation, in one pass over memory.

Models have shape (channels, cells), and duals (axes, channels, cells). The neighbour of a cell
along axis a lies ``strides[a]`` ahead, and the dual is zero where there is none. Indices are
unsigned, which lets the loops vectorise.
"""

import numpy as np

from ..core._arrays import Array
from ..core._compiled import compiled_reordering
from ..operators._gradient_kernel import run_from

_BLOCK = 1024  # Each loop finds this many cells in the nearest cache.


@compiled_reordering
def sweep(
    z: Array, box: Array, p: Array, old: Array, new: Array, x: Array, lengths: Array,
    strides: Array, pulls: Array, pushes: Array, mix: Array, isotropic: bool, start: int, stop: int,
) -> tuple[float, float]:  # fmt: skip
    """For q = mix[0] · p − mix[1] · old and u = clip(z − Dᴴq), fill ``new`` with q + D u, projected
    on the unit balls. Given room in ``x``, it stores u there instead, and returns Σ|D u| and
    ⟨p, D u⟩. The weights of the axes are ``pulls`` in Dᴴ and ``pushes`` in D.
    """
    reach, one, measuring = strides.max(), mix[2], x.size > 0
    block, ahead, back = max(_BLOCK, reach), one - one if measuring else mix[0], mix[1]
    u, squares = np.empty((len(z), block + reach), z.dtype), np.zeros(block, z.dtype)
    done, total, along = start, 0.0, 0.0
    for left in range(start, stop, block):
        right, last = min(left + block, stop), min(min(left + block, stop) + reach, z.shape[1])
        cells, first = range(np.uint64(right - left)), np.uint64(left)
        for c in range(len(z)):  # The cells that lay ahead of the last block begin this one.
            for j in range(np.uint64(done - left)):
                u[c, j] = u[c, np.uint64(block) + j]
        _fill_model(u, z, box, p, old, strides, pulls, mix, left, done, last)
        done = last
        for c in range(len(x)):
            for j in cells:
                x[c, first + j] = u[c, j]
        for a in range(len(p)):
            for c in range(len(z)):
                i, push = left, pushes[a]
                while i < right:
                    end, _, has_ahead = run_from(i, right, lengths[a], strides[a])
                    step = np.uint64(strides[a] * has_ahead)
                    for j in range(np.uint64(i - left), np.uint64(end - left)):
                        t = ahead * p[a, c, first + j] - back * old[a, c, first + j]
                        new[a, c, first + j] = t = t + push * (u[c, j + step] - u[c, j])
                        squares[j] += t * t
                    i = end
                if measuring:
                    for j in cells:
                        along += np.float64(p[a, c, first + j]) * np.float64(new[a, c, first + j])
            if isotropic and a + 1 < len(p):
                continue
            if measuring:
                for j in cells:
                    total += np.sqrt(squares[j])
            else:
                for j in cells:
                    squares[j] = one / np.sqrt(max(squares[j], one))
                for member in range(0 if isotropic else a, a + 1):
                    for c in range(len(z)):
                        for j in cells:
                            new[member, c, first + j] *= squares[j]
            for j in cells:
                squares[j] = 0
    return total, along


@compiled_reordering
def _fill_model(
    u: Array, z: Array, box: Array, p: Array, old: Array, strides: Array, pulls: Array, mix: Array,
    left: int, start: int, stop: int,
) -> None:  # fmt: skip
    """Cells ``start`` to ``stop`` of u, which begins at cell ``left``."""
    first, begin, end = np.uint64(left), np.uint64(start - left), np.uint64(stop - left)
    for c in range(len(z)):
        for j in range(begin, end):
            u[c, j] = z[c, first + j]
        for a in range(len(p)):
            ahead, back, step = mix[0] * pulls[a], mix[1] * pulls[a], np.uint64(strides[a])
            edge = np.uint64(min(max(strides[a], start), stop) - left)
            for j in range(begin, edge):
                u[c, j] += ahead * p[a, c, first + j] - back * old[a, c, first + j]
            for j in range(edge, end):
                i = first + j
                change = ahead * (p[a, c, i] - p[a, c, i - step])
                u[c, j] += change - back * (old[a, c, i] - old[a, c, i - step])
        if box.size:
            for j in range(begin, end):
                u[c, j] = min(max(u[c, j], box[0, c, first + j]), box[1, c, first + j])
