"""Nested dissection of a symmetric pattern (George, 1973), and the fronts that it gives.

Each unknown gets a binary code: its path through repeated halvings of the grid or the graph. Two
neighbours whose codes first differ at some level cross that level's cut, and the lower one joins
its separator. The separators form a binary tree. Each is one supernode, whose front is a dense
matrix on its own unknowns, the pivots, and on those of its ancestors that they touch, the boundary.
"""

from __future__ import annotations

import hashlib
import math
import weakref
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import Array
from ..core._shapes import Shape
from . import _cost as cost

_LEAF = 32  # Halving stops at parts of this size, below which bookkeeping outweighs arithmetic.
_BATCH_ENTRIES = 2**17  # A batch of fronts of this size stays in the cache.
# A pattern is analysed once for as long as any factor has it.
_IN_USE: weakref.WeakValueDictionary[Any, Dissection] = weakref.WeakValueDictionary()


class Batch(NamedTuple):
    """Fronts of one level, padded to one size. Padding names the spare unknown, n."""

    span: slice  # The fronts lie here in their level's buffer.
    pivots: int
    unknowns: Array  # Each row lists a front's pivots, and then its boundary.
    slots: Array  # Each boundary unknown has this column in the parent's front.
    starts: Array  # Its row there starts at this place in the parent level's buffer.


class Level(NamedTuple):
    batches: list[Batch]
    entries: Array  # These entries of the pattern belong to the level's pivots.
    places: Array  # They lie here in its buffer.
    padding: Array  # The diagonal of the padded pivots lies here.


class Dissection:
    """The analysis of a CSR ``pattern`` that has sorted indices and a full diagonal."""

    def __init__(self, pattern: Any, codes: Array) -> None:
        self.size = n = pattern.shape[0]
        self.rows, self.columns = np.repeat(np.arange(n), np.diff(pattern.indptr)), pattern.indices
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self._node = node = _tree_nodes(pattern, codes)
        self._order = np.argsort(-node, kind="stable")
        self._rank = rank = np.empty(n, int)
        rank[self._order] = np.arange(n)
        lower = np.flatnonzero(rank[self.rows] >= rank[self.columns])
        depths = (np.frexp(node)[1] - 1).astype(np.int8)[self.columns[lower]]
        ends = np.cumsum(np.bincount(depths))[:-1]
        self._entries = np.split(lower[np.argsort(depths, kind="stable")], ends)

        # A key is node · n + rank, so sorted keys list each front's pivots and then its boundary.
        self._keys: list[Array] = []
        self._sizes: list[tuple[Array, Array]] = []
        inherited, self._by_rank = np.zeros(0, int), node[self._order]
        for depth, entries in reversed(list(enumerate(self._entries))):
            keys = np.sort(np.append(self._keys_of(entries), inherited))
            keys = keys[np.diff(keys, prepend=-1) > 0]
            owners, ranks = np.divmod(keys, n)
            outer = self._by_rank[ranks] != owners
            inherited = owners[outer] // 2 * n + ranks[outer]
            p, q = (np.bincount(owners[k] - 2**depth, minlength=2**depth) for k in (~outer, outer))
            self._keys.insert(0, keys)
            self._sizes.insert(0, (p, q))
        p, q = (np.concatenate(sizes).astype(float) for sizes in zip(*self._sizes, strict=True))
        self.entries = float(p @ (p + q))  # The factor holds this many numbers.
        self.room = self.entries + 2 * max(
            np.square(np.add(*s, dtype=float)).sum() for s in self._sizes
        )
        self.seconds = cost.of_fronts(float(p @ (p + q) ** 2), float(q @ q), n)

    @classmethod
    def of(cls, pattern: Any, shape: Shape) -> Dissection:
        """By cuts along the grid, unless a graph partitioner can save more than it costs."""
        key = (
            shape,
            hashlib.sha256(pattern.indptr).digest(),
            hashlib.sha256(pattern.indices).digest(),
        )
        if (best := _IN_USE.get(key)) is None:
            best = cls(pattern, grid_codes(shape))
            dear = best.seconds > 2 * cost.of_partitioning(pattern.nnz)
            if dear and not _is_local(pattern, shape):
                best = min(best, cls(pattern, graph_codes(pattern)), key=lambda it: it.seconds)
        return _IN_USE.setdefault(key, best)

    def _keys_of(self, entries: Array) -> Array:
        return self._node[self.columns[entries]] * self.size + self._rank[self.rows[entries]]

    @cached_property
    def levels(self) -> list[Level]:
        """From the root down."""
        levels, n, order = [], self.size, np.append(self._order, self.size)
        above: Any = None
        for depth, (keys, (p, q)) in enumerate(zip(self._keys, self._sizes, strict=True)):
            first, groups = np.cumsum(p + q) - p - q, list(_batches(p, q))
            origin, width, padded, end = *np.zeros((3, len(p)), int), 0
            for nodes, pivots, size in groups:
                origin[nodes] = end + size**2 * np.arange(len(nodes))
                width[nodes], padded[nodes], end = size, pivots, end + len(nodes) * size**2
            owners, ranks = np.divmod(keys, n)
            own = owners - 2**depth
            slots = np.arange(len(keys)) - first[own]
            slots += (padded - p)[own] * (slots >= p[own])
            starts = origin[own] + width[own] * slots

            entries = self._entries[depth]
            columns = self.columns[entries]
            within = self._rank[columns] - ranks[first[self._node[columns] - 2**depth]]
            places = starts[np.searchsorted(keys, self._keys_of(entries))] + within

            # The table has a line for each row of each padded front.
            line = np.cumsum(width) - width
            table = np.zeros((3, int(width.sum())), int)
            table[0], at = n, line[own] + slots
            table[0, at] = order[ranks]
            if above is not None:
                outer = slots >= p[own]
                found = np.searchsorted(above[0], owners[outer] // 2 * n + ranks[outer])
                table[1, at[outer]], table[2, at[outer]] = above[1][found], above[2][found]
            batches, padding = [], [np.zeros(0, int)]
            for nodes, pivots, size in groups:
                unknowns, *maps = table[:, line[nodes, None] + np.arange(size)]
                span = slice(origin[nodes[0]], origin[nodes[-1]] + size**2)
                batches.append(Batch(span, pivots, unknowns, *(m[:, pivots:] for m in maps)))
                front, slot = np.nonzero(unknowns[:, :pivots] == n)
                padding.append(origin[nodes[front]] + (size + 1) * slot)
            levels.append(Level(batches, entries, places, np.concatenate(padding)))
            above = keys, slots, starts
        return levels


def grid_codes(shape: Shape) -> Array:
    """Each level halves the longest side."""
    cuts, codes = [0] * len(shape), np.zeros((1,) * len(shape), int)
    for _ in range(_depth(math.prod(shape))):
        axis = int(np.argmax([n / 2**count for n, count in zip(shape, cuts, strict=True)]))
        cuts[axis] += 1
        halves = (np.arange(shape[axis]) << cuts[axis]) // shape[axis] % 2
        codes = 2 * codes + halves.reshape(-1, *[1] * (len(shape) - axis - 1))
    return np.broadcast_to(codes, shape).ravel()


def graph_codes(pattern: Any) -> Array:
    """By METIS, whose recursive bisection numbers the parts in just this way."""
    import pymetis

    graph, thin = pattern.astype(bool), ~_dense(pattern)
    graph.setdiag(False)
    graph.eliminate_zeros()
    graph, codes = graph[thin][:, thin], np.zeros(len(thin), int)
    if graph.nnz and (depth := _depth(graph.shape[0])):
        adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
        codes[thin] = pymetis.part_graph(2**depth, adjacency, recursive=True)[1]
    return codes


def _depth(size: int) -> int:
    return max(math.ceil(math.log2(size / _LEAF)), 0)


def _dense(pattern: Any) -> Array:
    """The unknowns that touch so many others that they belong at the root."""
    return np.asarray(np.diff(pattern.indptr) > 10 * pattern.shape[0] ** 0.5)


def _is_local(pattern: Any, shape: Shape) -> bool:
    """Whether nearly all entries join neighbours on the grid, which then shows the best cuts."""
    rows = np.arange(0, pattern.shape[0], pattern.shape[0] // 101 + 1)
    sample = pattern[rows].tocoo()
    first, second = (np.unravel_index(cells, shape) for cells in (rows[sample.row], sample.col))
    return bool(np.quantile(np.abs(np.subtract(first, second)).max(axis=0), 0.98) <= _LEAF)


def _tree_nodes(pattern: Any, codes: Array) -> Array:
    """The separator of each unknown. The root is 1, and node k has the children 2k and 2k + 1."""
    dense, leaves = _dense(pattern), 1 << int(codes.max()).bit_length()
    highest = np.maximum.reduceat(np.where(dense, 0, codes)[pattern.indices], pattern.indptr[:-1])
    return np.where(dense, 1, (codes + leaves) >> np.frexp(codes ^ highest)[1])


def _batches(p: Array, q: Array) -> Iterator[tuple[Array, int, int]]:
    """Nodes of like size, with the pivots and the rows that they are padded to."""
    waiting = np.lexsort((q, p))[np.count_nonzero(p + q == 0) :]
    while waiting.size:
        nodes = waiting[: _BATCH_ENTRIES // int(p[waiting[0]] + q[waiting[0]]) ** 2 + 1]
        pivots = np.maximum(p[nodes], 1)
        sizes = pivots + np.maximum.accumulate(q[nodes])
        count = int(np.sum(np.arange(1, len(nodes) + 1) * sizes**2 <= _BATCH_ENTRIES)) or 1
        yield nodes[:count], int(pivots[count - 1]), int(sizes[count - 1])
        waiting = waiting[count:]
