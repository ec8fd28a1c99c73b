import numpy as np
import pytest
import scipy.ndimage

import inverseops as iv
from inverseops.operators import _gradient
from tests.operators.dense import assert_declares, assert_matches, matrix_of

GEOMETRIES = [
    ((1,), 1.0, None),
    ((7,), 0.5, None),
    ((2, 5), 1.0, None),
    ((4, 1, 3), (0.5, 2.0, 3.0), None),
    ((3, 2, 4), (0.5, 2.0), (2, 0)),
]


def gradient(x, spacing, axes=None):
    axes = axes or range(x.ndim)
    sides = zip(axes, np.broadcast_to(spacing, len(axes)), strict=True)
    return np.stack([np.diff(x, axis=a, append=x.take([-1], a)) / h for a, h in sides])


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(("shape", "spacing", "axes"), GEOMETRIES)
def test_equals_dense(shape, spacing, axes, compiled, monkeypatch):
    if compiled:
        monkeypatch.setattr(_gradient, "compiling_pays", lambda size: True)
    dense = matrix_of(lambda m: gradient(m, spacing, axes), shape)
    G = iv.Gradient(shape, spacing, axes=axes)
    assert G.data_shape == (len(axes or shape), *shape)
    assert_matches(G, dense)
    assert_matches(G.gram, dense.T @ dense)
    assert_matches(iv.Laplacian(shape, spacing, axes=axes), -dense.T @ dense)


@pytest.mark.parametrize("shape", [(700_001,), (599, 601), (150_001, 3), (67, 71, 73)])
def test_blocks_and_threads_join_up(shape):
    rng = np.random.default_rng(0)
    G = iv.Gradient(shape, 0.5)
    x, y = rng.standard_normal(shape), rng.standard_normal(G.data_shape)
    assert np.array_equal(G @ x, gradient(x, 0.5))
    assert np.vdot(G.H @ y, x) == pytest.approx(np.vdot(y, G @ x), abs=1e-8)
    assert np.abs(iv.Laplacian(shape) @ x - scipy.ndimage.laplace(x)).max() < 1e-13


@pytest.mark.parametrize(("shape", "spacing", "axes"), GEOMETRIES[1:])
def test_declared_structure(shape, spacing, axes):
    G, L = iv.Gradient(shape, spacing, axes=axes), iv.Laplacian(shape, spacing, axes=axes)
    assert L.H is L
    assert_declares(G, gram_spectrum=["dct"])
    assert_declares(G.gram, spectrum=["dct"], gram_spectrum=["dct"])
    assert_declares(L, spectrum=["dct"], gram_spectrum=["dct"])


def test_approximate_fourier_spectra_are_those_of_a_periodic_boundary():
    stencil = np.zeros((4, 5))
    stencil[0, 0], stencil[[1, -1], 0], stencil[0, [1, -1]] = 10, -4, -1
    power = np.fft.fft2(stencil).real
    for kind, expected in ((iv.Gradient, power), (iv.Laplacian, power**2)):
        spectrum = kind((4, 5), (0.5, 1))._approximate_gram_spectrum("dft")
        np.testing.assert_allclose(spectrum, expected, atol=1e-12)


@pytest.mark.parametrize("kind", [iv.Gradient, iv.Laplacian])
@pytest.mark.parametrize("spacing", [-1, (1, 0), (1, 2, 3), []])
def test_bad_spacing(kind, spacing):
    with pytest.raises(ValueError, match=r"one positive number, or one for each axis \(2 here\)"):
        kind((3, 4), spacing)
