"""Cells of any shape: part of a grid, an octree, or triangles."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_array, frozen
from ..core._shapes import Shape, shapes_meet
from ._cell_shapes import Boxes, Polytopes
from ._faces import Faces
from ._surface import Surface


class Mesh:
    """Triangles or quadrilaterals in 2-D, or tetrahedra in 3-D. A model has one value in each.

    `Grid.where`, `Grid.below` and `as_mesh` make meshes too.

    Parameters
    ----------
    nodes : array of shape (count, ndim)
        The last coordinate is depth, positive down, unless it is named "elevation" or "height".
    cells : integer array of shape (size, corners)
        The nodes of each cell; those of a quadrilateral in order around it. Among quadrilaterals,
        a triangle ends with −1. Two cells are neighbours if they share all the nodes of a face.
    names, units : optional
        As for `Grid`.

    Examples
    --------
    >>> import inverseops as iv
    >>> mesh = iv.Mesh([[0, 0], [2, 0], [0, 1], [2, 1]], [[0, 1, 2], [1, 2, 3]])
    >>> mesh.volumes, mesh.neighbours
    (array([1., 1.]), array([[0, 1]]))
    """

    _grid: Any = None  # Part of a grid knows the grid, and its mask.
    _mask: Any = None
    _given_surface: Surface | None = None

    def __init__(
        self, nodes: ArrayLike, cells: ArrayLike, *, names: Any = None, units: Any = None
    ) -> None:
        shapes = Polytopes.read(nodes, cells)
        self._lay_out(shapes, shapes.shared_faces(), names, units)

    @classmethod
    def _of_boxes(cls, low: Array, high: Array, pairs: Array, names: Any, units: Any) -> Mesh:
        mesh, shapes = cls.__new__(cls), Boxes(low, high)
        mesh._lay_out(shapes, shapes.faces_between(pairs), names, units)
        return mesh

    @classmethod
    def _of_grid(cls, grid: Any, mask: ArrayLike, surface: Surface | None = None) -> Mesh:
        kept, sizes = _read_mask(mask, grid.shape), np.meshgrid(*grid.widths, indexing="ij")
        corners = np.meshgrid(*(np.minimum(e[:-1], e[1:]) for e in grid.edges), indexing="ij")
        low, widths = (np.stack(v, -1).reshape(-1, grid.ndim) for v in (corners, sizes))
        whole = cls._of_boxes(low, low + widths, grid._faces.cells, grid.names, grid.units)
        whole._grid, whole._mask, whole._given_surface = grid, np.ones(grid.shape, bool), surface
        return whole.where(kept.ravel())

    def _lay_out(self, shapes: Any, faces: tuple[Array, Array], names: Any, units: Any) -> None:
        """``faces`` are pairs of the shapes, and their common face as a normal of that length."""
        self._shapes, self._shared = shapes, faces
        self._names, self._units = read_labels(names, units, shapes.ndim)
        self._gather(np.arange(len(shapes.volumes)))

    def _gather(self, owners: Array) -> None:
        """Each shape belongs to the cell that ``owners`` names, or to none if that is −1."""
        self._owners, used = owners, owners >= 0
        volumes, points = self._shapes.volumes[used], self._shapes.points[used]
        self._volumes = np.bincount(owners[used], volumes)
        moments = np.stack([np.bincount(owners[used], volumes * x) for x in points.T], 1)
        alone = len(volumes) == len(self._volumes)
        self._points = (
            points[np.argsort(owners[used])] if alone else moments / self._volumes[:, None]
        )
        pairs, normals = owners[self._shared[0]], self._shared[1]
        between = (pairs >= 0).all(axis=1) & (pairs[:, 0] != pairs[:, 1])
        self._faces = Faces.between(self._points, pairs[between], normals[between])

    def _regrouped(self, labels: Array) -> Mesh:
        """The mesh in which cell k has become part of cell ``labels[k]``, or is left out at −1."""
        mesh = copy.copy(self)
        mesh._gather(np.where(self._owners >= 0, labels[self._owners], -1))
        return mesh

    @property
    def shape(self) -> Shape:
        """``(size,)``, which is the shape of a model."""
        return (self.size,)

    @property
    def size(self) -> int:
        """The number of cells."""
        return len(self._volumes)

    @property
    def ndim(self) -> int:
        """The number of coordinates."""
        return int(self._points.shape[1])

    @property
    def points(self) -> Array:
        """The centroid of each cell, of shape (size, ndim)."""
        return frozen(self._points.view())

    @property
    def volumes(self) -> Array:
        """The area or volume of each cell."""
        return frozen(self._volumes.view())

    @property
    def neighbours(self) -> Array:
        """The two cells on either side of each shared face, of shape (faces, 2)."""
        return frozen(self._faces.cells.view())

    @property
    def names(self) -> tuple[str, ...] | None:
        """The name of each coordinate, if they were given."""
        return self._names

    @property
    def units(self) -> tuple[str, ...] | None:
        """The unit of each coordinate, if they were given."""
        return self._units

    def where(self, mask: ArrayLike) -> Mesh:
        """The mesh of some of these cells, in their order.

        Parameters
        ----------
        mask : boolean array of ``shape``

        Returns
        -------
        Mesh

        Examples
        --------
        >>> import inverseops as iv
        >>> iv.Grid(3).where([True, True, True]).where([False, True, True]).points.ravel()
        array([1.5, 2.5])
        """
        kept = _read_mask(mask, self.shape)
        mesh = self._regrouped(np.where(kept, np.cumsum(kept) - 1, -1))
        mesh._mask = self._grid and (mesh._owners >= 0).reshape(self._grid.shape)
        return mesh

    def to_grid(self, values: ArrayLike) -> Array:
        """For part of a grid: the values in the grid's shape, with NaN in the other cells.

        Parameters
        ----------
        values : array of ``shape``, which may have further axes

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import inverseops as iv
        >>> iv.Grid(3).where([False, True, True]).to_grid([5, 6])
        array([nan,  5.,  6.])
        """
        if self._grid is None:
            raise ValueError("This mesh is no part of a grid. To resample it, use Interpolation.")
        given = as_array(values, "values")
        if given.shape[:1] != self.shape:
            raise ValueError(
                f"to_grid takes a value for each of {self.size} cells, not {given.shape}."
            )
        whole = np.full(self._grid.shape + given.shape[1:], np.nan, given.dtype)
        whole[self._mask] = given
        return whole

    @property
    def _down(self) -> float:
        """1 if the last coordinate is depth, and −1 if it is height."""
        return -1.0 if self._names and self._names[-1].lower() in ("elevation", "height") else 1.0

    @property
    def _surface(self) -> Surface:
        """The one that it was cut by, or else its own top."""
        if self._given_surface is not None:
            return self._given_surface
        return Surface(self._shapes.tops(self._owners >= 0, self._shared, self._down), self.ndim)

    def _spans(self) -> tuple[Array, Array]:
        """The extent along each axis, and the width of a small cell."""
        widths = self._shapes.widths[self._owners >= 0]
        return np.ptp(self._points, axis=0) + widths.min(axis=0), np.quantile(widths, 0.1, axis=0)

    def _locate(self, points: Array, name: str) -> Array:
        """The cell that each point lies in, or on."""
        found = self._shapes.locate(points, np.flatnonzero(self._owners >= 0))
        if (stray := found < 0).any():
            first = int(stray.argmax())
            height = self._down * (self._surface(points[[first]])[0] - points[first, -1])
            place = f"{height:.3g} above the ground" if height > 0 else "outside the mesh"
            raise ValueError(
                f"{stray.sum()} of {stray.size} {name} lie in no cell. The first is at index "
                f"{first}, {points[first].tolist()}, which is {place}. Check the sign of the last "
                "coordinate, or make the surface pass through them."
            )
        return np.asarray(self._owners[found])

    def __repr__(self) -> str:
        return f"<Mesh of {self.size:,} cells in {self.ndim}-D>"


def read_labels(names: Any, units: Any, ndim: int) -> tuple[Any, Any]:
    """The names and the units of a grid's or a mesh's axes. One unit may serve them all."""

    def read(given: Any, kind: str) -> tuple[str, ...] | None:
        if given is None:
            return None
        labels = tuple(given) if hasattr(given, "__iter__") else ()
        if len(labels) != ndim or not all(isinstance(label, str) for label in labels):
            raise ValueError(f"{kind} needs one string for each of the {ndim} axes, not {given!r}.")
        return tuple(map(str, labels))

    names = read([names] if isinstance(names, str) else names, "names")
    return names, read([units] * ndim if isinstance(units, str) else units, "units")


def _read_mask(mask: ArrayLike, shape: Shape) -> Array:
    kept = np.asarray(mask)
    if kept.dtype != bool or not shapes_meet(kept.shape, shape):
        raise ValueError(
            f"mask must be True or False for each cell, in shape {shape}; not an array of "
            f"{kept.dtype} in shape {kept.shape}."
        )
    if not kept.any():
        raise ValueError("That leaves no cell. Check the mask, or the sign of the surface's depth.")
    return kept.reshape(shape)
