"""The defaults on problems that they were not tuned on: the choice of mu, and the error bars."""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg

import inverseops as iv

from . import unseen
from .measure import print_table, relative_error, verdict

# The rules were tuned on seeds below 1,000.
FIRST_SEED, COUNT = 60_000, 120
NOT_GAUSSIAN = "TV", "L1", "bounds"
LEVELS = 0.5, 0.8, 0.95
# The factor on the true sigma, the correlation of the errors, and the targets.
SETTINGS = {
    "`sigma` right": (1, 0, (1.04, 1.3, 4)),
    "`sigma` absent": (None, 0, (1.04, 1.3, 4)),
    "`sigma` twice too large": (2, 0, (1.1, 1.5, 5)),
    "`sigma` half as large": (0.5, 0, (1.1, 1.5, 5)),
    "correlated at 0.7, with `sigma`": (1, 0.7, (1.1, 1.6, 8)),
    "correlated at 0.7, without": (None, 0.7, (1.1, 1.6, 8)),
}


def least_error(case: unseen.Case, d: np.ndarray) -> float:
    """At the best mu, by dense algebra."""
    A, gram = case.G.to_dense(), case.W.gram.to_dense()
    shares, X = scipy.linalg.eigh(A.T @ A, A.T @ A + np.sum(A**2) / gram.trace() * gram)
    models = (d.ravel() @ A @ X / (shares + np.logspace(-12, 6, 360)[:, None] * (1 - shares))) @ X.T
    return min(relative_error(model, case.truth) for model in models)


def choice(case: unseen.Case, factor: float | None, correlation: float) -> tuple[float, bool]:
    """The error over that at the best mu, and whether the user was told to doubt it."""
    d = case.data(correlation)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = iv.invert(case.G, d, sigma=factor and factor * case.sigma, penalty=iv.L2(case.W))
    return relative_error(fit.model, case.truth) / least_error(case, d), bool(
        said
    ) or "poorly" in str(fit)


def tv_choice(case: unseen.Case, known: bool) -> tuple[float, bool]:
    d, model = case.data(), None
    fit = iv.invert(case.G, d, sigma=case.sigma if known else None, penalty=iv.TV())
    errors = [relative_error(fit.model, case.truth)]
    for mu in fit.mu / (1 if known else case.sigma**2) * np.logspace(1.5, -1.5, 13):
        model = iv.invert(
            case.G, d, sigma=case.sigma, penalty=iv.TV(), mu=mu, start=model, rtol=1e-4
        ).model
        errors.append(relative_error(model, case.truth))
    return errors[0] / min(errors), "poorly" in str(fit)


def choice_row(name: str, found: list[tuple[float, bool]], target: tuple[float, ...]) -> list[Any]:
    ratios, told = np.array(found).T
    figures = np.quantile(ratios, [0.5, 0.9, 1])
    goal = f"{' / '.join(map(str, target))}, {verdict(all(figures <= target))}"
    flagged = f"{told[ratios > 2].sum():.0f} of {np.sum(ratios > 2)}", f"{told.mean():.0%}"
    return [name, *(f"{figure:.3g}" for figure in figures), goal, *flagged]


def choice_rows(seeds: range, parts: str) -> Iterator[list[Any]]:
    for name, (factor, correlation, target) in SETTINGS.items() if "mu" in parts else ():
        yield choice_row(name, [choice(unseen.draw(s), factor, correlation) for s in seeds], target)
    for name, factor in {"with": 1, "without": None}.items() if "mu" in parts else ():
        found = [choice(unseen.band_pass(seed), factor, 0) for seed in seeds]
        yield choice_row(f"band-pass, {name} `sigma`", found, (1.15, 3, 12))
    if "tv" in parts:
        found = [tv_choice(unseen.draw(s, ("blocky", "photograph")), s % 2 == 0) for s in seeds]
        yield choice_row("TV, half of them without `sigma`", found, (1.15, 1.5, 3))


def smooth_row(seeds: range) -> list[Any]:
    """The error under Smooth, over that under L2(Gradient) with its automatic mu."""
    ratios = []
    for seed in seeds:
        case = unseen.draw(seed, ("smooth", "rough", "blocky", "photograph"))
        penalties = iv.Smooth(case.grid), iv.L2(iv.Gradient(case.grid.shape))
        sigma = case.sigma if seed % 2 else None
        fits = (iv.invert(case.G, case.data(), sigma=sigma, penalty=term) for term in penalties)
        ratios.append(np.divide(*(relative_error(fit.model, case.truth) for fit in fits)))
    return [f"{ratio:.3g}" for ratio in np.quantile(ratios, [0, 0.1, 0.5, 0.9, 1])]


def _bounded(case: unseen.Case) -> dict[str, Any]:
    case.truth = (
        np.maximum(case.truth - np.median(case.truth), 0) if case.smoothing else abs(case.truth)
    )
    return {"penalty": iv.L2(case.W), "bounds": (0, None)}


# The truths, the keywords, and the targets for the median, the 10th percentile and the width.
PRIORS: dict[str, tuple[tuple[str, ...], Callable[..., dict[str, Any]], tuple[float, ...]]] = {
    "L2": (unseen.TRUTHS, lambda case: {"penalty": iv.L2(case.W)}, (0.93, 0.75, 1.6)),
    "Matern": (unseen.TRUTHS, lambda case: {"penalty": iv.Matern(case.grid)}, (0.93, 0.8, 1.5)),
    "Smooth": (unseen.TRUTHS, lambda case: {"penalty": iv.Smooth(case.grid)}, (0.93, 0.8, 1.5)),
    "TV": (("blocky", "photograph"), lambda case: {"penalty": iv.TV()}, (0.9, 0.75, 2)),
    "L1": (("sparse",), lambda case: {"penalty": iv.L1()}, (0.9, 0.75, 2)),
    "bounds": (unseen.TRUTHS, _bounded, (0.9, 0.75, 2)),
}


def covered(name: str, seed: int) -> list[float]:
    """The share of cells inside each interval, and the width of the last over the error."""
    truths, keywords, _ = PRIORS[name]
    options = keywords(case := unseen.draw(seed, truths))
    fit = iv.invert(case.G, case.data(), sigma=case.sigma if seed % 2 else None, **options)
    appraisal, shares = iv.appraise(fit), []
    cells = case.truth != 0 if name == "L1" else ...  # any interval about zero holds the zeros
    for lower, upper in map(appraisal.interval, LEVELS):
        shares.append(np.mean(((lower <= case.truth) & (case.truth <= upper))[cells]))
    return [
        *shares,
        np.linalg.norm(upper - lower) / 2 / 1.96 / np.linalg.norm(fit.model - case.truth),
    ]


def coverage_rows(names: list[str], seeds: range) -> Iterator[list[Any]]:
    found = {}
    for name in names:
        found[name] = np.array([covered(name, seed) for seed in seeds])
        yield coverage_row(name, found[name], PRIORS[name][2])
    if found.keys() >= set(NOT_GAUSSIAN):
        pooled = np.vstack([found[name] for name in NOT_GAUSSIAN])
        yield coverage_row("TV, L1 and bounds together", pooled, PRIORS["TV"][2])


def coverage_row(name: str, found: np.ndarray, target: tuple[float, ...]) -> list[Any]:
    *medians, width = np.median(found, axis=0)
    tenth = np.quantile(found[:, 2], 0.1)
    met = medians[-1] >= target[0] and tenth >= target[1] and width <= target[2]
    figures = (f"{figure:.2f}" for figure in (*medians, tenth, width))
    return [name, *figures, f"{' / '.join(map(str, target))}, {verdict(met)}"]


def main(
    parts: str = "mu tv L2 Matern Smooth TV L1 bounds", first: Any = FIRST_SEED, count: Any = COUNT
) -> None:
    seeds = range(int(first), int(first) + int(count))
    warnings.simplefilter("ignore")
    header = ["case", "median", "90%", "worst", "target", "above 2, and flagged", "flagged in all"]
    print_table(
        f"The error over that at the best mu, on {count} problems",
        header,
        choice_rows(seeds, parts),
    )
    if "Smooth" in parts:
        header = ["best", "10%", "median", "90%", "worst"]
        print_table("The error of Smooth over that of L2(Gradient)", header, [smooth_row(seeds)])
    header = ["prior", "50%", "80%", "95%", "95%, 10th percentile", "width", "target"]
    rows = coverage_rows([name for name in PRIORS if name in parts.split()], seeds)
    print_table(f"The median share of cells inside an interval, on {count} problems", header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
