"""Nested dissection of a symmetric pattern (George, 1973).

Each unknown gets a binary code: its path through repeated halvings of the grid or the graph. Two
neighbours whose codes first differ at some level cross that level's cut, and the lower one joins
its separator. The separators form a binary tree.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..core._arrays import Array
from ..core._shapes import Shape

_LEAF = 32  # Halving stops at parts of this size, below which bookkeeping outweighs arithmetic.
_THIN = 4  # An axis this many times shorter than two others takes no part in diagonal cuts.


def separators(pattern: Any, codes: Array) -> Array:
    """The separator of each unknown. The root is 1, and node k has the children 2k and 2k + 1."""
    dense, leaves = _dense(pattern), 1 << int(codes.max()).bit_length()
    highest = np.maximum.reduceat(np.where(dense, 0, codes)[pattern.indices], pattern.indptr[:-1])
    return np.where(dense, 1, (codes + leaves) >> np.frexp(codes ^ highest)[1])


def grid_separators(pattern: Any, shape: Shape) -> Array:
    """By straight cuts or diagonal ones, whichever leave less work."""
    ways = (grid_codes, diagonal_codes)[: max(len(shape), 1)]
    found = (separators(pattern, codes(shape)) for codes in ways)
    return min(found, key=lambda nodes: np.sum(np.bincount(nodes) ** 3.0))


def grid_codes(shape: Shape) -> Array:
    """Each level halves the longest side."""
    codes, _ = _halved(np.indices(shape, sparse=True), shape, lambda sides: sides.prod() <= _LEAF)
    return np.broadcast_to(codes, shape).ravel()


def diagonal_codes(shape: Shape) -> Array:
    """Straight cuts make blocks of about equal sides, and those are cut along their diagonals.

    Where cells touch only across faces, a diamond has a shorter rim than a square of its area.
    """
    indices, second = np.indices(shape, sparse=True), sorted(shape)[-2]
    axes = [axis for axis, n in enumerate(shape) if _THIN * n > second]
    thin = [axis for axis in range(len(shape)) if axis not in axes]
    places, extents = [indices[axis] for axis in axes], [shape[axis] for axis in axes]
    codes, counts = _halved(places, extents, lambda sides: sides.max() <= 2 * sides.min())
    within = [i * count % n // count for i, n, count in zip(places, extents, counts, strict=True)]
    sides = [-(-n // count) for n, count in zip(extents, counts, strict=True)]
    total = sum(within)
    slants = [total, *(total + n - 1 - 2 * i for i, n in zip(within[1:], sides[1:], strict=True))]
    # All the slants of a cell have one parity, so most points of their lattice are not cells.
    leaf = _LEAF * 2 ** (len(axes) - 1)
    codes, _ = _halved(
        [*slants, *(indices[axis] for axis in thin)],
        [sum(sides) - len(sides) + 1] * len(sides) + [shape[axis] for axis in thin],
        lambda sides: sides.prod() <= leaf,
        codes,
    )
    return np.broadcast_to(codes, shape).ravel()


def _halved(
    places: Sequence[Any], extents: Sequence[int], done: Callable[[Array], Any], codes: Any = 0
) -> tuple[Array, Array]:
    """The codes, with a digit for each halving of the longest side; and the parts on each axis."""
    counts, digits, depth = np.ones(len(extents), int), [np.zeros(n, int) for n in extents], 0
    while not done(sides := extents / counts):
        axis, depth = int(np.argmax(sides)), depth + 1
        counts[axis] *= 2
        digits = [2 * line for line in digits]
        digits[axis] += np.arange(extents[axis]) * counts[axis] // extents[axis] % 2
    return sum((line[i] for line, i in zip(digits, places, strict=True)), codes << depth), counts


def graph_codes(pattern: Any) -> Array:
    """By METIS, whose recursive bisection numbers the parts in just this way."""
    import pymetis

    graph, thin = pattern.astype(bool), ~_dense(pattern)
    graph.setdiag(False)
    graph.eliminate_zeros()
    graph, codes = graph[thin][:, thin], np.zeros(len(thin), int)
    if graph.nnz and graph.shape[0] > _LEAF:
        parts = 2 ** math.ceil(math.log2(graph.shape[0] / _LEAF))
        adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
        codes[thin] = pymetis.part_graph(parts, adjacency, recursive=True)[1]
    return codes


def is_local(pattern: Any, shape: Shape) -> bool:
    """Whether nearly all entries join neighbours on the grid, which then shows the best cuts."""
    rows = np.arange(0, pattern.shape[0], pattern.shape[0] // 101 + 1)
    sample = pattern[rows].tocoo()
    first, second = (np.unravel_index(cells, shape) for cells in (rows[sample.row], sample.col))
    return bool(np.quantile(np.abs(np.subtract(first, second)).max(axis=0), 0.98) <= _LEAF)


def _dense(pattern: Any) -> Array:
    """The unknowns that touch so many others that they belong at the root."""
    return np.asarray(np.diff(pattern.indptr) > 10 * pattern.shape[0] ** 0.5)
