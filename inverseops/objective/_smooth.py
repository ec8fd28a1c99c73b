"""The smooth prior that has nothing to tune."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core._arrays import Array
from ..core._operator import Operator
from ..core._parts import Diagonal
from ..operators._cells import Cells, integral_squares, require_cells
from ._losses import L2
from ._terms import Prior, Term, WeightedSum


@dataclass(frozen=True)
class FittedSmooth:
    """The parameters of a `Smooth`, whose penalty is ∫ a m² + b |∇m|² + c (∇²m)² dV.

    Attributes
    ----------
    a, b, c : float
    anisotropy : tuple of float
        The weight on the squared derivative along each axis. That of the first is 1.
    mean : float
        It is 0 if there was a ``reference``.
    """

    a: float
    b: float
    c: float
    anisotropy: tuple[float, ...]
    mean: float
    _variance: float = field(default=1.0, repr=False)  # The noise has this, in units of sigma².

    @property
    def weights(self) -> tuple[float, float, float]:
        """(a, b, c)."""
        return self.a, self.b, self.c

    @property
    def lengths(self) -> tuple[float, float]:
        """The distance over which values stay alike, and that over which slopes do, along the first
        axis. Along another, both are longer by the root of its `anisotropy`."""
        middle = (self.c / self.a) ** 0.25
        return max(math.sqrt(self.b / self.a), middle), min(math.sqrt(self.c / self.b), middle)

    def _sizes(self) -> Array:
        """Those that a change of the fit would show in, of which none can vanish."""
        return np.array(
            [self.a + self.b / self.lengths[0] ** 2, self.b + self.c / self.lengths[0] ** 2]
        )

    def __str__(self) -> str:
        stretch = ", ".join(f"{weight**0.5:.3g}" for weight in self.anisotropy)
        stretch = f" times ({stretch})" if set(self.anisotropy) != {1} else ""
        return (
            f"a {self.a:.3g}, b {self.b:.3g}, c {self.c:.3g}, lengths {self.lengths[0]:.3g} and "
            f"{self.lengths[1]:.3g}{stretch}, mean {self.mean:.6g}"
        )


class Smooth(Prior):
    """∫ a m² + b |∇m|² + c (∇²m)² dV: smallness, flatness and smoothness, with nothing to tune.

    It is the Gaussian prior of precision a·I + b·∇ᵀ∇ + c·(∇ᵀ∇)², for any G. The weights are fitted
    by marginal likelihood, and so are a constant mean if there is no ``reference``, and the noise
    if there is no ``sigma``. See ``Result.prior`` and ``.noise``. It uses the real sizes of the
    cells, so refining them keeps the answer.

    Parameters
    ----------
    grid_or_mesh : Grid or Mesh
    anisotropic : bool
        Whether to fit a weight for each axis too. Use it for layered ground, or where the axes have
        different units, as time and distance do.

    References
    ----------
    Lindgren, Rue and Lindström (2011), Journal of the Royal Statistical Society B 73.

    Examples
    --------
    >>> import numpy as np, inverseops as iv
    >>> d = 5 + np.sin(np.arange(200) / 8) + np.random.default_rng(0).normal(0, 0.1, 200)
    >>> fit = iv.invert(iv.Identity(200), d, penalty=iv.Smooth(iv.Grid(200)))
    >>> round(fit.noise, 1), round(fit.prior.mean)
    (0.1, 5)
    """

    _is_free = True

    def __init__(self, grid_or_mesh: Cells, anisotropic: bool = False) -> None:
        require_cells(grid_or_mesh, "Smooth")
        if not isinstance(anisotropic, bool | np.bool_):
            raise TypeError(f"anisotropic must be True or False, not {anisotropic!r}.")
        self._cells, self._anisotropic = grid_or_mesh, bool(anisotropic)
        super().__init__(Diagonal(1 / grid_or_mesh.volumes))  # It is white until it is fitted.

    def _squares(self, anisotropy: Sequence[float]) -> list[tuple[float, Operator]]:
        return integral_squares(self._cells, anisotropy)

    def _at(self, fitted: Any) -> Term:
        if fitted is None:
            return Prior(self._covariance)
        pairs = zip(fitted.weights, self._squares(fitted.anisotropy), strict=True)
        return WeightedSum((weight * factor, L2(W)) for weight, (factor, W) in pairs)

    def __repr__(self) -> str:
        return f"Smooth({self._cells!r}{', anisotropic=True' if self._anisotropic else ''})"
