"""Our call as a user types it, against a peer that is stopped as soon as it is good enough."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import inverseops as iv

from .measure import best_time, duration, print_table, verdict

GOAL = 1e-4  # for a peer: in the model if the problem is quadratic, and otherwise in J
SECONDS = 1.5  # of calls at least, of which the quickest counts
LIMIT = 120  # seconds, after which a peer finishes with the error that it has then
HEADER = ["work", "peer", "peer's time (error)", "ours (error)", "ratio", "one thread", "target"]

Check = Callable[[Any], None]
Error = Callable[[Any], float]


class Finish(NamedTuple):
    seconds: float
    iterations: int
    error: float

    def __str__(self) -> str:
        return f"{duration(self.seconds)} ({self.error:.0e})"


class Contest(NamedTuple):
    work: str
    peer: str
    theirs: Callable[[], Finish]
    ours: Callable[[], Any]  # builds the operator, and returns what ``error_of`` takes
    error_of: Error
    target: float = 0.0

    def row(self) -> list[Any]:
        theirs, both = self.theirs(), finish(self.ours, self.error_of)
        iv.set_threads(1)
        one = best_time(self.ours, SECONDS)
        iv.set_threads(None)
        ratios = [theirs.seconds / seconds for seconds in (both.seconds, one)]
        goal = f"{self.target:g}×, {verdict(ratios[0] >= self.target)}" if self.target else ""
        return [self.work, self.peer, theirs, both, *(f"{r:.3g}×" for r in ratios), goal]


def print_contests(
    title: str, makers: Iterable[Callable[[], Iterator[Contest]]], names: Sequence[str]
) -> None:
    """All of them, or those whose functions are named."""
    chosen = (make for make in makers if not names or make.__name__ in names)
    print_table(title, HEADER, (contest.row() for make in chosen for contest in make()))


def finish(solve: Callable[[], Any], error_of: Error) -> Finish:
    """A whole call, warm."""
    return Finish(best_time(solve, SECONDS), 0, error_of(solve()))


def loosest(solve: Callable[[Any], Any], settings: Iterable[Any], error_of: Error) -> Finish:
    """A peer with the first of ``settings`` that reaches the goal."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it is stopped early on purpose
        enough = next(setting for setting in settings if error_of(solve(setting)) <= GOAL)
        return finish(lambda: solve(enough), error_of)


class _Over(BaseException):
    pass


def race(run: Callable[[Check], Any], error_of: Error, goal: float = GOAL) -> Finish:
    """``run`` passes each iterate to a check, whose own time is not counted."""
    reached, resumed = Finish(0.0, 0, math.inf), time.perf_counter()

    def check(model: Any) -> None:
        nonlocal reached, resumed
        seconds = reached.seconds + time.perf_counter() - resumed
        reached = Finish(seconds, reached.iterations + 1, error_of(model))
        if reached.error <= goal or seconds > LIMIT:
            raise _Over
        resumed = time.perf_counter()

    with contextlib.suppress(_Over), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run(check)
    return reached


def excess(G: Any, d: np.ndarray, mu: float, penalty: Any, **options: Any) -> Error:
    """J over its least value, less one. That value comes from a much tighter solve, in double."""
    G, d, least = iv.as_operator(G), d.astype(np.result_type(d, float)), []

    def error_of(model: np.ndarray) -> float:
        if not least:
            least.append(iv.invert(G, d, mu=mu, penalty=penalty, rtol=1e-6, **options).objective)
        model = np.reshape(model, G.model_shape).astype(np.result_type(model, float))
        misfit = iv.L2()((G @ model - d) / options.get("sigma", 1))
        return max((misfit + mu * penalty(model)) / least[0] - 1, 0)

    return error_of
