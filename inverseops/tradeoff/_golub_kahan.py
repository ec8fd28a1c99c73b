"""One Golub-Kahan bidiagonalisation serves every mu, when the penalty is ‖x‖² or a Prior.

Only its coefficients are kept, so the memory is a few vectors however many steps it takes.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core._arrays import Array
from ..core._vectors import dot
from ..linalg._lanczos import MOST_STEPS, golub_kahan, quadrature
from ..objective._problem import Problem
from ._families import Family, pooled, random_signs
from ._spectrum import Measure, Spectrum


class _Run(NamedTuple):
    start: Array
    steps: Iterator[tuple[float, float]]
    pairs: list[tuple[float, float]]

    def reach(self, count: int) -> None:
        self.pairs.extend(itertools.islice(self.steps, max(count - len(self.pairs), 0)))


class GolubKahanFamily(Family):
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        super().__init__(problem)
        A, self._b = problem.least_squares()
        self._A = A / (sum(piece.weight for piece in problem.penalty) or 1.0) ** 0.5
        self._rng, self._steps, self._runs = rng, 0, list[_Run]()

    def grow(self, mu: float | None, probes: int) -> None:
        while len(self._runs) <= probes:  # The first run is on the data, and the rest on probes.
            self._runs.append(
                self._run(random_signs(self._rng, self._b) if self._runs else self._b)
            )
        self._steps += max(4, self._steps // 5)
        for run in self._runs:
            run.reach(self._steps)
        self.exhausted = self._steps >= MOST_STEPS

    def spectrum(self) -> Spectrum:
        rules = [(quadrature(run.pairs), dot(run.start, run.start)) for run in self._runs]
        energy, *probes = (Measure(power, total * shares) for (power, shares, _), total in rules)
        (*_, unreached), total = rules[0]
        return Spectrum(energy, pooled(probes), total * unreached, self._problem.data_size)

    def _run(self, start: Array) -> _Run:
        problem = self._problem
        return _Run(start, golub_kahan(self._A, start, problem.covariance, problem.epsilon), [])
