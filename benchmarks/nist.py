"""NIST's 27 certified nonlinear regressions, from both starts, against SciPy's curve_fit."""

import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import inverseops as iv

from .maps import DATA
from .measure import duration, print_table, timed

_NAMES = {"exp": np.exp, "cos": np.cos, "sin": np.sin, "arctan": np.arctan, "pi": np.pi}


class Regression(NamedTuple):
    name: str
    forward: Callable[[np.ndarray], np.ndarray]
    d: np.ndarray
    starts: np.ndarray
    best: np.ndarray
    std: np.ndarray

    def jacobian(self, b: np.ndarray) -> np.ndarray:
        """By a complex step, which is exact to rounding."""
        return np.stack([self.forward(p).imag * 1e40 for p in b + 1e-40j * np.eye(len(b))], 1)


def read(path: Path) -> Regression:
    text, (y, *x) = path.read_text(), np.loadtxt(path, skiprows=60).T
    side, formula = re.search(r"^\s+(y|log\[y\]) += (.*?)\+\s+e\s*$", text, re.M | re.S).groups()
    formula = " ".join(formula.replace("[", "(").replace("]", ")").split())
    code = compile(re.sub(r"b(\d)", r"b[\1 - 1]", formula), path.name, "eval")
    names = _NAMES | {"x": x[0], "x1": x[0], "x2": x[-1], "__builtins__": {}}
    table = np.array([row.split() for row in re.findall(r"^\s+b\d += (.*)", text, re.M)], float).T
    d = y if side == "y" else np.log(y)
    return Regression(path.stem, lambda b: eval(code, names, {"b": b}), d, table[:2], *table[2:])


def regressions(folder: Path = DATA) -> list[Regression]:
    return [*map(read, sorted((folder / "regression_nist_nonlinear").glob("*.dat")))]


def ours(case: Regression, start: np.ndarray, exact: bool) -> iv.Result:
    F = iv.NonlinearOperator(case.forward, case.jacobian, len(start), len(case.d))
    return iv.invert(F if exact else case.forward, case.d, mu=0, start=start)


def theirs(case: Regression, start: np.ndarray) -> np.ndarray:
    try:
        return scipy.optimize.curve_fit(lambda _, *b: case.forward(b), None, case.d, start)[0]
    except RuntimeError:
        return np.nan * start


def rows() -> Iterator[list[Any]]:
    fits = [(case, start) for case in regressions() for start in case.starts]
    ways = theirs, partial(ours, exact=True), partial(ours, exact=False)
    # The three take turns on each fit, so that a change in the machine's speed falls on all alike.
    runs = [[[timed(partial(way, *fit)) for way in ways] for _ in range(3)] for fit in fits]
    seconds = np.array([[[s for s, _ in turn] for turn in run] for run in runs]).min(1).sum(0)
    peer, *found = ([run[0][k][1] for run in runs] for k in range(len(ways)))
    right = sum(np.allclose(b, case.best, 1e-4, 0) for b, (case, _) in zip(peer, fits, strict=True))
    yield ["curve_fit", right, "", duration(seconds[0]), ""]
    for word, results, spent in zip(("with", "without"), found, seconds[1:], strict=True):
        pairs = [(fit, case) for fit, (case, _) in zip(results, fits, strict=True)]
        good = [np.allclose(fit.model, case.best, 1e-4, 0) for fit, case in pairs]
        std = [np.allclose(iv.appraise(fit).std(), case.std, 1e-3, 0) for fit, case in pairs]
        missed = ", ".join(
            c.name for (_, c), *met in zip(pairs, good, std, strict=True) if not all(met)
        )
        ratio = f"{spent / seconds[0]:.1f} times that"
        yield [f"ours, {word} a Jacobian", sum(good), sum(std), ratio, missed]


if __name__ == "__main__" and DATA.is_dir():
    warnings.simplefilter("ignore")
    header = ["fit", "four digits, of 54", "std to three digits", "time", "missed"]
    print_table("NIST's nonlinear regressions", header, rows())
