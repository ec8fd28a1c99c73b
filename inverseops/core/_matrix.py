"""A dense or sparse matrix as an operator."""

import math
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse

from ._arrays import Array, as_array, frozen, is_complex, require_finite, working_dtype
from ._operator import Operator
from ._threads import get_threads, in_parallel
from ._vectors import add_into, compiling_pays

_CACHED_ENTRIES = 2**16
_COMPILING_PAYS = 500_000  # stored entries; SciPy's loop uses one thread, and adds one at a time


class Matrix(Operator):
    """A dense or sparse matrix as an operator. It keeps its own copy.

    Parameters
    ----------
    dense_or_sparse : 2-D array or SciPy sparse matrix

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.Matrix([[1, 2], [3, 4]]).H @ [1, 0]
    array([1., 2.])
    """

    _takes_batches = True

    def __init__(self, dense_or_sparse: Any) -> None:
        self._matrix: Any = dense_or_sparse
        if scipy.sparse.issparse(dense_or_sparse):
            dtype = working_dtype(self._matrix.dtype)
            self._matrix = scipy.sparse.csr_array(self._matrix, dtype=dtype, copy=True)
            require_finite(self._matrix.data, "The list of the matrix's stored entries")
        else:
            self._matrix = _private(dense_or_sparse)
        if self._matrix.ndim != 2:
            raise ValueError(
                f"A matrix has two axes, not shape {self._matrix.shape}. For weights, use "
                "Diagonal; for one row, use [row]."
            )
        rows, columns = self._matrix.shape
        super().__init__(columns, rows, self._matrix.dtype)

    def _matvec(self, model: Array) -> Array:
        matrix = self._recast("_matrix", model)
        if not self._suits_kernel(model):
            return multiply(matrix, model)
        from ._matrix_kernel import gather

        data = np.zeros(self.shape[0], np.result_type(matrix.dtype, model))
        arrays = matrix.indptr, matrix.indices, matrix.data, frozen(model.view()), data
        in_parallel(partial(gather, *arrays), self.shape[0], matrix.nnz)
        return data

    def _rmatvec(self, data: Array) -> Array:
        matrix, data = self._recast("_matrix", data), data.conj() if is_complex(self) else data
        if self._suits_kernel(data):
            model = _transposed_product(matrix, frozen(data.view()))
        else:
            model = multiply(self._memoised(("T", data.dtype.char), lambda: matrix.T), data)
        return model.conj() if is_complex(self) else model

    def _suits_kernel(self, values: Array) -> bool:
        sparse = not isinstance(self._matrix, np.ndarray)
        return sparse and values.ndim == 1 and compiling_pays(self._matrix.nnz, _COMPILING_PAYS)

    def _sparse_form(self) -> scipy.sparse.sparray | None:
        return self._matrix.astype(self.dtype) if scipy.sparse.issparse(self._matrix) else None

    def _sparse_columns(self, which: Array) -> Any:
        sparse = scipy.sparse.issparse(self._matrix)
        return self._memoised("by columns", self._matrix.tocsc)[:, which] if sparse else None

    def _stored_columns(self, which: Any) -> Array | None:
        if scipy.sparse.issparse(self._matrix):
            return None
        # Unless the columns lie together in memory, `take` is the quicker.
        by_slices = isinstance(which, slice) or np.isfortran(self._matrix)
        picked = self._matrix[:, which] if by_slices else self._matrix.take(which, 1)
        return picked.astype(self.dtype, copy=False)


def _transposed_product(matrix: Any, data: Array) -> Array:
    from ._matrix_kernel import scatter

    def of_rows(start: int, stop: int) -> Array:
        model = np.zeros(matrix.shape[1], np.result_type(matrix.dtype, data))
        scatter(matrix.indptr, matrix.indices, matrix.data, data, model, start, stop)
        return model

    # Each thread fills a whole model, which must not outweigh its entries.
    work = matrix.nnz * (matrix.nnz > matrix.shape[1] * get_threads())
    return reduce(add_into, in_parallel(of_rows, matrix.shape[0], work))


def _private(given: Any) -> Array:
    """As `as_coefficients`, but in the order that it has, and with each part checked in cache."""
    by_columns = type(given) is np.ndarray and given.ndim == 2 and np.isfortran(given)
    source = as_array(given.T if by_columns else given, "The matrix")
    flat, copy = source.reshape(-1), np.empty(source.size, source.dtype)

    def fill(start: int, stop: int) -> bool:
        for left in range(start, stop, _CACHED_ENTRIES):
            part = slice(left, min(left + _CACHED_ENTRIES, stop))
            copy[part] = flat[part]
            if not np.isfinite(copy[part]).all():
                return False
        return True

    if not all(in_parallel(fill, flat.size, flat.size / 4)):
        require_finite(source.T if by_columns else source, "The matrix")
    matrix = frozen(copy).reshape(source.shape)
    return matrix.T if by_columns else matrix


def multiply(matrix: Any, values: Array) -> Array:
    if is_complex(matrix) or not is_complex(values):
        return np.ascontiguousarray(matrix @ values)
    # Seen as pairs of reals, the values need no complex copy of the matrix.
    pairs = np.ascontiguousarray(values).view(matrix.dtype)
    product = np.ascontiguousarray(matrix @ pairs.reshape(-1, 2 * math.prod(values.shape[1:])))
    return product.view(values.dtype).reshape(-1, *values.shape[1:])
