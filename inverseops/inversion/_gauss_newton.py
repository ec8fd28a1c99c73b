"""The Gauss-Newton loop: linearise, solve, test, and take a safe step."""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..core._arrays import Array, at_precision
from ..core._errors import collecting
from ..core._parts import Diagonal
from ..core._progress import progress_bar
from ..nonlinear._operator import Local
from ..objective._losses import L2
from ..objective._pieces import Piece
from ..objective._problem import Problem
from ..objective._statement import Statement
from ..solvers._driver import MODEL_RTOL, Control, Outcome, State, Status, asks_to_stop
from ._abilities import INVERT
from ._curve_fit import approach, suits_curve_fit
from ._first_point import first_point
from ._line import Line
from ._minimise import cold, minimise
from ._outline import outline_of_physics
from ._report import carrying
from ._safeguards import Creeping, Step, TrustRegion, along, search
from ._schedule import Schedule
from ._search import choose_then_minimise
from ._solution import Fit, Solution, evaluate

_STEPS = 200  # Tens of steps are usual.
_DAMPED_STEPS = 1000  # The hardest of the classic curve fits take several hundred steps.
# This is a few times what a linear solve attains on terms that are not quadratic.
_OTHER_RTOL = 1e-4
_ROUGH_RTOL = 1e-3  # The linear problem of an early step is solved to this rtol.
# While steps reduce J by more than this share, the next linearisation will differ anyway.
_EARLY = 0.05
# The model's error is the root of J's, so a smooth fit goes on to this share of rtol.
_POLISH = 1e-5
_CORNER_POLISH = 0.2  # Where F has corners, a fit goes on to this share, which takes a step or two.
_POLISHING_STEPS = 10  # At most this many steps are spent on either.
# For such an F, a step of this many error bars is short, though rtol may grow only so many times.
_SHORT_STEP, _MOST_EXCUSED = 0.2, 4
# If this many steps together gain less than that, the fit is on a corner and more will not help.
_PATIENCE = 4


def gauss_newton(fit: Fit, stated: Statement, control: Control) -> Solution:
    """Solve a nonlinear statement, where ``fit`` solves a linear one."""
    if not any(stated.weights.values()):  # A Prior of weight 0 must not shape the damped steps.
        stated = stated.changed(priors=())
    iteration = _Iteration(fit, stated, control)
    interrupted = carrying(lambda _: iteration.solution(Status.INTERRUPTED))
    with interrupted, progress_bar("", control.progress) as advance:
        return iteration.solution(iteration.run(advance))


class _Iteration:
    def __init__(self, fit: Fit, stated: Statement, control: Control) -> None:
        self._fit, self._stated, self._control = fit, stated, control
        with collecting() as self._said:
            self._here, self._linear, doubt = first_point(stated)  # It is linearised here.
        own = max(doubt, *(node._rtol or 0 for node in stated.nonlinear._all_nodes())) or None
        self._rtol, self._has_corners = own if control.rtol is None else control.rtol, bool(own)
        self._schedule, self._creeping = Schedule(stated.weights), Creeping()
        self._region = None if any(stated.weights.values()) else TrustRegion()
        usual = _DAMPED_STEPS if self._region else _STEPS
        self._limit = usual if control.max_iterations is None else control.max_iterations
        self._history: list[float] = []
        self._share, self._failure, self._careful = 0.0, "", False
        self._line: Line | None = None
        self._asked: Any = None  # This is the last solution for which the parameters were chosen.

    def run(self, advance: Any) -> Status:
        schedule, early, polished = self._schedule, not self._approach(), 0
        reductions: list[float] = []  # This holds the share of J that each step took off.
        while True:
            line, final_mu = self._solve_here(early)
            self._history = self._history or [line.objective]
            tolerance = self._tolerance(line) * abs(line.objective)
            flat = line.predicted_reduction <= tolerance + line.rounding
            exact = not early or self._tolerance(line) > _ROUGH_RTOL
            solved = line.linear.outcome.status is Status.CONVERGED
            stationary = flat and final_mu and exact and solved
            polished += stationary
            crawling = self._has_corners and len(reductions) >= _PATIENCE
            crawling = crawling and sum(reductions[-_PATIENCE:]) < _CORNER_POLISH * self._tolerance(
                line
            )
            if stationary and (
                line.predicted_reduction <= self._polish(line) * tolerance + line.rounding
                or crawling
                or (self._has_corners and sum(reductions[-2:] or [1]) < self._tolerance(line) / 2)
                or polished > _POLISHING_STEPS
                or len(self._history) > self._limit
            ):
                return self._finish(line)
            if time.monotonic() >= self._control.deadline:
                return Status.MAX_SECONDS
            if len(self._history) > self._limit and not (flat and not exact):
                return Status.MAX_ITERATIONS
            if crawling and final_mu and exact:
                return Status.STALLED
            step = self._usable_step(line) if line.descent > line.rounding else None
            if step is None and final_mu and exact:
                return self._finish(line) if stationary else Status.STALLED
            actual_reduction = (
                0.0 if step is None else (line.objective - step.objective) / abs(line.objective)
            )
            early = actual_reduction > _EARLY
            schedule.after_step(
                actual_reduction, line.misfit((step.point if step else self._here).local.data)
            )
            if step is not None:
                advance(1, "gauss_newton")
                reductions.append(actual_reduction)
                if self._accept(step):
                    return Status.STOPPED

    def _approach(self) -> bool:
        """Returns whether the quick steps for a curve fit applied."""
        control, stated = self._control, self._stated
        unwatched = control.allows_direct and control.deadline == math.inf and not self._rtol
        unwatched = unwatched and control.keep is None
        if not (self._region and unwatched and suits_curve_fit(self._linear, self._here)):
            return False
        with np.errstate(all="ignore"):
            point, values = approach(stated, self._here, self._limit - _POLISHING_STEPS)
        if len(values) == 1 or (linear := self._linearised(*point)) is None:
            return False
        self._here, self._linear = point, linear
        self._history = [stated.misfit[0].weight * value for value in values]
        return True

    def _tolerance(self, line: Line) -> float:
        default = MODEL_RTOL if line.quadratic else _OTHER_RTOL
        if not self._has_corners or self._control.rtol is not None or self._region:
            return default if self._rtol is None else self._rtol
        # A step of one error bar in every cell would raise J by cells / data of itself.
        rows, columns = self._stated.forward.shape
        own = self._rtol or default
        return max(own, min(_SHORT_STEP**2 * columns / rows, _MOST_EXCUSED * own))

    def _polish(self, line: Line) -> float:
        """The share of the default tolerance that a fit goes on to, as long as it can."""
        if self._control.rtol is not None:
            return 1.0
        return _CORNER_POLISH if self._has_corners else _POLISH if line.quadratic else 1.0

    def _inner(self, rtol: float | None) -> Control:
        silent: dict[str, Any] = {"callback": None, "progress": False, "keep": None}
        return replace(self._control, rtol=rtol, max_iterations=None, **silent)

    def _solve_here(self, early: bool) -> tuple[Line, bool]:
        """The linear problem here, solved; and whether its mu is the final one."""
        schedule, stated, asked = self._schedule, self._linear, self._schedule.asking
        rtol = None if self._rtol is None else min(self._rtol / 5, _ROUGH_RTOL)
        control = self._inner(_ROUGH_RTOL if early else rtol)
        if self._region and stated.reference is None:
            stated = stated.changed(reference=self._here.model)  # What the data cannot see stays.
        moderated = False
        if asked:
            if self._asked and self._asked.stated:
                stated = stated.changed(fitted=self._asked.stated.fitted)
            self._asked = self._fit(stated, control)
            line = Line(self._asked, self._here)
            aim = 0.0 if early else self._polish(line) * self._tolerance(line)
            moderated = schedule.moderate(self._asked, line.start_misfit, aim)
        if moderated or not asked:
            held = stated.with_priors_of(self._asked.stated).at(schedule.held)
            line = Line(choose_then_minimise(INVERT, held, control), self._here)
        self._line, self._share = line, 0.0
        return line, schedule.settled or (asked and not moderated)

    def _usable_step(self, line: Line) -> Step | None:
        """A step that lowers J, to a model at which F has a Jacobian too."""
        self._failure = ""
        for self._careful in False, True:  # The second try tests the Jacobian at every trial.
            if (step := self._step(line)) is None:
                break
            if linear := self._linearised(*step.point):
                self._linear = linear
                return step
        return None

    def _linearised(self, model: Array, local: Local) -> Statement | None:
        try:
            with np.errstate(all="ignore"):
                return self._stated.linearised(model, local.data, local.jacobian(), False)
        except (ValueError, ArithmeticError) as error:
            self._failure = f" At a trial model, the Jacobian failed. {error}"
            return None

    def _attempt(self, model: Array) -> Local | None:
        if isinstance(local := self._stated.nonlinear._attempt(model), Exception):
            self._failure = f" At a trial model, F failed. {type(local).__name__}: {local}"
            return None
        return local if not self._careful or self._linearised(model, local) else None

    def _step(self, line: Line) -> Step | None:
        problem, mu, model = line.linear.problem, line.linear.mu, self._here.model

        def solve(variant: Problem, mu: float, rtol: float | None = None) -> Solution:
            control, x = replace(self._inner(rtol), preconditioner=None), variant.unknowns(model)
            return evaluate(minimise(variant, mu, INVERT.route, control, cold(variant, x)))

        def creeping(nu: float) -> Solution:
            nearer = problem.about((line.reference + nu * model) / (1 + nu))
            return solve(nearer.centred(), (1 + nu) * mu, _ROUGH_RTOL)

        if self._region is None and line.quadratic_penalty:
            return self._creeping.step(line, self._attempt, creeping)
        if self._region is None:
            return search(line, self._attempt)
        system = problem.system(problem.least_squares_only().misfit)
        squares = np.broadcast_to(system.diagonal(system.weights), model.shape)
        D = self._region.scales(np.sqrt(squares))
        damped = replace(problem, penalty=(Piece(L2(), 1.0, Diagonal(D)),)).about(model)
        return self._region.step(line, self._attempt, D, partial(solve, damped))

    def _accept(self, step: Step) -> bool:
        """Returns whether the callback says to stop."""
        assert self._line is not None
        self._here, self._share, callback = step.point, step.share, self._control.callback
        self._history.append(step.objective)
        if self._control.keep is not None:
            self._control.keep(lambda: self.solution(Status.INTERRUPTED))
        weights, count = self._schedule.held, len(self._history) - 1
        state = State(step.point.model.copy(), count, step.objective, weights.get(None, weights))
        return callback is not None and asks_to_stop(callback(state))

    def _finish(self, line: Line) -> Status:
        """End on the linear solution if it is no worse: its zeros and its bounds are exact."""
        if len(self._history) <= self._limit and line.step.any():
            self._careful = False
            step = along(line, self._attempt, 1.0)
            if step is not None and step.objective <= line.objective + line.rounding:
                self._accept(step)
        return Status.CONVERGED

    def solution(self, status: Status) -> Solution:
        (model, (predicted, *_)), line, stated = self._here, self._line, self._stated
        if line is None:
            outcome = Outcome(problem := self._linear.problem, "set-up", math.nan, cold(problem))
            return evaluate(outcome, model=model, predicted=predicted)
        penalty, linear = line.penalty(model, self._share), line.linear.outcome
        if self._region and stated.reference is None:
            penalty = line.penalty(model + line.model(0), math.nan)  # This undoes the stand-in.
        elif not (line.knows_penalty or self._share == 1 or status is Status.CONVERGED):
            penalty = math.nan
        outcome = replace(linear, method=f"gauss_newton, by {linear.method}", status=status)
        known = outline_of_physics(stated.nonlinear)
        details = {**self._asked.details, "local": True, "_outline": known}
        facts = {"noise": self._asked.noise, "warnings": [*self._said, *self._asked.warnings]}
        facts |= {"weights": line.linear.weights, "details": details}
        facts |= {"tradeoff": self._schedule.curve(), "provisional": status is not Status.CONVERGED}
        found = evaluate(outcome, model=model, predicted=predicted, penalty=penalty, **facts)
        outcome.history = [*self._history[:-1], found.objective]
        arrays = {name: getattr(found, name) for name in ("model", "predicted", "residual")}
        narrowed = {name: at_precision(a, stated.precision) for name, a in arrays.items()}
        return replace(found, complaint=self._complaint(line, outcome), **narrowed)

    def _complaint(self, line: Line, outcome: Outcome) -> str | None:
        if outcome.status in (Status.CONVERGED, Status.STOPPED):
            return None
        subject = f"gauss_newton {outcome.status.value} after {outcome.iterations:,} steps"
        if line.predicted_reduction > (rtol := self._tolerance(line)) * abs(line.objective) > 0:
            share = line.predicted_reduction / abs(line.objective)
            subject += f", where J might fall by {share:.1e} of itself, against rtol={rtol:.1e}"
        if outcome.status is not Status.STALLED:
            return f"{subject}. Allow more, loosen rtol, or go on with start=result.model."
        if (inner := line.linear.outcome.status) is not Status.CONVERGED:
            return f"{subject}: its last linear problem {inner.value}. Loosen rtol."
        return (
            f"{subject}: no step lowers J. Check F.taylor_test(result.model). If F has corners or "
            f"noise, loosen rtol; if the problem is ill-posed, raise mu.{self._failure}"
        )
