"""A prior whose parameters are left to the data."""

from typing import Any

from numpy.typing import ArrayLike

from ..core._arrays import as_positive
from ..operators._covariance import MaternCovariance, read_nu
from ..operators._grid import Grid
from ..operators._on_grid import require_grid
from ._terms import Prior


class Matern(Prior):
    """A `Prior` with a `MaternCovariance`, fitted to the data: kriging for any operator.

    Whatever is left out is found by marginal likelihood, and so are a constant mean if there is no
    ``reference``, and the noise if there is no ``sigma``. See ``Result.prior`` and ``.noise``.

    Parameters
    ----------
    grid : Grid
    std : float, optional
    length : float or sequence of float, optional
        In the grid's units. A fitted length is the same along every axis.
    nu : float, optional
        The smoothness. A fitted one is 0.5, 1.5 or 2.5.

    References
    ----------
    Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, chapter 5.

    Examples
    --------
    >>> import numpy as np, inverseops as iv
    >>> d = 5 + np.sin(np.arange(200) / 8) + np.random.default_rng(0).normal(0, 0.1, 200)
    >>> fit = iv.invert(iv.Identity(200), d, penalty=iv.Matern(iv.Grid(200)))
    >>> round(fit.noise, 1), round(fit.prior.mean), fit.prior.nu
    (0.1, 5, 2.5)
    """

    _is_free = True

    def __init__(
        self,
        grid: Grid,
        std: float | None = None,
        length: ArrayLike | None = None,
        nu: float | None = None,
    ) -> None:
        require_grid(grid, "Matern")
        self._grid, self._length = grid, length
        self._std = None if std is None else as_positive(std, "std")
        self._nu = None if nu is None else read_nu(nu)
        super().__init__(self._correlation(1.0 if length is None else length, self._nu or 0.5))

    def _correlation(self, length: Any, nu: float) -> MaternCovariance:
        return MaternCovariance(self._grid, 1.0, length, nu)

    def _at(self, fitted: Any) -> Prior:
        if fitted is None:
            return Prior(self._covariance)
        return Prior(MaternCovariance(self._grid, fitted.std, fitted.length, fitted.nu))

    def __repr__(self) -> str:
        return f"Matern(std={self._std}, length={self._length!r}, nu={self._nu})"
