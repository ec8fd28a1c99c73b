"""Few data on many cells are exact; otherwise the standard errors are honest."""

import numpy as np
import pytest
from scipy.sparse.linalg import cg

import inverseops as iv
from tests.oracles import error, random_array


@pytest.fixture(autouse=True)
def no_factors_handed_on(set_sizes):
    set_sizes(KEPT_ENTRIES=0)


def rays(side, count):
    ends = side * np.random.default_rng(0).random((2, count, 2))
    return iv.StraightRays(iv.Grid((side, side)), *ends)


@pytest.mark.parametrize("kind", ["damping", "weights", "gradient", "both", "prior"])
def test_few_data_on_many_cells_are_exact(kind):
    G = rays(110, 25)
    weights = iv.Diagonal(1 + random_array(0, G.model_shape) ** 2 / 9)
    W = {
        "damping": iv.Identity(G.model_shape),
        "weights": weights,
        "both": iv.Gradient(G.model_shape) @ weights,
        "gradient": iv.Gradient(G.model_shape),
    }.get(kind)
    C = iv.GaussianCovariance(G.grid, 1, 9) + iv.Identity(G.model_shape)
    fit = iv.invert(G, np.ones(25), sigma=2, mu=3, penalty=iv.L2(W) if W else iv.Prior(C))
    a, spike = iv.appraise(fit), np.eye(1, 110**2, 5000)[0]
    std, errors = a.std(return_error=True)
    assert not errors.any()
    if W:
        column = cg(G.gram / 4 + 3 * W.gram, spike, rtol=1e-7)[0]
    else:
        K = (G @ C @ G.H).to_dense() + 12 * np.eye(25)
        column = C.matvec(spike - G.rmatvec(np.linalg.solve(K, G @ (C @ spike)))) / 3
    assert std.flat[5000] ** 2 == pytest.approx(column[5000], rel=1e-8)
    assert a.importance().sum() == pytest.approx(a.degrees_of_freedom())


@pytest.mark.parametrize("kind", ["damping", "gradient", "curvature", "prior"])
def test_estimates_have_honest_errors(set_sizes, kind):
    G = rays(24, 400)
    penalty = {
        "damping": iv.L2(),
        "gradient": iv.L2(iv.Gradient(G.model_shape)),
        "curvature": iv.L2(iv.Laplacian(G.model_shape)),
        "prior": iv.Prior(iv.GaussianCovariance(G.grid, 1, 1.5)),
    }[kind]
    fit = iv.invert(G, np.ones(400), sigma=1, mu=10, penalty=penalty)
    methods = "std", "noise_std", "resolution_diagonal", "importance"
    exact, a = iv.appraise(fit), iv.appraise(fit, samples=100)
    truths = [getattr(exact, method)() for method in methods]
    set_sizes(LONG=1)
    for method, truth in zip(methods, truths, strict=True):
        values, errors = getattr(a, method)(return_error=True)
        assert np.linalg.norm(errors) == pytest.approx(np.linalg.norm(values - truth), rel=0.25)
    assert error(a.std(), truths[0]) < 1.1 / 200**0.5
    assert a.degrees_of_freedom() == pytest.approx(exact.degrees_of_freedom(), rel=0.05)
    assert np.array_equal(iv.appraise(fit, samples=100).std(), a.std())


def test_without_sigma_a_few_probes_set_the_scale(set_sizes):
    G = rays(24, 900)
    fit = iv.tikhonov(G, random_array(0, 900), mu=10)
    exact = iv.appraise(fit).covariance @ np.ones(576)
    set_sizes(LONG=1)
    assert error(iv.appraise(fit).covariance @ np.ones(576), exact) < 0.02


def test_progress_is_shown_on_request(capsys):
    iv.appraise(iv.cgls(np.eye(3), np.ones(3), sigma=1), progress=True).std()
    assert "3/3" in capsys.readouterr().err


def test_a_solve_that_cannot_converge_says_so(set_sizes):
    set_sizes(LONG=1)
    D = iv.FirstDerivative(8)
    a = iv.appraise(
        iv.tikhonov(iv.Matrix(D.to_dense()), np.ones(7), sigma=1, mu=1, penalty=iv.L2(D))
    )
    with pytest.warns(iv.ConvergenceWarning, match="almost free"):
        a.covariance @ np.arange(8.0)
