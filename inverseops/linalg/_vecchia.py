"""Vecchia's (1988) approximation to K + mu, where each datum reads a few neighbouring cells.

The data are put in order from coarse to fine, and each is conditioned on its nearest predecessors
alone. That gives a likelihood, and a sparse approximate inverse, at a cost that is linear in them.

References
----------
Guinness (2018), Technometrics 60, for the order.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..core._algebra import Scaled
from ..core._arrays import Array, as_generator, is_complex
from ..core._matrix import Matrix
from ..core._operator import Operator
from ..core._threads import each_in_parallel
from ._scaling import RowBlock

_NEIGHBOURS = 30  # More of them hardly change a fitted parameter.
_PAIRS_AT_ONCE = 2**15  # The covariances of so many pairs of data are found in the cache.
_HUGE = 1e200  # On the diagonal, this lets a right side ride along in a Cholesky factor.


class PointData:
    """The rows of A, with the place of each in units of the correlation lengths of C."""

    def __init__(self, rows: Any, C: Any) -> None:
        self.rows, lengths = rows, np.diff(rows.indptr)
        used = np.arange(lengths.max()) < lengths[:, None]
        self._cells, self._weights = np.zeros(used.T.shape, int), np.zeros(used.T.shape)
        self._cells.T[used], self._weights.T[used] = rows.indices, rows.data
        heaviest = np.argmax(np.abs(self._weights), axis=0)
        self.cell_places = C.grid.points / C._lengths
        self.places = self.cell_places[self._cells[heaviest, np.arange(len(used))]]

    @classmethod
    def of(cls, A: Operator, C: Operator) -> PointData | None:
        """None unless C has a covariance function, and each row of A lies around one point."""
        C, block = unscaled(C)[1], RowBlock(A)
        if not hasattr(C, "_between") or is_complex(A) or A.real_linear:
            return None
        most = 2 ** len(shape := C.grid.shape)
        if block.row_length > most or (rows := block.sparse) is None or not rows.nnz:
            return None
        lengths = np.diff(rows.indptr)
        indices = np.array(np.unravel_index(rows.indices, shape))
        spread = np.abs(indices - indices[:, np.repeat(rows.indptr[:-1], lengths)])
        return cls(rows, C) if spread.max() <= 1 and lengths.max() <= most else None

    @cached_property
    def order(self) -> Array:
        """Boxes are halved again and again, and each new box gives one of its data."""
        rng, places = as_generator(None), self.places
        shuffled = rng.permutation(len(places))
        shares = (places[shuffled] - places.min(axis=0)) / (
            1.001 * np.ptp(places, axis=0).max() or 1
        )
        level = np.full(len(places), finest := min(60 // places.shape[1], 16))
        for halvings in reversed(range(finest)):
            boxes = (shares * 2**halvings).astype(int) @ 2 ** (
                halvings * np.arange(places.shape[1])
            )
            level[np.unique(boxes, return_index=True)[1]] = halvings
        return shuffled[np.argsort(level, kind="stable")]

    def predecessors(self, ranks: Array) -> Array:
        """For the data at these ascending places in the order: the neighbours, then the datum. Any
        that are missing are −1."""
        from scipy.spatial import KDTree

        places, found = self.places[self.order], np.full((len(ranks), _NEIGHBOURS + 1), -1)
        found[:, -1], start = self.order[ranks], 0
        while start < len(places):
            stop = min(max(3 * start // 2, 3 * _NEIGHBOURS), len(places))
            these = np.flatnonzero((start <= ranks) & (ranks < stop))
            nearest = np.arange(min(3 * _NEIGHBOURS, stop)) + 1
            near = KDTree(places[:stop]).query(places[ranks[these]], nearest)[1]
            later = near >= ranks[these, None]
            first = np.argsort(later, axis=1, kind="stable")[:, :_NEIGHBOURS]
            chosen = np.take_along_axis(np.where(later, -1, self.order[near]), first, axis=1)
            found[these, : chosen.shape[1]], start = chosen, stop
        return found

    def covariances(self, C: Operator, first: Array, second: Array) -> Array:
        """The entries of K = A C Aᴴ for pairs of data."""
        factor, C = unscaled(C)

        def of_pairs(part: slice) -> Array:
            (rows, left), (columns, right) = (self._reads(data[part]) for data in (first, second))
            return np.einsum("abk,ak,bk->k", C._between(rows[:, None], columns), left, right)

        parts, work = _parts(len(first), _PAIRS_AT_ONCE), len(first) * len(self._cells) ** 2
        return factor * np.concatenate(each_in_parallel(of_pairs, parts, work))

    def _reads(self, data: Array) -> tuple[Array, Array]:
        return self._cells.take(data, axis=1), self._weights.take(data, axis=1)

    def inverse(self, C: Operator, mu: float) -> Operator:
        """Nearly (K + mu)⁻¹."""
        size, rows = len(self.places), []
        for ranks in np.array_split(np.arange(size), size // _PAIRS_AT_ONCE + 1):
            sets = Conditioning(self, self.predecessors(ranks))
            last = np.eye(sets.data.shape[1])[-1:].T
            w = np.linalg.solve(_shifted(sets.matrices(C), mu), last)[..., 0]
            w = w / np.sqrt(np.abs(w[:, -1:])) * (sets.data >= 0)
            pointers = np.arange(len(w) + 1) * w.shape[1]
            entries = w.ravel(), np.maximum(sets.data, 0).ravel(), pointers
            rows.append(scipy.sparse.csr_array(entries, (len(w), size)))
        U = Matrix(scipy.sparse.vstack(rows, format="csr"))
        return U.H @ U


class Conditioning:
    """Sets of data, one a row. The last ``own`` of each are conditioned on those before them."""

    def __init__(self, points: PointData, data: Array, own: int = 1, weights: Any = 1.0) -> None:
        self._points, self.data, self._own, self._weights = points, data, own, weights
        rows, columns = np.tril_indices(data.shape[1])
        first, second, size = data[:, rows], data[:, columns], len(points.places)
        keys = np.maximum(first, second) * size + np.minimum(first, second)
        pairs, which = np.unique(np.where((first < 0) | (second < 0), -1, keys), False, True)
        self._pairs, self._real = np.divmod(np.maximum(pairs, 0), size), pairs >= 0
        self._which = np.empty((*data.shape, data.shape[1]), int)
        self._which[:, rows, columns] = self._which[:, columns, rows] = which.reshape(len(data), -1)

    @classmethod
    def for_likelihood(cls, points: PointData, exact: int, most: int) -> Conditioning:
        """Up to ``exact`` data make one set. Of more than ``most`` sets, a sample is taken."""
        if (size := len(points.places)) <= exact:
            return cls(points, np.arange(size)[None], size)
        # The early data are far apart, so they alone tell of long lengths.
        chances = np.minimum(np.maximum(most / 6 / np.arange(1, size + 1), most / 2 / size), 1)
        chances = chances if size > most else np.ones(size)
        ranks = np.flatnonzero(as_generator(None).random(size) < chances)
        weights = 1 / chances[ranks, None]
        return cls(points, points.predecessors(ranks), 1, weights * size / weights.sum())

    def matrices(self, C: Operator) -> Array:
        return (self._points.covariances(C, *self._pairs) * self._real).take(self._which)

    def forms(self, K: Array, mu: float, sides: Array) -> tuple[float, Array]:
        """ln det(I + K / mu), and Bᵀ(I + K / mu)⁻¹B for the real columns B of ``sides``."""
        size, count = K.shape[1], sides.shape[1]
        weights = np.broadcast_to(self._weights, (len(K), 1))

        def of_sets(part: slice) -> tuple[float, Array]:
            data, F = self.data[part], np.zeros((len(K[part]), size + count, size + count))
            np.divide(K[part], mu, out=F[:, :size, :size])
            F[:, size:, :size] = (sides[data] * (data >= 0)[..., None]).transpose(0, 2, 1)
            own = slice(size - self._own, size)
            L = np.linalg.cholesky(_shifted(F, np.repeat([1, _HUGE], [size, count])))
            pivots, white = np.diagonal(L, axis1=1, axis2=2)[:, own], L[:, size:, own]
            gram = np.einsum("kai,kbi,ki->ab", white, white, weights[part] + 0 * pivots)
            return 2 * float(np.sum(weights[part] * np.log(pivots))), gram

        found = each_in_parallel(
            of_sets, _parts(len(K), _PAIRS_AT_ONCE * 4 // size**2 + 1), K.size * size
        )
        return sum(volume for volume, _ in found), np.sum([gram for _, gram in found], axis=0)


def unscaled(C: Operator) -> tuple[float, Any]:
    factor = 1.0
    while isinstance(C, Scaled):
        factor, C = factor * C._factor.real, C._operands[0]
    return factor, C


def _parts(count: int, width: int) -> list[slice]:
    return [slice(start, start + width) for start in range(0, count, width)]


def _shifted(matrices: Array, diagonal: Any) -> Array:
    np.einsum("kii->ki", matrices)[...] += diagonal
    return matrices
