"""Operators that are linear over the reals only."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inverseops as iv
from inverseops.testing import check_operator

R, F = iv.RealPart(4), iv.DFT(4)


def users(forward, adjoint):
    return iv.FunctionOperator(forward, adjoint, 4, 4, complex, real_linear=True)


def real_spectrum():
    return users(np.fft.fft, lambda d: 4 * np.fft.ifft(d).real)


@pytest.mark.parametrize(
    ("G", "real_model", "real_data"),
    [
        (F @ R, True, False),
        (R @ F, False, True),
        ((F @ R).H, False, True),
        (1j * R, True, False),
        (np.ones((4, 4)) @ R @ iv.Pad(2, 1), True, True),
        (F @ R + R, True, False),
        (R + iv.Identity(4), False, False),
        (iv.VStack([R, F @ R]), True, False),
        (iv.Kronecker(F, R), True, False),
        (iv.Kronecker(R, F), False, True),
        (users(np.conj, np.conj), False, False),
        (users(np.real, np.real), True, True),
        (users(np.imag, lambda d: 1j * d), False, True),
        (real_spectrum(), True, False),
        (2 * real_spectrum().H, False, True),
    ],
)
def test_real_sides_carry_through_composites(G, real_model, real_data):
    assert G.real_linear
    assert (G._real_model, G._real_data) == (real_model, real_data)
    check_operator(G)


def test_real_part_asks_for_a_real_model():
    data = np.array([1, 2j, 3.5, 7j])
    assert_allclose((F @ R).H @ data, np.fft.ifft(data, norm="ortho").real, strict=True)


def test_only_a_deliberate_real_part_drops_an_imaginary_one():
    model = np.full(4, 1 + 1j)
    assert_array_equal(users(np.real, np.real) @ model, np.ones(4))
    for G in iv.RealDFT(4), real_spectrum():
        for apply in G.matvec, G.H.rmatvec, (2 * G).matvec:
            with pytest.raises(TypeError, match="RealPart"):
                apply(model)
        with pytest.warns(np.exceptions.ComplexWarning, match="RealPart"):
            G @ F
        assert_allclose(G @ R @ model, G @ model.real)


def test_a_matrix_exists_only_for_real_models():
    assert_allclose((F @ R).to_dense(), np.fft.fft(np.eye(4), norm="ortho"))
    for G in R @ F, users(np.conj, np.conj):
        with pytest.raises(TypeError, match="reals only"):
            G.to_dense()
