"""The trade-off curve at values of mu that the user picks."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import as_real_array
from ..core._errors import ConvergenceWarning, warn
from ..linalg._sizes import MODERATE
from ..objective._losses import L2
from ..objective._terms import Term
from ..solvers import _methods as methods
from ..solvers._driver import Status, progress_bar
from ..solvers._iterate import Stage
from ..tradeoff._curve import Tradeoff
from ..tradeoff._path import as_tradeoff, measure
from ._abilities import require_able
from ._options import Options, takes_options
from ._routes import Task, best_route
from ._session import begin, centred, require_local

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
    task = begin(G, d, misfit, penalty, options)
    require_local(task.problem, "tradeoff_curve")
    require_able("invert", task, "auto", f"the misfit {misfit!r} with the penalty {penalty!r}")
    task = replace(task, driver=replace(task.driver, progress=False))
    if values.min() > 0:
        task = centred(task)
    problem, points, unconverged = task.problem, {}, []
    with progress_bar("trade-off curve", options.get("progress"), len(set(values))) as advance:
        for mu in sorted(set(values.tolist()), reverse=True):
            outcome = (task if mu else replace(task, earlier=None)).run(_route, mu)
            task, points[mu] = replace(task, earlier=outcome), measure(problem, outcome)
            unconverged += [f"{mu:.3g}"] * (outcome.status is not Status.CONVERGED)
            advance()
    if unconverged:
        warn(
            f"The solves at mu = {', '.join(unconverged)} did not converge, so those points are "
            "rough. Raise max_iterations, or leave them out.",
            ConvergenceWarning,
        )
    return as_tradeoff(problem, [points[mu] for mu in values.tolist()])


def _route(task: Task, mu: float) -> list[Stage]:
    shared = (
        task.allows_direct and task.problem.is_quadratic() and not (mu and task.problem.covariance)
    )
    return [Stage(partial(methods.by_spectrum, effort=MODERATE))] * shared + best_route(task, mu)
