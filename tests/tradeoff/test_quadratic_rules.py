"""Rules for mu against their dense definitions, on every family of solutions."""

import numpy as np
import pytest
from scipy.optimize import brentq

import inverseops as iv
from inverseops import problems
from inverseops.linalg._data_space import DataSpace
from inverseops.objective._problem import Problem
from inverseops.objective._statement import state
from inverseops.tradeoff import _subspace
from tests.oracles import bare, damped, differences, error, random_array, random_problem

PENALTIES = {"none": None, "first": differences(100), "second": iv.SecondDerivative(100)}
MUS = np.logspace(-4, 8, 241)


@pytest.fixture(params=["exact", "krylov"])
def exact(request, monkeypatch):
    if request.param == "krylov":
        monkeypatch.setattr(Problem, "expansion", lambda problem, max_factor_size: None)
    return request.param == "exact"


def setting(penalty, make=problems.phillips):
    problem, W = make(100, rng=3), PENALTIES[penalty]
    dense = np.eye(100) if W is None else iv.as_operator(W).to_dense()
    return problem.operator.to_dense() / problem.sigma, problem.data / problem.sigma, dense, problem


@pytest.mark.parametrize("penalty", PENALTIES)
def test_discrepancy(exact, penalty):
    A, d, W, _ = setting(penalty)
    fit = iv.invert(bare(A), d, mu="discrepancy", sigma=1.1, penalty=iv.L2(PENALTIES[penalty]))
    root = brentq(lambda t: np.mean((A @ damped(A, d, np.exp(t), W) - d) ** 2) - 1.21, -10, 30)
    assert fit.mu == pytest.approx(np.exp(root) / 1.21, rel=1e-7 if exact else 1e-3)
    assert fit.chi2 == pytest.approx(1, abs=1e-4)
    at_choice = np.isclose(fit.tradeoff.mu, fit.mu)
    assert fit.tradeoff.model_norm[at_choice] == pytest.approx(np.linalg.norm(W @ fit.model), 1e-3)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_gcv(exact, penalty):
    A, d, W, _ = setting(penalty)

    def score(mu):
        left_over = np.eye(100) - A @ np.linalg.solve(A.T @ A + mu * W.T @ W, A.T)
        return np.sum((left_over @ d) ** 2) / left_over.trace() ** 2

    fit = iv.invert(bare(A), d, mu="gcv", penalty=iv.L2(PENALTIES[penalty]))
    assert score(fit.mu) <= min(map(score, MUS[::2])) * (1 + (1e-9 if exact else 2e-3))


@pytest.mark.parametrize("penalty", ["none", "first"])
def test_lcurve(exact, penalty):
    A, d, W, _ = setting(penalty, problems.gravity)
    models = np.array([damped(A, d, mu, W) for mu in MUS])
    x, y = (np.log(np.linalg.norm(v, axis=1)) for v in (models @ A.T - d, models @ W.T))
    dx, dy = np.gradient(x), np.gradient(y)
    curvature = (dx * np.gradient(dy) - dy * np.gradient(dx)) / np.hypot(dx, dy) ** 3
    fit = iv.invert(bare(A), d, mu="lcurve", penalty=iv.L2(PENALTIES[penalty]))
    assert fit.mu == pytest.approx(MUS[np.argmax(curvature)], rel=0.12)


@pytest.mark.parametrize("known", [False, True])
def test_auto_is_near_the_best_mu(exact, known):
    ratios = []
    for make in problems.shaw, problems.heat, problems.baart, problems.second_derivative:
        for seed in range(4):
            problem = make(64, rng=seed)
            A, d, truth = problem.operator.to_dense(), problem.data, problem.true_model
            U, s, Vh = np.linalg.svd(A)
            models = s / (s**2 + s[0] ** 2 * np.logspace(-12, 0, 100)[:, None]) * (U.T @ d) @ Vh
            fit = iv.invert(bare(A), d, sigma=problem.sigma if known else None)
            assert len(fit.tradeoff.mu) == (41 if exact else 26)  # A Krylov space's is shorter.
            ratios.append(error(fit.model, truth) / min(error(model, truth) for model in models))
    assert np.median(ratios) < 1.15
    assert max(ratios) < 3


def test_auto_does_not_fit_correlated_errors(exact):
    problem = problems.second_derivative(200, noise=0)
    noise = np.convolve(random_array(0, 204), np.ones(5) / 5**0.5, "valid")
    with pytest.warns(iv.TradeoffWarning, match="correlated"):
        fit = iv.invert(problem.operator, problem.data + 1e-4 * noise, sigma=1e-4)
    assert 0.84 < fit.chi2 < 1.1


@pytest.mark.parametrize("rule", ["auto", "discrepancy", "gcv", "lcurve"])
@pytest.mark.parametrize("penalty", ["none", "first"])
def test_units_never_matter(exact, rule, penalty):
    A, d, _, _ = setting(penalty)
    options = {"mu": rule, "penalty": iv.L2(PENALTIES[penalty])}
    plain = iv.invert(A, d, sigma=1.1, **options)
    scaled = iv.invert(1e-14 * A, 1e-5 * d, sigma=1.1e-5, **options)
    assert error(1e-9 * scaled.model, plain.model) < (1e-5 if exact else 1e-2)


@pytest.mark.parametrize("rule", ["auto", "discrepancy"])
@pytest.mark.parametrize("penalty", ["none", "first"])
def test_errors_that_are_understated(exact, rule, penalty):
    problem = problems.shaw(100)
    options = {"mu": rule, "sigma": problem.sigma / 3, "penalty": iv.L2(PENALTIES[penalty])}
    with pytest.warns(iv.TradeoffWarning, match="χ² = 1 is out of reach"):
        fit = iv.invert(problem.operator, problem.data, **options)
    assert error(fit.model, problem.true_model) < 0.4


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize(
    ("G", "model", "sigma"),
    [
        (problems.gaussian_kernel().operator, problems.gaussian_kernel().true_model, 0.1),
        (iv.Sampling(60, np.arange(0, 60, 3)), random_array(0, 60), 0.05),
        (iv.Matrix(random_array(0, (20, 60))), np.sin(np.arange(60) ** 2), 0.1),
        (iv.Convolution(60, [0.25, 0.5, 0.25]), np.sin(2 * np.arange(60)), 0.003),
    ],
    ids=["textbook", "sampling", "random", "ripple"],
)
def test_a_true_sigma_is_believed_when_the_signal_looks_like_noise(exact, G, model, sigma, order):
    d = G @ model + sigma * np.random.default_rng(5).normal(size=G.data_shape)
    W = np.diff(np.eye(model.size), order, axis=0)
    fit = iv.invert(G, d, sigma=sigma, penalty=iv.L2(W))
    assert fit.chi2 < 1.6
    # Closer than the errors is right only where it gives the better model.
    at_errors = iv.invert(G, d, sigma=sigma, penalty=iv.L2(W), mu="discrepancy")
    assert fit.chi2 > 0.49 or error(fit.model, model) < 1.05 * error(at_errors.model, model)


def test_the_identity(exact):
    assert iv.invert(np.eye(2), [3, 4], mu="discrepancy", sigma=0.5**0.5).mu == pytest.approx(0.5)
    with pytest.warns(iv.TradeoffWarning, match="reference model already fits"):
        fit = iv.invert(np.eye(2), [3, 4], mu="discrepancy", sigma=6 * 0.5**0.5)
    assert abs(fit.model).max() < 1e-4


@pytest.mark.parametrize("rule", ["auto", "gcv"])
def test_an_optimum_at_the_end_of_the_range(exact, rule):
    A, truth = random_array(0, (30, 8)), random_array(1, 8)
    with pytest.warns(iv.TradeoffWarning, match="small end of the range"):
        assert error(iv.invert(A, A @ truth, mu=rule).model, truth) < 1e-7
    with pytest.warns(iv.TradeoffWarning, match="large end of the range"):
        assert not iv.invert(A, np.zeros(30), mu=rule).model.any()


@pytest.mark.parametrize("dtype", [np.complex128, np.float32, np.complex64])
@pytest.mark.parametrize("W", [None, iv.FirstDerivative(30)])
@pytest.mark.parametrize("real_model", [False, True])
def test_other_dtypes(exact, dtype, W, real_model):
    A, d = random_problem(40, 30, dtype)
    G = bare(A) @ iv.RealPart(30) if real_model else bare(A)
    fit = iv.invert(G, d, sigma=0.3, mu="discrepancy", penalty=iv.L2(W))
    assert fit.model.dtype == (np.finfo(dtype).dtype if real_model else dtype)
    assert fit.chi2 == pytest.approx(1, abs=1e-3)
    assert iv.cgls(G, d, sigma=0.15).chi2 < iv.invert(G, d, sigma=0.15, penalty=iv.L2(W)).chi2 < 1.5


def test_a_prior(exact):
    problem = problems.crosshole()
    prior = iv.Prior(iv.GaussianCovariance(problem.grid, std=2e-5, length=4))
    options = {"sigma": 3e-5, "penalty": prior, "reference": 1 / 3000, "mu": "discrepancy"}
    assert iv.invert(problem.operator, problem.data, **options).chi2 == pytest.approx(1, abs=1e-4)


def test_a_subspace_that_runs_out_of_room(monkeypatch):
    problem = problems.deblurring(24)
    options = {"sigma": problem.sigma, "penalty": iv.L2(bare(iv.Gradient((24, 24)).to_dense()))}
    expected = iv.invert(problem.operator, problem.data, mu="discrepancy", **options).mu
    monkeypatch.setattr(Problem, "expansion", lambda problem, max_factor_size: None)
    monkeypatch.setattr(_subspace, "_BASIS_BYTES", 0)
    fit = iv.invert(problem.operator, problem.data, mu="discrepancy", **options)
    assert fit.mu == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("rule", ["auto", "gcv", "discrepancy"])
def test_a_transform_gives_the_dense_choice(rule):
    problem, W = problems.deblurring((15, 17), boundary="reflect"), iv.Gradient((15, 17))
    options = {"mu": rule, "sigma": problem.sigma}

    fast = iv.invert(problem.operator, problem.data, penalty=iv.L2(W), **options)
    plain = iv.invert(problem.operator.to_dense(), problem.data, penalty=iv.L2(W), **options)
    assert "dct" in fast.method
    assert error(fast.model, plain.model) < 1e-4


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "W",
    [iv.Gradient((4, 7)), iv.FirstDerivative((4, 7)), iv.Diagonal(np.arange(28.0).reshape(4, 7))],
)
def test_data_space_gives_the_dense_solution(dtype, W):
    A, d = random_problem(11, 28, dtype)
    problem = state(bare(A) @ iv.Reshape((4, 7), 28), d, iv.L2(), iv.L2(W), 1, {}).problem
    expansion = DataSpace.of(problem.system(problem.pieces(1.0))).expansion(d)
    filters = expansion.tikhonov(2.0)
    expected = damped(A, d, 2.0, W.to_dense())
    assert error(expansion.solution(filters), expected) < 1e-9
    assert expansion.penalty(filters) == pytest.approx(np.linalg.norm(W @ expected) ** 2)


@pytest.mark.parametrize("options", [{}, {"max_iterations": 1000}])
def test_tradeoff_curve_keeps_the_order_given(options):
    A, d = random_problem(20, 12)
    mus, W = [3.0, 0.0, 50.0], differences(12)
    curve = iv.tradeoff_curve(A, d, mus, penalty=iv.L2(W), **options)
    models = np.array([damped(A, d, mu, W) for mu in mus])
    np.testing.assert_array_equal(curve.mu, mus)
    np.testing.assert_allclose(curve.misfit, np.sum((models @ A.T - d) ** 2, axis=1), rtol=1e-7)
    np.testing.assert_allclose(curve.model_norm, np.linalg.norm(models @ W.T, axis=1), rtol=1e-7)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_krylov_space_is_grown_until_precise_data_are_not_overfitted(smooth, monkeypatch):
    monkeypatch.setattr(Problem, "expansion", lambda problem, max_factor_size: None)
    rng, G = np.random.default_rng(0), iv.Integration(iv.Grid(4000), np.linspace(1, 3999, 1500))
    d = G @ (1 + 0.2 * np.repeat(rng.normal(size=20), 200)) + 0.3 * rng.normal(size=1500)
    fit = iv.invert(G, d, sigma=0.3, penalty=iv.L2(iv.Gradient(4000) if smooth else None))
    assert 0.8 < fit.chi2 < 1.15  # the mu of least error gives 0.82 and 0.87
