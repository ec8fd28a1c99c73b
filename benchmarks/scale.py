"""Growth with size, the largest solves, and start-up."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import inverseops as iv

from .measure import duration, in_fresh_process, print_table, timed, verdict
from .surveys import crossing_rays

Row = list[Any]
SOLVERS = {
    "cgls": partial(iv.cgls, mu=1e-3),
    "tikhonov, gradient": lambda G, d, **options: iv.tikhonov(
        G, d, mu=1e-2, penalty=iv.L2(iv.Gradient(d.shape)), **options
    ),
    "fista": partial(iv.fista, mu=1e-2),
    "admm, TV": partial(iv.admm, mu=3e-3, penalty=iv.TV()),
}
# Every compiled kernel that a first tomography and a first deblurring need.
FIRST_RUN = """
import inverseops as iv
for problem in iv.problems.ct(192), iv.problems.deblurring(192):
    iv.invert(problem.operator, problem.data, mu=1e-3, penalty=iv.TV(), max_iterations=2)
"""


def blurred_stripes(side: int, dtype: type = float) -> tuple[iv.Operator, np.ndarray]:
    taps = np.exp(-0.5 * (np.arange(-8, 9) / 2) ** 2)
    G = iv.Convolution((side, side), np.outer(taps, taps) / taps.sum() ** 2)
    stripes = (np.arange(side) // 20 % 3).astype(dtype)
    return G, G @ np.outer(stripes, stripes)


def iteration_and_memory(name: str, side: int) -> tuple[float, float]:
    """The median time of an iteration, and the most that the solve allocates at once."""
    G, d = blurred_stripes(side)
    solve, marks = partial(SOLVERS[name], G, d, rtol=0), []
    solve(max_iterations=12, callback=lambda _: marks.append(time.perf_counter()))
    tracemalloc.start()
    solve(max_iterations=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return float(np.median(np.diff(marks))), peak


def growth_rows() -> Iterator[Row]:
    for name in SOLVERS:
        (quick, small), (slow, large) = (iteration_and_memory(name, side) for side in (1000, 3162))
        vectors = large / (8 * 3162**2)
        yield [
            name,
            f"{duration(quick)}, {duration(slow)}",
            f"{slow / quick:.1f}×, {verdict(slow <= 15 * quick)}",
            f"{large / small:.1f}×, {verdict(large <= 11 * small)}",
            f"{vectors:.1f}" + f", {verdict(vectors <= 8)}" * (name == "cgls"),
        ]


def large_solve(tomography: bool) -> tuple[float, float]:
    """The time of an iteration, and the share of the data's norm that is left after five."""
    warnings.simplefilter("ignore", iv.ConvergenceWarning)
    if tomography:
        G = crossing_rays((256, 256, 256), 10**6)
        d = G @ np.ones(G.model_shape, np.float32)
    else:
        G, d = blurred_stripes(10_000, np.float32)
    seconds, fit = timed(lambda: iv.tikhonov(G, d, mu=1e-3, max_iterations=5))
    return seconds / fit.iterations, (fit.misfit / fit.history[0]) ** 0.5


def size_rows() -> Iterator[Row]:
    for name, limit in ("deblurring, 10⁸ unknowns", 4.5), ("tomography, 256³ cells, 10⁶ rays", 2):
        (seconds, left), peak = in_fresh_process(large_solve, "rays" in name)
        memory = f"{peak / 1e9:.2f} GB", f"{limit} GB, {verdict(peak < limit * 1e9)}"
        yield [name, duration(seconds), f"{left:.1%}", *memory]


def process_time(code: str, **environment: str) -> float:
    command = [sys.executable, "-W", "ignore", "-c", code]
    environment["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package has its bytecode
    return timed(lambda: subprocess.run(command, check=True, env=os.environ | environment))[0]


def start_rows() -> Iterator[Row]:
    imports = "import inverseops", "import scipy.fft, scipy.sparse.linalg", "pass"
    times = np.min([[process_time(code) for code in imports] for _ in range(7)], axis=0)
    ours, theirs = times[:2] - times[2]
    ratio = f"{duration(ours)}, {ours / theirs:.2f}× `{imports[1]}`"
    yield [f"`{imports[0]}`", ratio, f"1.3×, {verdict(ours <= 1.3 * theirs)}"]
    with tempfile.TemporaryDirectory() as cache:
        first, later = (process_time(FIRST_RUN, NUMBA_CACHE_DIR=cache) for _ in range(2))
    compiling = first - later
    yield [
        "compiling for rays, blur and TV",
        duration(compiling),
        f"15 s, {verdict(compiling < 15)}",
    ]
    yield ["the same script, from the cache", duration(later), ""]


def main() -> None:
    header = ["solver", "an iteration", "time (≤ 15×)", "memory (≤ 11×)", "vectors held"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", iv.ConvergenceWarning)
        print_table("Deblurring, from 10⁶ to 10⁷ unknowns", header, growth_rows())
    header = ["work", "an iteration", "residual after five", "peak memory", "target"]
    print_table("Large solves in float32", header, size_rows())
    print_table("Start-up", ["work", "time", "target"], start_rows())


if __name__ == "__main__":
    main()
