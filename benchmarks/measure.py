"""Timing, memory and tables, shared by every benchmark."""

import contextlib
import multiprocessing
import resource
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np


def best_time(work: Callable[[], Any], seconds: float = 0.4, rounds: int = 3) -> float:
    """The fastest warm call, over at least ``rounds`` calls and ``seconds`` in all."""
    work()
    times: list[float] = []
    while len(times) < rounds or sum(times) < seconds:
        times.append(timed(work)[0])
    return min(times)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


@contextlib.contextmanager
def time_limit(seconds: int) -> Iterator[None]:
    """Raise TimeoutError after so long. Unlike max_seconds, that changes no route."""

    def give_up(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of ``function`` and the peak resident memory of its process, in bytes."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, function, *arguments).result()


def _with_peak_memory(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = function(*arguments)
    if sys.platform != "linux":
        return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Linux carries ru_maxrss over from the parent; VmHWM belongs to this process alone.
    with open("/proc/self/status") as status:
        return result, next(1024.0 * int(row.split()[1]) for row in status if "VmHWM" in row)


def relative_error(value: Any, truth: Any) -> float:
    return float(np.linalg.norm(np.ravel(value) - np.ravel(truth)) / np.linalg.norm(truth))


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def verdict(met: bool) -> str:
    return "met" if met else "MISS"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, row by row as each is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
