"""Whole maps with error bars: the sparse factor, its growth, coverage, and a satellite image."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import inverseops as iv
from inverseops.linalg._cholesky import Cholesky
from inverseops.linalg._dissection import Dissection

from . import unseen
from .measure import duration, in_fresh_process, print_table, relative_error, timed, verdict

DATA = Path(os.environ.get("INVERSEOPS_DATA", Path(__file__).parents[2] / "shared" / "data"))
FIRST_SEED, COUNT = 50_000, 12  # Nothing was tuned on these.


def factorisers(H: Any, shape: tuple[int, ...]) -> dict[str, Callable[[np.ndarray], Any]]:
    """Each orders, factors and solves once."""
    import cholespy
    import qdldl
    import rslab

    columns = scipy.sparse.csc_matrix(H)

    def by_cholespy(b: np.ndarray) -> np.ndarray:
        arrays = H.indptr.astype(np.int32), H.indices.astype(np.int32), H.data
        solver = cholespy.CholeskySolverD(len(b), *arrays, cholespy.MatrixType.CSR)
        solver.solve(b, x := np.empty_like(b))
        return x

    return {
        "ours": lambda b: Cholesky(Dissection.of(H, shape), H.data).solve(b),
        "SciPy": lambda b: scipy.sparse.linalg.splu(
            columns, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
        ).solve(b),
        "rslab": lambda b: rslab.ldlt(columns).solve(b),
        "cholespy": by_cholespy,
        "qdldl": lambda b: qdldl.Solver(columns).solve(b),
    }


def factor_rows() -> Iterator[list[Any]]:
    for shape, power in ((400, 400), 1), ((300, 300), 2), ((30, 30, 30), 1):
        L, b = -iv.Laplacian(shape).to_sparse(), np.ones(np.prod(shape))
        H = (L @ L if power == 2 else L) + 0.01 * scipy.sparse.eye_array(len(b))
        H, seconds = scipy.sparse.csr_array(H).sorted_indices(), {}
        for name, solve in factorisers(H, shape).items():
            seconds[name], x = min((timed(partial(solve, b)) for _ in range(2)), key=lambda t: t[0])
            assert relative_error(H @ x, b) < 1e-8, name
        ours = seconds.pop("ours")
        ratios = (f"{time / ours:.2g}×" for time in seconds.values())
        yield [f"{shape}, {np.diff(H.indptr).max()} points", duration(ours), *ratios]


def gridding(side: int) -> float:
    rng, grid = np.random.default_rng(0), iv.Grid((side, side))
    points = rng.uniform(0, side, (side**2 // 4, 2))
    d = np.sin(points[:, 0] / 9) * np.cos(points[:, 1] / 14) + rng.normal(0, 0.1, len(points))
    smooth = iv.L2(iv.Gradient(grid.shape))
    return timed(
        lambda: iv.appraise(iv.invert(iv.Interpolation(grid, points), d, penalty=smooth)).std()
    )[0]


def growth_rows() -> Iterator[list[Any]]:
    (small, little), (large, much) = (in_fresh_process(gridding, side) for side in (316, 1000))
    yield ["10⁵", duration(small), f"{little / 1e9:.1f} GB", ""]
    met = verdict(large <= 35 * small and much <= 8e9)
    yield ["10⁶", duration(large), f"{much / 1e9:.1f} GB", f"35 times as long and 8 GB, {met}"]


def coverage_rows(count: int) -> Iterator[list[Any]]:
    found: dict[str, list[tuple[float, float]]] = {"L2(Gradient)": [], "Smooth": []}
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        case = unseen.large(seed)
        for name, penalty in zip(found, (iv.L2(case.W), iv.Smooth(case.grid)), strict=True):
            fit = iv.invert(
                case.G, case.data(), sigma=case.sigma if seed % 2 else None, penalty=penalty
            )
            lower, upper = iv.appraise(fit, samples=100).interval()
            held = np.mean((lower <= case.truth) & (case.truth <= upper))
            found[name].append((held, relative_error(fit.model, case.truth)))
            print(case.label, name, found[name][-1], file=sys.stderr)
    for name, figures in found.items():
        held, errors = np.array(figures).T
        tenth, median = np.quantile(held, [0.1, 0.5])
        ratio = np.median(errors / np.array(found["L2(Gradient)"])[:, 1])
        met = verdict(median >= 0.93 and tenth >= 0.8)
        yield [name, f"{median:.2f}", f"{tenth:.2f}", f"{ratio:.2f}", f"0.93 / 0.8, {met}"]


def by_smooth(image: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    seen = np.isfinite(image)
    fit = iv.invert(
        iv.Sampling(image.shape, seen), image[seen], penalty=iv.Smooth(iv.Grid(image.shape))
    )
    return fit.model[wanted], np.hypot(iv.appraise(fit).std(), fit.noise)[wanted]


def by_gpboost(image: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    import gpboost

    seen = np.isfinite(image)
    known, new = np.argwhere(seen).astype(float), np.argwhere(wanted).astype(float)
    model = gpboost.GPModel(gp_coords=known, cov_function="exponential", gp_approx="vecchia")
    model.fit(y=image[seen], X=np.ones((len(known), 1)))
    found = model.predict(gp_coords_pred=new, X_pred=np.ones((len(new), 1)), predict_var=True)
    return found["mu"], np.sqrt(found["var"])


def satellite_rows() -> Iterator[list[Any]]:
    with np.load(DATA / "satellite_temperatures" / "heaton.npz") as file:
        image, truth = file["train"], file["truth"]
    wanted = np.isnan(image) & np.isfinite(truth)
    for name, method in {"Smooth": by_smooth, "GPBoost, Vecchia": by_gpboost}.items():
        seconds, (predicted, std) = timed(partial(method, image, wanted))
        errors = predicted - truth[wanted]
        held = np.mean(abs(errors) <= 1.96 * std)
        yield [name, duration(seconds), f"{np.sqrt(np.mean(errors**2)):.2f} °C", f"{held:.3f}"]


def main(parts: str = "factor growth coverage satellite", count: Any = COUNT) -> None:
    warnings.simplefilter("ignore")
    if "factor" in parts:
        header = ["stencil", "ours", "SciPy", "rslab", "cholespy", "qdldl"]
        print_table("Order, factor and solve: the peer's time over ours", header, factor_rows())
    if "growth" in parts:
        header = ["cells", "time", "peak memory", "target"]
        print_table("Gridding, with mu and the std map", header, growth_rows())
    if "coverage" in parts:
        header = ["penalty", "median", "10th percentile", "error over L2's", "target"]
        title = f"Cells inside the 95% interval, on {count} problems of 10⁴ to 10⁵ cells"
        print_table(title, header, coverage_rows(int(count)))
    if "satellite" in parts and DATA.is_dir():
        header = ["method", "time", "rms under the clouds", "95% covers"]
        print_table("Satellite temperatures", header, satellite_rows())


if __name__ == "__main__":
    main(*sys.argv[1:])
