"""Comparing an operator, and the structure that it declares, with a dense matrix."""

import functools
import math
import pickle

import numpy as np
import scipy.fft
import scipy.linalg

from inverseops.core._arrays import random_normal
from inverseops.testing import check_operator

BASES = ("identity", "dft", "dct")


def matrix_of(function, shape):
    units = np.eye(math.prod(shape)).reshape(-1, *shape)
    return np.stack([np.ravel(function(unit)) for unit in units], axis=1)


def transform_matrix(shape, basis):
    along_one_axis = {
        "identity": np.eye,
        "dft": lambda n: scipy.linalg.dft(n, scale="sqrtn"),
        "dct": lambda n: scipy.fft.dct(np.eye(n), axis=0, norm="ortho"),
    }[basis]
    return functools.reduce(np.kron, map(along_one_axis, shape))


def assert_matches(G, dense):
    """Forward and adjoint, singly and in batches, in all four dtypes."""
    assert G.shape == dense.shape
    rng = np.random.default_rng(0)
    for A, matrix in ((G, dense), (G.H, dense.conj().T)):
        for dtype in map(np.dtype, "fdFD"):
            for batch in ((), (2,)):
                x = random_normal(rng, A.model_shape + batch, dtype)
                x.flags.writeable = False
                y = A @ x
                assert y.shape == A.data_shape + batch
                assert y.dtype == (np.result_type(dtype, "F") if G.dtype.kind == "c" else dtype)
                assert y.flags.carray and not np.shares_memory(x, y)
                expected = (matrix @ x.reshape(A.shape[1], -1)).reshape(y.shape)
                tolerance = 100 * np.finfo(dtype).eps * np.abs(matrix).sum(axis=1).max()
                assert np.abs(y - expected).max() <= tolerance


def assert_declares(G, spectrum=(), gram_spectrum=()):
    """G is diagonal in just the bases named, and all else that it declares is true."""
    check_operator(G)
    dense = matrix_of(G.__matmul__, G.model_shape)
    gram = dense.conj().T @ dense

    def assert_close(value, expected):
        np.testing.assert_allclose(value, expected, rtol=0, atol=1e-12 * np.abs(expected).max())

    for basis in BASES:
        B = transform_matrix(G.model_shape, basis)
        for values, matrix, bases in (
            (G._diagonal_form(basis), dense, spectrum),
            (G._gram_spectrum(basis), gram, gram_spectrum),
        ):
            assert (values is not None) == (basis in bases)
            if values is not None:
                assert values.ndim == len(G.model_shape)
                diagonal = np.broadcast_to(values, G.model_shape).reshape(-1, 1)
                assert_close(B.conj().T @ (diagonal * B), matrix)
    assert_close(G.gram.to_dense(), gram)
    assert_close(G.to_sparse().toarray(), dense)
    assert_close(pickle.loads(pickle.dumps(G)).to_dense(), dense)
    assert np.linalg.norm(dense, 2) <= G._norm_bound() * (1 + 1e-12)
