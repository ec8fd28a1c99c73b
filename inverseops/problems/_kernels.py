"""Classic integral equations d(s) = ∫ K(s, t) m(t) dt, by the midpoint rule on n cells."""

from collections.abc import Callable

import numpy as np

from ..core._arrays import Array, Seed
from ..core._matrix import Matrix
from ..core._memory import require_memory
from ..core._shapes import as_count
from ..operators._grid import Grid
from ._problem import Problem, simulate


def shaw(n: int = 128, noise: float = 0.01, rng: Seed = None) -> Problem:
    """Shaw's diffraction through a slit; severely ill-posed.

    K = (cos s + cos t)² sinc²(sin s + sin t) on [−π/2, π/2], with sinc x = sin(πx)/πx, and
    m = 2 exp(−6(t − 0.8)²) + exp(−2(t + 0.5)²).

    Parameters
    ----------
    n : int
        The number of cells, and of data.
    noise : float
        The noise's standard deviation over the rms of the exact data.
    rng : int or Generator, optional

    Returns
    -------
    Problem

    References
    ----------
    Shaw (1972), Improvement of the resolution of an instrument by numerical solution of an integral
    equation.

    Examples
    --------
    >>> shaw(64, noise=0)
    <Problem shaw: model (64,), data (64,), no noise>
    """

    def kernel(s: Array, t: Array) -> Array:
        return ((np.cos(s) + np.cos(t)) * np.sinc(np.sin(s) + np.sin(t))) ** 2

    grid, t = _cells(n, -np.pi / 2, np.pi / 2)
    model = 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)
    return simulate("shaw", _quadrature(kernel, t, t, np.pi), model, noise, rng, grid)


def phillips(n: int = 128, noise: float = 0.01, rng: Seed = None) -> Problem:
    """Phillips' convolution with a raised cosine; mildly ill-posed.

    K = φ(s − t) and m = φ(t) on [−6, 6], where φ(x) = 1 + cos(πx/3) for |x| < 3, and else 0.

    Parameters
    ----------
    n : int
        The number of cells, and of data.
    noise : float
        The noise's standard deviation over the rms of the exact data.
    rng : int or Generator, optional

    Returns
    -------
    Problem

    References
    ----------
    Phillips (1962), A technique for the numerical solution of certain integral equations of the
    first kind.

    Examples
    --------
    >>> phillips(4).true_model
    array([0., 1., 1., 0.])
    """

    def bump(x: Array) -> Array:
        return np.where(np.abs(x) < 3, 1 + np.cos(np.pi * x / 3), 0.0)

    grid, t = _cells(n, -6, 6)
    G = _quadrature(lambda s, t: bump(s - t), t, t, 12)
    return simulate("phillips", G, bump(t), noise, rng, grid)


def baart(n: int = 128, noise: float = 0.01, rng: Seed = None) -> Problem:
    """Baart's exponential kernel; severely ill-posed.

    K = exp(s cos t) for s in [0, π/2] and t in [0, π]; m = sin t, so that d = 2 sinh(s)/s.

    Parameters
    ----------
    n : int
        The number of cells, and of data.
    noise : float
        The noise's standard deviation over the rms of the exact data.
    rng : int or Generator, optional

    Returns
    -------
    Problem

    References
    ----------
    Baart (1982), The use of auto-correlation for pseudo-rank determination in noisy ill-conditioned
    linear least-squares problems.

    Examples
    --------
    >>> baart(noise=0).data[0].round(3)
    np.float64(2.0)
    """
    grid, t = _cells(n, 0, np.pi)
    G = _quadrature(lambda s, t: np.exp(s * np.cos(t)), t / 2, t, np.pi)
    return simulate("baart", G, np.sin(t), noise, rng, grid)


def gravity(n: int = 128, noise: float = 0.01, rng: Seed = None) -> Problem:
    """The vertical attraction of a line of mass at depth h = 1/4; severely ill-posed.

    K = h / (h² + (s − t)²)^(3/2) on [0, 1], and m = sin πt + ½ sin 2πt.

    Parameters
    ----------
    n : int
        The number of cells, and of data.
    noise : float
        The noise's standard deviation over the rms of the exact data.
    rng : int or Generator, optional

    Returns
    -------
    Problem

    References
    ----------
    Hansen (2010), Discrete Inverse Problems: Insight and Algorithms, chapter 2.

    Examples
    --------
    >>> gravity(64).operator
    Matrix: (64,) -> (64,)
    """
    grid, t = _cells(n, 0, 1)
    G = _quadrature(lambda s, t: 0.25 / np.hypot(0.25, s - t) ** 3, t, t, 1)
    model = np.sin(np.pi * t) + 0.5 * np.sin(2 * np.pi * t)
    return simulate("gravity", G, model, noise, rng, grid)


def heat(n: int = 128, noise: float = 0.01, rng: Seed = None) -> Problem:
    """The past temperature of a surface, from a record at unit depth; a Volterra equation.

    K = exp(−1/4τ) / (2 √π τ^(3/2)) for τ = s − t > 0 on [0, 1], with s at the end of each cell.
    The model is the pulse m = u² exp(2 − 2u), with u = t / 0.15.

    Parameters
    ----------
    n : int
        The number of cells, and of data.
    noise : float
        The noise's standard deviation over the rms of the exact data.
    rng : int or Generator, optional

    Returns
    -------
    Problem

    References
    ----------
    Carasso (1982), Determining surface temperatures from interior observations.

    Examples
    --------
    >>> heat(10, noise=0).true_model.argmax()
    np.int64(1)
    """

    def kernel(s: Array, t: Array) -> Array:
        delay = np.abs(s - t)  # never zero: the records fall between the cell centres
        return (s > t) * np.exp(-0.25 / delay) / (2 * np.sqrt(np.pi * delay**3))

    grid, t = _cells(n, 0, 1)
    u = t / 0.15
    G = _quadrature(kernel, t + t[0], t, 1)
    return simulate("heat", G, u**2 * np.exp(2 - 2 * u), noise, rng, grid)


def second_derivative(n: int = 128, noise: float = 0.01, rng: Seed = None) -> Problem:
    """Differentiating noisy data twice; mildly ill-posed.

    K = min(s, t) (max(s, t) − 1) on [0, 1], the Green's function of d″ = m with d zero at both
    ends; m = t, so that d = (s³ − s)/6.

    Parameters
    ----------
    n : int
        The number of cells, and of data.
    noise : float
        The noise's standard deviation over the rms of the exact data.
    rng : int or Generator, optional

    Returns
    -------
    Problem

    References
    ----------
    Hansen (1994), Regularization Tools, where it is deriv2.

    Examples
    --------
    >>> second_derivative(2).true_model
    array([0.25, 0.75])
    """
    grid, t = _cells(n, 0, 1)
    G = _quadrature(lambda s, t: np.minimum(s, t) * (np.maximum(s, t) - 1), t, t, 1)
    return simulate("second_derivative", G, t, noise, rng, grid)


def _cells(n: int, start: float, stop: float) -> tuple[Grid, Array]:
    n = as_count(n, "n")
    width = (stop - start) / n
    return Grid(n, width, start), start + width * (np.arange(n) + 0.5)


def _quadrature(kernel: Callable[[Array, Array], Array], s: Array, t: Array, span: float) -> Matrix:
    require_memory(4 * s.size * t.nbytes, f"A kernel on {t.size:,} cells", "Use a smaller n.")
    return Matrix(kernel(s[:, None], t) * (span / t.size))
