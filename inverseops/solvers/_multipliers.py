"""The method of multipliers: the least quadratic penalty that fits the data exactly.

Each pass solves a Tikhonov problem and adds what it left unfitted back to the data.
"""

from collections.abc import Iterator, Sequence

from ..core._arrays import Array
from ..objective._pieces import Piece, value_at, value_of
from ._driver import Iterate
from ._inverses import Inverse
from ._quadratic import Squares, improve

_INNER_STEPS = 5000
_INNER_FRACTION = 1e-6


def multipliers(
    misfit: Sequence[Piece], penalty: Sequence[Piece], x: Array, inverse: Inverse
) -> Iterator[Iterate]:
    """``x`` starts as any exact fit."""
    pieces = [*misfit, *penalty]
    unfitted = value_at(misfit, 0 * x)
    value = value_at(penalty, x)
    yield Iterate(x, value, float("inf") if value else 0.0)
    mu, left = 1e-2 * unfitted / value, unfitted
    added = [0 * piece.image(x) for piece in misfit]
    while True:
        weights = [piece.weight for piece in misfit] + [mu * piece.weight for piece in penalty]
        images = [piece.image(x) + extra for piece, extra in zip(misfit, added, strict=True)]
        images += [piece.image(x) for piece in penalty]
        squares = Squares([piece.operator for piece in pieces], weights, images, x)
        improve(squares, inverse.at(weights), _INNER_STEPS, _INNER_FRACTION)

        before, left = left, value_at(misfit, x)
        yield Iterate(x, value_of(penalty, images[len(misfit) :]), (left / unfitted) ** 0.5)
        stiffen = 0.1 if left > 0.01 * before else 1.0
        mu, added = stiffen * mu, [stiffen * image for image in images[: len(misfit)]]
