"""Bent rays against closed forms and pyGIMLi, and two surveys."""

import importlib.util
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import inverseops as iv

from .measure import best_time, duration, print_table, relative_error, timed, verdict

GRID = iv.Grid((200, 100))
DEPTH = np.broadcast_to(GRID.centers[1], GRID.shape)
SOURCES, RECEIVERS = (np.c_[np.linspace(0, 200, n), np.zeros(n)] for n in (30, 100))
OFFSETS = np.abs(SOURCES[:, :1] - RECEIVERS[:, 0])
Rows = Iterator[tuple[str, ...]]


def gradient(top: float, bottom: float) -> tuple[np.ndarray, np.ndarray]:
    """Slowness, and the times of the diving rays."""
    k = (bottom - top) / 100
    return 1 / (top + k * DEPTH), 2 / k * np.arcsinh(k * OFFSETS / (2 * top))


def two_layers(depth: float, speed: float) -> tuple[np.ndarray, np.ndarray]:
    """Slowness, and the earlier of the direct and the head wave."""
    head_wave = OFFSETS / speed + 2 * depth * np.sqrt(1 - speed**-2)
    return np.where(depth > DEPTH, 1, 1 / speed), np.minimum(OFFSETS, head_wave)


def accuracy() -> Rows:
    F, apart = iv.BentRays.all_pairs(GRID, SOURCES, RECEIVERS), OFFSETS > 0
    finer = iv.BentRays.all_pairs(GRID, SOURCES, RECEIVERS, subdivide=(3, 5))
    uniform = np.ones(GRID.shape)
    media = {
        "uniform, against StraightRays": (
            uniform,
            iv.StraightRays.all_pairs(GRID, SOURCES, RECEIVERS) @ uniform,
        ),
        "gradient, 2,000 to 3,000": gradient(2000, 3000),
        "gradient, 1,500 to 3,000": gradient(1500, 3000),
        "gradient, 400 to 3,000": gradient(400, 3000),
        "head wave, 2:1, 20 cells down": two_layers(20, 2),
        "head wave, 4:1, 10 cells down": two_layers(10, 4),
        "head wave, 3:1, 5 cells down": two_layers(5, 3),
        "head wave, 5:1, 1 cell down": two_layers(1, 5),
    }
    for name, (slowness, exact) in media.items():
        plain, fine = (np.abs(rays(slowness)[apart] / exact[apart] - 1) for rays in (F, finer))
        yield name, *(f"{value:.2%}" for value in (plain.max(), np.median(plain), fine.max()))


def pygimli_seconds(slowness: np.ndarray) -> float:
    """For its Jacobian alone, with two secondary nodes on each edge of a cell."""
    import pygimli
    from pygimli.physics import traveltime

    data = traveltime.DataContainerTT()
    shots, geophones = ([data.createSensor([x, 0]) for x in p[:, 0]] for p in (SOURCES, RECEIVERS))
    pairs = np.array([(s, g) for s in shots for g in geophones if s != g])
    data.resize(len(pairs))
    data["s"], data["g"] = pairs.T
    model = traveltime.TravelTimeDijkstraModelling(secNodes=2)
    model.setData(data)
    mesh = pygimli.createGrid(GRID.edges[0], -GRID.edges[1][::-1])
    model.setMesh(mesh, ignoreRegionManager=False)
    cells = slowness.T[::-1].ravel()
    model.mesh()  # adds the secondary nodes, which is not timed
    return timed(lambda: model.createJacobian(cells))[0]


def speed() -> Rows:
    F, slowness = iv.BentRays.all_pairs(GRID, SOURCES, RECEIVERS), gradient(1500, 3000)[0]
    seconds = best_time(lambda: F.jacobian(slowness) @ slowness)
    yield "times and Jacobian", duration(seconds), verdict(seconds < 1)
    J = F.jacobian(slowness)
    yield "a product and its adjoint", duration(best_time(lambda: J.H @ (J @ slowness))), ""
    if importlib.util.find_spec("pygimli"):
        theirs = pygimli_seconds(slowness)
        yield "pyGIMLi's Jacobian", duration(theirs), f"{theirs / seconds:.0f} times ours"


def observed(grid: iv.Grid, ends: Any, medium: Any, sigma: float) -> np.ndarray:
    """Noisy times from cells a third as wide, so that the fit does not share their errors."""
    fine = iv.Grid(np.multiply(grid.shape, 3), np.divide(grid.spacing, 3))
    times = iv.BentRays.all_pairs(fine, *ends)(medium(*fine.points.T))
    return times + np.random.default_rng(0).normal(0, sigma, times.shape)


def body(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.exp(-((np.hypot(x, z) / 7) ** 4))


# Slowness, with a contrast of 2:1 in each.
MEDIA = {
    "a fast, dipping bed": lambda x, z: 2 ** -np.exp(-(((z - 18 - 0.3 * x) / 5) ** 4)) / 2000,
    "a fast and a slow body": lambda x, z: (
        2 ** (body(x - 18, z - 31) / 2 - body(x - 12, z - 14) / 2) / 2000
    ),
    "one fast body": lambda x, z: 2 ** -body(x - 15, z - 22) / 2000,
}


def crosshole(
    medium: Any, cells: int = 30, stations: int = 20, **options: Any
) -> tuple[iv.Result, float, float]:
    """The fit and its error in slowness; then that of straight rays, by the same call."""
    grid, sigma = iv.Grid((cells, cells * 3 // 2), 30 / cells), 5e-5
    ends = [np.c_[np.full(stations, x), np.linspace(1, 44, stations)] for x in (0, 30)]
    times, smooth = observed(grid, ends, medium, sigma), iv.L2(iv.Gradient(grid.shape))
    F = iv.BentRays.all_pairs(grid, *ends) @ iv.Exp(grid.shape)
    fit = iv.invert(F, times, sigma=sigma, penalty=smooth, start=np.log(1 / 2000), **options)
    G, truth = iv.StraightRays.all_pairs(grid, *ends), medium(*grid.points.T)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", iv.TradeoffWarning)  # they cannot fit these data
        straight = iv.invert(G, times, sigma=sigma, penalty=smooth, **options)
    return fit, relative_error(np.exp(fit.model), truth), relative_error(straight.model, truth)


def refraction(shape: tuple[int, int] = (120, 30), shots: int = 25) -> tuple[iv.Result, float]:
    """The fit, and its median error in velocity over the top 12 m."""

    def medium(x: np.ndarray, z: np.ndarray) -> np.ndarray:
        bedrock = 9 + 3 * np.sin(x / 15)
        return 1 / (400 + 2600 * np.tanh(z / bedrock / 1.5) ** 2)

    grid, sigma = iv.Grid(shape, (120 / shape[0], 30 / shape[1])), 5e-4
    ends = [np.c_[np.linspace(0, 120, n), np.zeros(n)] for n in (shots, 2 * shots + 10)]
    times, (x, z) = observed(grid, ends, medium, sigma), grid.points.T
    F = iv.BentRays.all_pairs(grid, *ends) @ iv.Exp(shape)
    guess = -np.log(600 + 60 * z)
    fit = iv.invert(F, times, sigma=sigma, penalty=iv.L2(iv.Gradient(shape)), start=guess)
    errors = np.abs(medium(x, z) / np.exp(fit.model.ravel()) - 1)
    return fit, float(np.median(errors[z < 12]))


def surveys() -> Rows:
    for name, medium in MEDIA.items():
        seconds, (fit, bent, straight) = timed(partial(crosshole, medium))
        errors = f"{bent:.1%} in slowness, {bent / straight:.2f} of straight rays'"
        met = fit.converged and bent <= 0.7 * straight
        yield (
            f"crosshole: {name}",
            str(fit.iterations),
            duration(seconds),
            f"{fit.chi2:.2f}",
            errors,
            verdict(met),
        )
    seconds, (fit, error) = timed(refraction)
    met = fit.converged and seconds < 60
    errors = f"{error:.1%} in velocity"
    yield (
        "refraction, 400 to 3,000 m/s",
        str(fit.iterations),
        duration(seconds),
        f"{fit.chi2:.2f}",
        errors,
        verdict(met),
    )


if __name__ == "__main__":
    print_table(
        "First arrivals on 200 × 100 cells",
        ("medium", "worst error", "median", "worst, subdivided"),
        accuracy(),
    )
    print_table("30 sources × 100 receivers on those cells", ("work", "time", ""), speed())
    print_table(
        "Surveys, at the defaults", ("survey", "steps", "time", "χ²", "error", ""), surveys()
    )
