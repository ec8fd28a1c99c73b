"""Projections of an object that depends only on the distance from an axis."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array
from ._bases import Delegating
from ._blockwise import Blockwise
from ._grid import Grid
from ._on_grid import GridOperator, as_values, require_grid

_MOST_STORED_BYTES = 2**27  # the matrix of 4,096 rings, more than a detector has across a radius


class Abel(GridOperator, Delegating):
    """The Abel transform, ``d(y) = 2 ∫ m(r) r dr / √(r² − y²)`` over r > |y|.

    The model is constant in each ring, and an entry is the exact length of a chord in a ring.
    For an image whose rows are such profiles, use ``AlongAxis(Abel(grid), shape, axis)``.

    Parameters
    ----------
    grid : Grid
        1-D, in the radius. A cell that is centred on zero is a disc of half its width.
    offsets : array, optional
        The distance y of each line of sight from the axis, on either side. By default, the cell
        centres.

    References
    ----------
    Dasch (1992), One-dimensional tomography: a comparison of Abel, onion-peeling, and filtered
    backprojection methods. This is the matrix of onion peeling.

    Examples
    --------
    Chords of a uniform disc of radius 5:

    >>> import numpy as np, inverseops as iv
    >>> iv.Abel(iv.Grid(5), offsets=[0, 3, 4]) @ np.ones(5)
    array([10.,  8.,  6.])
    """

    def __init__(self, grid: Grid, offsets: ArrayLike | None = None) -> None:
        require_grid(grid, "Abel", (1,))
        if grid.centers[0].min() < -grid._slack()[0]:
            raise ValueError(
                f"Abel's grid is in the radius, which is never negative, but it covers "
                f"{grid._extent()}. Start it at 0; for both sides of a projection, pass offsets."
            )
        y = np.abs(grid.centers[0] if offsets is None else as_values(offsets, "offsets"))
        super().__init__(grid, y.size)
        rows = functools.partial(_chords, grid.edges[0], y[:, None])
        self._method = Blockwise(rows, self.shape, float, _MOST_STORED_BYTES)


def _chords(radii: Array, offsets: Array, start: int, stop: int) -> Array:
    y = offsets[start:stop]
    radii = np.maximum(radii, y)  # a circle that the line misses holds no chord
    return 2 * np.abs(np.diff(np.sqrt((radii - y) * (radii + y))))
