"""One loop for every algorithm: when to test, when to hand over, history, callbacks, progress."""

from __future__ import annotations

import contextlib
import enum
import itertools
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from ..core._arrays import Array, Seed, at_precision
from ..core._progress import progress_bar
from ..core._vectors import norm
from ..linalg._null_space import least_norm
from ..linalg._sizes import EPSILON, MODERATE, ROUNDING, krylov_limit
from ..objective._pieces import value_at
from ..objective._problem import Problem
from ._decrement import Budget
from ._iterate import Iterate, Method, Stage
from ._optimality import examine

MODEL_RTOL = 1e-6  # A quadratic is solved to this tolerance, in the model and in J.
_OBJECTIVE_RTOL = 2e-5  # Any other problem is solved to this tolerance in J.
_EXACT_FIT_RTOL = 2e-6  # Basis pursuit is expected to recover a model, and not just a value.
_TRIAL_ITERATIONS = 2000  # A search for mu makes dozens of solves, and needs none of them exact.
# A search, and a trial in it, may take these shares of the seconds that are left.
_SEARCH_SHARE, _TRIAL_SHARE = 0.6, 0.2
_WINDOW = 6  # Progress is measured over the last 1/6 of a method's iterations.
# An iteration counts as at most this many steps, so that one on exact factors can finish.
_LONGEST_ITERATION = 10
_TEST_SHARE = 1 / 36  # On a large problem, a test begins with this share of the solve's steps.
_STALL = 4  # Progress of fewer machine epsilons than this is a stall.
_FEWEST_TO_STALL = 20  # Momentum and multipliers take this many iterations to start moving.


class Status(enum.Enum):
    """Why a solver stopped."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "reached max_iterations"
    MAX_SECONDS = "reached max_seconds"
    STALLED = "stalled"
    NOT_FINITE = "met NaN or infinity"
    INCONSISTENT = "found no model that fits the data exactly"
    STOPPED = "stopped by the callback"
    INTERRUPTED = "interrupted"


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
    searching : bool
        True during the search for mu, which has a count of its own, and a mu that changes.

    Examples
    --------
    >>> import inverseops as iv
    >>> states = []
    >>> _ = iv.cgls([[1.0]], [2], callback=states.append)
    >>> states[0].iteration, states[0].model
    (1, array([2.]))
    """

    model: Array
    iteration: int
    objective: float
    mu: float
    searching: bool = False


class Cut(Exception):
    """A search for mu has to end now."""

    def __init__(self, status: Status) -> None:
        self.status = status


# A watch is told of each step of a search, and how to get mu and x. It may raise `Cut`.
Watch: TypeAlias = Callable[..., Any]


@dataclass
class Outcome:
    """A run so far; it stays `Status.INTERRUPTED` until the driver finishes it."""

    problem: Problem
    method: str
    mu: float
    last: Iterate
    status: Status = Status.INTERRUPTED
    history: list[float] = field(default_factory=list)
    error: float = math.inf  # If the last iterate was tested, its relative error is at least this.
    rtol: float = 0.0

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    def penalty(self) -> float:
        if self.last.penalty is not None:
            return self.last.penalty
        return math.nan if self.problem.covariance else value_at(self.problem.penalty, self.last.x)

    def warm(self) -> Iterate:
        """A start for a solve at a nearby mu."""
        return Iterate(self.last.x, state=self.last.state, warm=self.last.warm)


@dataclass(frozen=True)
class Control:
    """The settings of a solve, none of which changes its minimum."""

    rtol: float | None = None
    max_iterations: int | None = None
    callback: Callable[[State], Any] | None = None
    progress: bool | None = None
    deadline: float = math.inf  # This is a time on the monotonic clock.
    preconditioner: Any = None
    rng: Seed = None
    patience: int = sys.maxsize  # This caps each method's own limit of iterations.
    want_minimum_norm: bool = True  # It matters which of many least-squares solutions is found.
    skip_optimality_test: bool = False  # A run stops where it would test, and its caller tests.
    watch: Watch = lambda *_: None  # This is set during a search for mu.
    observer: Callable[[Outcome], Any] | None = None  # It is told of each run as that begins.
    keep: Callable[[Callable[[], Any]], None] | None = None  # A checkpoint is offered each step.

    @property
    def allows_direct(self) -> bool:
        """Whether the caller has asked for nothing that only an iteration would give."""
        return self.max_iterations is None and self.callback is None and self.preconditioner is None

    def with_share(self, share: float) -> Control:
        """With that share of the time that is left."""
        if self.deadline == math.inf:
            return self
        now = time.monotonic()
        return replace(self, deadline=now + share * (self.deadline - now))

    def for_trials(self, rtol: float) -> Control:
        """For the rough, silent solves that a search for mu makes."""
        quiet: dict[str, Any] = {"callback": None, "progress": False, "preconditioner": None}
        return replace(
            self.with_share(_TRIAL_SHARE), rtol=rtol, patience=_TRIAL_ITERATIONS, **quiet
        )

    @contextlib.contextmanager
    def searching(
        self, problem: Problem, first: Iterate, task: str = "choosing mu"
    ) -> Iterator[Control]:
        """The settings for a search, whose `watch` shows it to the user and keeps its time."""
        deadline, steps = self.with_share(_SEARCH_SHARE).deadline, itertools.count(1)
        with progress_bar(task, self.progress) as advance:

            def watch(mu: float = math.nan, x: Any = None, objective: float = math.nan) -> None:
                advance()
                if self.callback is not None and x is not None:
                    model = problem.model(first.x if (found := x()) is None else found)
                    if asks_to_stop(self.callback(State(model, next(steps), objective, mu, True))):
                        raise Cut(Status.STOPPED)
                if time.monotonic() > deadline:
                    raise Cut(Status.MAX_SECONDS)

            yield replace(self, deadline=deadline, watch=watch)

    def tolerance(self, problem: Problem, mu: float) -> float:
        epsilon = max(problem.epsilon, float(np.finfo(problem.precision).eps))
        if self.rtol is not None:
            return max(self.rtol, (_STALL if self.skip_optimality_test else ROUNDING / 3) * epsilon)
        rtol = _EXACT_FIT_RTOL if problem.exact_fit else _OBJECTIVE_RTOL
        return max(MODEL_RTOL if problem.is_quadratic(mu) else rtol, ROUNDING * epsilon)


def drive(stages: Sequence[Stage], outcome: Outcome, control: Control) -> None:
    """Run the stages from the outcome's iterate, and keep the outcome up to date."""
    with progress_bar("", control.progress) as advance:
        outcome.status = _Run(control, outcome, advance).through(list(stages))
    # `next_move` holds on to the method's vectors.
    outcome.last = outcome.last._replace(next_move=None)


class _Run:
    def __init__(self, control: Control, outcome: Outcome, advance: Callable[..., Any]) -> None:
        self._control, self._problem, self._outcome = control, (problem := outcome.problem), outcome
        self._advance, self._first, self._spent = advance, outcome.last, problem.forward.products
        self._work, self._share = 0.0, _TEST_SHARE
        self._test_cost, self._bound = 0.0, math.inf  # These are from the last test.
        self._in_range = not outcome.last.x.any()

    def through(self, stages: list[Stage]) -> Status:
        """Each stage in turn. One that stalls has a second try, from fresh residuals in double."""
        problem, outcome, status = self._problem, self._outcome, Status.STALLED
        running, retry = None, None
        while stages or running:
            if stages and not (running and self._work < stages[0].after < math.inf):
                stage = stages.pop(0)
                start = outcome.last._replace(x=at_precision(outcome.last.x, problem.dtype))
                if isinstance(method := stage.set_up(problem, outcome.mu, start), list):
                    stages[:0] = method
                    continue
                if method is not None:
                    running = self._follow(method, problem)
                    retry = None if stage is retry or method.tentative else stage
            if running is None:
                continue
            single = problem is not problem.in_double()
            with np.errstate(all="ignore") if single else contextlib.nullcontext():
                for ended in running:
                    if ended or (stages and self._work >= stages[0].after):
                        break
            if not ended:
                continue
            running, status = None, ended
            # The problem's units overflowed single precision.
            if status is Status.NOT_FINITE and single:
                outcome.history.pop()
                outcome.last, status = self._first, Status.STALLED
            out_of_patience = status is Status.MAX_ITERATIONS and self._steps_left() is None
            if not (status is Status.STALLED or out_of_patience):
                break
            if status is Status.STALLED and retry and (single or not outcome.last.direct):
                stages.insert(0, retry)
            problem = problem.in_double()
        return status

    def _follow(self, method: Method, problem: Problem) -> Iterator[Status | None]:
        """Yields None after each iteration, and in the end why it stopped."""
        outcome, control = self._outcome, self._control
        start = next(method.iterates)
        outcome.method = method.name
        self._advance(0, method.name)
        if not outcome.history:
            outcome.last, outcome.history = start, [start.objective]
            if control.observer is not None:
                control.observer(outcome)
        if not math.isfinite(start.objective):
            yield Status.NOT_FINITE
        self._in_range &= not method.leaves_range
        limit = (
            min(method.limit, control.patience) if (left := self._steps_left()) is None else left
        )
        progress = _Progress(start.objective, outcome.rtol, problem.epsilon)
        for count in range(1, limit + 1):
            if (iterate := next(method.iterates, None)) is None:
                break
            outcome.last, outcome.error = iterate, math.inf
            outcome.history.append(iterate.objective)
            self._advance()
            self._work += min(method.cost, _LONGEST_ITERATION)
            if not math.isfinite(iterate.objective):
                yield Status.NOT_FINITE
            self._in_range |= iterate.direct
            status = None
            due = progress.calls_for_test(iterate, last=count == limit)
            if due and (iterate.direct or not method.tentative):
                status = self._test(method, iterate.direct or progress.stalled, count == limit)
                progress.wait(self._test_cost / method.cost, self._bound / outcome.rtol)
            if self._callback_stops() and status is not Status.CONVERGED:
                status = Status.STOPPED
            if status is None and time.monotonic() > control.deadline:
                status = Status.MAX_SECONDS
            yield status
        else:
            yield (limit == 0 and self._test(method, final=False)) or Status.MAX_ITERATIONS
        yield Status.STALLED if method.tentative else self._test(method, final=True)

    def _test(self, method: Method, final: bool, last: bool = True) -> Status | None:
        """``final`` says that the method can do no better, and ``last`` that it may not go on."""
        problem, outcome = self._problem.in_double(), self._outcome
        if self._control.skip_optimality_test:
            return Status.CONVERGED
        work = max(outcome.iterations, (problem.forward.products - self._spent) // 4)
        tested = outcome.last.steadier or outcome.last
        sparing = not (final or last) and min(problem.forward.shape) > MODERATE
        budget = Budget(work, share=self._share if sparing else None)
        verdict = examine(problem, outcome.mu, tested, outcome.rtol, budget, final)
        # While iterating brings the bound down, it does more for the test than the test's steps do.
        if verdict.error == math.inf and not verdict.bound <= self._bound / 2:
            self._share = min(2 * self._share, 4.0)
        self._test_cost, self._bound = verdict.cost, verdict.bound
        in_range = (self._in_range and not problem.baseline) or problem.covariance or problem.remote
        wanted = self._control.want_minimum_norm and problem.is_quadratic(outcome.mu)
        if verdict.passed and wanted and not in_range:
            # Many models may fit equally well, and the one nearest to the reference is wanted.
            outcome.last, left = verdict.iterate, self._steps_left()
            system, x = problem.system(problem.pieces(float(outcome.mu > 0))), outcome.last.x
            steps = krylov_limit(problem.size) if left is None else left
            least = least_norm(problem.workspace, system, outcome.mu, x + problem.baseline, steps)
            if least is None:
                return Status.STALLED if left is None else Status.MAX_ITERATIONS
            if norm((least := least - problem.baseline) - x) > EPSILON**0.5 * norm(x):
                moved, final = outcome.last._replace(x=least), True
                verdict = examine(problem, outcome.mu, moved, outcome.rtol, Budget(work), final)
        outcome.error = verdict.error
        if outcome.last.direct:  # A direct iterate leaves its J for the test to find.
            outcome.history[-1] = verdict.iterate.objective
        if verdict.passed:
            outcome.last, outcome.history[-1] = verdict.iterate, verdict.iterate.objective
            return Status.CONVERGED
        return Status.STALLED if final else None

    def _steps_left(self) -> int | None:
        limit = self._control.max_iterations
        return None if limit is None else limit - self._outcome.iterations

    def _callback_stops(self) -> bool:
        callback, outcome = self._control.callback, self._outcome
        self._control.watch(outcome.mu, lambda: outcome.last.x, outcome.last.objective)
        if self._control.keep is not None:
            self._control.keep(lambda: outcome)
        if callback is None:
            return False
        model = self._problem.model(outcome.last.x)
        return asks_to_stop(
            callback(State(model, outcome.iterations, outcome.last.objective, outcome.mu))
        )


def asks_to_stop(answer: Any) -> bool:
    return isinstance(answer, bool | np.bool_) and bool(answer)


class _Progress:
    """Slow progress says when to test. It is never the verdict, because a stall looks the same."""

    def __init__(self, objective: float, rtol: float, epsilon: float) -> None:
        self._values, self._travel = [objective], [0.0]
        self._rtol, self._epsilon, self._tested_at = rtol, epsilon, objective
        self._next_test, self._goal, self.stalled = 0, math.inf, False
        self._moved: float | None = None  # This is the change of the model at the last test.

    def calls_for_test(self, iterate: Iterate, last: bool) -> bool:
        values, travel, value = self._values, self._travel, iterate.objective
        values.append(value)
        travel.append(travel[-1] + (iterate.moved or 0.0))
        count = len(values) - 1
        window = count // _WINDOW + 1
        if iterate.moved is not None:
            change = travel[-1] - travel[-1 - (window + 1) // 2]
        else:
            earlier = values[-1 - window], values[-1 - (window + 1) // 2]
            change = max(abs(earlier[0] - value), abs(earlier[1] - value)) / (abs(value) or 1.0)
        self.stalled = change <= _STALL * self._epsilon and count >= _FEWEST_TO_STALL
        # J falls steadily to the end where the data can be fitted exactly.
        settled = change <= self._rtol or abs(value) < self._rtol**2 * abs(self._tested_at)
        if last and iterate.next_move is not None:
            change = iterate.next_move()
        if iterate.direct or (last and (settled or change <= _WINDOW * self._rtol)):
            return True
        if not (settled and count >= self._next_test and (change <= self._goal or self.stalled)):
            return False
        self._next_test, self._tested_at = count + window, value
        self._moved = None if iterate.moved is None else change
        return True

    def wait(self, cost: float, miss: float) -> None:
        """After a test that cost so many iterations, with a bound ``miss`` times too large."""
        if self._moved and miss < math.inf:  # A quadratic's steps shrink as its bound does.
            self._goal = self._moved / miss
        else:  # The root balances the cost of further tests against that of stopping late.
            cost = max(cost, math.sqrt(2 * cost * len(self._values)))
        self._next_test = max(self._next_test, len(self._values) + int(cost) - 1)
