"""Which algorithm solves which problem, once mu is a number.

A route takes the task, mu and the outcome of a solve at a nearby mu, if there was one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from ..core._arrays import Array
from ..core._parts import Matrix
from ..objective._pieces import Piece
from ..objective._problem import Problem
from ..solvers import _methods as methods
from ..solvers._driver import Driver, Method, Outcome, Status
from ..solvers._expansions import cheap_expansion
from ..solvers._quadratic import Preconditioner
from ..solvers._separable import is_separable

_TINY = 0.01  # as an effort: a factorisation that takes milliseconds


@dataclass(frozen=True)
class Task:
    problem: Problem
    driver: Driver
    start: Array | None = None
    precondition: Preconditioner | None = None
    earlier: Outcome | None = None  # a solve at a nearby mu

    def first_x(self) -> Array:
        x = self.start if self.earlier is None else self.earlier.last.x
        return self.problem.zeros() if x is None else x.copy()

    def run(self, method: Method, mu: float) -> Outcome:
        return self.driver.run(method, self.problem, mu)

    @property
    def allows_direct(self) -> bool:
        return self.precondition is None and not self.driver.expects_iterations

    def may_retry(self, outcome: Outcome) -> bool:
        return self.allows_direct and outcome.status in (Status.MAX_ITERATIONS, Status.STALLED)


Route: TypeAlias = Callable[[Task, float], Outcome]


def cgls_route(task: Task, mu: float) -> Outcome:
    return _iterate_on_quadratic(task, mu, methods.by_cgls, task.precondition)


def descent_route(task: Task, mu: float) -> Outcome:
    return _iterate_on_quadratic(task, mu, methods.by_descent, task.precondition)


def tikhonov_route(task: Task, mu: float, factor_if_tiny: bool = False) -> Outcome:
    problem, pieces = task.problem, task.problem.pieces(mu)
    if problem.covariance is not None and mu > 0:
        return _prior_route(task, mu)
    small = methods.is_small(problem, pieces) or _is_small_and_wide(problem, pieces)
    if task.allows_direct:
        if (transform := methods.by_transform(problem, mu)) is not None:
            return task.run(transform, mu)
        explicit = any(isinstance(node, Matrix) for node in problem.forward._all_nodes())
        if (small and explicit) or (factor_if_tiny and methods.is_small(problem, pieces, _TINY)):
            return task.run(methods.by_qr(problem, mu), mu)

    precondition = task.precondition
    if precondition is None and mu > 0:
        inverse = methods.best_inverse(problem, pieces, dense=False)
        precondition = inverse.at([piece.weight for piece in pieces])
    outcome = _iterate_on_quadratic(task, mu, methods.by_cgls, precondition)
    return (
        task.run(methods.by_qr(problem, mu), mu) if small and task.may_retry(outcome) else outcome
    )


def fista_route(task: Task, mu: float) -> Outcome:
    return task.run(methods.by_fista(task.problem, mu, task.first_x()), mu)


def irls_route(task: Task, mu: float) -> Outcome:
    if task.problem.is_quadratic(mu):
        return _prior_route(task, mu) if task.problem.covariance and mu else cgls_route(task, mu)
    return task.run(methods.by_irls(task.problem, mu, task.first_x()), mu)


def admm_route(task: Task, mu: float) -> Outcome:
    if task.problem.is_quadratic(mu):
        return tikhonov_route(task, mu)
    splits = None if task.earlier is None else task.earlier.last.notes.get("splits")
    return task.run(methods.by_admm(task.problem, mu, task.first_x(), splits), mu)


def best_route(task: Task, mu: float) -> Outcome:
    problem, pieces = task.problem, task.problem.pieces(mu)
    if problem.is_quadratic(mu):
        return tikhonov_route(task, mu, factor_if_tiny=True)
    if not is_convex(pieces):
        return (irls_route if problem.bounds is None else fista_route)(task, mu)
    if problem.bounds is None and all(piece.loss._power != 1 for piece in pieces):
        return irls_route(task, mu)
    if not suits_fista(problem, pieces):
        return admm_route(task, mu)
    small = methods.is_small(problem, pieces)
    if not (small or methods.has_few_data(problem, pieces)):
        return fista_route(task, mu)
    # FISTA is quick on well-conditioned problems; ADMM's exact steps do not feel the conditioning.
    if task.earlier is not None and task.earlier.method == "admm":
        return admm_route(task, mu)
    fista = methods.by_fista(problem, mu, task.first_x())
    outcome = task.run(fista._replace(max_iterations=1000 if small else 300), mu)
    if outcome.status is Status.MAX_ITERATIONS and task.driver.max_iterations is None:
        return admm_route(replace(task, earlier=outcome), mu)
    # Badly scaled unknowns can make FISTA look settled. Only a closed duality gap proves it.
    floor = (1 - 5 * outcome.rtol) * outcome.last.objective
    proved = outcome.last.notes.get("dual", -math.inf) >= floor
    if not proved and task.allows_direct and methods.is_small(problem, pieces, _TINY):
        check = admm_route(replace(task, earlier=outcome), mu)
        return check if check.last.objective < floor else outcome
    return outcome


def is_convex(pieces: Sequence[Piece]) -> bool:
    return all(piece.loss._convex for piece in pieces)


def suits_fista(problem: Problem, pieces: Sequence[Piece]) -> bool:
    smooth = all(piece.loss._curvature is not None or is_separable(piece) for piece in pieces)
    return smooth and (problem.bounds is None or problem.basis is None)


def _prior_route(task: Task, mu: float) -> Outcome:
    problem = task.problem
    outcome = task.run(methods.by_data_space_cg(problem, mu), mu)
    if task.may_retry(outcome) and (expansion := cheap_expansion(problem)) is not None:
        return task.run(methods.by_filter(problem, mu, expansion, expansion.tikhonov(mu)), mu)
    return outcome


def _iterate_on_quadratic(
    task: Task, mu: float, set_up: Callable[..., Method], precondition: Preconditioner | None
) -> Outcome:
    problem = task.problem
    outcome = task.run(set_up(problem, mu, task.first_x(), precondition), mu)
    undetermined = problem.data_size < problem.size and not (mu and problem.penalty)
    steered = precondition is not None or (task.start is not None and task.start.any())
    if undetermined and steered and outcome.status is Status.CONVERGED:
        # Many models fit equally well, and only the plain path from zero ends at the least of them.
        silent = replace(task.driver, callback=None, max_iterations=None, latest=[])
        least = silent.run(methods.by_cgls(problem, mu, problem.zeros(), None), problem, mu)
        outcome.last, outcome.status = least.last, least.status
    return outcome


def _is_small_and_wide(problem: Problem, pieces: Sequence[Piece]) -> bool:
    rows = sum(piece.operator.shape[0] for piece in pieces)
    return problem.remote is None and methods.fits_dense(rows, problem.size)
