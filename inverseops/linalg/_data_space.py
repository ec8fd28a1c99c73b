"""H by way of K = A C Aᴴ, which suits few data and never inverts C.

C is a Prior's covariance, or (WᴴW)⁺ where a transform gives that. The minimum is then at
x = C Aᴴy, for (K + mu) y = b.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..core._algebra import Scaled
from ..core._arrays import Array
from ..core._explicit import ENTRIES_PER_BATCH
from ..core._operator import Operator
from ..core._parts import Identity
from ._cg import Map
from ._coordinates import matrix
from ._covariance import NEGATIVE, PRIOR, not_positive
from ._dense import require_room
from ._factorisation import Expansion, Factorisation, System, reciprocal
from ._sizes import EPSILON, ROUNDING
from ._transform import Transform
from ._triangular import Triangular

_ENTRIES_PER_CELL = 5  # of a covariance, that cost as much as one cell of a product with it


class DataSpectrum(NamedTuple):
    """K diagonalised, apart from the data that the penalty's null space can fit."""

    gains: Array  # the eigenvalues of A · free · Aᴴ that are not zero
    U0: Array  # their eigenvectors
    coupling: Array  # U0ᴴ K
    power: Array  # the eigenvalues of K on the other data, descending
    U: Array


class DataSpace(Factorisation):
    name = "eigenvectors in data space"

    def __init__(self, system: System, C: Operator, free: Operator | None = None) -> None:
        """``free`` projects onto the null space of the penalty."""
        super().__init__(system)
        self.C, self.free = C, free
        self._data = replace(self.images[0], shape=system.A.data_shape)
        self.entries = 2 * self._data.size**2

    @classmethod
    def of(cls, system: System) -> DataSpace | None:
        if not system.penalised:
            return cls(system, system.covariance or Identity(system.shape))
        blocks, weights = system.blocks[system.count :], system.weights[system.count :]
        if (penalty := Transform.of(System(blocks, weights, 0, system.dtype))) is None:
            return None
        power = penalty.power(weights)
        free = None if power.all() else penalty.multiplier(1.0 * (power == 0))
        return cls(system, penalty.multiplier(reciprocal(power)), free)

    def _through(self, C: Operator) -> Array:
        require_room(self._data.size, self._data.size)
        return matrix(self.system.A @ C @ self.system.A.H, self._data, self._data)

    @cached_property
    def K(self) -> Array:
        found = None if self._data.pairs else _from_entries(self.system.A, self.C)
        return self._through(self.C) if found is None else found

    def data_inverse(self, mu: float) -> Map:
        """(K + mu)⁺. Unlike eigenvectors, Cholesky's factor is blind to the scale of each datum."""
        X = Triangular.by_cholesky(self.K + mu * np.eye(len(self.K)), pivoted=True)
        assert X is not None
        return lambda r: self._data.restore(X.solve(self._data.flatten(r)), r.dtype)

    @cached_property
    def spectrum(self) -> DataSpectrum:
        K, U0, gains = self.K, np.zeros((self._data.size, 0)), np.zeros(0)
        trace = np.trace(K).real
        if self.free is not None:  # it is fitted first, and projected out of the rest
            gains, U0 = scipy.linalg.eigh(self._through(self.free))
            rounding = 5 * ROUNDING * EPSILON
            seen = gains > rounding * max(gains[-1], rounding * trace / self.C.norm())
            gains, U0 = gains[seen], U0[:, seen]
        coupling = U0.conj().T @ K
        rest = K - U0 @ coupling
        power, U = scipy.linalg.eigh(rest - (rest @ U0) @ U0.conj().T)
        if power[0] < -NEGATIVE * abs(trace):
            raise not_positive(PRIOR)
        kept = np.flatnonzero(power > 4 * EPSILON * trace)[::-1]
        return DataSpectrum(gains, U0, coupling, power[kept], U[:, kept])

    def expansion(self, b: Array) -> Expansion:
        gains, U0, coupling, power, U = self.spectrum

        def back(C: Operator, y: Array) -> Array:
            return C._push(self.system.A._pull(self._data.restore(y)))

        def combine(amounts: Array) -> Array:
            y = U @ (amounts[len(gains) :] / power)
            x = back(self.C, y)
            if self.free is not None:
                x += back(self.free, U0 @ ((amounts[: len(gains)] - coupling @ y) / gains))
            return x

        powers = np.append(np.full(len(gains), math.inf), power)
        return self._expanded(self.name, powers, np.hstack([U0, U]), b, combine)


def _from_entries(A: Operator, C: Operator) -> Array | None:
    """A C Aᴴ from the covariance function, if the data see so few cells that this is quicker."""
    factor = 1.0
    while isinstance(C, Scaled):
        factor, C = factor * C._factor.real, C._operands[0]
    if not hasattr(C, "_between") or A.real_linear or (rows := A._sparse_form()) is None:
        return None
    cells = np.unique(rows.tocsr().indices)
    if not 0 < cells.size**2 <= _ENTRIES_PER_CELL * math.prod(A.shape):
        return None
    require_room(A.shape[0], A.shape[0])
    rows, K = rows.tocsc()[:, cells], np.zeros((A.shape[0],) * 2, np.result_type(rows.dtype, float))
    width = max(ENTRIES_PER_BATCH // cells.size, 64)
    for part in (slice(start, start + width) for start in range(0, cells.size, width)):
        K += rows[:, part] @ (rows @ C._between(cells, cells[part])).conj().T
    return factor * K
