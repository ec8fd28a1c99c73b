"""Laguna del Maule again: a bounded density and a regional plane, scored at withheld stations."""

from pathlib import Path

import numpy as np
from scipy.interpolate import RBFInterpolator

import inverseops as iv

from ..measure import timed
from .laguna_del_maule import BOUNDS
from .report import noting, panels, rms, show


def run(folder: Path, shape: tuple[int, int, int] = (64, 68, 24)) -> dict[str, float]:
    file = folder / "gravity_laguna_del_maule" / "LdM_grav_obs.grv"
    east, north, elevation, anomaly, sigma = np.loadtxt(file, skiprows=1).T
    stations = np.column_stack([east, north, -elevation])
    km = (stations[:, :2] - stations[:, :2].mean(axis=0)) / 1000
    plane = np.column_stack([np.ones(len(km)), km])
    held = np.random.default_rng(0).permutation(len(km)) % 5 == 0

    size = np.array([16_000, 17_000, 4_800])
    grid = iv.Grid(shape, spacing=size / shape, origin=(355_400, 5_999_000, -2_150))
    G, unseen = (
        iv.HStack({"density": iv.Gravity(grid, stations[rows]), "trend": plane[rows]})
        for rows in (~held, held)
    )
    terms = {"penalty": {"density": iv.L2(iv.depth_weighting(grid))}, "bounds": {"density": BOUNDS}}
    with noting():
        seconds, fit = timed(lambda: iv.invert(G, anomaly[~held], sigma=sigma[~held], **terms))

    errors = unseen @ fit.model - anomaly[held]
    spline = RBFInterpolator(km[~held], anomaly[~held], kernel="thin_plate_spline")
    their_errors = spline(km[held]) - anomaly[held]

    with panels("laguna_trend", 1, 2, (12, 5.5)) as (plan, scores):
        mean = fit.parts["density"].mean(axis=2).T
        show(plan, mean, "Density contrast, averaged over depth", "kg/m³", origin="lower")
        scores.plot(anomaly[held], errors, "o", label="density and plane")
        scores.plot(anomaly[held], their_errors, "x", label="thin-plate spline")
        scores.set(xlabel="withheld anomaly (mGal)", ylabel="error (mGal)")
        scores.legend()

    return {
        "ours": rms(errors),
        "theirs": rms(their_errors),
        "ratio": rms(errors) / rms(their_errors),
        "slope": float(np.hypot(*fit.parts["trend"][1:])),
        "converged": fit.converged,
        "seconds": seconds,
    }
