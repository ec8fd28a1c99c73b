"""Subaru: non-negative deconvolution of a telescope image whose errors cannot be met."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.colors import SymLogNorm

import inverseops as iv

from .report import panels, show

BAND = 2


def run(folder: Path) -> dict[str, float]:
    with np.load(folder / "image_hsc_cosmos35" / "hsc_cosmos_35.npz") as file:
        image, variance, psf = (file[name][BAND] for name in ("images", "variance", "psfs"))
    sigma = np.sqrt(variance)

    G = iv.Convolution(image.shape, psf)
    # Smooth at the level of the sky's noise, while a star may still rise in one pixel.
    penalty = iv.Huber(10 * np.median(sigma), iv.Gradient(image.shape))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", iv.TradeoffWarning)
        fit = iv.invert(G, image, sigma=sigma, penalty=penalty, bounds=(0, None))
    unregularised = iv.invert(G, image, sigma=sigma, mu=0, bounds=(0, None))

    scatter = fit.residual / sigma
    skies = {"Observed": image, "Deconvolved": fit.model, "Unregularised": unregularised.model}
    with panels("subaru", 1, 4, (15, 4.6)) as axes:
        for panel, (title, sky) in zip(axes, skies.items(), strict=False):
            show(panel, sky, title, "flux", norm=SymLogNorm(0.1, vmin=0, vmax=100), cmap="magma")
        show(axes[3], scatter, "Residual", "σ", vmin=-5, vmax=5, cmap="RdBu_r")

    star = np.unravel_index(image.argmax(), image.shape)
    off_star = np.hypot(*(np.indices(image.shape).T - star).T) > 5
    return {
        "warned": any("out of reach" in str(warning.message) for warning in caught),
        "chi2": fit.chi2,
        "least_chi2": unregularised.chi2,
        "chi2_off_star": float(np.mean(scatter[off_star] ** 2)),
        "least_pixel": float(fit.model.min()),
        "flux_ratio": float(fit.model.sum() / image.sum()),
    }
