"""Error bars for a mu that a rule chose, and for problems that are not Gaussian.

The mu with the least error is not the one that describes the prior: a smooth truth asks for heavy
damping, and H⁻¹ at that mu then claims to know what was only damped away.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ..core._arrays import Array, random_normal
from ..core._parts import Diagonal
from ..inversion._result import Result, finish
from ..inversion._routes import Task, best_route
from ..objective._constraints import Limits
from ..objective._losses import L2
from ..objective._pieces import Box, Piece
from ..objective._poisson import Poisson
from ..objective._problem import Problem
from ..solvers._driver import Driver
from ..tradeoff._choice import choose_for_quadratic, evidence_at, family_of, settle
from ..tradeoff._noise import Noise, robust_variance
from ..tradeoff._path import ROUGH
from ._diagonals import Survey
from ._linearisation import Linearisation, linearise
from ._notes import require_problem
from ._posterior import Posterior
from ._routes import posterior_of
from ._spikes import hidden_spikes
from ._spread import Deviations, Independent, Spread

Parts: TypeAlias = list[tuple[float, Posterior]]

_MEMBERS = 24  # re-solves
_REACH = 4.0  # how far to either side of the chosen mu theirs lie
# Re-solves agree wherever the penalty decides, right or wrong. Their scatter is doubled for that
# bias, and a share of the variance under a Gaussian prior stands for what they all miss.
_BIAS, _UNSEEN = 2.0, 0.1
_SPARSE_BIAS = 1.5  # less, where hidden spikes are counted apart
_INLYING = 2.5  # standard deviations


def read_calibrate(calibrate: bool | None, result: Result, problem: Problem) -> bool:
    if calibrate not in (None, True, False):
        raise TypeError(f"calibrate must be True, False or None, not {calibrate!r}.")
    if calibrate and not _has_prior(result, problem):
        raise ValueError(
            "Calibration fits the strength of a penalty to the data, and this result has none. "
            "Solve with mu above 0, or leave calibrate out."
        )
    chosen = result.tradeoff is not None and result.tradeoff.rule is not None
    chosen = chosen or any(piece.loss._opaque for piece in problem.penalty)
    return chosen and _has_prior(result, problem) if calibrate is None else bool(calibrate)


def _has_prior(result: Result, problem: Problem) -> bool:
    penalised = bool(problem.penalty) or problem.covariance is not None
    return penalised and (result.mu > 0 or result.rank is not None) and not result._exact_fit


def calibrated(result: Result, problem: Problem, linear: Linearisation, survey: Survey) -> Spread:
    stand_in, penalised = _as_gaussian(result, problem), _has_prior(result, problem)
    counts = any(piece.loss._own_errors for piece in problem.misfit)
    noise = result._noise or (Noise() if counts else _noise_of(stand_in, penalised, survey))
    if all(piece.quadratic for piece in problem.penalty) or not (penalised or result._exact_fit):
        return Spread(_gaussian_parts(result, stand_in, noise, linear, survey), survey)
    members = _ensemble(result, problem, noise, survey) - result.model[..., None]
    scatter = Deviations(linear.models.flatten(members) / _MEMBERS**0.5)
    if problem.basis is None and all(piece.diagonal is not None for piece in problem.penalty):
        std = hidden_spikes(stand_in, unknowns_of(result, problem), noise.variance, survey)
        share = 0.5 if linear.models.pairs else 1.0
        parts: Parts = [(_SPARSE_BIAS, scatter), (share, Independent(linear.models.spread(std)))]
    else:
        gaussian = _gaussian_parts(result, stand_in, noise, linear, survey)
        parts = [(_BIAS, scatter), *((_UNSEEN * scale, part) for scale, part in gaussian)]
    return Spread(parts, survey)


def _gaussian_parts(
    result: Result, problem: Problem, noise: Noise, linear: Linearisation, survey: Survey
) -> Parts:
    """The posterior at the likeliest mu, and the distance of its mean from the model."""
    problem, mu, variance = noise.decorrelated(problem), 0.0, noise.variance
    if _has_prior(result, problem) or result._exact_fit:
        mu = settle(family_of(problem, survey.generator()), evidence_at(variance)).choice.mu

    def posterior(problem: Problem) -> tuple[Result, Linearisation]:
        mean = finish(problem, Task(problem, Driver(progress=False)).run(best_route, mu))
        return mean, linearise(mean, problem)

    given = require_problem(result)
    equalities = tuple(
        Limits(C, Box(np.where(equal, box.lower, -np.inf), np.where(equal, box.upper, np.inf)))
        for C, box in given.constraints
        if (equal := np.asarray(box.lower == box.upper)).any()
    )
    rooted = problem.with_square_root() if given.constrained else problem
    mean, free = posterior(replace(rooted, constraints=equalities) if equalities else problem)
    scale, held, parts = variance * free.share_of_a_part[0], 0.0, []
    if given.constrained:
        # The truth lies between a posterior that ignores the bounds and one that they pin down.
        mean, pinned = posterior(
            replace(rooted, bounds=given.bounds, constraints=given.constraints)
        )
        if held := min(float(pinned.held.mean()), 1 - _UNSEEN):
            parts.append((held * scale, posterior_of(pinned.gaussian)))
    offset = Deviations(linear.models.flatten(mean.model - result.model)[:, None])
    return [((1 - held) * scale, posterior_of(free.gaussian)), (1.0, offset), *parts]


def _as_gaussian(result: Result, problem: Problem) -> Problem:
    """With no bounds, a square for each penalty, and what a robust misfit left out toned down."""
    if all(piece.quadratic for piece in problem.misfit):
        return problem.relaxed()
    x, pieces, terms = unknowns_of(result, problem), [], []
    # Several losses of the same data count once; those of named blocks count each.
    count = len(problem.misfit) if problem.misfit[0].loss._part else 1
    for piece, (_, loss) in zip(problem.misfit[:count], problem.misfit_terms, strict=False):
        assert piece.target is not None
        W = Diagonal(_roots_of_weights(piece, piece.residual(x), problem.errors_known))
        pieces.append(Piece(L2(), 1.0, W @ piece.operator, W._push(piece.target)))
        given = loss._placed_on(problem.forward.data_shape, "d")
        terms.append((1.0, L2(W if given is None else W @ given)))
    return replace(problem.relaxed(), misfit=tuple(pieces), misfit_terms=tuple(terms))


def _roots_of_weights(piece: Piece, v: Array, errors_known: bool) -> Array:
    if piece.quadratic:
        return np.full(v.shape, piece.weight**0.5)
    if piece.loss._own_errors:
        return np.sqrt(piece.loss._trusts(-v))
    sizes = np.abs(v).astype(float)
    loose = v[sizes > ROUGH * sizes.mean()]  # L1 fits some data exactly, whatever their noise
    noise = 1.0 if errors_known or not loose.size else robust_variance(loose) ** 0.5
    return 1 / np.maximum(sizes / (_INLYING * noise), 1)


def unknowns_of(result: Result, problem: Problem) -> Array:
    x = problem.unknowns(result.model) if result._x is None else result._x
    assert x is not None
    return x


def _noise_of(problem: Problem, penalised: bool, survey: Survey) -> Noise:
    if problem.errors_known and not penalised:
        return Noise()
    trials, rng = Task(problem, Driver(progress=False)).trials(), survey.generator()
    return choose_for_quadratic(problem, trials, "auto", rng).choice.noise or Noise()


def _ensemble(result: Result, problem: Problem, noise: Noise, survey: Survey) -> Array:
    """The models, on a last axis, of re-solves with fresh noise in the data and another mu."""
    x = unknowns_of(result, problem)
    rng, task = survey.generator(), Task(problem, Driver(progress=False), x)
    solve, models = task.trials(), []
    for factor in survey.each(np.geomspace(1 / _REACH, _REACH, _MEMBERS), "re-solving"):
        z = random_normal(rng, problem.forward.data_shape, result.residual.dtype)
        other = problem.nudged(noise.variance**0.5 * noise.coloured(z))
        if problem.plain_misfit and isinstance(loss := problem.misfit[0].loss, Poisson):
            expected = np.maximum(result.predicted + loss._background, 0)
            other = problem.for_data(np.asarray(rng.poisson(expected), float))
        member = solve(other, factor * result.mu, None, ROUGH)
        models.append(problem.model(member.last.x))
    return np.stack(models, axis=-1)
