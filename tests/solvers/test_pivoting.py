"""Batches under bounds and constraints, against SciPy and CVXPY."""

import numpy as np
import pytest
import scipy.optimize

import inverseops as iv
from tests.oracles import cvxpy_minimum, error, random_array


def mixtures(count, seed=0):
    rng = np.random.default_rng(seed)
    E = 0.5 + 0.05 * np.cumsum(rng.random((61, count)) - 0.5, axis=0)
    return E, E @ rng.dirichlet(np.full(count, 0.4), 83).T + rng.normal(0, 0.02, (61, 83))


@pytest.mark.parametrize("count", [1, 4, 23])
@pytest.mark.parametrize("units", [0, 5])
def test_non_negative_shares_are_those_of_scipy(count, units):
    (E, Y), scale = mixtures(count), np.logspace(-units, units, count)
    fit = iv.invert(E * scale, Y, mu=0, bounds=(0, None))
    expected = np.transpose([scipy.optimize.nnls(E, y)[0] for y in Y.T])
    assert (fit.method, fit.converged) == ("block pivoting", True)
    assert error(fit.model * scale[:, None], expected) < 1e-9
    assert ((fit.model == 0) == (expected == 0)).all()
    assert error(fit[5].model, fit.model[:, 5]) < 1e-14


@pytest.mark.parametrize("mu", [0, 0.3])
def test_bounds_and_constraints_of_every_kind(mu):
    cp = pytest.importorskip("cvxpy")
    (E, Y), C, reference = mixtures(6), random_array(1, (2, 6)), np.full(6, 0.1)
    upper = np.linspace(0.4, 0.9, 6)
    limits = [iv.Constraint(np.ones(6), 1, 1), iv.Constraint(C, [-0.3, -np.inf], 0.4)]
    options = {"bounds": (0, upper), "constraints": limits, "reference": reference}
    fit = iv.invert(E, Y, sigma=0.5, mu=mu, **options)
    assert (fit.method, fit.converged) == ("block pivoting", True)
    for j in range(0, 83, 12):
        least, model = cvxpy_minimum(
            lambda m, y=Y[:, j]: 4 * cp.sum_squares(E @ m - y) + mu * cp.sum_squares(m - reference),
            6,
            constraints=lambda m: [
                m >= 0,
                m <= upper,
                cp.sum(m) == 1,
                C @ m <= 0.4,
                C[0] @ m >= -0.3,
            ],
        )
        assert fit.objective[j] == pytest.approx(least, rel=1e-6)
        assert error(fit.model[:, j], model) < 1e-3


def test_shares_that_are_not_unique_go_the_plain_way():
    E, Y = mixtures(4)
    E = np.c_[E, E[:, 0]]
    fit = iv.invert(E, Y[:, :5], mu=0, bounds=(0, None))
    assert fit.converged and fit.method != "block pivoting"
    expected = [scipy.optimize.nnls(E, y)[1] ** 2 for y in Y.T[:5]]
    assert fit.objective == pytest.approx(expected, rel=2e-5)


def test_exact_and_empty_columns():
    E, shares = mixtures(5)[0], np.maximum(random_array(0, (5, 40)), 0) * (np.arange(40) > 2)
    fit = iv.invert(E, E @ shares, mu=0, bounds=(0, None))
    assert (fit.method, fit.converged) == ("block pivoting", True)
    assert error(fit.model, shares) < 1e-10


@pytest.mark.parametrize("apart", [1e-3, 1e-6, 1e-9])
def test_members_that_are_nearly_alike_still_sum_to_one(apart):
    E, Y = mixtures(4)
    E[:, 1] = E[:, 0] + apart * random_array(0, len(E))
    fit = iv.invert(
        E, Y[:, :6], mu=0, bounds=(0, None), constraints=iv.Constraint(np.ones(4), 1, 1)
    )
    tall = np.r_[E, np.full((1, 4), 1e5)]
    expected = [scipy.optimize.nnls(tall, np.r_[y, 1e5])[1] ** 2 for y in Y.T[:6]]
    assert fit.converged
    assert fit.model.sum(axis=0) == pytest.approx(1, abs=1e-6)
    assert fit.objective == pytest.approx(expected, rel=2e-5)
