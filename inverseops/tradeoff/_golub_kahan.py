"""One Golub-Kahan bidiagonalisation serves every mu, when the penalty is ‖x‖² or a Prior.

Only its coefficients are kept, so the memory is a few vectors however many steps it takes.
"""

import copy
import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..core._arrays import Array
from ..core._parts import FunctionOperator
from ..core._vectors import dot
from ..linalg._cg import cgls, run_cg
from ..linalg._factorisation import reciprocal
from ..linalg._lanczos import MOST_STEPS, golub_kahan, quadrature
from ..linalg._sizes import LONG
from ..objective._problem import Problem
from ..solvers._least_squares import squares_of
from ._families import Family, balancing_mu, pooled, random_signs
from ._spectrum import Measure, Spectrum

_REACH = 30.0  # Beyond this factor from the shift, new factors cost less than further steps.
_MOST_SHIFTS = 8  # A rule that still moves has no optimum, and is left to say so.
_ROUGHLY = 1e-7  # A solve ends when a step gains this share of what all the others did.
_FREE = 1e-11  # An eigenvalue this near to 1 belongs to a model that the penalty does not see.


class GolubKahanFamily(Family):
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        super().__init__(problem)
        A, self._b = problem.least_squares()
        self._A = A / (sum(piece.weight for piece in problem.penalty) or 1.0) ** 0.5
        self._rng, self._steps = rng, 0
        self._C, self._runs = problem.covariance, list[tuple]()

    def grow(self, mu: float | None, probes: int) -> None:
        while len(self._runs) <= probes:  # The first run is on the data, and the rest on probes.
            self._runs.append(
                self._run(random_signs(self._rng, self._b) if self._runs else self._b)
            )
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
        steps = golub_kahan(self._A, start, self._C, self._problem.epsilon)
        return steps, [], dot(start, start)


class ShiftedFamily(GolubKahanFamily):
    """For any W, from factors of H at one mu, the shift: this is a rational Krylov method.

    A H⁻¹Aᴴ has the eigenvalues s² / (s² + shift), and a few steps resolve those near the shift.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator, near: float | None) -> None:
        super().__init__(problem, rng)
        self._A, self._first_rng = problem.least_squares()[0], copy.deepcopy(rng)
        self._factors, self._shifts = problem.factorise("solve", LONG), 0
        self._shift_to(near or balancing_mu(problem, rng))

    def _shift_to(self, mu: float) -> None:
        self._C = self._M = None  # This frees the last factor first.
        M: Any = self._factors.inverse(self._factors.system.at(mu))
        self._M = M
        self._C = FunctionOperator(
            M, M, self._A.model_shape, self._A.model_shape, self._factors.system.dtype
        )
        self._shift, self._runs, self._steps, self._shifts = mu, [], 0, self._shifts + 1
        self._rng = copy.deepcopy(self._first_rng)

    def grow(self, mu: float | None, probes: int) -> None:
        if mu and self._shifts < _MOST_SHIFTS and not 1 / _REACH < mu / self._shift < _REACH:
            self._shift_to(self._shift * np.clip(mu / self._shift, _REACH**-2, _REACH**2))
        self._steps = max(self._steps, 1)
        super().grow(mu, probes)

    def solution(self, mu: float) -> Array:
        return self.solution_for(self._problem, mu)

    def solution_for(self, problem: Problem, mu: float) -> Array:
        """To about three digits."""
        if not _REACH**-0.4 < mu / self._shift < _REACH**0.4:
            self._shift_to(mu)
        A, r = squares_of(problem.pieces(mu), x := self._problem.zeros())
        run_cg(cgls(A, x, r, self._M), MOST_STEPS, _ROUGHLY)
        return x

    def covers(self, mu: float) -> bool:
        return bool(_REACH**-0.5 < mu / self._shift < _REACH**0.5 and self._runs)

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
