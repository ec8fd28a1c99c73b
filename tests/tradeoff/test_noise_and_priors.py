"""What the data are left to decide: the noise, its correlation, and a Matérn prior."""

import warnings

import numpy as np
import pytest
import scipy.signal
from scipy.optimize import minimize, minimize_scalar

import inverseops as iv
from inverseops.linalg._data_space import DataSpace
from inverseops.linalg._select import Workspace
from inverseops.tradeoff import _matern
from tests.oracles import bare, error, random_array


def blurred(n=400):
    truth = np.sin(np.arange(n) / 9) + np.sign(np.sin(np.arange(n) / 31))
    return iv.GaussianKernel(iv.Grid(n), alpha=0.1), truth, iv.L2(iv.Gradient(n))


def least_error(G, d, truth, penalty, mu):
    fits = (iv.invert(G, d, penalty=penalty, mu=m) for m in mu * np.logspace(-2, 2, 13))
    return min(error(fit.model, truth) for fit in fits)


def with_warnings(*arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as said:
        fit = iv.invert(*arguments, **options)
    return fit, " ".join(str(item.message) for item in said if item.category is iv.TradeoffWarning)


@pytest.mark.parametrize(("factor", "words"), [(2, "too large"), (0.5, "too small")])
def test_the_data_overrule_a_misjudged_sigma(factor, words):
    (G, truth, penalty), overruled = blurred(), 0
    for seed in range(10):
        d = G @ truth + 0.1 * random_array(seed, 400)
        right = with_warnings(G, d, sigma=0.1, penalty=penalty)[0]
        fit, said = with_warnings(G, d, sigma=0.1 * factor, penalty=penalty)
        widening = iv.appraise(fit).std() / iv.appraise(right).std()
        assert said
        assert widening.min() > 0.9  # Where the data do not settle it, the error bars are wider.
        overruled += (
            words in said
            and fit.noise == pytest.approx(0.1, rel=0.1)
            and error(fit.model, right.model) < 0.01
            and widening.max() < 1.1
        )
    assert overruled >= 6


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_correlated_errors_are_found_and_allowed_for(sigma):
    (G, truth, penalty), found, ratios = blurred(), 0, []
    for seed in range(10):
        noise = scipy.signal.lfilter([0.51**0.5], [1, -0.7], random_array(seed, 400))
        fit, said = with_warnings(G, d := G @ truth + 0.1 * noise, sigma=sigma, penalty=penalty)
        # Without sigma, a blur hides how strong the smooth part of the noise is.
        found += "correlated: by about " + "0.7" * bool(sigma) in said
        ratios.append(error(fit.model, truth) / least_error(G, d, truth, penalty, 0.1))
        assert sigma is None or fit.noise == pytest.approx(0.1, rel=0.2)
        lower, upper = iv.appraise(fit).interval()
        assert np.mean((lower < truth) & (truth < upper)) > 0.9
    assert found >= (10 if sigma else 7)
    assert sum(ratio < 1.15 for ratio in ratios) >= (3 if sigma else 10)
    assert max(ratios) < 1.25


def test_a_well_posed_system_is_not_damped():
    A, truth = random_array(0, (80, 80)), random_array(1, 80)
    d = A @ truth + 0.001 * random_array(2, 80)
    assert error(iv.invert(A, d, sigma=0.001).model, np.linalg.solve(A, d)) < 1e-4


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_evidence_maximises_the_marginal_likelihood(sigma):
    G, truth, _ = blurred(80)
    A, d = G.to_dense(), G @ truth + 0.1 * random_array(0, 80)

    def deviance(log_mu):
        S = (sigma or 1) ** 2 * np.eye(80) + A @ A.T / np.exp(log_mu)
        squares = d @ np.linalg.solve(S, d)
        return np.linalg.slogdet(S)[1] + (squares if sigma else 80 * np.log(squares))

    expected = np.exp(minimize_scalar(deviance, (-3, 0)).x)
    assert iv.invert(G, d, sigma=sigma, mu="evidence").mu == pytest.approx(expected, rel=1e-3)
    with pytest.raises(ValueError, match="Gaussian"):
        iv.invert(G, d, mu="evidence", penalty=iv.TV())


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_prior_without_sigma_finds_the_noise(unit):
    C = iv.GaussianCovariance(iv.Grid(200), unit, 15)
    d = unit * (np.sin(np.arange(200) / 15) + 0.05 * random_array(0, 200))
    fit = iv.invert(iv.Identity(200), d, penalty=iv.Prior(C))
    known = iv.invert(iv.Identity(200), d, penalty=iv.Prior(C), sigma=fit.noise)
    assert fit.noise == pytest.approx(0.05 * unit, rel=0.1)
    assert error(fit.model, known.model) < 1e-9
    assert error(iv.appraise(fit).std(), iv.appraise(known).std()) < 1e-9


def field(count=150):
    grid, rng = iv.Grid((24, 24)), np.random.default_rng(0)
    root = np.linalg.cholesky(iv.MaternCovariance(grid, 2, 5, 1.5).to_dense())
    G = iv.Interpolation(grid, rng.uniform(0, 24, (count, 2)))
    return grid, G, G @ (10 + root @ rng.normal(size=576)) + 0.2 * rng.normal(size=count)


@pytest.mark.parametrize(
    "given", [{}, {"std": 2}, {"length": 5}, {"sigma": 0.2}, {"std": 2, "sigma": 0.2}]
)
def test_matern_reaches_the_greatest_likelihood(given):
    grid, G, d = field()
    A, terms = G.to_dense(), {name: given.get(name) for name in ("std", "length")}
    fit = iv.invert(G, d, sigma=given.get("sigma"), penalty=iv.Matern(grid, nu=1.5, **terms))

    def covariances(logs):
        p = dict(zip(("std", "length", "sigma"), np.exp(logs), strict=False)) | given
        C = iv.MaternCovariance(grid, p["std"], p["length"], 1.5).to_dense() @ A.T
        return C, A @ C + p["sigma"] ** 2 * np.eye(len(d))

    def deviance(p):
        S = covariances(p[:3])[1]
        return np.linalg.slogdet(S)[1] + (d - p[3]) @ np.linalg.solve(S, d - p[3])

    found = [*np.log([fit.prior.std, fit.prior.length, fit.noise]), fit.prior.mean]
    assert deviance(found) < minimize(deviance, [0.7, 1.6, -1.6, 10], tol=1e-2).fun + 0.02
    C, S = covariances(found[:3])
    assert error(fit.model.ravel(), found[3] + C @ np.linalg.solve(S, d - found[3])) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_matern_without_a_matrix_agrees(seed, monkeypatch):
    grid, G, d = field(400)
    exact = iv.invert(G, d, penalty=iv.Matern(grid, nu=1.5))
    monkeypatch.setattr(_matern, "EXACT_DATA", 10)
    fit = iv.invert(bare(G.to_dense()), d, penalty=iv.Matern(grid, nu=1.5), rng=seed)
    assert fit.prior.mean == pytest.approx(exact.prior.mean, rel=0.05)
    assert fit.prior.length == pytest.approx(exact.prior.length, rel=0.25)
    assert fit.noise == pytest.approx(exact.noise, rel=0.15)


def test_matern_takes_bounds_and_says_what_the_data_leave_open():
    grid, G, d = field()
    assert iv.invert(G, d, penalty=iv.Matern(grid), bounds=(9, None)).model.min() == 9
    with pytest.warns(iv.TradeoffWarning, match="do not pin down"):
        iv.invert(G, random_array(0, 150), penalty=iv.Matern(grid))


@pytest.mark.parametrize("width", [3, 512])
@pytest.mark.parametrize("nu", [0.5, 1.2, np.inf])
def test_the_data_space_matrix_from_entries_is_that_from_products(nu, width, monkeypatch):
    monkeypatch.setattr("inverseops.linalg._data_space._WIDTH", width)
    grid = iv.Grid.from_edges(np.geomspace(1, 9, 14), np.arange(18.0))
    C = 3 * iv.MaternCovariance(grid, 1 + random_array(0, (13, 17)) ** 2, (2, 5), nu)
    A = iv.Diagonal(random_array(1, 7, complex)) @ iv.Interpolation(
        grid, 2 + random_array(2, (7, 2)) ** 2 % 6
    )
    factors = DataSpace(Workspace().system([A], [1.0], 1, complex), C)
    assert factors.local is not None
    assert error(factors.K, (A @ C @ A.H).to_dense()) < 1e-12


def test_tv_is_near_its_best_and_steady_across_seeds():
    G, truth, _ = blurred(200)
    d = G @ truth + 0.1 * random_array(0, 200)
    fits = [iv.invert(G, d, sigma=0.1, penalty=iv.TV(), rng=seed) for seed in range(3)]
    best = least_error(G, d, truth, iv.TV(), fits[0].mu * 0.01)
    assert max(error(fit.model, truth) for fit in fits) < 1.3 * best
    assert max(fit.mu for fit in fits) < 5 * min(fit.mu for fit in fits)


def test_with_bounds_mu_is_steady_and_fits_or_warns():
    problem = iv.problems.phillips(100)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fits = [
            iv.invert(problem.operator, problem.data, sigma=problem.sigma, bounds=(0, None), rng=k)
            for k in range(4)
        ]
    assert max(fit.mu for fit in fits) < 5 * min(fit.mu for fit in fits)
    assert said or max(fit.chi2 for fit in fits) < 1.6


def test_a_poorly_determined_mu_is_flagged():
    G, truth, penalty = blurred()
    assert "poorly" not in str(
        iv.invert(G, G @ truth + 0.1 * random_array(0, 400), penalty=penalty)
    )
    with warnings.catch_warnings(action="ignore"):
        assert "poorly" in str(iv.invert(iv.Diagonal(np.linspace(1, 2, 8)), random_array(0, 8)))


@pytest.mark.parametrize("penalty", [iv.L1(), iv.Lp(0.5), iv.L2()])
def test_irls_says_when_its_default_switches_a_penalty_off(penalty):
    with pytest.warns(UserWarning, match="no effect"):
        iv.irls(np.eye(3), [1, 2, 3], penalty=penalty)
