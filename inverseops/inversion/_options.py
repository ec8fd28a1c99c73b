"""The keywords that the solvers share: one definition, one description, one check."""

import difflib
import functools
import inspect
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec, TypedDict, TypeVar

import numpy as np

from ..core._arrays import Seed, as_generator, as_positive, random_normal
from ..core._foreign import as_operator, is_operator_like
from ..core._operator import Operator
from ..core._parts import Diagonal, FunctionOperator
from ..core._shapes import as_count, shapes_meet
from ..core._vectors import dot, norm
from ..objective._inputs import on_shapes
from ..objective._problem import Problem
from ..solvers._driver import Control, State

P = ParamSpec("P")
R = TypeVar("R")


class Options(TypedDict, total=False):
    sigma: Any
    data_covariance: Any
    reference: Any
    bounds: Any
    constraints: Any
    start: Any
    preconditioner: Any
    rtol: float | None
    max_iterations: int | None
    max_seconds: float | None
    callback: Callable[[State], Any] | None
    progress: bool | None
    check_adjoint: bool
    rng: Seed
    checkpoint: Any


_DESCRIPTION = """
    Other Parameters
    ----------------
    sigma : float or array, optional
        The standard deviation of the errors: one number, or one for each datum.
    data_covariance : matrix or operator, optional
        The full covariance of the errors, in place of ``sigma``.
    reference : float or array, optional
        The model that the penalty pulls toward. It changes the answer.
    bounds : (lower, upper), optional
        Each a number, an array or None. `fista`, `admm` and `invert` keep to them.
    constraints : Constraint, or a list of them, optional
        Limits on linear functions of the model. `admm` and `invert` keep to them.
    start : float, array or Result, optional
        Where the iteration begins. It changes the path, not the answer. A Result for the same G,
        terms and errors also lends the mu that a rule chose for it, if ``mu`` is left out.
    preconditioner : operator, array or function, optional
        For a quadratic problem, an approximation to (GᴴG/σ² + mu·WᴴW)⁻¹.
    rtol : float, optional
        The relative error that the test of optimality allows: in J and the model for a quadratic
        problem (default 1e-6), and in J otherwise (default 2e-5).
    max_iterations : int, optional
    max_seconds : float, optional
        A budget for the whole call. When it is spent, the best model so far is returned, as not
        converged. A factorisation that has begun runs to its end.
    callback : callable, optional
        Gets a `State` after each iteration, those of the search for mu too, and may return True
        to stop.
    progress : bool, optional
        By default, a solve that takes over two seconds shows a bar on a terminal or in a notebook.
    check_adjoint : bool
        Whether to dot-test operators that this library did not write. Default True.
    rng : int or Generator, optional
        For the rules that probe at random. The default is a private, seeded generator.
    checkpoint : str or Path, optional
        A file that the fit saves itself to as it goes. The same call goes on from there.

"""

# People who come from other libraries write these keywords.
_KNOWN_AS = {
    "mu": "damp damping eps epsr epsrs lam lambda_ lamda alpha",
    "max_iterations": "niter iter_lim maxiter max_iter iterations nouter",
    "rtol": "tol atol btol tolerance",
    "start": "x0 m0 initial",
    "penalty": "regs reg regularization regularisation regularizer w prior",
    "sigma": "std noise errors weight weights",
    "progress": "show verbose",
    "rng": "seed random_state",
}


def takes_options(solver: Callable[P, R]) -> Callable[P, R]:
    """Spell out ``**options`` in the signature and docstring, and refuse any other keyword."""
    signature = inspect.signature(solver)
    *own, _ = signature.parameters.values()
    shared = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=name == "check_adjoint" or None
        )
        for name in Options.__annotations__
    ]
    names = [parameter.name for parameter in own + shared]
    positional = sum(parameter.kind is parameter.POSITIONAL_OR_KEYWORD for parameter in own)

    @functools.wraps(solver)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
        if len(arguments) > positional:
            raise TypeError(
                f"{solver.__name__}() takes only {', '.join(names[:positional])} by position. Name "
                "the rest, as in mu=0.1 or sigma=0.1."
            )
        if len(arguments) > 1 and isinstance(arguments[1], Operator):
            raise TypeError(f"The operator comes first, then the data: {solver.__name__}(G, d).")
        for keyword in keywords:
            if keyword not in names:
                raise TypeError(
                    f"{solver.__name__}() has no keyword {keyword!r}. {_suggestion(keyword, names)}"
                )
        return solver(*arguments, **keywords)

    checked.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
    text = "    " + inspect.cleandoc(solver.__doc__ or "").replace("\n", "\n    ")
    following = "    References\n" if "    References\n" in text else "    Examples\n"
    text = text.replace(f"\n{following}", _DESCRIPTION + following)
    checked.__doc__ = text.lstrip()
    return checked


def _suggestion(keyword: str, names: list[str]) -> str:
    meant = [name for name, others in _KNOWN_AS.items() if keyword.lower() in others.split()]
    meant = [name for name in meant if name in names] or difflib.get_close_matches(
        keyword, names, 1
    )
    return f"Did you mean {meant[0]!r}?" if meant else f"It takes {', '.join(names)}."


def read_control(options: Options) -> Control:
    rtol, limit, callback, seconds = (
        options.get(name) for name in ("rtol", "max_iterations", "callback", "max_seconds")
    )
    if rtol is not None and not (
        isinstance(rtol, int | float | np.floating) and 0 <= rtol < math.inf
    ):
        raise ValueError(f"rtol must be a relative tolerance of 0 or more, not {rtol!r}.")
    if callback is not None and not callable(callback):
        raise TypeError("callback must be a function of one argument, the state.")
    if options.get("checkpoint") is not None:
        raise ValueError(
            "This function keeps no checkpoint. Use invert, or save() what it returns."
        )
    unlimited = seconds is None or seconds == math.inf
    return Control(
        None if rtol is None else float(rtol),
        None if limit is None else as_count(limit, "max_iterations", minimum=0),
        callback,
        options.get("progress"),
        math.inf if unlimited else time.monotonic() + as_positive(seconds, "max_seconds"),
        options.get("preconditioner"),
        options.get("rng"),
    )


def with_preconditioner(control: Control, problem: Problem) -> Control:
    """With the user's preconditioner as a Hermitian map on this problem's unknowns."""
    given, shape = control.preconditioner, problem.shape
    if given is None:
        return control
    if callable(given) and not is_operator_like(given):
        P: Any = FunctionOperator(given, given, shape, shape, problem.dtype, name="preconditioner")
    elif not is_operator_like(given) and shapes_meet(np.shape(given), shape):
        P = Diagonal(given)
    else:
        P = as_operator(given)
    if not (shapes_meet(P.model_shape, shape) and shapes_meet(P.data_shape, shape)):
        raise ValueError(
            f"The preconditioner must map models of shape {shape} to the same, and this one maps "
            f"{P.model_shape} to {P.data_shape}. It should approximate (GᴴG/σ² + mu·WᴴW)⁻¹."
        )
    P = on_shapes(P, shape, shape)
    x, y = random_normal(as_generator(None), (2, *shape), problem.dtype)
    Px, Py = P._push(x), P._push(y)
    if abs(dot(y, Px) - dot(x, Py)) > 1e-3 * norm(Px):  # It is not Hermitian, so it is a factor.
        P = P @ P.H
    M = P._push if problem.dtype.kind == "c" else lambda g: P._push(g).real.copy()
    return replace(control, preconditioner=M)
