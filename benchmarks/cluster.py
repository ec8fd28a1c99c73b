"""One tomography solved locally and on one and two one-thread workers, with its traffic."""

import contextlib
import functools
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import dask
import numpy as np
import psutil
from distributed import Client, LocalCluster

import inverseops as iv
from inverseops.core._memory import format_bytes
from inverseops.distributed import DistributedStack, map_problems

from .measure import best_time, duration, print_table, relative_error, verdict

CELLS, ANGLES, BLOCKS, ITERATIONS = 512, 1792, 8, 4
ROUNDS = 3


class Run(NamedTuple):
    iteration: float  # seconds
    moved: float  # bytes an iteration
    call: float  # seconds
    model: Any


def fan_of_angles(block: int) -> iv.Operator:
    angles = np.linspace(0, np.pi, ANGLES, endpoint=False)[block::BLOCKS]
    return iv.StraightRays.parallel_beam(iv.Grid((CELLS, CELLS)), angles, CELLS)


BUILDERS = [functools.partial(fan_of_angles, block) for block in range(BLOCKS)]


@contextlib.contextmanager
def workers(count: int) -> Iterator[Client]:
    with (
        # By default a worker hands freed memory back at once, and then pays to fault it in again.
        dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}),
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def loopback_bytes() -> int:
    """Every hop between client, scheduler and workers, with its headers and the heartbeats."""
    counters = psutil.net_io_counters(pernic=True)
    return sum(counters[name].bytes_sent for name in ("lo", "lo0") if name in counters)


def solve(G: iv.Operator, d: Any) -> Run:
    marks = []

    def mark(state: iv.State) -> bool:
        marks.append((time.perf_counter(), loopback_bytes()))
        return state.iteration == ITERATIONS

    start = time.perf_counter()
    fit = iv.cgls(G, d, mu=1.0, callback=mark, progress=False)
    seconds, moved = np.diff(marks, axis=0).min(axis=0)
    return Run(seconds, moved, time.perf_counter() - start, fit.model)


def best_runs(d: Any, local: iv.Operator, clients: list[Client]) -> dict[tuple[str, str], Run]:
    """The cases take turns, so that a slow spell of the machine does not fall on one of them."""
    with contextlib.ExitStack() as stacks:
        cases = {("local", "driver"): (local, d)}
        for count, client in enumerate(clients, 1):
            G = stacks.enter_context(DistributedStack(BUILDERS, client))
            G.gram @ np.ones(G.model_shape)  # loads the kernels
            cases[str(count), "driver"] = G, d
            cases[str(count), "cluster"] = G, client.scatter(G.split(d), hash=False)
        rounds = [[solve(*case) for case in cases.values()] for _ in range(ROUNDS)]
    return {
        name: Run(*np.min([run[:3] for run in runs], axis=0), runs[0].model)
        for name, *runs in zip(cases, *rounds, strict=True)
    }


def overheads(count: int, client: Client) -> list[str]:
    """The cost of round trips that compute next to nothing."""
    trips = []
    for size in (1, CELLS**2):
        with DistributedStack([functools.partial(iv.Identity, size)] * count, client) as G:
            trips.append(best_time(functools.partial(G.gram.matvec, np.ones(size)), 1.0))
    trips.append(best_time(lambda: map_problems(abs, range(200), client)) / 200)
    return [str(count), *map(duration, trips)]


def targets(local: float, one: float, two: float) -> list[str]:
    cost, gain = one / local, one / two
    return [f"{cost:.2f} {verdict(cost <= 1.15)}", f"{gain:.2f} {verdict(gain >= 1.6)}"]


def main() -> None:
    iv.set_threads(1)
    G = iv.VStack([build() for build in BUILDERS])
    x = np.linspace(-1, 1, CELLS)
    d = G @ (np.hypot(x[:, None] - 0.1, 1.3 * x) < 0.7)
    G.H @ d
    with workers(1) as one, workers(2) as two:
        runs = best_runs(d, G, [one, two])
        trips = [overheads(1, one), overheads(2, two)]
    local = runs["local", "driver"]
    print_table(
        f"cgls on {G.shape[0]:,} rays and {G.shape[1]:,} cells",
        ["workers", "data on", "iteration", "whole call", "bytes an iteration", "model differs by"],
        (
            [
                *case,
                duration(run.iteration),
                duration(run.call),
                format_bytes(run.moved),
                f"{relative_error(run.model, local.model):.0e}",
            ]
            for case, run in runs.items()
        ),
    )
    print_table(
        "Targets",
        [
            "data on",
            "time of",
            "one worker / local (at most 1.15)",
            "one worker / two (at least 1.6)",
        ],
        (
            [
                at,
                span,
                *targets(*(getattr(run, span) for run in (local, runs["1", at], runs["2", at]))),
            ]
            for at in ("driver", "cluster")
            for span in ("iteration", "call")
        ),
    )
    print_table(
        "Overheads, with next to nothing to compute",
        ["workers", "Gram, one unknown", f"Gram, {G.shape[1]:,} unknowns", "one task of many"],
        trips,
    )


if __name__ == "__main__":
    main()
