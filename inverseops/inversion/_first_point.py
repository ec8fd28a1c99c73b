"""Where a nonlinear fit begins: at a feasible model, with a Jacobian that has been checked."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..core._arrays import Array, as_array, is_complex
from ..core._errors import warn
from ..core._parts import Diagonal
from ..core._vectors import norm
from ..linalg._scaling import equilibrated
from ..linalg._sizes import EPSILON
from ..nonlinear._operator import Local, NonlinearOperator
from ..objective._losses import L2
from ..objective._pieces import Piece
from ..objective._statement import Statement
from ._line import Point
from ._minimise import QUIET, minimise
from ._routes import best_route

_SLIGHT_ERROR = 1e-2  # Below this error, an approximate Jacobian hardly changes the answer.
# Below this error it still finds the way down. That is all that a model of many cells needs, since
# its penalty decides as much as its data do.
_GROSS_ERROR, _MANY_CELLS = 0.25, 100


def as_nonlinear(function: Any, options: Any) -> Any:
    """A plain function, whose shapes are those of the first guess and of its data."""
    guess = next(
        (g for g in (options.get("start"), options.get("reference")) if g is not None), None
    )
    if guess is None or isinstance(guess, Mapping):
        raise TypeError(
            "G is a plain function, so it is taken for a nonlinear model, and needs an array as "
            "its start. If it is linear, use FunctionOperator(matvec, rmatvec, ...)."
        )
    model = np.atleast_1d(as_array(getattr(guess, "model", guess), "start")).astype(float)
    shape = np.shape(function(model.copy())) or 1
    name = getattr(function, "__name__", "The function").strip("<>")
    return NonlinearOperator(function, None, model.shape, shape, name=name)


def first_point(stated: Statement) -> tuple[Point, Statement, float]:
    """The point, the statement linearised there, and the share of J that the Jacobian's error may
    wrongly predict."""
    F, name = stated.nonlinear, "reference" if stated.start is None else "start"
    if (model := getattr(stated, name)) is None:
        raise ValueError(
            f"{F._caption()} is nonlinear, so it needs a first guess: pass start, or reference."
        )
    model = model.astype(complex) if F._complex_model else model
    if stated.bounds is not None and not is_complex(model):
        model = stated.bounds.clip(model)
    point = _defined_at(F, model, f"the {name}")
    doubt = 0.0
    if stated.check_adjoint and not F._trusted:
        report = F.taylor_test(model)
        rough = not report.error <= max(_SLIGHT_ERROR, report.tolerance)
        usable = report.error <= _GROSS_ERROR and "adjoint" not in report.diagnosis
        if rough and usable and model.size >= _MANY_CELLS and any(stated.weights.values()):
            doubt = 2 * report.error**2
            warn(
                f"The Jacobian of {F._caption()} is off by {report.error:.0%} at the start. The "
                f"fit allows for that, and ends within about {doubt:.1%} of J. The error bars are "
                "as rough as the Jacobian."
            )
        elif rough:
            raise ValueError(
                f"The Jacobian of {F._caption()} does not match it at the start, so a fit would "
                f"give a wrong answer. {report} To solve regardless, pass check_adjoint=False."
            )
    linear = stated.linearised(model, point.local.data, point.local.jacobian(), True)
    if (feasible := _nearest_feasible(linear, model)) is None:
        return point, linear, doubt
    point = _defined_at(F, feasible, f"the model nearest to the {name} that meets the constraints")
    return (
        point,
        stated.linearised(feasible, point.local.data, point.local.jacobian(), False),
        doubt,
    )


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
