"""Smoothing by a Gaussian, read on the grid or at scattered points."""

import functools
import math
import operator

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_positive
from ..core._matrix import Matrix
from ..core._memory import require_memory
from ..core._operator import Operator
from ..core._stacks import Kronecker
from ..core._threads import in_parallel
from ._bases import Delegating, OnRealColumns
from ._convolution import Convolution
from ._grid import Grid
from ._interpolation import separable_rows
from ._on_grid import GridOperator, as_points, require_grid

_NEGLIGIBLE = 37.0  # exp(−37) is below double-precision rounding
_MOST_STORED_ENTRIES = 200_000  # beyond it, the compiled kernel is the faster


class GaussianKernel(GridOperator, Delegating):
    """``d[j] = Σ_k volume[k] · exp(−α‖r[j] − x[k]‖²) · m[k]``, with x the cell centres.

    The kernel is applied one axis at a time, and only as far as it is above rounding, so the cost
    follows its width and not the size of the grid.

    Parameters
    ----------
    grid : Grid
    points : array of shape (count, grid.ndim), optional
        The positions r, inside the grid or not; flat for a 1-D grid. By default they are the cell
        centres, and the data have the grid's shape.
    alpha : float
        The rate of decay α, which is 1/(2s²) for a Gaussian of standard deviation s.

    Examples
    --------
    >>> import numpy as np, inverseops as iv
    >>> grid = iv.Grid.from_centers([0, 1, 2])
    >>> iv.GaussianKernel(grid, alpha=np.log(2)) @ [16, 0, 0]
    array([16.,  8.,  1.])
    """

    def __init__(self, grid: Grid, points: ArrayLike | None = None, *, alpha: float) -> None:
        require_grid(grid, "GaussianKernel")
        alpha = as_positive(alpha, "alpha")
        if points is None:
            super().__init__(grid, grid.shape)
            self._method = _on_grid(grid._mirrored(), alpha)
        else:
            places = as_points(points, grid, "points")
            super().__init__(grid, len(places))
            self._method = _at_points(grid._mirrored(), places * grid._signs, alpha)


def _on_grid(grid: Grid, alpha: float) -> Operator:
    passes: list[Operator] = []
    if not grid.is_uniform:
        for edges, centers in zip(grid.edges, grid.centers, strict=True):
            line = Grid._from_axes([edges], [centers])
            passes.append(_at_points(line, line.points, alpha))
        return functools.reduce(Kronecker, passes)
    for axis, (n, step) in enumerate(zip(grid.shape, grid.spacing, strict=True)):
        reach = int(min(math.sqrt(_NEGLIGIBLE / alpha) / step, n - 1))
        taps = step * np.exp(-alpha * (step * np.arange(-reach, reach + 1)) ** 2)
        passes.append(Convolution(grid.shape, taps, axes=axis))
    return functools.reduce(operator.matmul, passes)


def _at_points(grid: Grid, points: Array, alpha: float) -> Operator:
    windowed = WindowedGaussian(grid, points, alpha)
    return (
        Matrix(windowed._sparse_form()) if windowed._entries <= _MOST_STORED_ENTRIES else windowed
    )


class WindowedGaussian(GridOperator, OnRealColumns):
    """Each point sees only the box of cells around it where the kernel is above rounding."""

    def __init__(self, grid: Grid, points: Array, alpha: float) -> None:
        super().__init__(grid, len(points))
        self._points, self._alpha = points, alpha
        self._boxes = np.stack(
            [_window(*axis, alpha) for axis in zip(grid.centers, points.T, strict=True)], axis=1
        )
        self._longest = (self._boxes[..., 1] - self._boxes[..., 0]).max(axis=0)
        self._entries = len(points) * math.prod(self._longest.tolist())
        # Neighbours in this order share cells, which are then still in the cache.
        self._order = np.argsort(np.ravel_multi_index(tuple(self._boxes[..., 0].T), grid.shape))

    def _apply(self, models: Array) -> Array:
        from . import _gaussian_kernel as kernel

        data = np.zeros((self.shape[0], models.shape[1]), models.dtype)
        rows = 0, self.model_shape[0]

        def gather(start: int, stop: int) -> None:
            kernel.gather(self._layout(start, stop), rows, self._scratch(data), models, data)

        in_parallel(gather, len(data), self._entries)
        return data

    def _apply_transpose(self, data: Array) -> Array:
        from . import _gaussian_kernel as kernel

        models = np.zeros((self.shape[1], data.shape[1]), data.dtype)

        def spread(*rows: int) -> None:  # each thread owns some rows of the model
            kernel.spread(self._layout(0, len(data)), rows, self._scratch(data), data, models)

        in_parallel(spread, self.model_shape[0], self._entries)
        return models

    def _sparse_form(self) -> scipy.sparse.csr_array:
        request = "The sparse matrix of GaussianKernel"
        require_memory(32 * self._entries, request, "The solvers need only its products.")
        windows = []
        for axis, (centers, widths) in enumerate(
            zip(self.grid.centers, self.grid.widths, strict=True)
        ):
            first = np.minimum(self._boxes[:, axis, 0], centers.size - self._longest[axis])
            run = np.add.outer(first, np.arange(self._longest[axis]))
            distance = centers[run] - self._points[:, axis, None]
            windows.append((first, widths[run] * np.exp(-self._alpha * distance**2)))
        return separable_rows(windows, self.model_shape)

    def _layout(self, start: int, stop: int) -> tuple[object, ...]:
        axes = self._memoised("axes", self._axis_tables)
        return self._order[start:stop], self._points, self._boxes, self._alpha, *axes

    def _axis_tables(self) -> tuple[Array, Array, Array, Array]:
        """The shape, and each axis's step (0 if uneven), centres and widths in padded rows."""
        grid = self.grid
        centers, widths = np.zeros((2, grid.ndim, max(grid.shape)))
        for axis, n in enumerate(grid.shape):
            centers[axis, :n], widths[axis, :n] = grid.centers[axis], grid.widths[axis]
        return (
            np.array(grid.shape),
            np.array([step or 0.0 for step in grid._steps]),
            centers,
            widths,
        )

    def _scratch(self, like: Array) -> tuple[Array, Array, Array]:
        lines = math.prod(self._longest[:-1])
        run = np.empty(self._longest.max(), like.dtype)
        return np.empty(lines, np.int64), np.empty(lines, like.dtype), run


def _window(centers: Array, positions: Array, alpha: float) -> Array:
    """For each position, the range of centres that count beside the nearest one."""
    nearest = np.searchsorted((centers[:-1] + centers[1:]) / 2, positions)
    reach = np.sqrt((centers[nearest] - positions) ** 2 + _NEGLIGIBLE / alpha)
    start, stop = np.searchsorted(centers, [positions - reach, positions + reach])
    return np.column_stack([np.minimum(start, nearest), np.maximum(stop, nearest + 1)])
