"""The running integral down a 1-D grid: check shots and vertical seismic profiles."""

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array
from ..core._matrix import Matrix
from ..core._operator import Operator
from ._bases import Delegating, OnRealColumns
from ._grid import Grid
from ._interpolation import linear_weights, separable_rows
from ._on_grid import GridOperator, as_points, require_grid, require_inside
from ._sampling import Sampling


class Integration(GridOperator, Delegating):
    """``d[j] = ∫ m(z) dz`` from the top of the grid down to ``depths[j]``.

    The model is constant in each cell, and a cell that holds the depth counts in part. A model
    of slowness gives vertical one-way times.

    Parameters
    ----------
    grid : Grid
        1-D, in depth: its top is its least coordinate. For many profiles, use `AlongAxis`.
    depths : array, optional
        In any order, all within the grid. By default, the bottom of every cell.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.Integration(iv.Grid(3, spacing=10), depths=[5, 30]) @ [1, 2, 3]
    array([ 5., 60.])
    """

    def __init__(self, grid: Grid, depths: ArrayLike | None = None) -> None:
        require_grid(grid, "Integration", (1,))
        downward = slice(None, None, int(grid._signs[0]))
        method: Operator = RunningIntegral(grid.widths[0][downward].copy())
        if grid._signs[0] < 0:
            flip = Sampling(grid.size, np.arange(grid.size)[downward])
            method = flip @ method @ flip if depths is None else method @ flip
        if depths is not None:
            places = as_points(depths, grid, "depths")
            require_inside(grid, places, "depths")
            # The integral is linear between edges, and zero at the first.
            window = linear_weights(grid.edges[0][downward], places[:, 0])
            method = Matrix(separable_rows([window], (grid.size + 1,))[:, 1:]) @ method
        super().__init__(grid, method.data_shape)
        self._method = method


class RunningIntegral(OnRealColumns):
    """The integral to the bottom of every cell, summed in double precision."""

    def __init__(self, widths: Array) -> None:
        super().__init__(widths.size, widths.size)
        self._widths = widths

    def _apply(self, models: Array) -> Array:
        from ._integration_kernel import sum_down

        data = np.empty_like(models)
        sum_down(self._widths, models, data)
        return data

    def _apply_transpose(self, data: Array) -> Array:
        from ._integration_kernel import sum_up

        models = np.empty_like(data)
        sum_up(self._widths, data, models)
        return models
