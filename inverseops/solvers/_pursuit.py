"""IRLS for a penalty on x itself, down to the limit of an exact fit (basis pursuit).

With weights q, the weighted solution is x = Aᴴy / q for some y that changes little from one pass to
the next. Starting CGLS from the old y under the new weights, with 1 / q as its preconditioner,
keeps x in that form and needs only a few steps a pass, however small mu is.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..core._arrays import Array
from ..core._vectors import dot
from ..objective._pieces import Piece, images_at, value_of
from ._driver import Iterate
from ._gauges import ConstrainedError, ObjectiveError, negligible_value
from ._quadratic import Squares, improve
from ._reweighting import Schedule

_INNER_STEPS = 300
_QUICK, _THOROUGH = 0.3, 0.003


def pursuit(
    misfit: Sequence[Piece],
    penalty: Piece,
    x: Array,
    epsilon: float,
    otherwise: Callable[[Array], Iterator[Iterate]] | None,
) -> Iterator[Iterate]:
    """Minimise squares + penalty, handing over to ``otherwise`` if the shortcut stops paying.

    Without ``otherwise``, minimise the penalty subject to A x = b, from the solution of least norm.
    """
    exact_fit = otherwise is None
    operators, data_weights = [p.operator for p in misfit], [p.weight for p in misfit]
    images = images_at(misfit, x)
    fit = 0.0 if exact_fit else value_of(misfit, images)
    value = fit + penalty.value(x)
    gauge = ConstrainedError() if exact_fit else ObjectiveError(negligible_value(misfit, epsilon))
    schedule = Schedule([penalty], value, gauge, epsilon, warm=bool(x.any()) and not exact_fit)
    yield Iterate(x, value, schedule.error)
    q: Array | None = None
    while True:
        old_x, old_q, q = x, q, np.asarray(schedule.weights([x])[0])
        if old_q is None and not exact_fit:
            x = x.copy()
        else:  # the least norm is the solution under any equal weights
            x = x * ((q.mean() if old_q is None else old_q) / q)
            images = [piece.image(x) for piece in misfit]
        squares = Squares(operators, data_weights, images, x, None if exact_fit else q)
        precondition = functools.partial(np.multiply, q.min() / q)
        improve(squares, precondition, _INNER_STEPS, _THOROUGH if exact_fit else _QUICK)
        if otherwise is not None:
            to_beat = (1 + 100 * epsilon) * (fit + dot(old_x, q * old_x))
            if squares.value() > to_beat:
                improve(squares, precondition, _INNER_STEPS, _THOROUGH)
                if squares.value() > to_beat:
                    yield from otherwise(old_x)
            fit = value_of(misfit, images)
        value = fit + penalty.value(x)
        yield Iterate(x, value, schedule.after(value, [x]))
