"""H as a sparse matrix, analysed once and factored for each set of weights."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..core._arrays import Array, along_rows, as_generator
from ..core._memory import total_memory
from ..core._operator import Operator
from ..core._shapes import Shape
from . import _cost as cost
from ._cg import Map, Weight
from ._cholesky import Cholesky
from ._dissection import Dissection
from ._factorisation import System, reciprocal
from ._preconditioner import Preconditioner
from ._scaling import RowBlock, typical
from ._sizes import EPSILON, ROUNDING

# On a unit diagonal, the first is just enough to factor a singular H, unless rounding has grown.
_RIDGES = 1e-14, 1e-12, 1e-9, 1e-6
_BYTES_PER_ENTRY = 100  # The pattern, its ordering and the factor take this much for an entry.
_LEAST_BYTES = 2000  # The analysis and the factor take at least this for each unknown.
_FLAT = 1e-11  # An eigenvalue below this, on a unit diagonal, has lost too many digits.


class ScaledFactor(NamedTuple):
    """The factor of diag(scale) H diag(scale), which has a unit diagonal, and that matrix."""

    cholesky: Cholesky
    scale: Array
    matrix: Any
    flat: bool  # H is singular, or so nearly that the factor is only a preconditioner.

    def solve(self, b: Array) -> Array:
        scale = along_rows(self.scale, b)
        return scale * self.cholesky.solve(scale * b)

    def flattest(self) -> Array:
        """A model that a singular H does not see, by inverse iteration."""
        x = as_generator(None).standard_normal(len(self.scale)).astype(self.matrix.dtype)
        for _ in range(3):
            x = self.cholesky.solve(x)
        return self.scale * x

    @property
    def log_determinant(self) -> float:
        return self.cholesky.log_determinant - 2 * float(np.log(self.scale).sum())


class FactorRoot(Operator):
    """S with S Sᴴ = H⁻¹."""

    _takes_batches = True

    def __init__(self, factor: ScaledFactor, shape: Shape) -> None:
        super().__init__(shape, shape, factor.matrix.dtype)
        self._factor = factor

    def _matvec(self, model: Array) -> Array:
        x = self._factor.cholesky.root(model.reshape(self.shape[0], -1))
        return (self._factor.scale[:, None] * x).reshape(model.shape)

    def _rmatvec(self, data: Array) -> Array:
        x = self._factor.scale[:, None] * data.reshape(self.shape[0], -1)
        return self._factor.cholesky.root(x, adjoint=True).reshape(data.shape)


class Sparse(Preconditioner):
    """CG refines what it gives. A block that is not sparse counts as its diagonal."""

    name = "sparse Cholesky"

    def __init__(self, system: System, thin: Sequence[bool]) -> None:
        super().__init__(system)
        self._thin, self.exact, size = thin, all(thin), math.prod(system.shape)
        pattern = scipy.sparse.eye_array(size, dtype=bool, format="csr")
        for block, used in zip(system.blocks, thin, strict=True):
            pattern = pattern + _pattern(block) if used else pattern
        pattern.sort_indices()
        shape = max((block.shaped.operator.model_shape for block in system.blocks), key=len)
        self._pattern, self.analysis = pattern, Dissection.of(pattern, shape)
        self.seconds = self.analysis.seconds
        self._grams: dict[RowBlock, Array] = {}
        self._last: tuple[Any, ScaledFactor] | None = None

    @classmethod
    def of(cls, system: System, partly: bool = False) -> Sparse | None:
        """None unless the blocks are sparse and the factor fits. ``partly`` asks that only of the
        penalty."""
        thin = (
            [block.sparse is not None for block in system.blocks]
            if not partly
            else [
                (index >= system.count or block.stationary) and block.sparse is not None
                for index, block in enumerate(system.blocks)
            ]
        )
        if not all(thin[system.count * partly :]):
            return None
        found = cls(system, thin)
        return found if found.analysis.room * system.dtype.itemsize < total_memory() / 3 else None

    @staticmethod
    def forecast(system: System, partly: bool = False) -> float:
        """The least that it can cost, from the sizes and the length of a few rows."""
        size = math.prod(system.shape)
        if any(A.real_linear for A in system.operators) or _LEAST_BYTES * size > total_memory():
            return math.inf
        blocks = [
            b for i, b in enumerate(system.blocks) if i >= system.count * partly or b.stationary
        ]
        grams = sum(cost.of_sparse_gram(b.operator.shape[0], b.row_length) for b in blocks)
        separator = size / max(system.shape) if len(system.shape) > 1 else size**0.5
        # The factor is no sparser than the Gram, of which it holds one half.
        length = max((b.gram_length for b in blocks), default=0) / 2
        if _BYTES_PER_ENTRY * size * length > total_memory():
            return math.inf
        fronts = cost.of_fronts(max(10 * separator**3, size * length**2), 100 * size, size)
        return grams + fronts + cost.of_partitioning(int(size * length))

    @property
    def entries(self) -> int:  # type: ignore[override]
        return self._pattern.nnz + int(self.analysis.entries) * (self._last is not None)

    def release(self) -> None:
        self._last = None

    def is_accurate(self, weights: Sequence[Weight]) -> bool:
        return self.exact and not self.system.stiff and not self.factor(weights).flat

    @property
    def doubtful(self) -> bool:
        """Whether H has proved singular, which hides any other weak direction from the factor."""
        return vars(self).get("_singular", False)

    def is_singular(self, mu: float) -> bool:
        return self.exact and self.factor(self.system.at(mu)).flat and self._singular

    def serves(self, purpose: str) -> bool:
        made = self._last is not None and not self.doubtful
        return self.exact and made and purpose in ("solve", "reweight")

    def factor(self, weights: Sequence[Weight], blocks: Sequence[RowBlock] = ()) -> ScaledFactor:
        """The last one is kept."""
        blocks = tuple(blocks) or self.system.blocks
        key = (*blocks, *weights) if all(isinstance(w, float) for w in weights) else object()
        if (last := self._last) is None or last[0] != key:
            self._last = last = None  # This frees its memory first.
            values = sum(map(self._values, blocks, weights, self._thin))
            self._last = last = key, self._factored(np.asarray(values, self.system.dtype))
        return last[1]

    def selected_inverse(self, factor: ScaledFactor) -> Any:
        """H⁻¹ on the pattern of H."""
        rows, columns = self.analysis.rows, self.analysis.columns
        values = factor.cholesky.selected_inverse() * factor.scale[rows] * factor.scale[columns]
        values[self.analysis.diagonal] /= 2
        return (half := self._matrix(values)) + half.conj().T

    def _values(self, block: RowBlock, weight: Weight, thin: bool) -> Array:
        """Those of blockᴴ · weight · block, on the pattern."""
        if not thin:
            squares = np.broadcast_to(
                block.column_squares(float(np.mean(weight))), self.system.shape
            )
            return self._aligned(scipy.sparse.diags_array(squares.ravel()))
        B = block.sparse
        if not isinstance(weight, float):
            rows = np.broadcast_to(weight, block.operator.data_shape).reshape(-1, 1)
            return self._aligned(B.conj().T @ (B * rows))
        if block not in self._grams:
            self._grams[block] = self._aligned(B.conj().T @ B)
        return weight * self._grams[block]

    def _aligned(self, M: Any) -> Array:
        return np.asarray(M.tocsr()[self.analysis.rows, self.analysis.columns]).ravel()

    def _matrix(self, values: Array) -> Any:
        return scipy.sparse.csr_array(
            (values, self._pattern.indices, self._pattern.indptr), self._pattern.shape
        )

    def _factored(self, values: Array) -> ScaledFactor:
        analysis, diagonal = self.analysis, values[self.analysis.diagonal].real
        scale = np.where(diagonal > 0, diagonal, typical(diagonal)) ** -0.5
        values *= scale[analysis.rows] * scale[analysis.columns]
        for ridge in _RIDGES:
            ridged = values.copy()
            ridged[analysis.diagonal] = 1 + ridge  # An unknown that no block sees stands alone.
            try:
                factor = Cholesky(analysis, ridged)
                break
            except np.linalg.LinAlgError:
                if ridge == _RIDGES[-1]:
                    raise
        probe = as_generator(None).standard_normal(len(scale))
        least = 1 / np.linalg.norm(factor.root(probe)) ** 2
        flat = ridge > _RIDGES[0] or min(least, factor.least_pivot) < _FLAT or not diagonal.all()
        return ScaledFactor(factor, scale, self._matrix(values), bool(flat))

    def _light_inverse(self, blocks: list[RowBlock], weights: list[Weight]) -> Map:
        factor = self.factor(weights, blocks)
        return partial(self._solve, factor, factor.flat and self.exact and self._singular)

    def _solve(self, factor: ScaledFactor, singular: bool, g: Array) -> Array:
        y = factor.solve(self.unknowns.flatten(g))
        if singular:  # The ridge turns rounding into long steps along the null space.
            scale = along_rows(factor.scale, y)
            y = factor.solve(factor.matrix @ (y / scale) / scale)
        return self.unknowns.restore(y, g.dtype)

    @cached_property
    def _singular(self) -> bool:
        """Whether the blocks share a null space, judged with every row at one weight."""
        B = scipy.sparse.vstack([block.sparse for block in self.system.blocks], format="csr")
        B = B * reciprocal(abs(B).max(axis=0).toarray().ravel())
        B = B * reciprocal(abs(B).max(axis=1).toarray().ravel())[:, None]
        return self._factored(self._aligned(B.conj().T @ B)).flat


class SparseCovariance(Operator):
    """A generalised inverse of a sparse penalty that sees every model, but perhaps one on each
    connected part. ``free`` has those as orthonormal columns."""

    _takes_batches = True

    def __init__(self, factors: Sparse, factor: ScaledFactor, free: Any) -> None:
        super().__init__(factors.system.shape, factors.system.shape, factors.system.dtype)
        self._factors, self._factor, self.free = factors, factor, free

    @classmethod
    def of(cls, penalty: System) -> SparseCovariance | None:
        from scipy.sparse.csgraph import connected_components

        if Sparse.forecast(penalty) == math.inf or (factors := Sparse.of(penalty)) is None:
            return None
        values = sum(map(factors._values, penalty.blocks, penalty.weights, factors._thin))
        values, places = np.asarray(values, penalty.dtype), factors.analysis.diagonal
        labels, diagonal = connected_components(factors._pattern)[1], values[places].real
        total, unseen = partial(np.bincount, labels), np.ones(len(labels), penalty.dtype)
        for _ in range(2):  # The unseen model is the constant, unless the cells have weights.
            sizes = np.abs(unseen)
            pulls = total(np.abs(factors._matrix(values) @ unseen))
            loose = pulls <= ROUNDING * EPSILON * total(diagonal * sizes)
            # Holding one cell of each loose part changes nothing that its model cannot undo.
            order, held = np.argsort(-diagonal * sizes**2, kind="stable"), values.copy()
            cells = order[np.unique(labels[order], return_index=True)[1][loose]]
            held[places[cells]] += np.where(diagonal[cells], diagonal[cells], typical(diagonal))
            if not (factor := factors._factored(held)).flat:
                entries = unseen / total(sizes**2)[labels] ** 0.5, (np.arange(len(labels)), labels)
                return cls(factors, factor, scipy.sparse.csr_array(entries)[:, loose])
            unseen = np.where(loose[labels], unseen, factor.flattest())
        return None

    def _matvec(self, model: Array) -> Array:
        return self._factor.solve(model.reshape(self.shape[0], -1)).reshape(model.shape)

    _rmatvec = _matvec  # type: ignore[assignment]

    def _variances(self) -> Array:
        return np.asarray(self._factors.selected_inverse(self._factor).diagonal().real)

    def _square_root(self) -> Operator:
        return FactorRoot(self._factor, self.model_shape)


def _pattern(block: RowBlock) -> Any:
    """That of the block's Gram, in which nothing can cancel."""
    B = block.sparse.astype(bool)
    return block.memoised("pattern", lambda: B.T.tocsr() @ B)
