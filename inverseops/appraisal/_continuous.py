"""The Fredholm problem with no grid: finitely many data about a function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_array, as_real_array, frozen, length, require_finite
from ..core._errors import ConvergenceWarning, warn
from ..objective._inputs import read_sigma
from ._backus_gilbert import LocalAverage

Function: TypeAlias = Callable[[Any], Any]

_PANELS = 32  # Integration starts with this many panels, so that a narrow kernel is not missed.
_RTOL = 1e-12  # A Gram matrix squares the condition number.


class ContinuousFredholm:
    """dⱼ = ∫ gⱼ(x) m(x) dx over an interval, for kernels gⱼ and a model that are functions.

    The integrals are by adaptive quadrature, so kernels may have steps and kinks.

    Parameters
    ----------
    kernels : sequence of functions
        Each takes an array of x, and returns real or complex values.
    interval : sequence of float
        Its two ends, and between them any points at which a kernel jumps or has a narrow peak.

    Examples
    --------
    The Earth's density from its mass and moment of inertia, with x the relative radius:

    >>> import inverseops as iv
    >>> earth = iv.ContinuousFredholm([lambda x: x**2, lambda x: x**4], (0, 1))
    >>> density = earth.minimum_norm([1838.368, 911.645])
    >>> density([0.5, 1]).round()
    array([ 7436., -3455.])
    """

    def __init__(self, kernels: Sequence[Function], interval: ArrayLike) -> None:
        self._kernels = () if callable(kernels) else tuple(kernels)
        if not self._kernels or not all(map(callable, self._kernels)):
            raise TypeError("kernels must be a list of functions of x, one for each datum.")
        edges = as_real_array(interval, "interval")
        if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise ValueError(f"interval must be (start, end), increasing, not {interval!r}.")
        self._edges = np.union1d(edges, np.linspace(edges[0], edges[-1], _PANELS + 1))
        # Kernels of one size are integrated, and their Gram matrix inverted, to equal accuracy.
        squares = self._integral(lambda x: np.abs(self._at(x)) ** 2, rtol=1e-3)
        self._sizes = np.sqrt(np.where(squares > 0, squares, 1))
        self._correlations = self._integral(
            lambda x: np.outer(g := self._at(x) / self._sizes, g.conj())
        )
        self._inverse = scipy.linalg.pinvh(self._correlations) / np.outer(self._sizes, self._sizes)

    @property
    def gram(self) -> Array:
        """The Gram matrix, Γⱼₖ = ∫ gⱼ conj(gₖ) dx."""
        return frozen(self._correlations * np.outer(self._sizes, self._sizes))

    def predict(self, model: Function) -> Array:
        """The data that a model, given as a function of x, would produce."""
        if not callable(model):
            raise TypeError("A model or a reference must be a function of x here.")
        return self._sizes * self._integral(lambda x: self._at(x) / self._sizes * model(x))

    def minimum_norm(self, d: ArrayLike, reference: Function | None = None) -> Function:
        """The function m of least ∫ |m − reference|² dx that fits d.

        It is reference + Σ αⱼ conj(gⱼ), where Γ α = d − predict(reference). The α are its
        attribute ``coefficients``.
        """
        data = self._read_data(d)
        left_over = data if reference is None else data - self.predict(reference)
        coefficients = self._inverse @ left_over
        if length((self.gram @ coefficients - left_over) / self._sizes) > 1e-6 * length(
            left_over / self._sizes
        ):
            warn(
                "No model fits these data exactly, since some kernels are combinations of the "
                "others, or nearly. For noisy data, use Fredholm on a Grid with invert.",
                ConvergenceWarning,
            )
        return _Combination(self._kernels, coefficients, True, reference)

    def average(
        self, x: float, d: ArrayLike | None = None, *, sigma: ArrayLike = 1.0
    ) -> LocalAverage:
        """The Dirichlet average at x, whose kernel is the nearest to a delta function there."""
        point = as_real_array(x, "x")
        if point.ndim or not self._edges[0] <= point <= self._edges[-1]:
            raise ValueError(f"x must be one number from {self._edges[0]} to {self._edges[-1]}.")
        coefficients = self._at(point).conj() @ self._inverse
        kernel = _Combination(self._kernels, coefficients, False)
        estimate = None if d is None else (coefficients @ self._read_data(d)).item()
        std = length(coefficients * read_sigma(sigma, coefficients.shape))
        spread = self._integral(lambda t: 12 * np.abs((t - point) * kernel(t)) ** 2, rtol=1e-8)
        return LocalAverage(coefficients, kernel, estimate, std, float(spread))

    def _at(self, x: Any) -> Array:
        return _evaluate(self._kernels, x)

    def _read_data(self, d: ArrayLike) -> Array:
        data = np.atleast_1d(as_array(d, "d"))
        if data.shape != (len(self._kernels),):
            raise ValueError(f"d has shape {data.shape}, for {len(self._kernels)} kernels.")
        require_finite(data, "d")
        return data

    def _integral(self, integrand: Function, rtol: float = _RTOL) -> Array:
        from scipy.integrate import quad_vec

        start, *inner, end = self._edges
        with np.errstate(all="ignore"):  # What is not finite gets a better message than NumPy's.
            value, _, report = quad_vec(
                lambda x: integrand(np.asarray(x)),
                start,
                end,
                epsrel=rtol,
                points=inner,
                limit=4000,
                full_output=True,
            )
        # Status 1 means that the subdivisions ran out.
        if not (np.isfinite(value).all() and report.status != 1):
            raise ValueError(
                "An integral did not converge. Each kernel, and the model, must be finite and have "
                "a square that can be integrated over the interval."
            )
        return np.asarray(value)


@dataclass(frozen=True, eq=False)
class _Combination:
    """x ↦ offset(x) + Σ coefficients · kernels(x), with the kernels conjugated or not."""

    _kernels: tuple[Function, ...]
    coefficients: Array
    _conjugated: bool
    _offset: Function | None = None

    def __call__(self, x: ArrayLike) -> Any:
        points = as_real_array(x, "x")
        values = _evaluate(self._kernels, points)
        total = (values.conj() if self._conjugated else values) @ self.coefficients
        return total if self._offset is None else total + self._offset(points)

    def __repr__(self) -> str:
        return f"<function of x with coefficients {self.coefficients}>"


def _evaluate(kernels: Sequence[Function], x: Array) -> Array:
    """Of shape (*x.shape, kernels)."""
    values = [kernel(x) for kernel in kernels]
    if x.ndim == 0:
        return 1.0 * np.array(values)
    return 1.0 * np.stack(np.broadcast_arrays(x, *values)[1:], axis=-1)
