"""The interface to the Tikhonov solutions at every mu, and the family that is known exactly."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..core._arrays import Array, dtype_at_precision, length, random_normal
from ..linalg import _sizes as sizes
from ..linalg._data_space import DataSpace
from ..linalg._dense import Dense
from ..linalg._factorisation import Expansion
from ..linalg._select import Purpose
from ..objective._problem import Problem
from ._spectrum import Measure, Spectrum

# A search takes this many products for each root of the contrast, and a stored matrix one a column.
_HASTE = 24


class Family:
    """A spectrum that can be made more accurate near a given mu."""

    expansion: Expansion | None = None
    exhausted = False  # An exhausted family has taken all the steps that it may.

    def __init__(self, problem: Problem) -> None:
        self._problem, self._products_before = problem, problem.forward.products

    def or_exact(self, contrast: float) -> Family:
        """Itself, unless diagonalising a stored matrix has come to look cheaper than going on.

        ``contrast`` is the largest s² over mu, whose root the steps grow with.
        """
        problem, (rows, columns) = self._problem, self._problem.forward.shape
        spent, cost = problem.forward.products - self._products_before, min(rows, columns)
        slow = spent > cost or _HASTE * min(spent, contrast**0.5) > cost
        if self.expansion or not (slow and problem.stored):
            return self
        # The shorter side is factored.
        purpose: Purpose = "covariance" if 2 * rows < columns else "solve"
        factors, b = problem.factorise(purpose, sizes.LONG), problem.least_squares()[1]
        found = factors.rough_expansion(b) if isinstance(factors, Dense) else factors.expansion(b)
        return self if found is None else ExactFamily(problem, found)

    def spectrum(self) -> Spectrum:
        raise NotImplementedError

    def grow(self, mu: float | None, probes: int) -> None:
        """Take further steps. ``probes`` random data sets serve to count the directions."""

    def release(self) -> None:
        """Free the memory of factors, which are made again if a further step needs them."""

    def covers(self, mu: float) -> bool:
        """Whether the spectrum is sure to be good there, though it was not grown for it."""
        return False

    def start(self, mu: float) -> Array | None:
        """An estimate of the solution, if there is one on hand."""
        return None

    def amplification(self, mu: float, lower: float) -> float:
        """How much more model each unit of data costs in going down to ``lower`` than at ``mu``."""
        return self._amplification(mu, lower, self.solution(mu), self.solution(lower))

    def _amplification(self, mu: float, lower: float, x: Any, closer: Any) -> float:
        if x is None or closer is None:  # The penalty has to stand in for the model's norm.
            power, weight = self.spectrum().energy.finite()
            x, closer = (np.sqrt(weight * power) / (power + damping) for damping in (mu, lower))
            predictions = [np.sqrt(power) * model for model in (x, closer - x)]
        else:
            A, _ = self._problem.least_squares()
            predictions = [A._push(model) for model in (x, closer - x)]
        cost = length(predictions[1]) * length(x)
        return length(predictions[0]) * length(closer - x) / cost if cost else math.inf

    def solution(self, mu: float) -> Array | None:
        return self.start(mu)

    def solution_for(self, problem: Problem, mu: float) -> Array | None:
        """For other data, if the family's factors give it."""
        return None


class ExactFamily(Family):
    expansion: Expansion

    def __init__(self, problem: Problem, expansion: Expansion) -> None:
        super().__init__(problem)
        self.expansion = expansion

    def solution(self, mu: float) -> Array:
        return self.expansion.solution(self.expansion.tikhonov(mu))

    def solution_for(self, problem: Problem, mu: float) -> Array | None:
        factors = problem.factorise("spectrum", sizes.FREE)
        if not isinstance(factors, DataSpace):
            return None
        return ExactFamily(problem, factors.expansion(problem.least_squares()[1])).solution(mu)

    def spectrum(self) -> Spectrum:
        power = self.expansion.power
        energy = Measure(power, np.abs(self.expansion.coefficients) ** 2)
        counts = Measure(power, np.full(power.shape, self.expansion.multiplicity))
        return Spectrum(energy, counts, self.expansion.outside, self._problem.data_size)


def balancing_mu(problem: Problem, rng: np.random.Generator) -> float:
    """The mu at which the penalty is as stiff as the data are, for a random model."""
    x = random_normal(rng, problem.shape, dtype_at_precision(problem.dtype, float))
    data, penalty = (
        sum(p.value(p.change(x)) for p in s) for s in (problem.misfit, problem.penalty)
    )
    return data / (penalty or 1) or 1


def random_signs(rng: np.random.Generator, like: Array) -> Array:
    """Entries of modulus one, the probes of least variance for a trace."""
    signs = np.array([1, -1, 1j, -1j] if like.dtype.kind == "c" else [1, -1], like.dtype)
    return signs[rng.integers(len(signs), size=like.shape, dtype=np.uint8)]


def pooled(measures: list[Measure]) -> Measure | None:
    """The mean of the probes' measures."""
    if not measures:
        return None
    power, weight = (np.concatenate(parts) for parts in zip(*measures, strict=True))
    return Measure(power, weight / len(measures))
