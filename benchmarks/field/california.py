"""California: GPS velocities, kriged with nothing given, and scored at withheld stations."""

import csv
import lzma
from pathlib import Path

import numpy as np

import inverseops as iv

from ..measure import timed
from .report import noting, panels, rms, show


def stations(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Positions in km, and the mean northward velocity in m/yr of the rows at each."""
    with lzma.open(folder / "gps_california" / "california-gps.csv.xz", "rt") as file:
        names = "latitude", "longitude", "velocity_north"
        rows = np.array([[float(row[name]) for name in names] for row in csv.DictReader(file)])
    places, station = np.unique(rows[:, :2].round(3), axis=0, return_inverse=True)
    km = 111.2 * (places - places.mean(axis=0)) * [1, np.cos(np.radians(places[:, 0].mean()))]
    return km, np.bincount(station.ravel(), rows[:, 2]) / np.bincount(station.ravel())


def run(folder: Path, spacing: float = 5.0) -> dict[str, float]:
    km, velocity = stations(folder)
    held = np.random.default_rng(0).random(len(km)) < 0.25

    shape = (np.ptp(km, axis=0) // spacing).astype(int) + 3
    grid = iv.Grid(tuple(shape), spacing, km.min(axis=0) - spacing)
    G, T = iv.Interpolation(grid, km[~held]), iv.Interpolation(grid, km[held])
    with noting():
        seconds, fit = timed(lambda: iv.invert(G, velocity[~held], penalty=iv.Matern(grid)))
    appraisal, errors = iv.appraise(fit), T @ fit.model - velocity[held]
    std = np.hypot(appraisal.std(of=T), fit.noise)  # a measurement has its noise too

    with panels("california", 1, 2, (11, 5.5), sharey=True) as axes:
        show(axes[0], 1e3 * fit.model, "Northward velocity", "mm/yr", origin="lower")
        show(axes[1], 1e3 * appraisal.std(), "Standard deviation", "mm/yr", origin="lower")

    their_seconds, theirs = timed(lambda: tuned_process(km[~held], velocity[~held], km[held]))
    return {
        "ours": 1e3 * rms(errors),
        "theirs": 1e3 * rms(theirs - velocity[held]),
        "covered": float(np.mean(np.abs(errors) <= 1.96 * std)),
        "seconds": seconds,
        "their_seconds": their_seconds,
    }


def tuned_process(known: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """scikit-learn's prediction, at the likeliest of three smoothnesses."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    fits = (
        GaussianProcessRegressor(
            1.0 * kernels.Matern(100.0, nu=nu) + kernels.WhiteKernel(0.01), normalize_y=True
        ).fit(known, values)
        for nu in (0.5, 1.5, 2.5)
    )
    return max(fits, key=lambda fit: fit.log_marginal_likelihood_value_).predict(wanted)
