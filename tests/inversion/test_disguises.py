"""`converged` is true, whatever the units, weights, baseline, size, form or precision."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import inverseops as iv
from benchmarks import disguises
from tests.oracles import bare, damped, error, random_array, random_problem


def check(case):
    outcome, facts = case.judged()
    allowed = {"right"} if case.solver in (iv.invert, iv.tikhonov) else {"right", "says so"}
    assert outcome in allowed, f"{case.label}: {facts}"


@settings(max_examples=300)
@given(st.integers(0, 2999))
def test_small_problems(seed):
    check(disguises.draw(seed))


@pytest.mark.parametrize("size", disguises.MEDIUM + disguises.LARGE)
def test_squares_on_both_sides_of_every_size(size):
    cases = (disguises.draw(seed, (size,)) for seed in range(100))
    for _ in range(4):
        check(next(case for case in cases if case.unique))


def test_without_any_factorisation(set_sizes):
    set_sizes(is_small=lambda *sizes: False, LONG=np.inf)
    outcomes = [disguises.draw(seed, (40,)).judged()[0] for seed in range(40)]
    assert "wrong" not in outcomes
    assert outcomes.count("right") >= 32


@pytest.mark.parametrize("seed", range(60))
def test_error_bars_and_constraints(seed):
    outcome, facts = disguises.limited(seed).judged()
    assert outcome == "right", facts


def clock_time():
    seconds = 1.7e9 + np.linspace(0, 86400, 100)
    d = 5 + 7e-4 * (seconds - 1.7e9) + 0.5 * random_array(1, 100)
    slope, level = np.polyfit(seconds - 1.7e9, d, 1)
    return np.c_[np.ones(100), seconds], d, np.array([level - 1.7e9 * slope, slope])


@pytest.mark.parametrize("form", [np.asarray, bare, scipy.sparse.csr_array])
@pytest.mark.parametrize("bounds", [None, ([-np.inf, 0], None)])
def test_a_regression_on_clock_time(form, bounds):
    A, d, expected = clock_time()
    np.testing.assert_allclose(iv.invert(form(A), d, mu=0, bounds=bounds).model, expected, 1e-8)


@pytest.mark.parametrize("solver", [iv.steepest_descent, iv.fista])
def test_a_solver_that_cannot_get_there_names_the_way_out(solver):
    with pytest.warns(iv.ConvergenceWarning, match="use invert"):
        assert not solver(*clock_time()[:2], mu=0).converged


@pytest.mark.parametrize("size", [100, 10_002])
@pytest.mark.parametrize("rtol", [None, 1e-6])
@pytest.mark.parametrize("weak", [1e-2, 1e-4])
def test_two_scales_that_no_column_shows(size, rtol, weak):
    G = iv.Diagonal(np.repeat([1, weak], size // 2)) @ iv.DCT(size)
    G, truth = iv.FunctionOperator(G.matvec, G.rmatvec, size, size), random_array(0, size)
    assert error(iv.cgls(G, G @ truth, rtol=rtol).model, truth) < 1e-6


def test_cgls_takes_the_textbook_steps():
    A, d = random_problem(40, 20)
    A, seen = A * np.logspace(0, 1.5, 20), []
    iv.cgls(A, d, callback=lambda state: seen.append(state.model))
    krylov = [A.T @ d]
    for model in seen[:6]:
        Q = np.linalg.qr(np.array(krylov).T)[0]
        assert error(model, Q @ np.linalg.lstsq(A @ Q, d)[0]) < 1e-9
        krylov.append(A.T @ (A @ Q[:, -1]))


def test_an_exact_last_step_counts():
    A, d = random_problem(9, 3)
    assert iv.cgls(A, d, max_iterations=3).converged


@pytest.mark.parametrize("options", [{"start": np.ones(60)}, {"preconditioner": np.arange(1, 61)}])
def test_nothing_runs_on_past_max_iterations(options):
    A, d = random_problem(30, 60)
    with pytest.warns(iv.ConvergenceWarning, match="max_iterations"):
        assert iv.invert(bare(A), d, mu=0, max_iterations=5, **options).products < 2 * 5 + 25


@pytest.mark.parametrize("form", [np.asarray, bare])
@pytest.mark.parametrize("options", [{}, {"max_iterations": 900}])
def test_the_least_norm_survives_scaling(form, options):
    A, d = random_problem(40, 6)
    units = np.logspace(-4, 4, 6)
    wide = np.c_[A * units, 1e3 * units[2] * A[:, 2], np.zeros(40)]
    x = damped(A, d, 0) / units
    expected = np.r_[x[:2], x[2] / (1 + 1e6), x[3:], 1e3 * x[2] / (1 + 1e6), 0]
    assert error(iv.invert(form(wide), d, mu=0, **options).model, expected) < 1e-6


@pytest.mark.parametrize("shape", [(200, 10), (300, 150), (30, 200)])
def test_non_negative_least_squares_finishes_exactly(shape):
    A, d = abs(random_array(0, shape)), 5 + random_array(1, shape[0])
    fit, (model, length) = iv.invert(A, d, mu=0, bounds=(0, None)), scipy.optimize.nnls(A, d)
    assert fit.iterations == 1
    assert fit.objective == pytest.approx(length**2, rel=1e-12, abs=1e-20)
    if length > 1e-9:
        np.testing.assert_allclose(fit.model, model, rtol=1e-8, atol=0)


@pytest.mark.parametrize("shape", [(80, 20), (15, 120)])
@pytest.mark.parametrize("mu", [1e-6, 0.1, 20])
def test_a_small_lasso_finishes_exactly(shape, mu):
    A, d = random_problem(*shape)
    fit = iv.invert(A, d, mu=mu, penalty=iv.L1())
    slope, used = 2 * A.T @ fit.residual / mu, fit.model != 0
    assert fit.iterations == 1
    np.testing.assert_allclose(slope[used], np.sign(fit.model[used]), rtol=1e-6)
    assert (abs(slope[~used]) <= 1).all()


def test_a_baseline_changes_neither_mu_nor_the_rest_of_the_model():
    G, d = iv.Sampling(400, np.arange(0, 400, 3)), np.sin(np.arange(134) / 9)
    d += 0.05 * random_array(0, 134)
    for penalty in iv.L2(iv.Gradient(400)), iv.TV():
        plain, raised = (iv.invert(G, d + c, sigma=0.05, penalty=penalty) for c in (0, 9.8e5))
        assert raised.mu == pytest.approx(plain.mu, rel=0.02)
        assert error(raised.predicted - 9.8e5, plain.predicted) < 2e-3


@pytest.mark.parametrize("scale", [1e-21, 1e16])
def test_single_precision_out_of_range_goes_on_in_double(scale):
    weights = np.linspace(1, 2, 3000)
    fit = iv.cgls(iv.Diagonal(scale * weights), (scale * weights).astype("f"))
    assert fit.model.dtype == np.float32
    np.testing.assert_allclose(fit.model, 1, rtol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, bare])
@pytest.mark.parametrize("mu", [None, "gcv"])
def test_an_indefinite_prior_is_refused(form, mu):
    Q = np.linalg.qr(random_array(0, (50, 50)))[0]
    C = Q * np.r_[np.linspace(1, 2, 49), -0.5] @ Q.T
    with pytest.raises(ValueError, match="not positive definite"):
        iv.invert(iv.Identity(50), np.arange(50.0), sigma=2, mu=mu, penalty=iv.Prior(form(C)))


def test_a_misfit_can_see_the_data():
    class Relative(iv.L2):
        def _given(self, data):
            return iv.L2(iv.Diagonal(1 / data))

    A, d = abs(random_array(0, (20, 3))), 1 + abs(random_array(1, 20))
    fit = iv.invert(A, d, mu=0, misfit=Relative())
    assert error(fit.model, np.linalg.lstsq(A / d[:, None], np.ones(20))[0]) < 1e-10


def test_a_concave_slope_is_not_taken_for_a_minimum():
    """Under Cauchy, one heavy row starts far out on the tail, where each step of IRLS is short."""
    assert disguises.draw(201339, disguises.SMALL).judged()[0] == "right"
