"""Sparse sources from counts over a background."""

import cvxpy
import numpy as np
import pytest

import inverseops as iv


@pytest.mark.parametrize(("size", "background"), [(2003, 0.05), (1801, 3.0)])
def test_the_scaled_gradient_reaches_the_least_deviance(size, background):
    rng, G = np.random.default_rng(size), iv.Convolution(size, [0.1, 0.2, 0.4, 0.2, 0.1])
    counts = rng.poisson(G @ (200 * rng.random(size) ** 3 * (rng.random(size) < 0.03)) + background)
    terms = {"misfit": iv.Poisson(background), "penalty": iv.L1(), "bounds": (0, None)}
    fit = iv.invert(G, counts, mu=0.5, **terms)
    m = cvxpy.Variable(size, nonneg=True)
    deviance = 2 * cvxpy.sum(cvxpy.kl_div(counts, G.to_sparse() @ m + background))
    least = cvxpy.Problem(cvxpy.Minimize(deviance + 0.5 * cvxpy.sum(m))).solve(cvxpy.CLARABEL)
    assert (fit.method, fit.converged) == ("scaled fista", True)
    assert fit.objective == pytest.approx(least, rel=1e-4)
