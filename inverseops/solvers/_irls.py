"""Iteratively reweighted least squares, around warm-started CGLS."""

import math
from collections.abc import Iterator, Sequence

from ..core._arrays import Array
from ..core._vectors import norm
from ..objective._pieces import Piece, value_of
from ._driver import Iterate
from ._gauges import ObjectiveError, negligible_value
from ._inverses import Inverse
from ._quadratic import Squares, improve
from ._reweighting import Schedule

_INNER_STEPS = 500
_INNER_FRACTION = 0.05
_STATIONARITY = 10


def irls(pieces: Sequence[Piece], x: Array, inverse: Inverse, epsilon: float) -> Iterator[Iterate]:
    operators = [piece.operator for piece in pieces]
    overshoots = any((piece.loss._power or 0) > 2 for piece in pieces)
    images = [piece.image(x) for piece in pieces]
    value = value_of(pieces, images)
    gauge = ObjectiveError(negligible_value(pieces, epsilon))
    schedule = Schedule(pieces, value, gauge, epsilon, warm=bool(x.any()))
    yield Iterate(x, value, schedule.error)
    while True:
        weights = schedule.weights(images)
        before = x.copy() if overshoots else None
        squares = Squares(operators, weights, images, x)
        # Stiff weights make steps gain little while x is still far off: only the gradient tells.
        goal = _STATIONARITY * max(schedule.allowance, 1e-7 * value) / norm(x) if x.any() else None
        gains = improve(squares, inverse.at(weights), _INNER_STEPS, _INNER_FRACTION, goal)
        if before is not None:
            x = _shortened(pieces, before, x)
        images = [piece.image(x) for piece in pieces]
        value = value_of(pieces, images)
        yield Iterate(x, value, schedule.after(value, images, solved=len(gains) < _INNER_STEPS))


def _shortened(pieces: Sequence[Piece], start: Array, end: Array) -> Array:
    """The best fraction of a step: above p = 2 the square does not bound the loss."""
    first, last = ([piece.image(x) for piece in pieces] for x in (start, end))
    best, fraction = math.inf, 1.0
    for _ in range(60):
        value = value_of(pieces, [a + fraction * (b - a) for a, b in zip(first, last, strict=True)])
        if value >= best:
            break
        best, fraction = value, fraction * 0.7
    return start + fraction / 0.7 * (end - start)
