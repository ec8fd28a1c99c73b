"""The leading singular triplets of an operator, from its products."""

import numpy as np
import scipy.sparse.linalg

from ..core._arrays import Array, as_generator, is_complex
from ..core._memory import require_memory
from ..core._operator import Operator
from ..objective._coordinates import Coordinates


def leading_triplets(
    A: Operator, unknowns: Coordinates, data: Coordinates, rank: int
) -> tuple[Array, Array, Array]:
    """U, s, Vh by ARPACK, in descending order. ``rank`` must be below min(shape) − 1."""
    dtype = np.dtype(complex if is_complex(data) and not data.pairs else float)
    require_memory(
        4.0 * rank * (data.size + unknowns.size) * dtype.itemsize,
        f"An SVD of rank {rank:,} of a {data.size:,} × {unknowns.size:,} operator",
        "Ask for a lower rank, or use tikhonov, which needs only a few vectors.",
    )
    start = as_generator(None).standard_normal(min(data.size, unknowns.size))

    def forward(x: Array) -> Array:
        return data.flatten(A._push(unknowns.restore(x.ravel(), unknowns.wide)))

    def backward(y: Array) -> Array:
        return unknowns.flatten(A._pull(data.restore(y.ravel(), data.wide)))

    # ARPACK's tolerance is absolute for tiny eigenvalues, so it is given an operator of size one.
    scale = float(np.linalg.norm((forward if len(start) == unknowns.size else backward)(start)))
    scale = scale / float(np.linalg.norm(start)) or 1.0
    flat = scipy.sparse.linalg.LinearOperator(
        (data.size, unknowns.size),
        matvec=lambda x: forward(x) / scale,
        rmatvec=lambda y: backward(y) / scale,
        dtype=dtype,
    )
    U, s, Vh = scipy.sparse.linalg.svds(flat, rank, v0=start)
    order = np.argsort(-s)
    return U[:, order], scale * s[order], Vh[order]
