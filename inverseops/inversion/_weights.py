"""Solving with one mu for each named block."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..core._arrays import as_generator
from ..objective._blocks import Blocks
from ..objective._problem import Problem
from ..solvers._driver import Cut
from ..tradeoff._curve import Tradeoff
from ..tradeoff._noise import Noise
from ..tradeoff._weights import Weights, by_evidence, by_risk
from ._result import Result
from ._routes import Route, Task
from ._session import read_mu, solve


def solve_by_block(task: Task, route: Route, mu: Any, rng: Any, solver: str) -> Result:
    """``mu`` is a dict, or a rule for all of the blocks that have a penalty."""
    problem = task.problem
    given = _read(mu, problem)
    free = [name for name, value in given.items() if isinstance(value, str)]
    weights = {name: 1.0 if name in free else value for name, value in given.items()}
    if not free or len(given) == 1:  # then one search, or none, settles it
        fit = solve(
            _weighted(task, weights), route, given[free[0]] if free else 1.0, rng, solver=solver
        )
        return _by_name(fit, weights)
    if rules := {given[name] for name in free} - {"auto", "evidence"}:
        raise ValueError(
            f"The rule {rules.pop()!r} finds one number, and these blocks need several. Use "
            "'auto', or weight the terms yourself and leave one block to the rule."
        )
    generator, noise, cut = as_generator(rng), None, None
    squares = all(piece.quadratic for piece in problem.misfit)
    rough = [p.loss._part.name for p in problem.penalty if p.loss._part and not p.quadratic]
    rough = [name for name in free if name in rough]
    with task.driver.searching(problem, task.first()) as (driver, watch):
        try:
            try:
                gaussian = problem.relaxed().least_squares_only()
                noise = by_evidence(gaussian, weights, free, generator, watch)
            finally:  # a search that was cut short leaves its weights too
                for name in rough:  # a Laplace prior of the same variance
                    weights[name] = 2 * (2 * weights[name] * (noise or Noise()).variance) ** 0.5
            if squares and problem.plain_misfit and rough:
                trials = replace(task, driver=driver).trials(route)
                noise = by_risk(problem, weights, rough, trials, generator, watch) or noise
        except Cut as error:
            cut = error.status
    extras: dict[str, Any] = {"_noise": noise, "noise": noise and noise.level(problem), "cut": cut}
    fit = _by_name(
        solve(_weighted(task, weights), route, 1.0, rng, solver=solver, **extras), weights
    )
    return replace(fit, tradeoff=_one_point(fit, given[free[0]]))


def _read(mu: Any, problem: Problem) -> dict[Any, Any]:
    penalised = [p.loss._part.name for p in problem.penalty if p.loss._part]
    if not isinstance(mu, Mapping):
        return dict.fromkeys(penalised, read_mu(mu))
    for part, value in Blocks(problem.forward.inner, "model").each(mu, "mu"):
        if value is not None and part.name not in penalised and read_mu(value) != 0:
            raise ValueError(
                f"mu weights the block {part.name!r}, which has no penalty. Give it one: "
                f"penalty={{{part.name!r}: L2()}}."
            )
    priors = [p.loss._part.name for p in problem.penalty if p.loss._part and p.loss._of_prior]
    return {name: read_mu(mu.get(name, 1.0 if name in priors else "auto")) for name in penalised}


def _weighted(task: Task, weights: Weights) -> Task:
    return replace(task, problem=task.problem.weighted(weights))


def _by_name(fit: Result, weights: Weights) -> Result:
    return replace(
        fit, mu={name: float(fit.mu * weight) for name, weight in weights.items()}, _scale=fit.mu
    )


def _one_point(fit: Result, rule: str) -> Tradeoff:
    mu, misfit, penalty, chi2 = np.array([[1.0], [fit.misfit], [fit.penalty], [fit.chi2]])
    return Tradeoff(
        mu=mu,
        misfit=misfit,
        penalty=penalty,
        model_norm=np.sqrt(penalty),
        chi2=chi2,
        rule=rule,
        chosen=1.0,
    )
