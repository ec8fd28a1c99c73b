"""Estimates of how far an iterate is from the answer. All are relative, so units never matter."""

import math
from collections.abc import Iterable

from ..core._arrays import Array
from ..core._vectors import dot, norm
from ..objective._pieces import Piece
from ..objective._remote import GramPiece


class ModelError:
    """‖x − x*‖ / ‖x‖ for a quadratic: the gradient over the least curvature met so far.

    It is 0 once the gradient or the value is lost in rounding, where no iteration can help.
    """

    def __init__(self, epsilon: float, negligible: float) -> None:
        self._epsilon, self._negligible = epsilon, negligible
        self._least, self._greatest = math.inf, 0.0
        self._best, self._since_best = math.inf, 0

    def meet(self, direction: Array, curvature: float) -> None:
        quotient = curvature / dot(direction, direction)
        self._least, self._greatest = min(self._least, quotient), max(self._greatest, quotient)

    def of(self, x: Array, value: float, gradient: Array) -> float:
        size = norm(gradient)
        self._best, self._since_best = min((size, 0), (self._best, self._since_best + 1))
        rounding = (2 if self._since_best < 5 else 100) * self._epsilon
        if size <= rounding * math.sqrt(self._greatest * value) or value <= self._negligible:
            return 0.0
        scale = self._least * norm(x)
        return size / scale if 0 < scale < math.inf else math.inf


class ObjectiveError:
    """(J − J*) / J, judged by what the last third of the iterations gained.

    The estimate is exact for an error that falls as 1/k, and cautious for anything faster.
    """

    _FEWEST_ITERATIONS = 9

    def __init__(self, negligible: float) -> None:
        self._negligible = negligible
        self._best: list[float] = []

    def after(self, value: float) -> float:
        """Call once an iteration."""
        self._best.append(min([value, *self._best[-1:]]))
        if value <= self._negligible:
            return 0.0
        if len(self._best) <= self._FEWEST_ITERATIONS:
            return math.inf
        earlier, best = self._best[2 * len(self._best) // 3 - 1], self._best[-1]
        return (2 * (earlier - best) + value - best) / value


class MomentumError(ObjectiveError):
    """The same for a method that gathers speed: along a flat valley, its early gains are tiny."""

    _FEWEST_ITERATIONS = 24

    def __init__(self, negligible: float, epsilon: float) -> None:
        super().__init__(negligible)
        self._epsilon = epsilon

    def after(self, value: float) -> float:
        error, count = super().after(value), len(self._best)
        first, second, best = (self._best[max(k * count // 3 - 1, 0)] for k in (1, 2, 3))
        slowing = second - best <= 0.8 * (first - second) + 4 * self._epsilon * best
        return error if slowing or not error else math.inf


class ConstrainedError(ObjectiveError):
    """The same for iterates that only nearly keep a constraint, and so can fall below J*."""

    def __init__(self) -> None:
        self._values: list[float] = []

    def after(self, value: float) -> float:
        self._values.append(value)
        if not value or len(self._values) <= self._FEWEST_ITERATIONS:
            return math.inf if value else 0.0
        recent = self._values[2 * len(self._values) // 3 - 1 :]
        return 2 * (max(recent) - min(recent)) / value


def negligible_value(pieces: Iterable[Piece], epsilon: float) -> float:
    """The J of a model that fits the data to rounding."""
    return sum(
        epsilon * piece.weight * piece.data_norm_squared
        if isinstance(piece, GramPiece)
        else piece.value(4 * epsilon * piece.target)
        for piece in pieces
        if piece.target is not None
    )
