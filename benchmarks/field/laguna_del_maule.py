"""Laguna del Maule: a bounded, depth-weighted 3-D density model from Bouguer gravity."""

from pathlib import Path

import numpy as np

import inverseops as iv

from .report import panels, show

BOUNDS = (-600, 300)  # kg/m³


def run(folder: Path, shape: tuple[int, int, int] = (64, 68, 24)) -> dict[str, float]:
    file = folder / "gravity_laguna_del_maule" / "LdM_grav_obs.grv"
    east, north, elevation, anomaly, sigma = np.loadtxt(file, skiprows=1).T

    # Depth counts down from sea level, and the grid's top lies just under the lowest station.
    size = np.array([16_000, 17_000, 4_800])
    grid = iv.Grid(shape, spacing=size / shape, origin=(355_400, 5_999_000, -2_150))
    G = iv.Gravity(grid, np.column_stack([east, north, -elevation]))
    fit = iv.invert(G, anomaly, sigma=sigma, penalty=iv.L2(iv.depth_weighting(grid)), bounds=BOUNDS)

    density = fit.model
    _, row, layer = np.unravel_index(density.argmin(), shape)
    depth = grid.centers[2][layer] - grid.origin[2]
    x, y, z = (edges[[0, -1]] / 1000 for edges in grid.edges)
    style = {"cmap": "RdBu_r", "vmin": -600, "vmax": 600}
    with panels("laguna_del_maule", 2, 2, (12, 9), height_ratios=(5, 2)) as (
        (data, plan),
        (misfit, section),
    ):
        data.figure.colorbar(
            data.scatter(east / 1000, north / 1000, c=anomaly), label="mGal", shrink=0.8
        )
        data.set(title="Bouguer anomaly", xlim=x, ylim=y, ylabel="northing (km)", aspect=1)
        title = f"Density contrast, {depth:.0f} m down"
        show(plan, density[:, :, layer].T, title, "kg/m³", extent=(*x, *y), origin="lower", **style)
        plan.axhline(grid.centers[1][row] / 1000, color="k", linewidth=0.5)
        show(section, density[:, row].T, "Along the line", extent=(*x, *z[::-1]), **style)
        section.set(xlabel="easting (km)", ylabel="km below sea level")
        misfit.hist(fit.residual / sigma, 30)
        misfit.set(xlabel="residual (σ)")

    return {
        "cells": grid.size,
        "chi2": fit.chi2,
        "least": float(density.min()),
        "greatest": float(density.max()),
        "depth": float(depth),
    }
