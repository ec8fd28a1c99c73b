"""Where a nonlinear fit begins: at a feasible model, with a Jacobian that has been checked."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core._arrays import Array, is_complex
from ..core._parts import Diagonal
from ..core._vectors import norm
from ..linalg._scaling import equilibrated
from ..linalg._sizes import EPSILON
from ..nonlinear._operator import Local
from ..objective._losses import L2
from ..objective._pieces import Piece
from ..objective._statement import Statement
from ._line import Point
from ._minimise import QUIET, minimise
from ._routes import best_route

_GROSS_ERROR = 1e-2  # Below this error, an approximate Jacobian still finds the way down.


def first_point(stated: Statement) -> tuple[Point, Statement]:
    """The point, and the statement linearised there."""
    F, name = stated.nonlinear, "reference" if stated.start is None else "start"
    if (model := getattr(stated, name)) is None:
        raise ValueError(
            f"{F._caption()} is nonlinear, so it needs a first guess: pass start, or reference."
        )
    model = model.astype(complex) if F._complex_model else model
    if stated.bounds is not None and not is_complex(model):
        model = stated.bounds.clip(model)
    point = _defined_at(F, model, f"the {name}")
    if stated.check_adjoint and not F._trusted:
        report = F.taylor_test(model)
        if not report.error <= max(_GROSS_ERROR, report.tolerance):
            raise ValueError(
                f"The Jacobian of {F._caption()} does not match it at the start, so a fit would "
                f"give a wrong answer. {report} To solve regardless, pass check_adjoint=False."
            )
    linear = stated.linearised(model, point.local.data, point.local.jacobian(), True)
    if (feasible := _nearest_feasible(linear, model)) is None:
        return point, linear
    point = _defined_at(F, feasible, f"the model nearest to the {name} that meets the constraints")
    return point, stated.linearised(feasible, point.local.data, point.local.jacobian(), False)


def _defined_at(F: Any, model: Array, where: str) -> Point:
    if not isinstance(local := F._attempt(model), Local):
        raise ValueError(
            f"{F._caption()} fails at {where}, so the fit cannot begin. Start where it is "
            f"defined. {type(local).__name__}: {local}"
        ) from local
    return Point(model, local)


def _nearest_feasible(linear: Statement, model: Array) -> Array | None:
    """None if the model is feasible already. Outside, J is no guide to whether a step is good."""
    problem = linear.changed(priors=()).problem if linear.priors else linear.problem
    x: Any = problem.unknowns(model)

    def excludes(piece: Piece) -> bool:
        v = piece.residual(x)
        return norm(piece.loss._prox(v, EPSILON**2) - v) > EPSILON**0.5 * norm(v)

    sets = tuple(p for p in problem.penalty if not p.loss._differentiable and excludes(p))
    if not (sets or any(map(excludes, problem.limits))):
        return None
    system = problem.system(problem.misfit)
    D = np.sqrt(np.broadcast_to(equilibrated(system.diagonal(system.weights)), x.shape))
    distance = replace(problem, misfit=(Piece(L2(), 1.0, Diagonal(D), D * x),), penalty=sets)
    return problem.model(minimise(distance, 1.0, best_route, QUIET).last.x)
