"""The Gauss-Newton loop: linearise, solve, test, and take a safe step."""

import math
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..core._arrays import Array, as_positive, is_complex
from ..core._errors import ConvergenceWarning
from ..core._operator import Operator
from ..core._parts import Diagonal, RealPart
from ..core._probing import _warning_filters
from ..core._vectors import dot
from ..inversion._result import Result
from ..inversion._session import _read_callback, _read_limit, _read_rtol
from ..inversion._solvers import invert
from ..linalg._scaling import Block
from ..objective._losses import L2
from ..solvers._driver import MODEL_RTOL, State, Status, progress_bar
from ._objective import Line, Point
from ._operator import Local, NonlinearOperator
from ._safeguards import Creeping, Step, TrustRegion, along, search
from ._schedule import Schedule

_STEPS = 200  # tens are usual
_DAMPED_STEPS = 1000  # the hardest of the classic curve fits take several hundred
_OTHER_RTOL = 1e-4  # a few times what a linear solve attains on terms that are not quadratic
_ROUGH_RTOL = 1e-3  # for the linear problem of an early step
_EARLY = 0.05  # of J: while steps shed more, the next linearisation will differ anyway
_POLISH = 1e-5  # of rtol: the model's error is the root of J's, so a smooth fit goes on to this
_CORNER_POLISH = 0.2  # the same where F has corners, which most fits reach in a step or two
_POLISHING_STEPS = 10  # the most that are spent on either
_PATIENCE = 4  # steps that together shed less than that: on a corner, more will not help


class Iteration:
    def __init__(
        self, F: NonlinearOperator, d: Array, start: Point, mu: Any, options: dict[str, Any]
    ) -> None:
        self._F, self._d, self._here, self._options = F, d, start, dict(options)
        callback, self._progress, rtol, limit, seconds = (
            self._options.pop(name, None)
            for name in ("callback", "progress", "rtol", "max_iterations", "max_seconds")
        )
        self._callback, rtol, limit = _read_callback(callback), _read_rtol(rtol), _read_limit(limit)
        own = max((node._rtol for node in F._all_nodes() if node._rtol), default=None)
        self._rtol = own if rtol is None else rtol
        self._has_corners, self._rtol_given = own is not None, rtol is not None
        unlimited = seconds is None or seconds == math.inf
        budget = math.inf if unlimited else as_positive(seconds, "max_seconds")
        self._deadline = time.monotonic() + budget
        self._schedule, self._creeping = Schedule(mu), Creeping()
        self._region = TrustRegion() if isinstance(mu, int | float | np.number) and not mu else None
        usual = _DAMPED_STEPS if self._region else _STEPS
        self._limit = usual if limit is None else limit
        self._history: list[float] = []
        self._products, self._share, self._failure = 0, 0.0, ""
        self._measured: dict[str, Any] = {}  # by the rule, and missing from a step at a held mu
        self.line: Line | None = None
        self.warnings: list[warnings.WarningMessage] = []  # from the last choice of mu

    def run(self) -> Result:
        with progress_bar("", self._progress) as advance:
            return self.result(self._iterate(advance))

    def _iterate(self, advance: Any) -> Status:
        schedule, early, polished = self._schedule, True, 0
        sheds: list[float] = []  # the share of J that each step took off
        while True:
            line, final_mu = self._linearise(early)
            self._history = self._history or [line.objective]
            tolerance = self._tolerance(line) * abs(line.objective)
            flat = line.promise <= tolerance + line.rounding
            exact = not early or self._tolerance(line) > _ROUGH_RTOL
            stationary = flat and final_mu and exact and line.linear.converged
            polished += stationary
            crawling = self._has_corners and len(sheds) >= _PATIENCE
            crawling = crawling and sum(sheds[-_PATIENCE:]) < _CORNER_POLISH * self._tolerance(line)
            if stationary and (
                line.promise <= self._polish(line) * tolerance + line.rounding
                or crawling
                or polished > _POLISHING_STEPS
                or len(self._history) > self._limit
            ):
                return self._finish(line)
            if time.monotonic() >= self._deadline:
                return Status.MAX_SECONDS
            if len(self._history) > self._limit and not (flat and not exact):
                return Status.MAX_ITERATIONS
            if crawling and final_mu and exact:
                return Status.STALLED
            step = self._step(line) if line.descent > line.rounding else None
            if step is None and final_mu and exact:
                return self._finish(line) if stationary else Status.STALLED
            shed = 0.0 if step is None else (line.objective - step.objective) / abs(line.objective)
            early = shed > _EARLY
            schedule.after_step(shed, line.misfit((step.point if step else self._here).local.data))
            if step is not None:
                advance(1, "gauss_newton")
                sheds.append(shed)
                if self._accept(step):
                    return Status.STOPPED

    def _tolerance(self, line: Line) -> float:
        default = MODEL_RTOL if line.quadratic else _OTHER_RTOL
        return default if self._rtol is None else self._rtol

    def _polish(self, line: Line) -> float:
        """The share of the default tolerance that a fit goes on to, as long as it can."""
        if self._rtol_given:
            return 1.0
        return _CORNER_POLISH if self._has_corners else _POLISH if line.quadratic else 1.0

    def _linearise(self, early: bool) -> tuple[Line, bool]:
        """The linear problem here, solved; and whether its mu is the final one."""
        schedule, (model, local) = self._schedule, self._here
        J = local.jacobian()
        if not is_complex(model) and (is_complex(J) or is_complex(self._d)):
            J = J @ RealPart(J.model_shape)
        self._jacobian: Operator = J
        self._linear_data = self._d - local.data + J @ model
        if not np.isfinite(self._linear_data).all():
            raise ValueError(
                f"The Jacobian of {self._F._caption()} returns NaN or infinity at a model where "
                "the forward model is finite. Mend it, or keep away from there with bounds."
            )
        rtol = None if self._rtol is None else min(self._rtol / 5, _ROUGH_RTOL)
        options: dict[str, Any] = {"rtol": _ROUGH_RTOL if early else rtol}
        if self._region and self._options.get("reference") is None:
            options["reference"] = model  # so that what the data cannot see stays where it is
        asked = schedule.asking
        linear, caught = self._solve(mu=schedule.mu, **options)
        line, moderated = Line(linear, self._d, self._here, self._linear_data), None
        if asked:
            self.warnings, self._measured = caught, {"noise": linear.noise, "_noise": linear._noise}
            aim = 0.0 if early else self._polish(line) * self._tolerance(line)
            if (moderated := schedule.moderate(linear, line.start_misfit, aim)) is not None:
                linear = self._solve(mu=moderated, **options)[0]
                line = Line(linear, self._d, self._here, self._linear_data)
        self.line, self._share = line, 0.0
        return line, schedule.settled or (asked and moderated is None)

    def _solve(self, **changes: Any) -> tuple[Result, list[warnings.WarningMessage]]:
        options: Any = self._options | {"start": self._here.model, "progress": False} | changes
        if self.line is not None:  # the adjoint was checked on the first step
            options["check_adjoint"] = False
        if self._deadline < math.inf:
            options["max_seconds"] = max(self._deadline - time.monotonic(), 1e-3)
        with _warning_filters, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            linear = invert(self._jacobian, self._linear_data, **options)
        self._products += linear.products
        return linear, [item for item in caught if item.category is not ConvergenceWarning]

    def _step(self, line: Line) -> Step | None:
        self._failure = ""
        model = self._here.model

        def creeping(nu: float) -> Result:
            reference = (line.reference + nu * model) / (1 + nu)
            mu = (1 + nu) * line.linear.mu
            return self._solve(mu=mu, reference=reference, rtol=_ROUGH_RTOL)[0]

        if self._region is None:
            if line.quadratic_penalty:
                return self._creeping.step(line, self._attempt, creeping)
            return search(line, self._attempt)

        def damped(D: Array, damping: float) -> Result:
            return self._solve(mu=damping, penalty=L2(Diagonal(D)), reference=model)[0]

        squares = Block(line.whitening @ self._jacobian).column_squares()
        norms = np.sqrt(np.broadcast_to(squares, self._F.model_shape))
        return self._region.step(line, self._attempt, norms, damped)

    def _attempt(self, model: Array) -> Local | Exception:
        if isinstance(local := self._F._attempt(model), Exception):
            self._failure = f" At a trial model, F failed. {type(local).__name__}: {local}"
        return local

    def _accept(self, step: Step) -> bool:
        """Returns whether the callback says to stop."""
        assert self.line is not None
        self._here, self._share = step.point, step.share
        self._history.append(step.objective)
        if self._callback is None:
            return False
        count, mu = len(self._history) - 1, self.line.linear.mu
        answer = self._callback(State(step.point.model.copy(), count, step.objective, mu))
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _finish(self, line: Line) -> Status:
        """End on the linear solution if it is no worse: its zeros and its bounds are exact."""
        if len(self._history) <= self._limit and line.step.any():
            step = along(line, self._attempt, 1.0)
            if step is not None and step.objective <= line.objective + line.rounding:
                self._accept(step)
        return Status.CONVERGED

    def result(self, status: Status) -> Result:
        (model, local), line, nan = self._here, self.line, math.nan
        known: dict[str, Any] = {
            "model": model,
            "predicted": local.data,
            "residual": self._d - local.data,
            "status": status,
            "iterations": max(len(self._history) - 1, 0),
            "products": self._products,
            "local": True,
        }
        if line is None:
            unknown: dict[str, Any] = dict.fromkeys(("mu", "objective", "misfit", "penalty"), nan)
            return Result(**known, **unknown, chi2=nan, method="set-up", history=np.array([]))
        whitened = line.whitened(local.data)
        objective = line.value(model, self._share, local.data)
        penalty = line.penalty(model, self._share)
        if self._region and self._options.get("reference") is None:
            penalty = line.penalty(model + line.model(0), nan)  # undo the stand-in reference
        elif not (line.knows_penalty or self._share == 1 or status is Status.CONVERGED):
            objective = penalty = nan
        return replace(
            line.linear,
            **known,
            **self._measured,
            objective=objective,
            misfit=line.misfit(local.data),
            penalty=penalty,
            chi2=dot(whitened, whitened) / whitened.size,
            method=f"gauss_newton, by {line.linear.method}",
            history=np.array([*self._history[:-1], objective]),
            tradeoff=self._schedule.curve(line.linear.mu),
            gap=None,
        )

    def complaint(self, result: Result) -> str:
        assert self.line is not None
        line = self.line
        subject = f"gauss_newton {result.status.value} after {result.iterations:,} steps"
        if line.promise > (rtol := self._tolerance(line)) * line.objective:
            share = line.promise / line.objective
            subject += f", where J might fall by {share:.1e} of itself, against rtol={rtol:.1e}"
        if result.status is not Status.STALLED:
            return f"{subject}. Allow more, loosen rtol, or go on with start=result.model."
        if not line.linear.converged:
            return f"{subject}: its last linear problem {line.linear.status.value}. Loosen rtol."
        return (
            f"{subject}: no step lowers J. Check F.taylor_test(result.model). If F has corners or "
            f"noise, loosen rtol; if the problem is ill-posed, raise mu.{self._failure}"
        )
