import functools

import numpy as np
import pytest
import scipy.fft

import inverseops as iv
from inverseops.core._arrays import random_normal
from inverseops.testing import check_operator
from tests.operators.dense import BASES, assert_declares, assert_matches, matrix_of

GEOMETRIES = [
    ((1,), None),
    ((7,), None),
    ((8,), None),
    ((3, 2), None),
    ((4, 5), 0),
    ((3, 4, 5), (2, 1)),
    ((3, 4, 5), (0, -1)),
]


def fourier(n):
    return np.exp(-2j * np.pi * np.outer(range(n), range(n)) / n) / np.sqrt(n)


def cosine(n):
    rows = np.cos(np.pi * np.outer(range(n), np.arange(n) + 0.5) / n)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.parametrize(("shape", "axes"), GEOMETRIES)
@pytest.mark.parametrize(("kind", "formula"), [(iv.DFT, fourier), (iv.DCT, cosine)])
def test_equals_its_formula(kind, formula, shape, axes):
    chosen = range(len(shape)) if axes is None else np.atleast_1d(axes) % len(shape)
    factors = [formula(n) if axis in chosen else np.eye(n) for axis, n in enumerate(shape)]
    assert_matches(kind(shape, axes), functools.reduce(np.kron, factors))
    assert_declares(kind(shape, axes), gram_spectrum=BASES)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        *(((n,), (0,)) for n in (61, 256, 360, 499, 1024, 300 * 301, 2**17)),
        ((601, 512), (0, 1)),
        ((5, 67, 2, 512), (1, 3)),
        ((31, 64, 67), (0, 2)),
    ],
)
def test_every_route_through_the_fft(shape, axes, dtype):
    x = random_normal(np.random.default_rng(0), shape, dtype)
    F, tolerance = iv.DFT(shape, axes), 100 * np.finfo(dtype).eps
    C = iv.DCT(shape, axes)
    x.flags.writeable = False
    for G, transform, kind in (
        (F, np.fft.fftn, np.complex64),
        (F.H, np.fft.ifftn, np.complex64),
        (C, scipy.fft.dctn, dtype),
        (C.H, scipy.fft.idctn, dtype),
    ):
        y = G @ x
        assert y.flags.carray and y.dtype == np.result_type(dtype, kind)
        assert np.abs(y - transform(x.astype(complex), axes=axes, norm="ortho")).max() < tolerance


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize(("shape", "axes"), GEOMETRIES)
def test_real_dft_and_its_real_adjoint(shape, axes, precision):
    F, rng = iv.RealDFT(shape, axes), np.random.default_rng(0)
    chosen = range(len(shape)) if axes is None else np.atleast_1d(axes)
    dense = matrix_of(lambda m: np.fft.rfftn(m, axes=chosen, norm="ortho"), shape)
    tolerance = 50 * np.finfo(precision).eps
    for batch in ((), (2,)):
        x = random_normal(rng, shape + batch, precision)
        y = random_normal(rng, F.data_shape + batch, np.result_type(precision, np.complex64))
        assert (F @ x).dtype == y.dtype and (F.H @ y).dtype == x.dtype
        assert np.abs((F @ x).ravel() - (dense @ x.reshape(-1, *batch)).ravel()).max() < tolerance
        for data in (y, y.real):
            expected = (dense.conj().T @ data.reshape(-1, *batch)).real.ravel()
            assert np.abs((F.H @ data).ravel() - expected).max() < tolerance
    check_operator(F)


@pytest.mark.parametrize("n", [7, 8])
def test_the_adjoint_of_real_dft_is_not_its_inverse(n):
    F, wave = iv.RealDFT(n), np.cos(2 * np.pi * np.arange(n) / n)
    np.testing.assert_allclose((F.H @ F) @ (wave + 1), wave / 2 + 1)


def test_real_dft_refuses_an_imaginary_part():
    with pytest.raises(TypeError, match="takes a real model"):
        iv.RealDFT(2) @ [1, 1j]
    np.testing.assert_allclose(iv.RealDFT(2) @ [1 + 0j, 1], [np.sqrt(2), 0])


@pytest.mark.parametrize("kind", [iv.DFT, iv.DCT])
def test_synthesis_cancels_the_same_analysis_only(kind):
    assert type(kind((3, 4)).H @ kind((3, 4), axes=(1, 0))) is iv.Identity
    assert type(kind((3, 4), axes=0).H @ kind((3, 4))) is not iv.Identity
    assert type(kind(12).H @ kind((3, 4))) is not iv.Identity
    assert type(iv.DFT(3).H @ iv.DCT(3)) is not iv.Identity


@pytest.mark.parametrize(("kind", "basis"), [(iv.DFT, "dft"), (iv.DCT, "dct")])
def test_sampled_coefficients_have_a_diagonal_gram(kind, basis):
    T = iv.Sampling((3, 4), [0, 2])
    assert_declares(T @ kind((3, 4)), gram_spectrum=[basis])
    assert_declares(T @ kind((3, 4), axes=1))


@pytest.mark.parametrize("kind", [iv.DFT, iv.RealDFT, iv.DCT])
def test_bad_axes(kind):
    with pytest.raises(ValueError, match="no axis 2"):
        kind((3, 4), axes=2)
    with pytest.raises(ValueError, match="each only once"):
        kind((3, 4), axes=(1, -1))


@pytest.mark.parametrize("n", [1, 6, 7])
def test_a_centered_dft_counts_from_the_middle(n):
    j = np.arange(n) - n // 2
    dense = np.exp(-2j * np.pi * np.outer(j, j) / n) / np.sqrt(n)
    assert_matches(iv.DFT(n, centered=True), dense)
    assert_matches(iv.DFT((2, n), 1, centered=True), np.kron(np.eye(2), dense))
    assert_matches(iv.DFT((n, n), centered=True), np.kron(dense, dense))


def test_centered_and_plain_transforms_do_not_cancel():
    plain, centered = iv.DFT(5), iv.DFT(5, centered=True)
    assert_matches(plain.H @ centered, plain.to_dense().conj().T @ centered.to_dense())
    assert type(centered.H @ iv.DFT(5, centered=True)) is iv.Identity


@pytest.mark.parametrize("shape", [(5,), (4, 5), (3, 6)])
def test_a_centered_dft_keeps_its_spectra(shape):
    weights = np.random.default_rng(0).uniform(size=shape)
    F = iv.DFT(shape, centered=True)
    assert_declares(iv.Sampling(shape, weights > 0.3) @ F, gram_spectrum=["dft"])
    assert_declares(iv.Sampling(shape, [0, 1, 1]) @ F, gram_spectrum=["dft"])
    assert_declares(F.H @ iv.Diagonal(weights) @ F, ["dft"], ["dft"])


@pytest.mark.parametrize("dtype", [np.float32, float, np.complex64, complex])
@pytest.mark.parametrize(
    ("shape", "by_fft"),
    [((31, 17, 10), 0), ((1, 101), 0), ((64, 7), 1), ((5, 131, 32), 1), ((40, 48), 2)],
)
def test_a_short_dct_is_a_matrix_product(shape, by_fft, dtype):
    x, G = random_normal(np.random.default_rng(0), (*shape, 3), dtype), iv.DCT(shape)
    given, expected = x.copy(), scipy.fft.dctn(x, axes=range(len(shape)), norm="ortho")
    atol, transformed = 50 * np.finfo(dtype).eps, set()

    class Spy:
        __ua_domain__ = "numpy.scipy.fft"

        @staticmethod
        def __ua_function__(method, arguments, options):
            if arguments[0].size == x.size:
                transformed.update(options.get("axes") or [options["axis"]])
            return NotImplemented

    with scipy.fft.set_backend(Spy):
        found = G @ x
    assert len(transformed) == by_fft
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, atol=atol)
    np.testing.assert_allclose(G.H @ expected[..., 0], x[..., 0], atol=atol)
    assert np.array_equal(x, given)
