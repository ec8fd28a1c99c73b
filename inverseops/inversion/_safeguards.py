"""Three ways to turn the solution of a linearised problem into a step that lowers the true J."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core._arrays import Array, length
from ..nonlinear._operator import Local
from ._line import Line, Point
from ._solution import Solution

# A step must achieve this share of its predicted reduction, which is Armijo's condition.
_ENOUGH = 1e-4
# Below the first share a step is shortened, and above the second it is lengthened.
_POOR, _GOOD = 0.25, 0.75
_HALVINGS = 40  # After this many halvings, a step is lost in the rounding of the model.
_RADIUS_SLACK = 1.2  # A damped step need only be about as long as the radius.
_DAMPING_TRIALS = 8  # The secant method usually needs two trials.

Attempt = Callable[[Array], Local | None]  # It gives None where F is not defined.

Damped = Callable[[float], Solution]


class Step(NamedTuple):
    point: Point
    objective: float
    # The step goes this share of the way along the line. It is NaN if it leaves the line.
    share: float


def along(line: Line, attempt: Attempt, share: float) -> Step | None:
    """None where F is not defined."""
    model = line.model(share)
    if (local := attempt(model)) is None:
        return None
    return Step(Point(model, local), line.value(model, share, local.data), share)


def search(line: Line, attempt: Attempt) -> Step | None:
    """Halve the step until J falls, and on while that helps."""
    best = None
    for share in 0.5 ** np.arange(_HALVINGS):
        step, promised = along(line, attempt, share), share * line.descent
        if best is not None and not (step and step.objective < best.objective):
            break
        if step and line.objective - step.objective > max(_ENOUGH * promised, 0):
            best = step
            if line.objective - step.objective >= _GOOD * promised:
                break
        elif promised <= line.rounding:
            break
    return best


class Creeping:
    """Damps the step by the penalty itself, once the line search has had to cut one short.

    The rough part of a step is what a linearisation predicts worst, and a line search would cut
    the smooth part with it. For a quadratic penalty P, adding ν·mu·P(step) only raises mu and moves
    the reference toward the model, so it is still a linear problem of the same kind.
    """

    def __init__(self) -> None:
        self._nu = 0.0

    def step(self, line: Line, attempt: Attempt, damped: Damped) -> Step | None:
        """``damped(ν)`` solves that problem."""
        path = line.towards(damped(self._nu)) if self._nu else line
        if (step := search(path, attempt)) is None:
            self._nu = 0.0
            return None if path is line else search(line, attempt)
        if step.share < 1:
            self._nu = (1 + self._nu) / step.share - 1
        elif line.objective - step.objective > _GOOD * path.descent:
            self._nu = max((1 + self._nu) / 3 - 1, 0)
        return step if path is line else step._replace(share=math.nan)


class TrustRegion:
    """Levenberg-Marquardt steps, in Moré's form: ‖D·step‖ keeps within a radius.

    Without a penalty a linearisation may be all but singular, and a short step in its direction is
    useless. Damping turns the step towards the gradient. D makes that free of the unknowns' units.
    """

    def __init__(self) -> None:
        self._largest: Array | float = 0.0
        self._radius, self._damping = math.nan, 1e-3

    def scales(self, norms: Array) -> Array:
        """D, once it has taken in the norms of the whitened Jacobian's columns."""
        self._largest = np.maximum(self._largest, norms)
        return np.where(self._largest > 0, self._largest, 1.0)

    def step(self, line: Line, attempt: Attempt, D: Array, damped: Damped) -> Step | None:
        """``damped(λ)`` solves with λ‖D·step‖² added."""
        origin = line.model(0)
        full = length(D * line.step)
        if math.isnan(self._radius):  # At first, no unknown should change by more than its size.
            self._radius = max(length(D * origin), _POOR**5 * full) if origin.any() else full
        for _ in range(_HALVINGS):
            linear = line.linear
            if full > _RADIUS_SLACK * self._radius:
                linear = self._at_radius(damped, D, origin, full)
            local, share = attempt(linear.model), 1.0 if linear is line.linear else math.nan
            objective = line.misfit(local.data) if local else math.inf
            fall, promised = line.objective - objective, line.objective - linear.misfit
            taken = length(D * (linear.model - origin))
            if not fall > _POOR * promised:
                self._radius = min(self._radius, taken) / (2 if fall > 0 else 4)
            elif fall > _GOOD * promised:
                self._radius = max(self._radius, 2 * taken)
            if local and fall > max(_ENOUGH * promised, 0):
                return Step(Point(linear.model, local), objective, share)
            if promised <= line.rounding or not self._radius:
                break
        self._radius = math.nan
        return None

    def _at_radius(self, damped: Damped, D: Array, origin: Array, full: float) -> Solution:
        """By the secant method, since the inverse of a step's length is nearly linear in λ."""
        earlier = 0.0, 1 / full
        for _ in range(_DAMPING_TRIALS):
            linear, damping = damped(self._damping), self._damping
            size = length(D * (linear.model - origin))
            if not size or 1 / _RADIUS_SLACK <= size / self._radius <= _RADIUS_SLACK:
                break
            slope, earlier = (1 / size - earlier[1]) / (damping - earlier[0]), (damping, 1 / size)
            guess = damping + (1 / self._radius - 1 / size) / slope if slope > 0 else 0
            self._damping = guess if guess > 0 else damping * (size / self._radius) ** 4
        return linear
