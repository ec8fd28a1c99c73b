"""Random expressions, each built twice: from operators, and from real matrices with NumPy."""

import functools
from typing import TypeAlias

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
from hypothesis import strategies as st

from ..core._arrays import Array, random_normal
from ..core._matrix import Matrix
from ..core._operator import Operator
from ..core._parts import Diagonal, FunctionOperator, Identity, Pad, RealPart, Reshape
from ..core._stacks import BlockDiagonal, HStack, Kronecker, VStack
from ..operators._convolution import Convolution
from ..operators._fourier import DCT, DFT
from ..operators._sampling import Sampling

Pair: TypeAlias = tuple[Operator, Array]

SIZES = st.integers(1, 6)
_FACTORS = st.sampled_from([-1, 2, 0.5, 1j, 0.5 - 2j, 1, 0])


@st.composite
def tree(draw: st.DrawFn, rows: int, columns: int, depth: int, real_linear: bool) -> Pair:
    def branch(rows: int, columns: int) -> Pair:
        return draw(tree(rows, columns, depth - 1, real_linear))

    possible = {
        "product": True,
        "sum": True,
        "multiple": True,
        "adjoint": True,
        "conjugate": True,
        "kronecker": True,
        "gram": rows == columns,
        "sandwich": rows == columns,
        "vstack": rows > 1,
        "hstack": columns > 1,
        "blocks": rows > 1 and columns > 1,
    }
    nodes = [name for name, fits in possible.items() if fits and depth > 0]
    top, left = (draw(st.integers(1, max(1, size - 1))) for size in (rows, columns))
    match draw(st.sampled_from(["leaf", *nodes])):
        case "product":
            middle = draw(st.sampled_from([rows, columns]) | SIZES)
            (A, a), (B, b) = branch(rows, middle), branch(middle, columns)
            return A @ B, a @ b
        case "sum":
            (A, a), (B, b) = branch(rows, columns), branch(rows, columns)
            return (A - B, a - b) if draw(st.booleans()) else (A + B, a + b)
        case "multiple":
            factor, (A, a) = draw(_FACTORS), branch(rows, columns)
            return factor * A, _embedded(factor * np.eye(rows)) @ a
        case "adjoint":
            A, a = branch(columns, rows)
            return A.H, a.T
        case "conjugate":
            A, a = branch(rows, columns)
            return A.conj(), a * np.tile([[1, -1], [-1, 1]], (rows, columns))
        case "kronecker":
            m, n = (draw(st.sampled_from(_divisors(size))) for size in (rows, columns))
            return _kronecker(branch(m, n), branch(rows // m, columns // n))
        case "gram":
            A, a = branch(draw(st.just(columns) | SIZES), columns)
            return A.gram, a.T @ a
        case "sandwich":
            (A, a), (B, b) = branch(rows, rows), branch(rows, rows)
            return A.H @ B @ A, a.T @ b @ a
        case "vstack":
            (A, a), (B, b) = branch(top, columns), branch(rows - top, columns)
            return VStack([A, B]), np.vstack([a, b])
        case "hstack":
            (A, a), (B, b) = branch(rows, left), branch(rows, columns - left)
            return HStack([A, B]), np.hstack([a, b])
        case "blocks":
            (A, a), (B, b) = branch(top, left), branch(rows - top, columns - left)
            return BlockDiagonal([A, B]), scipy.linalg.block_diag(a, b)
    return draw(_leaf(rows, columns, real_linear))


@st.composite
def _leaf(draw: st.DrawFn, rows: int, columns: int, real_linear: bool) -> Pair:
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    a = random_normal(rng, (rows, columns), draw(st.sampled_from([float, complex])))
    kinds = ["dense", "sparse", "functions", "sampling"]
    if rows == columns:
        kinds += ["identity", "diagonal", "dft", "dct", "circulant"]
    if rows > columns:
        kinds.append("pad")
    kind = draw(st.sampled_from(kinds))
    G, matrix = _linear_leaf(kind, a, rng)
    if real_linear and draw(st.booleans()):
        return G @ RealPart(columns), _embedded(matrix) * np.tile([1, 0], columns)
    return G, _embedded(matrix)


def _linear_leaf(kind: str, a: Array, rng: np.random.Generator) -> Pair:
    rows, columns = a.shape
    match kind:
        case "sparse":
            a = a * rng.integers(2, size=a.shape)
            return Matrix(scipy.sparse.csr_array(a)), a
        case "functions":
            forward, adjoint = (functools.partial(np.matmul, m) for m in (a, a.conj().T))
            return FunctionOperator(forward, adjoint, columns, rows, a.dtype), a
        case "sampling":
            indices = rng.integers(columns, size=rows)
            return Sampling(columns, indices), np.eye(columns)[indices]
        case "identity":
            return Identity(rows), np.eye(rows)
        case "diagonal":
            return Diagonal(a[0]), np.diag(a[0])
        case "dft":
            return DFT(rows), scipy.linalg.dft(rows, scale="sqrtn")
        case "dct":
            return DCT(rows), scipy.fft.dct(np.eye(rows), axis=0, norm="ortho")
        case "circulant":
            G = Convolution(rows, a[0], origin=0, boundary="periodic")
            return G, scipy.linalg.circulant(a[0])
        case "pad":
            return Pad(columns, (0, rows - columns)), np.eye(rows, columns)
    return Matrix(a), a


def _kronecker(first: Pair, second: Pair) -> Pair:
    (A, a), (B, b) = first, second
    G = Kronecker(A, B)
    parts = a.reshape(A.shape[0], 2, A.shape[1], 2)
    outer = np.einsum("ipjq,kl->ikpjlq", parts, np.eye(B.shape[0])).reshape(2 * G.shape[0], -1)
    flat = Reshape(G.data_shape, G.shape[0]) @ G @ Reshape(G.shape[1], G.model_shape)
    return flat, outer @ np.kron(np.eye(A.shape[1]), b)


def _embedded(matrix: Array) -> Array:
    """The real matrix that does the same to interleaved real and imaginary parts."""
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def _divisors(size: int) -> list[int]:
    return [n for n in range(1, size + 1) if size % n == 0]
