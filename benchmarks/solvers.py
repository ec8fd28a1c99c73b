"""Deblurring and deconvolution against PyLops, PyProximal and SciPy, at equal accuracy."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pylops
import pyproximal
import scipy.sparse.linalg
from pylops.optimization.leastsquares import regularized_inversion
from pyproximal.optimization.primaldual import PrimalDual

import inverseops as iv
from benchmarks.measure import best_time, print_table, relative_error, timed
from benchmarks.race import HEADER, Check, Finish, race, row
from inverseops import problems

SHAPE = (512, 512)
# Each mu is close to what the discrepancy principle gives at 1% noise.
SMOOTHING_MU, TV_MU = 1e-2, 2.7e-3

_taps = np.exp(-0.5 * (np.arange(-8, 9) / 2) ** 2)
KERNEL = np.outer(_taps, _taps) / _taps.sum() ** 2  # the blur of problems.deblurring


def pylops_blur(shape: tuple[int, int]) -> Any:
    return pylops.signalprocessing.Convolve2D(shape, KERNEL, offset=(8, 8), method="fft")


def pylops_differences(shape: tuple[int, int]) -> list[Any]:
    return [pylops.FirstDerivative(shape, axis=axis, kind="forward") for axis in (0, 1)]


def our_race(solver: Any, error_of: Any, goal: float, *problem: Any, **options: Any) -> Any:
    def run(check: Check) -> None:
        solver(*problem, rtol=0, callback=lambda state: check(state.model), **options)

    return lambda: race(run, error_of, goal)


def tikhonov_rows() -> Iterator[list]:
    for boundary in ("zero", "periodic"):
        problem = problems.deblurring(SHAPE, boundary=boundary)
        G, d, W = problem.operator, problem.data, iv.Gradient(SHAPE)
        if boundary == "periodic":
            W = iv.VStack([iv.FirstDerivative(SHAPE, axis, boundary=boundary) for axis in (0, 1)])
        options = {"mu": SMOOTHING_MU, "penalty": iv.L2(W)}
        exact = iv.tikhonov(G, d, rtol=1e-10, **options).model

        def error_of(model: np.ndarray, exact: np.ndarray = exact) -> float:
            return relative_error(model, exact)

        # LSQR's iterates are those of plain CGLS, which tells how many are just enough.
        enough = our_race(iv.cgls, error_of, 1e-4, G, d, **options)().iterations
        limits = {"iter_lim": enough, "atol": 0, "btol": 0}
        if boundary == "zero":
            peer = "PyLops regularized_inversion"
            parts = pylops_blur(SHAPE), d.ravel(), pylops_differences(SHAPE)
            solve = _bound(regularized_inversion, *parts, epsRs=[SMOOTHING_MU**0.5] * 2, **limits)
            ours, target = our_race(iv.tikhonov, error_of, 1e-4, G, d, **options), 6
        else:
            peer, system = "SciPy's LSQR", iv.VStack([G, SMOOTHING_MU**0.5 * W])
            right = np.pad(d.ravel(), (0, W.shape[0]))
            solve = _bound(scipy.sparse.linalg.lsqr, system, right, **limits)
            ours, target = _direct(_bound(iv.tikhonov, G, d, **options), error_of), 50
        seconds, (model, *_) = min((timed(solve) for _ in range(2)), key=lambda run: run[0])
        theirs = Finish(seconds, enough, error_of(model))
        yield row(f"Tikhonov deblurring, 512², {boundary} boundary", peer, theirs, ours, target)


def _bound(function: Any, *arguments: Any, **options: Any) -> Callable[[], Any]:
    return lambda: function(*arguments, **options)


def _direct(solve: Callable[[], iv.Result], error_of: Any) -> Callable[[], Finish]:
    return lambda: Finish(best_time(solve), 1, error_of(solve().model))


def excess(G: iv.Operator, d: np.ndarray, best: iv.Result, penalty: Any) -> Callable[[Any], float]:
    def error_of(model: np.ndarray) -> float:
        model = model.reshape(G.model_shape)
        return (iv.L2()(G @ model - d) + best.mu * penalty(model)) / best.objective - 1

    return error_of


def sparse_row() -> list:
    shape, rng = (256, 1000), np.random.default_rng(0)
    squared = (np.pi * 25 * 0.004 * np.arange(-20, 21)) ** 2
    wavelet = (1 - 2 * squared) * np.exp(-squared)
    G = iv.Convolution(shape, wavelet)
    d = G @ (rng.standard_normal(shape) * (rng.random(shape) < 0.03))
    d += 0.02 * d.std() * rng.standard_normal(shape)
    mu = 0.005 * 2 * abs(G.H @ d).max()
    error_of = excess(G, d, iv.fista(G, d, mu=mu, rtol=1e-7), iv.L1())

    peer = pylops.signalprocessing.Convolve1D(shape, wavelet, offset=20, method="fft")
    step = 1 / abs(np.fft.rfft(wavelet, 4096)).max() ** 2
    options = {"niter": 10**4, "eps": mu, "alpha": step, "tol": 0}
    theirs = race(
        lambda check: pylops.fista(peer, d.ravel(), callback=check, **options), error_of, 1e-4
    )
    ours = our_race(iv.fista, error_of, 1e-4, G, d, mu=mu)
    return row("sparse deconvolution, 256 × 1000", "PyLops fista", theirs, ours, 3)


def primal_dual(d: np.ndarray, isotropic: bool, tau: float = 2.5, balance: float = 0.35) -> Any:
    """The defaults were the quickest of a grid of steps and scalings of the gradient."""
    K = pylops.VStack([pylops_blur(d.shape), *(balance * D for D in pylops_differences(d.shape))])
    weight = TV_MU / balance
    edges = pyproximal.L21(2, weight) if isotropic else pyproximal.L1(weight)
    terms = pyproximal.VStack([pyproximal.L2(b=d.ravel(), sigma=2), edges], nn=[d.size, 2 * d.size])
    steps = tau, 0.99 / (tau * max(1, 8 * balance**2))
    start = np.zeros(d.size)
    return lambda check: PrimalDual(
        pyproximal.Box(), terms, K, start, *steps, niter=10**5, callback=check
    )


def split_bregman(d: np.ndarray, rho: float = 0.02, inner: int = 4) -> Any:
    """Anisotropic TV only. The defaults were the quickest of a grid of settings."""
    # PyLops minimises half of the misfit plus epsRL1² times each L1 term.
    options = {"epsRL1s": [(TV_MU / 2) ** 0.5] * 2, "lambdaRL1s": [rho] * 2, "tau": 1.6}
    options |= {"tol": 0, "iter_lim": inner, "preallocate": True}
    parts = pylops_blur(d.shape), d.ravel(), pylops_differences(d.shape)
    return lambda check: pylops.splitbregman(
        *parts, niter_outer=10**4, niter_inner=1, callback=check, **options
    )


def tv_rows() -> Iterator[list]:
    problem = problems.deblurring(SHAPE)
    G, d = problem.operator, problem.data
    for isotropic in (True, False):
        options = {"mu": TV_MU, "penalty": iv.TV(isotropic=isotropic)}
        error_of = excess(G, d, iv.admm(G, d, rtol=1e-4, **options), options["penalty"])
        peers = {"PyProximal PrimalDual": race(primal_dual(d, isotropic), error_of, 1e-3)}
        if not isotropic:  # it is stopped once it has clearly lost
            limit = 1.2 * peers["PyProximal PrimalDual"].seconds
            peers["PyLops splitbregman"] = race(split_bregman(d), error_of, 1e-3, limit)
        fastest = min(peers, key=lambda name: peers[name])
        work = f"TV deblurring, 512², {'isotropic' if isotropic else 'anisotropic'}"
        ours = our_race(iv.admm, error_of, 1e-3, G, d, **options)
        yield row(work, fastest, peers[fastest], ours, 20)


def main(parts: str = "tikhonov sparse tv") -> None:
    def rows() -> Iterator[list]:
        yield from tikhonov_rows() if "tikhonov" in parts else ()
        yield from [sparse_row()] if "sparse" in parts else ()
        yield from tv_rows() if "tv" in parts else ()

    print_table("Solvers, to 1e-4 in the model (Tikhonov) or in J, and 1e-3 for TV", HEADER, rows())


if __name__ == "__main__":
    main(*sys.argv[1:])
