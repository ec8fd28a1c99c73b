"""Error bars and feasibility where bounds, counts or a fitted mean take part."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv
from tests.oracles import random_array


@pytest.mark.parametrize("rate", [0.5, 1, 3, 30])
def test_intervals_of_counts_cover_at_any_level_of_light(rate):
    d = np.random.default_rng(1).poisson(rate, 600)
    fit = iv.invert(iv.Identity(600), d, misfit=iv.Poisson(), mu=0, bounds=(0, None))
    lower, upper = iv.appraise(fit).interval(0.95)
    assert np.mean((lower <= rate) & (rate <= upper)) > 0.92
    assert np.median(upper - lower) < 1.2 * 2 * 1.96 * (rate + 1) ** 0.5


def test_a_fitted_mean_gives_the_variance_of_ordinary_kriging():
    grid, cells = iv.Grid(60), np.arange(3, 40, 3)
    prior = iv.Matern(grid, std=0.5, length=6, nu=1.5)
    fit = iv.invert(iv.Sampling(60, cells), 9 + random_array(0, 13) / 2, sigma=0.3, penalty=prior)
    C = iv.MaternCovariance(grid, 0.5, 6, 1.5).to_dense()
    K = np.block(
        [[C[np.ix_(cells, cells)] + 0.09 * np.eye(13), np.ones((13, 1))], [np.ones(13), 0]]
    )
    c = np.vstack([C[cells], np.ones(60)])
    assert_allclose(iv.appraise(fit).std() ** 2, 0.25 - np.sum(c * np.linalg.solve(K, c), 0), 1e-6)


def test_data_that_l1_fits_exactly_keep_their_errors():
    fit = iv.invert(np.eye(20), 5 + random_array(0, 20), sigma=0.1, misfit=iv.L1(), mu=0.01)
    assert_allclose(iv.appraise(fit).std(), 0.1, rtol=0.3)


@pytest.mark.parametrize("size", [1e-21, 1, 1e10, 1e21])
@pytest.mark.parametrize("unit", [1, 1e-10])
def test_feasibility_does_not_depend_on_units(size, unit):
    G, row = np.diag([1, unit]), [1, unit]
    box = {"mu": 0, "bounds": (0, [size, 9 * size / unit])}
    fit = iv.invert(
        G, [size / 2, 4 * size], constraints=iv.Constraint(row, 5 * size, 5 * size), **box
    )
    assert_allclose(G @ fit.model / size, [0.75, 4.25], rtol=1e-3)
    with pytest.raises(ValueError, match="infeasible"):
        iv.invert(G, [size, size], constraints=iv.Constraint(row, 11 * size), **box)
