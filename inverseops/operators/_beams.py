"""Where the rays of a CT scanner start and end. The object turns about the middle of the grid."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_positive, as_real_array
from ..core._errors import warn
from ..core._shapes import as_count
from ._grid import Grid
from ._on_grid import as_values


def parallel_ends(
    grid: Grid, angles: ArrayLike, detectors: ArrayLike, center: float | None
) -> tuple[Array, Array]:
    middle, radius, width = _measures(grid)
    across, along = _directions(angles)
    middles = middle + _offsets(detectors, width, center) * across
    return middles - radius * along, middles + radius * along


def fan_ends(
    grid: Grid,
    angles: ArrayLike,
    detectors: ArrayLike,
    source_distance: float,
    detector_distance: float,
    center: float | None,
) -> tuple[Array, Array]:
    middle, radius, width = _measures(grid)
    across, along = _directions(angles)
    near = as_positive(source_distance, "source_distance")
    far = as_real_array(detector_distance, "detector_distance")
    if far.ndim or far < 0:
        raise ValueError(
            "detector_distance is from the axis of rotation, so one number of at least 0, not "
            f"{detector_distance!r}."
        )
    sources = middle - near * along
    if not grid._outside(sources[:, 0]).all():
        raise ValueError(
            f"source_distance={near:g} puts the source inside the grid, {grid._extent()}. It is "
            "measured from the middle of the grid, in the grid's units."
        )
    slopes = _offsets(detectors, width * (near + float(far)) / near, center) / (near + far)
    # Rays go on to the far side of the grid, so the detector may be a virtual one inside it.
    return sources, sources + (near + radius) * (along + slopes * across)


def _measures(grid: Grid) -> tuple[Array, float, float]:
    """The middle, the radius of a circle that clears the corners, and the finer cell width."""
    first, last = (np.array([edges[side] for edges in grid.edges]) for side in (0, -1))
    width = np.min(np.abs(last - first) / grid.shape)
    return (first + last) / 2, 0.51 * math.dist(first, last), width


def _directions(angles: ArrayLike) -> tuple[Array, Array]:
    """Unit vectors across and along the beam, of shape (angles, 1, 2)."""
    theta = as_values(angles, "angles")
    if 4 * np.pi < np.abs(theta).max() <= 360:
        warn(
            f"angles are in radians, but reach {np.abs(theta).max():g}. Convert degrees with "
            "np.radians; if radians are meant, reduce them modulo 2π."
        )
    across = np.stack([np.cos(theta), np.sin(theta)], axis=-1)[:, None]
    return across, across[..., ::-1] * (-1, 1)


def _offsets(detectors: ArrayLike, pitch: float, center: float | None) -> Array:
    """Each detector's distance from where the axis of rotation falls, as a column."""
    if np.ndim(detectors) == 0:
        count = as_count(detectors, "detectors, unless it is an array of offsets,")
        detectors = (np.arange(count) - (count - 1) / 2) * pitch
    offsets = as_values(detectors, "detectors")
    if center is not None:
        index = as_real_array(center, "center")
        if index.size != 1 or not 0 <= index.item() <= offsets.size - 1:
            raise ValueError(
                f"center is a detector index, so one number from 0 to {offsets.size - 1}, not "
                f"{center!r}. If the axis misses the detector, pass the offsets from it instead."
            )
        offsets = offsets - np.interp(index.item(), np.arange(offsets.size), offsets)
    return offsets[:, None]
