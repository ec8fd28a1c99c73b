"""Kriging variances for many point data, from those around each tile of cells."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from ..core._arrays import Array
from ..core._operator import Operator
from ..linalg._ordering import grid_codes
from ..linalg._sizes import EPSILON, ROUNDING
from ..linalg._vecchia import PointData, unscaled
from ._data_space import Kriging
from ._diagonals import Estimate, Survey
from ._linearisation import Gaussian

_NEIGHBOURS = 12, 36, 108  # Each cell takes this many data, or the next number if that is too few.
_LEAVES_IN_A_TILE = 8  # A tile then has about 200 cells.
_CHECKED_CELLS, _GOOD_ENOUGH = 16, 0.02  # These cells show the relative error in the variances.


class PointKriging(Kriging):
    """Leaving out far data can only raise a variance. How much is measured on a few cells."""

    def __init__(self, gaussian: Gaussian, C: Operator, gain: Operator, points: PointData) -> None:
        super().__init__("kriging by neighbourhoods", gaussian, C, gain)
        self._points, self.most_units = points, 0

    def variances(self, survey: Survey) -> Estimate:
        size = self._C.shape[0]
        cells = survey.generator().choice(size, _CHECKED_CELLS)
        exact = self.covariance.matmat(1.0 * (np.arange(size)[:, None] == cells))
        exact = exact[cells, np.arange(len(cells))].real
        for count in _NEIGHBOURS:
            values = self._nearby(count, survey)
            excess = np.sqrt(
                np.mean(((values[cells] - exact) / (values[cells] + (exact == 0))) ** 2)
            )
            if excess < _GOOD_ENOUGH:
                break
        return Estimate(values, excess * values)

    def _nearby(self, count: int, survey: Survey) -> Array:
        from scipy.spatial import KDTree

        points, (factor, C) = self._points, unscaled(self._C)
        order, tiles = points.order, grid_codes(C.grid.shape) // _LEAVES_IN_A_TILE
        # Thinned copies of the data bring in a few far ones, which tell of the general level.
        sizes = [len(order) // 4**k for k in range(12) if len(order) // 4**k >= count or not k]
        trees = [KDTree(points.places[order[:size]]) for size in sizes]
        values = factor * C._variances().flatten()
        by_tile = np.split(np.argsort(tiles, kind="stable"), np.cumsum(np.bincount(tiles))[:-1])
        for cells in survey.each([cells for cells in by_tile if cells.size], "variances"):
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
