"""The methods for a sum of squares. Those that iterate are in `linalg._cg`, or just below."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..core._arrays import Array, at_precision
from ..core._operator import Operator
from ..core._vectors import dot, norm, update
from ..linalg._cg import Map, Squares, cg, cgls
from ..linalg._covariance import NEGATIVE, PRIOR, not_positive
from ..linalg._sizes import ROUNDING
from ..objective._pieces import Piece, gradient_of, residuals_at, summed, value_of
from ._iterate import Iterate

_IDLE_STEPS = 3  # One or two steps that gain only rounding are common just before a flat direction.


def squares_of(pieces: Sequence[Piece], x: Array) -> tuple[Squares, list[Array]]:
    """The pieces as one operator, and their residuals at x. Damping needs no residual."""
    rest = [piece for piece in pieces if not piece.plain]
    damping = sum(piece.weight for piece in pieces if piece.plain) or None
    A = Squares([piece.operator for piece in rest], [piece.weight for piece in rest], damping)
    return A, residuals_at(rest, x)


def conjugate_gradients(
    pieces: Sequence[Piece], x: Array, M: Map | None, epsilon: float
) -> Iterator[Iterate]:
    """CGLS, until its gains are lost in rounding."""
    A, r = squares_of(pieces, x)
    first, idle = A.total(r, x), 0
    yield Iterate(x, first)

    def next_move(scale: float) -> float:  # CG can end in one long step
        return scale * norm(A.adjoint(r, x))

    for gain, alpha, p in cgls(A, x, r, M):
        value = A.total(r, x)
        step = abs(alpha) * norm(p)
        moved = step / (norm(x) or 1.0)
        yield Iterate(x, value, moved, next_move=partial(next_move, moved * step / (gain or 1.0)))
        idle = (idle + 1) * (gain <= (ROUNDING * epsilon) ** 2 * value)
        if idle == _IDLE_STEPS or value <= (epsilon / ROUNDING) ** 2 * first:
            return


def steepest_descent(
    pieces: Sequence[Piece], x: Array, M: Map | None, epsilon: float
) -> Iterator[Iterate]:
    """Exact steps down the gradient (Cauchy, 1847)."""
    r = [piece.residual(x) for piece in pieces]
    yield Iterate(x, value := value_of(pieces, r))
    while value:
        g = gradient_of(pieces, r).astype(x.dtype, copy=False)
        p = g if M is None else M(g)
        q = [piece.change(p) for piece in pieces]
        curvature = sum(
            piece.curvature_between(c, 0 * c) for piece, c in zip(pieces, q, strict=True)
        )
        if not curvature > 0:
            return
        alpha = dot(g, p) / curvature
        x, r = x - alpha * p, [v - alpha * c for v, c in zip(r, q, strict=True)]
        yield Iterate(x, value := value_of(pieces, r), abs(alpha) * norm(p) / (norm(x) or 1.0))


def normal_equations(
    pieces: Sequence[Piece], x: Array, M: Map | None, epsilon: float
) -> Iterator[Iterate]:
    """CG, for data that stay on a cluster: there a product with AᴴA is one round trip."""
    x = at_precision(x, float)  # J will be a difference of large numbers
    residuals = [piece.residual(x) for piece in pieces]
    r, value = -0.5 * gradient_of(pieces, residuals), value_of(pieces, residuals)
    before, previous, first = x.copy(), 0.0, None
    for alpha, gamma, _ in cg(lambda p: summed(c.normal(c.weight, p) for c in pieces), x, r, M):
        value, previous, first = max(value - alpha * previous, 0.0), gamma, first or gamma
        yield Iterate(x, value, norm(x - before) / (norm(x) or 1.0))
        if gamma <= epsilon**2 * first:
            return
        before[...] = x


def in_data_space(
    A: Operator, b: Array, C: Operator, mu: float, start: Iterate, M: Map | None
) -> Iterator[Iterate]:
    """A Gaussian prior, never inverted: CG on (A C Aᴴ + mu) y = b, carrying x = C Aᴴy along.

    References
    ----------
    Tarantola (2005), Inverse Problem Theory, section 3.2.
    """
    y = np.zeros_like(b) if start.multipliers is None else np.array(start.multipliers()[0], b.dtype)
    x, r = np.zeros_like(start.x), b.copy()
    if y.any():
        x = C._push(A._pull(y))
        r -= A._push(x) + mu * y
    change, largest = x, 0.0

    def K(p: Array) -> Array:
        nonlocal change, largest
        back = A._pull(p)
        change = C._push(back)
        largest = max(largest, norm(change) / (norm(back) or 1.0))
        if dot(back, change) < -NEGATIVE * largest * dot(back, back):
            raise not_positive(PRIOR)
        return A._push(change) + mu * p

    for alpha, _, _ in cg(K, y, r, M):
        update(x, 1, change, alpha)
        residual = -r - mu * y
        penalty = max(dot(y, residual + b), 0.0)
        scale = math.sqrt(mu * penalty) if mu else norm(b)
        moved = norm(r) / scale if scale else 1.0
        yield Iterate(
            x, dot(residual, residual) + mu * penalty, moved, lambda: [y], penalty=penalty
        )
