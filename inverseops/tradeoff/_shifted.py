"""A rational Krylov space, for any W: factors of H at a few values of mu serve all the others.

A few steps with the factors at one mu, the shift, resolve the spectrum around it, and the space
keeps what earlier shifts found. The factors only propose directions. The spectrum comes from
products, so their rounding cannot pass for a penalty on very precise data.
"""

import copy
import itertools

import numpy as np

from ..core._arrays import Array, at_precision
from ..core._vectors import dot
from ..linalg._cg import Map
from ..linalg._sizes import LONG
from ..objective._problem import Problem
from ._families import balancing_mu
from ._subspace import SubspaceFamily

_REACH = 30.0  # Beyond this factor from the shift, new factors cost less than further steps.
_MOST_SHIFTS = 8  # A rule that still moves has no optimum, and is left to say so.
_FIRST_STEPS, _FURTHER_STEPS = 5, 3  # With fewer at a new shift, a rule's first answer is wild.
_BESIDE = (10, 0.1)  # At the shift itself one step is exact, and the next would find nothing.
_ROUGHLY = 1e-7  # A solve ends when this share of J is left to gain.
_SOLVED = 1e-12  # Beyond this share, steps would fill the space with rounding.
_MOST_STEPS = 32  # Within reach of the shift, a solve needs fewer steps than this.


class ShiftedFamily(SubspaceFamily):
    _mu: float  # This is the shift.

    def __init__(self, problem: Problem, rng: np.random.Generator, near: float | None) -> None:
        super().__init__(problem, rng)
        self._factors, self._visited = problem.factorise("solve", LONG), list[float]()
        self._at_shift: Map | None = None
        self._neighbours = itertools.cycle(_BESIDE)
        # A likelihood counts the directions far above mu too, so a search comes down through them.
        self._mu = max(near or 0.0, balancing_mu(problem, copy.deepcopy(rng)))
        # Most penalties leave the mean free, and steps would only ever find it nearly so.
        self._append(np.ones(problem.shape, self._dtype))

    def _shift_to(self, mu: float) -> None:
        if mu != self._mu:  # The last factor is freed before another is made.
            self._mu, self._at_shift = mu, None

    def _inverse(self, mu: float) -> Map:
        self._at_shift = self._at_shift or super()._inverse(self._mu)
        assert self._at_shift is not None
        return self._at_shift

    def release(self) -> None:
        self._at_shift = None
        self._factors.release()

    def _reaches(self, mu: float) -> bool:
        return bool(1 / _REACH < mu / self._mu < _REACH)

    def covers(self, mu: float) -> bool:
        return bool(_REACH**-0.5 < mu / self._mu < _REACH**0.5 and self._mu in self._visited)

    def grow(self, mu: float | None, probes: int) -> None:
        first = len(self._sides)
        self._draw_probes(probes)
        if late := range(first, len(self._sides)):
            for shift in [shift for shift in self._visited if shift >= self._mu]:
                self._shift_to(shift)
                self._extend(shift, late, _FIRST_STEPS)
        if mu and len(self._visited) < _MOST_SHIFTS and not self._reaches(mu):
            # Far outside the spectrum there is nothing to find, and every s² would look alike.
            least, greatest = self.spectrum().span()
            if not self._reaches(mu := min(max(mu, least / _REACH), greatest)):
                self._shift_to(min(max(mu, self._mu / _REACH**2), self._mu * _REACH**2))
        fewest = _FURTHER_STEPS if self._mu in self._visited else _FIRST_STEPS
        self._extend(self._mu, range(len(self._sides)), max(fewest, self._stride))
        self._visited = sorted({*self._visited, self._mu}, reverse=True)

    def _step(self, side: int, mu: float, precondition: Map | None) -> None:
        self._improves(side, mu, _SOLVED)

    def _improves(self, side: int, mu: float, tolerance: float) -> bool:
        """Take a step, unless the excess of J over its least is below this share of it."""
        residual = self._shaped(self._residual(side, mu))
        direction, gained = self._inverse(mu)(residual), self._gained(side, mu)
        least = min(gained, abs(self._energies[side] - gained))
        if worthwhile := dot(residual, direction) > tolerance * least:
            self._append(direction)
        return worthwhile

    def amplification(self, mu: float, lower: float) -> float:
        # Solving would move the shift.
        return self._amplification(mu, lower, self.start(mu), self.start(lower))

    def solution(self, mu: float) -> Array:
        return self.start(mu) if self.covers(mu) else self.solution_for(self._problem, mu)

    def solution_for(self, problem: Problem, mu: float) -> Array:
        """To about three digits."""
        if not self._reaches(mu):
            self._shift_to(mu)
        side = len(self._sides)
        self._add_side(at_precision(problem.least_squares()[1], float))
        for _ in range(_MOST_STEPS):
            if not self._improves(side, mu, _ROUGHLY):
                break
        x = self._model(self._coefficients(mu)[:, side])
        del self._sides[side], self._energies[side]
        self._projections = self._projections[:side]
        return x.astype(self._problem.dtype)
