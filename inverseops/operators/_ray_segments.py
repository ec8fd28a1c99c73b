"""From rays to the segments that the compiled tracers follow.

Every awkward case is settled here, once: rays that miss the grid or have no length get no
segment, and a ray on a grid line gets one through the middle of the cells on each side.
"""

from typing import NamedTuple

import numpy as np

from ..core._arrays import Array
from ._grid import Grid


class Segments(NamedTuple):
    """Always in three dimensions. On a uniform grid, coordinates are counted in cells."""

    first: Array  # ray i owns segments first[i] to first[i + 1]
    starts: Array
    steps: Array  # from the start to the end
    lengths: Array  # the true length, times the segment's share of its ray
    edges: Array  # one row an axis, padded
    shape: tuple[int, int, int]
    strides: tuple[int, int, int]  # of the flat image
    even_axes: int  # the grid's dimension if it is uniform, else 0
    sliver: float  # a shorter path through a cell is rounding


def cut_segments(grid: Grid, sources: Array, receivers: Array, precision: float) -> Segments:
    """``precision`` is the relative rounding error of the rays' coordinates."""
    ends = snap_to_lines(grid, np.stack([sources, receivers]), precision)
    rays, ends = _clip(grid, ends)
    ends = snap_to_lines(grid, ends, 0.0)
    np.copyto(ends[1], ends[0], where=np.abs(ends[1] - ends[0]) <= grid._slack())
    lengths = np.linalg.norm(ends[1] - ends[0], axis=1)
    for axis, edges in enumerate(grid.edges):
        copies, shares, ends = _leave_lines(edges, axis, ends)
        rays, lengths = rays[copies], lengths[copies] * shares

    shape = (*grid.shape, 1)[:3]
    lines = np.tile(np.arange(max(shape) + 1.0), (3, 1))
    placed = np.full((2, len(rays), 3), 0.5)
    for axis, edges in enumerate(grid.edges):
        if grid.is_uniform:
            placed[..., axis] = np.interp(ends[..., axis], edges, lines[axis, : edges.size])
        else:
            placed[..., axis], lines[axis, : edges.size] = ends[..., axis], edges
    placed[1] -= placed[0]
    unit = grid.spacing if grid.is_uniform else 1.0
    return Segments(
        first=np.searchsorted(rays, np.arange(len(sources) + 1)),
        starts=placed[0],
        steps=placed[1],
        lengths=lengths,
        edges=lines,
        shape=(shape[0], shape[1], shape[2]),
        strides=(shape[1] * shape[2], shape[2], 1),
        even_axes=grid.ndim if grid.is_uniform else 0,
        sliver=float(np.max(grid._slack() / unit)) / 2,
    )


def snap_to_lines(grid: Grid, points: Array, precision: float) -> Array:
    """A copy in which coordinates that are within rounding of a grid line lie exactly on it."""
    snapped = points.copy()
    for axis, (edges, slack) in enumerate(zip(grid.edges, grid._slack(), strict=True)):
        values = snapped[..., axis]
        nearest = edges[np.searchsorted((edges[:-1] + edges[1:]) / 2, values)]
        own_rounding = np.minimum(precision * np.abs(values), 1e-3 * np.diff(edges).min())
        np.copyto(values, nearest, where=np.abs(values - nearest) <= slack + own_rounding)
    return snapped


def _clip(grid: Grid, ends: Array) -> tuple[Array, Array]:
    """The rays that have some length in the grid, and the ends of those parts."""
    low, high = (np.array([edges[side] for edges in grid.edges]) for side in (0, -1))
    start, step = ends[0], ends[1] - ends[0]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        to_low, to_high = (low - start) / step, (high - start) / step
    # A ray in an outer face gives 0/0 for that axis: fmax and fmin pass over the NaN.
    enter = np.fmax.reduce(np.minimum(to_low, to_high), axis=1, initial=0.0)
    leave = np.fmin.reduce(np.maximum(to_low, to_high), axis=1, initial=1.0)
    rays = np.flatnonzero((enter < leave) & step.any(axis=1))
    fractions = np.stack([enter[rays], leave[rays]])[..., None]
    return rays, np.clip(start[rays] + fractions * step[rays], low, high)


def _leave_lines(edges: Array, axis: int, ends: Array) -> tuple[Array, Array, Array]:
    """Move segments that lie on one of ``edges`` to the middle of each cell that it borders.

    Returns the old index of each new segment, its share of the old one, and the new ends.
    """
    position = ends[0, :, axis]
    level = np.flatnonzero(position == ends[1, :, axis])
    below = np.maximum(np.searchsorted(edges, position[level], "left") - 1, 0)
    above = np.minimum(np.searchsorted(edges, position[level], "right") - 1, edges.size - 2)
    counts = np.ones(position.size, int)
    counts[level] += above > below
    copies = np.repeat(np.arange(position.size), counts)
    moved, last = ends[:, copies], np.cumsum(counts)[level] - 1
    middles = (edges[:-1] + edges[1:]) / 2
    moved[:, last - (above > below), axis] = middles[below]
    moved[:, last, axis] = middles[above]
    return copies, 1 / counts[copies], moved
