"""The wavefront from one source: its mesh, its times at the receivers, and their derivative."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..core._arrays import Array
from ..operators._grid import Grid

# A source within this share of a cell's width from a grid line is taken to be on it.
_SLIVER = 1e-6


class Tape(NamedTuple):
    """Times at the receivers, as a linear function of slowness; see `_marching_kernel`."""

    rows: tuple[Array, Array, Array]
    reading: scipy.sparse.csr_array  # This maps the slots to the receivers.

    def forward(self, models: Array) -> Array:
        from . import _marching_kernel as kernel

        slots = np.empty((self.reading.shape[1], models.shape[1]))
        slots[: len(models)] = models
        kernel.play(*self.rows, slots)
        return self.reading @ slots

    def backward(self, data: Array) -> Array:
        from . import _marching_kernel as kernel

        slots = np.ascontiguousarray(self.reading.T @ data, float)
        kernel.rewind(*self.rows, slots)
        return slots[: len(slots) - (len(self.rows[0]) - 1)]


class Shot:
    """One source and its receivers, on the grid's lines plus one through the source on each axis.

    Its coordinates ascend from the source, in units of the grid's longest side, along three axes.
    """

    def __init__(self, grid: Grid, source: Array, receivers: Array) -> None:
        self._source, self._given, self._size = source, receivers, grid.size
        self._unit = max(abs(edges[-1] - edges[0]) for edges in grid.edges)
        self._units = self._unit * grid._signs
        lines, self._cells_along = [np.zeros(1)] * (3 - grid.ndim), []
        for edges, widths, origin in zip(grid.edges, grid.widths, source, strict=True):
            own = (edges - origin) * np.sign(edges[-1] - edges[0])
            own[np.abs(own) <= _SLIVER * widths.min()] = 0
            cut = np.union1d(own, [0.0])
            self._cells_along.append(np.searchsorted(own, cut[:-1], "right") - 1)
            lines.append(cut / self._unit)
        self._axes, self._grid_shape = tuple(lines), grid.shape
        shape = [line.size for line in lines]
        self._start = int(np.ravel_multi_index([np.abs(x).argmin() for x in lines], shape))
        self._points = np.pad((receivers - source) / self._units, ((0, 0), (3 - grid.ndim, 0)))

    def tape(self, slowness: Array) -> Tape:
        from . import _marching_kernel as kernel

        cells, local = self._on_mesh(slowness)
        corners, weights, own_cell = self._interpolation(local)
        wanted = np.zeros(np.prod([line.size for line in self._axes]), bool)
        wanted[corners[weights > 0]] = True
        front = kernel.march(self._axes, local, self._start, wanted, _stencil(slowness.ndim))
        if np.isinf(front[1][wanted]).any():
            raise ValueError(
                f"No ray from the source at {self._source.tolist()} reaches all of its receivers: "
                "the air parts them. Make the grid deeper."
            )
        pointers, columns, values, slots = kernel.record(
            self._axes, local, cells, self._size, wanted, front
        )
        # At the source, T / r is the slowness of the receiver's own cell.
        read = np.where(corners == self._start, cells[own_cell][:, None], slots[corners])
        used = weights > 0
        reading = scipy.sparse.csr_array(
            (self._unit * weights[used], (np.nonzero(used)[0], read[used])),
            shape=(len(corners), self._size + len(pointers) - 1),
        )
        return Tape((pointers, columns, values), reading)

    def paths(self, slowness: Array) -> list[Array]:
        from . import _marching_kernel as kernel

        everywhere = np.ones(np.prod([line.size for line in self._axes]), bool)
        local, ndim = self._on_mesh(slowness)[1], slowness.ndim
        front = kernel.march(self._axes, local, self._start, everywhere, _stencil(ndim))
        paths = []
        for point, receiver in zip(self._points, self._given, strict=True):
            between = kernel.trace(self._axes, front, point)[-2:0:-1, 3 - ndim :]
            paths.append(np.vstack([self._source, self._source + self._units * between, receiver]))
        return paths

    def _on_mesh(self, slowness: Array) -> tuple[Array, Array]:
        """For each cell of the mesh, its number in the model and its slowness."""
        cells: Array = np.ravel_multi_index(np.ix_(*self._cells_along), self._grid_shape)
        cells = cells.astype(np.int32).reshape((1,) * (3 - slowness.ndim) + cells.shape)
        return cells, slowness.ravel()[cells]

    def _interpolation(self, slowness: Array) -> tuple[Array, Array, tuple[Array, ...]]:
        """The corners around each receiver, their weights if T / r is multilinear, and its cell."""
        count = len(self._points)
        corners, weights = np.zeros((count, 1), np.intp), np.ones((count, 1))
        squares, cell = np.zeros((count, 1)), []
        for line, x in zip(self._axes, self._points.T, strict=True):
            low = np.clip(np.searchsorted(line, x) - 1, 0, max(line.size - 2, 0))
            cell.append(
                (
                    low,
                    np.clip(np.searchsorted(line, x, "right") - 1, 0, low + (line.size > low + 2)),
                )
            )
            if line.size > 1:
                sides = low[:, None] + [0, 1]
                share = np.clip((x - line[low]) / (line[low + 1] - line[low]), 0, 1)[:, None]
                corners = np.hstack([corners * line.size + sides[:, [n]] for n in (0, 1)])
                squares = np.hstack([squares + line[sides[:, [n]]] ** 2 for n in (0, 1)])
                weights = np.hstack([weights * (1 - share), weights * share])
        distance = np.linalg.norm(self._points, axis=1, keepdims=True)
        # A receiver on a face takes the first cell beside it that is not air.
        beside = np.array([*itertools.product(*cell)])
        chosen = np.argmax(np.isfinite(slowness[tuple(beside.swapaxes(0, 1))]), axis=0)
        own = tuple(beside[chosen, :, np.arange(count)].T)
        return corners, weights * distance / np.sqrt(np.where(squares, squares, 1)), own


@functools.cache
def _stencil(ndim: int) -> tuple[Array, Array, Array]:
    """The steps from a corner to its neighbours, and the simplices that each neighbour is in.

    The faces around a corner are cut into triangles, whose vertices lie across an edge, a face and
    a cell from it. For step n, rows ``starts[n]`` onward list every vertex, edge and triangle that
    holds it: the other two steps (or −1), then the signs of the cells that the simplex faces.
    """
    steps = [s for s in itertools.product((-1, 0, 1), repeat=3) if any(s) and not any(s[:-ndim])]

    def nested(a: int, b: int) -> bool:
        pairs = list(zip(steps[a], steps[b], strict=True))
        return all(x in (0, y) for x, y in pairs) or all(y in (0, x) for x, y in pairs)

    starts, rows = [0], []
    for n in range(len(steps)):
        others = [p for p in range(len(steps)) if p != n and nested(n, p)]
        for size in range(ndim):
            for rest in itertools.combinations(others, size):
                if size < 2 or nested(*rest):
                    signs = np.sign(np.sum([steps[p] for p in (n, *rest)], axis=0))
                    rows.append([*(*rest, -1, -1)[:2], *signs])
        starts.append(len(rows))
    return np.array(steps), np.array(starts), np.array(rows)
