"""Volve: smooth and blocky interval velocities from check shots."""

from pathlib import Path

import numpy as np

import inverseops as iv

from .report import panels, rms


def run(folder: Path) -> dict[str, float]:
    file = folder / "vsp_volve_15_9_19a" / "volve_checkshot_15_9_19A.txt"
    depths, times = np.loadtxt(file, skiprows=2, usecols=(1, 4)).T
    withheld = np.arange(depths.size) % 5 == 4

    grid = iv.Grid(650, spacing=5.0)
    two_way = 2 * iv.Integration(grid, depths)
    G = iv.Sampling(depths.size, ~withheld) @ two_way
    penalties = {"smooth": iv.L2(iv.FirstDerivative(grid.shape)), "blocky": iv.TV()}
    slowness = {
        name: iv.invert(G, times[~withheld], penalty=penalty).model
        for name, penalty in penalties.items()
    }
    errors = {name: (two_way @ model - times)[withheld] for name, model in slowness.items()}

    with panels("volve", 1, 2, (10, 8), sharey=True, width_ratios=(3, 1)) as (left, right):
        left.stairs(
            2 * np.diff(depths) / np.diff(times),
            depths,
            orientation="horizontal",
            baseline=None,
            color="0.75",
            label="level to level",
        )
        for name, model in slowness.items():
            left.plot(1 / model, grid.centers[0], label=name)
            right.plot(errors[name], depths[withheld], ".")
        left.set(xlabel="interval velocity (km/s)", ylabel="depth (m)", ylim=(3250, 1000))
        left.legend()
        right.set(xlabel="error at withheld levels (ms)")

    linear = np.interp(depths, depths[~withheld], times[~withheld])
    errors["linear"] = (linear - times)[withheld]
    return {name: rms(error) for name, error in errors.items()}
