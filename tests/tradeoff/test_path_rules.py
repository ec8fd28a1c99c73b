"""Rules for mu on sparse, blocky, robust and bounded problems."""

import numpy as np
import pytest

import inverseops as iv
from inverseops import problems
from tests.oracles import damped, error, random_array, random_problem

TRUTH = np.zeros(60)
TRUTH[10:16], TRUTH[40:44] = 1, 2
A = random_array(0, (50, 60))
DATA = A @ TRUTH + 0.3 * random_array(1, 50)
SETTINGS = {
    "sparse": {"penalty": iv.L1()},
    "blocky": {"penalty": iv.TV()},
    "bounded": {"bounds": (0, None)},
}


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("scale", [1, 1e-10])
def test_discrepancy(setting, scale):
    fit = iv.invert(A, scale * DATA, sigma=0.3 * scale, mu="discrepancy", **SETTINGS[setting])
    assert fit.converged
    assert fit.chi2 == pytest.approx(1, abs=2e-3)
    assert np.all(np.diff(fit.tradeoff.mu) > 0)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("options", [{}, {"mu": "gcv"}])
def test_cross_validation_comes_near_the_best_mu(setting, options):
    fit = iv.invert(A, DATA, **SETTINGS[setting], **options)
    models = (iv.invert(A, DATA, mu=mu, **SETTINGS[setting]).model for mu in np.logspace(-1, 2, 7))
    assert error(fit.model, TRUTH) < 2 * min(error(model, TRUTH) for model in models)


@pytest.mark.parametrize("options", [{"penalty": iv.TV()}, {"bounds": (0, None)}])
def test_the_corner_lies_where_the_noise_is_reached(options):
    problem = problems.gravity(60)
    fit = iv.invert(problem.operator, problem.data, sigma=problem.sigma, mu="lcurve", **options)
    noise = (problem.data - problem.operator @ problem.true_model) / problem.sigma
    assert fit.chi2 == pytest.approx(np.mean(noise**2), rel=0.3)
    assert error(fit.model, problem.true_model) < 0.3


@pytest.mark.parametrize("misfit", [iv.L1(), iv.Huber(1.345), iv.Cauchy(2.4)])
@pytest.mark.parametrize("sigma", [0.05, None])
def test_outliers_do_not_sway_the_choice(misfit, sigma):
    truth = np.sin(np.linspace(0, 6, 150))
    d = truth + 0.05 * random_array(2, 150)
    d[7::15] += 5
    penalty = iv.L2(iv.SecondDerivative(150))
    fit = iv.invert(iv.Identity(150), d, sigma=sigma, misfit=misfit, penalty=penalty)
    assert error(fit.model, truth) < (0.06 if sigma else 0.15)


@pytest.mark.parametrize("rule", ["auto", "discrepancy"])
def test_a_misfit_out_of_reach(rule):
    with pytest.warns(iv.TradeoffWarning, match="out of reach"):
        fit = iv.invert(
            A[:, :30],
            A[:, :30] @ TRUTH[:30] + 0.3 * random_array(1, 50),
            sigma=0.03,
            mu=rule,
            penalty=iv.L1(),
        )
    assert error(fit.model, TRUTH[:30]) < 0.15


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_reference_that_already_fits(setting):
    with pytest.warns(iv.TradeoffWarning, match="already fits"):
        fit = iv.invert(A, DATA, sigma=100, mu="discrepancy", **SETTINGS[setting])
    assert np.ptp(fit.model) < 1e-2


def test_a_path_gives_the_separate_solves():
    mus = [1.0, 30.0, 5.0]
    curve = iv.tradeoff_curve(A, DATA, mus, penalty=iv.TV())
    fits = [iv.irls(A, DATA, mu=mu, penalty=iv.TV()) for mu in mus]
    np.testing.assert_allclose(curve.misfit, [fit.misfit for fit in fits], rtol=1e-3)
    np.testing.assert_allclose(curve.model_norm, [fit.penalty for fit in fits], rtol=1e-3)


def test_a_choice_repeats_exactly():
    first, second = (iv.fista(A, DATA) for _ in range(2))
    np.testing.assert_array_equal(first.model, second.model)
    assert error(first.model, TRUTH) < error(damped(A, DATA, 1), TRUTH) / 3


@pytest.mark.parametrize("rule", ["auto", "discrepancy"])
def test_a_robust_misfit_does_not_make_outliers_of_good_data(rule):
    G, rng = iv.Gradient((16, 16)), np.random.default_rng(0)
    d = G @ problems.deblurring(16).true_model + 1e-3 * rng.normal(size=G.data_shape)
    fit = iv.invert(G, d, sigma=1e-3, misfit=iv.Huber(1.3), penalty=iv.L2(G), mu=rule)
    assert 0.95 < fit.chi2 < 1.3


def test_cross_validation_lands_between_its_strides():
    A, d = random_problem(400, 60)
    fits = [iv.invert(A, d * scale, penalty=iv.L1(), mu="gcv") for scale in (1, 7)]
    assert fits[1].mu == pytest.approx(7 * fits[0].mu, rel=1e-3)
    strides = np.log(fits[0].tradeoff.mu / fits[0].mu) / np.log(2.5)
    assert len(strides) >= 4
    assert np.count_nonzero(np.abs(strides - strides.round()) > 1e-3) == len(strides) - 1
