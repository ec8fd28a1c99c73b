"""Timing a solver up to the moment that its model is good enough."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from benchmarks.measure import duration, verdict

Check = Callable[[Any], None]
HEADER = ["work", "peer", "peer's time (error)", "ours (error)", "ratio", "one thread", "target"]


class Finish(NamedTuple):
    seconds: float
    iterations: int
    error: float

    def __str__(self) -> str:
        return f"{duration(self.seconds)} ({self.error:.1e})"


class _Over(BaseException):
    pass


def race(
    run: Callable[[Check], Any], error_of: Callable[[Any], float], goal: float, limit: float = 120
) -> Finish:
    """``run`` passes each iterate to a check, whose own time is not counted.

    A solver that has not arrived after ``limit`` seconds finishes with the error that it has then.
    """
    finish, resumed = Finish(0.0, 0, math.inf), time.perf_counter()

    def check(model: Any) -> None:
        nonlocal finish, resumed
        seconds = finish.seconds + time.perf_counter() - resumed
        finish = Finish(seconds, finish.iterations + 1, error_of(model))
        if finish.error <= goal or seconds > limit:
            raise _Over
        resumed = time.perf_counter()

    with contextlib.suppress(_Over), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run(check)
    return finish


def row(work: str, peer: str, theirs: Finish, ours: Callable[[], Finish], target: float) -> list:
    """Ours runs warm on both cores, then on one."""
    import inverseops as iv

    both = min(ours() for _ in range(2))
    iv.set_threads(1)
    one = ours()
    iv.set_threads(None)
    ratio = theirs.seconds / both.seconds
    ratios = f"{ratio:.1f}×", f"{theirs.seconds / one.seconds:.1f}×"
    goal = f"{target}×, {verdict(ratio >= target)}" if target else "none"
    return [work, peer, theirs, both, *ratios, goal]
