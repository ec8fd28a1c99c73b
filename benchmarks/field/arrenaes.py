"""Arrenæs: a crosshole radar tomogram, with its error bars and resolution."""

from pathlib import Path

import numpy as np

import inverseops as iv

from .report import noting, panels, rms, show

FOLDS = 5


def fold_of(picks: np.ndarray) -> np.ndarray:
    """Each pick's fold. A ray that was shot twice, or in both directions, lies in one fold."""
    ends = np.sort(picks[:, [0, 2]] + 1j * picks[:, [1, 3]], axis=1)
    distinct, ray = np.unique(ends, axis=0, return_inverse=True)
    return (np.random.default_rng(0).permutation(len(distinct)) % FOLDS)[ray.ravel()]


def run(folder: Path) -> dict[str, float]:
    picks = np.loadtxt(folder / "crosshole_arrenaes_am13" / "AM13_data.eas", skiprows=8)
    sources, receivers, times, sigma = picks[:, :2], picks[:, 2:4], picks[:, 4], picks[:, 5]

    grid = iv.Grid((20, 48), spacing=0.25, origin=(0, 0.5))
    G = iv.StraightRays(grid, sources, receivers)
    smooth = iv.L2(iv.Gradient(grid.shape, 0.25))
    with noting() as said:
        fit = iv.invert(G, times, sigma=sigma, penalty=smooth)
    appraisal = iv.appraise(fit)
    std, resolution = appraisal.std(), appraisal.resolution_diagonal()
    at_mu = iv.appraise(fit, calibrate=False).std()

    errors, uniform_errors = np.empty((2, times.size))
    distances, fold = np.linalg.norm(sources - receivers, axis=1), fold_of(picks)
    for used in (fold != k for k in range(FOLDS)):
        rays = iv.StraightRays(grid, sources[used], receivers[used])
        with noting():
            slowness = iv.invert(rays, times[used], sigma=sigma[used], penalty=smooth).model
        uniform = times[used] @ distances[used] / np.sum(distances[used] ** 2)
        errors[~used] = (G @ slowness - times)[~used]
        uniform_errors[~used] = (uniform * distances - times)[~used]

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
        "withheld": rms(errors),
        "uniform": rms(uniform_errors),
    }
