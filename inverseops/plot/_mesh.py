"""A model on the real cells of a mesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from ..core._arrays import Array
from ..operators._mesh import Mesh

_MOST_STRETCH = 10  # A section that is longer than this is not drawn to scale.


def draw_cells(
    ax: Axes, mesh: Mesh, values: Array, section: Any, names: Sequence[str] | None, **style: Any
) -> PolyCollection:
    """In 3-D, ``section`` is an axis and a coordinate along it."""
    if mesh.ndim == 1:
        raise ValueError("A mesh on a line has no picture. Plot the model against mesh.points.")
    axis, level = (None, 0.0) if mesh.ndim == 2 else section or (1, np.median(mesh.points[:, 1]))
    axis = axis if axis is None else range(3)[axis]
    shapes, polygons = mesh._shapes.outlines(axis, level)
    if not (used := (cells := mesh._owners[shapes]) >= 0).any():
        raise ValueError(f"section={section!r}, as (axis, coordinate), cuts no cell of the mesh.")
    polygons = [polygon for polygon, kept in zip(polygons, used, strict=True) if kept]
    limits = style.pop("vmin", None), style.pop("vmax", None)
    drawn = PolyCollection(polygons, array=values[cells[used]], **{"edgecolors": "face", **style})
    drawn.set_clim(*limits)
    ax.add_collection(drawn)

    own = mesh.names or ("x", "y", "depth")[:: 2 if mesh.ndim == 2 else 1]
    pairs = zip(own, mesh.units or ("",) * mesh.ndim, strict=True)
    labels = list(names or (f"{name} ({unit})" if unit else name for name, unit in pairs))
    if axis is not None:
        ax.set_title(f"{labels.pop(axis)} = {level:.6g}", loc="right")
    corners = np.vstack(polygons)
    across, upright = np.c_[corners.min(axis=0), corners.max(axis=0)]
    downward = mesh._down > 0 and axis != 2
    to_scale = 1 / _MOST_STRETCH < np.ptp(across) / np.ptp(upright) < _MOST_STRETCH
    ax.set(xlim=across, ylim=upright[::-1] if downward else upright, xlabel=labels[0])
    ax.set(ylabel=labels[1], aspect="equal" if to_scale else "auto")
    return drawn
