"""One loop for every algorithm: stopping, history, callbacks and progress."""

from __future__ import annotations

import contextlib
import enum
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import Array
from ..objective._pieces import value_at
from ..objective._problem import Problem

# Where iterations are this cheap, a default solve goes on past its tolerance: for as many
# iterations again, or until it has gained this much.
_CHEAP_SIZE = 10_000
_POLISH = 1e-5
_MOST_POLISH = 500
_TRIAL_ITERATIONS = 2000


class Status(enum.Enum):
    """Why a solver stopped."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "reached max_iterations"
    STALLED = "stalled"
    NOT_FINITE = "met NaN or infinity"
    INCONSISTENT = "found no model that fits the data exactly"
    STOPPED = "stopped by the callback"
    INTERRUPTED = "interrupted"


class Iterate(NamedTuple):
    """What an algorithm yields, first for its start and then after each iteration."""

    x: Array  # the algorithm may go on to change it
    objective: float
    error: float = math.inf  # relative, as estimated; infinite where it was not measured
    notes: Mapping[str, Any] = MappingProxyType({})


class Method(NamedTuple):
    """An algorithm set up on a problem, with its default limits."""

    name: str
    iterates: Iterator[Iterate]
    rtol: float = 0.0
    max_iterations: int = 1


@dataclass(frozen=True)
class State:
    """What a callback sees after each iteration.

    Attributes
    ----------
    model : ndarray
        A copy of the current model.
    iteration : int
        Counted from 1.
    objective, mu : float
    """

    model: Array
    iteration: int
    objective: float
    mu: float


@dataclass
class Outcome:
    """A run so far; it stays `Status.INTERRUPTED` until the driver finishes it."""

    method: str
    mu: float
    last: Iterate
    status: Status = Status.INTERRUPTED
    history: list[float] = field(default_factory=list)
    error: float = math.inf
    rtol: float = 0.0

    def penalty(self, problem: Problem) -> float:
        """The penalty of the last iterate. A Prior's is known only to the method that solved it."""
        if problem.covariance is None:
            return value_at(problem.penalty, self.last.x)
        return self.last.notes.get("penalty", math.nan)


@dataclass(frozen=True)
class Driver:
    rtol: float | None = None
    max_iterations: int | None = None
    callback: Callable[[State], Any] | None = None
    progress: bool | None = None
    patience: int = sys.maxsize  # a cap on each method's own limit of iterations
    latest: list[Outcome] = field(default_factory=list)  # at most one; it outlives an exception

    @property
    def expects_iterations(self) -> bool:
        """Whether the caller asked for something that a direct solve would not give."""
        return self.max_iterations is not None or self.callback is not None

    def for_trials(self, rtol: float) -> Driver:
        """A driver for the rough, silent solves that a search for mu makes."""
        return Driver(rtol, progress=False, latest=self.latest, patience=_TRIAL_ITERATIONS)

    def run(self, method: Method, problem: Problem, mu: float) -> Outcome:
        outcome = Outcome(method.name, mu, next(method.iterates))
        self.latest[:] = [outcome]
        if self.rtol is None:
            outcome.rtol = max(method.rtol, 100 * problem.epsilon)
        else:
            outcome.rtol = max(self.rtol, 32 * problem.epsilon)
        with progress_bar(method.name, self.progress) as advance:
            outcome.status = self._iterate(method, problem, outcome, advance)
        return outcome

    def _iterate(
        self, method: Method, problem: Problem, outcome: Outcome, advance: Callable[[], Any]
    ) -> Status:
        limit = self.max_iterations
        if limit is None:
            limit = min(method.max_iterations, self.patience)
        polish = self.rtol is None and max(problem.size, problem.data_size) <= _CHEAP_SIZE
        polished = max(_POLISH * outcome.rtol, 32 * problem.epsilon)
        polish_until, spent = None, problem.forward.products
        for iteration in range(limit + 1):
            if iteration:
                if (following := next(method.iterates, None)) is None:
                    return Status.STALLED if polish_until is None else Status.CONVERGED
                outcome.last = following
                advance()
            x, objective, error, _ = outcome.last
            outcome.history.append(objective)
            if not math.isfinite(objective) or math.isnan(error):
                return Status.NOT_FINITE
            stop = iteration and self._asks_to_stop(problem, x, iteration, objective, outcome.mu)
            if error < math.inf:
                outcome.error = error
            if error <= outcome.rtol:
                if polish_until is None:
                    polish_until = iteration + min(iteration, _MOST_POLISH)
                    products = 2 * problem.forward.products - spent + _MOST_POLISH
                enough = iteration >= polish_until or problem.forward.products > products
                if not polish or error <= polished or enough:
                    return Status.CONVERGED
            if stop:
                return Status.STOPPED
        return Status.MAX_ITERATIONS if polish_until is None else Status.CONVERGED

    def _asks_to_stop(self, problem: Problem, x: Array, *facts: Any) -> bool:
        if self.callback is None:
            return False
        answer = self.callback(State(problem.model(x), *facts))
        return isinstance(answer, bool | np.bool_) and bool(answer)


def direct(name: str, solve: Callable[[], Iterate], start: Iterate) -> Method:
    """A direct solve, as a method of one iteration."""

    def iterates() -> Iterator[Iterate]:
        yield start
        yield solve()._replace(error=0.0)

    return Method(name, iterates())


@contextlib.contextmanager
def progress_bar(
    description: str, shown: bool | None, total: int | None = None
) -> Iterator[Callable[..., Any]]:
    """Yields a function that advances the bar. By default only a watched, long job shows one."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (watched if shown is None else shown):
        yield lambda steps=1: None
        return
    from tqdm import tqdm  # the text bar works in notebooks too, and needs no widgets

    with tqdm(desc=description, total=total, delay=0 if shown else 2, leave=bool(shown)) as bar:
        yield bar.update
