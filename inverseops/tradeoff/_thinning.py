"""Choosing mu for counts. Dealt at random into two shares, Poisson counts make two independent
data sets of the same scene, so one can score a fit to the other at any level of light. Other
data beside them are parted likewise, by noise that is added to one share and taken from the other.
"""

import numpy as np

from ..linalg._sizes import ROUNDING
from ..objective._pieces import value_at
from ._path import ROUGH, Path, nearest_minimum
from ._rules import Choice, Trouble

_FITTED_SHARE = 0.75
_LEAP = 30.0
_LEVEL = 1e-4  # A smaller gain in the score is not worth another solve.


def by_thinning(path: Path, first: float) -> Choice:
    problem, d = path.problem, path.problem.data
    thinned = problem.by_datum(
        lambda loss, *data: loss._thinned(*data, _FITTED_SHARE, path.rng), d, problem.sigma
    )
    rest = (d - _FITTED_SHARE * thinned) / (1 - _FITTED_SHARE)
    rest[np.abs(rest) < ROUNDING * np.spacing(np.abs(thinned))] = 0  # No count may be negative.
    fitted, judge = path.of(problem.for_data(thinned)), problem.for_data(rest)
    squares = judge.least_squares_only().misfit
    # The deviance is ruled by the dim parts of a scene, and squares by the bright, so both count.
    # But L1 dims every source alike, and squares would buy that back with false sources.
    shrinks = problem.has_sparse_unknowns
    scores: dict[float, float] = {}

    def score(mu: float) -> float:
        # The share is noisier than the whole.
        x = fitted.solve(mu / _FITTED_SHARE**0.5, ROUGH / 3).last.x
        value = value_at(judge.misfit, x)
        scores[mu] = float(np.log(value * (value if shrinks else value_at(squares, x)) or 1e-300))
        path.best_guess = min(scores, key=scores.__getitem__)
        return scores[mu]

    mu = nearest_minimum(score, first, level=_LEVEL)
    if max(scores.values()) - min(scores.values()) > _LEVEL:
        return _bracketed(mu, scores)
    # It started where mu has no effect, which is so at both ends.
    for leap in _LEAP ** np.array([1.0, -1, 2, -2]):
        if score(first * leap) < scores[first] - _LEVEL:
            return _bracketed(nearest_minimum(score, first * leap, level=_LEVEL), scores)
    return Choice(mu, Trouble.LARGEST if score(first * _LEAP**2) < scores[first] + _LEVEL else None)


def _bracketed(mu: float, scores: dict[float, float]) -> Choice:
    """A score that only levels off has no optimum, and the user is told so."""
    risen = [other for other, score in scores.items() if score > min(scores.values()) + _LEVEL]
    return Choice(mu, doubtful=not min(risen) < mu < max(risen))
