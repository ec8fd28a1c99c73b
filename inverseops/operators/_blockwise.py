"""A dense matrix whose rows are computed when they are needed."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..core._arrays import Array, at_precision, dtype_at_precision, frozen
from ..core._matrix import multiply
from ..core._operator import Basis, Operator
from ..core._threads import in_parallel

_ENTRIES_PER_BLOCK = 2**17  # so that a block stays in cache
_WORK_PER_ENTRY = 10  # in simple array operations


class Blockwise(Operator):
    """``rows(start, stop)`` computes those rows in double precision.

    The matrix is kept from its first use if it takes at most ``max_bytes``. Otherwise each product
    goes through it a block of rows at a time. ``rows`` runs on several threads if ``threaded``.
    """

    _takes_batches = True

    def __init__(
        self,
        rows: Callable[[int, int], Array],
        shape: tuple[int, int],
        dtype: DTypeLike,
        max_bytes: float,
        threaded: bool = True,
    ) -> None:
        super().__init__(shape[1], shape[0], dtype)
        self._rows = rows
        self._stores = shape[0] * shape[1] * self.dtype.itemsize <= max_bytes
        self._work = _WORK_PER_ENTRY * shape[0] * shape[1] if threaded else 0

    def _matvec(self, model: Array) -> Array:
        if self._stores:
            return multiply(self._matrix(model.dtype), model)

        def some_data(start: int, stop: int) -> Array:
            blocks = self._blocks(start, stop)
            return np.concatenate([_serial(block, wide) for _, block in blocks])

        wide = at_precision(model, float)
        data = np.concatenate(in_parallel(some_data, self.shape[0], self._work))
        return at_precision(data, model.dtype)

    def _rmatvec(self, data: Array) -> Array:
        if self._stores:
            return multiply(self._matrix(data.dtype).T, data.conj()).conj()

        def some_terms(start: int, stop: int) -> Any:
            blocks = self._blocks(start, stop)
            return sum(_serial(block.T, wide[where]) for where, block in blocks)

        wide = at_precision(data.conj(), float)
        model = sum(in_parallel(some_terms, self.shape[0], self._work))
        return at_precision(np.conj(model), data.dtype)

    def _stored_columns(self, which: Any) -> Array | None:
        return self._matrix(float)[:, which] if self._stores else None

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        return self._memoised("squares", self._squared_norms) if basis == "identity" else None

    def _squared_norms(self) -> Array:
        """The exact diagonal of GᴴG."""
        if self._stores:
            return frozen(np.einsum("ij,ij->j", whole := self._matrix(float), whole.conj()).real)

        def some_terms(start: int, stop: int) -> Any:
            blocks = (block for _, block in self._blocks(start, stop))
            return sum(np.einsum("ij,ij->j", block, block.conj()).real for block in blocks)

        return frozen(np.array(sum(in_parallel(some_terms, self.shape[0], self._work))))

    def _blocks(self, start: int, stop: int) -> Iterator[tuple[slice, Array]]:
        height = max(_ENTRIES_PER_BLOCK // self.shape[1], 1)
        for top in range(start, stop, height):
            bottom = min(top + height, stop)
            yield slice(top, bottom), self._rows(top, bottom)

    def _matrix(self, precision: DTypeLike) -> Array:
        dtype = dtype_at_precision(self.dtype, precision)

        def build() -> Array:
            matrix = np.empty(self.shape, dtype)

            def fill(start: int, stop: int) -> None:
                for where, block in self._blocks(start, stop):
                    matrix[where] = block

            in_parallel(fill, self.shape[0], self._work)
            return matrix

        return self._memoised(dtype, build)


def _serial(matrix: Array, values: Array) -> Array:
    """For one vector, leaves BLAS asleep: its threads would fight those that compute the rows."""
    return np.einsum("ij,j", matrix, values) if values.ndim == 1 else multiply(matrix, values)
