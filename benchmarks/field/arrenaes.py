"""Arrenæs: a crosshole radar tomogram, with its error bars and resolution."""

from pathlib import Path

import numpy as np

import inverseops as iv

from .report import noting, panels, show


def run(folder: Path) -> dict[str, float]:
    picks = np.loadtxt(folder / "crosshole_arrenaes_am13" / "AM13_data.eas", skiprows=8)
    sources, receivers, times, sigma = picks[:, :2], picks[:, 2:4], picks[:, 4], picks[:, 5]

    grid = iv.Grid((20, 48), spacing=0.25, origin=(0, 0.5))
    G = iv.StraightRays(grid, sources, receivers)
    with noting() as said:
        fit = iv.invert(G, times, sigma=sigma, penalty=iv.L2(iv.Gradient(grid.shape, 0.25)))
    appraisal = iv.appraise(fit)
    std, resolution = appraisal.std(), appraisal.resolution_diagonal()
    at_mu = iv.appraise(fit, calibrate=False).std()

    extent = (0, 5, 12.5, 0.5)
    with panels("arrenaes", 1, 4, (14, 5.5), sharey=True) as axes:
        show(axes[0], fit.model.T, "Slowness", "ns/m", extent=extent)
        show(axes[1], std.T, "Standard deviation", "ns/m", extent=extent)
        show(axes[2], resolution.T, "Resolution", "diagonal", extent=extent)
        show(
            axes[3],
            appraisal.point_spread((10, 24)).T,
            "A central spike",
            "recovered",
            extent=extent,
        )
        axes[0].set(xlabel="distance (m)", ylabel="depth (m)")

    return {
        "mu": fit.mu,
        "chi2": fit.chi2,
        "correlated": any("correlated" in str(warning.message) for warning in said),
        "least": float(fit.model.min()),
        "greatest": float(fit.model.max()),
        "least_std": float(at_mu.min()),
        "greatest_std": float(at_mu.max()),
        "calibrated_std": float(np.median(std)),
        "resolved": float(resolution.sum()),
    }
