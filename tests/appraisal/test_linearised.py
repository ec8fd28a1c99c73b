"""Results that are not least squares."""

import numpy as np
import pytest

import inverseops as iv
from inverseops.testing import check_operator
from tests.oracles import error, random_array, random_problem

G, D = random_problem(40, 20)


@pytest.mark.parametrize("small", [0, 5000])
@pytest.mark.parametrize(
    "terms",
    [
        {"penalty": iv.L1()},
        {"penalty": iv.TV()},
        {"penalty": iv.L1(iv.DFT(20))},
        {"penalty": iv.Cauchy(0.1, iv.Gradient(20))},
        {"penalty": iv.L1() + iv.L2(iv.Gradient(20))},
        {"misfit": iv.Huber(0.5)},
        {"bounds": (0, None), "penalty": iv.L2(iv.Gradient(20))},
        {"bounds": (0, None), "penalty": iv.TV()},
        {"bounds": (0, None), "penalty": iv.Prior(np.eye(20) + 1)},
    ],
)
def test_the_inverse_gives_the_model_back(set_sizes, small, terms):
    fit = iv.invert(G, D, sigma=0.1, mu=30, **terms)
    set_sizes(LONG=small or 1)
    a = iv.appraise(fit)
    assert a.linearised and "linearisation" in repr(a)
    assert error(a.inverse @ D, fit.model) < 5e-3
    assert np.array_equal(a.std() == 0, a.held)
    if not small:
        return
    check_operator(a.covariance)


@pytest.mark.parametrize("solver", [iv.fista, iv.admm])
@pytest.mark.parametrize("rows", [12, 40])
def test_active_bounds_leave_least_squares_on_the_rest(set_sizes, solver, rows):
    fit = solver(G[:rows], D[:rows], sigma=0.1, penalty=iv.L2(), mu=1, bounds=(-0.1, 0.9))
    set_sizes(MODERATE=1)
    a, free = iv.appraise(fit), (fit.model > -0.099) & (fit.model < 0.899)
    assert np.array_equal(a.held, ~free) and 0 < free.sum() < 20
    H = G[:rows, free].T @ G[:rows, free] / 0.01 + np.eye(free.sum())
    assert error(a.std()[free] ** 2, np.linalg.inv(H).diagonal()) < 1e-9
    assert not a.resolution_diagonal()[~free].any()


def test_a_model_of_zeros_is_held_whole():
    a = iv.appraise(iv.fista(G, D, mu=1e6, sigma=1))
    assert a.held.all() and not a.std().any() and a.degrees_of_freedom() == 0


def test_basis_pursuit_is_least_squares_on_its_support():
    A, model = random_array(0, (15, 30)), np.zeros(30)
    model[[3, 17]] = 1, -2
    a = iv.appraise(iv.minimum_norm(A, A @ model, penalty=iv.L1(), sigma=1))
    assert a.linearised
    assert error(a.resolution @ model, model) < 1e-3


@pytest.mark.parametrize("misfit", [iv.L1(), iv.Huber(0.3), iv.Cauchy(0.5)])
def test_outliers_do_not_set_robust_error_bars(misfit):
    A, d = random_array(0, (400, 3)), 0.2 * random_array(1, 400)
    d[:10] += 100
    a = iv.appraise(iv.invert(A, d, misfit=misfit, mu=0))
    assert a.std() == pytest.approx(1.1 * 0.2 / 400**0.5, rel=0.25)
    assert a.importance()[:10].max() < 0.05 * a.importance().mean()
