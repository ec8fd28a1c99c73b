"""Where the fronts of a sparse Cholesky factor lie in memory.

Neighbouring fronts of one level share a buffer that stays in the cache, and those of like size in
it are padded to one size, so that a single call of NumPy serves them all.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..core._arrays import Array

_BATCH_ENTRIES = 2**17  # A batch of fronts of this size stays in the nearest cache.
_GROUP_ENTRIES = 2**18  # A group of this size and its parent stay in the shared one.


class Level(NamedTuple):
    """The fronts at one depth. An unknown's rank is its turn to be eliminated, and a key has a
    front in its high bits and a rank in its low ones."""

    keys: Array  # In order, these list each front's pivots and then its boundary.
    p: Array  # Each front has so many pivots.
    q: Array  # Its boundary has so many unknowns.
    inherited: Array  # These are the keys that the boundaries have in the parents.
    entries: Array  # These entries of the pattern join a pivot to itself or to a later unknown.
    entry_ranks: Array  # Their pivots have these ranks.
    entry_keys: Array  # Their other unknowns have these keys.


class Batch(NamedTuple):
    """Fronts of one size. Padding on a boundary names the first line, which stays zero."""

    span: slice  # The fronts lie here in their group's buffer.
    own: slice  # Their pivots have these lines of the vector that a solve works on.
    pivots: int
    lines: Array  # Each row lists the lines of a front's pivots, and then of its boundary.
    slots: Array  # Each boundary unknown has this column in the parent's front.
    starts: Array  # Its row there starts at this place in the parent group's buffer.


class Group(NamedTuple):
    """The fronts that share a buffer. Their parents are all in one group."""

    length: int
    batches: list[Batch]
    entries: Array  # These entries of the pattern are in the pivots' rows.
    places: Array  # They lie here in the buffer.
    padding: Array  # The diagonal of the padded pivots lies here.
    children: list[Group]


class Tree:
    """The groups, from the `root` down. ``order`` lists the unknowns by rank."""

    def __init__(self, levels: Sequence[Level], order: Array) -> None:
        self.line_count = 1  # This counts the padding too.
        self.lengths = list[int]()  # At each depth, this many entries hold any group.
        self._lines, self._bits = np.zeros(len(order), int), len(order).bit_length()
        top, above = list[Group](), tuple[Array, ...]()
        families = [(top, 0, 1)]
        for level in levels:
            sizes = level.p + level.q
            members = [
                (kin, *part) for kin, *fronts in families for part in _halves(sizes, *fronts)
            ]
            groups, above = self._groups(level, [member[1:] for member in members], above)
            self.lengths.append(max(group.length for group in groups))
            families = []
            for (kin, low, high), group in zip(members, groups, strict=True):
                kin.append(group)
                families.append((group.children, 2 * low, 2 * high))
        (self.root,), self.lines = top, np.empty_like(self._lines)
        self.lines[order] = self._lines  # Each unknown has this line.

    def _groups(
        self, level: Level, ranges: Sequence[tuple[int, int]], above: tuple[Array, ...]
    ) -> tuple[list[Group], tuple[Array, ...]]:
        """One for each range of fronts; and the keys, with the column and the row of each."""
        keys, p, q = level[:3]
        layouts = [list(_of_like_size(p, q, *fronts)) for fronts in ranges]
        origin, width, padded, first_line = self._placed(layouts, len(p))
        first, owners, ranks = (
            np.cumsum(p + q) - p - q,
            keys >> self._bits,
            keys & 2**self._bits - 1,
        )
        slots = np.arange(len(keys)) - first[owners]
        outer = slots >= p[owners]
        self._lines[ranks[~outer]] = (first_line[owners] + slots)[~outer]
        slots += (padded - p)[owners] * outer
        starts = origin[owners] + width[owners] * slots

        holders = level.entry_keys >> self._bits
        top_rows = first[holders]
        places = starts[top_rows + level.entry_ranks - ranks[top_rows]]
        places += slots[np.searchsorted(keys, level.entry_keys)]
        # The entries are in order of rank, and so the last front's come first.
        ends = len(places) - np.append(0, np.cumsum(np.bincount(holders, minlength=len(p))))

        # The table has a column for each row of each padded front.
        corner, table = np.cumsum(width) - width, np.zeros((3, int(width.sum())), int)
        table[0, at := corner[owners] + slots] = self._lines[ranks]
        if above:
            found, at = np.searchsorted(above[0], level.inherited), at[outer]
            table[1, at], table[2, at] = above[1][found], above[2][found]
        groups = []
        for (low, high), layout in zip(ranges, layouts, strict=True):
            batches, padding, end = [], [np.zeros(0, int)], 0
            for fronts, pivots, size in layout:
                lines, *maps = table.take(corner[fronts, None] + np.arange(size), axis=1)
                front, slot = np.nonzero(lines[:, :pivots] == 0)
                padding.append(origin[fronts[front]] + (size + 1) * slot)
                span = slice(end, end := end + lines.size * size)
                own = slice(line := first_line[fronts[0]], line + len(fronts) * pivots)
                batches.append(Batch(span, own, pivots, lines, *(m[:, pivots:] for m in maps)))
            part = slice(ends[high], ends[low])
            groups.append(
                Group(end, batches, level.entries[part], places[part], np.hstack(padding), [])
            )
        return groups, (keys, slots, starts)

    def _placed(self, layouts: Sequence[Sequence[tuple[Array, int, int]]], count: int) -> Array:
        """For each front: its start in its buffer, its size and pivots, and its first line."""
        origin, width, padded, first_line = placed = np.zeros((4, count), int)
        for layout in layouts:
            end = 0
            for fronts, pivots, size in layout:
                turn, width[fronts], padded[fronts] = np.arange(len(fronts)), size, pivots
                origin[fronts], first_line[fronts] = (
                    end + size**2 * turn,
                    self.line_count + pivots * turn,
                )
                end += len(fronts) * size**2
                self.line_count += len(fronts) * pivots
        return placed


def _halves(sizes: Array, low: int, high: int) -> list[tuple[int, int]]:
    """A range of fronts, halved until each part is small enough for a group."""
    if high - low == 1 or sizes[low:high] @ sizes[low:high] <= _GROUP_ENTRIES:
        return [(low, high)]
    return _halves(sizes, low, middle := (low + high) // 2) + _halves(sizes, middle, high)


def _of_like_size(p: Array, q: Array, low: int, high: int) -> Iterator[tuple[Array, int, int]]:
    """Batches from a range of fronts, with the pivots and the rows that they are padded to."""
    waiting = low + np.lexsort((q[low:high], p[low:high]))
    waiting = waiting[p[waiting] + q[waiting] > 0]
    while waiting.size:
        fronts = waiting[: _BATCH_ENTRIES // int(p[waiting[0]] + q[waiting[0]]) ** 2 + 1]
        pivots = np.maximum(p[fronts], 1)
        sizes = pivots + np.maximum.accumulate(q[fronts])
        count = int(np.sum(np.arange(1, len(fronts) + 1) * sizes**2 <= _BATCH_ENTRIES)) or 1
        yield fronts[:count], int(pivots[count - 1]), int(sizes[count - 1])
        waiting = waiting[count:]
