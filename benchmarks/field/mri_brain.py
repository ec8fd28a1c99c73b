"""Brain: an image from eight MRI coils that sampled an eighth of k-space."""

from pathlib import Path

import numpy as np

import inverseops as iv

from ..measure import relative_error, timed
from .report import noting, panels, show

CALIBRATION = 24  # the width of the complete centre of k-space
WEIGHTS = (1.8e-3, 2.2e-3, 2.6e-3, 3.2e-3)  # SigPy's, for data whose zero-filled image peaks at 1
STEPS = {"tau": 1.0, "sigma": 1 / 9}  # the quickest of a grid: seven times as quick as its own
ITERATIONS = 250  # twice what it then needs for 1e-4 in J


def read(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """k-space, the coils' maps, and the window on the centre that they came from."""
    with np.load(folder / "mri_brain_8_coils" / "kspace.npz") as file:
        kspace = file["kspace"]
    shape, F = kspace.shape[1:], iv.DFT(kspace.shape, axes=(1, 2), centered=True)
    kspace = kspace / np.linalg.norm(F.H @ kspace, axis=0).max()
    taper = np.hanning(CALIBRATION + 2)[1:-1].astype(np.float32)
    window = np.outer(*(np.pad(taper, (n - CALIBRATION) // 2) for n in shape))
    blurred = F.H @ (window * kspace)
    return kspace, blurred / np.linalg.norm(blurred, axis=0), window


def through_coils(maps: np.ndarray) -> iv.Operator:
    F = iv.DFT(maps.shape, axes=(1, 2), centered=True)
    return F @ iv.Diagonal(maps) @ iv.Broadcast(maps.shape[1:], maps.shape)


def run(folder: Path, split: int = 0) -> dict[str, float]:
    kspace, maps, window = read(folder)

    # A point is withheld from every coil at once, and never from the centre that gave the maps.
    sampled = kspace != 0
    withheld = sampled & (window == 0) & (np.random.default_rng(split).random(window.shape) < 0.1)
    used = sampled & ~withheld

    coils = through_coils(maps)
    G = iv.Sampling(kspace.shape, used) @ coils
    # The job is to predict samples, which is what cross-validation aims at.
    seconds, fit = timed(lambda: iv.invert(G, kspace[used], penalty=iv.TV(), mu="gcv"))
    with noting():
        default = iv.invert(G, kspace[used], penalty=iv.TV())

    def error(image: np.ndarray) -> float:
        return relative_error((coils @ image)[withheld], kspace[withheld])

    their_seconds, theirs = timed(lambda: [sigpy_tv(kspace * used, maps, w) for w in WEIGHTS])
    best = int(np.argmin([error(image) for image in theirs]))
    images = {"Zero-filled": G.H @ kspace[used], "SigPy": theirs[best], "TV": fit.model}
    with panels("mri_brain", 1, 3, (13, 5.7), sharey=True) as axes:
        for panel, (title, image) in zip(axes, images.items(), strict=True):
            show(panel, np.abs(image), title, cmap="gray", vmin=0, vmax=1.2)

    return {
        "ours": error(fit.model),
        "auto": error(default.model),
        "theirs": error(theirs[best]),
        "their_weight": float(WEIGHTS[best]),
        "mu": fit.mu,
        "converged": fit.converged,
        "seconds": seconds,
        "their_seconds": their_seconds,
    }


def sigpy_tv(kspace: np.ndarray, maps: np.ndarray, weight: float) -> np.ndarray:
    from sigpy.mri.app import TotalVariationRecon

    settings = {"max_iter": ITERATIONS, "show_pbar": False, **STEPS}
    return TotalVariationRecon(kspace, maps, weight, **settings).run()
