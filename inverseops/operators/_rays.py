"""Line integrals along straight rays: travel-time tomography and CT."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike

from ..core._arrays import Array, as_array, frozen
from ..core._errors import warn
from ..core._matrix import Matrix
from ..core._memory import require_memory
from ..core._operator import Basis, Operator
from ..core._shapes import Shape
from ..core._threads import in_parallel
from ._bases import OnRealColumns
from ._beams import fan_ends, parallel_ends
from ._grid import Grid
from ._mesh import Mesh
from ._on_grid import GridOperator, as_points, require_grid, swapped_columns_hint
from ._on_mesh import OnMesh, parent_of
from ._ray_segments import Segments, cut_segments, snap_to_lines

_MOST_STORED_ENTRIES = 2_000_000  # 24 MB; beyond it, tracing is as quick as reading
_SLAB_BYTES = 2**22  # so that a slab stays in the shared cache
_FEWEST_SLAB_ROWS = 16  # thinner slabs spend their time on clipping rays


class StraightRays(GridOperator, OnRealColumns):
    """Integrals of the model along straight lines, in 2-D or 3-D.

    ``d[i] = Σ_k length[i, k] · m[k]``, with the exact length of ray i in cell k. A model of
    slowness gives travel times.

    A ray on a grid line is shared equally by the cells that border it; on the outer edge it
    belongs to the cells inside. Parts of a ray outside the grid add nothing, and draw a warning.
    Rays are traced afresh in every product, so memory grows as rays + cells; only a small problem
    keeps its sparse matrix.

    Parameters
    ----------
    grid : Grid, or part of one
        Even or uneven cells. On part of a grid, both ends of each ray must be in the ground.
    sources, receivers : array of shape (rays, grid.ndim)
        Row i of each is an end of ray i. One of the two may be a single point, shared by all rays.

    References
    ----------
    Siddon (1985), Fast calculation of the exact radiological path for a three-dimensional CT array.

    Examples
    --------
    >>> import inverseops as iv
    >>> G = iv.StraightRays(iv.Grid((2, 2)), [[0, 0.5], [0, 1]], [[2, 0.5], [2, 1]])
    >>> G.to_dense()
    array([[1. , 0. , 1. , 0. ],
           [0.5, 0.5, 0.5, 0.5]])
    """

    def __new__(cls, grid: Any = None, *ends: Any, **named: Any) -> Any:
        return (
            _in_ground(cls, grid, ends, named) if isinstance(grid, Mesh) else super().__new__(cls)
        )

    def __init__(self, grid: Grid, sources: ArrayLike, receivers: ArrayLike) -> None:
        starts, ends, precision = _read_ends(grid, sources, receivers)
        if len(starts) != len(ends) and 1 not in (len(starts), len(ends)):
            raise ValueError(
                f"Row i of sources and of receivers is ray i, but they have {len(starts)} and "
                f"{len(ends)} rows. For a ray from every source to every receiver, use "
                "StraightRays.all_pairs."
            )
        self._lay_out(grid, starts, ends, precision)
        self._warn_of_strays(precision)

    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]  # This is the signature to show.

    @classmethod
    def all_pairs(cls, grid: Grid, sources: ArrayLike, receivers: ArrayLike) -> StraightRays:
        """A ray from every source to every receiver; the data have shape (sources, receivers).

        Parameters
        ----------
        grid : Grid
        sources, receivers : array of shape (count, grid.ndim)

        Returns
        -------
        StraightRays

        Examples
        --------
        >>> import numpy as np, inverseops as iv
        >>> G = iv.StraightRays.all_pairs(iv.Grid((4, 3)), [[0, 0]], [[4, 0], [4, 3]])
        >>> G @ np.ones((4, 3))
        array([[4., 5.]])
        """
        if isinstance(grid, Mesh):
            return _in_ground(cls.all_pairs, grid, (sources, receivers), {})
        starts, ends, precision = _read_ends(grid, sources, receivers)
        rays = cls.__new__(cls)
        rays._lay_out(grid, starts[:, None], ends, precision)
        rays._warn_of_strays(precision)
        return rays

    @classmethod
    def parallel_beam(
        cls, grid: Grid, angles: ArrayLike, detectors: ArrayLike, *, center: float | None = None
    ) -> StraightRays:
        """Parallel-beam CT on a 2-D grid; the data have shape (angles, detectors).

        With x along axis 0 and y along axis 1, both from the middle of the grid, the ray for angle
        θ and offset s is the line ``x cos θ + y sin θ = s``. So θ = 0 sums each row of the model,
        and θ = π/2 each column.

        Parameters
        ----------
        grid : Grid
        angles : array
            In radians.
        detectors : int or array
            The offsets s, or their number. A number of detectors is centred on the grid, one cell
            width apart (the smaller, if the axes differ): it takes √2·n of them to see all of
            n × n cells at every angle.
        center : float, optional
            Where the axis of rotation falls on the detector, as an index: 0 is the middle of the
            first detector. The offsets are then counted from there. The axis always passes
            through the middle of the grid.

        Returns
        -------
        StraightRays

        References
        ----------
        Kak and Slaney (1988), Principles of Computerized Tomographic Imaging, chapter 3.

        Examples
        --------
        >>> import numpy as np, inverseops as iv
        >>> G = iv.StraightRays.parallel_beam(iv.Grid((2, 2)), [0, np.pi / 2], 2)
        >>> G @ [[1, 2], [3, 4]]
        array([[3., 7.],
               [4., 6.]])
        """
        require_grid(grid, "StraightRays.parallel_beam", (2,))
        rays = cls.__new__(cls)
        rays._lay_out(grid, *parallel_ends(grid, angles, detectors, center), 0.0)
        return rays

    @classmethod
    def fan_beam(
        cls,
        grid: Grid,
        angles: ArrayLike,
        detectors: ArrayLike,
        source_distance: float,
        detector_distance: float = 0.0,
        *,
        center: float | None = None,
    ) -> StraightRays:
        """Fan-beam CT with a flat detector, on a 2-D grid; data of shape (angles, detectors).

        From the middle of the grid, the source is at ``source_distance · (sin θ, −cos θ)``, and the
        offsets run along (cos θ, sin θ). So a distant source gives `parallel_beam`. Every ray
        crosses the whole grid, wherever the detector is.

        Parameters
        ----------
        grid : Grid
        angles : array
            In radians.
        detectors : int or array
            The offsets along the detector, or their number. A number of detectors is centred, and
            spaced so that the rays are one cell width apart at the axis. For a curved detector
            with fan angles γ, pass ``(source_distance + detector_distance) * tan(γ)``.
        source_distance, detector_distance : float
            Both from the axis of rotation, which is the middle of the grid.
        center : float, optional
            The index of the detector whose ray meets the axis, as in `parallel_beam`.

        Returns
        -------
        StraightRays

        References
        ----------
        Kak and Slaney (1988), Principles of Computerized Tomographic Imaging, chapter 3.

        Examples
        --------
        >>> import numpy as np, inverseops as iv
        >>> G = iv.StraightRays.fan_beam(iv.Grid((20, 4)), [0], [0, 6], 4, 4)
        >>> G @ np.ones((20, 4))
        array([[4., 5.]])
        """
        require_grid(grid, "StraightRays.fan_beam", (2,))
        ends = fan_ends(grid, angles, detectors, source_distance, detector_distance, center)
        rays = cls.__new__(cls)
        rays._lay_out(grid, *ends, 0.0)
        return rays

    @property
    def sources(self) -> Array:
        """Where each ray starts, of shape (rays, ndim), in the order of the flat data."""
        return _read_only_rows(self._sources)

    @property
    def receivers(self) -> Array:
        """Where each ray ends, of shape (rays, ndim), in the order of the flat data."""
        return _read_only_rows(self._receivers)

    def _lay_out(self, grid: Grid, sources: Array, receivers: Array, precision: float) -> None:
        """One ray for each pair of points as they broadcast, which gives the data's shape."""
        if grid.size >= 2**30:
            raise ValueError(f"StraightRays takes fewer than 2³⁰ cells, not {grid.size:,}.")
        shape: Shape = np.broadcast_shapes(sources.shape, receivers.shape)
        GridOperator.__init__(self, grid, shape[:-1])
        self._sources, self._receivers = (np.broadcast_to(p, shape) for p in (sources, receivers))
        starts, ends = self.sources * grid._signs, self.receivers * grid._signs
        self._segments = cut_segments(grid._mirrored(), starts, ends, precision)
        self._most_entries = self._segments.lengths.size * sum(grid.shape)

    def _warn_of_strays(self, precision: float) -> None:
        ends, mirrored = (self.sources, self.receivers), self.grid._mirrored()
        strays = np.zeros(self.shape[0], bool)
        for points in ends:
            suspects = np.flatnonzero(self.grid._outside(points))
            snapped = snap_to_lines(mirrored, points[suspects] * self.grid._signs, precision)
            strays[suspects] |= mirrored._outside(snapped)
        if strays.any():
            warn(
                f"{strays.sum()} of {strays.size} rays leave the grid, {self.grid._extent()}; the "
                f"first is ray {strays.argmax()}. Only the length inside the grid counts."
                + (swapped_columns_hint(self.grid, *ends) or " Check its origin and spacing.")
            )

    def _apply(self, models: Array) -> Array:
        if self._most_entries <= _MOST_STORED_ENTRIES:
            return self._stored()._matmat(models)
        from . import _rays_kernel as kernel

        segments, image, inside = self._padded_image(models)
        inside[...] = models.reshape(inside.shape)
        flat, data = frozen(image.ravel()), np.zeros((self.shape[0], image.shape[-1]), image.dtype)

        def project(*rays: int) -> None:
            for slab in _slabs(0, len(image), image):
                kernel.project(segments, rays, slab, self._scratch(data.dtype), flat, data)

        in_parallel(project, len(data), self._most_entries)
        return data

    def _apply_transpose(self, data: Array) -> Array:
        if self._most_entries <= _MOST_STORED_ENTRIES:
            return self._stored()._rmatmat(data)
        from . import _rays_kernel as kernel

        segments, image, inside = self._padded_image(data)
        flat = frozen(data.reshape(-1))

        def backproject(low: int, high: int) -> None:
            for slab in _slabs(low, high, image):
                kernel.backproject(segments, slab, self._scratch(data.dtype), flat, image.ravel())

        in_parallel(backproject, len(image), self._most_entries)
        return np.ascontiguousarray(inside).reshape(self.shape[1], -1)

    def _padded_image(self, columns: Array) -> tuple[Segments, Array, Array]:
        """Zeros for as many models as ``columns``, and the view of them that is the grid.

        Rows a multiple of 64 cells apart would compete for the same few lines of the cache, so
        they are lengthened by an odd number that is more than one line.
        """
        n0, n1, n2 = self._segments.shape
        p2 = n2 + 17 * (n2 % 64 == 0)
        p1 = n1 + (1 if n2 > 1 else 17) * (n1 * p2 % 64 == 0)
        image = np.zeros((n0, p1, p2, columns.shape[1]), columns.dtype)
        return self._segments._replace(strides=(p1 * p2, p2, 1)), image, image[:, :n1, :n2]

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        return self._memoised("squares", self._squared_lengths) if basis == "identity" else None

    def _squared_lengths(self) -> Array:
        """The exact diagonal of GᵀG."""
        from . import _rays_kernel as kernel

        sums = np.zeros(self.shape[1])

        def add_squares(*slab: int) -> None:
            kernel.add_squares(self._segments, slab, self._scratch(float), sums)

        in_parallel(add_squares, self.model_shape[0], self._most_entries)
        return frozen(sums.reshape(self.model_shape))

    def _sparse_form(self) -> scipy.sparse.csr_array:
        from . import _rays_kernel as kernel

        tracing = self._segments, self._scratch(float)
        pointers = np.zeros(self.shape[0] + 1, np.int64)
        kernel.list_entries(*tracing, pointers, np.empty(0, np.int32), np.empty(0))
        count = int(pointers[-1])
        require_memory(
            24 * count, "The sparse matrix of StraightRays", "The solvers need only its products."
        )
        indices, values = np.empty(count, np.int32), np.empty(count)
        kernel.list_entries(*tracing, pointers, indices, values)
        narrowed = pointers.astype(np.int32 if count < 2**31 else np.int64)
        matrix = scipy.sparse.csr_array((values, indices, narrowed), shape=self.shape)
        matrix.sort_indices()
        return matrix

    def _stored(self) -> Operator:
        return self._memoised("matrix", lambda: Matrix(StraightRays._sparse_form(self)))

    def _scratch(self, dtype: DTypeLike) -> tuple[Array, Array]:
        """Room for the cells and lengths of one segment."""
        entries = 3 * (max(self.model_shape) + 1)
        return np.empty(entries, np.uint32), np.empty(entries, dtype)


def _in_ground(build: Any, mesh: Mesh, ends: Any, named: dict[str, Any]) -> Any:
    grid, filled = parent_of(mesh, "StraightRays")
    for name, points in (dict(zip(("sources", "receivers"), ends, strict=False)) | named).items():
        mesh._locate(as_points(points, mesh, name), name)
    whole = build(grid, *ends, **named)
    rays: Any = OnMesh(mesh, whole @ filled, "StraightRays")
    vars(rays).update(sources=whole.sources, receivers=whole.receivers)
    lost, lengths = (whole @ mask for mask in (1.0 * ~mesh._mask, np.ones(grid.shape)))
    if (astray := (lost > 1e-9 * lengths).ravel()).any():
        warn(
            f"{astray.sum()} of {astray.size} straight rays cross or graze the air; the first is "
            f"ray {astray.argmax()}. Only the length in the ground counts. BentRays goes round."
        )
    return rays


def _slabs(low: int, high: int, image: Array) -> Iterator[tuple[int, int]]:
    """Rows ``low`` to ``high`` of ``image``, in parts that stay in the cache."""
    rows = max(_SLAB_BYTES // image[0].nbytes, _FEWEST_SLAB_ROWS)
    return itertools.pairwise([*range(low, high, rows), high])


def _read_ends(grid: Grid, sources: ArrayLike, receivers: ArrayLike) -> tuple[Array, Array, float]:
    """Both sets of points, and the relative precision in which they were given."""
    require_grid(grid, "StraightRays", (2, 3))
    given = as_array(sources, "sources"), as_array(receivers, "receivers")
    precision = max(float(np.finfo(points.dtype).eps) for points in given)
    return as_points(given[0], grid, "sources"), as_points(given[1], grid, "receivers"), precision


def _read_only_rows(points: Array) -> Array:
    return frozen(points.reshape(-1, points.shape[-1]))
