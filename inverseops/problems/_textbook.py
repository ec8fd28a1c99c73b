"""Small problems from the textbooks of geophysical inversion."""

import numpy as np

from ..core._arrays import Seed, as_generator
from ..core._matrix import Matrix
from ..core._shapes import as_count
from ..operators._fourier import DFT
from ..operators._gaussian import GaussianKernel
from ..operators._grid import Grid
from ..operators._rays import StraightRays
from ..operators._sampling import Sampling
from ._problem import Problem, simulate

_EARTH_RADIUS = 6.371e6  # m
_CORE_RADIUS = 3.48e6
_EARTH_MASS = 5.974e24  # kg
_EARTH_INERTIA = 1.975e24  # the moment of inertia over the radius squared, kg


def three_lines() -> Problem:
    """Three lines that do not meet in a point: x − y = −1, 2x − y = 0 and x + y = 2.5.

    No model fits, so ``true_model`` is the least-squares answer, (23/28, 12/7).

    Returns
    -------
    Problem

    Examples
    --------
    >>> three_lines().data
    array([-1. ,  0. ,  2.5])
    """
    G = Matrix([[1, -1], [2, -1], [1, 1]])
    return Problem(G, np.array([-1, 0, 2.5]), np.array([23 / 28, 12 / 7]), name="three_lines")


def mixed_determined() -> Problem:
    """Two rays through three cells: m₀ + m₁ = 2 and m₂ = 3.

    The data cannot tell m₀ from m₁, so ``true_model`` is the minimum-norm answer, (1, 1, 3).

    Returns
    -------
    Problem

    Examples
    --------
    >>> mixed_determined().data
    array([2., 3.])
    """
    G = Matrix([[1, 1, 0], [0, 0, 1]])
    return simulate("mixed_determined", G, np.array([1.0, 1.0, 3.0]), 0, None)


def earth_density(n: int = 1000) -> Problem:
    """The Earth's density in kg/m³, on n shells, from its mass M and moment of inertia I.

    With x = r/a, ∫ x² ρ dx = M/4πa³ and ∫ x⁴ ρ dx = 3I/8πa⁵. Of the many models that fit,
    ``true_model`` is the one with a uniform core of radius 3480 km and a uniform mantle.

    Parameters
    ----------
    n : int
        The number of shells.

    Returns
    -------
    Problem

    Examples
    --------
    >>> earth_density().data.round(3)
    array([1838.368,  911.645])
    """
    n = as_count(n, "n", minimum=2)
    edges = np.linspace(0, 1, n + 1)
    G = Matrix([np.diff(edges**3) / 3, np.diff(edges**5) / 5])
    data = np.array([_EARTH_MASS / 4, 3 * _EARTH_INERTIA / 8]) / (np.pi * _EARTH_RADIUS**3)
    core = np.arange(n) < round(n * _CORE_RADIUS / _EARTH_RADIUS)
    layers = np.column_stack([core, ~core])
    model = layers @ np.linalg.solve(G @ layers, data)
    return Problem(G, data, model, grid=Grid(n, 1 / n, names="r / a"), name="earth_density")


def gaussian_kernel(
    n: int = 50, noise: float | None = None, rng: Seed = None, *, points: int = 20
) -> Problem:
    """Three blocks seen through a Gaussian: d(r) = ∫ exp(−0.8 (r − x)²) m(x) dx.

    The n cell centres and the points r are each spread evenly over [0, 100]. Unless ``noise`` is
    given, sigma is 0.1.

    Parameters
    ----------
    n : int
        The number of cells.
    noise : float, optional
        The noise's standard deviation over the rms of the exact data.
    rng : int or Generator, optional
    points : int
        The number of data.

    Returns
    -------
    Problem

    Examples
    --------
    >>> gaussian_kernel()
    <Problem gaussian_kernel: model (50,), data (20,), sigma 0.1>
    """
    x = np.linspace(0, 100, as_count(n, "n", minimum=2))
    grid = Grid.from_centers(x)
    G = GaussianKernel(grid, np.linspace(0, 100, as_count(points, "points"))[:, None], alpha=0.8)
    model = np.array([0, 1, -0.3, 2.1, 0])[np.digitize(x, [17.5, 27.5, 52, 68.5])]
    return simulate("gaussian_kernel", G, model, noise, rng, grid, usual_sigma=0.1)


def fourier_reconstruction(n: int = 256, noise: float = 0.0, rng: Seed = None) -> Problem:
    """Three Fourier coefficients among n, from a signal with 85% of its samples missing.

    G = T F, where F is Fourier synthesis and T keeps each sample with probability 0.15. The
    minimum norm gives back the zero-filled signal, and basis pursuit the coefficients.

    Parameters
    ----------
    n : int
        The length of the signal; at least 50.
    noise : float
        The noise's standard deviation over the rms of the exact data.
    rng : int or Generator, optional

    Returns
    -------
    Problem

    Examples
    --------
    >>> fourier_reconstruction().true_model[[9, 29, 49]]
    array([ 1.+3.j, -1.+2.j,  1.+2.j])
    """
    n, rng = as_count(n, "n", minimum=50), as_generator(rng)
    coefficients = np.zeros(n, complex)
    coefficients[[9, 29, 49]] = 1 + 3j, -1 + 2j, 1 + 2j
    G = Sampling(n, rng.random(n) < 0.15) @ DFT(n).H
    return simulate("fourier_reconstruction", G, coefficients, noise, rng)


def crosshole(cells: int = 21, noise: float | None = None, rng: Seed = None) -> Problem:
    """Slowness in s/m between two boreholes, from the travel times of 231 straight rays.

    The ground is a 50 m square, with axes (distance, depth), and a 3 × 3 chequerboard of
    3000 ± 100 m/s. The data have shape (11 sources, 21 receivers), each set spread evenly down
    its side from corner to corner. Unless ``noise`` is given, sigma is 2e-5 s.

    Parameters
    ----------
    cells : int
        How many along each side.
    noise : float, optional
        The noise's standard deviation over the rms of the exact data.
    rng : int or Generator, optional

    Returns
    -------
    Problem

    Examples
    --------
    >>> crosshole()
    <Problem crosshole: model (21, 21), data (11, 21), sigma 2e-05>
    """
    cells = as_count(cells, "cells")
    grid = Grid((cells, cells), 50 / cells, names=("distance", "depth"), units="m")
    sources = np.linspace((0, 0), (0, 50), 11)
    receivers = np.linspace((50, 0), (50, 50), 21)
    G = StraightRays.all_pairs(grid, sources, receivers)
    signs = (-1.0) ** np.floor(3 * (np.arange(cells) + 0.5) / cells)
    velocity = 3000 + 100 * np.outer(signs, signs)
    return simulate("crosshole", G, 1 / velocity, noise, rng, grid, usual_sigma=2e-5)
