"""One Golub-Kahan bidiagonalisation serves every mu, when the penalty is ‖x‖² or a Prior.

Only its coefficients are kept, so the memory is a few vectors however many steps it takes.
"""

import itertools

import numpy as np

from ..core._arrays import Array
from ..core._vectors import dot
from ..linalg._lanczos import MOST_STEPS, golub_kahan, quadrature
from ..objective._problem import Problem
from ._families import Family, pooled, random_signs
from ._spectrum import Measure, Spectrum


class GolubKahanFamily(Family):
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        super().__init__(problem)
        A, self._b = problem.least_squares()
        self._A = A / (sum(piece.weight for piece in problem.penalty) or 1.0) ** 0.5
        self._rng, self._steps = rng, 0
        # The first run is on the data, and the others are on probes.
        self._runs = [self._run(self._b)]

    def grow(self, mu: float | None, probes: int) -> None:
        while len(self._runs) <= probes:
            self._runs.append(self._run(random_signs(self._rng, self._b)))
        self._steps += max(4, self._steps // 5)
        for steps, pairs, _ in self._runs:
            pairs += itertools.islice(steps, self._steps - len(pairs))
        self.exhausted = self._steps >= MOST_STEPS

    def spectrum(self) -> Spectrum:
        rules = [(quadrature(pairs), total) for _, pairs, total in self._runs]
        energy, *probes = (Measure(power, total * shares) for (power, shares, _), total in rules)
        (*_, unreached), total = rules[0]
        return Spectrum(energy, pooled(probes), total * unreached, self._problem.data_size)

    def _run(self, start: Array) -> tuple:
        steps = golub_kahan(self._A, start, self._problem.covariance, self._problem.epsilon)
        return steps, [], dot(start, start)
