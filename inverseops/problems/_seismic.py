"""Reflection seismology. Kirchhoff modelling, AVO and the Radon transform come from PyLops."""

import warnings

import numpy as np

from ..core._arrays import Array, Seed, as_generator
from ..core._foreign import as_operator
from ..core._shapes import as_count
from ..operators._convolution import Convolution
from ..operators._grid import Grid
from ._problem import Problem, simulate

_SAMPLE_INTERVAL = 0.004  # s
_WAVELET_CENTER = 20


def sparse_deconvolution(
    n: int = 500, noise: float = 0.01, rng: Seed = None, *, traces: int | None = None
) -> Problem:
    """Sparse reflectivity, from its convolution with a 25 Hz Ricker wavelet sampled at 4 ms.

    One sample in 25 is a reflector, of either sign and a size from 0.3 to 1. The model has shape
    (n,), or (traces, n) if ``traces`` is given.

    Parameters
    ----------
    n : int
        The samples in a trace.
    noise : float
        The noise's standard deviation over the rms of the exact data.
    rng : int or Generator, optional
    traces : int, optional

    Returns
    -------
    Problem

    References
    ----------
    Taylor, Banks and McCoy (1979), Deconvolution with the l1 norm.

    Examples
    --------
    >>> int((sparse_deconvolution(500).true_model != 0).sum())
    20
    """
    n, rng = as_count(n, "n"), as_generator(rng)
    shape = (n,) if traces is None else (as_count(traces, "traces"), n)
    spikes = rng.uniform(0.3, 1, shape) * rng.choice([-1, 1], shape)
    spikes[..., max(1, n // 25) :] = 0
    model = rng.permuted(spikes, axis=-1)
    return simulate("sparse_deconvolution", Convolution(shape, _ricker(25)), model, noise, rng)


def migration(
    n: int = 48, noise: float = 0.01, rng: Seed = None, *, sources: int = 5, receivers: int = 16
) -> Problem:
    """Least-squares Kirchhoff migration; the plain migrated image is ``operator.H @ data``.

    The model is reflectivity on n × n cells of 10 m, with axes (distance, depth): a flat
    reflector, a dipping one and a point, in ground of 2000 m/s. The data have shape (sources,
    receivers, times), with both sets spread along the surface and a 25 Hz wavelet at 4 ms.

    Parameters
    ----------
    n : int
        The cells along each side; at least 8.
    noise : float
        The noise's standard deviation over the rms of the exact data.
    rng : int or Generator, optional
    sources, receivers : int
        How many of each.

    Returns
    -------
    Problem

    References
    ----------
    Nemeth, Wu and Schuster (1999), Least-squares migration of incomplete reflection data.

    Examples
    --------
    >>> migration(16, sources=2, receivers=4).data.shape[:2]
    (2, 4)
    """
    from pylops.waveeqprocessing import Kirchhoff

    n, velocity = as_count(n, "n", minimum=8), 2000.0
    centers = 10.0 * np.arange(n) + 5
    longest_time = 2 * np.hypot(10 * n, 10 * n) / velocity
    times = _SAMPLE_INTERVAL * np.arange(int(longest_time / _SAMPLE_INTERVAL) + _WAVELET_CENTER)
    shots, geophones = (
        np.linspace((centers[0], 0), (centers[-1], 0), count).T
        for count in (as_count(sources, "sources"), as_count(receivers, "receivers"))
    )
    wavelet = _ricker(25), _WAVELET_CENTER
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A new implementation of Kirchhoff")  # given every time
        G = Kirchhoff(
            centers, centers, times, shots, geophones, velocity, *wavelet,
            mode="analytic", engine="numba",
        )  # fmt: skip
    model = np.zeros((n, n))
    model[:, n // 3] = 1
    model[np.arange(n), 3 * n // 5 + np.arange(n) // 4] = -0.7
    model[n // 2, n // 2] = 2
    grid = Grid((n, n), 10, names=("distance", "depth"), units="m")
    return simulate("migration", as_operator(G), model, noise, rng, grid)


def avo(n: int = 120, noise: float = 0.05, rng: Seed = None, *, angles: int = 9) -> Problem:
    """Elastic properties from an angle gather, by the Aki-Richards approximation with Vs/Vp = ½.

    The model has shape (n, 3): the departures of ln Vp, ln Vs and ln density from a background,
    in layers about 12 samples thick with standard deviations of 0.08, 0.1 and 0.03. The data
    have shape (n, angles), from 0° to 40°, with a 25 Hz wavelet at 4 ms. They barely constrain
    density or the lowest frequencies, so the problem calls for a `Prior`.

    Parameters
    ----------
    n : int
        The samples in a trace.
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
    Buland and Omre (2003), Bayesian linearized AVO inversion.

    Examples
    --------
    >>> avo(60, noise=0)
    <Problem avo: model (60, 3), data (60, 9), no noise>
    """
    from pylops.avo.avo import AVOLinearModelling
    from pylops.basicoperators import FirstDerivative

    n, rng = as_count(n, "n", minimum=2), as_generator(rng)
    degrees = np.linspace(0, 40, as_count(angles, "angles"))
    reflection = AVOLinearModelling(degrees, vsvp=0.5, nt0=n, linearization="akirich")
    contrasts = FirstDerivative((n, 3), axis=0, kind="forward")
    G = Convolution((n, degrees.size), _ricker(25), axes=0) @ reflection @ contrasts
    layer = np.cumsum(rng.permutation(n) <= n // 12)
    model = rng.normal(0, (0.08, 0.1, 0.03), (layer[-1] + 1, 3))[layer]
    return simulate("avo", G, model, noise, rng)


def radon(
    n: int = 128, noise: float = 0.05, rng: Seed = None, *, offsets: int = 24, curvatures: int = 21
) -> Problem:
    """The high-resolution parabolic Radon transform: four events t = τ + q x² in a gather.

    The model is one spike an event, in shape (curvatures, n). The moveout at the far offset runs
    from 0 to a quarter of the record. The data have shape (offsets, n), with a 25 Hz wavelet at
    4 ms. The adjoint smears each event, and an L1 penalty focuses it.

    Parameters
    ----------
    n : int
        The samples in a trace; at least 16.
    noise : float
        The noise's standard deviation over the rms of the exact data.
    rng : int or Generator, optional
    offsets, curvatures : int
        The traces in the data, and in the model.

    Returns
    -------
    Problem

    References
    ----------
    Sacchi and Ulrych (1995), High-resolution velocity gathers and offset space reconstruction.

    Examples
    --------
    >>> int((radon().true_model != 0).sum())
    4
    """
    from pylops.signalprocessing import Radon2D

    n = as_count(n, "n", minimum=16)
    offsets, curvatures = as_count(offsets, "offsets", 2), as_count(curvatures, "curvatures", 2)
    times, distances = np.arange(float(n)), np.arange(float(offsets))  # in samples and traces
    q = np.linspace(0, n / 4, curvatures) / distances[-1] ** 2
    parabolas = Radon2D(times, distances, q, kind="parabolic", centeredh=False, engine="numba")
    G = Convolution((offsets, n), _ricker(25)) @ parabolas
    model = np.zeros((curvatures, n))
    for curvature, time, size in (0, 0.2, 1), (0.5, 0.3, -0.7), (0, 0.5, 0.8), (0.8, 0.55, 0.6):
        model[round(curvature * (curvatures - 1)), round(time * n)] = size
    return simulate("radon", G, model, noise, rng)


def _ricker(frequency: float) -> Array:
    times = _SAMPLE_INTERVAL * np.arange(-_WAVELET_CENTER, _WAVELET_CENTER + 1)
    phase = (np.pi * frequency * times) ** 2
    return (1 - 2 * phase) * np.exp(-phase)
