"""The trade-off curve at values of mu that the user picks."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import as_real_array
from ..core._errors import ConvergenceWarning, warn
from ..core._progress import progress_bar
from ..linalg._sizes import MODERATE
from ..objective._inputs import ONE_DATA_SET
from ..objective._losses import L2
from ..objective._problem import Problem
from ..objective._statement import state
from ..objective._terms import Term
from ..solvers import _methods as methods
from ..solvers._driver import Control, Status
from ..solvers._iterate import Stage
from ..tradeoff._curve import Tradeoff
from ..tradeoff._path import as_tradeoff, measure
from ._abilities import INVERT, require_local, require_rule
from ._minimise import minimise
from ._options import Options, read_control, takes_options
from ._priors import Fitting, has_free_priors
from ._routes import best_route
from ._search import prepare

_SQUARES = L2()


@takes_options
def tradeoff_curve(
    G: Any,
    d: Any,
    mus: ArrayLike,
    *,
    misfit: Term = _SQUARES,
    penalty: Term = _SQUARES,
    **options: Unpack[Options],
) -> Tradeoff:
    """The misfit and the model norm of `invert`'s solution at each of ``mus``, in their order.

    One decomposition serves them all where one is cheap; otherwise each solve starts from the last.

    Parameters
    ----------
    G, d, misfit, penalty
        As in `invert`.
    mus : array
        The values of mu to solve at.

    Returns
    -------
    Tradeoff

    References
    ----------
    Hansen (1992), Analysis of discrete ill-posed problems by means of the L-curve.

    Examples
    --------
    >>> import numpy as np, inverseops as iv
    >>> curve = iv.tradeoff_curve(np.eye(2), [3, 4], [1, 4])
    >>> curve.misfit, curve.model_norm
    (array([ 6.25, 16.  ]), array([2.5, 1. ]))
    """
    values = np.atleast_1d(as_real_array(mus, "mus"))
    if values.ndim != 1 or not values.size or values.min() < 0:
        raise ValueError("mus must be a list of numbers of at least 0, such as np.logspace(-3, 3).")
    control = replace(read_control(options), progress=False)
    stated = state(G, d, misfit, penalty, None, options)
    if stated.count:
        raise ValueError(
            f"d has shape {(*stated.forward.data_shape, stated.count)}. {ONE_DATA_SET}"
        )
    if has_free_priors(stated := stated.at({None: 1.0})):
        fitting = Fitting(stated, control)
        stated = fitting.statement()
        for complaint in fitting.warnings:
            warn(*complaint)
    require_local(stated.problem, "tradeoff_curve")
    require_rule(stated.problem, "auto")
    weights = {None: "auto" if values.min() > 0 else None}
    problem, control, first = prepare(INVERT, stated.at(weights), control)
    points, unconverged, warm = {}, [], first
    with progress_bar("trade-off curve", options.get("progress"), len(set(values))) as advance:
        for mu in sorted(set(values.tolist()), reverse=True):
            outcome = minimise(problem, mu, _route, control, warm if mu else first)
            warm, points[mu] = outcome.warm(), measure(outcome, problem)
            if outcome.status is not Status.CONVERGED:
                unconverged.append(f"{mu:.3g}")
            advance()
    if unconverged:
        warn(
            f"The solves at mu = {', '.join(unconverged)} did not converge, so those points are "
            "rough. Raise max_iterations, or leave them out.",
            ConvergenceWarning,
        )
    return as_tradeoff(problem, [points[mu] for mu in values.tolist()])


def _route(problem: Problem, mu: float, control: Control) -> list[Stage]:
    stages = best_route(problem, mu, control)
    if control.allows_direct and problem.is_quadratic() and not (mu and problem.covariance):
        stages.insert(0, Stage(partial(methods.by_spectrum, max_factor_size=MODERATE)))
    return stages
