"""Sampling, transforms, derivatives and convolution against PyLops and the machine's limits."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pylops
import scipy.fft
from pylops import signalprocessing

import inverseops as iv
from inverseops.core._arrays import Array, random_normal

from .measure import best_time, duration, print_table, relative_error, verdict

SECONDS = 0.06
IMAGE = (1000, 1000)


class Pair(NamedTuple):
    """One of our operators, and its twin in PyLops at each setting that might be the fastest."""

    name: str
    ours: iv.Operator
    twins: list[Any]
    # The twin differs at the edges, so only the interiors of forward products are compared.
    edges_differ: bool = False
    twin_scale: float = 1.0


def random(shape: tuple[int, ...], dtype: Any = float) -> Array:
    return random_normal(np.random.default_rng(0), shape, dtype)


def inputs(G: iv.Operator) -> tuple[Array, Array]:
    return random(G.model_shape, float if G.real_linear else G.dtype), random(G.data_shape, G.dtype)


def time_of(product: Callable[[Array], Any], x: Array) -> float:
    repeats = max(1, 20_000 // x.size)  # so that reading the clock is no part of a short product

    def work() -> None:
        for _ in range(repeats):
            product(x)

    return best_time(work, SECONDS, rounds=1) / repeats


def our_times(G: iv.Operator) -> Array:
    m, d = inputs(G)
    return np.array([time_of(G.__matmul__, m), time_of(G.H.__matmul__, d)])


def twin_times(pair: Pair) -> Array:
    """Through ``matvec`` on flat arrays, which is the twin's call with the least overhead."""
    m, d = (x.ravel() for x in inputs(pair.ours))
    return np.min([[time_of(T.matvec, m), time_of(T.rmatvec, d)] for T in pair.twins], axis=0)


def race(pair: Pair) -> Array:
    """Our times and the twin's, taken in turns so that a slow spell does not fall on one side."""
    return np.min([[our_times(pair.ours), twin_times(pair)] for _ in range(5)], axis=0)


def disagreement(pair: Pair) -> str:
    G, twin = pair.ours, pair.twins[0]
    m, d = inputs(G)
    ours, theirs = G @ m, twin.matvec(m.ravel()).reshape(G.data_shape) / pair.twin_scale
    if pair.edges_differ:
        return f"{relative_error(ours[1:-1, 1:-1], theirs[1:-1, 1:-1]):.0e} (inside)"
    adjoint = relative_error(G.H @ d, twin.rmatvec(d.ravel()))
    return f"{max(relative_error(ours, theirs), adjoint):.0e}"


def dft(shape: tuple[int, int]) -> Pair:
    twins = [signalprocessing.FFT2D(shape, engine=engine) for engine in ("scipy", "numpy")]
    return Pair("DFT", iv.DFT(shape), twins)


def gradient(shape: tuple[int, int]) -> Pair:
    return Pair("Gradient", iv.Gradient(shape), [pylops.Gradient(shape, kind="forward")])


def blur(shape: tuple[int, int], kernel: Array, name: str) -> Pair:
    origin = [k // 2 for k in kernel.shape]
    twin = signalprocessing.Convolve2D(shape, kernel, origin, method="fft")
    return Pair(f"Convolution, {name}", iv.Convolution(shape, kernel), [twin])


def wavelet(shape: tuple[int, ...], taps: int) -> Pair:
    kernel = random((taps,))
    methods = ["direct", "fft"] if len(shape) == 1 else ["fft", "overlapadd"]
    twins = [signalprocessing.Convolve1D(shape, kernel, taps // 2, method=way) for way in methods]
    return Pair(f"Convolution, {taps} taps along {shape}", iv.Convolution(shape, kernel), twins)


def sampled_synthesis(n: int) -> Pair:
    kept = np.flatnonzero(np.random.default_rng(0).random(n) < 0.15)
    T = pylops.Restriction(n, kept, dtype="complex128")
    twins = [T @ signalprocessing.FFT(n, engine=engine).H for engine in ("scipy", "numpy")]
    return Pair("Sampling @ DFT.H", iv.Sampling(n, kept) @ iv.DFT(n).H, twins)


def catalogue() -> Iterator[Pair]:
    for shape, axis in (((10**6,), 0), (IMAGE, 0), (IMAGE, 1)):
        kept = np.flatnonzero(np.random.default_rng(0).random(shape[axis]) < 0.5)
        twin = pylops.Restriction(shape, kept, axis)
        yield Pair(f"Sampling, axis {axis} of {shape}", iv.Sampling(shape, kept, axis), [twin])
    yield Pair("DFT, one axis", iv.DFT(10**6), [signalprocessing.FFT(10**6, engine="scipy")])
    yield dft(IMAGE)
    # PyLops weights the frequencies that have a negative twin by √2, which makes it an isometry.
    real = signalprocessing.FFT2D(IMAGE, real=True, engine="scipy", dtype="float64")
    yield Pair("RealDFT", iv.RealDFT(IMAGE), [real], edges_differ=True, twin_scale=math.sqrt(2))
    cosine = signalprocessing.DCT(IMAGE, workers=iv.get_threads())
    yield Pair("DCT", iv.DCT(IMAGE), [cosine])
    for axis in (0, 1):
        first = iv.FirstDerivative(IMAGE, axis, boundary="reflect")
        twin = pylops.FirstDerivative(IMAGE, axis, kind="forward")
        yield Pair(f"FirstDerivative, axis {axis}", first, [twin])
        second = iv.SecondDerivative(IMAGE, axis, boundary="reflect")
        twin = pylops.SecondDerivative(IMAGE, axis)
        yield Pair(f"SecondDerivative, axis {axis}", second, [twin], edges_differ=True)
    yield gradient(IMAGE)
    yield Pair("Laplacian", iv.Laplacian(IMAGE), [pylops.Laplacian(IMAGE)], edges_differ=True)
    yield wavelet((10**6,), 5)
    yield wavelet((10**6,), 101)
    yield wavelet(IMAGE, 41)
    yield blur(IMAGE, random((5, 5)), "5²")
    yield blur(IMAGE, np.outer(np.hanning(15), np.hanning(15)), "separable 15²")
    yield blur(IMAGE, random((31, 31)), "31²")


def twin_rows() -> Iterator[list[str]]:
    for pair in catalogue():
        ours, theirs = race(pair)
        ratios = theirs / ours
        times = [" / ".join(map(duration, side)) for side in (ours, theirs)]
        shown = " / ".join(f"{ratio:.2f}×" for ratio in ratios)
        yield [pair.name, *times, shown, disagreement(pair), verdict(ratios.min() >= 1)]


def target_rows() -> Iterator[list[str]]:
    square, one_product, both = (1024, 1024), np.array([1, 0]), np.array([1, 1])
    for pair, work, counted, target in (
        (sampled_synthesis(256), "256 samples, one product", one_product, 2),
        (dft(square), "1024², one product", one_product, 1.8),
        (blur(square, random((31, 31)), "31²"), "1024², forward + adjoint", both, 2.5),
        (gradient(square), "1024², forward + adjoint", both, 8),
    ):
        ours, theirs = race(pair) @ counted
        iv.set_threads(1)
        alone = our_times(pair.ours) @ counted
        iv.set_threads(None)
        ratios = [f"{theirs / ours:.1f}×", f"{theirs / alone:.1f}×", f"{target}×"]
        times = duration(ours), duration(theirs)
        met = verdict(theirs / ours >= target)
        yield [f"{pair.name}, {work}", *times, *ratios, disagreement(pair), met]


def limit_rows() -> Iterator[list[str]]:
    def copy(G: iv.Operator) -> tuple[str, float]:
        return "copy of the same traffic", time_of(np.copy, np.ones(sum(G.shape) // 2))

    def bare(name: str, dtype: Any = float) -> Callable[[iv.Operator], tuple[str, float]]:
        transform, x = getattr(scipy.fft, name), random(IMAGE, dtype)
        return lambda _: (name, time_of(lambda x: transform(x, workers=iv.get_threads()), x))

    def round_trip(_: iv.Operator) -> tuple[str, float]:
        with scipy.fft.set_workers(iv.get_threads()):
            seconds = time_of(lambda x: scipy.fft.irfft2(scipy.fft.rfft2(x)), random(IMAGE))
        return "rfft2 + irfft2, unpadded", seconds

    grid = iv.Grid(IMAGE)
    for name, G, limit in (
        ("Sampling", iv.Sampling(IMAGE, np.arange(0, IMAGE[0], 2), axis=0), copy),
        ("FirstDerivative", iv.FirstDerivative(IMAGE), copy),
        ("SecondDerivative", iv.SecondDerivative(IMAGE), copy),
        ("Gradient", iv.Gradient(IMAGE), copy),
        ("Laplacian", iv.Laplacian(IMAGE), copy),
        ("DFT", iv.DFT(IMAGE), bare("fft2", complex)),
        ("RealDFT", iv.RealDFT(IMAGE), bare("rfft2")),
        ("DCT", iv.DCT(IMAGE), bare("dctn")),
        ("Convolution, 3²", iv.Convolution(IMAGE, random((3, 3))), copy),
        ("Convolution, 31²", iv.Convolution(IMAGE, random((31, 31))), round_trip),
        ("GaussianCovariance, 10 cells long", iv.GaussianCovariance(grid, 1, 10), round_trip),
        ("ExponentialCovariance, the same", iv.ExponentialCovariance(grid, 1, 10), round_trip),
    ):
        ours, (what, floor) = our_times(G), limit(G)
        ratios = " / ".join(f"{seconds / floor:.1f}×" for seconds in ours)
        yield [name, " / ".join(map(duration, ours)), what, duration(floor), ratios]


def dense_rows() -> Iterator[list[str]]:
    for size in (256, 512, 1024, 4096):
        F, x = iv.DFT(size), random((size,), complex)
        roots = np.exp(-2j * np.pi * np.arange(size) / size) / math.sqrt(size)
        matrix = roots[np.outer(np.arange(size), np.arange(size)) % size]
        fast, slow = time_of(F.__matmul__, x), time_of(matrix.__matmul__, x)
        error = relative_error(F @ x, matrix @ x)
        yield [str(size), duration(fast), duration(slow), f"{slow / fast:.0f}×", f"{error:.0e}"]


def main() -> None:
    warnings.filterwarnings("ignore", module="pylops")
    print_table(
        "Operators against their targets",
        ["work", "ours", "PyLops", "ratio", "one thread", "target", "difference", ""],
        target_rows(),
    )
    print_table(
        "Operators at 1e6 samples, forward / adjoint",
        ["operator", "ours", "PyLops", "ratio", "difference", "no slower"],
        twin_rows(),
    )
    print_table(
        "Operators at 1000² against the machine's limit, forward / adjoint",
        ["operator", "ours", "limit", "its time", "ours over the limit"],
        limit_rows(),
    )
    print_table(
        "FFT against dense DFT products", ["M", "FFT", "dense", "ratio", "difference"], dense_rows()
    )


if __name__ == "__main__":
    main()
