"""IRLS for a penalty on x itself, down to the limit of an exact fit (basis pursuit).

With weights q, the weighted solution is x = Aᴴy / q for some y that changes little from one pass to
the next. Each pass starts from the old y under the new weights, and runs CGLS preconditioned by
1 / q. That keeps x in the same form, and needs only a few steps a pass, however small mu is.

References
----------
Gorodnitsky and Rao (1997), Sparse signal reconstruction from limited data using FOCUSS.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..core._arrays import Array
from ..core._vectors import dot
from ..linalg._cg import Squares, cgls, run_cg
from ..linalg._sizes import ROUNDING
from ..objective._pieces import Piece, residuals_at
from ._iterate import Iterate
from ._reweighting import Reweighting

_INNER_STEPS = 300  # A pass takes at most this many steps.
_QUICK, _THOROUGH = 0.3, 0.003  # A quick and a thorough pass may leave these shares of their gain.


def pursuit(
    misfit: Piece,
    penalty: Piece,
    x: Array,
    epsilon: float,
    otherwise: Callable[[Array], Iterator[Iterate]],
) -> Iterator[Iterate]:
    """Minimise ‖A x − b‖² + penalty, handing over to ``otherwise`` if the shortcut stops paying."""
    (r,) = residuals_at([misfit], x)
    value = (fit := dot(r, r)) + penalty.value(x)
    reweighting, dual = Reweighting([penalty], value, epsilon, warm=bool(x.any())), None
    yield Iterate(x, value)
    while True:
        (q,) = reweighting.weights([x])
        # NumPy would otherwise cast real weights for every product with a complex x.
        q, inverse = (np.asarray(weights, x.dtype) for weights in (q, 1 / q))
        A, M = Squares([misfit.operator], [1.0], q), inverse.__mul__
        to_beat, last = (1 + ROUNDING * epsilon) * (fit + dot(x, q * x)), x
        x = x.copy() if dual is None else M(dual)
        r = r if dual is None else misfit.residual(x)
        for fraction in _QUICK, _THOROUGH:
            run_cg(cgls(A, x, [r], M), _INNER_STEPS, fraction)
            dual = q * x  # Aᴴy
            if (fit := dot(r, r)) + dot(x, dual) <= to_beat:
                break
        else:
            yield from otherwise(last.copy())
        reweighting.record(value := fit + penalty.value(x))
        yield Iterate(x, value, None, partial(_slopes, dual))


def basis_pursuit(misfit: Piece, penalty: Piece, x: Array, epsilon: float) -> Iterator[Iterate]:
    """Minimise the penalty subject to A x = b, from ``x``, the solution of least norm."""
    A, dual = Squares([misfit.operator], [1.0]), None
    reweighting = Reweighting([penalty], value := penalty.value(x), epsilon, warm=False)
    yield Iterate(x, value)
    while value:
        q = np.asarray(reweighting.weights([x])[0])
        # The least norm is the solution under any equal weights.
        x = x * (q.mean() / q) if dual is None else dual / q
        M = partial(np.multiply, q.min() / q)  # Any multiple will do, and this one stays in range.
        run_cg(cgls(A, x, [misfit.residual(x)], M), _INNER_STEPS, _THOROUGH)
        dual = q * x
        reweighting.record(value := penalty.value(x))
        yield Iterate(x, value, None, partial(_both_slopes, misfit, dual))


def _slopes(dual: Any) -> list[Array]:
    return [2 * dual]


def _both_slopes(misfit: Piece, dual: Array) -> list[Array]:
    """The constraint's multiplier is −2y, for the y of Aᴴy = dual."""
    y = np.zeros_like(misfit.target)
    run_cg(cgls(Squares([misfit.operator.H], [1.0]), y, [-dual]), _INNER_STEPS, _THOROUGH**4)
    return [-2 * y, 2 * dual]
