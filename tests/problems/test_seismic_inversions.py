"""PyLops' operators through our solvers, rules for mu and appraisal."""

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose

import inverseops as iv
from inverseops import problems


def correlation(image, truth):
    return np.vdot(image, truth) / np.linalg.norm(image) / np.linalg.norm(truth)


def test_least_squares_migration_beats_the_adjoint_image():
    p = problems.migration(24, sources=3, receivers=10)
    fit = iv.invert(p.operator, p.data, sigma=p.sigma)
    assert fit.chi2 == pytest.approx(1, abs=0.15)
    assert correlation(fit.model, p.true_model) > 0.95
    assert correlation(p.operator.H @ p.data, p.true_model) < 0.7


def test_avo_under_a_prior_has_the_dense_posterior():
    p = problems.avo(40)
    layers = iv.ExponentialCovariance(iv.Grid(40), 1, 12)
    C = iv.Kronecker(layers, iv.Diagonal(np.square([0.08, 0.1, 0.03])))
    fit = iv.invert(p.operator, p.data, sigma=p.sigma, penalty=iv.Prior(C))
    A = p.operator.to_dense() / p.sigma
    posterior = np.linalg.inv(A.T @ A + np.linalg.inv(C.to_dense()))
    assert_allclose(fit.model.ravel(), posterior @ A.T @ p.data.ravel() / p.sigma, atol=1e-6)
    assert_allclose(iv.appraise(fit).std().ravel(), np.sqrt(posterior.diagonal()), rtol=1e-6)


def test_a_sparse_radon_transform_focuses_each_event():
    p = problems.radon(64, offsets=12, curvatures=6)
    model = iv.invert(p.operator, p.data, sigma=p.sigma, penalty=iv.L1()).model
    assert set(np.argsort(abs(model).ravel())[-4:]) == set(np.flatnonzero(p.true_model))


def test_sparse_wavelets_sharpen_the_image():
    p, plain = problems.wavelet_deblurring(48, width=1), problems.deblurring(48, width=1)
    fit = iv.invert(p.operator, p.data, sigma=p.sigma, penalty=iv.L1())
    assert fit.chi2 == pytest.approx(1, abs=0.01)
    blurred_error = np.linalg.norm(plain.data - plain.true_model)
    assert np.linalg.norm(fit.model - p.true_model) < 0.8 * blurred_error


@pytest.mark.parametrize("rule", ["auto", "discrepancy", "gcv", "lcurve"])
def test_rules_choose_the_same_mu_as_for_the_matrix(rule):
    G, W = pylops.CausalIntegration(60), pylops.FirstDerivative(60, kind="forward")
    d = G @ np.sin(np.arange(60) / 5) + 0.1 * np.random.default_rng(0).normal(size=60)
    foreign = iv.invert(G, d, sigma=0.1, mu=rule, penalty=iv.L2(W))
    dense = iv.invert(G.todense(), d, sigma=0.1, mu=rule, penalty=iv.L2(W.todense()))
    assert foreign.mu == pytest.approx(dense.mu, rel=1e-4)
    assert_allclose(iv.appraise(foreign).std(), iv.appraise(dense).std(), rtol=1e-4)
