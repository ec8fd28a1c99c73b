"""First-arrival times along rays that bend: refraction and transmission tomography."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_array, at_precision, describe_entries, frozen, require_finite
from ..core._matrix import Matrix
from ..core._memory import require_memory
from ..core._operator import Operator
from ..core._shapes import Shape, ShapeLike, as_shape
from ..core._threads import each_in_parallel, in_parallel
from ..linalg._sizes import KEPT_ENTRIES
from ..objective._inputs import on_shapes
from ..operators._bases import OnRealColumns
from ..operators._grid import Grid
from ..operators._mesh import Mesh
from ..operators._on_grid import GridOperator, as_points, require_grid, require_inside
from ..operators._on_mesh import OnMesh, parent_of
from ..operators._ray_segments import snap_to_lines
from ._marching import Shot, Tape
from ._operator import Local, NonlinearOperator, require_real
from ._subdivision import Subdivision

T = TypeVar("T")

_WORK_PER_CORNER = 200  # It takes this many simple array operations to settle a corner.
# A tape holds a pointer for each corner, and four entries of a column and a value.
_BYTES_PER_CORNER = 52
_BATCH = 16  # With this many models at a time, a tape's slots stay in the cache.


class BentRays(NonlinearOperator):
    """First-arrival times from the slowness of each cell, in 2-D or 3-D.

    The times solve the eikonal equation ``|∇T| = slowness``, so they include diving rays, head
    waves and diffractions into shadow zones. Rays stay inside the grid. The times are exact in a
    uniform medium; elsewhere their error falls in proportion to the width of the cells.

    The Jacobian is the exact derivative of these times, and ``F.jacobian(m) @ m`` equals ``F(m)``.
    Work and memory grow as cells × distinct sources, so if the receivers are fewer, swap the two.

    Parameters
    ----------
    grid : Grid, or part of one
        Even or uneven cells. For topography, use `Grid.below`: no ray crosses the air.
    sources, receivers : array of shape (rays, grid.ndim)
        Row i of each is an end of ray i, in the grid or on its edge. One of the two may be a
        single point, shared by all rays.
    subdivide : int, or one for each axis
        Trace through cells that are cut into this many parts. Within each cell the slowness then
        follows the trend of its neighbours, and a jump stays at its face. Use ``(3, 5)`` under a
        steep gradient or over a shallow refractor; the work grows as the product.

    References
    ----------
    Tsitsiklis (1995), Efficient algorithms for globally optimal trajectories.
    Fomel, Luo and Zhao (2009), Fast sweeping method for the factored eikonal equation.

    Examples
    --------
    The quick way from end to end of the slow row is through the fast one.

    >>> import inverseops as iv
    >>> F = iv.BentRays(iv.Grid((2, 10)), [0, 0], [0, 10])
    >>> F([[2.0] * 10, [1.0] * 10]).round()
    array([14.])
    """

    # Where two rays tie for first, the time has a corner, and the best model lies on many of them.
    # There a linearisation still promises a few percent of J, which no step can deliver.
    _rtol = 0.05
    _filled: Operator | None  # On part of a grid, this puts zeros in the air.

    def __init__(
        self, grid: Grid, sources: ArrayLike, receivers: ArrayLike, *, subdivide: ShapeLike = 1
    ) -> None:
        starts, ends = (
            _read_ends(grid, sources, "sources"),
            _read_ends(grid, receivers, "receivers"),
        )
        if len(starts) != len(ends) and 1 not in (len(starts), len(ends)):
            raise ValueError(
                f"Row i of sources and of receivers is ray i, but they have {len(starts)} and "
                f"{len(ends)} rows. For a ray from every source to every receiver, use "
                "BentRays.all_pairs."
            )
        self._lay_out(grid, starts, ends, subdivide)

    @classmethod
    def all_pairs(
        cls, grid: Grid, sources: ArrayLike, receivers: ArrayLike, *, subdivide: ShapeLike = 1
    ) -> BentRays:
        """A ray from every source to every receiver.

        Parameters
        ----------
        grid : Grid
        sources, receivers : array of shape (count, grid.ndim)
        subdivide : int, or one for each axis

        Returns
        -------
        BentRays
            Its data have shape (sources, receivers).

        Examples
        --------
        >>> import numpy as np, inverseops as iv
        >>> F = iv.BentRays.all_pairs(iv.Grid((4, 3)), [[0, 0]], [[4, 0], [4, 3]])
        >>> F(np.ones((4, 3)))
        array([[4., 5.]])
        """
        starts, ends = (
            _read_ends(grid, sources, "sources"),
            _read_ends(grid, receivers, "receivers"),
        )
        rays = cls.__new__(cls)
        rays._lay_out(grid, starts[:, None], ends, subdivide)
        return rays

    @property
    def grid(self) -> Any:
        """The cells that the model lives on."""
        return self._cells

    @property
    def sources(self) -> Array:
        """Where each ray starts, of shape (rays, ndim), in the order of the flat data."""
        return frozen(self._sources.view())

    @property
    def receivers(self) -> Array:
        """Where each ray ends, of shape (rays, ndim), in the order of the flat data."""
        return frozen(self._receivers.view())

    def paths(self, model: ArrayLike) -> list[Array]:
        """The rays, traced back from each receiver through the wavefronts.

        A chain such as ``BentRays(...) @ Exp(shape)`` has this method too, for its own model.

        Parameters
        ----------
        model : array
            The slowness of each cell.

        Returns
        -------
        list of arrays of shape (points, grid.ndim)
            One for each ray, from its source to its receiver, in the order of the flat data.

        Examples
        --------
        >>> import numpy as np, inverseops as iv
        >>> (path,) = iv.BentRays(iv.Grid((4, 3)), [0, 0], [4, 3]).paths(np.ones((4, 3)))
        >>> path[[0, -1]]
        array([[0., 0.],
               [4., 3.]])
        """
        slowness = self._slowness(self._read(model))[0]
        traced = [path for paths in self._each(lambda shot: shot.paths(slowness)) for path in paths]
        return [traced[n] for n in np.argsort(np.concatenate(self._rays))]

    def _lay_out(self, cells: Any, sources: Array, receivers: Array, subdivide: Any) -> None:
        """One ray for each pair of points as they broadcast, which gives the data's shape."""
        pairs = np.broadcast_arrays(sources, receivers)
        self._declare(cells.shape, pairs[0].shape[:-1], "BentRays")
        grid, self._filled = (
            parent_of(cells, "BentRays") if isinstance(cells, Mesh) else (cells, None)
        )
        parts = as_shape(subdivide, "subdivide")
        if len(parts) not in (1, grid.ndim):
            raise ValueError(f"subdivide takes one number, or one for each of {grid.ndim} axes.")
        parts = parts * (grid.ndim // len(parts))
        self._sources, self._receivers = (np.array(p).reshape(-1, grid.ndim) for p in pairs)
        distinct, which = np.unique(self._sources, axis=0, return_inverse=True)
        corners = np.prod(np.multiply(grid.shape, parts) + 2, dtype=float)
        if corners >= 2**28:  # A tape counts its entries in 32 bits.
            raise ValueError(
                f"BentRays takes fewer than 2²⁸ cells, not {grid.size * math.prod(parts):,}."
            )
        require_memory(
            2 * _BYTES_PER_CORNER * corners * len(distinct),  # A fit holds two sets of tapes.
            f"BentRays with {len(distinct):,} sources",
            "Use fewer cells, or swap sources and receivers if the receivers are fewer.",
        )
        ground = cells._mask if self._filled else np.ones(grid.shape, bool)
        self._finer = Subdivision(grid, ground, parts) if max(parts) > 1 else None
        self._cells, self._grid = cells, self._finer.grid if self._finer else grid
        ends = np.cumsum(np.bincount(which.ravel()))[:-1]
        self._rays = np.split(np.argsort(which.ravel(), kind="stable"), ends)
        self._shots = [
            Shot(self._grid, source, self._receivers[rays])
            for source, rays in zip(distinct, self._rays, strict=True)
        ]

    def _slowness(self, m: Array) -> tuple[Array, Operator | None]:
        """On the grid that is traced, and its derivative unless that is the identity."""
        require_real(m, self)
        require_finite(m, "The slowness")
        if not (m > 0).all():
            raise ValueError(
                f"Slowness must be positive, and has {describe_entries(m <= 0, 'zero or negative')}"
                ". To keep it so in a fit, solve for its log with BentRays(...) @ Exp(grid.shape)."
            )
        slowness = m.astype(float) / m.max()  # Rays do not depend on the units of the model.
        if self._finer:
            slowness, R = self._finer.at(slowness)
            return slowness, on_shapes(Matrix(R), m.shape, slowness.shape)
        if self._filled:
            slowness = np.nan_to_num(self._cells.to_grid(slowness), nan=np.inf)
        return slowness, self._filled

    def _each(self, task: Callable[[Shot], T]) -> list[T]:
        work = _WORK_PER_CORNER * self._grid.size * len(self._shots)
        return each_in_parallel(task, self._shots, work)

    def _at(self, m: Array) -> Local:
        slowness, spread = self._slowness(m)
        tapes = self._each(lambda shot: shot.tape(slowness))
        J: Operator = _Sensitivity(self._grid, self.data_shape, self._rays, tapes)
        J = OnMesh(self._cells, J @ spread, J._caption()) if spread else J
        return Local(at_precision(J._push(m), m.dtype), lambda: J)


class _Sensitivity(GridOperator, OnRealColumns):
    """The Jacobian of `BentRays`: the length that each ray has in each cell."""

    def __init__(self, grid: Grid, data_shape: Shape, rays: list[Array], tapes: list[Tape]) -> None:
        GridOperator.__init__(self, grid, data_shape)
        self._shots = list(zip(rays, tapes, strict=True))
        self._entries = sum(tape.rows[1].size for tape in tapes)

    def _apply(self, models: Array) -> Array:
        data = np.empty((self.shape[0], models.shape[1]), models.dtype)

        def play(low: int, high: int) -> None:
            for batch in _batches(models):
                for rays, tape in self._shots[low:high]:
                    data[rays, batch] = tape.forward(models[:, batch])

        in_parallel(play, len(self._shots), self._entries * models.shape[1])
        return data

    def _apply_transpose(self, data: Array) -> Array:
        def rewind(low: int, high: int) -> Array:
            models = np.zeros((self.shape[1], data.shape[1]))
            for batch in _batches(data):
                for rays, tape in self._shots[low:high]:
                    models[:, batch] += tape.backward(data[rays, batch])
            return models

        parts = in_parallel(rewind, len(self._shots), self._entries * data.shape[1])
        return np.sum(parts, axis=0).astype(data.dtype, copy=False)

    def _stored_columns(self, which: Any) -> Array | None:
        """Each shot gives its own rows in one pass, so they cost only a few products."""
        if math.prod(self.shape) > KEPT_ENTRIES / 4:
            return None

        def rows() -> Array:
            J = np.empty(self.shape)
            for rays, tape in self._shots:
                J[rays] = tape.backward(np.eye(len(rays))).T
            return J

        return self._memoised("matrix", rows)[:, which]

    def _caption(self) -> str:
        return "BentRays.jacobian"


def _batches(columns: Array) -> list[slice]:
    return [slice(first, first + _BATCH) for first in range(0, columns.shape[1], _BATCH)]


def _read_ends(grid: Grid, given: ArrayLike, name: str) -> Array:
    if isinstance(mesh := grid, Mesh):
        points = _read_ends(parent_of(mesh, "BentRays")[0], given, name)
        mesh._locate(points, name)
        return points
    require_grid(grid, "BentRays", (2, 3))
    precision = float(np.finfo(as_array(given, name).dtype).eps)
    mirrored = grid._mirrored()
    points = snap_to_lines(mirrored, as_points(given, grid, name) * grid._signs, precision)
    require_inside(grid, points * grid._signs, name)
    return np.clip(points, mirrored.origin, [edges[-1] for edges in mirrored.edges]) * grid._signs
