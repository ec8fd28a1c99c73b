import itertools

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

import inverseops as iv
from inverseops.core._arrays import random_normal
from inverseops.operators import _convolution
from inverseops.operators._stencil_methods import ByAxes, ByDirectSum, ByFFT, BySparseMatrix
from tests.operators.dense import assert_declares, assert_matches, matrix_of, transform_matrix

MODES = ["same", "full", "valid"]
BOUNDARIES = ["zero", "reflect", "periodic"]
PADDING = {"zero": "constant", "reflect": "symmetric", "periodic": "wrap"}
METHODS = [BySparseMatrix, ByDirectSum, ByFFT]


def random(shape, dtype=float, seed=0):
    return random_normal(np.random.default_rng(seed), shape, dtype)


def convolve(x, kernel, origin=None, mode="same", boundary="zero"):
    """Pad with NumPy, convolve with SciPy, crop."""
    origin = origin or [(k - 1) // 2 for k in kernel.shape]
    widths = [
        {"same": (k - 1 - o, o), "full": (k - 1, k - 1), "valid": (0, 0)}[mode]
        for k, o in zip(kernel.shape, origin, strict=True)
    ]
    padded = np.pad(x, widths, PADDING[boundary])
    return scipy.signal.convolve(padded, kernel, "valid", "direct" if x.size < 999 else "fft")


def reference(shape, kernel, **options):
    return matrix_of(lambda x: convolve(x, kernel, **options), shape)


@pytest.fixture(params=METHODS)
def each_method(request, monkeypatch):
    monkeypatch.setattr(_convolution, "cheapest", request.param)


@pytest.mark.usefixtures("each_method")
class TestEveryMethod:
    def test_known_answers(self):
        x = [1, 2, 3, 4]
        assert np.allclose(iv.Convolution(4, [1, 10], origin=0) @ x, [1, 12, 23, 34])
        assert np.allclose(iv.Convolution(4, [1, 10], origin=1) @ x, [12, 23, 34, 40])
        assert np.allclose(iv.Convolution(3, [1, 2, 3, 4, 5]) @ [1, 2, 3], [10, 16, 22])

    @pytest.mark.parametrize("boundary", BOUNDARIES)
    @pytest.mark.parametrize("mode", MODES)
    @pytest.mark.parametrize(
        ("shape", "kernel_shape", "kind"),
        [
            ((13,), (4,), float),
            ((12,), (5,), complex),
            ((5,), (1,), float),
            ((7, 6), (3, 2), float),
            ((5, 3), (3, 1), complex),
            ((3, 4, 5), (2, 1, 3), float),
        ],
    )
    def test_equals_dense(self, shape, kernel_shape, kind, mode, boundary):
        kernel = random(kernel_shape, kind)
        G = iv.Convolution(shape, kernel, mode=mode, boundary=boundary)
        assert_matches(G, reference(shape, kernel, mode=mode, boundary=boundary))

    @pytest.mark.parametrize("boundary", BOUNDARIES)
    @pytest.mark.parametrize("mode", ["same", "full"])
    @pytest.mark.parametrize(
        ("shape", "kernel_shape", "origin"),
        [((1,), (4,), (1,)), ((3,), (17,), (0,)), ((3,), (17,), (16,)), ((2, 5), (7, 6), (5, 1))],
    )
    def test_kernel_longer_than_model(self, shape, kernel_shape, origin, mode, boundary):
        kernel, options = random(kernel_shape), {"origin": origin, "mode": mode}
        G = iv.Convolution(shape, kernel, boundary=boundary, **options)
        assert_matches(G, reference(shape, kernel, boundary=boundary, **options))

    def test_axes_in_any_order(self):
        kernel = random((2, 3))
        G = iv.Convolution((4, 2, 5), kernel, axes=(-1, 0), origin=(1, 0), boundary="reflect")
        dense = reference((4, 2, 5), kernel.T[:, None, :], origin=(0, 0, 1), boundary="reflect")
        assert_matches(G, dense)

    def test_zero_kernel(self):
        assert_matches(iv.Convolution((3, 4), np.zeros((2, 3))), np.zeros((12, 12)))


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("mode", MODES)
def test_separable_passes_equal_dense(mode, boundary, monkeypatch):
    monkeypatch.setattr(_convolution, "cheapest", ByAxes)
    kernel = random((3, 1, 1)) * random((1, 1, 4), complex, seed=1)
    G = iv.Convolution((5, 2, 6), kernel, mode=mode, boundary=boundary)
    assert_matches(G, reference((5, 2, 6), kernel, mode=mode, boundary=boundary))


@pytest.mark.parametrize("method", [ByDirectSum, ByFFT])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("shape", "kernel_shape", "mode", "dtype"),
    [
        ((200_003,), (10,), "same", float),
        ((601, 499), (4, 7), "same", float),
        ((307, 401), (3, 5), "full", complex),
        ((263, 1009), (1, 11), "same", float),
        ((1009, 263), (11, 1), "valid", float),
        ((61, 59, 67), (3, 2, 4), "same", float),
    ],
)
def test_tiles_join_up(shape, kernel_shape, mode, dtype, boundary, method, monkeypatch):
    monkeypatch.setattr(_convolution, "cheapest", method)
    kernel, x = random(kernel_shape), random(shape, dtype, seed=1)
    G = iv.Convolution(shape, kernel, mode=mode, boundary=boundary)
    y, expected = random(G.data_shape, dtype, seed=2), convolve(x, kernel, None, mode, boundary)
    assert np.abs(G @ x - expected).max() < 1e-12
    assert np.vdot(G.H @ y, x) == pytest.approx(np.vdot(y, expected), abs=1e-8)


@pytest.mark.parametrize("kernel_shape", [(3,), (9, 8), (40, 41)])
def test_large_batches_equal_single_products(kernel_shape):
    G = iv.Convolution((47, 53), random(kernel_shape), boundary="reflect")
    batch = random((47, 53, 401), seed=1)
    for A in (G, G.H):
        products = A @ batch
        for member in (0, 200, 400):
            np.testing.assert_allclose(products[..., member], A @ batch[..., member], atol=1e-11)


@pytest.mark.parametrize("options", [{"boundary": "periodic", "origin": (3, 9)}, {"mode": "full"}])
def test_gram_is_one_convolution_where_that_is_cheaper(options):
    G, x = iv.Convolution((128, 128), random((11, 12), complex), **options), random((128, 128))
    assert type(G.gram) is iv.Convolution
    np.testing.assert_allclose(G.gram @ x, G.H @ (G @ x), atol=1e-10)


@given(st.data())
def test_random_geometry(data):
    shape = data.draw(st.lists(st.integers(1, 6), min_size=1, max_size=3))
    kernel = random([data.draw(st.integers(1, 7)) for _ in shape])
    options = {
        "origin": [data.draw(st.integers(0, k - 1)) for k in kernel.shape],
        "mode": data.draw(st.sampled_from(["same", "full"])),
        "boundary": data.draw(st.sampled_from(BOUNDARIES)),
    }
    x = random(shape, seed=1)
    for method in METHODS:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_convolution, "cheapest", method)
            G = iv.Convolution(shape, kernel, **options)
            y, expected = random(G.data_shape, seed=2), convolve(x, kernel, **options)
            np.testing.assert_allclose(G @ x, expected, atol=1e-12)
            assert np.vdot(G.H @ y, x) == pytest.approx(np.vdot(y, expected), abs=1e-10)


@pytest.mark.parametrize(
    ("boundary", "name"), [("zero", "constant"), ("reflect", "reflect"), ("periodic", "wrap")]
)
def test_boundaries_mean_what_they_do_in_ndimage(boundary, name):
    x, kernel = random((9, 8)), random((3, 5), seed=1)
    blurred = iv.Convolution(x.shape, kernel, boundary=boundary) @ x
    np.testing.assert_allclose(blurred, scipy.ndimage.convolve(x, kernel, mode=name), atol=1e-13)


@pytest.mark.parametrize(
    ("shape", "kernel", "method"),
    [
        (50, np.ones(5), BySparseMatrix),
        ((512, 512), random((3, 3)), ByDirectSum),
        ((512, 512), np.outer(np.hanning(11), np.hanning(9)), ByAxes),
        ((512, 512), random((31, 31)), ByFFT),
    ],
)
def test_method_follows_cost(shape, kernel, method):
    assert type(iv.Convolution(shape, kernel)._method(np.dtype(float))) is method


def test_nearly_separable_is_not_separable():
    kernel = np.outer(np.hanning(9), np.hanning(9)) + 1e-11 * random((9, 9))
    stencil = iv.Convolution((512, 512), kernel)._stencil
    assert ByAxes(stencil, np.dtype(float)).cost == np.inf


@pytest.mark.parametrize(
    ("kernel", "options", "exact"),
    [
        (random((3, 2)), {}, []),
        (random((3, 2), complex), {"mode": "full"}, []),
        (random((3, 2)), {"mode": "valid", "boundary": "periodic"}, []),
        (random((3, 9), complex), {"boundary": "periodic", "origin": (0, 7)}, ["dft"]),
        (random((3,)), {"boundary": "periodic", "axes": 0}, ["dft"]),
        (np.ones((3, 2)), {"boundary": "periodic", "mode": "full"}, []),
        (np.outer([1, 3j, 1], np.hanning(15)), {"boundary": "reflect"}, ["dct"]),
        ([1, 2, 1, 0], {"boundary": "reflect"}, ["dct"]),
        ([1, 2, 1], {"boundary": "reflect", "origin": 0}, []),
        ([1, 2, 1], {"boundary": "reflect", "mode": "full"}, []),
        (np.eye(3), {"boundary": "reflect"}, []),
        (np.eye(1, 9), {"boundary": "reflect"}, []),
        ([2j], {}, ["identity", "dft", "dct"]),
    ],
)
def test_declared_structure(kernel, options, exact):
    G = iv.Convolution((4, 5), kernel, **options)
    assert_declares(G, spectrum=exact, gram_spectrum=exact)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("mode", MODES)
def test_approximate_spectra_are_the_power_response(mode, kind):
    kernel, shape = random((3, 4), kind), (5, 6)
    G = iv.Convolution(shape, kernel, mode=mode)

    def power(first, second):
        left, right = np.outer(first, range(3)), np.outer(range(4), second)
        return np.abs(np.exp(-1j * left) @ kernel @ np.exp(-1j * right)) ** 2

    u, v = (np.pi * np.arange(n) / n for n in shape)
    mean = sum(power(a * u, b * v) for a, b in itertools.product((1, -1), repeat=2)) / 4
    np.testing.assert_allclose(G._approximate_gram_spectrum("dft"), power(2 * u, 2 * v))
    np.testing.assert_allclose(G._approximate_gram_spectrum("dct"), mean)


@pytest.mark.parametrize("scale", [1, 1 + 2j])
def test_cosine_spectrum_by_fft(scale, monkeypatch):
    monkeypatch.setattr("inverseops.operators._response._LARGEST_TABLE", 0)
    kernel = scale * np.hanning(9)
    G, B = iv.Convolution((3, 5), kernel, boundary="reflect"), transform_matrix((3, 5), "dct")
    expected = np.diag(B @ reference((3, 5), kernel[None], boundary="reflect") @ B.T)
    assert G._diagonal_form("dct").shape == (1, 5)
    np.testing.assert_allclose(np.tile(G._diagonal_form("dct")[0], 3), expected, atol=1e-13)


def test_a_huge_matrix_is_not_offered_as_sparse():
    assert iv.Convolution((1024, 1024), np.ones((31, 31)))._sparse_form() is None


def test_keeps_its_own_kernel():
    kernel = np.array([1.0, 10.0])
    G = iv.Convolution(2, kernel)
    kernel[:] = 0
    assert list(G @ [1, 2]) == [1, 12]


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (2.0, {}, "at least one axis"),
        ([], {}, "one sample"),
        (np.ones((2, 2, 2)), {}, "no more axes than the model"),
        ([1, np.nan], {}, "1 NaN or infinite value, the first at index 1"),
        ([1, 2], {"axes": (0, 1)}, "for each axis of the kernel"),
        ([1, 2], {"axes": 2}, "no axis 2"),
        ([1, 2], {"origin": 2}, "index into the kernel"),
        ([1, 2], {"origin": -1}, "index into the kernel"),
        ([1, 2], {"origin": 0.5}, "index into the kernel"),
        ([1, 2], {"origin": (0, 0)}, "index into the kernel"),
        ([1, 2], {"mode": "ful"}, "Did you mean 'full'"),
        ([1, 2], {"boundary": "wrap"}, "'periodic'"),
        (np.ones(6), {"mode": "valid"}, "no output is valid"),
    ],
)
def test_bad_input(kernel, options, message):
    with pytest.raises(ValueError, match=message):
        iv.Convolution((4, 5), kernel, **options)
