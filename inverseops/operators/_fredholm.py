"""Integral equations of the first kind, for any kernel that the user can write down."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_array, at_precision, is_complex
from ..core._matrix import Matrix
from ._bases import Delegating
from ._blockwise import Blockwise
from ._grid import Grid
from ._on_grid import GridOperator, as_points, require_grid

_MOST_STORED_ENTRIES = 2**21  # 16 MB


class Fredholm(GridOperator, Delegating):
    """``d[j] = Σ_k volume[k] · kernel(r[j], x[k]) · m[k]``: the midpoint rule for ∫ K(r, x) m dx.

    A matrix of up to two million entries is computed once. A larger one is never stored: every
    product calls ``kernel`` again on a few rows at a time, so it must not change, and the operator
    pickles only if the function does.

    Parameters
    ----------
    kernel : callable
        A vectorised ``kernel(r, x)``, real or complex, that returns shape (n, k). On a 1-D grid,
        r has shape (n, 1) and x (1, k). In more dimensions they have shapes (n, 1, ndim) and
        (1, k, ndim).
    grid : Grid
        Its cell centres are the x.
    points : array of shape (count, grid.ndim)
        The r, inside the grid or not; flat for a 1-D grid.

    References
    ----------
    Hansen (2010), Discrete Inverse Problems: Insight and Algorithms, chapter 3.

    Examples
    --------
    The moments ∫ xʳ dx over [0, 1]:

    >>> import numpy as np, inverseops as iv
    >>> G = iv.Fredholm(lambda r, x: x**r, iv.Grid(1000, spacing=0.001), [1, 3])
    >>> (G @ np.ones(1000)).round(5)
    array([0.5 , 0.25])
    """

    def __init__(
        self, kernel: Callable[[Array, Array], ArrayLike], grid: Grid, points: ArrayLike
    ) -> None:
        if not callable(kernel):
            raise TypeError(
                f"Fredholm takes a function kernel(r, x) first, not {type(kernel).__name__}. For "
                "a table of values, use Matrix."
            )
        require_grid(grid, "Fredholm")
        places = as_points(points, grid, "points")
        rows, shape = _KernelRows(kernel, grid, places), (len(places), grid.size)
        if shape[0] * shape[1] <= _MOST_STORED_ENTRIES:
            self._method = Matrix(rows.evaluate(0, shape[0]))
        else:  # the user's function may not be safe on several threads
            rows.is_complex = is_complex(rows.evaluate(0, 1))
            self._method = Blockwise(
                rows.evaluate, shape, complex if rows.is_complex else float, 0, threaded=False
            )
        super().__init__(grid, len(places), self._method.dtype)


class _KernelRows:
    """Calls the user's kernel, and checks what it returns."""

    is_complex: bool | None = None  # until it is known

    def __init__(self, kernel: Callable[[Array, Array], ArrayLike], grid: Grid, r: Array) -> None:
        self._kernel, self._volumes = kernel, grid.volumes.ravel()
        self._r, self._x = r[:, None], grid.points[None]
        if grid.ndim == 1:
            self._r, self._x = self._r[..., 0], self._x[..., 0]

    def evaluate(self, start: int, stop: int) -> Array:
        r, x = self._r[start:stop], self._x
        values, shape = self._call(r, x), (stop - start, x.shape[1])
        # One number is a constant kernel only if one pair gives it too; else it is a stray sum.
        constant = values.ndim == 0 and np.array_equal(values, self._call(r[-1:], x[:, -1:]))
        if not (constant or values.shape in (shape, (1, shape[1]), (shape[0], 1))):
            raise ValueError(
                f"The kernel returned shape {values.shape} for r of shape {r.shape} and x of shape "
                f"{x.shape}, where {shape} is needed: one value for each pair."
                + " Reduce over the coordinates with axis=-1."
                * (r.ndim == 3)
            )
        values = np.broadcast_to(values, shape)
        if not np.isfinite(values).all():
            j, k = np.argwhere(~np.isfinite(values))[0]
            raise ValueError(
                f"The kernel is {values[j, k]} at r = {r[j, 0]} (point {start + j}), x = {x[0, k]} "
                f"(cell {k}). Move the points off the cell centres, or give the kernel a finite "
                "value there."
            )
        if is_complex(values) and self.is_complex is False:
            raise TypeError(
                "The kernel was real for the first point and is complex for a later one. Make it "
                "always return a complex array."
            )
        return values * self._volumes

    def _call(self, r: Array, x: Array) -> Array:
        with np.errstate(all="ignore"):  # what is not finite gets a better message than NumPy's
            return at_precision(as_array(self._kernel(r, x), "The kernel's result"), float)
