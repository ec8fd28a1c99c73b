"""Where the rays go, and the pattern that tests them."""

from typing import Any

import numpy as np

from ..core._arrays import Array
from ..core._foreign import as_operator
from ..core._shapes import Shape, as_count


def coverage(G: Any) -> Array:
    """The total length of ray in each cell: the column sums of G, in the model's shape.

    It takes one product and no data. It suits any G whose entries are not negative; for others,
    see `sensitivity_weighting`.

    Parameters
    ----------
    G : operator

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.coverage(iv.StraightRays(iv.Grid((2, 2)), [[0, 0.5], [0, 1]], [[2, 0.5], [2, 1]]))
    array([[1.5, 0.5],
           [1.5, 0.5]])
    """
    G = as_operator(G)
    return G.T @ np.ones(G.data_shape)


def checkerboard(shape: Shape, size: Any) -> Array:
    """±1 in squares of ``size`` cells, starting with +1."""
    if np.shape(size) not in ((), (len(shape),)):
        raise ValueError(f"size must be one number of cells, or one for each axis of {shape}.")
    sizes = [as_count(n, "size, in cells,") for n in np.broadcast_to(size, len(shape)).tolist()]
    squares = sum(index // n for index, n in zip(np.indices(shape), sizes, strict=True))
    return 1.0 - 2 * np.remainder(squares, 2)
