"""Tooth: a non-negative, blocky CT slice from a quarter of a synchrotron scan's views."""

from pathlib import Path

import numpy as np

import inverseops as iv

from ..measure import relative_error, timed
from .report import noting, panels, rms, show

AXIS = 296.2  # the detector on which the axis of rotation falls


def read(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The line integrals, and the angle of each view in degrees."""
    with np.load(folder / "ct_tooth" / "tooth.npz") as file:
        dark, flat = file["dark"].mean(0), file["flat"].mean(0)
        return -np.log((file["counts"] - dark) / (flat - dark)), file["degrees"]


def run(folder: Path, binning: int = 2) -> dict[str, float]:
    """``binning`` neighbouring detectors are averaged into one, which is the width of a pixel."""
    sinogram, degrees = read(folder)
    sinogram = sinogram.reshape(degrees.size, -1, binning).mean(axis=2)
    center = (AXIS + 0.5) / binning - 0.5
    used = np.arange(degrees.size) % 4 == 0

    grid = iv.Grid((2 * int(center) + 1,) * 2)
    G, unseen = (
        iv.StraightRays.parallel_beam(grid, np.radians(angles), sinogram.shape[1], center=center)
        for angles in (degrees[used], degrees[~used])
    )
    with noting():
        seconds, fit = timed(
            lambda: iv.invert(G, sinogram[used], penalty=iv.TV(), bounds=(0, None))
        )

    complete = back_projection(sinogram, degrees, center)
    theirs = back_projection(sinogram[used], degrees[used], center)
    slices = {"All views, filtered": complete, "A quarter, filtered": theirs, "TV": fit.model}
    with panels("ct_tooth", 1, 3, (15, 5.3), sharey=True) as axes:
        for panel, (title, image) in zip(axes, slices.items(), strict=True):
            show(panel, image, title, cmap="gray", vmin=0, vmax=complete.max())

    # Back-projection is defined only in the circle that every view sees.
    circle = np.hypot(*(np.indices(grid.shape) - int(center))) <= int(center)
    errors = [relative_error(image[circle], complete[circle]) for image in (fit.model, theirs)]
    return {
        "ours": errors[0],
        "theirs": errors[1],
        "ratio": errors[0] / errors[1],
        "withheld": rms(unseen @ fit.model - sinogram[~used]),
        "their_withheld": rms(unseen @ theirs - sinogram[~used]),
        "mu": fit.mu,
        "converged": fit.converged,
        "seconds": seconds,
    }


def back_projection(sinogram: np.ndarray, degrees: np.ndarray, center: float) -> np.ndarray:
    """scikit-image's filtered back-projection, centred on the axis and turned to our grid."""
    from skimage.transform import iradon

    offsets, detectors = np.arange(-int(center), int(center) + 1), np.arange(sinogram.shape[1])
    centred = np.array([np.interp(center + offsets, detectors, view) for view in sinogram])
    return np.rot90(iradon(centred.T, degrees), -1)
