"""Choosing mu along a path by Stein's estimate of the error in the prediction.

The degrees of freedom at each mu are read from how the fit answers a random nudge to the data.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core._arrays import Array
from ..core._vectors import dot
from ..linalg._sizes import LONG
from ..solvers._driver import Outcome
from ._families import random_signs
from ._noise import Noise, correlated_axes, lagged
from ._path import Path, nearest_minimum, trial_rtol
from ._rules import Choice, Trouble, is_overstated

_NUDGE = 0.7  # A nudge of this share of the noise stands clear of the error of a rough solve.
# The model suffers from overfitting long before the prediction does (Kim and Gu, 2004).
_CAUTION = 1.4
# Nudges are added until data × nudges reaches the first, or they number the second.
_ENOUGH_DATA, _MOST_NUDGES = 600, 4
_FEW_RESIDUALS = 20  # This many residuals are too few to show the noise.
# No likelihood can confirm a correlation here, so it must be this many standard deviations.
_CERTAIN = 4.0
_LEVEL = 0.1  # A gain in risk of this many variances of one datum is not worth another solve.
_ROUGHNESS = 1e-3  # Rough solves cannot resolve a gain of this much for each datum.
# Noise could undo the first as a gain in risk, and the second is a real change in the model.
_UNDECIDED, _DIFFERENT = 2.0, 0.15


class _Fit(NamedTuple):
    x: Array
    residual: Array
    responses: list[tuple[Array, Array]]  # These are each nudge, and what the fit leaves of it.
    spare: float  # This is the number of data, less the degrees of freedom.

    @property
    def variance(self) -> float:
        return dot(self.residual, self.residual) / self.spare

    def risk(self, variance: float) -> float:
        return self.spare * (self.variance / variance - 2 * _CAUTION)


class _Fits(dict[float, _Fit]):
    def __init__(self, path: Path, noise: float) -> None:
        self._path, self._scale, b = path, _NUDGE * noise, path.problem.misfit[0].target
        count = min(
            math.ceil(_ENOUGH_DATA / b.size), _MOST_NUDGES if path.problem.size <= LONG else 1
        )
        self._rtol = trial_rtol(path.problem)
        self._nudges = [self._scale * random_signs(path.rng, b) for _ in range(count)]
        self._nudged = [path.of(path.problem.nudged(z)) for z in self._nudges]

    def __missing__(self, mu: float) -> _Fit:
        outcome, residual = self._path.visit(mu, self._rtol), self._path.problem.misfit[0].residual
        r = residual(outcome.last.x)
        after = [
            other.solve(mu, self._rtol, self._start(other, outcome)).last.x
            for other in self._nudged
        ]
        left = [(z, r + z - residual(x)) for z, x in zip(self._nudges, after, strict=True)]
        spare = sum(dot(*pair) for pair in left) / (len(left) * self._scale**2)
        self[mu] = _Fit(outcome.last.x, r, left, min(max(spare, 1.0), r.size))
        return self[mu]

    def _start(self, nudged: Path, outcome: Outcome) -> Outcome:
        """The solution for the real data, moved as the nudge moved it at the nearest mu."""
        if (near := nudged.nearest(outcome.mu)) is None or outcome.last.state is not None:
            return outcome
        x = outcome.last.x + (near.last.x - self[near.mu].x)
        return replace(outcome, last=outcome.last._replace(x=x))

    def risk(self, variance: float, mu: float) -> float:
        return self[mu].risk(variance)


def least_risk(path: Path, first: float) -> Choice:
    """From ``first``, a mu that fits the data about as well as it should."""
    known, chi2 = path.problem.errors_known, path.at(first, trial_rtol(path.problem)).chi2
    if not chi2:
        return Choice(first)
    fits = _Fits(path, math.sqrt(chi2))
    near, variance, trouble = first, 1.0 if known else fits[first].variance, None
    level = max(_LEVEL, _ROUGHNESS * path.problem.data_size)
    for _ in range(5):
        mu = nearest_minimum(partial(fits.risk, variance), near, level=level)
        near = min(fits, key=lambda visited: abs(math.log(visited / mu)))
        fit = fits[near]
        if axes := correlated_axes(fit.residual, fit.spare, fit.responses, _CERTAIN):
            # Such noise passes for signal, and only the first mu is proof against that.
            r, shown = fits[first].residual, fits[first].variance
            correlation = min(max(min(lagged(r, r, axis) for axis in axes), 0.1), 0.95)
            noise = Noise(1.0 if known else shown, shown, correlation, axes)
            return Choice(max(mu, first), noise=noise)
        if fit.spare < _FEW_RESIDUALS:
            break
        if known and is_overstated(fit.variance, fit.spare):
            known, trouble = False, Trouble.OVERSTATED
        if known or fit.variance == variance:
            break
        variance = fit.variance
    rivals = (
        other.x for other in fits.values() if other.risk(variance) < fit.risk(variance) + _UNDECIDED
    )
    doubtful = any(np.linalg.norm(x - fit.x) > _DIFFERENT * np.linalg.norm(fit.x) for x in rivals)
    shown = variance if fit.spare < _FEW_RESIDUALS else fit.variance
    return Choice(mu, trouble, noise=Noise(variance, shown), doubtful=doubtful)
