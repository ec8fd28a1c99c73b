"""Fourier reconstruction by IRLS with FFTs, against dense IRLS and PyLops."""

import itertools
import sys
from collections.abc import Iterator
from functools import partial

import numpy as np
import pylops
import scipy.linalg

import inverseops as iv
from inverseops import problems

from .measure import relative_error
from .race import Contest, Error, Finish, finish, print_contests

MU = 1e-3
FLOOR = 1e-6


def dense_irls(gram: np.ndarray, right_side: np.ndarray, cholesky: bool) -> np.ndarray:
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


def pylops_irls(n: int, kept: np.ndarray, d: np.ndarray, error_of: Error, goal: float) -> Finish:
    """The quickest of a grid of outer and inner iteration counts that reaches ``goal``."""

    def solve(outer: int, inner: int) -> np.ndarray:
        G = pylops.Restriction(n, kept, dtype=complex) @ pylops.signalprocessing.FFT(n).H
        options = {"kind": "model", "epsR": 0, "epsI": 1e-8, "tolIRLS": 0, "iter_lim": inner}
        return pylops.irls(G, d, nouter=outer, **options)[0]

    finishes = []
    for inner in (2, 3, 5, 10, 20, 40):
        solvers = (partial(solve, outer, inner) for outer in range(2, 30))
        enough = (solver for solver in solvers if error_of(solver()) <= goal)
        finishes += [finish(solver, error_of) for solver in itertools.islice(enough, 1)]
    return min(finishes)


def fourier(n: int = 1024) -> Iterator[Contest]:
    problem = problems.fourier_reconstruction(n)
    A, d = problem.operator.to_dense(), problem.data
    kept = np.flatnonzero(abs(np.fft.ifft(problem.operator.H @ np.ones(d.size))) > 1e-9)
    error_of = partial(relative_error, truth=problem.true_model)
    dense = partial(dense_irls, np.asfortranarray(A.conj().T @ A), A.conj().T @ d)
    peers = {
        "ten dense LU solves": partial(finish, partial(dense, False), error_of),
        "ten dense Cholesky solves": partial(finish, partial(dense, True), error_of),
        "PyLops irls": lambda: pylops_irls(n, kept, d, error_of, error_of(dense(True))),
    }
    for peer, theirs in peers.items():
        yield Contest(
            f"Fourier IRLS, M = {n}",
            peer,
            theirs,
            lambda: iv.irls(iv.Sampling(n, kept) @ iv.DFT(n).H, d, mu=MU).model,
            error_of,
            100 * (n == 1024 and "LU" in peer),
        )


def short() -> Iterator[Contest]:
    return itertools.islice(fourier(256), 1)


CONTESTS = fourier, short

if __name__ == "__main__":
    print_contests("Sparse spectra; errors from the true model", CONTESTS, sys.argv[1:])
