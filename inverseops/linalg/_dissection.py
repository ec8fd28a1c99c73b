"""The fronts that a nested dissection gives, laid out for the Cholesky factor.

Each separator is one supernode. Its front is a dense matrix on its own unknowns, the pivots, and on
those of its ancestors that they touch, the boundary.
"""

from __future__ import annotations

import hashlib
import weakref
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import Array
from ..core._shapes import Shape
from . import _cost as cost
from ._ordering import codes_along_grid, graph_codes, is_local, separators

_BATCH_ENTRIES = 2**17  # A batch of fronts of this size stays in the nearest cache.
_GROUP_ENTRIES = 2**19  # A group of this size and its parent stay in the shared one.
# A pattern is analysed once for as long as any factor has it.
_IN_USE: weakref.WeakValueDictionary[Any, Dissection] = weakref.WeakValueDictionary()


class Batch(NamedTuple):
    """Fronts of one group, padded to one size. Padding names the spare unknown, n."""

    span: slice  # The fronts lie here in their group's buffer.
    panels: slice  # Their panels lie here in the factor.
    pivots: int
    unknowns: Array  # Each row lists a front's pivots, and then its boundary.
    slots: Array  # Each boundary unknown has this column in the parent's front.
    starts: Array  # Its row there starts at this place in the parent group's buffer.


class Group(NamedTuple):
    """Neighbouring fronts of one level, which share a buffer. Their parents are in one group."""

    length: int
    batches: list[Batch]
    entries: Array  # These entries of the pattern are in the pivots' rows.
    places: Array  # They lie here in the buffer.
    padding: Array  # The diagonal of the padded pivots lies here.
    children: list[Group]

    def downward(self) -> Iterator[Batch]:
        """The batches of the whole subtree, each before its descendants."""
        yield from self.batches
        for child in self.children:
            yield from child.downward()


class _Level(NamedTuple):
    keys: (
        Array  # Each is node · n + rank, so in order they list a front's pivots, then its boundary.
    )
    p: Array  # Each front has so many pivots.
    q: Array  # Its boundary has so many unknowns.
    entries: Array  # These entries of the pattern join a pivot to itself or to a later unknown.


class Dissection:
    """The analysis of a CSR ``pattern`` that has sorted indices and a full diagonal."""

    def __init__(self, pattern: Any, codes: Array) -> None:
        self.size = n = pattern.shape[0]
        self.rows, self.columns = np.repeat(np.arange(n), np.diff(pattern.indptr)), pattern.indices
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self._node = node = separators(pattern, codes)
        self._order = np.argsort(-node, kind="stable")
        self._rank = rank = np.empty(n, int)
        rank[self._order] = np.arange(n)
        self._by_rank, self._levels = node[self._order], list[_Level]()
        inherited, lengths, done = np.zeros(0, int), np.diff(pattern.indptr), 0
        for depth, count in reversed(list(enumerate(np.bincount(np.frexp(node)[1] - 1)))):
            pivots, done = self._order[done : done + count], done + count
            entries = _ranges(pattern.indptr[pivots], lengths[pivots])
            entries = entries[rank[self.columns[entries]] >= rank[self.rows[entries]]]
            keys = np.sort(np.append(self._keys_of(entries), inherited))
            keys = keys[np.diff(keys, prepend=-1) > 0]
            owners, ranks = np.divmod(keys, n)
            outer = self._by_rank[ranks] != owners
            inherited = owners[outer] // 2 * n + ranks[outer]
            p, q = (np.bincount(owners[k] - 2**depth, minlength=2**depth) for k in (~outer, outer))
            self._levels.insert(0, _Level(keys, p, q, entries))
        p, q = np.concatenate([(level.p, level.q) for level in self._levels], 1, dtype=float)
        self.entries = float(p @ (p + q))  # The factor holds this many numbers.
        widths = (np.square(level.p + level.q, dtype=float) for level in self._levels)
        self.room = self.entries + 2 * max(squares.sum() for squares in widths)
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
            best = cls(pattern, codes_along_grid(pattern, shape))
            dear = best.seconds > 2 * cost.of_partitioning(pattern.nnz)
            if dear and not is_local(pattern, shape):
                best = min(best, cls(pattern, graph_codes(pattern)), key=lambda it: it.seconds)
        return _IN_USE.setdefault(key, best)

    def _keys_of(self, entries: Array) -> Array:
        return self._node[self.rows[entries]] * self.size + self._rank[self.columns[entries]]

    @cached_property
    def root(self) -> Group:
        """The top of the tree of fronts."""
        n, order, top = self.size, np.append(self._order, self.size), list[Group]()
        families, stored, above = [(top, 0, 1)], 0, tuple[Array, ...]()
        for depth, (keys, p, q, entries) in enumerate(self._levels):
            members = [(kin, *part) for kin, *nodes in families for part in _groups(p + q, *nodes)]
            layouts = [list(_batches(p, q, low, high)) for _, low, high in members]
            origin, width, padded = np.zeros((3, len(p)), int)
            for layout in layouts:
                end = 0
                for nodes, pivots, size in layout:
                    origin[nodes] = end + size**2 * np.arange(len(nodes))
                    width[nodes], padded[nodes], end = size, pivots, end + len(nodes) * size**2
            first, (owners, ranks) = np.cumsum(p + q) - p - q, np.divmod(keys, n)
            own = owners - 2**depth
            slots = np.arange(len(keys)) - first[own]
            outer = slots >= p[own]
            slots += (padded - p)[own] * outer
            starts = origin[own] + width[own] * slots

            found = np.searchsorted(keys, self._keys_of(entries))
            holders = own[found]
            top_rows = first[holders]
            places = (
                starts[top_rows + self._rank[self.rows[entries]] - ranks[top_rows]] + slots[found]
            )
            ends = len(entries) - np.append(0, np.cumsum(np.bincount(holders, minlength=len(p))))

            # The table has a line for each row of each padded front.
            line = np.cumsum(width) - width
            table = np.zeros((3, int(width.sum())), int)
            table[0], at = n, line[own] + slots
            table[0, at] = order[ranks]
            if above:
                found = np.searchsorted(above[0], owners[outer] // 2 * n + ranks[outer])
                table[1, at[outer]], table[2, at[outer]] = above[1][found], above[2][found]
            families, above = [], (keys, slots, starts)
            for (kin, low, high), layout in zip(members, layouts, strict=True):
                batches, padding = [], [np.zeros(0, int)]
                for nodes, pivots, size in layout:
                    unknowns, *maps = table.take(line[nodes, None] + np.arange(size), axis=1)
                    span = slice(origin[nodes[0]], origin[nodes[-1]] + size**2)
                    panels = slice(stored, stored := stored + unknowns.size * pivots)
                    batches.append(
                        Batch(span, panels, pivots, unknowns, *(m[:, pivots:] for m in maps))
                    )
                    front, slot = np.nonzero(unknowns[:, :pivots] == n)
                    padding.append(origin[nodes[front]] + (size + 1) * slot)
                part, length = slice(ends[high], ends[low]), batches[-1].span.stop if batches else 0
                kin.append(
                    Group(length, batches, entries[part], places[part], np.concatenate(padding), [])
                )
                families.append((kin[-1].children, 2 * low, 2 * high))
        return top[0]


def _ranges(starts: Array, lengths: Array) -> Array:
    """Runs of consecutive numbers, end to end."""
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)


def _groups(sizes: Array, low: int, high: int) -> list[tuple[int, int]]:
    """A range of nodes, halved until the fronts of each part are few enough."""
    if high - low == 1 or sizes[low:high] @ sizes[low:high] <= _GROUP_ENTRIES:
        return [(low, high)]
    return _groups(sizes, low, middle := (low + high) // 2) + _groups(sizes, middle, high)


def _batches(p: Array, q: Array, low: int, high: int) -> Iterator[tuple[Array, int, int]]:
    """Nodes of like size from a range, with the pivots and the rows that they are padded to."""
    waiting = low + np.lexsort((q[low:high], p[low:high]))
    waiting = waiting[p[waiting] + q[waiting] > 0]
    while waiting.size:
        nodes = waiting[: _BATCH_ENTRIES // int(p[waiting[0]] + q[waiting[0]]) ** 2 + 1]
        pivots = np.maximum(p[nodes], 1)
        sizes = pivots + np.maximum.accumulate(q[nodes])
        count = int(np.sum(np.arange(1, len(nodes) + 1) * sizes**2 <= _BATCH_ENTRIES)) or 1
        yield nodes[:count], int(pivots[count - 1]), int(sizes[count - 1])
        waiting = waiting[count:]
