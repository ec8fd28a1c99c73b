"""The one silent minimisation, which every search, step and batch goes through."""

import numpy as np

from ..core._arrays import Array, as_generator
from ..objective._problem import Problem
from ..solvers._driver import Control, Outcome, drive
from ..solvers._iterate import Iterate
from ..tradeoff._path import Path
from ._routes import Route, best_route

QUIET = Control(progress=False)


def minimise(
    problem: Problem, mu: float, route: Route, control: Control, warm: Iterate | None = None
) -> Outcome:
    """It gives no warning, and builds no `Result`."""
    rtol = control.tolerance(problem, mu)
    outcome = Outcome(problem, "set-up", mu, warm or cold(problem), rtol=rtol)
    drive(route(problem, mu, control), outcome, control)
    return outcome


def cold(problem: Problem, x: Array | None = None) -> Iterate:
    """A start at x, or else at zeros that take no memory."""
    return Iterate(np.broadcast_to(np.zeros((), problem.dtype), problem.shape) if x is None else x)


def path_of(
    problem: Problem, control: Control, route: Route = best_route, first: Iterate | None = None
) -> Path:
    """What a search for mu works with: quiet, rough solves of the problem or of a variant."""

    def trial(variant: Problem, mu: float, near: Outcome | None, rtol: float) -> Outcome:
        return minimise(
            variant, mu, route, control.for_trials(rtol), near.warm() if near else first
        )

    return Path(problem, trial, control.watch, as_generator(control.rng))
