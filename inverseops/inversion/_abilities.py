"""One record for each solver: its defaults, what it can minimise, and its route."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..objective._pieces import Piece
from ..objective._problem import Problem
from ..objective._statement import Statement
from ..solvers._driver import Control
from . import _routes as routes


class Solver(NamedTuple):
    name: str
    route: routes.Route
    accepts: Callable[[Problem, Sequence[Piece]], bool]
    default_mu: float | str = "auto"
    takes_preconditioner: bool = True
    # A solver for squares refuses another penalty even at mu = 0, where it would go unnoticed.
    excuses_idle_penalty: bool = False
    uses_structure: bool = False  # It may take out a baseline, and solve a batch at once.


def _squares(problem: Problem, pieces: Sequence[Piece]) -> bool:
    return not problem.constrained and all(piece.quadratic for piece in pieces)


def _plain_squares(problem: Problem, pieces: Sequence[Piece]) -> bool:
    return _squares(problem, pieces) and problem.covariance is None


def _convex(problem: Problem, pieces: Sequence[Piece]) -> bool:
    return problem.remote is None and routes.is_convex(pieces)


def _reweightable(problem: Problem, pieces: Sequence[Piece]) -> bool:
    return not (problem.remote or problem.constrained) and all(p.loss._radial for p in pieces)


def _anything(problem: Problem, pieces: Sequence[Piece]) -> bool:
    return any(solver.accepts(problem, pieces) for solver in _GENERAL)


CGLS = Solver("cgls", routes.cgls_route, _plain_squares, 0.0)
DESCENT = Solver("steepest_descent", routes.descent_route, _plain_squares, 0.0)
TIKHONOV = Solver("tikhonov", routes.tikhonov_route, _squares, uses_structure=True)
FISTA = Solver("fista", routes.fista_route, routes.suits_fista, "auto", False, True)
ADMM = Solver("admm", routes.admm_route, _convex, excuses_idle_penalty=True)
IRLS = Solver("irls", routes.irls_route, _reweightable, 0.0)
INVERT = Solver("invert", routes.best_route, _anything, "auto", True, True, True)
TSVD = Solver("tsvd", routes.best_route, _squares, takes_preconditioner=False)
_GENERAL = TIKHONOV, FISTA, ADMM, IRLS


def require_able(
    solver: Solver, stated: Statement, control: Control, penalised: bool = True
) -> None:
    problem = stated.problem
    pieces = problem.pieces(float(penalised or not solver.excuses_idle_penalty))
    if not solver.accepts(problem, pieces):
        objective = stated.caption()
        objective += " and bounds" if problem.bounds else ""
        objective += " and constraints" if problem.constraints else ""
        able = [other.name for other in _GENERAL if other.accepts(problem, pieces)]
        advice = f"Use {' or '.join(able)}, or let invert choose."
        if not able and problem.remote is not None:
            advice = "Data that stay on the cluster allow only what tikhonov and fista solve."
        elif not able:
            advice = "Nor can any other solver: drop the bounds, or use convex terms."
        raise ValueError(f"{solver.name} cannot minimise {objective}. {advice}")
    suits = not stated.priors and _squares(problem, problem.pieces(float(penalised)))
    if control.preconditioner is not None and not (suits and solver.takes_preconditioner):
        raise ValueError(
            "A preconditioner applies only to L2 terms without bounds, in cgls, steepest_descent, "
            "tikhonov or invert. Leave it out here."
        )


def require_local(problem: Problem, request: str) -> None:
    if problem.remote is not None:
        raise ValueError(
            f"{request} needs d in this process. Data that stay on the cluster go to cgls, "
            "tikhonov or fista, with a number for mu."
        )


def require_rule(problem: Problem, rule: str) -> None:
    require_local(problem, f"mu={rule!r}")
    if not (problem.penalty or problem.covariance):
        raise ValueError(
            "The penalty has a weight of zero, so there is nothing to choose: use mu=0."
        )
    if rule == "discrepancy" and not problem.errors_known:
        raise ValueError(
            'The rule "discrepancy" fits the data to their errors, so it needs sigma. Without it, '
            'use "auto".'
        )
