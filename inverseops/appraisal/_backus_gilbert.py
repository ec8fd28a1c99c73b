"""Local averages of the model that the data determine (Backus and Gilbert)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, at_precision, length
from ..core._foreign import as_operator
from ..core._matrix import Matrix
from ..core._operator import Operator
from ..core._parts import Diagonal, Identity, Pad
from ..core._shapes import require_option, shapes_meet
from ..inversion._parameters import read_mu
from ..inversion._solvers import tikhonov
from ..linalg import _sizes as sizes
from ..linalg._coordinates import dense
from ..objective._inputs import read_data, read_whitening
from ..operators._cells import require_cells
from ..operators._grid import Grid
from ..operators._on_grid import grid_of
from ._spaces import read_index


@dataclass(frozen=True, repr=False, eq=False)
class LocalAverage:
    """A combination of the data that averages the true model around one point.

    Attributes
    ----------
    coefficients : ndarray
        In the data's shape: the estimate is ``np.sum(coefficients * d)``.
    kernel : ndarray, or a function of x from `ContinuousFredholm`
        The averaging kernel: without noise, the estimate is ``np.sum(kernel * true_model)``.
    estimate : number, or None if no data were given
    std : float
        The estimate's error from the noise. If no errors were given, that for a sigma of 1.
    spread : float
        12 ∫ |x − x₀|² |kernel|² dx, which in 1-D is the width of a boxcar that spreads as much.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.backus_gilbert(iv.Identity(3), 1, [4, 5, 6], criterion="dirichlet").kernel.round(3) + 0
    array([0., 1., 0.])
    """

    coefficients: Array
    kernel: Any
    estimate: Any
    std: float
    spread: float

    def __repr__(self) -> str:
        estimate = "" if self.estimate is None else f"estimate {self.estimate:.6g}, "
        return f"<LocalAverage: {estimate}std {self.std:.4g}, spread {self.spread:.4g}>"


def backus_gilbert(
    G: Any,
    index: Any,
    d: ArrayLike | None = None,
    *,
    criterion: str = "spread",
    mu: float = 0.0,
    sigma: ArrayLike | None = None,
    data_covariance: Any = None,
    grid: Grid | None = None,
) -> LocalAverage:
    """The coefficients a whose averaging kernel Gᵀa is most like a spike at one cell.

    They minimise the criterion + mu · std². The solve is direct if G is small, and otherwise
    uses only its products.

    Parameters
    ----------
    G : operator or matrix
    index : int or tuple of int
        The cell.
    d : array, optional
        The data, for the estimate.
    criterion : "spread" or "dirichlet"
        "spread" is `LocalAverage.spread`, for a kernel that sums to 1; it keeps side lobes low.
        "dirichlet" is ‖kernel − spike‖², which gives a row of the damped resolution.
    mu : float
        The trade-off: a larger mu gives a wider kernel and a smaller error.
    sigma, data_covariance : optional
        As for the solvers.
    grid : Grid, optional
        The cells, for distances and volumes. By default G's own, or else cells of size 1.

    Returns
    -------
    LocalAverage

    References
    ----------
    Backus and Gilbert (1970), Uniqueness in the inversion of inaccurate gross Earth data.

    Examples
    --------
    >>> import inverseops as iv
    >>> average = iv.backus_gilbert([[1, 1, 0], [0, 0, 1]], 2, [2, 3], sigma=0.1, mu=100)
    >>> average.kernel.round(3), round(average.estimate, 3)
    (array([0.031, 0.031, 0.938]), 2.877)
    """
    G = as_operator(G)
    require_option(criterion, ("spread", "dirichlet"), "criterion")
    if G.real_linear:
        raise TypeError(
            f"{G._caption()} is linear over the reals only. Stack the real and imaginary parts of "
            "its data as real data, or use appraise(result).averaging_kernel(index)."
        )
    if isinstance(weight := read_mu(mu), str):
        raise ValueError("mu must be a number here: try several, and weigh spread against std.")
    data = None if d is None else read_data(G, d)
    whitening = read_whitening(sigma, data_covariance, G.data_shape)
    grid = _grid_of(G, grid)
    cell, volumes = read_index(index, grid.shape), grid.volumes.ravel()
    points = grid.points.reshape(grid.size, -1)
    distances = np.sqrt(12 * ((points - points[cell]) ** 2).sum(axis=1) / volumes)

    to_kernel = (whitening @ G).T  # This maps coefficients of whitened data, whose norm is the std.
    if criterion == "spread":
        whitened = _least_spread(to_kernel, distances, weight)
    else:
        weights = np.sqrt(volumes.mean() / volumes)
        spike = weights * (np.arange(grid.size) == cell)
        whitened = _damped(Diagonal(weights) @ to_kernel, spike, weight)
    coefficients, kernel = whitening.T @ whitened.ravel(), to_kernel @ whitened.ravel()
    spread = length(distances * kernel.ravel()) ** 2
    if data is None:
        return LocalAverage(coefficients, kernel, None, length(whitened), spread)
    estimate = np.sum(coefficients * data).item()
    coefficients, kernel = at_precision(coefficients, data.dtype), at_precision(kernel, data.dtype)
    return LocalAverage(coefficients, kernel, estimate, length(whitened), spread)


def _grid_of(G: Operator, grid: Grid | None) -> Grid:
    if grid is None:
        return grid_of(G) or Grid(G.model_shape)
    require_cells(grid, "backus_gilbert")
    if not shapes_meet(grid.shape, G.model_shape):
        raise ValueError(f"grid has shape {grid.shape}, but G takes models of {G.model_shape}.")
    return grid


def _least_spread(to_kernel: Operator, distances: Array, mu: float) -> Array:
    """The least coefficients whose kernel sums to 1, plus the best of those that sum to 0."""
    sums = to_kernel.rmatvec(np.ones(len(distances)))
    size = length(sums)
    if size <= 1e-12 * length(to_kernel.rmatvec(np.cos(np.arange(len(distances)) ** 2.0))):
        raise ValueError(
            "G gives no data for a constant model, so no kernel can sum to 1. Use "
            'criterion="dirichlet".'
        )
    least = sums / size / size
    if len(sums) == 1:
        return least
    # This defines the Householder reflection that turns the first axis along sums.
    mirror = sums / size
    mirror[0] += np.sign(mirror[0]) or 1
    normal = Matrix(mirror[:, None] / length(mirror))
    neutral = (Identity(len(sums)) - 2 * normal @ normal.H) @ Pad(len(sums) - 1, (1, 0))
    spreading = Diagonal(distances) @ to_kernel
    return least + neutral @ _damped(spreading @ neutral, -spreading.matvec(least), mu)


def _damped(A: Operator, b: Array, mu: float) -> Array:
    if sizes.is_small(sum(A.shape), A.shape[1], sizes.MODERATE):
        return tikhonov(dense(A), b, mu=mu).model
    return tikhonov(A, b, mu=mu).model
