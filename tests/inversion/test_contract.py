"""What every solver promises, whatever it minimises."""

import functools
import inspect
import pickle

import numpy as np
import pandas as pd
import pytest

import inverseops as iv
from tests.oracles import bare, differences, error, random_array, random_problem

A, DATA = random_problem(30, 12)
SOLVERS = {
    "cgls": iv.cgls,
    "steepest_descent": iv.steepest_descent,
    "tikhonov": iv.tikhonov,
    "invert": iv.invert,
    "fista": iv.fista,
    "irls": iv.irls,
    "admm": functools.partial(iv.admm, penalty=iv.L1()),
}
SPARSE = ("fista", "irls", "admm")
every_solver = pytest.mark.parametrize("name", SOLVERS)


@every_solver
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("g", "s"), [(1e-14, 1e-14), (1e9, 1e9), (1e-6, 1e5), (1, 1e-12)])
def test_units_never_matter(name, dtype, g, s):
    solve, power = SOLVERS[name], 1 if name in SPARSE else 2
    expected = solve(A, DATA, mu=2).model
    fit = solve(bare(g * A), (s * DATA).astype(dtype), mu=2 * s**2 * (g / s) ** power)
    assert fit.converged
    assert error(fit.model * (g / s), expected) < (1e-6 if dtype is np.float64 else 2e-3)


@every_solver
@pytest.mark.parametrize("d", [[1, -2, 3], [0, 0, 0], [1e-9, -1e-9, 0]])
@pytest.mark.parametrize("options", [{"rtol": 0}, {}, {"start": "exact"}])
def test_the_identity(name, d, options):
    options = {"start": d} if options.get("start") else options
    fit = SOLVERS[name](bare(np.eye(3)), d, mu=0, **options)
    assert fit.converged
    np.testing.assert_allclose(fit.model, d, rtol=1e-13, atol=1e-30)


@every_solver
def test_zero_data_and_the_zero_operator(name):
    assert not SOLVERS[name](bare(A), np.zeros(30), mu=1).model.any()
    assert not SOLVERS[name](bare(0 * A), DATA, mu=1).model.any()


@every_solver
def test_start_changes_the_path_and_not_the_answer(name):
    solve = SOLVERS[name]
    moved = solve(bare(A), DATA, mu=2, start=10 * random_array(3, 12))
    assert error(moved.model, solve(A, DATA, mu=2).model) < 1e-5


@pytest.mark.parametrize(
    "options", [{"start": np.arange(30.0)}, {"preconditioner": np.arange(1, 31)}]
)
def test_nor_where_many_models_fit(options):
    fit = iv.cgls(A.T, DATA[:12], **options)
    assert error(fit.model, np.linalg.pinv(A.T) @ DATA[:12]) < 1e-8


@every_solver
def test_inputs_are_left_alone(name):
    d, start = np.array([3.0, -4.0]), np.array([1.0, 1.0])
    d.flags.writeable = start.flags.writeable = False
    G = iv.FunctionOperator(lambda m: m, lambda d: d, 2, 2)
    fit = SOLVERS[name](G, d, mu=1, start=start, reference=0 * start)
    expected = [2.5, -3.5] if name in SPARSE else [1.5, -2]
    np.testing.assert_allclose(fit.model, expected, rtol=1e-6)
    arrays = [d, start, fit.model, fit.predicted, fit.residual]
    assert not any(np.shares_memory(a, b) for i, a in enumerate(arrays) for b in arrays[:i])


@pytest.mark.parametrize(
    "form", [list, pd.Series, lambda d: d.astype(">f8"), lambda d: d.repeat(2)[::2]]
)
def test_forms_of_data(form):
    np.testing.assert_array_equal(iv.cgls(A, form(DATA)).model, iv.cgls(A, DATA).model)


@every_solver
def test_products_are_counted(name):
    calls = []
    G = iv.FunctionOperator(
        lambda m: calls.append(1) or A @ m, lambda d: calls.append(1) or A.T @ d, 12, 30
    )
    assert SOLVERS[name](G, DATA, mu=1).products == len(calls)


@every_solver
def test_a_callback_sees_each_iterate_and_may_stop(name):
    states = []
    fit = SOLVERS[name](A, DATA, mu=1, callback=lambda s: states.append(s) or s.iteration == 2)
    assert [state.iteration for state in states] == [1, 2]
    assert (fit.status, fit.converged, fit.iterations) == (iv.Status.STOPPED, False, 2)
    np.testing.assert_array_equal(states[1].model, fit.model)
    assert not np.array_equal(states[0].model, fit.model)
    assert list(fit.history[1:]) == [state.objective for state in states]


@every_solver
def test_too_few_iterations_warn(name):
    with pytest.warns(iv.ConvergenceWarning, match="Raise max_iterations") as caught:
        fit = SOLVERS[name](A, DATA, mu=1, max_iterations=2)
    assert (fit.status, fit.converged) == (iv.Status.MAX_ITERATIONS, False)
    assert caught[0].filename == __file__


@every_solver
def test_an_interruption_carries_the_last_iterate(name):
    seen = []

    def interrupt(state):
        seen.append(state.model)
        if state.iteration == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        SOLVERS[name](A, DATA, mu=1, callback=interrupt)
    result = caught.value.result
    assert (result.status, result.iterations) == (iv.Status.INTERRUPTED, 2)
    np.testing.assert_array_equal(result.model, seen[-1])
    np.testing.assert_allclose(result.predicted, A @ seen[-1])


@every_solver
def test_a_wrong_adjoint_is_refused(name):
    G = iv.FunctionOperator(lambda m: A @ m, lambda d: 2 * A.T @ d, 12, 30)
    with pytest.raises(iv.AdjointError, match="check_adjoint=False"):
        SOLVERS[name](G, DATA, mu=1)


def test_the_adjoint_check_covers_penalties_and_can_be_skipped():
    W = iv.FunctionOperator(lambda m: m, lambda d: 1.5 * d, 12, 12)
    with pytest.raises(iv.AdjointError):
        iv.tikhonov(A, DATA, mu=1, penalty=iv.L2(W))
    assert iv.tikhonov(A, DATA, mu=1, penalty=iv.L2(W), check_adjoint=False).model.shape == (12,)


@every_solver
def test_an_operator_that_returns_nan_is_not_called_converged(name):
    G = iv.FunctionOperator(lambda m: np.full(30, np.nan), lambda d: A.T @ d, 12, 30)
    with pytest.warns(iv.ConvergenceWarning, match="finite"), np.errstate(invalid="ignore"):
        assert not SOLVERS[name](G, DATA, mu=1, check_adjoint=False, max_iterations=50).converged


def test_a_progress_bar(capsys):
    iv.cgls(A, DATA)
    assert not capsys.readouterr().err
    iv.cgls(A, DATA, progress=True)
    assert "cgls" in capsys.readouterr().err


def test_results_print_and_pickle():
    fit = iv.cgls(bare(A), DATA, sigma=0.1)
    assert "converged" in str(fit)
    assert f"{fit.chi2:.5g}" in fit._repr_html_()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).model, fit.model)


def test_shared_keywords_show_in_signatures_and_help():
    assert inspect.signature(iv.fista).parameters["check_adjoint"].default is True
    assert "max_iterations" in iv.fista.__doc__


WITH_NAN = np.where(np.isin(np.arange(30), [4, 9]), np.nan, DATA)


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        (iv.cgls, {"d": WITH_NAN}, "2 NaN or infinite values, the first at index 4.*Sampling"),
        (iv.cgls, {"d": np.ma.masked_invalid(WITH_NAN)}, "2 masked.*index 4.*Sampling"),
        (iv.cgls, {"d": DATA[1:]}, r"\(29,\).*\(30,\)"),
        (iv.cgls, {"sigma": 0}, "sigma must be positive"),
        (iv.cgls, {"sigma": np.ones(12)}, "one for each datum"),
        (iv.cgls, {"sigma": 1, "data_covariance": np.eye(30)}, "not both"),
        (iv.cgls, {"data_covariance": -np.eye(30)}, "not positive definite"),
        (iv.cgls, {"data_covariance": np.tri(30)}, "not symmetric"),
        (iv.cgls, {"data_covariance": np.eye(3)}, "30 × 30"),
        (iv.cgls, {"mu": -1}, "not negative"),
        (iv.cgls, {"mu": [1, 2]}, "tradeoff_curve"),
        (iv.invert, {"mu": "gvc"}, "Did you mean 'gcv'"),
        (iv.invert, {"mu": "discrepancy"}, "needs sigma"),
        (iv.cgls, {"rtol": -1}, "rtol"),
        (iv.cgls, {"start": np.ones(3)}, "start must be"),
        (iv.cgls, {"reference": np.nan}, "reference has 1 NaN"),
        (iv.cgls, {"niter": 5}, "Did you mean 'max_iterations'"),
        (iv.cgls, {"sigam": 5}, "Did you mean 'sigma'"),
        (iv.cgls, {"preconditioner": np.eye(3)}, "preconditioner must map"),
        (iv.fista, {"preconditioner": np.eye(12)}, "applies only to L2"),
        (iv.invert, {"bounds": (1, 0)}, "bounds cross"),
        (iv.invert, {"bounds": 0}, "pair"),
        (iv.invert, {"bounds": (0, 1), "d": 1j * DATA}, "RealPart"),
        (iv.invert, {"penalty": [iv.L1(), iv.L2()]}, "Add terms"),
        (iv.invert, {"penalty": iv.GaussianCovariance(iv.Grid(12), 1, 1)}, r"Prior\(C\)"),
        (iv.invert, {"penalty": iv.L1}, r"Call it: L1\("),
        (iv.invert, {"penalty": iv.Gradient(12)}, r"L2\(W\)"),
        (iv.invert, {"penalty": iv.L2(differences(9))}, r"takes shape \(9,\)"),
        (iv.invert, {"misfit": iv.Prior(np.eye(30))}, "data_covariance"),
        (iv.cgls, {"penalty": iv.L1()}, "cgls cannot minimise.*Use fista"),
        (iv.cgls, {"bounds": (0, 1)}, "bounds. Use fista or admm"),
        (iv.cgls, {"penalty": iv.Prior(np.eye(12))}, "Use tikhonov"),
        (iv.tikhonov, {"penalty": iv.TV()}, "Use admm or irls"),
        (iv.fista, {"misfit": iv.L1()}, "Use admm or irls"),
        (iv.admm, {"misfit": iv.Cauchy(1)}, "irls"),
        (iv.irls, {"bounds": (0, 1)}, "Use fista or admm"),
        (iv.invert, {"penalty": iv.Lp(0.5), "bounds": (0, 1)}, "drop the bounds"),
    ],
)
def test_bad_input(solver, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solver(A, **{"d": DATA, **options})


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: iv.invert(DATA, iv.Matrix(A)), r"invert\(G, d\)"),
        (lambda: iv.invert(A, DATA, 0.1), "mu=0.1"),
        (lambda: iv.cgls(A, DATA)[0], r"\.model"),
        (lambda: iv.cgls(iv.Identity((2, 3)), np.ones(6), sigma=[1, 2]), r"\[:, None\]"),
        (lambda: iv.Convolution(4, [1, 1], boundary="wrap"), "Did you mean 'periodic'"),
    ],
)
def test_habits_from_other_libraries_are_put_right(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_a_penalty_that_the_default_mu_switches_off_is_pointed_out():
    with pytest.warns(UserWarning, match="no effect"):
        iv.irls(A, DATA, penalty=iv.TV())
