"""Kriging variances for many point data, from those around each tile of cells."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from ..core._arrays import Array
from ..core._operator import Operator
from ..core._parts import Identity
from ..linalg._data_space import DataSpace
from ..linalg._factorisation import Factorisation
from ..linalg._inverse import Inverse
from ..linalg._ordering import grid_codes
from ..linalg._sizes import EPSILON, ROUNDING
from ..linalg._vecchia import PointData, unscaled
from ._data_space import Kriging, in_data_space
from ._diagonals import Estimate, Survey
from ._linearisation import Gaussian

_NEIGHBOURS = 12, 36, 108  # Each cell takes this many data, or the next number if that is too few.
_LEAVES_IN_A_TILE = 8  # A tile then has about 200 cells.
_RTOL = 1e-5  # This is far below anything that a draw can show.
_CHECKED_CELLS, _GOOD_ENOUGH = 16, 0.02  # These cells show the relative error in the variances.


class PointKriging(Kriging):
    """Leaving out far data can only raise a variance. How much is measured on a few cells."""

    def __init__(
        self, gaussian: Gaussian, points: PointData, factors: Callable[[], Factorisation], mu: float
    ) -> None:
        A, C = gaussian.A, gaussian.C
        assert C is not None
        K = A @ C @ A.H + Identity(A.data_shape)
        self._iterated = C @ A.H @ Inverse(K, _RTOL, points.inverse(C, 1.0))
        gain = _Deferred(partial(_gain, gaussian, factors, mu, self._iterated), self._iterated)
        super().__init__("kriging by neighbourhoods", gaussian, C, gain)
        self._points, self.most_units = points, 0

    def gain_of_few(self, columns: Array) -> Array:
        return self._iterated.matmat(columns)

    def variances(self, survey: Survey) -> Estimate:
        size = self._C.shape[0]
        cells = survey.generator().choice(size, _CHECKED_CELLS)
        exact = self._C.matmat(1.0 * (np.arange(size)[:, None] == cells))
        exact -= self.gain_of_few(self._gaussian.A.matmat(exact))
        exact = exact[cells, np.arange(len(cells))].real
        tiles = grid_codes(unscaled(self._C)[1].grid.shape) // _LEAVES_IN_A_TILE
        by_tile = np.split(np.argsort(tiles, kind="stable"), np.cumsum(np.bincount(tiles))[:-1])
        checked = [by_tile[tile] for tile in np.unique(tiles[cells])]
        for count in _NEIGHBOURS:
            values = self._nearby(count, checked)[cells]
            errors = (values - exact) / (values + (exact == 0))
            if (excess := np.sqrt(np.mean(errors**2))) < _GOOD_ENOUGH:
                break
        values = self._nearby(count, survey.each([t for t in by_tile if t.size], "variances"))
        return Estimate(values, excess * values)

    def _nearby(self, count: int, tiles: Iterable[Array]) -> Array:
        """The variances of these tiles' cells, from so many neighbours of each."""
        from scipy.spatial import KDTree

        points, (factor, C) = self._points, unscaled(self._C)
        order = points.order
        # Thinned copies of the data bring in a few far ones, which tell of the general level.
        sizes = [len(order) // 4**k for k in range(12) if len(order) // 4**k >= count or not k]
        trees = [KDTree(points.places[order[:size]]) for size in sizes]
        values = factor * C._variances().flatten()
        for cells in tiles:
            places = points.cell_places[cells]
            near: Any = [
                tree.query(places[:: 7**k], min(count, tree.n))[1].ravel()
                for k, tree in enumerate(trees)
            ]
            rows = points.rows[order[np.unique(np.concatenate(near))]]
            rows = rows[:, seen := np.unique(rows.indices)]
            K = factor * rows @ (rows @ C._between(seen[:, None], seen)).T
            K.flat[:: len(K) + 1] += 1 + ROUNDING * EPSILON * K.diagonal()
            across = factor * rows @ C._between(seen[:, None], cells)
            white = scipy.linalg.solve_triangular(scipy.linalg.cholesky(K), across, "T")
            values[cells] -= np.einsum("ij,ij->j", white, white)
        return values


def _gain(
    gaussian: Gaussian, factors: Callable[[], Factorisation], mu: float, iterated: Operator
) -> Operator:
    """A map of variances needs few solves. Draws need many, and repay a dense factor."""
    if isinstance(found := factors(), DataSpace) and found.factor(mu).rcond:
        return in_data_space(gaussian, found, mu).gain
    return iterated


class _Deferred(Operator):
    """An operator shaped ``like`` another, which is made when it is first applied."""

    _takes_batches = True

    def __init__(self, make: Callable[[], Operator], like: Operator) -> None:
        super().__init__(like.model_shape, like.data_shape, like.dtype)
        self._make = make

    def _matvec(self, model: Array) -> Array:
        return self._memoised("made", self._make)._push(model)

    def _rmatvec(self, data: Array) -> Array:
        return self._memoised("made", self._make)._pull(data)
