"""The one forecast of cost, in seconds on one core of today. Only its ratios matter."""

from ..core._matrix import Matrix
from ..core._operator import Operator

_OPERATION = 2.5e-11  # BLAS does an arithmetic operation on blocks in this time.
_READ = 4e-10  # An entry is read from memory in this time.
_INDEXED = 4e-9  # An entry is found by its index and changed in this time.
_CALL = 1e-5  # Python spends this on any product.


def of_product(A: Operator) -> float:
    """A stored matrix costs its entries. Anything else is taken to cost about an FFT."""
    if parts := A._operands or tuple(filter(None, [vars(A).get("_method")])):
        return sum(of_product(part) for part in parts if isinstance(part, Operator)) or _CALL
    if A._stored_columns(slice(0)) is not None:
        return _CALL + A.shape[0] * A.shape[1] * _READ
    if type(A) is Matrix:
        return _CALL + A._matrix.nnz * _INDEXED / 3
    return _CALL + max(A.shape) * _INDEXED / 2


def of_iteration(products: float, unknowns: int) -> float:
    """A step of preconditioned conjugate gradients, where one set of products takes this long."""
    return 2 * products + 6 * _CALL + 8 * _INDEXED * unknowns


def of_dense(rows: float, columns: float) -> float:
    """The Gram on the shorter side, and its Cholesky factor."""
    side = min(rows, columns)
    return _OPERATION * side * (rows * columns + side**2 / 3) + 4 * _INDEXED * side**2


def of_sparse_gram(rows: float, length: float) -> float:
    return _INDEXED * rows * length**2


def of_fronts(operations: float, updated_entries: float, unknowns: int) -> float:
    return 2 * _OPERATION * operations + _INDEXED * (updated_entries + 300 * unknowns)


def of_solve(entries: float, unknowns: int) -> float:
    """With a sparse factor, for each column of a wide batch."""
    return 8 * _OPERATION * entries + 10 * _INDEXED * unknowns


def of_partitioning(entries: int) -> float:
    return 400 * _INDEXED * entries
