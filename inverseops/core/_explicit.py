"""An operator's entries, from its products: its matrix, or only the size of its columns."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from ._arrays import Array
from ._matrix import Matrix
from ._memory import require_memory
from ._operator import Operator

ENTRIES_PER_BATCH = 2**22  # so that a batch of vectors takes tens of megabytes


def to_dense(G: Operator) -> Array:
    rows, columns = G.shape
    require_memory(
        rows * columns * G.dtype.itemsize,
        f"The dense {rows:,} × {columns:,} matrix of {G._caption()}",
        "The solvers need only its products; for its entries, try to_sparse().",
    )
    if type(G) is Matrix:
        entries = G._matrix.astype(G.dtype)
        return entries.toarray() if scipy.sparse.issparse(entries) else entries
    if rows < columns and G._trusted and not G.real_linear:  # the rows take fewer products
        return np.ascontiguousarray(to_dense(G.H).conj().T)
    dense = np.empty(G.shape, G.dtype)
    for where, block in column_blocks(G):
        dense = dense.astype(np.result_type(dense, block), copy=False)
        dense[:, where] = block
    return dense


def to_sparse(G: Operator) -> scipy.sparse.csr_array:
    declared = G._sparse_form()
    if declared is not None:
        return scipy.sparse.csr_array(declared, copy=True)
    blocks, entries = [], 0
    for where, block in column_blocks(G):
        blocks.append(scipy.sparse.csc_array(block))
        entries += blocks[-1].nnz
        require_memory(
            entries * G.shape[1] / where.stop * (G.dtype.itemsize + 4),
            f"The sparse matrix of {G._caption()}, judged by its first columns,",
            "The solvers need only its products.",
        )
    return scipy.sparse.csr_array(scipy.sparse.hstack(blocks))


def column_blocks(G: Operator, which: Array | None = None) -> Iterator[tuple[slice, Array]]:
    """The matrix, or those columns of it, a few at a time."""
    if G.real_linear and not G._real_model:
        raise TypeError(
            f"{G._caption()} is linear over the reals only, so no matrix gives its action on "
            "complex models. Append @ RealPart(shape) for its matrix on real ones."
        )
    width = max(1, ENTRIES_PER_BATCH // max(max(A.shape) for A in G._all_nodes()))
    which = np.arange(G.shape[1]) if which is None else which
    for start in range(0, len(which), width):
        units = np.zeros((G.shape[1], count := len(which[start : start + width])))
        units[which[start : start + width], np.arange(count)] = 1
        images = G._push(units.reshape(*G.model_shape, count))
        yield slice(start, start + count), images.reshape(-1, count)


def columns_of(G: Operator, which: Array) -> Array:
    """The columns at ascending positions, in double precision. They are not to be changed."""
    stored = G._stored_columns(slice(None) if len(which) == G.shape[1] else which)
    return np.hstack([block for _, block in column_blocks(G, which)]) if stored is None else stored


def probed_column_squares(G: Operator, probes: int, rng: np.random.Generator) -> Array:
    """The diagonal of GᴴG, as the mean of |Gᴴs|² over random signs s. Few data make it exact."""
    count, width = min(G.shape[0], probes), max(ENTRIES_PER_BATCH // max(G.shape), 1)
    squares = np.zeros(G.model_shape)
    for start in range(0, count, width):
        size = G.shape[0], min(width, count - start)
        if count == size[0]:
            signs = np.eye(*size, -start)
        else:  # their sizes vary a little, so that two equal entries cannot cancel
            signs = rng.uniform(-0.2, 0.2, size)
            signs = (signs + np.copysign(0.9, signs)) / count**0.5
        signs = signs.reshape(*G.data_shape, -1)
        squares += (np.abs(G._pull(signs)) ** 2).sum(axis=-1)
        if G.real_linear and not G._real_data:  # real probes miss the data's imaginary parts
            squares += (np.abs(G._pull(1j * signs)) ** 2).sum(axis=-1)
    return squares
