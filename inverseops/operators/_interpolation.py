"""Reading a gridded model at scattered points."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..core._arrays import Array
from ..core._matrix import Matrix
from ..core._shapes import Shape
from ._bases import Delegating
from ._cells import require_cells
from ._grid import Grid
from ._mesh import Mesh
from ._on_grid import GridOperator, as_points, require_inside
from ._on_mesh import linear_rows


class Interpolation(GridOperator, Delegating):
    """Multilinear samples of a model whose values sit at the cell centres.

    In 1-D, ``d[j] = (1 − f)·m[k] + f·m[k + 1]`` for a point the fraction f of the way from centre
    k to centre k + 1. In the outer half cell the model keeps the value of the last centre, so no
    sample is extrapolated. The adjoint spreads values back onto the grid.

    Parameters
    ----------
    grid : Grid or Mesh
        On part of a grid, the cells that were left out get no weight. On another mesh, a point
        takes the value of its cell, carried on by the slope that best fits the neighbours.
    points : array of shape (count, grid.ndim)
        Flat for a 1-D grid. A point outside the grid is an error.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.Interpolation(iv.Grid.from_centers([0, 1, 2]), [0.25, 1.5, 2.4]) @ [0, 4, 10]
    array([ 1.,  7., 10.])
    """

    def __init__(self, grid: Grid | Mesh, points: ArrayLike) -> None:
        require_cells(grid, "Interpolation")
        places = as_points(points, grid, "points")
        super().__init__(grid, len(places))  # type: ignore[arg-type]
        if isinstance(grid, Grid):
            rows = _multilinear_rows(grid, places)
        elif grid._grid is None:
            rows = linear_rows(grid, places)
        else:
            grid._locate(places, "points")
            rows = _multilinear_rows(grid._grid, places)[:, grid._mask.ravel()]
            rows = scipy.sparse.csr_array(rows / rows.sum(axis=1)[:, None])
        self._method = Matrix(rows)


def _multilinear_rows(grid: Grid, places: Array) -> scipy.sparse.csr_array:
    require_inside(grid, places, "points")
    axes = zip(grid._mirrored().centers, (places * grid._signs).T, strict=True)
    return separable_rows([linear_weights(*axis) for axis in axes], grid.shape)


def linear_weights(nodes: Array, positions: Array) -> tuple[Array, Array]:
    """The node before each position, and the weights of that node and the next."""
    if nodes.size == 1:
        return np.zeros(positions.size, int), np.ones((positions.size, 1))
    before = np.searchsorted(nodes[1:-1], positions)
    fraction = np.clip((positions - nodes[before]) / np.diff(nodes)[before], 0, 1)
    return before, np.column_stack([1 - fraction, fraction])


def separable_rows(windows: Sequence[tuple[Array, Array]], shape: Shape) -> scipy.sparse.csr_array:
    """The matrix whose every row is an outer product of short runs of weights, one an axis.

    A window holds the first index of each row's run, and the weights as (rows, run length).
    """
    rows = len(windows[0][0])
    entries = math.prod(weights.shape[1] for _, weights in windows) * rows
    index = np.int32 if max(entries, math.prod(shape)) < 2**31 else np.int64
    columns, values = np.zeros((rows, 1, 1), index), np.ones((rows, 1, 1))
    for n, (first, weights) in zip(shape, windows, strict=True):
        run = np.add.outer(first, np.arange(weights.shape[1])).astype(index)
        columns = (n * columns + run[:, None]).reshape(rows, -1, 1)
        values = (values * weights[:, None]).reshape(rows, -1, 1)
    pointers = np.arange(rows + 1, dtype=index) * values.shape[1]
    matrix = scipy.sparse.csr_array(
        (values.ravel(), columns.ravel(), pointers), shape=(rows, math.prod(shape))
    )
    matrix.eliminate_zeros()
    return matrix
