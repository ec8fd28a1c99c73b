"""One Golub-Kahan bidiagonalisation serves every mu, when the penalty is ‖x‖² or a Prior.

Only its coefficients are kept, so the memory is a few vectors however many steps it takes.
"""

import copy
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import Array
from ..core._parts import FunctionOperator
from ..core._vectors import dot, norm, update
from ..linalg._factorisation import reciprocal
from ..linalg._lanczos import MOST_STEPS, golub_kahan, quadrature
from ..linalg._sizes import LONG
from ..objective._problem import Problem
from ._families import Family, balancing_mu, pooled, random_signs
from ._spectrum import Measure, Spectrum

_REACH = 30.0  # Beyond this factor from the shift, new factors cost less than further steps.
_MOST_SHIFTS = 8  # A rule that still moves has no optimum, and is left to say so.
_ROUGHLY = 1e-7  # A solve ends when a step gains this share of what all the others did.
_MOST_KEPT = 32  # Within reach of the shift, a solve needs fewer steps than this.
_FREE = 1e-11  # An eigenvalue this near to 1 belongs to a model that the penalty does not see.


class _Run(NamedTuple):
    start: Array
    steps: Iterator[tuple[float, float]]
    pairs: list[tuple[float, float]]
    vectors: list[Array]  # These are the first few α C v, if the family keeps any.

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
        return _Run(start, golub_kahan(self._A, start, problem.covariance, problem.epsilon), [], [])


class ShiftedFamily(GolubKahanFamily):
    """For any W, from factors of H at one mu, the shift: this is a rational Krylov method.

    A H⁻¹Aᴴ has the eigenvalues s² / (s² + shift), and a few steps resolve those near the shift.
    The vectors of those steps also give the solutions there.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator, near: float | None) -> None:
        super().__init__(problem, rng)
        self._A, self._first_rng = problem.least_squares()[0], copy.deepcopy(rng)
        self._factors, self._shifts = problem.factorise("solve", LONG), 0
        self._shift_to(near or balancing_mu(problem, rng))

    def _shift_to(self, mu: float) -> None:
        self._runs = []  # With the next line, this frees the last factor before another is made.
        self._inverse = cache(partial(self._factors.inverse, self._factors.system.at(mu)))
        self._shift, self._steps, self._shifts = mu, 0, self._shifts + 1
        self._rng = copy.deepcopy(self._first_rng)

    def _run(self, start: Array) -> _Run:
        inverse, shape, vectors = self._inverse, self._A.model_shape, list[Array]()

        def solve(v: Array) -> Array:
            x: Array = inverse()(v)  # type: ignore[misc]
            vectors.extend([x][: _MOST_KEPT - len(vectors)])
            return x

        C = FunctionOperator(solve, solve, shape, shape, self._factors.system.dtype)
        return _Run(start, golub_kahan(self._A, start, C, self._problem.epsilon), [], vectors)

    def release(self) -> None:
        self._inverse.cache_clear()
        self._factors.release()

    def _reaches(self, mu: float) -> bool:
        return bool(1 / _REACH < mu / self._shift < _REACH)

    def grow(self, mu: float | None, probes: int) -> None:
        if mu and self._shifts < _MOST_SHIFTS and not self._reaches(mu):
            self._shift_to(self._shift * np.clip(mu / self._shift, _REACH**-2, _REACH**2))
        self._steps = max(self._steps, 1)
        super().grow(mu, probes)

    def solution(self, mu: float) -> Array:
        return self.solution_for(self._problem, mu)

    def solution_for(self, problem: Problem, mu: float) -> Array:
        """To about three digits. H at mu is t H + (1 − t) AᴴA, for t = mu / shift."""
        if not self._reaches(mu):
            self._shift_to(mu)
        self._runs = self._runs or [self._run(self._b)]
        b = problem.least_squares()[1]
        run = next((run for run in self._runs if np.array_equal(run.start, b)), None) or self._run(
            b
        )
        t, x = mu / self._shift, self._problem.zeros()
        for count in range(min(max(len(run.pairs), 2), _MOST_KEPT), _MOST_KEPT + 1):
            run.reach(count)
            if not run.pairs:
                return x
            alpha, beta = np.array(run.pairs[:count]).T
            beside = np.diag(alpha[1:] * beta[:-1], 1)
            T = t * np.eye(len(alpha)) + (1 - t) * (np.diag(alpha**2 + beta**2) + beside + beside.T)
            inverse = np.linalg.inv(T)
            last_gain = inverse[0, -1] ** 2 / inverse[-1, -1]
            if len(alpha) < count or last_gain <= _ROUGHLY * inverse[0, 0]:
                break
        for amount, vector in zip(
            norm(b) * alpha[0] * inverse[0] / alpha, run.vectors, strict=False
        ):
            update(x, 1, vector, float(amount))
        return x

    def covers(self, mu: float) -> bool:
        return bool(_REACH**-0.5 < mu / self._shift < _REACH**0.5 and self._steps)

    def amplification(self, mu: float, lower: float) -> float:
        return self._amplification(mu, lower, None, None)  # Solving would move the shift.

    def spectrum(self) -> Spectrum:
        def unshifted(measure: Any) -> Any:
            shares = measure.power
            power = self._shift * shares * reciprocal(1 - shares, _FREE, math.inf)
            return measure._replace(power=power)

        found = super().spectrum()
        return replace(
            found, energy=unshifted(found.energy), counts=found.counts and unshifted(found.counts)
        )
