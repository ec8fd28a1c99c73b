"""Slowness on finer cells: it follows a gradient within each cell, and keeps a jump at its face.

The slope of its logarithm is the harmonic mean of the slopes on either side, or zero if they
differ in sign. A cell at the edge of the ground takes the next two slopes inward.

References
----------
van Leer (1974), Towards the ultimate conservative difference scheme II.
"""

from typing import Any

import numpy as np
import scipy.sparse

from ..core._arrays import Array
from ..core._shapes import Shape
from ..operators._grid import Grid


class Subdivision:
    """Each cell of a grid cut into ``parts`` along each axis. Only the ``ground`` has slowness."""

    def __init__(self, grid: Grid, ground: Array, parts: Shape) -> None:
        steps = [np.arange(n * k + 1) / k for n, k in zip(grid.shape, parts, strict=True)]
        pairs = zip(steps, grid.edges, strict=True)
        self.grid = Grid.from_edges(*(np.interp(t, np.arange(len(e)), e) for t, e in pairs))
        numbers = np.where(ground, np.cumsum(ground).reshape(grid.shape) - 1, -1)
        parents = numbers[np.ix_(*(t[:-1].astype(int) for t in steps))].ravel()
        self._inside, centres = parents >= 0, grid.points[ground.ravel()]
        self._copy = _picking(parents, len(centres))
        offsets = self.grid.points - self._copy @ centres
        self._axes = [
            (offsets[:, axis] * self._inside, *_slopes(numbers, axis, centres[:, axis]))
            for axis in np.flatnonzero(np.greater(parts, 1)).tolist()
        ]

    def at(self, slowness: Array) -> tuple[Array, Any]:
        """The finer slowness, which is infinite in the air, and its sparse Jacobian."""
        logs, R = np.log(slowness := slowness.ravel()), self._copy
        for offsets, before, after in self._axes:
            p, q = before @ logs, after @ logs
            share = np.divide(q, p + q, out=np.zeros_like(p), where=p * q > 0)
            slope = before * share[:, None] ** 2 + after * ((p * q > 0) * (1 - share))[:, None] ** 2
            R = R + (self._copy @ slope) * (2 * offsets[:, None])
        fine = np.exp(R @ logs)
        J = scipy.sparse.csr_array(R * fine[:, None] / slowness)
        return np.where(self._inside, fine, np.inf).reshape(self.grid.shape), J


def _picking(cells: Array, count: int) -> Any:
    """A row for each of the cells, which is empty for the air's number, −1."""
    (rows,) = np.nonzero(cells >= 0)
    return scipy.sparse.csr_array((np.ones(rows.size), (rows, cells[rows])), (cells.size, count))


def _slopes(numbers: Array, axis: int, places: Array) -> list[Any]:
    """The matrices of each cell's two slopes along an axis. A missing one is zero."""
    padded = np.pad(
        numbers, [(2 * (a == axis),) * 2 for a in range(numbers.ndim)], constant_values=-1
    )
    far_back, back, own, ahead, far_ahead = (
        padded.take(np.arange(numbers.shape[axis]) + k, axis)[numbers >= 0] for k in range(5)
    )
    before = np.where(back >= 0, [back, own], [ahead, far_ahead])
    after = np.where(ahead >= 0, [own, ahead], [far_back, back])
    slopes = []
    for first, second in before, after:
        difference = _picking(second, own.size) - _picking(first, own.size)
        run = np.where((first >= 0) & (second >= 0), places[second] - places[first], np.inf)
        slopes.append(scipy.sparse.csr_array(difference / run[:, None]))
    return slopes
