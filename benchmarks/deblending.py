"""Sixty overlapping shots, parted by L1 in PyLops' patched Fourier basis of a million unknowns."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pylops

import inverseops as iv

from .measure import duration, print_table, relative_error, timed

SHOTS, SAMPLES, STEP = 60, 1000, 0.004
PATCH = {"nwin": (20, 80), "nover": (10, 40), "nop": (128, 65)}
PATIENCE = 10  # Our calls are stopped at twice the peer's time, and the last at this many times.


def survey() -> tuple[Any, Any, np.ndarray, np.ndarray]:
    """The blending, the basis, the record and the true gather."""
    rng, t, x = (
        np.random.default_rng(0),
        STEP * np.arange(SAMPLES),
        25.0 * np.arange(SHOTS)[:, None],
    )
    gather = np.zeros((SHOTS, SAMPLES))
    for start in rng.uniform(0.3, 3.7, 25):
        squared = (20 * np.pi * (t - np.hypot(start, x / (1500 + 500 * start)))) ** 2
        gather += rng.normal() / start * (1 - 2 * squared) * np.exp(-squared)
    fired = np.append(0, 2 * np.arange(1, SHOTS) + rng.uniform(-1, 1, SHOTS - 1))
    B = pylops.waveeqprocessing.BlendingContinuous(
        SAMPLES, 1, SHOTS, STEP, fired, dtype="complex128"
    )
    d = B @ gather.ravel()
    dims = pylops.signalprocessing.patch2d_design(gather.shape, **PATCH)[1]
    F = pylops.signalprocessing.FFT2D(PATCH["nwin"], nffts=(128, 128), real=True)
    S = pylops.signalprocessing.Patch2D(F.H, dims, gather.shape, tapertype="hanning", **PATCH)
    return B, S, d + 0.01 * d.std() * rng.standard_normal(d.shape), gather


def rows() -> Iterator[list[Any]]:
    B, S, d, gather = survey()
    G, decay = B * S, (np.exp(-0.05 * np.arange(60)) + 0.2) / 1.2
    mu, step = 0.02 * np.abs(G.H @ d).max(), iv.as_operator(G).norm() ** -2

    def quality(model: np.ndarray) -> str:
        return f"{-20 * np.log10(relative_error((S @ model.ravel()).real, gather.ravel())):.1f} dB"

    peer, found = timed(
        lambda: pylops.fista(G, d, niter=60, eps=mu, alpha=step, decay=decay, tol=0)
    )
    yield ["PyLops fista, 60 steps, given mu and the step", duration(peer), quality(found[0]), ""]
    calls: dict[str, dict[str, Any]] = {
        "ours, given the mu that PyLops ends on": {"mu": mu * decay[-1], "max_seconds": 2 * peer},
        "ours, automatic mu": {"max_seconds": 2 * peer},
        f"the same, given {PATIENCE} times PyLops' time": {"max_seconds": PATIENCE * peer},
    }
    for name, options in calls.items():
        seconds, fit = timed(partial(iv.invert, G, d, penalty=iv.L1(), **options))
        yield [name, duration(seconds), quality(fit.model), fit.converged]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_table("Deblending", ["call", "time", "signal over error", "converged"], rows())
