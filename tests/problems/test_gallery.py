"""The gallery against closed forms and published values."""

import sys

import numpy as np
import pytest
import scipy.integrate
import scipy.ndimage
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

from inverseops import problems

NAMES = [name for name in problems.__all__ if name != "Problem"]
EXACT = ["three_lines", "mixed_determined", "earth_density"]


def minimum_norm(problem):
    return np.linalg.lstsq(problem.operator.to_dense(), problem.data.ravel())[0]


def centers(start, stop, n):
    return np.linspace(start, stop, 2 * n + 1)[1::2]


@pytest.mark.parametrize("name", NAMES)
def test_every_problem_is_whole_and_repeats(name):
    problem, again = (getattr(problems, name)() for _ in range(2))
    G = problem.operator
    assert problem.name == name and name in repr(problem)
    assert (problem.true_model.shape, problem.data.shape) == (G.model_shape, G.data_shape)
    assert problem.grid is None or problem.grid.shape == G.model_shape
    assert_array_equal(problem.data, again.data)
    assert G.dot_test()


@pytest.mark.parametrize("name", [name for name in NAMES if name not in EXACT])
def test_noise_is_sigma_over_the_rms_of_the_exact_data(name):
    clean, noisy = (getattr(problems, name)(noise=level, rng=1) for level in (0, 0.1))
    assert clean.sigma is None
    assert_array_equal(clean.data, clean.operator @ clean.true_model)
    assert_allclose(noisy.sigma, 0.1 * np.sqrt(np.mean(abs(clean.data) ** 2)))
    chi2 = np.mean(abs((noisy.data - clean.data) / noisy.sigma) ** 2)
    assert abs(chi2 - 1) < 4 * np.sqrt(2 / clean.data.size)


def test_the_seed_chooses_the_noise():
    assert not np.array_equal(problems.shaw(rng=1).data, problems.shaw(rng=2).data)


@pytest.mark.parametrize(
    ("name", "keyword", "value"),
    [
        ("shaw", "noise", -1),
        ("shaw", "n", 0),
        ("fourier_reconstruction", "n", 32),
        ("deblurring", "n", (2, 3, 4)),
        ("deblurring", "width", 0),
    ],
)
def test_bad_arguments_are_named(name, keyword, value):
    with pytest.raises(ValueError, match=f"{keyword} must"):
        getattr(problems, name)(**{keyword: value})


def test_small_matrices():
    lines, mixed = problems.three_lines(), problems.mixed_determined()
    assert_allclose([minimum_norm(lines), lines.true_model], [[23 / 28, 12 / 7]] * 2)
    assert_allclose([minimum_norm(mixed), mixed.true_model], [[1, 1, 3]] * 2)


def test_earth_density():
    problem, x = problems.earth_density(), centers(0, 1, 1000)
    assert_allclose(problem.data, [1838.368, 911.645], atol=5e-4)
    assert_allclose(minimum_norm(problem), 40808.0 * x**2 - 44262.7 * x**4, atol=0.2)
    assert_allclose(problem.operator @ problem.true_model, problem.data)
    assert problem.true_model[0] > 10_000 > 5000 > problem.true_model[-1] > 4000


def test_gaussian_kernel():
    problem = problems.gaussian_kernel(noise=0)
    assert_array_equal(problem.true_model, np.repeat([0, 1, -0.3, 2.1, 0], [9, 5, 12, 8, 16]))
    assert_allclose(np.linalg.norm(problem.data), 7.8420359)
    assert_allclose(np.linalg.norm(minimum_norm(problem)), 4.6840164)


def test_fourier_reconstruction_samples_three_sinusoids():
    problem = problems.fourier_reconstruction()
    t = np.arange(256)
    signal = np.exp(2j * np.pi * np.outer(t, [9, 29, 49]) / 256) @ [1 + 3j, -1 + 2j, 1 + 2j] / 16
    zero_filled = np.fft.ifft(minimum_norm(problem), norm="ortho")
    kept = abs(zero_filled) > 1e-9
    assert 25 < kept.sum() == problem.data.size < 55
    assert_allclose(problem.data, signal[kept])


def test_crosshole():
    problem = problems.crosshole()
    assert_allclose((problem.operator @ np.ones((21, 21))).sum(), 12557.474)
    assert_allclose(np.unique(1 / problem.true_model), [2900, 3100])
    assert np.linalg.matrix_rank(problems.crosshole(20).operator.to_dense()) == 210


def phillips_data(s):
    return (6 - abs(s)) * (1 + np.cos(np.pi * s / 3) / 2) + 4.5 / np.pi * np.sin(np.pi * abs(s) / 3)


def shaw_data(s):
    def integrand(t):
        u = np.pi * (np.sin(s) + np.sin(t))
        model = 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)
        return (np.cos(s) + np.cos(t)) ** 2 * scipy.special.spherical_jn(0, abs(u)) ** 2 * model

    return scipy.integrate.quad_vec(integrand, -np.pi / 2, np.pi / 2)[0]


@pytest.mark.parametrize(
    ("name", "interval", "exact"),
    [
        ("shaw", (-np.pi / 2, np.pi / 2), shaw_data),
        ("phillips", (-6, 6), phillips_data),
        ("baart", (0, np.pi / 2), lambda s: 2 * np.sinh(s) / s),
        ("second_derivative", (0, 1), lambda s: (s**3 - s) / 6),
    ],
)
def test_classic_kernels_give_the_exact_integrals(name, interval, exact):
    data = getattr(problems, name)(400, noise=0).data
    assert_allclose(data, exact(centers(*interval, 400)), rtol=0, atol=2e-5 * abs(data).max())


def test_gravity_of_a_uniform_rod():
    s = centers(0, 1, 400)
    exact = 4 * (s / np.hypot(s, 0.25) + (1 - s) / np.hypot(1 - s, 0.25))
    assert_allclose(problems.gravity(400).operator @ np.ones(400), exact, rtol=1e-5)


def test_heat_after_a_step_in_temperature():
    exact = scipy.special.erfc(0.5 / np.sqrt(np.arange(1, 401) / 400))
    assert_allclose(problems.heat(400).operator @ np.ones(400), exact, atol=1e-5)


@pytest.mark.parametrize(
    ("boundary", "mode"), [("zero", "constant"), ("reflect", "reflect"), ("periodic", "wrap")]
)
def test_deblurring_is_a_gaussian_filter(boundary, mode):
    problem = problems.deblurring((37, 50), noise=0, boundary=boundary)
    assert_allclose(problem.data, scipy.ndimage.gaussian_filter(problem.true_model, 2, mode=mode))
    assert 0 <= problem.true_model.min() < 0.2 < 0.9 < problem.true_model.max() <= 1


def test_wavelet_deblurring_has_the_same_data_and_a_compressible_model():
    plain, wavelet = problems.deblurring((64, 50)), problems.wavelet_deblurring((64, 50))
    assert_allclose(wavelet.data, plain.data)
    assert abs(wavelet.true_model).sum() < 0.5 * abs(plain.true_model).sum()


def test_wavelet_deblurring_names_the_package_it_needs(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    with pytest.raises(ModuleNotFoundError, match="PyWavelets"):
        problems.wavelet_deblurring()


def test_every_projection_holds_the_whole_mass():
    problem = problems.ct(64, noise=0)
    assert_allclose(problem.data.sum(axis=1), problem.true_model.sum() * 2 / 64, rtol=0.01)


def ricker(delay):
    return (1 - 2 * (25 * np.pi * delay) ** 2) * np.exp(-((25 * np.pi * delay) ** 2))


def test_sparse_deconvolution_is_a_sum_of_wavelets():
    problem = problems.sparse_deconvolution(100, noise=0, traces=3)
    t = 0.004 * np.arange(100)
    assert_allclose(problem.data, problem.true_model @ ricker(t[:, None] - t), atol=1e-12)
    assert_array_equal(np.count_nonzero(problem.true_model, axis=1), [4, 4, 4])


def test_a_point_diffracts_at_its_travel_time():
    point = np.zeros((48, 48))
    point[10, 40] = 1
    legs = [np.hypot(np.linspace(5, 475, count) - 105, 405) for count in (5, 16)]
    data = problems.migration().operator @ point
    assert_allclose(0.004 * data.argmax(axis=-1), np.add.outer(*legs) / 2000, atol=0.0021)


def test_avo_of_one_interface_is_aki_richards():
    vp, vs, density = 0.1, 0.05, -0.02
    model = np.outer(np.arange(120) > 60, [vp, vs, density])
    angles = np.radians(np.linspace(0, 40, 9))
    reflection = (vp / np.cos(angles) ** 2 + density) / 2 - np.sin(angles) ** 2 * (vs + density / 2)
    expected = np.outer(ricker(0.004 * (np.arange(120) - 60)), reflection)
    assert_allclose(problems.avo().operator @ model, expected, atol=1e-12)


def test_a_radon_spike_spreads_along_a_parabola():
    spike = np.zeros((21, 128))
    spike[-1, 40] = 1
    data = problems.radon().operator @ spike
    assert_allclose(data.argmax(axis=1), 40 + 32 * np.linspace(0, 1, 24) ** 2, atol=0.5)
