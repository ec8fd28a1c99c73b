"""Iteratively reweighted least squares, around warm-started CGLS.

References
----------
Scales, Gersztenkorn and Treitel (1988), Fast lp solution of large, sparse, linear systems.
"""

import math
from collections.abc import Iterator, Sequence

from ..core._arrays import Array
from ..linalg._cg import Squares, cgls, run_cg
from ..linalg._factorisation import Factorisation
from ..objective._pieces import Piece, value_of
from ._iterate import Iterate
from ._reweighting import Reweighting

_INNER_STEPS = 500  # A pass takes at most this many steps.
# A pass may leave this share of its gain, and less as the floors sink and the weights stiffen.
_LOOSEST = 0.05
# Each backtrack shortens the step by this factor, and 60 of them reach 1e-9.
_BACKTRACK, _MOST_BACKTRACKS = 0.7, 60


def irls(
    pieces: Sequence[Piece], x: Array, factors: Factorisation, epsilon: float
) -> Iterator[Iterate]:
    operators = [piece.operator for piece in pieces]
    smooth = all(piece.loss._smooth for piece in pieces)
    overshoots = any((piece.loss._power or 0) > 2 for piece in pieces)
    r = [piece.residual(x) for piece in pieces]
    reweighting = Reweighting(pieces, value := value_of(pieces, r), epsilon, warm=bool(x.any()))
    yield Iterate(x, value)
    while True:
        weights, before = reweighting.weights(r), x.copy() if overshoots else None
        steps = cgls(Squares(operators, weights), x, r, factors.inverse(weights))
        gains = run_cg(
            steps, _INNER_STEPS, _LOOSEST if smooth else min(_LOOSEST, reweighting.distortion)
        )
        slopes = [
            (w, v) for piece, w, v in zip(pieces, weights, r, strict=True) if not piece.quadratic
        ]
        if before is not None:
            x = _shortened(pieces, before, x)
        r = [piece.residual(x) for piece in pieces]
        reweighting.record(value := value_of(pieces, r), solved=len(gains) < _INNER_STEPS)
        yield Iterate(x, value, None, lambda slopes=slopes: [2 * w * v for w, v in slopes])  # type: ignore[misc]


def _shortened(pieces: Sequence[Piece], start: Array, end: Array) -> Array:
    """The best fraction of a step: above p = 2 the square does not bound the loss."""
    first, last = ([piece.residual(x) for piece in pieces] for x in (start, end))
    best, fraction = math.inf, 1.0
    for _ in range(_MOST_BACKTRACKS):
        value = value_of(pieces, [a + fraction * (b - a) for a, b in zip(first, last, strict=True)])
        if value >= best:
            break
        best, fraction = value, fraction * _BACKTRACK
    return start + fraction / _BACKTRACK * (end - start)
