"""Subaru again: five bands, each with its own blur, deconvolved so that they share their edges."""

from pathlib import Path

import numpy as np
from matplotlib.colors import SymLogNorm

import inverseops as iv

from ..measure import timed
from .report import noting, panels, rms, show


def run(folder: Path) -> dict[str, float]:
    with np.load(folder / "image_hsc_cosmos35" / "hsc_cosmos_35.npz") as file:
        images, sigma, psfs = file["images"], np.sqrt(file["variance"]), file["psfs"]
    # Each band is counted in units of its sky's noise, so that none decides the edges alone.
    noise = np.median(sigma, axis=(1, 2), keepdims=True)
    images, sigma = images / noise, sigma / noise
    used = np.random.default_rng(0).random(images.shape) >= 0.2

    blurs = [iv.Convolution(images.shape[1:], psf) for psf in psfs]
    flat = iv.Reshape(images.shape, images.size)
    blur = flat.H @ iv.BlockDiagonal(blurs) @ flat

    def deconvolve(B: iv.Operator, bands: int | slice, penalty: iv.TV) -> iv.Result:
        seen = used[bands]
        G, d = iv.Sampling(seen.shape, seen) @ B, images[bands][seen]
        with noting():
            return iv.invert(G, d, sigma=sigma[bands][seen], penalty=penalty, bounds=(0, None))

    seconds, fit = timed(lambda: deconvolve(blur, slice(None), iv.TV(channel_axis=0)))
    apart = np.array([deconvolve(B, band, iv.TV()).model for band, B in enumerate(blurs)])

    skies = {"Observed": images, "Band by band": apart, "Together": fit.model}
    with panels("subaru_bands", 3, 5, (14, 10), sharex=True, sharey=True) as axes:
        for row, (title, sky) in zip(axes, skies.items(), strict=True):
            for band, panel in enumerate(row):
                norm = SymLogNorm(2, vmin=0, vmax=1000)
                show(panel, sky[band], f"{title}, band {band}", norm=norm, cmap="magma")

    star = np.unravel_index(images.sum(axis=0).argmax(), images.shape[1:])
    off_star = np.hypot(*(np.indices(images.shape[1:]).T - star).T) > 5
    ours, theirs = ((blur @ sky - images) / sigma for sky in (fit.model, apart))
    return {
        "together": rms(ours[~used]),
        "apart": rms(theirs[~used]),
        "together_off_star": rms(ours[~used & off_star]),
        "apart_off_star": rms(theirs[~used & off_star]),
        "converged": fit.converged,
        "seconds": seconds,
    }
