"""The fronts that a nested dissection gives, and what their factor will cost.

Each separator is one supernode. Its front is a dense matrix on its own unknowns, the pivots, and on
those of its ancestors that they touch, the boundary.
"""

from __future__ import annotations

import hashlib
import weakref
from functools import cached_property
from typing import Any

import numpy as np

from ..core._arrays import Array
from ..core._shapes import Shape
from . import _cost as cost
from ._fronts import Level, Tree
from ._ordering import graph_codes, grid_separators, is_local, separators

# A pattern is analysed once for as long as any factor has it.
_IN_USE: weakref.WeakValueDictionary[Any, Dissection] = weakref.WeakValueDictionary()


class Dissection:
    """The analysis of a CSR ``pattern`` that has sorted indices and a full diagonal, for the
    ``nodes`` of the tree of separators that its unknowns belong to."""

    def __init__(self, pattern: Any, nodes: Array) -> None:
        self.size = n = pattern.shape[0]
        lengths, self.columns = np.diff(pattern.indptr), pattern.indices
        self.rows = np.repeat(np.arange(n, dtype=self.columns.dtype), lengths)
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self._order = order = np.argsort(-nodes, kind="stable")
        rank, bits = np.empty(n, int), n.bit_length()
        rank[order] = np.arange(n)
        self._levels, inherited, low = list[Level](), np.zeros(0, int), 0
        for depth, count in reversed(list(enumerate(np.bincount(np.frexp(nodes)[1] - 1)))):
            pivots, high = order[low : low + count], low + count
            fronts, counts = nodes[pivots] - 2**depth, lengths[pivots]
            entries = _ranges(pattern.indptr[pivots], counts)
            rows, columns = np.repeat(np.arange(count), counts), rank[self.columns[entries]]
            later = np.flatnonzero(columns >= rows + low)
            entries, rows = entries[later], rows[later]
            wanted = fronts[rows] << bits | columns[later]
            keys = np.sort(np.append(wanted, inherited))
            keys = keys[np.diff(keys, prepend=-1) > 0]
            owners, ranks = keys >> bits, keys & 2**bits - 1
            inherited = (owners >> 1 << bits | ranks)[ranks >= high]
            p = np.bincount(fronts, minlength=2**depth)
            q = np.bincount(owners, minlength=2**depth) - p
            self._levels.insert(0, Level(keys, p, q, inherited, entries, rows + low, wanted))
            low = high
        p, q = np.concatenate([(level.p, level.q) for level in self._levels], 1, dtype=float)
        self.entries = float(p @ (p + q))  # The factor holds this many numbers.
        # Beside the factor there is one line of fronts, from the root down.
        widest = (np.max(level.p + level.q) for level in self._levels)
        self.room = self.entries + sum(float(width) ** 2 for width in widest)
        self.seconds = cost.of_fronts(float(p @ (p + q) ** 2), float(q @ q), n)

    @classmethod
    def of(cls, pattern: Any, shape: Shape) -> Dissection:
        """By cuts along the grid, unless a graph partitioner can save more than it costs."""
        key = shape, *(hashlib.sha256(part).digest() for part in (pattern.indptr, pattern.indices))
        if (best := _IN_USE.get(key)) is None:
            best = cls(pattern, grid_separators(pattern, shape))
            dear = best.seconds > 2 * cost.of_partitioning(pattern.nnz)
            if dear and not is_local(pattern, shape):
                other = cls(pattern, separators(pattern, graph_codes(pattern)))
                best = min(best, other, key=lambda it: it.seconds)
        return _IN_USE.setdefault(key, best)

    @cached_property
    def tree(self) -> Tree:
        return Tree(self._levels, self._order)


def _ranges(starts: Array, lengths: Array) -> Array:
    """Runs of consecutive numbers, end to end."""
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
