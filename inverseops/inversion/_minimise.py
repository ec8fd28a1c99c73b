"""The one silent minimisation, which every search, step and batch goes through."""

from dataclasses import dataclass

import numpy as np

from ..core._arrays import Array
from ..objective._problem import Problem
from ..solvers._driver import Control, Outcome, drive
from ..solvers._iterate import Iterate
from ._routes import Route, best_route

QUIET = Control(progress=False)


def minimise(
    problem: Problem,
    mu: float,
    route: Route = best_route,
    control: Control = QUIET,
    warm: Iterate | None = None,
) -> Outcome:
    """It gives no warning and builds no `Result`. An exception carries the run as ``outcome``."""
    first = warm or cold(problem)
    outcome = Outcome(problem, "set-up", mu, first, rtol=control.tolerance(problem, mu))
    try:
        drive(route(problem, mu, control), outcome, control)
    except BaseException as error:
        vars(error)["outcome"] = outcome
        raise
    return outcome


def cold(problem: Problem, x: Array | None = None) -> Iterate:
    """A start at x, or else at zeros that take no memory."""
    return Iterate(np.broadcast_to(np.zeros((), problem.dtype), problem.shape) if x is None else x)


@dataclass
class Trials:
    """Quiet, rough solves of a problem or of a variant of it, for a search to call."""

    problem: Problem
    control: Control = QUIET
    route: Route = best_route
    first: Iterate | None = None
    latest: Outcome | None = None  # This is the last solve on the real data.

    def __call__(self, variant: Problem, mu: float, near: Outcome | None, rtol: float) -> Outcome:
        warm = self.first if near is None else near.warm()
        try:
            self.note(
                outcome := minimise(variant, mu, self.route, self.control.for_trials(rtol), warm)
            )
        except BaseException as error:
            self.note(vars(error).get("outcome"))
            raise
        return outcome

    def note(self, run: Outcome | None) -> Outcome | None:
        """Keep a run if it has begun and is on the real data. Returns the last that was kept."""
        if (
            run
            and run.history
            and (run.problem.misfit is self.problem.misfit or run.problem.exact_fit)
        ):
            self.latest = run
        return self.latest
