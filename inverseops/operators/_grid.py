"""Rectangular cells in any number of dimensions."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_real_array, frozen
from ..core._shapes import Shape, ShapeLike, as_shape
from ._faces import Faces
from ._mesh import Mesh, read_labels
from ._surface import Surface

Labels: TypeAlias = str | Sequence[str] | None


class Grid:
    """Rectangular cells in any number of dimensions.

    Column k of any coordinate array is axis k of the model. Along that axis, cell i runs from
    ``origin[k] + i * spacing[k]`` to ``origin[k] + (i + 1) * spacing[k]``. For uneven cells, or
    coordinates that descend, see `from_edges` and `from_centers`.

    Parameters
    ----------
    shape : int or tuple of int
        The number of cells along each axis.
    spacing : float, or one for each axis
        The width of a cell.
    origin : float, or one for each axis
        The outer corner of the first cell.
    names, units : one string for each axis, optional
        Labels for plots, which draw an axis named as depth or time downward. One unit may serve
        every axis. They convert nothing, and do not count when grids are compared.

    Examples
    --------
    >>> import inverseops as iv
    >>> grid = iv.Grid((2, 3), spacing=0.5, origin=(0, 10))
    >>> grid
    Grid((2, 3), spacing=(0.5, 0.5), origin=(0.0, 10.0))
    >>> grid.centers[1]
    array([10.25, 10.75, 11.25])
    """

    _names: tuple[str, ...] | None = None
    _units: tuple[str, ...] | None = None

    def __init__(
        self,
        shape: ShapeLike,
        spacing: ArrayLike = 1.0,
        origin: ArrayLike = 0.0,
        *,
        names: Labels = None,
        units: Labels = None,
    ) -> None:
        shape = as_shape(shape)
        steps, corner = _per_axis(spacing, "spacing", shape), _per_axis(origin, "origin", shape)
        if steps.min() <= 0:
            raise ValueError(
                f"spacing must be positive, not {spacing!r}. For an axis that runs the other way, "
                "use Grid.from_edges or Grid.from_centers."
            )
        axes = list(zip(shape, steps, corner, strict=True))
        self._edges = tuple(
            _monotonic(start + step * np.arange(n + 1), "edges", axis)
            for axis, (n, step, start) in enumerate(axes)
        )
        self._centers = tuple(start + step * (np.arange(n) + 0.5) for n, step, start in axes)
        self._steps: tuple[float | None, ...] = tuple(steps.tolist())  # None on an uneven axis
        self._label(names, units)

    @classmethod
    def from_edges(cls, *edges: ArrayLike, names: Labels = None, units: Labels = None) -> Grid:
        """A grid from the cell boundaries along each axis.

        Parameters
        ----------
        *edges : one array for each axis
            Increasing or decreasing. The model keeps their order, which changes no physics.
        names, units : optional
            As for `Grid`.

        Returns
        -------
        Grid

        Examples
        --------
        >>> import inverseops as iv
        >>> iv.Grid.from_edges([0, 1, 3], [0, 10]).volumes
        array([[10.],
               [20.]])
        """
        checked = [_monotonic(values, "edges", axis) for axis, values in enumerate(edges)]
        return cls._from_axes(checked, [_midpoints(values) for values in checked], names, units)

    @classmethod
    def from_centers(cls, *centers: ArrayLike, names: Labels = None, units: Labels = None) -> Grid:
        """A grid from the cell centres along each axis.

        Cells meet half way between centres, and the two outer cells reach as far outwards as
        inwards. `centers` returns the values given.

        Parameters
        ----------
        *centers : one array for each axis
            Increasing or decreasing, as the latitudes of a raster often are.
        names, units : optional
            As for `Grid`.

        Returns
        -------
        Grid

        Examples
        --------
        >>> import inverseops as iv
        >>> iv.Grid.from_centers([0, 2, 6]).edges
        (array([-1.,  1.,  4.,  8.]),)
        """
        checked = [_monotonic(values, "centers", axis) for axis, values in enumerate(centers)]
        mirrored = (np.pad(values, 1, "reflect", reflect_type="odd") for values in checked)
        return cls._from_axes([_midpoints(values) for values in mirrored], checked, names, units)

    @classmethod
    def _from_axes(
        cls, edges: list[Array], centers: list[Array], names: Labels = None, units: Labels = None
    ) -> Grid:
        if not edges:
            raise TypeError("A grid needs one array of coordinates for each axis, and got none.")
        grid = cls.__new__(cls)
        grid._edges, grid._centers = tuple(edges), tuple(centers)
        grid._steps = tuple(_even_step(values) for values in edges)
        grid._label(names, units)
        return grid

    def _label(self, names: Labels, units: Labels) -> None:
        self._names, self._units = read_labels(names, units, self.ndim)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The name of each axis, if they were given."""
        return self._names

    @property
    def units(self) -> tuple[str, ...] | None:
        """The unit of each axis, if they were given."""
        return self._units

    @property
    def shape(self) -> Shape:
        """The number of cells along each axis, which is the shape of a model."""
        return tuple(values.size for values in self._centers)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self._edges)

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def edges(self) -> tuple[Array, ...]:
        """The n + 1 cell boundaries along each axis."""
        return _read_only(self._edges)

    @property
    def centers(self) -> tuple[Array, ...]:
        """The n cell centres along each axis."""
        return _read_only(self._centers)

    @property
    def widths(self) -> tuple[Array, ...]:
        """The n cell widths along each axis, which are always positive."""
        return _read_only(
            np.abs(np.diff(edges)) if step is None else np.full(edges.size - 1, step)
            for edges, step in zip(self._edges, self._steps, strict=True)
        )

    @property
    def volumes(self) -> Array:
        """The length, area or volume of each cell, in the grid's shape."""
        return frozen(functools.reduce(np.multiply.outer, self.widths))

    @property
    def points(self) -> Array:
        """The cell centres as an array of shape (size, ndim), in the order of a flat model."""
        coordinates = np.meshgrid(*self._centers, indexing="ij", copy=False)
        return frozen(np.stack(coordinates, axis=-1).reshape(-1, self.ndim))

    @property
    def is_uniform(self) -> bool:
        """Whether the cells along each axis are of one width, to rounding."""
        return None not in self._steps

    @property
    def spacing(self) -> tuple[float, ...]:
        """The positive cell width along each axis. An uneven grid raises ``ValueError``."""
        if not self.is_uniform:
            raise ValueError(
                f"The cells along axis {self._steps.index(None)} are uneven, so the grid has no "
                "one spacing. Use grid.widths."
            )
        return tuple(step for step in self._steps if step is not None)

    @property
    def origin(self) -> tuple[float, ...]:
        """The outer corner of the first cell."""
        return tuple(float(edges[0]) for edges in self._edges)

    def where(self, mask: ArrayLike) -> Mesh:
        """The `Mesh` of some of these cells, in the order of ``model[mask]``.

        Parameters
        ----------
        mask : boolean array of ``shape``

        Returns
        -------
        Mesh

        Examples
        --------
        >>> import inverseops as iv
        >>> iv.Grid((2, 2)).where([[True, False], [True, True]]).size
        3
        """
        return Mesh._of_grid(self, mask)

    def below(self, surface: ArrayLike) -> Mesh:
        """The `Mesh` of the cells in the ground. One that the surface cuts is ground.

        Parameters
        ----------
        surface : array of shape (count, ndim), or one depth
            Points on the ground, whose last coordinate is depth, positive down. The surface is
            linear between them, and level beyond.

        Returns
        -------
        Mesh

        Examples
        --------
        >>> import inverseops as iv
        >>> ground = iv.Grid((3, 3)).below([[0, 0], [3, 3]])
        >>> ground.to_grid([1] * ground.size)
        array([[ 1.,  1.,  1.],
               [nan,  1.,  1.],
               [nan, nan,  1.]])
        """
        top = Surface(surface, self.ndim)
        return Mesh._of_grid(self, top.ground_in(self), top)

    @property
    def _signs(self) -> Array:
        """−1 for each axis whose coordinates descend, and 1 for the others."""
        return np.sign([edges[-1] - edges[0] for edges in self._edges])

    @property
    def _faces(self) -> Faces:
        return Faces.of_grid(self)

    def _spans(self) -> tuple[Array, Array]:
        """The extent along each axis, and the width of a small cell."""
        return np.array([w.sum() for w in self.widths]), np.array([w.min() for w in self.widths])

    def _mirrored(self) -> Grid:
        """The same cells in the same order, with every descending coordinate negated.

        Points go with it as ``points * grid._signs``. Distances are unchanged, so most operators
        need to know only ascending grids.
        """
        if (signs := self._signs).min() > 0:
            return self
        edges, centers = (list(map(np.multiply, signs, x)) for x in (self._edges, self._centers))
        return Grid._from_axes(edges, centers)

    def _slack(self) -> Array:
        """For each axis, the distance within which two coordinates differ only by rounding."""
        return np.array([_rounding(edges) for edges in self._edges])

    def _outside(self, points: Array) -> Array:
        """Which rows of ``points`` lie beyond the outer edges by more than rounding."""
        outside = np.zeros(len(points), bool)
        for column, edges, slack in zip(points.T, self._edges, self._slack(), strict=True):
            low, high = sorted(edges[[0, -1]])
            outside |= (column < low - slack) | (column > high + slack)
        return outside

    def _extent(self) -> str:
        return " × ".join(f"[{edges[0]:.10g}, {edges[-1]:.10g}]" for edges in self._edges)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Grid):
            return NotImplemented
        return self.shape == other.shape and all(
            np.abs(mine - theirs).max() <= slack
            for mine, theirs, slack in zip(
                self._edges + self._centers,
                other._edges + other._centers,
                np.tile(np.maximum(self._slack(), other._slack()), 2),
                strict=True,
            )
        )

    def __hash__(self) -> int:
        return hash(self.shape)  # grids that differ by rounding are equal

    def __repr__(self) -> str:
        given = {"names": self._names, "units": self._units}
        labels = "".join(f", {key}={value}" for key, value in given.items() if value)
        if self.is_uniform and self._signs.min() > 0:
            return f"Grid({self.shape}, spacing={self.spacing}, origin={self.origin}{labels})"
        kind = "even" if self.is_uniform else "uneven"
        return f"<Grid of {self.shape} {kind} cells over {self._extent()}{labels}>"


def _per_axis(values: ArrayLike, name: str, shape: Shape) -> Array:
    numbers = as_real_array(values, name)
    if numbers.shape not in ((), (len(shape),)):
        raise ValueError(
            f"{name} must be one number, or one for each axis of {shape}, not an array of shape "
            f"{numbers.shape}. For uneven cells, use Grid.from_edges."
        )
    return np.broadcast_to(numbers, len(shape))


def _monotonic(values: ArrayLike, kind: str, axis: int) -> Array:
    name = f"The array of {kind} for axis {axis}"
    array = as_real_array(values, name)
    if array.ndim != 1 or array.size < 2:
        raise ValueError(
            f"{name} must be flat and hold at least two values, not of shape {array.shape}. Pass "
            "each axis as its own argument; for a single cell, give its two edges."
        )
    onward = np.diff(array) * np.sign(array[-1] - array[0]) > 0
    if not onward.all():
        at = int(np.argmin(onward))
        raise ValueError(
            f"{name} must increase throughout or decrease throughout, but goes from {array[at]} "
            f"to {array[at + 1]} at index {at}. Sort it and drop any repeats."
        )
    return array


def _midpoints(values: Array) -> Array:
    return (values[:-1] + values[1:]) / 2


def _rounding(edges: Array) -> float:
    """The error of a coordinate that is far from zero, or is a long running sum of widths."""
    first, last = edges[0], edges[-1]
    return float(max(8 * np.spacing(max(abs(first), abs(last))), 1e-13 * abs(last - first)))


def _even_step(edges: Array) -> float | None:
    even, step = np.linspace(edges[0], edges[-1], edges.size, retstep=True)
    return abs(float(step)) if np.abs(edges - even).max() <= _rounding(edges) else None


def _read_only(arrays: Iterable[Array]) -> tuple[Array, ...]:
    return tuple(frozen(array.view()) for array in arrays)
