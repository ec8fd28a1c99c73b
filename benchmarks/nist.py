"""NIST's 27 certified nonlinear regressions, from both starts, against SciPy's curve_fit."""

import re
import warnings
from collections.abc import Callable, Iterator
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


def quickest(run: Any) -> tuple[float, Any]:
    return min((timed(run) for _ in range(3)), key=lambda pair: pair[0])


def rows() -> Iterator[list[Any]]:
    fits = [(case, start) for case in regressions() for start in case.starts]
    peer, found = quickest(lambda: [theirs(*fit) for fit in fits])
    right = sum(
        np.allclose(b, case.best, 1e-4, 0) for b, (case, _) in zip(found, fits, strict=True)
    )
    yield ["curve_fit", right, "", duration(peer), ""]
    for exact in True, False:
        seconds, found = quickest(lambda exact=exact: [ours(*fit, exact) for fit in fits])
        pairs = [(fit, case) for fit, (case, _) in zip(found, fits, strict=True)]
        good = [np.allclose(fit.model, case.best, 1e-4, 0) for fit, case in pairs]
        std = [np.allclose(iv.appraise(fit).std(), case.std, 1e-3, 0) for fit, case in pairs]
        missed = ", ".join(
            c.name for (_, c), *met in zip(pairs, good, std, strict=True) if not all(met)
        )
        name = f"ours, {'with' if exact else 'without'} a Jacobian"
        yield [name, sum(good), sum(std), f"{seconds / peer:.1f} times that", missed]


if __name__ == "__main__" and DATA.is_dir():
    warnings.simplefilter("ignore")
    header = ["fit", "four digits, of 54", "std to three digits", "time", "missed"]
    print_table("NIST's nonlinear regressions", header, rows())
