"""H by way of K = A C Aᴴ, which suits few data and never inverts C.

C is a Prior's covariance, or (WᴴW)⁺ where a transform or a sparse factor gives that. The
minimum is then at x = C Aᴴy, for (K + mu) y = b.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.linalg
import scipy.sparse

from ..core._arrays import Array, along_rows, as_generator, at_precision
from ..core._matrix import Matrix
from ..core._multiplier import Multiplier, analyse, varying_axes
from ..core._operator import Operator
from ..core._parts import Identity, Reshape
from ._cg import Map, Weight, column_dots
from ._coordinates import matrix
from ._covariance import NEGATIVE, PRIOR, not_positive
from ._dense import require_room, thin_svd
from ._factorisation import Expansion, System, reciprocal
from ._preconditioner import Preconditioner
from ._sizes import EPSILON, ROUNDING
from ._sparse import SparseCovariance
from ._transform import Transform
from ._triangular import Triangular
from ._vecchia import unscaled

_SPARE_PROBES = 2  # With these to spare, random vectors span a null space well.
_WIDTH = 512  # BLAS reaches its full speed on this many columns.
_CACHED_WIDTH = 64  # So many vectors stay in the cache from one step to the next.
# This many entries of a covariance cost as much as one cell of a product with it.
_ENTRIES_PER_CELL = 12


class DataSpectrum(NamedTuple):
    """K diagonalised, apart from the data that the penalty's null space can fit."""

    gains: Array  # These are the eigenvalues of A · free · Aᴴ that are not zero.
    U0: Array  # These are their eigenvectors.
    coupling: Array  # U0ᴴ K
    power: Array  # These are the eigenvalues of K on the other data, descending.
    U: Array


class DataSpace(Preconditioner):
    name = "eigenvectors in data space"

    def __init__(
        self, system: System, C: Operator, free: Operator | None = None, nullity: int = 0
    ) -> None:
        """``free`` projects onto the null space of the penalty, which has that dimension."""
        super().__init__(system)
        self.C, self.free, self._nullity = C, free, nullity
        self.source: tuple[Operator, DataSpace] | None = None  # A is T times the A of this one.
        self._data = replace(self.images[0], shape=system.A.data_shape)
        self._last: tuple[float, Triangular] | None = None

    @classmethod
    def of(cls, system: System) -> DataSpace | None:
        if not system.penalised:
            return cls(system, system.covariance or Identity(system.shape))
        blocks, weights = system.blocks[system.count :], system.weights[system.count :]
        alone, shape = System(blocks, weights, 0, system.dtype), system.shape
        if (penalty := Transform.of(alone)) is None:
            if system.A.real_linear or (C := SparseCovariance.of(alone)) is None:
                return None
            N = Reshape(C.shape[0], shape) @ Matrix(C.free) if C.free.nnz else None
            return cls(system, C, N and N @ N.H, C.free.shape[1])
        power = penalty.power(weights)
        free = None if power.all() else penalty.multiplier(1.0 * (power == 0))
        return cls(
            system,
            penalty.multiplier(reciprocal(power)),
            free,
            int(np.sum(np.broadcast_to(power, shape) == 0)),
        )

    @property
    def entries(self) -> int:  # type: ignore[override]
        return (("K" in vars(self)) + 1) * self._data.size**2

    def serves(self, purpose: str) -> bool:
        return "spectrum" in vars(self) and self.system.penalised and purpose != "reweight"

    def is_singular(self, mu: float) -> bool:
        return bool(self._nullity) and len(self.spectrum.gains) < self._nullity

    def _through(self, C: Operator) -> Array:
        require_room(self._data.size, self._data.size)
        return matrix(self.system.A @ C @ self.system.A.H, self._data, self._data)

    def _times_root(self) -> Array | None:
        """B with B Bᴴ = K, from the rows of a stored A by a transform or half of a solve."""
        A, C = self.system.A, cast(Any, self.C)
        by_transform = isinstance(C, Multiplier) and C._basis != "dft"
        if A.real_linear or not (by_transform or isinstance(C, SparseCovariance)):
            return None
        if (rows := A._stored_columns(slice(None))) is None:
            return None
        if not isinstance(C, Multiplier):
            return C._square_root().rmatmat(at_precision(rows, float).conj().T).conj().T
        axes, roots = [axis + 1 for axis in varying_axes(C._values)], np.sqrt(C._values)
        B = np.empty(rows.shape, np.result_type(rows, float))
        for start in range(0, len(B), _CACHED_WIDTH):
            part = at_precision(rows[start : start + _CACHED_WIDTH], float)
            part = analyse(part.reshape(-1, *C.model_shape), C._basis, axes) * roots
            B[start : start + _CACHED_WIDTH] = part.reshape(len(part), -1)
        return B

    @cached_property
    def local(self) -> LocalRows | None:
        return None if self._data.pairs else LocalRows.of(self.system.A, self.C)

    @cached_property
    def K(self) -> Array:
        if self.source is not None and not self._data.pairs:
            T, other = self.source
            return T.matmat(T.matmat(other.K).conj().T)
        if (B := self._times_root()) is not None:
            return B @ B.conj().T
        if self.local is None:
            return self._through(self.C)
        require_room(self._data.size, self._data.size)
        return self.local.gram()

    def factor(self, mu: float) -> Triangular:
        """Of K + mu. Unlike eigenvectors, Cholesky's is blind to the scale of each datum."""
        if (last := self._last) is None or last[0] != mu:
            shifted = self.K.copy()
            shifted.flat[:: len(shifted) + 1] += mu
            X = Triangular.by_cholesky(shifted, pivoted=True)
            assert X is not None
            self._last = last = mu, X
        return last[1]

    def data_inverse(self, mu: float) -> Map:
        """(K + mu)⁺."""
        X = self.factor(mu)
        return lambda r: self._data.restore(X.solve(self._data.flatten(r)), r.dtype)

    def explained(self, mu: float) -> Iterator[Array]:
        """The diagonal of C Aᴴ(K + mu)⁻¹A C, part by part, for a `local` A of full rank."""
        assert self.local is not None
        X, rows = self.factor(mu), self.local.rows
        trtri = scipy.linalg.get_lapack_funcs("trtri", (X.R,))
        trmm = scipy.linalg.get_blas_funcs("trmm", (X.R,))
        inverse, scaled = trtri(X.R)[0], scipy.sparse.diags_array(X.scale) @ rows
        for block in self.local.covariances(np.arange(self.C.shape[0]), scaled):
            whitened = trmm(1.0, inverse, block.conj().T, side=1, overwrite_b=True).T
            yield column_dots(whitened, whitened)

    @cached_property
    def spectrum(self) -> DataSpectrum:
        K, U0, gains = self.K, np.zeros((self._data.size, 0)), np.zeros(0)
        trace = np.trace(K).real
        if self.free is not None:  # The free part is fitted first, and projected out of the rest.
            if self.source is not None:
                del self.K  # Nothing else needs it.
            gains, U0 = self._free_part()
            rounding = 5 * ROUNDING * EPSILON
            seen = gains > rounding * max(gains[-1], rounding * trace / self.C.norm())
            gains, U0 = gains[seen], U0[:, seen]
        coupling = U0.conj().T @ K
        # The free directions are moved well below zero, or rounding would mix them with weak ones.
        half = coupling - (coupling @ U0 - trace * np.eye(len(gains))) @ U0.conj().T / 2
        rest = np.hstack([U0, half.conj().T]) @ -np.vstack([half, U0.conj().T])
        rest += K
        power, U = (part[..., len(gains) :] for part in np.linalg.eigh(rest))
        if power.min(initial=0) < -NEGATIVE * abs(trace):
            raise not_positive(PRIOR)
        kept = np.flatnonzero(power > 4 * EPSILON * trace)[::-1]
        return DataSpectrum(gains, U0, coupling, power[kept], U[:, kept])

    @cached_property
    def free_models(self) -> Array:
        """The models that cost no penalty and give the data U0, as flat columns."""
        gains, U0, *_ = self.spectrum
        if self.free is None or not gains.size:
            return np.zeros((self.unknowns.size, 0))
        pulled = self.system.A._pull(self._data.restore(U0 / gains))
        return self.unknowns.flatten(self.free._push(pulled))

    def _free_part(self) -> tuple[Array, Array]:
        """The eigenvalues of A · free · Aᴴ, ascending, and its eigenvectors."""
        free: Any = self.free
        count = self._nullity + _SPARE_PROBES
        if count > self._data.size // 4 or self._data.pairs or self.unknowns.pairs:
            return scipy.linalg.eigh(self._through(free))
        rng = as_generator(None)
        Q = np.linalg.qr(free.matmat(rng.standard_normal((free.shape[0], count))))[0]
        U, s, _ = thin_svd((self.system.A @ free).matmat(Q))
        return s[::-1] ** 2, U[:, ::-1]

    def inverse(self, weights: Sequence[Weight]) -> Map | None:
        """From the spectrum, for the system's own weights at some mu."""
        A, (gains, U0, coupling, power, U) = self.system.A, self.spectrum
        mu: Any = np.mean(weights[-1]) / self.system.weights[-1]
        alike = all(
            np.ndim(w) == 0 and math.isclose(w, v)
            for w, v in zip(weights, self.system.at(mu), strict=True)
        )
        if not (alike and self.system.penalised and mu > 0):
            return super().inverse(weights)
        # A smaller mu would drown in rounding. This one is off by a single factor on what no datum
        # sees, which costs an iteration or two.
        mu = max(mu, EPSILON**0.7 * power.max(initial=0))
        flat, restore = self._data.flatten, self._data.restore

        def inverse(g: Array) -> Array:
            # With y = A x, the penalised part of x is C (g − Aᴴy) / mu, and the free part fits y.
            h = flat(A._push(self.C._push(g))) / mu
            y0 = self.free_models.conj().T @ self.unknowns.flatten(g)
            v = h - coupling.conj().T @ y0 / mu
            # Most of v goes, and what is left must not drown in the rounding of that.
            y = v - U @ (strong := U.conj().T @ v) - U0 @ (U0.conj().T @ v)
            y += U @ (along_rows(mu / (power + mu), v) * strong - U.conj().T @ y)
            y += U0 @ (y0 - U0.conj().T @ y)
            x = self.C._push(g - A._pull(restore(y))) / mu
            if gains.size:
                left = y0 + coupling @ y / mu - U0.conj().T @ h
                x += self.unknowns.restore(self.free_models @ left)
            return x.astype(g.dtype, copy=False)

        return inverse

    def expansion(self, b: Array) -> Expansion:
        gains, U0, coupling, power, U = self.spectrum

        def combine(amounts: Array) -> Array:
            y = U @ (amounts[len(gains) :] / power)
            x = self.C._push(self.system.A._pull(self._data.restore(y)))
            if gains.size:
                x += self.unknowns.restore(
                    self.free_models @ (amounts[: len(gains)] - coupling @ y)
                )
            return x

        powers, flat = np.append(np.full(len(gains), math.inf), power), self._flat_data(b)
        free, rest = ((flat.conj() @ vectors).conj() for vectors in (U0, U))
        left_over = flat - U0 @ free - U @ rest
        return self._described(self.name, powers, np.append(free, rest), left_over, b, combine)


class LocalRows(NamedTuple):
    """An A whose data see so few cells that A C is quicker from the covariance function."""

    rows: Any  # These are A's columns for those cells, as a sparse matrix.
    cells: Array
    C: Any
    factor: float  # This multiplies C.

    @classmethod
    def of(cls, A: Operator, C: Operator) -> LocalRows | None:
        factor, C = unscaled(C)
        if not hasattr(C, "_between") or A.real_linear or (rows := A._sparse_form()) is None:
            return None
        cells = np.unique((rows := rows.tocsr()).indices)
        entries = cells.size * (cells.size + rows.nnz / 2)
        if not 0 < entries <= _ENTRIES_PER_CELL * math.prod(A.shape):
            return None
        return cls(rows[:, cells], cells, C, factor)

    def gram(self) -> Array:
        """A C Aᴴ, from a few cells at a time and the data that see them."""
        size, by_cell = self.rows.shape[0], (self.factor * self.rows).tocsc()
        K = np.zeros((size, size), np.result_type(by_cell.dtype, float))
        for start in range(0, len(self.cells), _CACHED_WIDTH):
            part = slice(start, start + _CACHED_WIDTH)
            across = self.rows @ self.C._between(self.cells[:, None], self.cells[part])
            seeing = np.unique((columns := by_cell[:, part]).indices)
            K[seeing] += columns.tocsr()[seeing] @ across.conj().T
        return K

    def covariances(self, cells: Array, rows: Any) -> Iterator[Array]:
        """Those columns of A C, a few at a time, for A's ``rows`` at any scale."""
        rows = self.factor * rows
        for part in np.split(cells, range(_WIDTH, len(cells), _WIDTH)):
            yield rows @ self.C._between(self.cells[:, None], part)
