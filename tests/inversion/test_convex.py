"""Sparse, robust and bounded problems, against CVXPY."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize

import inverseops as iv
from inverseops import problems
from tests.oracles import DTYPES, bare, cvxpy_minimum, differences, error, random_problem

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")

SHAPE, SIZE, SIGMA, MU = (4, 6), 24, 0.2, 3.0
D = differences(SIZE)
GRADIENT = np.stack(
    [
        np.kron(np.pad(differences(4), ((0, 1), (0, 0))), np.eye(6)),
        np.kron(np.eye(4), np.pad(differences(6), ((0, 1), (0, 0)))),
    ]
)
COVARIANCE = np.exp(-abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE))) / 3)
WEIGHTS = np.arange(-4.0, 20).reshape(SHAPE)
TERMS = {
    "L2": (iv.L2(), cp.sum_squares),
    "L1": (iv.L1(), cp.norm1),
    "Huber": (iv.Huber(0.8), lambda v: cp.sum(cp.huber(v, 0.8))),
    "L1.5": (iv.Lp(1.5), lambda v: cp.sum(cp.abs(v) ** 1.5)),
    "L3": (iv.Lp(3), lambda v: cp.sum(cp.abs(v) ** 3)),
    "L2(D)": (iv.L2(D), lambda v: cp.sum_squares(D @ v)),
    "L1(D)": (iv.L1(D), lambda v: cp.norm1(D @ v)),
    "Huber(D)": (iv.Huber(0.1, D), lambda v: cp.sum(cp.huber(D @ v, 0.1))),
    "TV": (iv.TV(), lambda v: cp.sum(cp.norm(cp.vstack([M @ v for M in GRADIENT]), axis=0))),
    "TV1": (iv.TV(isotropic=False), lambda v: cp.norm1(np.vstack(GRADIENT) @ v)),
    "L1(w)": (iv.L1(iv.Diagonal(WEIGHTS)), lambda v: cp.norm1(cp.multiply(WEIGHTS.ravel(), v))),
    "L2(w)": (
        iv.L2(iv.Diagonal(WEIGHTS)),
        lambda v: cp.sum_squares(cp.multiply(WEIGHTS.ravel(), v)),
    ),
    "sum": (0.5 * iv.L2() + iv.L1(), lambda v: 0.5 * cp.sum_squares(v) + cp.norm1(v)),
    "Prior": (iv.Prior(COVARIANCE), lambda v: cp.quad_form(v, np.linalg.inv(COVARIANCE))),
}
MISFITS = ["L2", "L1", "Huber", "L1.5"]
REFERENCE = np.linspace(0, 0.2, SIZE)


@functools.cache
def case(misfit, penalty, bounds):
    A, d = random_problem(20, SIZE)
    d[4] += 5
    optimum, _ = cvxpy_minimum(
        lambda m: TERMS[misfit][1]((A @ m - d) / SIGMA) + MU * TERMS[penalty][1](m - REFERENCE),
        SIZE,
        constraints=lambda m: [] if bounds is None else [m >= bounds[0], m <= bounds[1]],
    )
    return bare(A) @ iv.Reshape(SHAPE, SIZE), d, optimum


def check(solver, misfit, penalty, bounds):
    G, d, optimum = case(misfit, penalty, bounds)
    terms = {"misfit": TERMS[misfit][0], "penalty": TERMS[penalty][0]}
    fit = solver(G, d, mu=MU, sigma=SIGMA, reference=REFERENCE, bounds=bounds, **terms)
    assert fit.converged
    assert fit.objective == pytest.approx(optimum, rel=1e-4)
    model = cp.Constant(fit.model.ravel())
    reached = TERMS[misfit][1]((G.to_dense() @ model - d) / SIGMA)
    assert (reached + MU * TERMS[penalty][1](model - REFERENCE)).value == pytest.approx(
        optimum, rel=1e-4
    )
    if bounds is not None:
        assert bounds[0] <= fit.model.min() <= fit.model.max() <= bounds[1]
    return fit, optimum


@pytest.mark.parametrize("misfit", MISFITS)
@pytest.mark.parametrize("penalty", TERMS)
@pytest.mark.parametrize("bounds", [None, (0, 0.9)])
def test_invert(misfit, penalty, bounds):
    check(iv.invert, misfit, penalty, bounds)


@pytest.mark.parametrize("solver", [iv.irls, iv.admm])
@pytest.mark.parametrize("misfit", ["L2", "L1", "L3"])
@pytest.mark.parametrize("penalty", ["L2", "L1", "L1(D)", "TV", "Prior"])
@pytest.mark.parametrize("factored", [True, False])
def test_irls_and_admm(solver, misfit, penalty, factored, set_sizes):
    if not factored:  # the path that large problems take
        set_sizes(is_small=lambda *sizes: False)
    check(solver, misfit, penalty, None)


@pytest.mark.parametrize("misfit", ["L2", "Huber"])
@pytest.mark.parametrize("penalty", ["L2", "L1", "L2(D)", "Huber(D)", "L1(w)", "L2(w)", "sum"])
@pytest.mark.parametrize("bounds", [None, (0, 0.9)])
def test_fista_and_its_gap(misfit, penalty, bounds):
    fit, optimum = check(iv.fista, misfit, penalty, bounds)
    assert fit.objective - fit.gap <= optimum * (1 + 1e-7)
    if penalty in ("L1", "L2", "sum"):
        assert fit.gap <= 1e-4 * optimum


@pytest.mark.parametrize("solver", [iv.fista, iv.irls, iv.admm, iv.invert])
@pytest.mark.parametrize("dtype", DTYPES)
def test_sparse_models_in_every_dtype(solver, dtype):
    A, d = random_problem(20, 40, dtype)
    optimum, _ = cvxpy_minimum(
        lambda m: cp.sum_squares(A @ m - d) + 2 * cp.norm1(m), 40, np.iscomplexobj(A)
    )
    fit = solver(bare(A), d, mu=2, penalty=iv.L1())
    assert fit.converged
    assert fit.model.dtype == dtype
    assert fit.objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("solver", [iv.irls, iv.admm])
@pytest.mark.parametrize("dtype", DTYPES[1:])
def test_robust_and_blocky_in_every_dtype(solver, dtype):
    A, d = random_problem(30, SIZE, dtype)
    optimum, _ = cvxpy_minimum(
        lambda m: cp.norm1(A @ m - d) + cp.norm1(D @ m), SIZE, np.iscomplexobj(A)
    )
    fit = solver(bare(A), d, mu=1, misfit=iv.L1(), penalty=iv.L1(iv.FirstDerivative(SIZE)))
    assert fit.model.dtype == dtype
    assert fit.objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("boundary", ["zero", "reflect"])
def test_total_variation_deblurring_without_a_factorisation(boundary, set_sizes):
    set_sizes(is_small=lambda *sizes: False)
    problem = problems.deblurring(SHAPE, width=0.7, boundary=boundary)
    A, d = problem.operator.to_dense(), problem.data.ravel()
    optimum, _ = cvxpy_minimum(lambda m: cp.sum_squares(A @ m - d) + 0.01 * TERMS["TV"][1](m), SIZE)
    fit = iv.invert(problem.operator, d, mu=0.01, penalty=iv.TV())
    assert fit.objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("misfit", "value"), [TERMS["L2"], TERMS["L1"]])
def test_few_data_and_many_unknowns(misfit, value, dtype, set_sizes):
    set_sizes(is_small=lambda *sizes: False)
    A, d = random_problem(7, 90, dtype)
    optimum, _ = cvxpy_minimum(
        lambda m: value(A @ m - d) + cp.norm1(cp.diff(m)), 90, constraints=lambda m: [m >= 0]
    )
    fit = iv.admm(bare(A), d, mu=1, misfit=misfit, penalty=iv.TV(), bounds=(0, None))
    assert fit.objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("solver", [iv.fista, iv.admm, iv.invert])
def test_non_negative_least_squares(solver):
    from scipy.optimize import nnls

    A, d = random_problem(30, 20)
    assert error(solver(A, d, mu=0, bounds=(0, None)).model, nnls(A, d)[0]) < 1e-5


@pytest.mark.parametrize("solver", [iv.fista, iv.admm, iv.invert])
def test_l1_gives_exact_zeros(solver):
    d = np.array([3, -0.2, 0.4, -2])
    model = solver(np.eye(4), d, mu=1, penalty=iv.L1()).model
    np.testing.assert_allclose(model, [2.5, 0, 0, -1.5], rtol=1e-6, atol=0)


@pytest.mark.parametrize("solver", [iv.fista, iv.irls, iv.admm])
def test_a_mu_that_leaves_nothing(solver):
    A, d = random_problem(10, 20)
    fit = solver(A, d, mu=3 * abs(A.T @ d).max(), penalty=iv.L1())
    assert fit.converged
    assert fit.objective == pytest.approx(d @ d, rel=1e-6)


def test_cauchy_ignores_outliers_and_says_that_its_minimum_is_local():
    A, _ = random_problem(60, 5)
    d = A @ np.arange(5.0)
    d[[3, 17]] += 100
    fit = iv.invert(A, d, mu=0, misfit=iv.Cauchy(0.1))
    assert error(fit.model, np.arange(5.0)) < 1e-4
    assert fit.local
    assert "local minimum" in str(fit)
    np.testing.assert_allclose(fit.data_weights, 1 / (1 + fit.residual**2 / 0.01))


@pytest.mark.parametrize("bounds", [None, (-9, 9)])
def test_edge_preserving_regularisation_is_stationary(bounds):
    problem, D = problems.gaussian_kernel(), differences(50)
    A, d = problem.operator.to_dense(), problem.data
    fit = iv.invert(A, d, mu=0.1, penalty=iv.Cauchy(0.2, iv.FirstDerivative(50)), bounds=bounds)
    Q = np.diag(1 / (0.04 + (D @ fit.model) ** 2))
    assert error(fit.model, np.linalg.solve(A.T @ A + 0.1 * D.T @ Q @ D, A.T @ d)) < 1e-3


def test_huber_weights():
    A, d = random_problem(30, 5)
    fit = iv.irls(A, d, sigma=0.1, misfit=iv.Huber(1.0))
    np.testing.assert_allclose(fit.data_weights, np.minimum(1, 0.1 / abs(fit.residual)))
    assert iv.cgls(A, d).data_weights is None


@pytest.mark.parametrize("solver", [iv.irls, iv.admm, iv.invert])
@pytest.mark.parametrize("size", [80, 900])  # a dense factorisation, and a sparse one
def test_a_constant_that_no_term_sees_stays_at_zero(solver, size):
    D, mu = iv.FirstDerivative(size), 9e4
    d = np.cos(np.arange(size - 1) / 8) / 8
    fit = solver(D, d, sigma=0.002, misfit=iv.Huber(1.3), penalty=iv.L2(D), mu=mu)
    # Each difference is a problem of its own, whose misfit is a square or a line.
    steps = np.clip(d / (1 + mu * 0.002**2), -1.3 / (0.002 * mu), 1.3 / (0.002 * mu))
    expected = np.append(0, np.cumsum(steps))
    assert error(fit.model, expected - expected.mean()) < 1e-2


@pytest.mark.parametrize("solver", [iv.irls, iv.admm])
@pytest.mark.parametrize("misfit", [iv.L1(), iv.Huber(0.1)], ids=repr)
@pytest.mark.parametrize("copies", [2, 5])
def test_repeated_columns_share_their_coefficient(solver, misfit, copies):
    A, d = random_problem(40, 4)
    single, repeated = (solver(M, d, misfit=misfit) for M in (A, np.tile(A, copies)))
    assert error(repeated.model, np.tile(single.model, copies) / copies) < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_non_negative_regression_on_columns_of_very_different_sizes(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(60, 8)) * 10 ** rng.uniform(-3, 3, 8)
    d = A @ rng.normal(size=8) + 0.1 * rng.normal(size=60)
    fit = iv.invert(A, d, mu=0, bounds=(0, None))
    assert fit.objective == pytest.approx(scipy.optimize.nnls(A, d)[1] ** 2, rel=1e-4)
