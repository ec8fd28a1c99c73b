"""How much J may exceed its least value: the share rtol of its size, and what rounding explains."""

import math

import numpy as np

from ..core._arrays import as_generator, random_normal
from ..linalg._sizes import ROUNDING
from ..objective._pieces import Equality, Piece
from ..objective._problem import Problem
from ._iterate import Iterate


class Allowance:
    """For an iterate at which the pieces have these values. A term may be negative, so the size
    of J is the sum of their magnitudes. A method can do no better than its ``final`` iterate."""

    def __init__(
        self, problem: Problem, mu: float, values: list, iterate: Iterate, rtol: float, final: bool
    ) -> None:
        pieces = self._pieces = problem.all_pieces(mu)
        self.x, self.epsilon = iterate.x, problem.epsilon
        self.rtol, self.final, self.size = rtol, final, sum(map(abs, values))
        self.quadratic = all(p.quadratic or isinstance(p.loss, Equality) for p in pieces)
        self.judges_model = self.quadratic and not iterate.direct
        # The rounding of x shows where its terms cancel. Measuring it costs a product, so it waits.
        self._may_excuse = final and (self.quadratic or iterate.direct) and problem.remote is None
        self._bounded = all(piece.loss._least == 0 for piece in pieces)
        self.allowed = rtol * self.size + sum(piece.rounding(4 * self.epsilon) for piece in pieces)
        if self.size <= (exact := max(map(self._exact_fit, pieces))):
            self.allowed = math.inf if self._bounded else max(exact, np.finfo(float).tiny)
        if problem.exact_fit:  # J has no data of its own to measure rounding by.
            self._excuse(ROUNDING)

    @property
    def covers_all(self) -> bool:
        """Whether J is so near to zero, below which it cannot go, that it needs no test."""
        return self._bounded and self.allowed >= self.size and not (self.quadratic and self.size)

    def error(self, gap: float, distance: float = 0.0) -> float:
        """The relative error of a gap in J, and of a distance that is relative to x."""
        if gap > self.allowed and self._may_excuse:
            self._excuse(4)
        return max(gap * self.rtol / self.allowed if gap else 0.0, distance)

    def _exact_fit(self, piece: Piece) -> float:
        """The value of a misfit piece below which it counts as fitting its data exactly."""
        if type(piece) is not Piece or piece.target is None:
            return 0.0
        share = self.rtol**2 if self.quadratic else self.rtol**2.5
        if piece.quadratic and self.size > 2 * piece.rounding(share):
            return 0.0  # The median is no more than twice the mean, so it need not be found.
        return piece.weight * piece.loss._value_of_exact_fit(piece.target, share)

    def _excuse(self, units: float) -> None:
        """Allow for what so many ``units`` in the last place of x do to J."""
        self._may_excuse, noise = False, random_normal(as_generator(None), self.x.shape, float)
        noise = units * self.epsilon * noise * self.x
        for piece in self._pieces:
            self.allowed += piece.weight * piece.loss._value_of_errors(piece.change(noise))
