"""One Golub-Kahan bidiagonalisation serves every mu, when the penalty is ‖x‖² or a Prior.

Only its coefficients are kept. They define a Gauss-Radau rule for the spectrum, which stays valid
as the vectors lose their orthogonality, so the memory is a few vectors however many steps it takes.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ..core._arrays import Array
from ..core._operator import Operator
from ..core._vectors import dot, norm, update
from ..objective._problem import Problem
from ._families import Family, pooled, random_signs
from ._spectrum import Measure, Spectrum

_MOST_STEPS = 2000


class GolubKahanFamily(Family):
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        super().__init__(problem)
        A, self._b = problem.least_squares()
        self._A = A / (sum(piece.weight for piece in problem.penalty) or 1.0) ** 0.5
        self._rng = rng
        self._runs = [self._run(self._b)]
        self._steps = 0

    def grow(self, mu: float | None, probes: int) -> None:
        while len(self._runs) <= probes:
            self._runs.append(self._run(random_signs(self._rng, self._b)))
        self._steps += max(4, self._steps // 5)
        for run in self._runs:
            run.extend_to(self._steps)
        self.exhausted = self._steps >= _MOST_STEPS

    def spectrum(self) -> Spectrum:
        (energy, outside), *probes = (run.quadrature() for run in self._runs)
        counts = pooled([measure for measure, _ in probes])
        return Spectrum(energy, counts, outside, self._problem.data_size)

    def _run(self, start: Array) -> "_Run":
        problem = self._problem
        return _Run(
            _bidiagonal(self._A, problem.covariance, start, problem.epsilon), dot(start, start)
        )


class _Run:
    def __init__(self, coefficients: Iterator[tuple[float, float]], total: float) -> None:
        self._coefficients, self._total = coefficients, total
        self._pairs: list[tuple[float, float]] = []

    def extend_to(self, steps: int) -> None:
        self._pairs += itertools.islice(self._coefficients, steps - len(self._pairs))

    def quadrature(self) -> tuple[Measure, float]:
        """The measure on s² > 0, and its weight at zero."""
        if not self._pairs:
            return Measure(np.zeros(0), np.zeros(0)), self._total
        scale = self._pairs[0][0]
        alpha, beta = np.array(self._pairs).T / scale
        diagonal = np.append(alpha**2, 0) + np.append(0, beta**2)
        power, vectors = scipy.linalg.eigh_tridiagonal(diagonal, alpha * beta)
        weight = self._total * vectors[0] ** 2
        kept = power > 1e-14 * power[-1]
        return Measure(scale**2 * power[kept], weight[kept]), float(weight[~kept].sum())


def _bidiagonal(
    A: Operator, C: Operator | None, start: Array, epsilon: float
) -> Iterator[tuple[float, float]]:
    """(α, β) for A C^½, without the square root: v stands for C^½ v, so its length is √⟨v, C v⟩."""
    beta, largest = norm(start), 0.0
    u, v = start.copy(), None
    while beta > 10 * epsilon * largest:
        u *= 1 / beta
        previous, v = v, A._pull(u)
        if previous is not None:
            update(v, 1, previous, -beta)
        Cv = v if C is None else C._push(v)
        alpha = max(dot(v, Cv), 0.0) ** 0.5
        if alpha <= 10 * epsilon * largest:
            return
        v *= 1 / alpha
        update(u, -alpha, A._push(v if C is None else Cv * (1 / alpha)), 1)
        beta = norm(u)
        largest = max(largest, alpha, beta)
        yield alpha, beta
