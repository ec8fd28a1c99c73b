"""Bounded least squares and the lasso, on the few columns that matter.

Unknowns outside the working set rest on a bound or at zero. One product shows which of them want
to move, and those join the set. On its Gram, coordinate descent comes near, and Newton's method
finishes.

References
----------
Johnson and Guestrin (2015), Blitz: a principled meta-algorithm for scaling sparse optimization.
Kim and Park (2011), Fast nonnegative matrix factorization: an active-set-like method.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dsymv

from ..core._arrays import Array
from ..core._vectors import dot
from ..linalg._sizes import EPSILON
from ..linalg._triangular import cholesky, cholesky_inverse, solve_triangular
from ._active_set import Breakpoints, non_negative
from ._columns import Columns, SparseColumns
from ._iterate import Iterate

# A round admits this many unknowns, or half as many as are free already if that is more.
_FEWEST_JOINING = 200
_COMPILING_PAYS = 10**6  # Compiling pays from this many entries of A.
# Coordinate descent runs in bursts of this many sweeps, and a round has at most this many bursts.
_SWEEPS, _MOST_BURSTS = 5, 100
# A sparse round reads this many entries for each one in its columns, if it is rough and if not.
_SPARSE_READS = 5, 50
_NEARLY = 0.9  # An unknown joins a sparse set at this share of the slope that moves it.
_HALVING = 8  # Its gains must halve in this many bursts, or else Newton's method is quicker.
_ROUGH = 0.01  # A round may leave this share of its gain while many unknowns wait to join.
_MOST_STEPS = 12  # A round takes at most this many steps of Newton's method.
_MOST_SETBACKS = 4  # The method gives up after this many rounds in which those were not enough.
_RIDGE = 1e-12  # This share of the diagonal is enough to factor a singular Gram.


def working_set(
    held: Columns | SparseColumns,
    b: Array,
    l2: Array,
    h: Breakpoints,
    x: Array,
    most: int,
    rtol: float,
) -> Iterator[Iterate]:
    """Minimise ‖A x − b‖² + Σ l2 · x² + 2 h(x), or give up if it takes over ``most`` columns."""
    A, shape, x = held.A, x.shape, np.clip(x.ravel(), h.lower, h.upper)
    r, solved = A._push(x.reshape(shape)).ravel() - b if x.any() else -b, False
    setbacks, sparse = 0, isinstance(held, SparseColumns)
    excused = rtol / 4 * h.l1  # Slopes this small leave a duality gap within rtol.
    while True:
        g = A._pull(r.reshape(A.data_shape)).ravel() + l2 * x
        value = dot(r, r) + dot(x, l2 * x) + 2 * h.value(x)
        pull, free = np.abs(h.steepest(x, g)), ~h.corners(x)
        pull[held.members] = 0
        waiting = np.flatnonzero(pull > excused)
        done = solved and not waiting.size
        if done and not h.l1.any():  # If no bound matters, the least of many minima is wanted.
            squares = EPSILON**0.5 * held.gram.diagonal() * (value + EPSILON * dot(b, b))
            if not np.any(g[held.members] ** 2 > squares):
                return
        yield Iterate(x.reshape(shape), value, warm=held, direct=done)
        count = min(most if sparse else max(_FEWEST_JOINING, free.sum() // 2), most - free.sum())
        if done or count <= 0:
            return
        wanted = free | (x.size <= count)
        wanted[waiting[np.argsort(-pull[waiting])[:count]]] = True
        if sparse:  # Those that nearly want to move cost little, and spare a round.
            nearly = wanted | (np.abs(g) > _NEARLY * h.l1) & (h.l1 > 0) & (x == 0)
            wanted = nearly if np.count_nonzero(nearly) <= most else wanted
        held = held.including(wanted, most)
        m, rough = held.members, waiting.size > count // 4 and x.size > count
        small, z, g = _Quadratic(held.gram, l2[m], h[m]), x[m], g[m]
        if isinstance(held, SparseColumns):
            rough = waiting.size > _ROUGH * m.size
            solved = small.sweep_sparse(
                z, g, excused[m], _SPARSE_READS[not rough] * held.columns.nnz
            )
        else:
            if compiled := math.prod(A.shape) >= _COMPILING_PAYS:
                solved = small.sweep(z, g, excused[m], rough)
            if not (compiled and (solved or rough)):
                z, solved = small.newton(z, g, rough, EPSILON * value)
        setbacks += not (solved or rough)
        if setbacks == _MOST_SETBACKS or (not solved and np.array_equal(z, x[m])):
            return
        r, x = r + held.times(z - x[m]), x.copy()
        x[m] = z


class _Quadratic(NamedTuple):
    """The problem on the working set. Its methods take x with the half gradient g there."""

    gram: Any
    l2: Array
    h: Breakpoints

    def sweep(self, x: Array, g: Array, excused: Array, rough: bool) -> bool:
        """By coordinates, in place, while that is quick. Returns whether x is the best."""
        from ._coordinates_kernel import descend_coordinates

        h, gains = self.h, []
        rough = rough or not excused.any()  # If no slope is excused, only Newton's method can end.
        for _ in range(_MOST_BURSTS):
            gains.append(
                descend_coordinates(self.gram, self.l2, h.l1, h.lower, h.upper, x, g, _SWEEPS)
            )
            if np.all(np.abs(h.steepest(x, g)) <= excused):
                return True
            slow = len(gains) > _HALVING and gains[-1] > gains[-1 - _HALVING] / 2
            if slow or (rough and gains[-1] <= _ROUGH * sum(gains)):
                break
        return False

    def sweep_sparse(self, x: Array, g: Array, excused: Array, reads: int) -> bool:
        from ._coordinates_kernel import descend_sparse

        gram, l2, h = self
        arrays = gram.indptr, gram.indices, gram.data, gram.diagonal() + l2, l2
        descend_sparse(*arrays, h.l1, h.lower, h.upper, x, g, excused / 2, reads)
        return bool(np.all(np.abs(h.steepest(x, g)) <= excused))

    def newton(self, x: Array, g: Array, rough: bool, negligible: float) -> tuple[Array, bool]:
        """A better x, and whether it is the best. With ``rough``, one step will do."""
        gram, l2, h = self
        ridge = l2 + _RIDGE * gram.diagonal() + (gram.diagonal() + l2 == 0)
        # A small set is quickest in SciPy's compiled loop, which needs an end for every unknown.
        few = len(x) <= _FEWEST_JOINING and np.isfinite(h.lower).all() and not h.l1.any()
        ways, slopes = [_one_by_one] if few else [_all_at_once, _one_by_one], h.steepest(x, g)
        for _ in range(_MOST_STEPS):
            low, high, linear = h.entered(x, np.where(slopes == 0, g, slopes))
            everyone = len(ways) == 1 and len(x) <= _FEWEST_JOINING
            free = np.flatnonzero((slopes != 0) | ~h.corners(x) | everyone)
            H, z = gram.take(free, 0).take(free, 1), x.copy()
            H.flat[:: free.size + 1] += ridge[free]
            z[free] = ways[0](H, *(part[free] for part in (g + linear, x, low, high)))
            change = gram @ (z - x) + l2 * (z - x)
            gain = (x - z) @ (2 * (g + linear) + change)
            if gain >= -negligible:
                x, g = z, g + change
                slopes = h.steepest(x, g)
                level = slopes @ (slopes / (gram.diagonal() + ridge)) <= EPSILON * gain
                solved = gain <= negligible or (level and not slopes[h.corners(x)].any())
                if solved or rough:
                    return x, solved
            elif not (ways := ways[1:]):  # The first way fails on columns that are nearly alike.
                break
        return x, False


def _all_at_once(H: Array, g: Array, x: Array, low: Array, high: Array) -> Array:
    """Toward the minimum. An unknown that meets the end of its segment is held there, and the rest
    turn toward their new minimum, by a change of rank one in the inverse of H."""
    if not len(x) or (inverse := cholesky_inverse(H)) is None:
        return x + np.nan
    z, step, changes = x.copy(), dsymv(-1.0, inverse, g), np.empty(H.shape)
    free = np.ones(len(x), bool)
    for count in range(len(x)):
        goals = np.where(step > 0, high, low)
        room = np.divide(goals - z, step, out=np.full(len(x), np.inf), where=step != 0)
        if (share := max(room[j := room.argmin()], 0)) >= 1:
            return np.clip(z + step, low, high)
        z += share * step
        column = np.append(inverse[:j, j], inverse[j, j:]) - changes[:count, j] @ changes[:count]
        z[j], free[j] = goals[j], False
        if not column[j] > 0:
            break
        step = (1 - share) * (step - step[j] / column[j] * column) * free
        changes[count] = column / column[j] ** 0.5
    return np.clip(z, low, high)


def _one_by_one(H: Array, g: Array, x: Array, low: Array, high: Array) -> Array:
    """By SciPy's non-negative least squares, measuring each unknown from its nearer end."""
    rising = x - low <= high - x
    units, end = np.where(rising, 1, -1) / np.sqrt(H.diagonal()), np.where(rising, low, high)
    if not np.isfinite(end).all() or (R := cholesky(H)) is None:
        return x + np.nan
    found = non_negative(R * units, R @ (x - end) - solve_triangular(R, g, adjoint=True))
    z = x + np.nan if found is None else end + units * found
    if (beyond := (z < low) | (z > high)).any():  # The step stops at the first limit that it meets.
        allowed = np.clip(z, low, high)
        shares = np.divide(allowed - x, z - x, out=np.full(len(x), np.inf), where=beyond)
        z = np.clip(x + shares.min() * (z - x), low, high)
        z[shares.argmin()] = allowed[shares.argmin()]
    return z
