"""Stationary covariances between the cells of a grid."""

import functools
import math
import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, along_rows, as_real_array, describe_entries
from ..core._operator import Operator
from ..core._parts import Diagonal
from ..core._shapes import shapes_meet
from ..core._stacks import Kronecker
from ._correlation import Correlation
from ._gradient import per_axis
from ._grid import Grid
from ._on_grid import GridOperator, require_grid


class _Covariance(GridOperator):
    """diag(std) R diag(std), for a correlation R that is a Kronecker product of its factors."""

    _nu: float
    _takes_batches = True

    def __init__(self, grid: Grid, std: ArrayLike, length: ArrayLike) -> None:
        require_grid(grid, type(self).__name__)
        super().__init__(grid, grid.shape)
        self._std = _as_std(std, grid)
        self._lengths = lengths = per_axis(length, grid.ndim, "length")
        # A Gaussian of the distance is a product of Gaussians, one an axis.
        groups = (
            [[a] for a in range(grid.ndim)] if self._nu == math.inf else [list(range(grid.ndim))]
        )
        self._factors = [Correlation(grid, axes, lengths, self._nu) for axes in groups]

    def _correlation(self) -> Operator:
        return self._memoised(
            "correlation", lambda: _kronecker([R.matrix() for R in self._factors])
        )

    def _matvec(self, model: Array) -> Array:
        std = along_rows(self._recast("_std", model), model)
        data = self._correlation()._push(std * model)
        data *= std
        return data

    _rmatvec = _matvec  # type: ignore[assignment]

    def _make_adjoint(self) -> Operator:
        return self

    def _square_root(self) -> Operator | None:
        """S with C = S Sᴴ to rounding, if one is affordable. It need not be square."""
        return self._memoised("square root", self._make_square_root)

    def _make_square_root(self) -> Operator | None:
        roots = []
        for factor in self._factors:
            root = factor.square_root()
            if root is None:
                return None
            roots.append(root)
        if self._std.ndim == 0:
            return float(self._std) * _kronecker(roots)
        return Diagonal(self._std) @ _kronecker(roots)

    def _between(self, rows: Array, columns: Array) -> Array:
        """The entries for two arrays of flat positions, which broadcast."""
        first, second = (np.unravel_index(cells, self.model_shape) for cells in (rows, columns))
        std, width = np.broadcast_to(self._std, self.model_shape), len(first) // len(self._factors)
        groups = (slice(start, start + width) for start in range(0, len(first), width))
        parts = (R.between(first[a], second[a]) for R, a in zip(self._factors, groups, strict=True))
        entries = functools.reduce(operator.imul, parts)
        entries *= std[first] * std[second] if self._std.ndim else self._std**2
        return entries

    def _variances(self) -> Array:
        """The diagonal, in the model's shape."""
        return np.broadcast_to(self._std, self.model_shape) ** 2


class GaussianCovariance(_Covariance):
    """C_jk = std_j · std_k · exp(−r² / 2 length²), for r the distance between cell centres.

    It describes very smooth fields. It is numerically singular, so use it through `Prior`, which
    never inverts it. It is applied one axis at a time, on even and uneven grids alike.

    Parameters
    ----------
    grid : Grid
    std : float or array_like
        The standard deviation: one number, or one for each cell.
    length : float or sequence of float
        The correlation length in the grid's units: one number, or one for each axis.

    Examples
    --------
    >>> import inverseops as iv
    >>> C = iv.GaussianCovariance(iv.Grid(3), std=2, length=1)
    >>> (C @ [1, 0, 0]).round(3)
    array([4.   , 2.426, 0.541])
    """

    _nu = math.inf


class ExponentialCovariance(_Covariance):
    """C_jk = std_j · std_k · exp(−r / length), for r the distance between cell centres.

    It describes rough, continuous fields. On an even grid it is applied by FFT. On an uneven one
    it sums over pairs of cells, in little memory but in time that grows as their number squared.

    Parameters
    ----------
    grid : Grid
    std : float or array_like
        The standard deviation: one number, or one for each cell.
    length : float or sequence of float
        The correlation length in the grid's units: one number, or one for each axis, and then
        r / length stands for √Σ(r_a / length_a)².

    Examples
    --------
    >>> import inverseops as iv
    >>> C = iv.ExponentialCovariance(iv.Grid(3), std=2, length=1)
    >>> (C @ [1, 0, 0]).round(3)
    array([4.   , 1.472, 0.541])
    """

    _nu = 0.5


class MaternCovariance(_Covariance):
    """C_jk = std_j · std_k · 2^(1−ν)/Γ(ν) · tᵛ K_ν(t), with t = √(2ν) · r / length.

    This is scikit-learn's convention. ν = ½ is `ExponentialCovariance`, and ν = ∞ is
    `GaussianCovariance`. To fit the parameters to the data, use the penalty `Matern`.

    Parameters
    ----------
    grid : Grid
    std : float or array_like
        The standard deviation: one number, or one for each cell.
    length : float or sequence of float
        The correlation length in the grid's units: one number, or one for each axis.
    nu : float
        The smoothness, from 0.1 to 50, or infinite. Fields have derivatives of order below it.

    References
    ----------
    Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section 4.2.

    Examples
    --------
    >>> import inverseops as iv
    >>> (iv.MaternCovariance(iv.Grid(3), std=2, length=1, nu=1.5) @ [1, 0, 0]).round(3)
    array([4.   , 1.933, 0.559])
    """

    def __init__(self, grid: Grid, std: ArrayLike, length: ArrayLike, nu: float = 0.5) -> None:
        self._nu = read_nu(nu)
        super().__init__(grid, std, length)


def read_nu(nu: Any) -> float:
    if not (isinstance(nu, int | float | np.number) and (0.1 <= nu <= 50 or nu == math.inf)):
        raise ValueError(f"nu must be from 0.1 to 50, or inf for a Gaussian; not {nu!r}.")
    return float(nu)


def _kronecker(factors: list[Operator]) -> Operator:
    return functools.reduce(lambda right, left: Kronecker(left, right), reversed(factors))


def _as_std(std: ArrayLike, grid: Grid) -> Array:
    values = as_real_array(std, "std")
    if values.size == 1:
        if values.item() <= 0:
            raise ValueError(f"std must be positive, not {std!r}.")
        return values.reshape(())
    if not shapes_meet(values.shape, grid.shape):
        raise ValueError(
            f"std must be one number, or one for each cell of the grid {grid.shape}; not of shape "
            f"{values.shape}."
        )
    if values.min() < 0:
        raise ValueError(f"std has {describe_entries(values < 0, 'negative')}. Use 0 or more.")
    return values.reshape(grid.shape)
