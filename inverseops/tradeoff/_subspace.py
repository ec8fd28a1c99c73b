"""One generalised Krylov space serves every mu, for any W.

The space grows by the preconditioned residual of the normal equations near the mu in question.
Projected onto it, the problem is small enough to diagonalise.
"""

import itertools

import numpy as np

from ..core._arrays import Array, at_precision, dtype_at_precision
from ..core._vectors import dot, squared_distance
from ..linalg._cg import Map
from ..linalg._dense import diagonalise, thin_svd
from ..objective._pieces import stacked
from ..objective._problem import Problem
from ._families import Family, balancing_mu, pooled, random_signs
from ._spectrum import Measure, Spectrum

_BASIS_BYTES = 800e6  # This keeps a 512² search under a gigabyte.
# Fewer vectors cannot hold the solutions near mu, and more slow each step.
_FEWEST_VECTORS, _MOST_VECTORS = 24, 400
_MOST_STEPS = 4000  # After this many steps, the search reports that it did not settle.
_RIDGE = 1e-15  # This share of the projected matrix is rounding.
_LOST = 1e-12  # So small a share of a vector is mostly rounding.
_LEAP = 30  # mu may move by at most this factor between two growths.
_NEIGHBOURS = (1, 30, 0.3)  # These multiples of mu take turns, since a rule looks to both sides.


class SubspaceFamily(Family):
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        super().__init__(problem)
        self._rng = rng
        self._A, b = problem.least_squares()
        self._b = at_precision(b, float)  # Its projections cancel in the residuals.
        self._dtype = dtype_at_precision(problem.dtype, float)
        self._data_gram, self._penalty_gram = self._A.gram, stacked(problem.penalty).gram
        self._factors = problem.factorise("solve", 0)

        length = problem.size * self._dtype.itemsize // 8
        room = int(min(max(_BASIS_BYTES / (16 * length), _FEWEST_VECTORS), _MOST_VECTORS))
        self._basis, self._products = np.empty((2, room, length))  # V and AᴴA V, by rows
        self._grams = np.zeros((2, room, room))  # These are the Grams of A V and of W V.
        # These are Aᴴb and ‖b‖², for the data and then for each probe.
        self._sides, self._energies = list[Array](), list[float]()
        self._projections = np.zeros((0, room))
        self._size = self._steps = 0
        self._add_side(self._b)
        self._mu: float | None = None
        self._objective_before = 0.0
        self._neighbours = itertools.cycle(_NEIGHBOURS)

    def grow(self, mu: float | None, probes: int) -> None:
        self._draw_probes(probes)
        if self._mu is None:
            self._mu = balancing_mu(self._problem, self._rng)
        elif mu is not None:
            # A rule on a young space can be wild, and steps at too small a mu gain little.
            lowest = (
                self._mu / _LEAP if self._objective() > 0.7 * self._objective_before else self._mu
            )
            self._mu = min(max(mu, lowest), self._mu * _LEAP)
        self._objective_before = self._objective()
        self._extend(self._mu, range(len(self._sides)), max(len(_NEIGHBOURS), self._stride))

    @property
    def _stride(self) -> int:
        """The steps for each side that would make a fifth more."""
        return self._steps // (5 * len(self._sides))

    def _extend(self, mu: float, sides: range, steps: int) -> None:
        for _ in range(steps):
            precondition = self._inverse(target := mu * next(self._neighbours))
            for side in sides:
                self._step(side, target, precondition)
        self._steps += steps * len(sides)
        self.exhausted = self._steps >= _MOST_STEPS

    def _inverse(self, mu: float) -> Map | None:
        return self._factors.inverse(self._factors.system.at(mu))

    def _step(self, side: int, mu: float, precondition: Map | None) -> None:
        residual = self._shaped(self._residual(side, mu))
        self._append(residual if precondition is None else precondition(residual))

    def spectrum(self) -> Spectrum:
        power, directions = self._diagonalised()
        amounts = self._projections[:, : self._size] @ directions
        energy, *probes = amounts**2
        # What the energy leaves of ‖b‖² would be lost in rounding, if the data are very precise.
        outside = squared_distance(self._A._push(self._model(directions @ amounts[0])), self._b)
        counts = pooled([Measure(power, weight) for weight in probes])
        return Spectrum(Measure(power, energy), counts, outside, self._problem.data_size)

    def start(self, mu: float) -> Array:
        return self._model(self._coefficients(mu)[:, 0]).astype(self._problem.dtype)

    def _model(self, coefficients: Array) -> Array:
        return self._shaped(coefficients @ self._basis[: self._size])

    def _objective(self) -> float:
        """The least J within the space, at the mu that it is being grown for."""
        assert self._mu is not None
        return self._energies[0] - self._gained(0, self._mu)

    def _gained(self, side: int, mu: float) -> float:
        """How much lower J is at the best model within the space than at zero."""
        return float(self._projections[side, : self._size] @ self._coefficients(mu)[:, side])

    def _draw_probes(self, count: int) -> None:
        while len(self._sides) <= count:
            self._add_side(random_signs(self._rng, self._b))

    def _add_side(self, b: Array) -> None:
        self._sides.append(side := self._flat(self._A._pull(b)))
        self._energies.append(dot(b, b))
        self._projections = np.pad(self._projections, ((0, 1), (0, 0)))
        self._projections[-1, : self._size] = self._basis[: self._size] @ side

    def _coefficients(self, mu: float) -> Array:
        """The solutions within the space, one column for each right side."""
        data, penalty = self._grams[:, : self._size, : self._size]
        H = data + mu * penalty
        H[np.diag_indices_from(H)] += _RIDGE * H.trace()
        return np.linalg.solve(H, self._projections[:, : self._size].T)

    def _residual(self, side: int, mu: float) -> Array:
        if self._size == len(self._basis):
            self._compress(mu)
        y = self._coefficients(mu)[:, side]
        penalised = self._flat(self._penalty_gram._push(self._model(y)))
        return self._sides[side] - y @ self._products[: self._size] - mu * penalised

    def _append(self, direction: Array) -> None:
        k, v = self._size, self._flat(direction)
        first = length = np.sqrt(v @ v)
        for _ in range(2):
            v -= (self._basis[:k] @ v) @ self._basis[:k]
            before, length = length, np.sqrt(v @ v)
            if length > 0.01 * before:  # Little cancelled, so one pass was enough.
                break
        if not length > _LOST * first:
            return
        v = np.divide(v, length, out=self._basis[k])
        self._products[k] = self._flat(self._data_gram._push(self._shaped(v)))
        penalised = self._flat(self._penalty_gram._push(self._shaped(v)))
        for gram, product in zip(self._grams, (self._products[k], penalised), strict=True):
            gram[k, : k + 1] = gram[: k + 1, k] = self._basis[: k + 1] @ product
        self._projections[:, k] = [side @ v for side in self._sides]
        self._size += 1

    def _compress(self, mu: float) -> None:
        """Make room, keeping the part of the space that the solutions around ``mu`` lie in."""
        solutions = np.hstack([self._coefficients(mu * 3.0**step) for step in range(-3, 9)])
        solutions /= np.linalg.norm(solutions, axis=0) + np.finfo(float).tiny
        kept = thin_svd(solutions)[0][:, : 2 * self._size // 3]
        k = self._size = kept.shape[1]
        for rows in (self._basis, self._products):
            for start in range(0, rows.shape[1], 2**16):
                rows[:k, start : start + 2**16] = kept.T @ rows[:, start : start + 2**16]
        self._grams[:, :k, :k] = kept.T @ self._grams @ kept
        self._projections[:, :k] = self._projections @ kept

    def _diagonalised(self) -> tuple[Array, Array]:
        """s², and the directions whose images under A are orthonormal."""
        assert self._mu is not None
        data, penalty = self._grams[:, : self._size, : self._size]
        return diagonalise(data, penalty, self._mu) if self._size else (np.zeros(0), data)

    def _flat(self, x: Array) -> Array:
        """Real coordinates, which serve real-linear operators as well as complex ones."""
        return x.astype(self._dtype, copy=False).reshape(-1).view(float)

    def _shaped(self, flat: Array) -> Array:
        return flat.view(self._dtype).reshape(self._problem.shape)
