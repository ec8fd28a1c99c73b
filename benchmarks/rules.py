"""How near each rule comes to the best mu, and what choosing costs."""

import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.linalg

import inverseops as iv
from inverseops import problems

from .measure import best_time, duration, in_fresh_process, print_table, relative_error, verdict

NOISE_LEVELS, DRAWS = (0.001, 0.01, 0.05), 20
KERNELS = ("shaw", "phillips", "baart", "gravity", "heat", "second_derivative", "gaussian_kernel")
GALLERY = [getattr(problems, name) for name in KERNELS]
GALLERY += [
    partial(problems.deblurring, 16),
    partial(problems.ct, 16, angles=12),
    problems.crosshole,
]
BLOCKY = [
    (partial(problems.sparse_deconvolution, 200), iv.L1()),
    (partial(problems.gaussian_kernel, points=50), iv.TV()),
    (partial(problems.ct, 16, angles=12), iv.TV()),
]
TARGETS = {False: (1.1, 1.5, 10), True: (1.1, 1.7, 20)}  # by whether sigma is given
HEADER = ["route", "rule", "sigma", "cases", "median", "90%", "worst", "target"]

Case = tuple[problems.Problem, dict[str, Any], float]  # with its keywords and its least error


def quadratic_cases() -> Iterator[Case]:
    """Damping and smoothing, with the best mu found by dense algebra."""
    for make, smooth in itertools.product(GALLERY, (False, True)):
        G = make().operator
        W = iv.Gradient(G.model_shape) if smooth else iv.Identity(G.model_shape)
        A, gram = G.to_dense(), W.gram.to_dense()
        scale = np.sum(A**2) / gram.trace()
        shares, X = scipy.linalg.eigh(A.T @ A, A.T @ A + scale * gram)
        mus = np.logspace(-14, 6, 400)[:, None]
        for noise, draw in itertools.product(NOISE_LEVELS, range(DRAWS)):
            problem = make(noise=noise, rng=draw)
            models = (problem.data.ravel() @ A @ X / (shares + mus * (1 - shares))) @ X.T
            errors = np.linalg.norm(models - problem.true_model.ravel(), axis=1)
            yield problem, {"penalty": iv.L2(W)}, errors.min() / np.linalg.norm(problem.true_model)


def blocky_cases(kind: type) -> Iterator[Case]:
    """The best mu is the best of a grid, three points a decade, around the discrepancy rule's."""
    for (make, penalty), noise, draw in itertools.product(BLOCKY, NOISE_LEVELS, range(2)):
        if isinstance(penalty, kind):
            problem, errors, model = make(noise=noise, rng=draw), [], None
            solve = partial(iv.invert, problem.operator, problem.data, sigma=problem.sigma)
            for mu in solve(penalty=penalty, mu="discrepancy").mu * np.logspace(1, -2, 10):
                model = solve(penalty=penalty, mu=mu, start=model, rtol=1e-4).model
                errors.append(relative_error(model, problem.true_model))
            yield problem, {"penalty": penalty}, min(errors)


def row(route: str, cases: list[Case], rule: str, known: bool) -> list[Any]:
    ratios = []
    for problem, options, least in cases:
        sigma = problem.sigma if known else None
        G = problem.operator
        if route == "matrix-free":  # A stored matrix would be factored after all.
            G = iv.FunctionOperator(G.matvec, G.rmatvec, G.model_shape, G.data_shape)
        fit = iv.invert(G, problem.data, mu=rule, sigma=sigma, **options)
        # A Krylov space draws a shorter curve than a spectrum does.
        assert route != "matrix-free" or len(fit.tradeoff.mu) == 26
        ratios.append(relative_error(fit.model, problem.true_model) / least)
    found, goal = np.quantile(ratios, [0.5, 0.9, 1]), ""
    if (route, rule) == ("spectrum", "auto"):
        goal = f"{' / '.join(map(str, TARGETS[known]))}, {verdict(all(found <= TARGETS[known]))}"
    given = "given" if known else "unknown"
    return [route, rule, given, len(ratios), *(f"{ratio:.3g}" for ratio in found), goal]


def quality_rows() -> Iterator[list[Any]]:
    cases = list(quadratic_cases())
    yield from (row("spectrum", cases, "auto", known) for known in (False, True))
    for rule in "discrepancy", "gcv", "lcurve":
        yield row("spectrum", cases[::4], rule, known=rule == "discrepancy")
    with mock.patch("inverseops.objective._problem.Problem.expansion", return_value=None):
        yield from (row("matrix-free", cases[::10], "auto", known) for known in (False, True))
    for kind in iv.L1, iv.TV:
        cases = list(blocky_cases(kind))
        yield from (row(f"{kind.__name__} path", cases, "auto", known) for known in (False, True))


def cost_of_choosing(smooth: bool, known: bool) -> tuple[float, float]:
    problem = problems.deblurring(512)
    penalty = iv.L2(iv.Gradient((512, 512)) if smooth else None)
    sigma = problem.sigma if known else None
    solve: Callable[..., iv.Result] = partial(
        iv.invert, problem.operator, problem.data, sigma=sigma, penalty=penalty
    )
    return best_time(solve, rounds=2), best_time(partial(solve, mu=solve().mu))


def cost_rows() -> Iterator[list[Any]]:
    for smooth, known in itertools.product((False, True), repeat=2):
        (choosing, solving), memory = in_fresh_process(cost_of_choosing, smooth, known)
        most, solves = 5 if smooth else 3, choosing / solving
        yield [
            "L2(Gradient)" if smooth else "L2()",
            "given" if known else "unknown",
            duration(choosing),
            duration(solving),
            f"{solves:.1f}",
            f"{memory / 1e9:.2f} GB",
            f"{most} and 2 GB, {verdict(solves <= most and memory < 2e9)}",
        ]


def main(parts: str = "quality cost") -> None:
    if "quality" in parts:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a rule that warns is scored on its model all the same
            print_table("The model error over that at the best mu", HEADER, quality_rows())
    if "cost" in parts:
        header = ["penalty", "sigma", 'mu="auto"', "one solve", "ratio", "peak memory", "target"]
        print_table("Choosing mu and solving, for a 512² deblurring", header, cost_rows())


if __name__ == "__main__":
    main(*sys.argv[1:])
