"""What the default call spends, against what it has to."""

import sys
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import inverseops as iv
from inverseops import problems
from inverseops.solvers import _driver

from .field import ct_tooth
from .field.report import data_folder
from .measure import best_time, duration, print_table, relative_error, timed, verdict
from .surveys import crossing_rays

Row = list[Any]


def priors() -> Iterator[Row]:
    rng, grid = np.random.default_rng(0), iv.Grid((112, 112))
    x, y = np.indices(grid.shape)
    prior = iv.Prior(iv.MaternCovariance(grid, 1, 15, 1.5))
    surveys = {
        "3,000 points": iv.Interpolation(grid, rng.uniform(1, 111, (3000, 2))),
        "6,000 points": iv.Interpolation(grid, rng.uniform(1, 111, (6000, 2))),
        "3,000 rays": crossing_rays(grid.shape, 3000),
    }
    for name, G in surveys.items():
        d = G @ (np.sin(x / 9) * np.cos(y / 13)) + 1e-3 * rng.standard_normal(G.data_shape)
        seconds, fit = timed(partial(iv.invert, G, d, sigma=1e-3, penalty=prior))
        measured = f"{fit.iterations} iterations, {duration(seconds)}"
        yield [
            f"a `Prior` on 112², {name} good to 0.1%",
            measured,
            "200",
            verdict(fit.iterations <= 200),
        ]


def searches() -> Iterator[Row]:
    for name, problem in (
        ("deblurring, 256²", problems.deblurring(256)),
        ("CT, 128²", problems.ct(128)),
    ):
        G, d, sigma = problem.operator, problem.data, problem.sigma
        D, spikes = iv.Gradient(G.model_shape), np.random.default_rng(0).random(d.shape) < 0.03
        robust = {"sigma": sigma, "misfit": iv.Huber(1.345), "penalty": iv.L2(D)}
        cases: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
            "TV": (d, {"sigma": sigma, "penalty": iv.TV()}),
            "TV without `sigma`": (d, {"penalty": iv.TV()}),
            "Huber penalty": (d, {"sigma": sigma, "penalty": iv.Huber(0.02, D)}),
            "Huber misfit, 3% outliers": (d + 30 * sigma * spikes, robust),
        }
        for case, (data, options) in cases.items():
            solve = partial(iv.invert, G, data, **options)
            one = best_time(partial(solve, mu=solve().mu), rounds=2)
            solves = (seconds := timed(solve)[0]) / one
            measured = f"{solves:.1f} solves, {duration(seconds)}"
            yield [f"automatic mu, {name}, {case}", measured, "4", verdict(solves <= 4)]


def tooth() -> Iterator[Row]:
    if (folder := data_folder()) is None:
        return
    sinogram, degrees = (values[::4] for values in ct_tooth.read(folder))
    grid, angles = iv.Grid((400, 400)), np.radians(degrees)
    G = iv.StraightRays.parallel_beam(grid, angles, sinogram.shape[1], center=ct_tooth.AXIS)
    options = {"sigma": 0.008, "mu": 300, "penalty": iv.TV(), "bounds": (0, None)}
    iv.invert(G, sinogram, max_iterations=2, **options)
    seconds, fit = timed(lambda: iv.invert(G, sinogram, **options))
    measured = f"{fit.products:,} products, {duration(seconds)}"
    yield ["the tooth on 400², non-negative TV", measured, "1,300", verdict(fit.products <= 1300)]


def overshoot() -> Iterator[Row]:
    """The iterations taken, over those that first reach the default rtol."""
    blur, ct, rng = problems.deblurring(256), problems.ct(128), np.random.default_rng(0)
    noisy = blur.true_model + 0.1 * rng.standard_normal((256, 256))
    stars = blur.operator @ (rng.random((256, 256)) < 0.03) + 0.003 * rng.standard_normal(
        (256, 256)
    )
    cases: dict[str, tuple[Any, np.ndarray, dict[str, Any]]] = {
        "Tikhonov deblurring": (
            blur.operator,
            blur.data,
            {"mu": 0.01, "penalty": iv.L2(iv.Gradient((256, 256)))},
        ),
        "damped CT": (ct.operator, ct.data, {"mu": 0.003}),
        "L1 deblurring": (blur.operator, stars, {"mu": 0.003, "penalty": iv.L1()}),
        "TV denoising": (iv.Identity((256, 256)), noisy, {"mu": 0.2, "penalty": iv.TV()}),
        "TV deblurring": (blur.operator, blur.data, {"mu": 0.0027, "penalty": iv.TV()}),
        "non-negative TV on CT": (
            ct.operator,
            ct.data,
            {"mu": 0.002, "penalty": iv.TV(), "bounds": (0, None)},
        ),
    }
    for name, (G, d, options) in cases.items():
        states, quadratic = list[iv.State](), isinstance(options.get("penalty", iv.L2()), iv.L2)
        fit = iv.invert(G, d, callback=states.append if quadratic else None, **options)
        best = iv.invert(G, d, rtol=1e-10 if quadratic else 1e-6, start=fit.model, **options)
        reached = fit.history[1:] <= best.objective * (1 + 2e-5)
        if quadratic:
            reached = np.array([relative_error(s.model, best.model) <= 1e-6 for s in states])
        first = 1 + int(np.argmax(reached)) if reached.any() else fit.iterations
        measured = f"{fit.iterations / first:.2f}× ({fit.iterations} for {first})"
        yield [f"overshoot, {name}", measured, "1.5×", verdict(fit.iterations <= 1.5 * first)]


def tests() -> Iterator[Row]:
    """The share of a whole call that goes to the test of optimality."""
    from . import imaging

    examine, spent = _driver.examine, list[float]()

    def timed_test(*arguments: Any) -> Any:
        seconds, found = timed(partial(examine, *arguments))
        spent.append(seconds)
        return found

    makers = (
        imaging.mri,
        imaging.denoising,
        imaging.deblurring,
        imaging.tikhonov,
        imaging.deconvolution,
    )
    for contest in (contest for make in makers for contest in make()):
        contest.ours()
        spent.clear()
        with mock.patch.object(_driver, "examine", timed_test):
            seconds = sum(timed(contest.ours)[0] for _ in range(3))
        share = sum(spent) / seconds
        yield [f"the test's share, {contest.work}", f"{share:.0%}", "15%", verdict(share <= 0.15)]


def main(*names: str) -> None:
    parts = [
        part
        for part in (priors, searches, tooth, overshoot, tests)
        if not names or part.__name__ in names
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = (row for part in parts for row in part())
        print_table("Effort", ["work", "measured", "at most", ""], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
