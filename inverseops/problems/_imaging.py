"""Recovering an image from a blurred copy or from its projections."""

import importlib.util

import numpy as np

from ..core._arrays import Array, Seed, as_positive
from ..core._foreign import as_operator
from ..core._shapes import Shape, ShapeLike, as_count, as_shape
from ..operators._convolution import Convolution
from ..operators._grid import Grid
from ..operators._rays import StraightRays
from ._problem import Problem, simulate


def deblurring(
    n: ShapeLike = 128,
    noise: float = 0.01,
    rng: Seed = None,
    *,
    boundary: str = "zero",
    width: float = 2.0,
) -> Problem:
    """A piecewise-smooth image with values in [0, 1], under a Gaussian blur.

    Parameters
    ----------
    n : int or (int, int)
        The side of the image, or its rows and columns.
    noise : float
        The noise's standard deviation over the rms of the exact data.
    rng : int or Generator, optional
    boundary : {"zero", "reflect", "periodic"}
        As for `Convolution`.
    width : float
        The standard deviation of the blur in pixels. The kernel is cut off at four of them.

    Returns
    -------
    Problem

    Examples
    --------
    >>> deblurring((48, 64), boundary="reflect").data.shape
    (48, 64)
    """
    shape = _image_shape(n)
    G = Convolution(shape, _gaussian_blur(width), boundary=boundary)
    return simulate("deblurring", G, _scene(shape), noise, rng, Grid(shape))


def wavelet_deblurring(
    n: ShapeLike = 128, noise: float = 0.01, rng: Seed = None, *, width: float = 2.0
) -> Problem:
    """`deblurring` with the image's Haar wavelet coefficients as the model, for an L1 penalty.

    G = Convolution @ Wᴴ, and the image is ``W.H @ model`` for
    ``W = pylops.signalprocessing.DWT2D(shape, wavelet="haar", level=3)``. It needs PyWavelets.

    Parameters
    ----------
    n, noise, rng, width
        As for `deblurring`.

    Returns
    -------
    Problem

    Examples
    --------
    >>> wavelet_deblurring(32, noise=0)
    <Problem wavelet_deblurring: model (32, 32), data (32, 32), no noise>
    """
    if importlib.util.find_spec("pywt") is None:
        raise ModuleNotFoundError("wavelet_deblurring needs PyWavelets: pip install PyWavelets")
    from pylops.signalprocessing import DWT2D

    shape = _image_shape(n)
    W = as_operator(DWT2D(shape, wavelet="haar", level=3))
    G = Convolution(shape, _gaussian_blur(width)) @ W.H
    return simulate("wavelet_deblurring", G, W @ _scene(shape), noise, rng)


def ct(n: int = 64, noise: float = 0.01, rng: Seed = None, *, angles: int = 45) -> Problem:
    """Parallel-beam tomography of an n × n phantom in the square [−1, 1]².

    The data have shape (angles, n), with the angles spread evenly over half a turn.

    Parameters
    ----------
    n : int
        The cells along each side, and the number of detectors.
    noise : float
        The noise's standard deviation over the rms of the exact data.
    rng : int or Generator, optional
    angles : int
        How many.

    Returns
    -------
    Problem

    References
    ----------
    Kak and Slaney (1988), Principles of Computerized Tomographic Imaging, chapter 3.

    Examples
    --------
    >>> ct(32, angles=20, noise=0)
    <Problem ct: model (32, 32), data (20, 32), no noise>
    """
    n = as_count(n, "n")
    grid = Grid((n, n), 2 / n, -1, names=("x", "y"))
    directions = np.linspace(0, np.pi, as_count(angles, "angles"), endpoint=False)
    G = StraightRays.parallel_beam(grid, directions, n)
    return simulate("ct", G, _phantom((n, n)), noise, rng, grid)


def _image_shape(n: ShapeLike) -> Shape:
    shape = as_shape(n, "n")
    if len(shape) > 2:
        raise ValueError(f"n must be the side of the image or its (rows, columns), not {n}.")
    return shape[0], shape[-1]


def _gaussian_blur(width: float) -> Array:
    width = as_positive(width, "width")
    reach = np.ceil(4 * width)
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return np.outer(profile, profile) / profile.sum() ** 2


def _pixel_centers(shape: Shape) -> tuple[Array, Array]:
    """A column and a row of coordinates in [−1, 1]."""
    rows, columns = ((2 * np.arange(size) + 1) / size - 1 for size in shape)
    return rows[:, None], columns


def _scene(shape: Shape) -> Array:
    """A shaded background with a block, a dome, a ring, a ramp, and bars that grow finer."""
    y, x = _pixel_centers(shape)
    image = 0.15 + 0.05 * x + 0.05 * np.cos(2 * y)
    dome, ring = np.hypot(x - 0.42, y + 0.42) / 0.38, np.hypot(x + 0.45, y - 0.2)
    bars = np.sin(8 * np.pi * (x + 1) + 3 * np.pi * (x + 1) ** 2) > 0
    for inside, value in (
        ((abs(x + 0.45) < 0.3) & (abs(y + 0.55) < 0.22), 0.8),
        (dome < 1, 1 - 0.45 * dome**2),
        ((ring > 0.15) & (ring < 0.28), 0.6),
        ((y < 0.5) & (abs(x - 0.4) < y - 0.1), 0.4 + 0.6 * x),
        ((abs(y - 0.75) < 0.1) & (abs(x) < 0.8) & bars, 0.9),
    ):
        np.copyto(image, value, where=inside)
    return image


def _phantom(shape: Shape) -> Array:
    """A dense shell around soft tissue, with inclusions of several sizes and contrasts."""
    x, y = _pixel_centers(shape)
    image = np.zeros(shape)
    for value, (x0, y0), (a, b) in (
        (1.0, (0, 0), (0.9, 0.75)),
        (0.3, (0, 0), (0.8, 0.65)),
        (0.1, (-0.1, -0.3), (0.35, 0.15)),
        (0.6, (-0.3, 0.25), (0.2, 0.2)),
        (0.4, (0.3, 0.25), (0.15, 0.22)),
        (0.9, (0.5, -0.2), (0.07, 0.07)),
    ):
        image[np.hypot((x - x0) / a, (y - y0) / b) < 1] = value
    return image
