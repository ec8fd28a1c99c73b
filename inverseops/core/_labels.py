"""Arrays whose axes have names, as xarray's do, read against the names of a grid."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

_OFF_CENTRE = 0.05  # A coordinate may miss its cell's centre by this share of the cell's width.


def is_labelled(values: Any) -> bool:
    return type(values) is not np.ndarray and hasattr(values, "coords") and hasattr(values, "dims")


def named_grid(nodes: Iterable[Any], shape: tuple[int, ...]) -> Any:
    """The first grid of that shape with names, among the parts of an expression."""
    grids: Any = (getattr(node, "_grid", None) for node in nodes)
    named = (g for g in grids if hasattr(g, "centers") and g.names)  # A Mesh has no axes to name.
    return next((g for g in named if g.shape == shape), None)


def by_names(values: Any, grid: Any, strict: bool = True) -> Any:
    """With the grid's axes first, in its order and direction. Without its names, as it is.

    Coordinates that are not the grid's are an error if ``strict``.
    """
    if grid is None:
        return values
    if type(values) in (tuple, list) and len(values) == 2 and any(map(is_labelled, values)):
        return tuple(by_names(each, grid, strict) for each in values)
    if isinstance(values, Mapping) or not is_labelled(values):
        return values
    if not set(grid.names) <= set(values.dims):
        moved = [
            n for k, n in enumerate(values.dims) if n in grid.names and n not in grid.names[k:][:1]
        ]
        if strict and moved and values.ndim == grid.ndim:
            raise ValueError(
                f"The array has dimensions {values.dims}, and the grid {grid.names}, so "
                f"{moved[0]!r} is out of place. Give the array the grid's names."
            )
        return values
    values = values.transpose(*grid.names, ...)
    for name, centers, widths in zip(grid.names, grid.centers, grid.widths, strict=True):
        given = values[name].values
        if (
            name not in values.coords
            or given.shape != centers.shape
            or given.dtype.kind not in "fiu"
        ):
            continue
        reach = _OFF_CENTRE * widths + 2 * np.spacing(np.abs(given).max())
        if (np.abs(given - centers) <= reach).all():
            continue
        if (np.abs(given[::-1] - centers) <= reach).all():
            values = values.isel({name: slice(None, None, -1)})
        elif strict:
            raise ValueError(
                f"Along {name!r} the array runs from {given[0]:g} to {given[-1]:g}, but the "
                f"grid's centres from {centers[0]:g} to {centers[-1]:g}. Resample it with "
                "interp(), or pass its .values to ignore its coordinates."
            )
    return values
