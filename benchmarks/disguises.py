"""Problems with a known minimum, disguised by units, weights, baselines and idle parts.

Each is built backward: a model and the slope of every term are drawn, and one entry in each column
of G is then set so that the slopes cancel. No solver is involved.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import inverseops as iv

# Both sides of each size at which a route changes.
SMALL, MEDIUM, LARGE = (4, 7, 12, 40, 120), (250, 450, 1100), (1800, 5200, 10_500, 31_000)
MISFITS = ("L2",) * 5 + ("Huber", "L1", "L1.5", "Cauchy", "exact")
PENALTIES = ("none", "none", "L2", "L1", "smooth", "blocky", "TV", "Huber", "L1.5", "sum", "Prior")
DISGUISES = ("units", "weights", "precise", "baseline", "idle", "collinear", "single", "loose")


@dataclass
class Case:
    label: str
    solver: Any
    G: Any
    d: np.ndarray
    options: dict[str, Any]
    best: np.ndarray
    objective: Any  # J, by NumPy alone
    unique: bool  # whether the model must be `best`

    def judged(self) -> tuple[str, str]:
        """ "right", "says so" or "wrong", and the figures."""
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            fit = self.solver(self.G, self.d, **self.options)
        model, single = fit.model.ravel().astype(float), self.d.dtype == np.float32
        least, reached = self.objective(self.best), self.objective(model)
        signs = np.random.default_rng(0).choice([-1, 1], model.size)
        rounded = self.objective(self.best * (1 + 10 * np.finfo(self.d.dtype).eps * signs))
        allowed = (
            1e-4 * least
            + abs(rounded - least)
            + 1e-15 * self.objective(0 * self.best) * (least < 1e-6)
        )
        allowed += 1e-12 * (least == 0)
        error = np.linalg.norm(model - self.best) / (np.linalg.norm(self.best) or 1)
        facts = f"{fit.method}: J = {reached:.8g} for {least:.8g}, model error {error:.1e}"
        warned = any(item.category is iv.ConvergenceWarning for item in said)
        if not fit.converged:
            return "says so" if warned else "wrong", facts
        right = reached - least <= allowed and (single or not self.unique or error <= 1e-5)
        clean = not said and fit.model.dtype == self.d.dtype
        return "right" if right and clean else "wrong", facts


def _loss(name: str, v: np.ndarray) -> float:
    a = np.abs(v)
    if name == "Huber":
        return np.where(a <= 1, a**2, 2 * a - 1).sum()
    return np.log1p(a**2 / 100).sum() if name == "Cauchy" else (a ** float(name[1:])).sum()


def _slope(name: str, v: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if name == "L1":
        return np.where(v == 0, rng.uniform(-0.9, 0.9, v.shape), np.sign(v))
    if name == "Huber":
        return 2 * np.clip(v, -1, 1)
    if name == "Cauchy":
        return 2 * v / (100 + v**2)
    return float(name[1:]) * np.sign(v) * np.abs(v) ** (float(name[1:]) - 1)


def _term(name: str, W: Any = None) -> iv.Term:
    if name in ("Huber", "Cauchy"):
        return iv.Huber(1.0, W) if name == "Huber" else iv.Cauchy(10.0, W)
    return iv.Lp(float(name[1:]), W)


def _matrix(rows: int, n: int, kind: str, rng: np.random.Generator) -> Any:
    """Well conditioned, with a strong entry for each column in row `j * rows // n`."""
    if kind == "full":
        return sp.csc_array(rng.normal(size=(rows, n)))
    near = np.arange(rows)[:, None] * n // rows + rng.integers(-3, 4, (rows, 4))
    columns = near % n if kind == "banded" else rng.integers(n, size=(rows, 4))
    A = sp.coo_array(
        (rng.normal(size=4 * rows), (np.arange(rows).repeat(4), columns.ravel())), (rows, n)
    )
    strong = np.arange(n) * rows // n, np.arange(n)
    return sp.csc_array(A + sp.coo_array((rng.uniform(3, 5, n), strong), (rows, n)))


def draw(seed: int, sizes: tuple[int, ...] = SMALL) -> Case:
    rng = np.random.default_rng(seed)
    n, misfit, penalty = (rng.choice(options).item() for options in (sizes, MISFITS, PENALTIES))
    worn = {name for name in DISGUISES if rng.random() < 0.35}
    if rng.random() < 0.25:  # plain least squares is the commonest problem, and has the most routes
        misfit, penalty = "L2", rng.choice(["none", "L2", "smooth"]).item()
    bounded = rng.random() < 0.3 and misfit != "Cauchy" and penalty != "Prior"
    if misfit == "exact":
        penalty, worn = (
            rng.choice(["L2", "L1", "smooth", "blocky"]).item(),
            worn - {"baseline", "idle"},
        )
    if penalty == "Prior" and n > 500:
        misfit, worn = "L2", worn - {"loose"}
    if "single" in worn or misfit == "Cauchy":
        worn -= {"precise", "collinear"}
    if misfit == "Cauchy":  # so that the minimum near the start is the only one there
        penalty, worn = rng.choice(["none", "L2", "smooth"]).item(), worn - {"loose", "weights"}
    wide = misfit == "exact" or (penalty != "none" and misfit != "Cauchy" and rng.random() < 0.4)
    rows = max(n // 2, 1) if wide else 3 * n + 4
    kind = rng.choice(["full", "banded", "scattered"][n > 500 :]).item()
    A = _matrix(rows, n, kind, rng)
    if "collinear" in worn and penalty == "none" and not bounded:
        A = sp.hstack([A[:, :-1], A[:, [0]] + 1e-4 * A[:, [-1]]], format="csc")

    # The model and the penalty's slope, in the units in which the problem is easy.
    blocky = penalty in ("blocky", "TV")
    x = rng.normal(size=n // 8 + 1).repeat(8)[:n] if blocky else rng.normal(size=n)
    x *= rng.random(n) < 0.2 if penalty in ("L1", "sum") else 1
    x[0] = x[0] or 1.0
    x = np.maximum(x, 0) + (np.arange(n) == 0) if bounded else x
    mu, D = 10 ** rng.uniform(-1, 1), sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    parts = {
        "none": [],
        "smooth": [("L2", D)],
        "blocky": [("L1", D)],
        "TV": [("L1", D)],
        "Huber": [("Huber", D)],
        "sum": [("L1", None), ("L2", D)],
        "Prior": [],
    }.get(penalty, [(penalty, None)])
    pull = np.zeros(n)
    for name, W in parts:
        pull += mu * (_slope(name, x, rng) if W is None else W.T @ _slope(name, W @ x, rng))
    pull -= bounded * (x == 0) * rng.uniform(0.1, 1, n)

    # The whitened residual, and rows whose weights vary while their slopes stay in proportion.
    weight = 10 ** rng.uniform(-1, 1, rows) if "weights" in worn else np.ones(rows)
    if "precise" in worn:
        weight[rng.choice(rows, min(3, (n + 1) // 2, rows), replace=False)] *= 10 ** rng.uniform(
            4, 8
        )
    r = rng.choice([-1, 1], rows) * rng.uniform(0.5, 2, rows) / np.maximum(weight / 10, 1)
    if misfit in ("L1", "exact"):
        y = np.where(
            weight > 10,
            r / 2,
            _slope("L1", r := r * (weight <= 10) * (rng.random(rows) < 0.7), rng),
        )
        r = r * (misfit == "L1")
    elif misfit == "L1.5":
        y = _slope(misfit, r := np.where(weight > 10, r * abs(r), r), rng)
    else:
        y = _slope(misfit, r, rng)
    y = y * weight
    if penalty == "Prior":
        C = iv.ExponentialCovariance(iv.Grid(n), 1, 3)
        x = -(C @ (A.T @ y)) / (2 * mu)
    else:
        strong = np.arange(n) * rows // n
        strong = np.where(abs(y[strong]) > 0.1, strong, np.argmax(abs(y)) if n < 500 else strong)
        A = A + sp.coo_array(((-pull - A.T @ y) / y[strong], (strong, np.arange(n))), A.shape)

    units = (
        10 ** rng.uniform(-6, 6, n)
        if "units" in worn and penalty not in ("TV", "Prior")
        else np.ones(n)
    )
    if "idle" in worn and penalty in ("none", "L2", "L1") and misfit != "exact":
        twins = sp.hstack([A[:, [0]], sp.csc_array((rows, 1))])
        A, units, x = sp.hstack([A, twins]), np.r_[units, units[0], 1], np.r_[x, x[0], 0]
    if "baseline" in worn and penalty in ("none", "smooth", "blocky", "TV", "Huber"):
        level = 1e2 if "single" in worn else 1e3 if "precise" in worn else 1e6
    else:
        level = 0.0
    dtype = np.float32 if "single" in worn else float
    scale = 10 ** rng.uniform(-8, 8)  # the units of the data
    G, best = (
        sp.csr_array(scale * A * units).astype(dtype),
        (x + level * (abs(A).sum(axis=0) > 0)) / units,
    )
    sigma = scale / weight
    d = (G.astype(float) @ best - sigma * r).astype(dtype)

    def objective(m: np.ndarray) -> float:
        total = 0 if misfit == "exact" else _loss(misfit, (G.astype(float) @ m - d) / sigma)
        if penalty == "Prior":  # this covariance has a bidiagonal inverse root
            rho = np.exp(-1 / 3)
            return total + mu * (m[0] ** 2 + np.sum((m[1:] - rho * m[:-1]) ** 2) / (1 - rho**2))
        return total + mu * sum(
            _loss(k, units * m if W is None else W @ (units * m)) for k, W in parts
        )

    options: dict[str, Any] = {"sigma": sigma, "mu": 0.0 if penalty == "none" else mu}
    scaling = iv.Diagonal(units) if (units != 1).any() else None
    if penalty in ("TV", "Prior"):
        options["penalty"] = iv.TV() if penalty == "TV" else iv.Prior(C)
    else:
        differences = iv.FirstDerivative(n) if seed % 2 else iv.Matrix(D)
        differences = differences @ scaling if scaling and len(x) == n else differences
        terms = [_term(name, scaling if W is None else differences) for name, W in parts]
        options["penalty"] = sum(terms) if terms else iv.L2()
    if bounded:
        options["bounds"] = np.minimum(level / units, best).astype(dtype), None
        best = np.maximum(best, options["bounds"][0])
    elif "loose" in worn:
        options["bounds"] = -1e3 * (abs(best) + 1 / units), None
    if misfit == "exact":
        del options["mu"]
    else:
        options["misfit"] = _term(misfit)
    if misfit == "Cauchy":
        options["start"] = best + 0.01 * rng.normal(size=len(best)) / units

    quadratic = (
        misfit == "L2" and penalty in ("none", "L2", "smooth", "Prior") and "bounds" not in options
    )
    smooth = misfit in ("L2", "Huber", "Cauchy") and penalty in (
        "none",
        "L2",
        "L1",
        "smooth",
        "Huber",
        "sum",
    )
    able = {
        iv.cgls: quadratic and penalty != "Prior",
        iv.steepest_descent: quadratic and penalty != "Prior" and n < 200,
        iv.tikhonov: quadratic,
        iv.fista: smooth,
        iv.irls: "bounds" not in options,
        iv.admm: misfit != "Cauchy",
    }
    named = [solver for solver, can in able.items() if can]
    solver = iv.invert if rng.random() < 0.6 else named[rng.integers(len(named))]
    if misfit == "exact":
        solver = iv.minimum_norm
    elif solver not in (iv.invert, iv.tikhonov):  # saying so will do, and need not take long
        options["max_iterations"] = 200 if solver is iv.irls else 2000
    form = rng.choice(["dense", "sparse", "bare"][G.shape[0] * n > 1e7 :]).item()
    given = {"sparse": G, "bare": iv.FunctionOperator(G.dot, G.T.dot, G.shape[1], rows)}.get(form)
    label = f"{solver.__name__} {misfit}+{penalty}{' bounded' * bounded}"
    label += f", {form} {kind} {rows}×{n}, {' '.join(sorted(worn))}"
    unique = quadratic and ("collinear" not in worn or not level)
    return Case(
        label, solver, G.toarray() if given is None else given, d, options, best, objective, unique
    )


@dataclass
class LimitedCase:
    """A regression in mixed units and on a baseline, among limits that are idle, fixed or tied."""

    label: str
    G: np.ndarray
    d: np.ndarray
    options: dict[str, Any]
    best: np.ndarray
    std: np.ndarray
    scale: np.ndarray  # This is the std that each unknown would have with no limits.
    solver: Any = iv.invert

    def judged(self) -> tuple[str, str]:
        fit = iv.invert(self.G, self.d, **self.options)
        appraisal = iv.appraise(fit)
        lower, upper = appraisal.interval(0.95)
        errors = [
            (fit.model - self.best) / 4,
            appraisal.std() - self.std,
            (upper - lower) / (2 * 1.959964) - self.std,
        ]
        worst = [float(np.max(np.abs(error) / self.scale)) for error in errors]
        facts = f"{self.label}: model, std and interval are off by {np.round(worst, 3)} std"
        return "right" if fit.converged and max(worst) < 0.02 else "wrong", facts


def limited(seed: int) -> LimitedCase:
    rng = np.random.default_rng(seed)
    n = rng.choice(SMALL[:4]).item()
    worn = {name for name in ("units", "baseline", "fixed", "tied", "slack") if rng.random() < 0.5}
    A, x = rng.normal(size=(3 * n + 4, n)), 50 + rng.normal(size=n)
    x[0] += 1e7 * ("baseline" in worn)
    b = A @ x + rng.normal(size=len(A))
    units, scale = 10 ** (rng.uniform(-6, 6, n) * ("units" in worn)), 10 ** rng.uniform(-8, 8)
    lower, upper, rows, constraints = np.zeros(n), np.full(n, np.inf), [], []
    if "fixed" in worn:
        lower[1] = upper[1] = x[1] / units[1]
        rows.append(np.eye(n)[1])
    row, size = np.r_[0, 0, 1 + rng.random(n - 2)], 10 ** rng.uniform(-10, 10)
    if "tied" in worn:
        constraints.append(iv.Constraint(size * row * units, *[size * row @ x] * 2))
        rows.append(row)
    if "slack" in worn:
        constraints.append(
            iv.Constraint(size * row[::-1] * units, upper=size * (row[::-1] @ x + 99))
        )
    N = scipy.linalg.null_space(np.array(rows)) if rows else np.eye(n)
    inverse = N @ np.linalg.pinv(A @ N)
    best, std = x + inverse @ (b - A @ x), np.linalg.norm(inverse, axis=1)
    options = {
        "sigma": scale,
        "mu": 0,
        "bounds": (lower, upper),
        "constraints": constraints or None,
    }
    free = np.linalg.norm(np.linalg.pinv(A), axis=1)
    label = f"{n} unknowns, {' '.join(sorted(worn))}"
    return LimitedCase(
        label, scale * A * units, scale * b, options, *(np.array([best, std, free]) / units)
    )
