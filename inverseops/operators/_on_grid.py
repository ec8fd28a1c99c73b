"""What operators on a grid share: their base class, and the checks of their coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..core._arrays import Array, as_real_array
from ..core._operator import Operator
from ..core._shapes import ShapeLike
from ._grid import Grid
from ._mesh import Mesh


class GridOperator(Operator):
    """An operator whose model is one value in each cell of a grid."""

    def __init__(self, grid: Grid, data_shape: ShapeLike, dtype: DTypeLike = float) -> None:
        super().__init__(grid.shape, data_shape, dtype)
        self._grid = grid

    @property
    def grid(self) -> Grid:
        """The cells that the model lives on."""
        return self._grid


def grid_of(G: Operator) -> Any:
    """The grid or mesh of G's model, if some part of the expression knows one of that shape."""
    grids = (getattr(node, "grid", None) for node in G._all_nodes())
    return next((g for g in grids if isinstance(g, Grid | Mesh) and g.shape == G.model_shape), None)


def require_grid(grid: Any, user: str, dimensions: tuple[int, ...] = ()) -> None:
    """Refuse anything but a `Grid`, with one of ``dimensions`` axes if those are given."""
    if not isinstance(grid, Grid):
        raise TypeError(
            f"{user} needs a Grid, not {type(grid).__name__}. Make one with "
            "Grid(shape, spacing, origin), Grid.from_edges or Grid.from_centers."
        )
    if dimensions and grid.ndim not in dimensions:
        wanted = " or ".join(f"{n}-D" for n in dimensions)
        raise ValueError(f"{user} needs a {wanted} grid, and this one has shape {grid.shape}.")


def as_points(values: ArrayLike, grid: Grid | Mesh, name: str) -> Array:
    """Private coordinates of shape (count, ndim). One point, or 1-D points, may come flat."""
    points = as_real_array(values, name)
    if points.ndim < 2 and (grid.ndim == 1 or points.size == grid.ndim):
        points = points.reshape(-1, grid.ndim)
    if points.ndim != 2 or points.shape[1] != grid.ndim or not points.size:
        transposed = points.ndim == 2 and points.shape[0] == grid.ndim and points.size
        raise ValueError(
            f"{name} must have shape (count, {grid.ndim}), with at least one row and a column for "
            f"each axis of the grid, not {points.shape}." + " Transpose it." * bool(transposed)
        )
    return points


def as_values(values: ArrayLike, name: str) -> Array:
    """A private flat array of one or more real numbers, such as angles or times."""
    array = np.atleast_1d(as_real_array(values, name))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a flat array and not empty, but has shape {array.shape}.")
    return array


def require_inside(grid: Grid, points: Array, name: str) -> None:
    outside = grid._outside(points)
    if outside.any():
        raise ValueError(
            f"{outside.sum()} of {outside.size} {name} lie outside the grid, {grid._extent()}; the "
            f"first is at index {outside.argmax()}."
            + (swapped_columns_hint(grid, points) or " Extend the grid, or leave them out.")
        )


def swapped_columns_hint(grid: Grid, *coordinates: Array) -> str:
    """Advice for points outside the grid, if they would all fit with their columns reversed."""
    if any(grid._outside(points[:, ::-1]).any() for points in coordinates):
        return ""
    return (
        " All would fit with the coordinate columns in reverse order: column k must be axis k of "
        "the grid."
    )
