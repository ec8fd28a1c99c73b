"""Gauss-Newton's public face: reading the problem, and reporting the answer."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..core._arrays import at_precision, is_complex
from ..core._errors import ConvergenceWarning, warn
from ..inversion._result import Result
from ..inversion._solvers import _SQUARES, invert
from ..objective._inputs import read_bounds, read_data, read_model
from ..objective._terms import Loss, Term
from ..solvers._driver import Status
from ._iteration import Iteration
from ._objective import Point
from ._operator import Local, NonlinearOperator, _stand_in

_GROSS_ERROR = 1e-2  # below it, an approximate Jacobian still finds the way down


def gauss_newton(
    F: Any,
    d: Any,
    *,
    mu: Any = None,
    misfit: Term = _SQUARES,
    penalty: Term = _SQUARES,
    **options: Any,
) -> Result:
    """Minimise misfit((F(m) − d) / sigma) + mu · penalty(m − reference) for a nonlinear F.

    Each step linearises F and calls `invert`, so the penalty acts on the model and not on the step.
    A step is shortened until J falls, or damped if mu is 0. Where F raises or returns NaN, the step
    is shortened too. A rule lowers mu by stages, and ends at its choice for the last linearisation.

    Parameters
    ----------
    F : NonlinearOperator
        A linear operator goes straight to `invert`.
    d : array
    mu : float or a rule
        As for `invert`, so the default is "auto". For a plain curve fit, use 0.
    misfit, penalty : term

    Other Parameters
    ----------------
    start, reference : float or array
        One is needed. The iteration begins at ``start``, or else at ``reference``, and finds a
        local minimum. The model is complex only if that is.
    rtol : float, optional
        The fit has converged when the linearised problem can lower J by no more than this share.
        The default is 1e-6 for quadratic terms, 1e-4 for others, and 0.05 with `BentRays`.
    max_iterations : int, optional
        Of Gauss-Newton steps. The default is 200, or 1,000 if mu is 0.
    max_seconds : float, optional
        After this long, the best model so far is returned, not converged.
    callback : callable, optional
        Gets a `State` after each step, and may return True to stop.
    check_adjoint : bool
        Whether to Taylor-test and dot-test a Jacobian that this library did not write.
    **options
        ``sigma``, ``bounds`` and the rest, as for `invert`.

    Returns
    -------
    Result
        `appraise` describes the problem linearised at its model.

    References
    ----------
    Constable, Parker and Constable (1987), Occam's inversion.
    Moré (1978), The Levenberg-Marquardt algorithm: implementation and theory.

    Examples
    --------
    >>> import inverseops as iv
    >>> F = iv.Matrix([[1], [2]]) @ iv.Exp(1)
    >>> iv.gauss_newton(F, [3, 6], mu=0, start=0).model.round(6)  # log 3
    array([1.098612])
    """
    if not isinstance(F, NonlinearOperator):
        if callable(F) and not hasattr(F, "matvec"):
            raise TypeError(
                "F is a plain function. Give it a Jacobian with NonlinearOperator(forward, "
                "jacobian, model_shape, data_shape), or use from_jax or from_torch."
            )
        return invert(F, d, mu=mu, misfit=misfit, penalty=penalty, **options)
    _require_plain_residuals(misfit)
    given = {"d": d, "mu": mu, "misfit": misfit, "penalty": penalty, **options}
    for name, value in given.items():
        if isinstance(value, Mapping) or (name == "constraints" and value is not None):
            raise ValueError(
                f"A nonlinear fit takes no constraints and no dicts, and {name} is one. Pass flat "
                "arrays, with one mu and with bounds."
            )
    data = read_data(_stand_in(F), d)
    start = _starting_point(F, options)
    if options.get("check_adjoint", True) and not F._trusted:
        _require_jacobian(F, start)
    options |= {"misfit": misfit, "penalty": penalty}
    iteration = Iteration(F, at_precision(data, float), start, mu, options)
    try:
        result = iteration.run()
    except BaseException as error:
        if not isinstance(error, Warning | MemoryError):
            error.result = _in_precision(iteration.result(Status.INTERRUPTED), data)  # type: ignore[attr-defined]
        raise
    for warning in iteration.warnings:
        warn(str(warning.message), warning.category)
    if result.status not in (Status.CONVERGED, Status.STOPPED):
        warn(iteration.complaint(result), ConvergenceWarning)
    return _in_precision(result, data)


def _require_plain_residuals(misfit: Any) -> None:
    """The data of a linearised problem are shifted, which only a function of residuals ignores."""
    for term in misfit.values() if isinstance(misfit, Mapping) else [misfit]:
        for _, loss in term._summands() if isinstance(term, Term) else ():
            if isinstance(loss, Loss) and type(loss)._given is not Loss._given:
                raise ValueError(
                    f"The misfit {loss!r} cannot be combined with a nonlinear forward model. Use "
                    "L2 or a robust misfit with sigma; for counts, sigma is about their root."
                )


def _starting_point(F: NonlinearOperator, options: dict[str, Any]) -> Point:
    given = options.pop("start", None)
    name = "reference" if given is None else "start"
    given = options.get("reference") if given is None else given
    model = read_model(
        given.model if isinstance(given, Result) else given, F.model_shape, name, float
    )
    if model is None:
        raise ValueError(
            f"{F._caption()} is nonlinear, so it needs a first guess: pass start, or reference."
        )
    if F._complex_model:
        model = model.astype(complex)
    bounds = read_bounds(options.get("bounds"), F.model_shape, float)
    if bounds is not None and not is_complex(model):
        model = bounds.clip(model)
    local = F._attempt(model)
    if not isinstance(local, Local):
        raise ValueError(
            f"{F._caption()} fails at the {name}, so the fit cannot begin. Start where it is "
            f"defined. {type(local).__name__}: {local}"
        ) from local
    return Point(model, local)


def _require_jacobian(F: NonlinearOperator, start: Point) -> None:
    report = F.taylor_test(start.model)
    if not report.error <= max(_GROSS_ERROR, report.tolerance):
        raise ValueError(
            f"The Jacobian of {F._caption()} does not match it at the start, so a fit would give a "
            f"wrong answer. {report} To solve regardless, pass check_adjoint=False."
        )


def _in_precision(result: Result, data: Any) -> Result:
    """The work is done in double precision, since steps are judged by small changes in J."""
    arrays = {name: getattr(result, name) for name in ("model", "predicted", "residual")}
    return replace(result, **{name: at_precision(a, data.dtype) for name, a in arrays.items()})
