"""A weight for the penalty of each block."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..objective._pieces import Piece
from ..objective._problem import Problem
from ..solvers._driver import Cut, Outcome
from ._choice import Search, evidence_at, family_of, settle
from ._evidence import unexplained
from ._noise import Noise
from ._path import Path, Trial
from ._risk import least_risk
from ._rules import Choice

# Sweeps end at this count, or when no ln mu changes by more than this.
_MOST_SWEEPS, _SETTLED = 20, 0.03

Weights = dict[Any, float]


def choose_weights(path: Path, weights: Weights, rules: dict[Any, str]) -> Choice:
    """Sets the weights of the blocks that have ``rules`` to the likeliest, as if all were Gaussian.
    Those that are not then move to the least risk."""
    if others := set(rules.values()) - {"auto", "evidence"}:
        raise ValueError(
            f"The rule {others.pop()!r} finds one number, and these blocks need several. Use "
            "'auto', or weight the terms yourself and leave one block to the rule."
        )
    problem, noise = path.problem, None
    rough = [name for name in rules if not all(p.quadratic for p in _penalty_of(problem, name))]
    try:
        try:
            noise = _by_evidence(path.of(problem.relaxed().least_squares_only()), weights, [*rules])
        finally:  # A search that was cut short leaves its weights too.
            for name in rough:  # This is the Laplace prior of the same variance.
                weights[name] = 2 * (2 * weights[name] * (noise or Noise()).variance) ** 0.5
        for name in rough if problem.plain_misfit and problem.misfit[0].quadratic else ():
            along = Path(problem, partial(_solve, path.solver, weights, name), path.watch, path.rng)
            choice = least_risk(along, weights[name])
            weights[name], noise = choice.mu, choice.noise or noise
    except Cut as error:
        return Choice(1.0, noise=noise, cut=error.status)
    return Choice(1.0, noise=noise)


def _solve(
    solver: Trial, weights: Weights, name: Any, problem: Problem, mu: float, *rest: Any
) -> Outcome:
    """A trial in which mu is the weight of one block."""
    found = solver(problem.weighted(weights | {name: mu}), 1.0, *rest)
    return replace(found, problem=problem, mu=mu)


def _by_evidence(path: Path, weights: Weights, free: Sequence[Any]) -> Noise:
    """Sets the ``free`` weights of a quadratic problem to the likeliest, one at a time.

    With the other blocks' penalties counted as data, each step is the usual search for one mu.
    """
    problem, rng = path.problem, path.rng
    seed, known = int(rng.integers(2**63)), 1.0 if problem.errors_known else None
    for name in free:  # At first, each penalty is as stiff as the data are.
        own = _penalty_of(problem, name)
        x = rng.standard_normal(problem.shape).astype(problem.dtype)
        block: Any = own[0].block
        x[: block.start] = x[block.span.stop :] = 0
        data, penalty = (sum(p.value(p.change(x)) for p in side) for side in (problem.misfit, own))
        weights[name] = data / (penalty or math.inf) / 1e3 or 1.0

    def likeliest(problem: Problem, variance: float | None) -> Search:
        family = family_of(problem, np.random.default_rng(seed))
        return settle(family, evidence_at(variance), path.watch)

    for _ in range(_MOST_SWEEPS):
        before = dict(weights)
        choice, spectrum, *_ = likeliest(problem.weighted(weights), known)
        scale = choice.mu if len(free) == len(weights) else 1.0
        shown = unexplained(spectrum, scale) / spectrum.penalised_size
        variance = known or shown or 1.0
        weights.update({name: scale * weight for name, weight in weights.items()})
        for name in free:
            if choice.cut is None:
                alone = _alone(problem.weighted(weights | {name: 1.0}), name)
                weights[name] = (choice := likeliest(alone, variance).choice).mu
        if choice.cut is not None:
            raise Cut(choice.cut)
        if max(abs(math.log(weights[name] / before[name])) for name in free) < _SETTLED:
            break
    return Noise(variance, shown)


def _penalty_of(problem: Problem, name: Any) -> tuple[Piece, ...]:
    return tuple(p for p in problem.penalty if p.name == name)


def _alone(problem: Problem, name: Any) -> Problem:
    own = _penalty_of(problem, name)
    others = (
        replace(p, target=np.zeros(p.operator.data_shape, p.change(problem.zeros()).dtype))
        for p in problem.penalty
        if p.weight and not any(p is mine for mine in own)
    )
    return replace(problem, misfit=(*problem.misfit, *others), penalty=own)
