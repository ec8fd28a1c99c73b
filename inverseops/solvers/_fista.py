"""FISTA, with a step that adapts both ways and restarts of the momentum.

References
----------
Beck and Teboulle (2009), A fast iterative shrinkage-thresholding algorithm.
O'Donoghue and Candès (2015), Adaptive restart for accelerated gradient schemes.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..core._arrays import Array
from ..core._vectors import combination, norm, update
from ..linalg._cg import Weight
from ..objective._pieces import Piece, gradient_of, summed, value_of
from ._iterate import Iterate
from ._separable import Separable, is_separable
from ._variation import Variation

# These scale the Lipschitz estimate L: each iteration until a step first proves too long, each
# iteration after that, and on the curvature that a failed step met.
_FIRST_DECAY, _LATER_DECAY, _BACKTRACK = 0.9, 0.98, 1.25


def fista(
    f: Sequence[Piece],
    h: Separable | Variation,
    x: Array,
    epsilon: float,
    metric: Weight = 1.0,
    L: float = 0.0,
) -> Iterator[Iterate]:
    """Minimise f + h, where f is smooth. ``metric`` is each unknown's share of ``L``.

    Residuals are affine in x, so those at y follow from those at x: two products an iteration.
    """
    quadratic = h.quadratic and all(piece.quadratic for piece in f)
    rounding = sum(piece.rounding(16 * epsilon) for piece in f)

    x, h_value = h.start(x)
    y = x
    r_y = r = [piece.residual(x) for piece in f]
    t, decay = 1.0, _LATER_DECAY if L else _FIRST_DECAY
    yield h.iterate(x, value_of(f, r) + h_value)
    while True:
        gradient = gradient_of(f, r_y).astype(x.dtype, copy=False)
        L = decay * L or _first_lipschitz(f, y, r_y, gradient, metric)
        while True:
            x_new, h_value, length, uphill = h.step(y, gradient, 1 / L, x, metric)
            r_new = [piece.residual(x_new) for piece in f]
            curvature = _curvature(f, r_new, r_y) - rounding
            if not length or not curvature > L * length:
                break
            L, decay = _BACKTRACK * min(curvature / length, 4 * L), _LATER_DECAY

        t_old = 1.0 if uphill else t
        t = (1 + math.sqrt(1 + 4 * t_old**2)) / 2
        beta = (t_old - 1) / t
        moved = norm(x_new - x) / (norm(x_new) or 1.0) if quadratic else None
        y = combination(1 + beta, x_new, -beta, x)
        for old, new in zip(r, r_new, strict=True):
            update(old, -beta, new, 1 + beta)
        x, r, r_y = x_new, r_new, r
        if not all(piece.loss._is_inside(v) for piece, v in zip(f, r_y, strict=True)):
            t, y, r_y = 1.0, x, [v.copy() for v in r]  # The momentum would carry it out of bounds.
        yield h.iterate(x, value_of(f, r) + h_value, moved)


def _curvature(f: Sequence[Piece], after: Sequence[Array], before: Sequence[Array]) -> float:
    return sum(piece.curvature_between(a, b) for piece, a, b in zip(f, after, before, strict=True))


def _first_lipschitz(
    f: Sequence[Piece], x: Array, r: Sequence[Array], gradient: Array, metric: Weight
) -> float:
    """The curvature along the gradient, over a step long enough to stand above rounding."""
    root = metric**0.5
    direction = gradient / root if gradient.any() else x * root
    length = norm(x * root) + value_of(f, r) / (norm(gradient / root) or math.inf)
    if not length:
        return 1.0
    if any(piece.loss._curvature is None for piece in f):  # So long a step could leave its domain.
        weights = (p.weight * p.loss._usual_curvatures(v) for p, v in zip(f, r, strict=True))
        row_sums = summed(p.normal(w, np.ones_like(x)) for p, w in zip(f, weights, strict=True))
        return float(np.max(row_sums / metric)) or 1.0
    moved = x - direction * (length / norm(direction) / root)
    return _curvature(f, [piece.residual(moved) for piece in f], r) / length**2 or 1.0


def duality_gap(pieces: Sequence[Piece], x: Array) -> float | None:
    """A proof that J − J* is no larger, from f's slopes scaled until they are dual feasible."""
    f = [piece for piece in pieces if not is_separable(piece)]
    if not all(piece.loss._convex for piece in f):
        return None
    h = Separable([piece for piece in pieces if is_separable(piece)], x.dtype)
    r = [piece.residual(x) for piece in f]
    s, conjugate = h.conjugate(-gradient_of(f, r))
    dual = -sum(a * s**2 + b * s for a, b in map(lambda piece, v: piece.conjugate(v), f, r))
    return max(value_of(f, r) + h.value(x) - dual + conjugate, 0.0)
