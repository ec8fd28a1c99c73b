"""The true J at any model, read from the linear problem of a step so that every term is served."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import Array, length
from ..linalg._sizes import EPSILON
from ..nonlinear._operator import Local
from ..objective._pieces import value_at
from ._solution import Solution

_SLOPE_STEP = 1e-3  # This share of a step is short beside its curvature, and long beside rounding.
_ULPS = 8  # A forward model of a few operations gathers this much rounding.


class Point(NamedTuple):
    model: Array
    local: Local


class Line:
    """J along the step from a model to the solution of the problem linearised there.

    Attributes
    ----------
    objective : float
        J at the model.
    descent : float
        How much of it the linear problem takes off along the step.
    predicted_reduction : float
        The same, with any more that a Prior may hide. At a stationary point, none.
    rounding : float
        The least change in J that means anything.
    """

    def __init__(self, linear: Solution, here: Point) -> None:
        self.linear, self._problem, self._here = linear, linear.problem, here
        self._d: Any = linear.problem.data
        self.step, pieces = linear.model - here.model, self._problem.pieces(linear.mu)
        self.quadratic = all(piece.quadratic for piece in pieces) and not self._problem.constraints
        # A Prior has a value only at the solution of a linear problem.
        self.knows_penalty = not linear.mu or self._problem.unknowns(here.model) is not None
        self._slope, hidden = (0.0, 0.0) if self.knows_penalty else self._tangent_of_prior()
        self.start_misfit = self.misfit(here.local.data)
        self.objective = self.value(here.model, 0.0, here.local.data)
        self.descent = self.objective - linear.objective
        self.predicted_reduction = max(self.descent, hidden)
        self.rounding = self._rounding()

    @property
    def reference(self) -> Array | float:
        return 0.0 if self._problem.reference is None else self._problem.reference

    @property
    def quadratic_penalty(self) -> bool:
        """Whether it is one, with a value at every model."""
        return self.knows_penalty and all(piece.quadratic for piece in self._problem.penalty)

    def towards(self, other: Solution) -> Line:
        """The same J, along the step to the solution of another problem with the same misfit."""
        penalty = self.penalty(other.model, math.nan)
        linear = replace(self.linear, model=other.model, misfit=other.misfit, penalty=penalty)
        return Line(linear, self._here)

    def model(self, share: float) -> Array:
        if share == 1:
            return self.linear.model
        model, bounds = self._here.model + share * self.step, self._problem.bounds
        return model if bounds is None else bounds.clip(model)

    def value(self, model: Array, share: float, predicted: Array) -> float:
        """J at a model that lies this share of the way, where F gives ``predicted``."""
        mu = self.linear.mu
        return self.misfit(predicted) + (mu and mu * self.penalty(model, share))

    def misfit(self, predicted: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):  # A wild trial is simply refused.
            return float(
                self._problem.misfit_of(self._problem.whitening._push(self._d - predicted))
            )

    def penalty(self, model: Array, share: float) -> float:
        if (x := self._problem.unknowns(model)) is not None:
            return value_at(self._problem.penalty, x)
        return self.linear.penalty - (1 - share) * self._slope

    def _tangent_of_prior(self) -> tuple[float, float]:
        """The penalty's slope at the end of the step, and a guess at the fall that it hides.

        There it cancels the misfit's slope. A Prior is convex, so the tangent overstates its rise
        from the start of the step, and J is sure to fall if it does so with the tangent.
        """
        linear = self.linear
        start, end = self._here.local.data, linear.predicted
        rise = self.misfit(end + _SLOPE_STEP * (start - end)) - self.misfit(end)
        reach = length(linear.model - self.reference)
        moved = length(self.step) / (reach or length(self.step) or 1.0)
        return rise / _SLOPE_STEP / linear.mu, linear.mu * linear.penalty * moved**2

    def _rounding(self) -> float:
        data, epsilon, problem = self._here.local.data, self._here.local.epsilon, self._problem
        errors = _ULPS * (epsilon * np.abs(data) + EPSILON * np.abs(self._d - problem.offset))
        errors = problem.whitening._push(errors)
        alone = sum(
            t.weight * t.loss._value_of_errors(t.change(errors)) for t in problem.misfit_terms
        )
        # Beside a real residual, the errors have random signs, and so add in quadrature.
        crossed = 2 * math.sqrt(abs(alone * self.start_misfit) / data.size)
        return alone + crossed + _ULPS * EPSILON * abs(self.objective)
