"""The geometry of a mesh's cells: boxes along the axes, or polygons and tetrahedra."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_real_array

_SLACK = 1e-7  # A point within this share of a cell's size from it counts as on it.
_DEGENERATE = 1e-12  # A cell with less than this share of the volume of its bounding box has none.
_CANDIDATES = 16  # A point is sought in this many of the nearest cells, and then in all.


class _Shapes:
    points: Array
    volumes: Array
    widths: Array

    @property
    def ndim(self) -> int:
        return int(self.points.shape[1])

    def holds(self, cells: Array, points: Array) -> Array:
        raise NotImplementedError

    def locate(self, points: Array, among: Array) -> Array:
        """One of those shapes that holds each point, or −1."""
        from scipy.spatial import KDTree

        unit, found = np.median(self.widths, axis=0), np.full(len(points), -1)
        nearest = np.arange(min(_CANDIDATES, len(among))) + 1
        for cells in among[KDTree(self.points[among] / unit).query(points / unit, nearest)[1].T]:
            lost = np.flatnonzero(found < 0)
            found[lost] = np.where(self.holds(cells[lost], points[lost]), cells[lost], -1)
        for k in np.flatnonzero(found < 0):
            near = among[(np.abs(points[k] - self.points[among]) <= self.widths[among]).all(axis=1)]
            found[k] = near[self.holds(near, points[[k]])].max(initial=-1)
        return found

    def _slack(self, cells: Array, points: Array) -> Array:
        return _SLACK * self.widths[cells] + 8 * np.spacing(np.abs(points))


class Boxes(_Shapes):
    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high, self.widths = low, high, high - low
        self.points, self.volumes = (low + high) / 2, self.widths.prod(axis=1)

    def faces_between(self, pairs: Array) -> tuple[Array, Array]:
        overlap = self.high[pairs].min(axis=1) - self.low[pairs].max(axis=1)
        across = np.argmin(overlap / self.widths[pairs].min(axis=1), axis=1)
        along = np.arange(self.ndim) == across[:, None]
        return pairs, along * np.where(along, 1, overlap).prod(axis=1, keepdims=True)

    def holds(self, cells: Array, points: Array) -> Array:
        reach = self.widths[cells] / 2 + self._slack(cells, points)
        return np.asarray((np.abs(points - self.points[cells]) <= reach).all(axis=1))

    def tops(self, used: Array, shared: tuple[Array, Array], down: float) -> Array:
        """The middle of the upper face of each box that has none above it."""
        pairs = shared[0][used[shared[0]].all(axis=1) & (shared[1][:, -1] != 0)]
        bare = used.copy()
        bare[pairs[np.arange(len(pairs)), np.argmax(down * self.points[pairs, -1], axis=1)]] = False
        return np.c_[self.points[:, :-1], (self.low if down > 0 else self.high)[:, -1]][bare]

    def outlines(self, axis: int | None, level: float) -> tuple[Array, Any]:
        """The shapes that a plane cuts, and the polygon of each; in 2-D, all of them."""
        cut = np.arange(len(self.low))
        if axis is not None:
            cut = np.flatnonzero((self.low[:, axis] <= level) & (level < self.high[:, axis]))
        kept = [k for k in range(self.ndim) if k != axis]
        square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
        return cut, self.low[cut][:, None, kept] + square * self.widths[cut][:, None, kept]


class Polytopes(_Shapes):
    """A polygon is a fan of triangles. A triangle among quadrilaterals repeats its first node."""

    def __init__(self, nodes: Array, cells: Array) -> None:
        self.nodes, self.cells, ndim = nodes, cells, nodes.shape[1]
        corners = nodes[cells]
        self.widths = np.ptp(corners, axis=1)
        fans = [[0, *range(k, k + ndim)] for k in range(1, cells.shape[1] - ndim + 1)]
        self._simplices = corners[:, fans]
        sizes = np.linalg.det(self._simplices[:, :, 1:] - self._simplices[:, :, :1])
        total = sizes.sum(axis=1)
        self.volumes = np.abs(total) / math.factorial(ndim)
        if (flat := ~(self.volumes > _DEGENERATE * self.widths.prod(axis=1))).any():
            raise ValueError(
                f"{flat.sum()} of {flat.size} cells have no {'area' if ndim == 2 else 'volume'}; "
                f"the first is cell {flat.argmax()}, with nodes {cells[flat.argmax()].tolist()}. "
                "Remove them, and list the nodes of a quadrilateral in order around it."
            )
        self.points = np.einsum("cf,cfd->cd", sizes / total[:, None], self._simplices.mean(axis=2))

    @classmethod
    def read(cls, nodes: ArrayLike, cells: ArrayLike) -> Polytopes:
        places, corners = as_real_array(nodes, "nodes"), np.array(cells)
        if (places.shape[1:], corners.shape[1:]) not in (((2,), (3,)), ((2,), (4,)), ((3,), (4,))):
            raise ValueError(
                "A Mesh takes 2-D nodes with cells of 3 or 4, or 3-D nodes with cells of 4, each a "
                f"row. These have the shapes {places.shape} and {corners.shape}."
            )
        if corners.dtype.kind not in "iu" or not corners.size:
            raise ValueError("cells must hold the whole-number indices of nodes, and not be empty.")
        corners = corners.astype(int)
        if corners.shape[1] == 4 and places.shape[1] == 2:
            corners[:, 3] = np.where(corners[:, 3] == -1, corners[:, 0], corners[:, 3])
        if (stray := ((corners < 0) | (corners >= len(places))).any(axis=1)).any():
            raise ValueError(
                f"Cell {stray.argmax()} has the nodes {corners[stray.argmax()].tolist()}, and "
                f"there are {len(places)}, counted from 0."
            )
        return cls(places, corners)

    def _facets(self, used: Any = slice(None)) -> tuple[Array, Array, Array, Array]:
        """Sorted by their nodes: each face's cell, its middle, its normal of its own size, and
        whether the next is the same face."""
        count, cells = self.cells.shape[1], np.arange(len(self.cells))[used]
        sides = [[k, (k + 1) % count] for k in range(count)]
        sides = sides if self.ndim == 2 else [*map(list, itertools.combinations(range(4), 3))]
        nodes = np.sort(self.cells[cells][:, sides], axis=2).reshape(-1, self.ndim)
        order = np.lexsort(nodes.T)
        order = order[nodes[order, 0] != nodes[order, 1]]
        corners = self.nodes[nodes := nodes[order]]
        edges = corners[:, 1:] - corners[:, :1]
        normals = (
            edges[:, 0, ::-1] * [1, -1] if self.ndim == 2 else np.cross(*edges.swapaxes(0, 1)) / 2
        )
        repeated = np.append((nodes[1:] == nodes[:-1]).all(axis=1), False)
        return cells[order // len(sides)], corners.mean(axis=1), normals, repeated

    def shared_faces(self) -> tuple[Array, Array]:
        cells, middles, normals, repeated = self._facets()
        first = np.flatnonzero(repeated)
        pairs = np.c_[cells[first], cells[first + 1]]
        sides = np.einsum("fcd,fd->fc", self.points[pairs] - middles[first, None], normals[first])
        if (overlapping := (sides.prod(axis=1) >= 0) | repeated[first + 1]).any():
            one, other = pairs[overlapping.argmax()]
            raise ValueError(f"Cells {one} and {other} overlap. Remove one, or mend its nodes.")
        return pairs, normals[first]

    def holds(self, cells: Array, points: Array) -> Array:
        origins = self._simplices[cells, :, 0]
        edges = self._simplices[cells, :, 1:] - origins[:, :, None]
        real = np.abs(np.linalg.det(edges)) > _DEGENERATE * self.volumes[cells, None]
        inverses = np.linalg.inv(np.where(real[..., None, None], edges, np.eye(self.ndim)))
        shares = np.einsum("cfd,cfdk->cfk", points[:, None] - origins, inverses)
        slack = np.einsum("cd,cfdk->cf", self._slack(cells, points), np.abs(inverses))
        inside = (shares.min(axis=2) >= -slack) & (shares.sum(axis=2) <= 1 + slack)
        return np.asarray((inside & real).any(axis=1))

    def tops(self, used: Array, shared: Any, down: float) -> Array:
        """The middle of each outer face that looks upward."""
        cells, middles, normals, repeated = self._facets(used)
        outward = np.sign(np.sum((middles - self.points[cells]) * normals, axis=1))
        upward = -down * outward * normals[:, -1] > 0.1 * np.linalg.norm(normals, axis=1)
        return middles[upward & ~repeated & ~np.roll(repeated, 1)]

    def outlines(self, axis: int | None, level: float) -> tuple[Array, Any]:
        corners = self.nodes[self.cells]
        if axis is None:
            return np.arange(len(corners)), corners
        beyond, polygons = corners[..., axis] > level, []
        for k in (cut := np.flatnonzero(beyond.any(axis=1) & ~beyond.all(axis=1))):
            a, b = corners[k, beyond[k], None], corners[k, ~beyond[k]]
            shares = (level - a[..., [axis]]) / (b - a)[..., [axis]]
            points = np.delete((a + shares * (b - a)).reshape(-1, 3), axis, 1)
            polygons.append(points[np.argsort(np.arctan2(*(points - points.mean(axis=0)).T))])
        return cut, polygons
