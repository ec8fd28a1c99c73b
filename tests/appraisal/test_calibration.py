"""Calibrated error bars, intervals, and error bars on functions of the model."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import inverseops as iv
from benchmarks import defaults
from inverseops.objective._problem import Problem
from tests.oracles import bare, error, random_array, random_problem


def blurred(n=60, sigma=0.02):
    G, truth = iv.GaussianKernel(iv.Grid(n), alpha=0.1).to_dense(), np.sin(np.arange(n) / 7)
    return G, G @ truth + sigma * random_array(0, n), truth


@pytest.mark.parametrize("matrix_free", [False, True])
def test_the_covariance_is_the_likeliest_posterior_plus_its_distance(matrix_free, monkeypatch):
    G, d, _ = blurred()
    if matrix_free:
        monkeypatch.setattr(Problem, "expansion", lambda problem, max_factor_size: None)
    fit, A, b = iv.invert(bare(G), d, sigma=0.02), G / 0.02, d / 0.02

    def deviance(log_mu):
        S = np.eye(60) + A @ A.T / np.exp(log_mu)
        return np.linalg.slogdet(S)[1] + b @ np.linalg.solve(S, b)

    P = np.linalg.inv(A.T @ A + np.exp(minimize_scalar(deviance, (-3, 3)).x) * np.eye(60))
    offset = P @ A.T @ b - fit.model
    expected, a = P + np.outer(offset, offset), iv.appraise(fit)
    tolerance = 0.15 if matrix_free else 1e-4  # a few probes count the directions
    assert a.calibrated
    assert "are calibrated" in repr(a)
    assert error(a.covariance.to_dense(), expected) < tolerance
    assert error(a.std(), expected.diagonal() ** 0.5) < tolerance
    assert error(a.sample(3000).std(axis=0), a.std()) < 0.04
    plain = iv.appraise(fit, calibrate=False)
    assert_allclose(
        plain.covariance.to_dense(), np.linalg.inv(A.T @ A + fit.mu * np.eye(60)), atol=1e-9
    )
    assert_allclose(a.resolution_diagonal(), plain.resolution_diagonal())


def test_a_given_mu_is_calibrated_only_on_request():
    G, d, _ = blurred()
    chosen = iv.invert(G, d, sigma=0.02)
    given = iv.invert(G, d, sigma=0.02, mu=chosen.mu)
    assert "not calibrated" in repr(iv.appraise(given))
    assert_allclose(iv.appraise(given, calibrate=True).std(), iv.appraise(chosen).std(), rtol=1e-6)
    with pytest.raises(ValueError, match="has none"):
        iv.appraise(iv.invert(G, d, mu=0, rtol=1), calibrate=True)


@pytest.mark.filterwarnings("ignore::inverseops.TradeoffWarning")
@pytest.mark.parametrize("prior", list(defaults.PRIORS))
def test_intervals_hold_the_truth_on_unseen_problems(prior):
    pytest.importorskip("skimage")
    *_, covered, width = np.median([defaults.covered(prior, 70_000 + k) for k in range(7)], axis=0)
    assert covered >= 0.85
    assert width <= 3


@pytest.mark.parametrize("dtype", [float, complex])
def test_error_bars_on_functions_of_the_model(dtype):
    A, d = random_problem(9, 12, dtype)
    fit = iv.invert(iv.Matrix(A) @ iv.Reshape((3, 4), 12), d, sigma=1, mu=2)
    a, P = iv.appraise(fit), np.linalg.inv(A.conj().T @ A + 2 * np.eye(12))
    for T in random_array(2, (5, 12)), random_array(3, (30, 12)):
        assert_allclose(a.std(of=T), (T @ P @ T.T).diagonal().real ** 0.5)
    assert a.std(of=np.ones((3, 4))) == pytest.approx(P.sum().real ** 0.5)
    lower, upper = a.interval(0.8, of=np.ones((3, 4)))
    assert (lower + upper) / 2 == pytest.approx(fit.model.sum())
    assert abs(upper - lower) / 2 == pytest.approx(1.281552 * P.sum().real ** 0.5)
    with pytest.raises(ValueError, match="of must take"):
        a.std(of=np.ones((2, 5)))
    with pytest.raises(ValueError, match="between 0 and 1"):
        a.interval(95)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (0, None)},
        {"bounds": (0, None), "mu": 0},
        {"bounds": (0, None), "penalty": iv.TV(), "mu": 3},
        {"bounds": (0, None), "penalty": iv.Prior(np.eye(30))},
        {"penalty": iv.L1(), "mu": 300},
        {"penalty": iv.L1(), "misfit": iv.Huber(1.5)},
        {"penalty": iv.L2() + iv.L1(iv.FirstDerivative(30)), "misfit": iv.L1(), "mu": 1},
    ],
)
def test_an_interval_has_a_width_everywhere_and_respects_bounds(options):
    A, truth = random_array(0, (50, 30)), np.maximum(random_array(1, 30), 0)
    fit = iv.invert(A, A @ truth + 0.1 * random_array(2, 50), sigma=0.1, **options)
    a = iv.appraise(fit)
    lower, upper = a.interval()
    assert np.all((lower <= fit.model) & (fit.model <= upper) & (lower < upper))
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.8
    if "bounds" in options:
        assert lower.min() == 0
        assert a.interval(1 - 1e-12, of=truth == 0)[0] == 0


def test_every_kind_of_result_has_an_interval():
    A, d = random_problem(8, 12)
    for fit in (
        iv.tsvd(A, d, 4, sigma=0.1),
        iv.tsvd(A, d, sigma=0.1),
        iv.minimum_norm(A, d, sigma=0.1),
        iv.minimum_norm(A, d, sigma=0.1, penalty=iv.L1()),
        iv.irls(A.T, random_array(0, 12), misfit=iv.L1()),
    ):
        lower, upper = iv.appraise(fit).interval()
        assert np.all((lower < fit.model) & (fit.model < upper))


@pytest.mark.parametrize("real_model", [False, True])
@pytest.mark.parametrize("options", [{"sigma": 0.1}, {}, {"misfit": iv.Huber(10)}])
def test_sigma_is_the_error_of_a_complex_datum_as_a_whole(real_model, options):
    A, rng = random_array(0, (2000, 3), complex), np.random.default_rng(1)
    noise = 0.1 * rng.normal(size=(2000, 4000)).view(complex) / 2**0.5
    G = iv.Matrix(A) @ iv.RealPart(3) if real_model else A
    if real_model:
        repeats = np.linalg.lstsq(np.vstack([A.real, A.imag]), np.vstack([noise.real, noise.imag]))
    else:
        repeats = np.linalg.lstsq(A, noise)
    a = iv.appraise(iv.invert(G, A @ np.ones(3) + noise[:, 0], mu=0, **options))
    assert_allclose([a.std(), a.noise_std()], [repeats[0].std(axis=1)] * 2, rtol=0.06)


def test_the_std_does_not_depend_on_the_solver():
    A, d = random_problem(40, 20)
    fits = (
        solve(A, d, sigma=1, mu=8, penalty=iv.L1(), rtol=1e-9)
        for solve in (iv.invert, iv.fista, iv.admm, iv.irls)
    )
    first, *others = (iv.appraise(fit).std() for fit in fits)
    assert 0 < np.count_nonzero(first) < 20
    assert_allclose(others, [first] * 3, rtol=0.01)


def test_reports_print_on_a_windows_pipe_and_with_no_stderr(monkeypatch):
    monkeypatch.setattr("sys.stderr", None)
    fit = iv.invert(*blurred()[:2], sigma=0.02, progress=True)
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252")
    print(fit, fit.tradeoff, iv.appraise(fit), file=stream, flush=True)
    assert b"chi2" in stream.buffer.getvalue()
