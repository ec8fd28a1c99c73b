"""The method, mu, products and J of many solves, so that a change of route cannot pass unseen.

Run `python -m benchmarks.records FILE` before a change to write the file, and again after it to
list the solves that differ.
"""

import json
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import inverseops as iv
from inverseops import problems

from . import curves, disguises, rules
from .measure import time_limit

FIRST_SEED, DISGUISED, SECONDS = 20_000, 200, 10


def solves() -> Iterator[tuple[str, Callable[[], iv.Result]]]:
    for seed in range(FIRST_SEED, FIRST_SEED + DISGUISED):
        case = disguises.draw(seed)
        yield f"{seed} {case.label}", partial(case.solver, case.G, case.d, **case.options)
    small = [partial(problems.sparse_deconvolution, 200), problems.fourier_reconstruction]
    for number, problem in enumerate(make() for make in rules.GALLERY + small):
        G, d = problem.operator, problem.data
        settings: dict[str, dict[str, Any]] = {
            "L2": {},
            "smooth": {"penalty": iv.L2(iv.Gradient(G.model_shape))},
            "L1": {"penalty": iv.L1()},
            "TV": {"penalty": iv.TV()},
            "Huber": {"misfit": iv.Huber(1.345)},
        }
        if not np.iscomplexobj(d):
            settings["bounds"] = {"bounds": (0, None)}
            settings["Matern"] = {"penalty": iv.Matern(iv.Grid(G.model_shape))}
        for name, options in settings.items():
            # Without sigma, a search on the most ill-posed kernels takes minutes.
            slow = number < len(rules.KERNELS) and name in ("L1", "TV", "Huber")
            for sigma in [problem.sigma] if slow else [None, problem.sigma]:
                label = f"gallery {number}, {name}, {'no ' * (sigma is None)}sigma"
                yield label, partial(iv.invert, G, d, sigma=sigma, **options)
    for name, curve in curves.CURVES.items():
        F, (_, d) = curve.operator(), curve.data()
        yield f"curve {name}", partial(iv.invert, F, d, mu=0, start=curve.start)


def record(solve: Callable[[], iv.Result]) -> list[Any]:
    try:
        with warnings.catch_warnings(action="ignore"), time_limit(SECONDS):
            fit = solve()
    except TimeoutError:
        return ["", "out of time", 0, 0.0, 0.0]
    return [fit.method, fit.status.value, fit.products, float(fit.mu), float(fit.objective)]


def agree(before: list[Any], after: list[Any]) -> bool:
    numbers = zip(before[3:], after[3:], strict=True)
    close = all(math.isclose(old, new, rel_tol=1e-6, abs_tol=1e-18) for old, new in numbers)
    return before[:3] == after[:3] and close


def main(name: str) -> None:
    found = {label: record(solve) for label, solve in tqdm(list(solves()), disable=None)}
    path = Path(name)
    if not path.exists():
        path.write_text(json.dumps(found, indent=0))
        print(f"Recorded {len(found)} solves in {path}.")
        return
    recorded = json.loads(path.read_text())
    changed = [label for label in found if not agree(recorded[label], found[label])]
    for label in changed:
        print(f"{label}\n  was {recorded[label]}\n  now {found[label]}")
    print(f"{len(found) - len(changed)} of {len(found)} solves agree.")


if __name__ == "__main__":
    main(*sys.argv[1:])
