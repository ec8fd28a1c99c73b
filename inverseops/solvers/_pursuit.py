"""IRLS for a penalty on x itself, down to the limit of an exact fit (basis pursuit).

With weights q, the weighted solution is x = Aᴴy / q for some y that changes little from one pass to
the next. Each pass runs CGLS on w = √q x, starting from the old y under the new weights. That keeps
x in the same form, and needs only a few steps a pass, however small mu is.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..core._arrays import Array
from ..core._operator import Operator
from ..core._vectors import dot, norm, update
from ..objective._pieces import Piece, images_at
from ._driver import Iterate
from ._gauges import ConstrainedError, ObjectiveError, negligible_value
from ._reweighting import Schedule

_INNER_STEPS = 300
_QUICK, _THOROUGH = 0.3, 0.003


def pursuit(
    misfit: Piece,
    penalty: Piece,
    x: Array,
    epsilon: float,
    otherwise: Callable[[Array], Iterator[Iterate]],
) -> Iterator[Iterate]:
    """Minimise ‖A x − b‖² + penalty, handing over to ``otherwise`` if the shortcut stops paying."""
    A, (r,) = misfit.operator, images_at([misfit], x)
    fit = dot(r, r)
    value, gauge = fit + penalty.value(x), ObjectiveError(negligible_value([misfit], epsilon))
    schedule = Schedule([penalty], value, gauge, epsilon, warm=bool(x.any()))
    yield Iterate(x, value, schedule.error)
    dual: Array | None = None  # Aᴴy
    while True:
        root = np.sqrt(schedule.weights([x])[0])
        scale, w = 1 / root, root * x
        to_beat = (1 + 100 * epsilon) * (fit + dot(w, w))
        if dual is not None:
            w = scale * dual
            r = misfit.image(scale * w)
        for fraction in _QUICK, _THOROUGH:
            _cgls(A, scale, w, r, 1.0, fraction)
            if (fit := dot(r, r)) + dot(w, w) <= to_beat:
                break
        else:
            yield from otherwise(x)
        x, dual = scale * w, root * w
        value = fit + penalty.value(x)
        yield Iterate(x, value, schedule.after(value, [x]))


def basis_pursuit(misfit: Piece, penalty: Piece, x: Array, epsilon: float) -> Iterator[Iterate]:
    """Minimise the penalty subject to A x = b, from ``x``, the solution of least norm."""
    assert misfit.target is not None
    value = penalty.value(x)
    schedule = Schedule([penalty], value, ConstrainedError(), epsilon, warm=False)
    yield Iterate(x, value, schedule.error)
    gain = norm(misfit.target) / norm(x)
    dual: Array | None = None
    while True:
        q = np.asarray(schedule.weights([x])[0])
        # The least norm is the solution under any equal weights.
        x = x * (q.mean() / q) if dual is None else dual / q
        scale = np.sqrt(q.min() / q) / gain  # any multiple will do, and this one keeps w in range
        w = x / scale
        _cgls(misfit.operator, scale, w, misfit.image(x), 0.0, _THOROUGH)
        x = scale * w
        value, dual = penalty.value(x), q * x
        yield Iterate(x, value, schedule.after(value, [x]))


def _cgls(A: Operator, scale: Array, w: Array, r: Array, damping: float, fraction: float) -> None:
    """Lower ‖r‖² + damping · ‖w‖² in place, where r = A (scale · w) − b.

    It stops as `improve` does. On the short vectors of a sparse spectrum, that one's generality
    would cost as much as the products.
    """
    direction, previous, gained = w, 1.0, 0.0
    for step in range(1, _INNER_STEPS + 1):
        gradient = scale * A._pull(r)
        update(gradient, 1, w, damping)
        gamma = dot(gradient, gradient)
        if step > 1:
            update(gradient, 1, direction, gamma / previous)
        direction, previous = gradient, gamma
        change = A._push(scale * direction)
        curvature = dot(change, change) + damping * dot(direction, direction)
        if not curvature > 0:
            return
        length = gamma / curvature
        update(w, 1, direction, -length)
        update(r, 1, change, -length)
        gained += length * gamma
        if step * length * gamma <= fraction * gained:
            return
