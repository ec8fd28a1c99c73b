"""Golub-Kahan bidiagonalisation, and what it tells of an operator's singular values.

References
----------
Golub and Kahan (1965), Calculating the singular values and pseudo-inverse of a matrix.
Golub and Meurant (2010), Matrices, Moments and Quadrature with Applications.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from ..core._arrays import Array, as_generator, is_complex, random_normal
from ..core._memory import require_memory
from ..core._multiplier import BASES
from ..core._operator import Operator
from ..core._vectors import dot, norm, update
from ._coordinates import Coordinates
from ._sizes import EPSILON, ROUNDING

MOST_STEPS = 2000  # Beyond this, diagonalising the coefficients costs more than the products.
_STEPS_PER_CHECK = 4  # A single step can gain nothing and yet not be the last.


def golub_kahan(
    A: Operator, b: Array, C: Operator | None = None, epsilon: float = EPSILON
) -> Iterator[tuple[float, float]]:
    """(α, β) for A C^½. No root is needed: v stands for C^½ v, so its length is √⟨v, C v⟩."""
    u, v, beta, rounding = b.copy(), None, norm(b), 0.0
    while beta > rounding:
        u *= 1 / beta
        previous, v = v, A._pull(u)
        if previous is not None:
            update(v, 1, previous, -beta)
        Cv = v if C is None else C._push(v)
        alpha = max(dot(v, Cv), 0.0) ** 0.5
        if alpha <= rounding:
            return
        v *= 1 / alpha
        update(u, -alpha, A._push(v if C is None else Cv * (1 / alpha)), 1)
        beta = norm(u)
        rounding = max(rounding, 10 * epsilon * max(alpha, beta))
        yield alpha, beta


def quadrature(pairs: Sequence[tuple[float, float]]) -> tuple[Array, Array, float]:
    """The Gauss-Radau rule for b's spread over s²: the nodes, their shares, and the share at zero.

    It stays valid as the vectors lose their orthogonality, so they need not be kept.
    """
    scale = pairs[0][0] if pairs else 1.0
    alpha, beta = np.reshape(pairs, (-1, 2)).T / scale
    diagonal = np.append(alpha**2, 0) + np.append(0, beta**2)
    power, vectors = scipy.linalg.eigh_tridiagonal(diagonal, alpha * beta)
    kept = power > ROUNDING * EPSILON * power[-1]
    return scale**2 * power[kept], vectors[0, kept] ** 2, float(np.sum(vectors[0, ~kept] ** 2))


def two_norm(G: Operator, rtol: float = 1e-10) -> float:
    """The largest singular value, approached from below until it gains less than ``rtol``."""
    for basis in BASES:
        if (power := G._gram_spectrum(basis)) is not None:
            return math.sqrt(power.max())
    kind = complex if G.real_linear and not G._real_model else float
    steps = golub_kahan(G, G._push(random_normal(as_generator(None), G.model_shape, kind)))
    pairs, estimate, earlier = list[tuple[float, float]](), 0.0, -1.0
    while estimate - earlier > rtol * estimate and len(pairs) < MOST_STEPS:
        pairs += itertools.islice(steps, _STEPS_PER_CHECK)
        if not pairs:
            break
        alpha, beta = np.array(pairs).T / pairs[0][0]
        (largest,) = scipy.linalg.eigvalsh_tridiagonal(
            alpha**2 + beta**2, alpha[1:] * beta[:-1], "i", (len(pairs) - 1,) * 2
        )
        earlier, estimate = estimate, pairs[0][0] * math.sqrt(largest)
    return estimate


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
        return data.flatten(A._push(unknowns.restore(x.ravel())))

    def backward(y: Array) -> Array:
        return unknowns.flatten(A._pull(data.restore(y.ravel())))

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
