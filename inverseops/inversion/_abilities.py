"""What each solver can minimise, so that a refusal can name the one that can."""

from collections.abc import Callable, Sequence
from typing import Any

from ..objective._pieces import Piece
from ..objective._problem import Problem
from ._routes import Task, is_convex, suits_fista


def _squares(problem: Problem, pieces: Sequence[Piece]) -> bool:
    return not problem.constrained and all(piece.quadratic for piece in pieces)


def _squares_without_prior(problem: Problem, pieces: Sequence[Piece]) -> bool:
    return _squares(problem, pieces) and problem.covariance is None


_ABLE: dict[str, Callable[[Problem, Sequence[Piece]], bool]] = {
    "cgls": _squares_without_prior,
    "steepest_descent": _squares_without_prior,
    "tsvd": _squares,
    "tikhonov": _squares,
    "fista": suits_fista,
    "admm": lambda problem, pieces: problem.remote is None and is_convex(pieces),
    "irls": lambda problem, pieces: (
        problem.remote is None
        and not problem.constrained
        and all(piece.loss._radial for piece in pieces)
    ),
}
_GENERAL = ("tikhonov", "fista", "admm", "irls")


def require_able(name: str, task: Task, mu: Any, objective: str) -> None:
    problem = task.problem
    if isinstance(mu, str) and not (problem.penalty or problem.covariance):
        raise ValueError(
            "The penalty has a weight of zero, so there is nothing to choose: use mu=0."
        )
    # A solver for squares refuses another term even at mu = 0: it would be ignored unnoticed.
    pieces = problem.pieces(float(mu != 0 or name not in ("invert", "fista", "admm")))
    able = [solver for solver in _GENERAL if _ABLE[solver](problem, pieces)]
    if not (_ABLE[name](problem, pieces) if name in _ABLE else able):
        objective += " and bounds" * (problem.bounds is not None)
        objective += " and constraints" * bool(problem.constraints)
        advice = f"Use {' or '.join(able)}, or let invert choose."
        if not able:
            advice = "Nor can any other solver: drop the bounds, or use convex terms."
            if problem.remote is not None:
                advice = "Data that stay on the cluster allow only what tikhonov and fista solve."
        raise ValueError(f"{name} cannot minimise {objective}. {advice}")
    if task.precondition is not None and not (
        _squares_without_prior(problem, problem.pieces(float(mu != 0)))
        and name not in ("fista", "tsvd")
    ):
        raise ValueError(
            "A preconditioner applies only to L2 terms without bounds, in cgls, steepest_descent, "
            "tikhonov or invert. Leave it out here."
        )
