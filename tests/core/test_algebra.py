"""Expressions and their rewrites, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal

import inverseops as iv
from inverseops.testing import check_operator
from inverseops.testing.strategies import expressions, expressions_with_matrices

rng = np.random.default_rng(0)


def complex_normal(*shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def assert_acts_as(G, matrix):
    x = complex_normal(G.shape[1])
    result = (G @ x).astype(complex).ravel().view(float)
    assert_allclose(result, matrix @ x.view(float), atol=1e-11 * max(1, abs(matrix).max()))


@settings(max_examples=200)
@given(expressions_with_matrices(real_linear=True))
def test_random_expressions_equal_dense_algebra(pair):
    G, matrix = pair
    assert_acts_as(G, matrix)
    assert_acts_as(G.H, matrix.T)
    assert_acts_as(G.gram, matrix.T @ matrix)
    assert_allclose(G.norm(), np.linalg.norm(matrix, 2), rtol=1e-7, atol=1e-11)


@given(expressions_with_matrices())
def test_explicit_forms_of_random_expressions(pair):
    G, interleaved = pair
    matrix = interleaved[::2, ::2] + 1j * interleaved[1::2, ::2]
    for form in G.to_dense(), G.to_sparse().toarray(), G.T.to_dense().T:
        assert_allclose(form, matrix, atol=1e-11 * max(1, abs(matrix).max()))


@settings(max_examples=60)
@given(expressions(real_linear=True))
def test_random_expressions_keep_the_contract(G):
    check_operator(G)


A = iv.Matrix(complex_normal(6, 6))
F = iv.DFT(6)
R = iv.RealPart(6)
P = iv.Pad(4, 1)
D, E = iv.Diagonal(complex_normal(6)), iv.Diagonal(rng.normal(size=6).astype("f"))


@pytest.mark.parametrize(
    ("factors", "label"),
    [
        ([iv.Identity(6), A, iv.Identity(6)], "Matrix"),
        ([iv.Identity((2, 3)), A], "Matrix"),
        ([D, E, D.H], "Diagonal"),
        ([E, E], "Diagonal"),
        ([iv.Diagonal(np.ones((2, 3))), E], "Diagonal @ Diagonal"),
        ([F.H, F], "Identity"),
        ([F, F.H], "Identity"),
        ([F.H, iv.DFT(6)], "Identity"),
        ([F, F], "DFT @ DFT"),
        ([iv.DFT((2, 3), axes=0).H, iv.DFT((2, 3), axes=1)], "DFT.H @ DFT"),
        ([D, F.H, F @ E], "Diagonal"),
        ([(F @ P).H, F @ P], "Identity"),
        ([P, P.H], "Pad @ Pad.H"),
        ([2 * A, 3j * A], "(0+6j) * (Matrix @ Matrix)"),
        ([2 * A, F / 2], "Matrix @ DFT"),
        ([R, 2 * A], "2 * (RealPart @ Matrix)"),
        ([R, 1j * A], "RealPart @ ((0+1j) * Matrix)"),
        ([1j * R, A], "(0+1j) * (RealPart @ Matrix)"),
    ],
)
def test_each_rewrite_equals_the_factors_applied_in_turn(factors, label):
    product = factors[0]
    for factor in factors[1:]:
        product = product @ factor
    assert product._caption() == label
    assert product.model_shape == factors[-1].model_shape
    assert product.data_shape == factors[0].data_shape
    expected = model = complex_normal(*product.model_shape)
    for factor in reversed(factors):
        expected = factor @ expected
    assert_allclose(product @ model, expected, rtol=1e-12, atol=1e-14)
    check_operator(product)


@pytest.mark.parametrize("G", [A, A @ F, A + F, 2j * A, 2j * R, D, iv.VStack([A, F])])
def test_involutions_return_the_operator_itself(G):
    assert G.H.H is G
    assert G.conj().conj() is G
    assert (1 * G)._caption() == (-(-G))._caption() == G._caption()  # noqa: B002


def test_sums_and_products_stay_flat_however_long():
    total = sum([A] * 1200)
    assert len(total._operands) == 1200
    assert_allclose(total @ np.ones(6), 1200 * (A @ np.ones(6)))
    assert len(((A @ F) @ (A @ F))._operands) == 4


@pytest.mark.parametrize("exponent", [0, 1, 2, 5])
def test_powers(exponent):
    expected = np.linalg.matrix_power(A.to_dense(), exponent)
    assert_allclose((A**exponent).to_dense(), expected)


def test_adjoint_conjugates_and_transpose_does_not():
    G = 1j * iv.Identity(3)
    assert_array_equal(G.H @ np.ones(3), np.full(3, -1j))
    assert_array_equal(G.T @ np.ones(3), np.full(3, 1j))


def test_matrices_join_the_algebra_on_either_side():
    dense, a = rng.normal(size=(6, 6)), A.to_dense()
    sparse = scipy.sparse.csr_array(dense)
    for G, expected in [
        (dense @ A, dense @ a),
        (sparse @ A, dense @ a),
        (A @ sparse, a @ dense),
        (dense + A, dense + a),
        (dense - A, dense - a),
        (A - sparse, a - dense),
    ]:
        assert_allclose(G.to_dense(), expected)


def test_a_flat_shape_meets_any_shape_of_its_size():
    image = iv.Diagonal(np.ones((2, 3)))
    assert (image + A).model_shape == (A + image).data_shape == (2, 3)
    assert (A @ image).model_shape == (2, 3)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: iv.Identity((4, 6)) @ iv.Identity((6, 4)), ValueError, r"\(4, 6\).*\(6, 4\)"),
        (lambda: iv.Identity((4, 6)) + iv.Identity((6, 4)), ValueError, "transpose"),
        (lambda: P @ A, ValueError, "other way round"),
        (lambda: P @ P, ValueError, r"\.H"),
        (lambda: P**2, ValueError, "gram"),
        (lambda: A**-1, ValueError, "solve"),
        (lambda: A**0.5, TypeError, "whole number"),
        (lambda: A * A, TypeError, "Use @"),
        (lambda: np.ones(6) * A, TypeError, "Diagonal"),
        (lambda: A + 1, TypeError, "Identity"),
        (lambda: np.nan * A, ValueError, "finite"),
        (lambda: A / 0, ZeroDivisionError, "zero"),
    ],
)
def test_mistakes_are_explained(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize("transform", ["DFT", "DCT"])
def test_a_filter_written_as_a_product_declares_its_spectrum(transform):
    B, weights = getattr(iv, transform)((3, 4)), complex_normal(3, 4)
    G = 2 * B.H @ iv.Diagonal(weights) @ B + iv.Identity((3, 4))
    assert_allclose(G._diagonal_form(transform.lower()), 2 * weights + 1)
    assert_allclose((iv.Diagonal(weights) @ B)._gram_spectrum(transform.lower()), abs(weights) ** 2)
    check_operator(G)


def test_a_spectrum_does_not_survive_a_reshape():
    flat, image = (iv.FirstDerivative(shape, boundary="periodic") for shape in (12, (3, 4)))
    for G in flat @ image, image @ flat, flat + image, iv.VStack([flat, image]):
        check_operator(G)
