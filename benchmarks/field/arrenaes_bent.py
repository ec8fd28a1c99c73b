"""Arrenæs again: whether bent rays predict withheld picks better than straight ones."""

import warnings
from pathlib import Path

import numpy as np

import inverseops as iv

from .arrenaes import FOLDS, fold_of
from .report import panels, rms


def run(folder: Path, folds: int = FOLDS) -> dict[str, float]:
    """``folds`` is how many fifths of the picks are withheld, each in turn."""
    picks = np.loadtxt(folder / "crosshole_arrenaes_am13" / "AM13_data.eas", skiprows=8)
    # The stated errors are all alike, and far larger than the picks' scatter, so they are left out.
    sources, receivers, times = picks[:, :2], picks[:, 2:4], picks[:, 4]
    grid = iv.Grid((20, 48), 0.25, (0, 0.5), names=("distance", "depth"), units="m")
    smooth, distances = iv.L2(iv.Gradient(grid.shape)), np.linalg.norm(sources - receivers, axis=1)

    fold = fold_of(picks)
    errors: dict[str, list[float]] = {"bent": [], "straight": [], "uniform": []}
    for withheld in (fold == k for k in range(folds)):
        used, unseen = ((grid, sources[rows], receivers[rows]) for rows in (~withheld, withheld))
        d, options = times[~withheld], {"penalty": smooth}
        uniform = d @ distances[~withheld] / np.sum(distances[~withheld] ** 2)
        F = iv.BentRays(*used)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The errors look correlated", iv.TradeoffWarning)
            bent = iv.invert(F, d, start=uniform, **options)
            straight = iv.invert(iv.StraightRays(*used), d, **options)
        errors["bent"].extend(iv.BentRays(*unseen)(bent.model) - times[withheld])
        errors["straight"].extend(iv.StraightRays(*unseen) @ straight.model - times[withheld])
        errors["uniform"].extend(uniform * distances[withheld] - times[withheld])

    with panels("arrenaes_bent", 1, 2, (8, 5.5), sharey=True) as axes:
        for ax, G, fit in zip(axes, (iv.StraightRays(*used), F), (straight, bent), strict=True):
            iv.plot.rays(G, fit, limit=60, ax=ax, label="slowness (ns/m)")
            ax.set_title(type(G).__name__)

    return {name: rms(np.array(values)) for name, values in errors.items()}
