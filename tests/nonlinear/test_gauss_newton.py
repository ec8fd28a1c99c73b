"""Gauss-Newton against SciPy's minimisers, and its contract with the caller."""

import math
import pickle
import time

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import inverseops as iv
from benchmarks.curves import CURVES, against_curve_fit

rng = np.random.default_rng(0)
N, SIGMA = 12, 0.05
X = np.linspace(0, 1, N)
A = np.exp(-(((np.linspace(0, 1, 30)[:, None] - X) / 0.12) ** 2))
DATA = A @ np.exp(1.5 * np.sin(5 * X)) + SIGMA * rng.normal(size=30)
F, D = iv.Matrix(A) @ iv.Exp(N), np.diff(np.eye(N), axis=0)
C = np.exp(-np.abs(X[:, None] - X) / 0.3)
SMOOTH = {"sigma": SIGMA, "penalty": iv.L2(D), "start": 0}


def residual(m):
    return (A @ np.exp(m) - DATA) / SIGMA


def least_squares(function, start, **options):
    return scipy.optimize.least_squares(function, start, "cs", xtol=1e-14, ftol=1e-14, **options)


@pytest.mark.parametrize("name", sorted(set(CURVES) - {"MGH09", "MGH10"}))  # those two are slow
def test_classic_curve_fits_match_scipy(name):
    fit, model_error, std_error = against_curve_fit(CURVES[name])
    assert fit.converged
    assert max(model_error, std_error) < 1e-5


@pytest.mark.parametrize("start", [0, -3, 3])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-0.5, 1.2)])
@pytest.mark.parametrize("prior", [False, True])
def test_the_penalty_acts_on_the_model(start, bounds, prior):
    W, penalty = (np.linalg.cholesky(np.linalg.inv(C)).T, iv.Prior(C)) if prior else (D, iv.L2(D))
    best = least_squares(lambda m: np.r_[residual(m), 3 * W @ (m - X)], X, bounds=bounds)
    fit = iv.invert(
        F, DATA, sigma=SIGMA, mu=9, penalty=penalty, reference=X, start=start, bounds=bounds
    )
    assert fit.converged
    assert_allclose(fit.objective, 2 * best.cost, rtol=1e-4)
    assert_allclose(fit.model, best.x, atol=2e-3)
    assert_allclose(fit.penalty, np.sum((W @ (fit.model - X)) ** 2), rtol=1e-3)
    assert_allclose(fit.predicted, A @ np.exp(fit.model))
    assert_allclose(fit.chi2, np.mean(residual(fit.model) ** 2))
    assert prior or (np.diff(fit.history) <= 1e-12 * fit.objective).all()
    if np.isinf(bounds[0]):
        std = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
        assert_allclose(iv.appraise(pickle.loads(pickle.dumps(fit))).std(), std, rtol=1e-3)


def test_a_robust_misfit():
    d, x = np.where(np.arange(30) == 7, 40, 2 * np.exp(0.1 * np.arange(30))), np.arange(30)
    curve = iv.Exp(30) @ iv.Matrix(np.c_[np.ones(30), x])
    best = least_squares(lambda m: np.exp(m[0] + m[1] * x) - d, [1, 0.1], loss="huber")
    fit = iv.invert(curve, d, mu=0, misfit=iv.Huber(1), start=0)
    assert_allclose(fit.objective, 2 * best.cost, rtol=1e-4)
    assert fit.data_weights.argmin() == 7


def test_a_sparse_penalty_meets_its_optimality_conditions():
    fit = iv.invert(F, DATA, sigma=SIGMA, mu=2000, penalty=iv.L1(), start=0.1)
    gradient, zero = 2 * np.exp(fit.model) * (A.T @ residual(fit.model)) / SIGMA, fit.model == 0
    assert 0 < zero.sum() < N
    assert (np.abs(gradient[zero]) <= 2000).all()
    assert_allclose(gradient[~zero], -2000 * np.sign(fit.model[~zero]), rtol=0.02)


@pytest.mark.parametrize("rule", ["auto", "discrepancy", "evidence", "gcv"])
def test_a_rule_ends_at_its_choice_for_the_last_linearisation(rule):
    mus = []
    fit = iv.invert(F, DATA, mu=rule, callback=lambda state: mus.append(state.mu), **SMOOTH)
    J = F.jacobian(fit.model)
    linear = iv.invert(J, fit.residual + J @ fit.model, mu=rule, **SMOOTH)
    assert fit.converged
    assert fit.tradeoff.chosen == fit.mu < mus[0] / 10
    assert_allclose(fit.mu, linear.mu, rtol=0.02)
    assert_allclose(fit.model, linear.model, atol=1e-2)


def test_a_fitted_prior_is_that_of_the_last_linearisation():
    options = {"sigma": SIGMA, "penalty": iv.Matern(iv.Grid.from_centers(X), nu=2.5), "start": 0}
    fit = iv.invert(F, DATA, **options)
    J = F.jacobian(fit.model)
    linear = iv.invert(J, fit.residual + J @ fit.model, **options)
    assert fit.converged
    assert_allclose(fit.prior.length, linear.prior.length, rtol=0.02)
    assert_allclose(fit.model, linear.model, atol=1e-2)


def test_a_rule_warns_once_of_what_it_cannot_reach():
    with pytest.warns(iv.TradeoffWarning) as caught:
        iv.invert(F, DATA, **SMOOTH | {"mu": "discrepancy", "sigma": SIGMA / 20})
    assert len(caught) == 1


@pytest.mark.parametrize("mu", [0, 1e-12])
@pytest.mark.parametrize("log", [np.log, lambda m: [math.log(m[0])]], ids=["NaN", "raises"])
def test_a_failure_shortens_the_step_and_at_the_start_is_an_error(log, mu):
    logarithm = iv.NonlinearOperator(log, lambda m: [1 / m], 1, 1)
    assert_allclose(iv.invert(logarithm, [-5], mu=mu, start=10).model, np.exp(-5))
    with pytest.raises(ValueError, match="fails at the start"):
        iv.invert(logarithm, [-5], mu=mu, start=-1)


def test_a_wrong_jacobian_is_refused_or_else_never_converges():
    wrong = iv.NonlinearOperator(F, lambda m: -F.jacobian(m), N, 30)
    with pytest.raises(ValueError, match="wrong sign"):
        iv.invert(wrong, DATA, mu=1, **SMOOTH)
    with pytest.warns(iv.ConvergenceWarning, match="no step lowers J"):
        assert not iv.invert(wrong, DATA, mu=1, check_adjoint=False, **SMOOTH).converged


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_units_do_not_matter(unit):
    expected = iv.invert(F, DATA, mu=1, **SMOOTH).model
    fit = iv.invert(
        unit * F @ (unit * iv.Identity(N)),
        unit * DATA,
        sigma=unit * SIGMA,
        mu=unit**2,
        penalty=iv.L2(D),
        start=0,
    )
    assert_allclose(unit * fit.model, expected, atol=1e-6)


def test_exact_data_single_precision_and_complex_data():
    G, truth = iv.Matrix(A[:, :3] + 1j * A[:, 3:6]) @ iv.Exp(3), np.array([1, -1, 0.5])
    for start, dtype in (0, np.complex128), (0, np.complex64), (0j, np.complex128):
        fit = iv.invert(G, G(truth).astype(dtype), mu=0, start=start)
        assert fit.converged
        assert fit.model.dtype == (
            dtype if start == 0 and isinstance(start, complex) else np.finfo(dtype).dtype
        )
        assert_allclose(fit.model, truth, atol=100 * np.finfo(dtype).eps)


def test_limits_callbacks_and_going_on():
    whole = iv.invert(F, DATA, mu=1, **SMOOTH)
    for limit in 0, 2:
        with pytest.warns(iv.ConvergenceWarning, match="max_iterations"):
            part = iv.invert(F, DATA, mu=1, max_iterations=limit, **SMOOTH)
        assert_allclose(part.history, whole.history[: limit + 1])
    stopped = iv.invert(F, DATA, mu=1, callback=lambda state: state.iteration == 2, **SMOOTH)
    assert stopped.status is iv.Status.STOPPED
    assert_allclose(stopped.model, part.model)
    assert_allclose(
        iv.invert(F, DATA, mu=1, **SMOOTH | {"start": part}).model, whole.model, atol=1e-4
    )


def test_max_seconds_returns_the_best_so_far():
    with pytest.warns(iv.ConvergenceWarning):
        fit = iv.gauss_newton(
            F, DATA, mu=1, max_seconds=0.5, callback=lambda _: time.sleep(0.5), **SMOOTH
        )
    assert (fit.converged, fit.iterations) == (False, 1)
    assert fit.objective < fit.history[0]


def test_ctrl_c_carries_the_last_model():
    seen = []

    def interrupt(state):
        seen.append(state.model)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        iv.invert(F, DATA, mu=1, callback=interrupt, **SMOOTH)
    assert caught.value.result.status is iv.Status.INTERRUPTED
    assert_allclose(caught.value.result.predicted, F(seen[0]))


@pytest.mark.parametrize(
    ("forward", "options", "message"),
    [
        (F, {}, "first guess"),
        (F, {"start": np.ones(3)}, "start must be"),
        (F, {"start": 0, "x0": 0}, "Did you mean 'start'"),
        (F, {"start": 0, "max_seconds": -1}, "max_seconds"),
        (F, {"start": 0, "rtol": "tight"}, "rtol"),
        (np.exp, {"start": 0}, "NonlinearOperator"),
    ],
)
def test_mistakes_are_named(forward, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        iv.gauss_newton(forward, DATA, **options)


def test_a_linear_operator_goes_to_invert():
    assert_allclose(iv.gauss_newton(A, DATA, mu=0).model, np.linalg.lstsq(A, DATA)[0])
