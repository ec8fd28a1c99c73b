"""Error bars for a mu that a rule chose, and for problems that are not Gaussian.

The mu with the least error is not the one that describes the prior: a smooth truth asks for heavy
damping, and H⁻¹ at that mu then claims to know what was only damped away.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ..core._arrays import Array, random_normal
from ..core._operator import Operator
from ..core._parts import Diagonal
from ..core._progress import progress_bar
from ..inversion._minimise import QUIET, minimise, path_of
from ..inversion._report import result_of
from ..inversion._result import Result
from ..inversion._routes import best_route
from ..inversion._solution import evaluate
from ..objective._constraints import Limits
from ..objective._pieces import stacked
from ..objective._problem import Problem
from ..solvers._iterate import Iterate
from ..tradeoff._choice import choose_for_quadratic, evidence_at, family_of, settle
from ..tradeoff._noise import Noise
from ..tradeoff._path import ROUGH
from ._diagonals import Survey
from ._linearisation import Linearisation, linearise, unknowns_of
from ._notes import require_problem
from ._posterior import Posterior
from ._routes import posterior_of
from ._spikes import hidden_spikes
from ._spread import Deviations, Independent, Spread, with_fitted_means

Parts: TypeAlias = list[tuple[float, Posterior]]

_MEMBERS = 24  # The problem is solved again this many times.
_REACH = 4.0  # Their weights lie within this factor of the chosen mu.
# Re-solves agree wherever the penalty decides, right or wrong. Their scatter is doubled for that
# bias, and a share of the variance under a Gaussian prior stands for what they all miss.
_BIAS, _UNSEEN = 2.0, 0.1
_SPARSE_BIAS = 1.5  # The factor is less where hidden spikes are counted apart.


def read_calibrate(calibrate: bool | None, result: Result, problem: Problem) -> bool:
    if calibrate not in (None, True, False):
        raise TypeError(f"calibrate must be True, False or None, not {calibrate!r}.")
    if calibrate and not _has_prior(result, problem):
        raise ValueError(
            "Calibration fits the strength of a penalty to the data, and this result has none. "
            "Solve with mu above 0, or leave calibrate out."
        )
    chosen = result.tradeoff is not None and result.tradeoff.rule is not None
    chosen = chosen or not all(piece.loss._differentiable for piece in problem.penalty)
    return chosen and _has_prior(result, problem) if calibrate is None else bool(calibrate)


def _has_prior(result: Result, problem: Problem) -> bool:
    penalised = bool(problem.penalty) or problem.covariance is not None
    return penalised and (result.mu > 0 or result.rank is not None) and not result._exact_fit


def calibrated(result: Result, problem: Problem, linear: Linearisation, survey: Survey) -> Spread:
    x, penalised = unknowns_of(result, problem), _has_prior(result, problem)
    stand_in, counts = problem.with_gaussian_errors(x).relaxed(), problem.has_counts
    noise = noise_in(result, problem, survey)
    if all(piece.quadratic for piece in problem.penalty) or not (penalised or result._exact_fit):
        parts = _gaussian_parts(result, stand_in, noise, linear, survey)
        return Spread(
            parts, survey, _count_gain(problem, stand_in, parts[0][1]) if counts else None
        )
    members = _ensemble(result, problem, noise, survey) - result.model[..., None]
    scatter = Deviations(linear.models.flatten(members) / _MEMBERS**0.5)
    if problem.basis is None and all(piece.diagonal is not None for piece in problem.penalty):
        std = hidden_spikes(stand_in, x, noise.variance, survey)
        share = 0.5 if linear.models.pairs else 1.0
        parts = [(_SPARSE_BIAS, scatter), (share, Independent(linear.models.spread(std)))]
    else:
        gaussian = _gaussian_parts(result, stand_in, noise, linear, survey)
        parts = [(_BIAS, scatter), *((_UNSEEN * scale, part) for scale, part in gaussian)]
    return Spread(parts, survey)


def _gaussian_parts(
    result: Result, problem: Problem, noise: Noise, linear: Linearisation, survey: Survey
) -> Parts:
    """The posterior at the likeliest mu, and the distance of its mean from the model."""
    problem, mu, variance = noise.decorrelated(problem), 0.0, noise.variance
    if noise.likeliest_mu and result.rank is None and not result._scale:
        mu = noise.likeliest_mu
    elif _has_prior(result, problem) or result._exact_fit:
        family = family_of(problem, survey.generator(), near=result.mu / noise.damping)
        with progress_bar("calibrating", survey.progress) as advance:
            mu = settle(family, evidence_at(variance), lambda *_: advance()).choice.mu

    def posterior(problem: Problem) -> tuple[Result, Linearisation]:
        mean = result_of(evaluate(minimise(problem, mu, best_route, QUIET)))
        return mean, linearise(mean, problem)

    given = require_problem(result)
    rooted = problem.with_square_root() if given.constrained else problem
    equalities = tuple(Limits(C, fixed) for C, box in given.constraints if (fixed := box.fixed()))
    loose = replace(rooted, bounds=given.bounds and given.bounds.fixed(), constraints=equalities)
    mean, free = posterior(loose if loose.constrained else problem)
    scale, held, parts = variance * free.share_of_a_part[0], 0.0, list[tuple[float, Posterior]]()
    if given.constrained:
        # The truth lies between a posterior that ignores the bounds and one that they pin down.
        mean, pinned = posterior(
            replace(rooted, bounds=given.bounds, constraints=given.constraints)
        )
        if held := min(np.sum(pinned.held & ~free.held) / (np.sum(~free.held) or 1), 1 - _UNSEEN):
            parts.append((held * scale, posterior_of(pinned.gaussian)))
    offset = Deviations(linear.models.flatten(mean.model - result.model)[:, None])
    unbounded = with_fitted_means(posterior_of(free.gaussian), free, problem)
    return [*(((1 - held) * scale, part) for part in unbounded), (1.0, offset), *parts]


def _count_gain(problem: Problem, stand_in: Problem, posterior: Posterior) -> Operator:
    counted = problem.by_datum(
        lambda loss, d: np.full(d.shape, not loss._needs_sigma), problem.data
    )
    return posterior.gain @ stacked(stand_in.misfit_terms) @ Diagonal(counted)


def noise_in(result: Result, problem: Problem, survey: Survey) -> Noise:
    """What the fit's rule measured, or else what "auto" finds under a Gaussian stand-in."""
    if result._noise or problem.has_counts:
        return result._noise or Noise()
    if problem.errors_known and not _has_prior(result, problem):
        return Noise()
    problem = problem.with_gaussian_errors(unknowns_of(result, problem)).relaxed()
    path = path_of(problem, replace(QUIET, rng=survey.generator()))
    return choose_for_quadratic(path, "auto").choice.noise or Noise()


def _ensemble(result: Result, problem: Problem, noise: Noise, survey: Survey) -> Array:
    """The models, on a last axis, of re-solves with fresh noise in the data and another mu."""
    solve = path_of(problem, QUIET, first=Iterate(unknowns_of(result, problem))).solver
    rng, models = survey.generator(), []
    for factor in survey.each(np.geomspace(1 / _REACH, _REACH, _MEMBERS), "re-solving"):
        z = random_normal(rng, problem.forward.data_shape, result.residual.dtype)
        z = noise.variance**0.5 * noise.coloured(z)
        other = (
            problem.redrawn(result.residual, z, rng) if problem.has_counts else problem.nudged(z)
        )
        member = solve(other, factor * result.mu, None, ROUGH)
        models.append(problem.model(member.last.x))
    return np.stack(models, axis=-1)
