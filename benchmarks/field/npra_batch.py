"""NPRA again: sparse deconvolution of every trace, as one batch and as a loop."""

from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

import inverseops as iv

from ..measure import relative_error, timed
from .npra import linear, read
from .report import decibels, panels, show

HALF_LENGTH = 25  # of the wavelet, in samples
MU = 0.2  # for a section of unit variance and a wavelet of unit norm


def zero_phase_wavelet(traces: np.ndarray) -> np.ndarray:
    """The wavelet that has the traces' mean spectrum, as it would if reflectivity were white."""
    power = np.mean(np.abs(np.fft.rfft(traces, axis=0)) ** 2, axis=1)
    pulse = np.fft.irfft(np.sqrt(gaussian_filter1d(power, 3)))
    wavelet = pulse[np.arange(-HALF_LENGTH, HALF_LENGTH + 1)] * np.hanning(2 * HALF_LENGTH + 1)
    return (wavelet / np.linalg.norm(wavelet)).astype(traces.dtype)


def run(folder: Path, count: int = 256) -> dict[str, float]:
    section = read(folder)[:count].T
    section = section / section.std()
    used = np.arange(len(section)) % 10 != 5
    d, interpolated = section[used], linear(section[used], used)

    blur = iv.Convolution(len(section), zero_phase_wavelet(interpolated))
    G, options = iv.Sampling(len(section), used) @ blur, {"penalty": iv.L1(), "mu": MU}
    iv.invert(G, d, **options), iv.invert(G, d[:, 0], **options)  # both are timed warm
    seconds, batch = timed(lambda: iv.invert(G, d, **options))
    loop_seconds, loop = timed(lambda: [iv.invert(G, trace, **options) for trace in d.T])

    predicted = iv.AlongAxis(blur, section.shape, axis=0) @ batch.model
    style = {"cmap": "gray", "aspect": "auto", "extent": (0, count, 3, 0), "vmin": -3, "vmax": 3}
    with panels("npra_batch", 1, 2, (12, 9), sharey=True) as axes:
        show(axes[0], section, "Recorded", **style)
        show(axes[1], batch.model, "Reflectivity", **style)
        axes[0].set(xlabel="trace", ylabel="time (s)")

    objectives = np.array([fit.objective for fit in loop])
    return {
        "difference": relative_error(batch.model, np.column_stack([fit.model for fit in loop])),
        "objective_difference": float(np.abs(batch.objective / objectives - 1).max()),
        "withheld": decibels(section[~used], (predicted - section)[~used]),
        "linear": decibels(section[~used], (interpolated - section)[~used]),
        "converged": batch.converged,
        "seconds": seconds,
        "loop_seconds": loop_seconds,
        "speedup": loop_seconds / seconds,
    }
