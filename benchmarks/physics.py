"""Rays beside ASTRA, the gridded operators beside PyLops, and the large cases that have no peer."""

import importlib.util
from collections.abc import Iterator
from typing import Any

import numpy as np
import pylops

import inverseops as iv
from inverseops.core._threads import limit_threads

from .measure import (
    best_time,
    duration,
    print_table,
    relative_error,
    timed,
    verdict,
)
from .surveys import crossing_rays

Row = tuple[Any, ...]


def main() -> None:
    print_table(
        "Rays: 512² cells, 360 × 512 rays, float32, forward + adjoint, no stored matrix",
        ["threads", "ours", "ASTRA CPU line", "ratio", "target", "difference"],
        rays_beside_astra(),
    )
    print_table(
        "Gridded operators at 10⁶ samples",
        ["operator", "product", "ours", "PyLops", "ratio", "target 1×", "difference"],
        beside_pylops(),
    )
    print_table(
        "Large operators",
        ["operator", "set-up + first product", "forward", "adjoint"],
        large_cases(),
    )


def rays_beside_astra() -> Iterator[Row]:
    if importlib.util.find_spec("astra") is None:
        print("ASTRA is not installed: pip install 'inverseops[bench]'")
        return
    import astra

    n, angles = 512, np.arange(360) * np.pi / 360
    image = np.random.default_rng(0).random((n, n), np.float32)
    beam = astra.create_proj_geom("parallel", 1.0, n, angles)
    projector = astra.create_projector("line", beam, astra.create_vol_geom(n, n))
    peer = astra.OpTomo(projector)
    theirs = best_time(lambda: peer.BP(peer.FP(image)), rounds=2)
    # ASTRA's x runs along a row and its y up the columns: a quarter turn from our axes.
    G = iv.StraightRays.parallel_beam(iv.Grid((n, n)), angles + np.pi / 2, n)
    difference = relative_error(G @ image, peer.FP(image))
    astra.projector.delete(projector)
    for threads in sorted({iv.get_threads(), 1}, reverse=True):
        with limit_threads(threads):
            ours = best_time(lambda: G.H @ (G @ image))
        target = f"5×: {verdict(theirs / ours >= 5)}" if threads > 1 else ""
        ratio = f"{theirs / ours:.1f}×"
        yield threads, duration(ours), duration(theirs), ratio, target, f"{difference:.0e}"


def twins() -> Iterator[tuple[str, iv.Operator, Any]]:
    rng, n, signal = np.random.default_rng(0), 10**6, pylops.signalprocessing
    line, plane = iv.Grid(n, origin=-0.5), iv.Grid((1000, 1000), origin=-0.5)
    yield "Integration", iv.Integration(iv.Grid(n, 0.5)), pylops.CausalIntegration(n, sampling=0.5)
    points = rng.uniform(0, n - 1, n)
    yield "Interpolation, 1-D", iv.Interpolation(line, points), signal.Interp(n, points)[0]
    points = rng.uniform(0, 999, (n, 2))
    yield (
        "Interpolation, 2-D",
        iv.Interpolation(plane, points),
        signal.Bilinear(points.T, plane.shape),
    )
    taps = np.exp(-0.1 * np.arange(-19, 20) ** 2)
    yield "GaussianKernel, 1-D", iv.GaussianKernel(line, alpha=0.1), signal.Convolve1D(n, taps, 19)
    peer = signal.Convolve2D(plane.shape, np.outer(taps, taps), (19, 19), method="fft")
    yield "GaussianKernel, 2-D", iv.GaussianKernel(plane, alpha=0.1), peer


def beside_pylops() -> Iterator[Row]:
    values = np.random.default_rng(1).normal(size=10**6)
    for name, G, peer in twins():
        for product, mine, other in (
            ("forward", G.matvec, peer.matvec),
            ("adjoint", G.rmatvec, peer.rmatvec),
        ):
            ours, theirs = (best_time(lambda f=f: f(values), 0.1) for f in (mine, other))
            difference = f"{relative_error(mine(values), other(values)):.0e}"
            ratio = f"{theirs / ours:.1f}×", verdict(ours <= theirs)
            yield name, product, duration(ours), duration(theirs), *ratio, difference


def large_cases() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    points, earth = rng.uniform(0, 1000, (10**5, 2)), iv.Grid((64, 64, 25), 50)
    stations = rng.uniform((0, 0, -100), (3200, 3200, 0), (200, 3))
    level = iv.Grid((64, 64, 1), 50, (0, 0, -50)).points
    times = rng.uniform(0, 1000, 10**5)
    cases = {
        "StraightRays, 256² cells, 50,000 rays": lambda: crossing_rays((256, 256), 50_000),
        "GaussianKernel, 1000² cells, 10⁵ points, width 2 cells": lambda: iv.GaussianKernel(
            iv.Grid((1000, 1000)), points, alpha=1 / 8
        ),
        "Gravity, 102,400 cells, 200 stations, stored": lambda: iv.Gravity(earth, stations),
        "the same, recomputed": lambda: iv.Gravity(earth, stations, max_bytes=0),
        "the same cells, 64² level stations, by FFTs": lambda: iv.Gravity(earth, level),
    }
    if importlib.util.find_spec("finufft"):
        cases["NonuniformDFT, 10⁵ × 10⁵, even frequencies"] = lambda: iv.NonuniformDFT(
            times, np.linspace(0, 50, 10**5)
        )
        cases["the same, irregular frequencies"] = lambda: iv.NonuniformDFT(times, times / 20)
    for name, make in cases.items():
        G = make()
        model = rng.normal(size=G.model_shape)
        products = product_times(G, model)
        yield name, duration(timed(lambda m=model, make=make: make() @ m)[0]), *products
        if isinstance(G, iv.StraightRays):
            for k in (16, 64):
                yield f"the same, {k} columns", "", *product_times(G, rng.random((G.shape[1], k)))


def product_times(G: iv.Operator, model: Any) -> tuple[str, str]:
    data = G @ model
    forward, adjoint = best_time(lambda: G @ model, 0.1, 1), best_time(lambda: G.H @ data, 0.1, 1)
    return duration(forward), duration(adjoint)


if __name__ == "__main__":
    main()
