"""The rules on sparse factors at a few values of mu, against the dense spectrum."""

import itertools
import warnings

import numpy as np
import pytest

import inverseops as iv
from inverseops.objective._problem import Problem
from inverseops.tradeoff import _choice

SHAPE = 21, 24
TRUTH = np.outer(np.cos(np.arange(21) / 3), np.sin(np.arange(24) / 4))


def survey(seed, count, level, spread=0.0):
    rng = np.random.default_rng(seed)
    G = iv.Interpolation(iv.Grid(SHAPE), rng.uniform(0, SHAPE, (count, 2)))
    sigma = level * np.exp(spread * rng.uniform(-1, 1, count))
    return G, G @ TRUTH + sigma * rng.normal(size=count), sigma


@pytest.fixture
def on_sparse_factors(monkeypatch):
    def invert(*arguments, **options):
        families, settle = [], _choice.settle
        with monkeypatch.context() as patch:
            patch.setattr(Problem, "expansion", lambda *_: None)
            patch.setattr(_choice, "settle", lambda f, *a: (families.append(f), settle(f, *a))[1])
            fit = iv.invert(*arguments, **options)
        assert type(families[0]).__name__ == "ShiftedFamily"
        return fit

    return invert


@pytest.mark.parametrize("rule", ["auto", "evidence"])
@pytest.mark.parametrize("level", [1e-3, 1e-4])
def test_very_precise_data_of_uneven_errors(rule, level, on_sparse_factors):
    W, ratios = iv.Gradient(SHAPE), []
    for seed in range(6):
        G, d, sigma = survey(seed, 1500, level, spread=2.5)
        options = {"sigma": sigma, "penalty": iv.L2(W), "mu": rule}
        fit, exact = on_sparse_factors(G, d + 40, **options), iv.invert(G, d + 40, **options)
        ratios.append(np.divide(*(np.linalg.norm(f.model - 40 - TRUTH) for f in (fit, exact))))

        # The search came down from a far larger mu, and must still know the curve up there.
        A, b, curve = G.to_dense() / sigma[:, None], d / sigma, fit.tradeoff
        for mu, chi2 in zip(curve.mu[5::5], curve.chi2[5::5], strict=True):
            x = np.linalg.solve(A.T @ A + mu * W.gram.to_dense(), A.T @ b)
            assert chi2 == pytest.approx(np.mean((A @ x - b) ** 2), rel=0.05)
    assert np.mean(ratios) < 1.05


@pytest.mark.filterwarnings("ignore:The optimum of 'auto' is at the small end")
@pytest.mark.parametrize("seed", range(12))
def test_a_few_noisy_data_about_a_large_mean_are_not_taken_for_noise(seed, on_sparse_factors):
    G, d, _ = survey(seed, 60, 0.3)
    penalty = iv.L2(iv.Gradient(SHAPE))
    fits = on_sparse_factors(G, d + 40, penalty=penalty), iv.invert(G, d + 40, penalty=penalty)
    found, exact = (np.linalg.norm(fit.model - 40 - TRUTH) for fit in fits)
    assert found < 1.1 * exact


@pytest.mark.parametrize("rule", ["auto", "gcv", "evidence"])
def test_a_fit_that_leaves_no_residual_to_show_the_noise_says_so(rule, on_sparse_factors):
    W, interpolating = iv.Gradient(SHAPE), 0
    for seed, invert in itertools.product(range(8), (iv.invert, on_sparse_factors)):
        G, d, _ = survey(seed, 60, 1e-3)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            mu, A = invert(G, d, penalty=iv.L2(W), mu=rule).mu, G.to_dense()
        basis = np.linalg.qr(np.vstack([A, mu**0.5 * W.to_dense()]))[0]
        if 60 - np.sum(basis[:60] ** 2) < 0.2:
            interpolating += 1
            assert any("small end" in str(warning.message) for warning in said)
    assert interpolating >= 4
