"""The compiled steps of the solvers against the same steps in NumPy."""

import sys

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import inverseops as iv
from inverseops import problems
from inverseops.core import _vectors
from inverseops.objective._pieces import Box, Piece
from inverseops.solvers._separable import Separable
from inverseops.solvers._splits import Split

SIZES = [30_011, 160_001]  # on one thread, and on several


def normal(count, shape, dtype, scale=1.0):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(count, *np.atleast_1d(shape)))
    values = values + 1j * rng.normal(size=values.shape) if dtype in "FD" else values
    return list((scale * values).astype(dtype))


def close(actual, expected, dtype, terms=0):
    """To rounding; a sum of many ``terms``, taken in double precision, gathers one for each."""
    rounding = 30 * np.finfo(dtype).eps + terms * np.finfo(float).eps
    assert_allclose(actual, expected, rtol=0, atol=rounding * np.abs(expected).max())


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("size", [1, 7, 10_001, 30_011, 700_001])
def test_vector_operations(size, dtype):
    x, y = normal(2, size, dtype)
    x.flags.writeable = False
    wide_x, wide_y = x.astype(complex), y.astype(complex)
    close(_vectors.squared_distance(x, y), np.sum(abs(wide_x - wide_y) ** 2), dtype, size)
    close(_vectors.combination(2.0, x, -0.3, y), 2 * wide_x - 0.3 * wide_y, dtype)
    _vectors.update(y, 0.5, x[::-1], 3.0)
    close(y, 0.5 * wide_y + 3 * wide_x[::-1], dtype)


@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("bounds", [(None, None), (0.0, np.inf), (-0.5, 0.1)])
def test_the_proximal_step(size, dtype, bounds):
    y, gradient, x = normal(3, size, dtype)
    pieces = [Piece(iv.L1(), 0.8, iv.Identity(size)), Piece(iv.L2(), 0.3, iv.Identity(size))]
    box = None if bounds[0] is None else Box(*bounds)
    pieces += [Piece(box, 1.0, iv.Identity(size))] if box else []
    step = Separable(pieces, np.dtype(dtype)).step(y, gradient, 0.5, x)
    t = y - 0.5 * gradient.astype(float)
    new = np.sign(t) * np.maximum(abs(t) - 0.4, 0) / 1.3
    new = new if box is None else np.clip(new, *bounds)
    assert step.new.dtype == dtype
    close(step.new, new, dtype)
    close(step.value, 0.8 * abs(new).sum() + 0.3 * new @ new, dtype, size)
    close(step.length, (new - y) @ (new - y), dtype, size)
    assert step.uphill == ((new - y) @ (new - x) < 0)


@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("rows", [1, 2, 3])
@pytest.mark.parametrize("isotropic", [True, False])
def test_the_split_step(size, dtype, rows, isotropic):
    v, z, u = normal(3, (rows, size), dtype, scale=1e-9)
    v[:, :5] = z[:, :5] = u[:, :5] = 0
    piece = Piece(iv.TV(isotropic=isotropic), 2e-9, iv.Identity(v.shape))
    fast, plain = (Split(piece, v, z.copy(), u.copy(), rho=1.5) for _ in range(2))
    close(fast.advance(), plain.settle(plain.relaxed(v), v), dtype, v.size)
    for name in "z", "u", "shifted":
        close(getattr(fast, name), getattr(plain, name), dtype)
    close(fast.residual(), v, dtype)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_a_single_precision_preconditioner_leaves_the_answer_in_double(scale):
    problem = problems.deblurring((223, 229))
    G, d, W = problem.operator, scale * problem.data, iv.Gradient((223, 229))
    fit = iv.tikhonov(G, d, mu=0.01, penalty=iv.L2(W), rtol=1e-12)
    assert fit.iterations < 60
    assert_allclose(G.H @ fit.residual, 0.01 * (W.gram @ fit.model), rtol=0, atol=1e-11 * scale)


@pytest.mark.parametrize(("penalty", "method"), [(iv.L1(), "fista"), (iv.TV(), "nested fista")])
def test_whole_solves_agree_with_and_without_kernels(penalty, method, monkeypatch):
    problem = problems.deblurring((175, 173), noise=0.1, width=0.5)
    options = {"mu": 0.1, "penalty": penalty, "bounds": (0, 0.9)}
    fast = iv.invert(problem.operator, problem.data, **options)
    assert fast.method == method
    monkeypatch.setattr(_vectors, "_COMPILING_PAYS", 10**9)
    for name in "core._vectors", "solvers._dual", "solvers._shrinkage", "operators._gradient":
        monkeypatch.setitem(
            sys.modules, f"inverseops.{name}_kernel", None
        )  # It cannot be imported.
    if method == "fista":
        plain = iv.invert(problem.operator, problem.data, **options)
        assert fast.objective == pytest.approx(plain.objective, rel=1e-7)
    else:  # Nested FISTA has no plain twin, so ADMM stands in, and each is within its rtol.
        plain = iv.admm(problem.operator, problem.data, **options)
        assert fast.objective == pytest.approx(plain.objective, rel=2e-5)


@pytest.mark.parametrize("kinds", ["dd", "ff", "fd", "dD", "Dd", "FF"])
@pytest.mark.parametrize("shape", [(2003, 1499), (3, 400_001)])
def test_products_with_a_large_sparse_matrix(shape, kinds):
    A = scipy.sparse.random_array(shape, density=510_000 / np.prod(shape), dtype=kinds[0], rng=0)
    (x,), (y,) = (normal(1, n, kinds[1]) for n in shape[::-1])
    G, wide, precision = iv.Matrix(A), A.astype(complex), kinds[1]
    assert np.finfo((G @ x).dtype) == np.finfo((G.H @ y).dtype) == np.finfo(precision)
    assert np.linalg.norm(G @ x - wide @ x) < shape[1] ** 0.5 * np.finfo(
        precision
    ).eps * np.linalg.norm(wide @ x)
    close(G.H @ y, wide.conj().T @ y, precision, terms=shape[0])


@pytest.mark.parametrize("dtype", "FD")
@pytest.mark.parametrize("shape", [(7, 115, 91), (2, 401, 397)])
def test_centred_transforms_of_many_planes(shape, dtype):
    (x,), axes = normal(1, shape, dtype), (1, 2)
    expected = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x, axes), norm="ortho"), axes)
    close(iv.DFT(shape, axes=axes, centered=True) @ x, expected, dtype)


@pytest.mark.parametrize("order", "CF")
def test_a_large_matrix_is_copied_and_checked(order):
    A = np.ones((1201, 1103), order=order)
    G = iv.Matrix(A)
    A[1200, 7] = np.nan
    assert (G @ np.ones(1103) == 1103).all()
    with pytest.raises(ValueError, match=r"the first at index \(1200, 7\)"):
        iv.Matrix(A)
