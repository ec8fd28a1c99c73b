"""The surface of the ground, from points on it."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_real_array


class Surface:
    """It is linear between its points, and level beyond them."""

    def __init__(self, points: ArrayLike, ndim: int) -> None:
        given = as_real_array(points, "surface")
        given = np.append(np.zeros(ndim - 1), given)[None] if given.ndim == 0 else given
        if given.ndim != 2 or given.shape[1] != ndim or not given.size or ndim > 3:
            raise ValueError(
                f"surface must be one depth, or points of shape (count, {ndim}) whose last "
                f"coordinate is depth; not an array of shape {given.shape}."
            )
        self.points = given[np.argsort(given[:, 0], kind="stable")]

    def __call__(self, places: Array) -> Array:
        """Its last coordinate, above or below each of these points."""
        known, depths, places = self.points[:, :-1], self.points[:, -1], places[:, :-1]
        if known.shape[1] < 2:
            return np.interp(places.sum(axis=1), known.sum(axis=1), depths)
        from scipy.interpolate import griddata
        from scipy.spatial import QhullError

        nearest = griddata(known, depths, places, "nearest")
        try:
            between = griddata(known, depths, places)
        except QhullError:  # The points lie on a line.
            return np.asarray(nearest)
        return np.where(np.isnan(between), nearest, between)

    def ground_in(self, grid: Any) -> Array:
        """The cells of a grid that lie below it, or that it cuts."""
        lines = [*grid.edges[:-1], np.zeros(1)]
        nodes = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
        depths = self(nodes.reshape(-1, grid.ndim)).reshape(nodes.shape[:-2])
        corners = itertools.product((slice(-1), slice(1, None)), repeat=grid.ndim - 1)
        top = np.array(np.min([depths[corner] for corner in corners], axis=0))
        # A peak may rise inside a column, above all of its corners.
        sides = zip(grid.edges[:-1], grid._signs, self.points.T, strict=False)
        columns = [np.searchsorted(sign * edges, sign * x) - 1 for edges, sign, x in sides]
        if columns:
            within = np.all(
                [(k >= 0) & (k < n) for k, n in zip(columns, top.shape, strict=True)], 0
            )
            np.minimum.at(top, tuple(k[within] for k in columns), self.points[within, -1])
        bottoms = np.maximum(grid.edges[-1][:-1], grid.edges[-1][1:])
        return np.asarray(bottoms > top[..., None] + grid._slack()[-1])
