"""Fourier reconstruction by IRLS-CGLS with FFTs, against dense IRLS and PyLops."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pylops
import scipy.linalg

import inverseops as iv
from benchmarks.measure import best_time, print_table, relative_error, timed
from benchmarks.race import HEADER, Finish, race, row
from inverseops import problems

MU = 1e-3
FLOOR = 1e-6
TARGETS = {256: 10, 512: 40, 1024: 100, 4096: 0}
PUBLISHED = {512: 24, 1024: 51}


def dense_irls(gram: np.ndarray, right_side: np.ndarray, cholesky: bool = True) -> np.ndarray:
    """Ten solves, by Cholesky or as general systems; building the Gram is not charged."""
    weights = np.ones(len(gram))
    for _ in range(10):
        system = gram.copy(order="F")
        system[np.diag_indices_from(system)] += MU / 2 * weights
        if cholesky:
            factor = scipy.linalg.cho_factor(system, overwrite_a=True, check_finite=False)
            model = scipy.linalg.cho_solve(factor, right_side, check_finite=False)
        else:
            model = np.linalg.solve(system, right_side)
        weights = 1 / (abs(model) + FLOOR)
    return model


def measured(solve: Callable[[], Any], truth: np.ndarray, rounds: int = 3) -> Finish:
    return Finish(best_time(solve, rounds=rounds), 0, relative_error(solve(), truth))


def ours(problem: problems.Problem, goal: float) -> Callable[[], Finish]:
    """A whole call, set-up included, with just enough passes to reach ``goal``."""
    G, d, truth = problem.operator, problem.data, problem.true_model
    passes = race(
        lambda check: iv.irls(G, d, mu=MU, callback=lambda state: check(state.model)),
        lambda model: relative_error(model, truth),
        goal,
    ).iterations
    return lambda: measured(lambda: iv.irls(G, d, mu=MU, max_iterations=passes).model, truth)


def pylops_irls(problem: problems.Problem, goal: float) -> Finish:
    """The quickest of a grid of outer and inner iteration counts that reaches ``goal``."""
    n, truth = problem.true_model.size, problem.true_model
    kept = np.flatnonzero(abs(np.fft.ifft(problem.operator.H @ np.ones(problem.data.size))) > 1e-9)
    G = pylops.Restriction(n, kept, dtype=complex) @ pylops.signalprocessing.FFT(n).H

    def solver(outer: int, inner: int) -> Callable[[], np.ndarray]:
        options = {"kind": "model", "epsR": 0, "epsI": 1e-8, "tolIRLS": 0, "iter_lim": inner}
        return lambda: pylops.irls(G, problem.data, nouter=outer, **options)[0]

    finishes = []
    for inner in (2, 3, 5, 10, 20, 40):
        solvers = (solver(outer, inner) for outer in range(2, 30))
        enough = (solve for solve in solvers if relative_error(solve(), truth) <= goal)
        finishes += [measured(solve, truth) for solve in itertools.islice(enough, 1)]
    return min(finishes)


def rows() -> Iterator[list]:
    for n, target in TARGETS.items():
        problem = problems.fourier_reconstruction(n)
        A, truth = problem.operator.to_dense(), problem.true_model
        solve = partial(dense_irls, np.asfortranarray(A.conj().T @ A), A.conj().T @ problem.data)
        if n > 2000:  # once is enough
            seconds, model = timed(solve)
            dense = Finish(seconds, 0, relative_error(model, truth))
        else:
            dense = measured(solve, truth)
        work = f"Fourier reconstruction, M = {n}"
        yield row(work, "dense IRLS, Cholesky", dense, ours(problem, dense.error), target)
        if n in PUBLISHED:
            general = measured(partial(solve, cholesky=False), truth)
            yield row(work, "dense IRLS, LU", general, ours(problem, dense.error), PUBLISHED[n])
        if n == 1024:
            peer = pylops_irls(problem, dense.error)
            yield row(work, "PyLops irls", peer, ours(problem, dense.error), 5)


def main() -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # both sides are stopped early on purpose
        print_table("IRLS, to the dense method's error in the model", HEADER, rows())


if __name__ == "__main__":
    main()
