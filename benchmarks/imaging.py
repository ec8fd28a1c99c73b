"""Deblurring, denoising, deconvolution and MRI, each against the tool that is made for it."""

import itertools
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pylops
import pyproximal
import scipy.sparse.linalg
from pylops.optimization.leastsquares import regularized_inversion
from pyproximal.optimization.primaldual import PrimalDual

import inverseops as iv
from inverseops import problems

from .field import mri_brain
from .field.report import data_folder
from .measure import relative_error
from .race import Check, Contest, excess, loosest, print_contests, race

SHAPE = (512, 512)
# Each mu is close to what the discrepancy principle gives at 1% noise.
SMOOTHING_MU, TV_MU = 1e-2, 2.7e-3
_taps = np.exp(-0.5 * (np.arange(-8, 9) / 2) ** 2)
KERNEL = np.outer(_taps, _taps) / _taps.sum() ** 2  # the blur of problems.deblurring


def pylops_blur() -> Any:
    return pylops.signalprocessing.Convolve2D(SHAPE, KERNEL, offset=(8, 8), method="fft")


def pylops_differences() -> list[Any]:
    return [pylops.FirstDerivative(SHAPE, axis=axis, kind="forward") for axis in (0, 1)]


def periodic_differences(shape: tuple[int, ...]) -> iv.Operator:
    return iv.VStack([iv.FirstDerivative(shape, axis, boundary="periodic") for axis in (0, 1)])


def just_enough(run: Callable[[Check], Any], solve: Callable[[int], Any], error_of: Any) -> Any:
    """A peer with no callback, given the iterations that ``run`` shows the same method to need."""
    return lambda: loosest(solve, itertools.count(race(run, error_of).iterations), error_of)


def tikhonov(boundary: str = "zero") -> Iterator[Contest]:
    d = problems.deblurring(SHAPE, boundary=boundary).data

    def operators() -> tuple[iv.Operator, iv.Operator]:
        W = iv.Gradient(SHAPE) if boundary == "zero" else periodic_differences(SHAPE)
        return iv.Convolution(SHAPE, KERNEL, boundary=boundary), W

    def ours(solver: Any = iv.invert, **options: Any) -> np.ndarray:
        G, W = operators()
        return solver(G, d, mu=SMOOTHING_MU, penalty=iv.L2(W), **options).model

    def theirs(count: int) -> np.ndarray:
        limits = {"iter_lim": count, "atol": 0, "btol": 0}
        if boundary == "zero":
            parts = pylops_blur(), d.ravel(), pylops_differences()
            return regularized_inversion(*parts, epsRs=[SMOOTHING_MU**0.5] * 2, **limits)[0]
        G, W = operators()
        system, right = iv.VStack([G, SMOOTHING_MU**0.5 * W]), np.pad(d.ravel(), (0, W.shape[0]))
        return scipy.sparse.linalg.lsqr(system, right, **limits)[0]

    error_of = partial(relative_error, truth=theirs(200))
    yield Contest(
        f"Tikhonov deblurring, 512², {boundary} boundary",
        "PyLops regularized_inversion" if boundary == "zero" else "SciPy lsqr on our operators",
        just_enough(
            lambda check: ours(iv.cgls, callback=lambda s: check(s.model)), theirs, error_of
        ),
        ours,
        error_of,
        10 if boundary == "zero" else 0,
    )


def periodic() -> Iterator[Contest]:
    return tikhonov("periodic")


def deconvolution() -> Iterator[Contest]:
    shape, rng = (256, 1000), np.random.default_rng(0)
    squared = (np.pi * 25 * 0.004 * np.arange(-20, 21)) ** 2
    wavelet = (1 - 2 * squared) * np.exp(-squared)
    G = iv.Convolution(shape, wavelet)
    d = G @ (rng.standard_normal(shape) * (rng.random(shape) < 0.03))
    d += 0.02 * d.std() * rng.standard_normal(shape)
    mu = 0.005 * 2 * abs(G.H @ d).max()

    def theirs(check: Check) -> None:
        peer = pylops.signalprocessing.Convolve1D(shape, wavelet, offset=20, method="fft")
        step = 1 / abs(np.fft.rfft(wavelet, 4096)).max() ** 2
        pylops.fista(peer, d.ravel(), callback=check, niter=10**4, eps=mu, alpha=step, tol=0)

    yield Contest(
        "sparse deconvolution, 256 × 1000",
        "PyLops fista",
        partial(race, theirs, error_of := excess(G, d, mu, iv.L1())),
        lambda: iv.invert(iv.Convolution(shape, wavelet), d, mu=mu, penalty=iv.L1()).model,
        error_of,
        3,
    )


def denoising() -> Iterator[Contest]:
    from skimage import data, restoration

    d, mu = data.camera() / 255 + np.random.default_rng(0).normal(0, 0.1, SHAPE), 0.2

    def theirs(count: int) -> np.ndarray:
        return restoration.denoise_tv_chambolle(d, mu / 2, eps=0, max_num_iter=count)

    counts = (round(400 * 1.1**power) for power in itertools.count())
    yield Contest(
        "TV denoising, 512²",
        "scikit-image",
        partial(loosest, theirs, counts, error_of := excess(iv.Identity(SHAPE), d, mu, iv.TV())),
        lambda: iv.invert(iv.Identity(SHAPE), d, mu=mu, penalty=iv.TV()).model,
        error_of,
        15,
    )


def primal_dual(d: np.ndarray, check: Check, tau: float = 2.5, balance: float = 0.35) -> None:
    """The defaults were the quickest of a grid of steps and scalings of the gradient."""
    K = pylops.VStack([pylops_blur(), *(balance * D for D in pylops_differences())])
    edges = pyproximal.L21(2, TV_MU / balance)
    terms = pyproximal.VStack([pyproximal.L2(b=d.ravel(), sigma=2), edges], nn=[d.size, 2 * d.size])
    steps = tau, 0.99 / (tau * max(1, 8 * balance**2))
    PrimalDual(pyproximal.Box(), terms, K, np.zeros(d.size), *steps, niter=10**5, callback=check)


def deblurring() -> Iterator[Contest]:
    problem = problems.deblurring(SHAPE)
    d, error_of = problem.data, excess(problem.operator, problem.data, TV_MU, iv.TV())
    yield Contest(
        "TV deblurring, 512²",
        "PyProximal PrimalDual",
        partial(race, partial(primal_dual, d), error_of),
        lambda: iv.invert(iv.Convolution(SHAPE, KERNEL), d, mu=TV_MU, penalty=iv.TV()).model,
        error_of,
        10,
    )


def stepping(app: Any, check: Check) -> None:
    while True:
        app.alg.update()
        check(app.x)


def mri() -> Iterator[Contest]:
    """SigPy's TV is anisotropic, and wraps round the edges. Each side is judged on its own J."""
    from sigpy.mri.app import SenseRecon, TotalVariationRecon

    if (folder := data_folder()) is None:
        return
    kspace, maps, _ = mri_brain.read(folder)
    sampled, damping, weight = kspace != 0, 0.01, 2e-3
    quiet = {"show_pbar": False, "max_iter": 10**5}

    def operator() -> iv.Operator:
        return iv.Sampling(kspace.shape, sampled) @ mri_brain.through_coils(maps)

    exact = SenseRecon(kspace.astype(complex), maps, damping, show_pbar=False, max_iter=150).run()
    error_of = partial(relative_error, truth=exact)
    yield Contest(
        "SENSE, 8 coils, 230 × 180",
        "SigPy",
        just_enough(
            lambda check: stepping(SenseRecon(kspace, maps, damping, **quiet), check),
            lambda n: SenseRecon(kspace, maps, damping, show_pbar=False, max_iter=n).run(),
            error_of,
        ),
        lambda: iv.invert(operator(), kspace[sampled], mu=damping).model,
        error_of,
        1.5,
    )

    def theirs(check: Check) -> None:
        stepping(TotalVariationRecon(kspace, maps, weight, **mri_brain.STEPS, **quiet), check)

    problem, penalty = (operator(), kspace[sampled], 2 * weight), iv.TV(isotropic=False)
    yield Contest(
        "TV on the same",
        "SigPy",
        partial(race, theirs, excess(*problem, iv.L1(periodic_differences(maps.shape[1:])))),
        lambda: iv.invert(operator(), kspace[sampled], mu=2 * weight, penalty=penalty).model,
        excess(*problem, penalty),
        2,
    )


CONTESTS = mri, denoising, deblurring, tikhonov, periodic, deconvolution

if __name__ == "__main__":
    print_contests("Images and traces", CONTESTS, sys.argv[1:])
