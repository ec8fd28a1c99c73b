"""Every route to a quadratic minimum, against dense algebra."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import inverseops as iv
from inverseops import problems
from tests.oracles import DTYPES, bare, damped, differences, error, random_array, random_problem

SOLVERS = [iv.cgls, iv.steepest_descent, iv.tikhonov, iv.invert, iv.irls, iv.admm, iv.fista]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("rows", "mu"), [(40, 0.0), (40, 3.0), (9, 3.0)])
def test_damped_least_squares_through_a_bare_operator(solver, dtype, rows, mu):
    A, d = random_problem(rows, 15, dtype)
    fit = solver(bare(A), d, mu=mu, penalty=iv.L2())
    assert fit.converged
    assert fit.model.dtype == fit.predicted.dtype == fit.residual.dtype == dtype
    single, in_objective = np.finfo(dtype).bits == 32, solver is iv.fista
    tolerance = [[1e-7, 1e-4], [2e-4, 1e-2]][single][in_objective]
    assert error(fit.model, damped(A, d, mu)) < tolerance


@given(st.integers(1, 12), st.integers(1, 12), st.sampled_from([0, 0.01, 5]), st.integers(0, 99))
def test_any_small_shape(rows, columns, mu, seed):
    A, d = random_array(seed, (rows, columns)), random_array(seed + 1, rows)
    for G in A, bare(A):
        assert error(iv.tikhonov(G, d, mu=mu).model, damped(A, d, mu)) < 1e-7


@pytest.mark.parametrize("wrap", [np.asarray, bare])
@pytest.mark.parametrize("dtype", [float, complex])
def test_sigma_reference_and_a_sum_of_terms(wrap, dtype):
    A, d = random_problem(12, 20, dtype)
    sigma, reference, D = np.linspace(0.5, 2, 12), random_array(5, 20), differences(20, 2)
    penalty = 0.1 * iv.L2() + 4 * iv.L2(D)
    fit = iv.tikhonov(wrap(A), d, mu=2, sigma=sigma, reference=reference, penalty=penalty)
    W = np.vstack([0.1**0.5 * np.eye(20), 2 * D])
    expected = reference + damped(A / sigma[:, None], (d - A @ reference) / sigma, 2, W)
    assert error(fit.model, expected) < 1e-8
    misfit = np.sum(abs((A @ expected - d) / sigma) ** 2)
    assert fit.chi2 == pytest.approx(misfit / 12)
    assert fit.objective == pytest.approx(misfit + 2 * np.sum(abs(W @ (expected - reference)) ** 2))
    assert fit.history[-1] == pytest.approx(fit.objective)
    np.testing.assert_allclose(fit.residual, d - A @ expected, atol=1e-7)


@pytest.mark.parametrize("largest_factored", [5000, 0])
def test_data_covariance(largest_factored, set_sizes):
    set_sizes(LONG=largest_factored)
    A, d = random_problem(30, 8)
    C = scipy.linalg.toeplitz(0.8 ** np.arange(30))
    fit = iv.invert(A, d, mu=0, data_covariance=C)
    weighted = np.linalg.solve(C, A).T
    assert error(fit.model, np.linalg.solve(weighted @ A, weighted @ d)) < 1e-7
    assert fit.chi2 == pytest.approx(fit.residual @ np.linalg.solve(C, fit.residual) / 30)


@pytest.mark.parametrize("shape", [(13,), (6, 7), (3, 1, 5)])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("boundary", "method"), [("periodic", "dft"), ("reflect", "dct"), ("zero", "preconditioned")]
)
def test_structured_deblurring(shape, dtype, boundary, method):
    G = iv.Convolution(shape, [1, 2, 4, 2, 1], boundary=boundary)
    W = iv.FirstDerivative(shape, boundary=boundary) if method == "dft" else iv.Gradient(shape)
    d = random_array(0, shape, dtype)
    fit = iv.tikhonov(G, d, mu=0.3, sigma=2, penalty=iv.L2(W))
    assert method in fit.method
    assert fit.model.dtype == dtype
    expected = damped(G.to_dense() / 2, d.ravel() / 2, 0.3, W.to_dense())
    assert error(fit.model, expected) < (1e-4 if np.finfo(dtype).bits == 32 else 1e-8)


def test_a_probed_preconditioner_keeps_the_answer():
    problem, W = problems.ct(12, angles=7), iv.Gradient((12, 12))
    fit = iv.tikhonov(problem.operator, problem.data, mu=0.01, penalty=iv.L2(W))
    assert fit.method == "preconditioned cgls"
    expected = damped(problem.operator.to_dense(), problem.data, 0.01, W.to_dense())
    assert error(fit.model, expected) < 1e-7


@pytest.mark.parametrize("form", ["array", "operator", "function", "factor"])
def test_a_preconditioner_saves_iterations(form):
    A, d = random_problem(80, 30)
    A = A * np.logspace(0, 3, 30)
    scale = 1 / np.sum(A**2, axis=0)
    preconditioner = {
        "array": scale,
        "operator": iv.Diagonal(scale),
        "function": lambda g: scale * g,
        "factor": np.linalg.inv(np.linalg.qr(A, mode="r")),
    }[form]
    fit = iv.cgls(A, d, preconditioner=preconditioner)
    assert error(fit.model, damped(A, d, 0)) < 1e-8
    assert fit.iterations < iv.cgls(A, d).iterations / 3


@pytest.mark.parametrize("options", [{}, {"max_iterations": 500}])
@pytest.mark.parametrize("covariance", [iv.GaussianCovariance, iv.ExponentialCovariance])
def test_a_singular_prior(covariance, options):
    problem = problems.crosshole()
    G, C = problem.operator, covariance(problem.grid, std=2e-5, length=7.5)
    fit = iv.invert(G, problem.data, sigma=2e-5, penalty=iv.Prior(C), reference=1 / 3000, **options)
    A, K = G.to_dense(), C.to_dense()
    y = np.linalg.solve(A @ K @ A.T + 4e-10 * np.eye(231), problem.data.ravel() - A.sum(1) / 3000)
    assert fit.mu == 1
    assert error(fit.model - 1 / 3000, K @ A.T @ y) < 1e-7
    assert fit.penalty == pytest.approx(y @ A @ K @ A.T @ y, rel=1e-6)


@pytest.mark.parametrize("solver", [iv.cgls, iv.tikhonov, iv.invert, iv.tsvd])
def test_a_real_model_behind_complex_data(solver):
    A, d = random_problem(10, 14, complex)
    options = {"rank": 14} if solver is iv.tsvd else {"mu": 0}
    fit = solver(bare(A) @ iv.RealPart(14), d, **options)
    assert fit.model.dtype == float
    assert (
        error(fit.model, damped(np.vstack([A.real, A.imag]), np.append(d.real, d.imag), 0)) < 1e-8
    )


@pytest.mark.parametrize("solver", [iv.cgls, iv.invert])
def test_a_complex_model_behind_real_data(solver):
    G, d = iv.Sampling(9, [0, 2, 3, 7]) @ iv.RealDFT(9).H, np.array([1.0, -2, 0.5, 3])
    A = np.hstack([G @ np.eye(5), G @ (1j * np.eye(5))])
    expected = damped(A, d, 0.1)
    assert error(solver(G, d, mu=0.1).model, expected[:5] + 1j * expected[5:]) < 1e-8


@pytest.mark.parametrize("bounds", [None, (-50, 50)])
def test_a_prior_that_is_complex_only_inside(bounds):
    A, d = random_problem(6, 10)
    C = iv.RealDFT(10).H @ iv.Diagonal(1 / np.arange(1, 7)) @ iv.RealDFT(10)
    K = C @ np.eye(10)
    model = iv.invert(A, d, sigma=1, penalty=iv.Prior(C), bounds=bounds).model
    assert model.dtype == float
    assert error(model, K @ A.T @ np.linalg.solve(A @ K @ A.T + np.eye(6), d)) < 1e-5


def test_a_complex_penalty_leaves_a_real_model_real():
    A, d = random_problem(8, 12)
    W = iv.Diagonal(np.arange(12.0)) @ iv.DFT(12)
    M = W.to_dense()
    expected = damped(A, d, 0.5, np.vstack([M.real, M.imag]))
    for G in A, bare(A):
        model = iv.tikhonov(G, d, mu=0.5, penalty=iv.L2(W)).model
        assert model.dtype == float
        assert error(model, expected) < 1e-8


@pytest.mark.parametrize("solver", [iv.cgls, iv.invert])
def test_a_complex_operator_that_does_not_say_so(solver):
    G = iv.FunctionOperator(np.fft.fft, lambda d: 6 * np.fft.ifft(d), 6, 6)
    d = random_array(0, 6)
    assert error(solver(G, d, mu=0).model, np.fft.ifft(d)) < 1e-10


@pytest.mark.parametrize("rtol", [None, 0])
def test_rank_deficient_rays_do_not_diverge(rtol):
    problem = problems.crosshole(20)
    fit = iv.cgls(problem.operator, problem.data, rtol=rtol)
    assert error(fit.model, damped(problem.operator.to_dense(), problem.data, 0)) < 1e-7


def test_tikhonov_factors_what_it_cannot_iterate():
    left, right = (np.linalg.qr(random_array(seed, (60, 60)))[0] for seed in (0, 1))
    A, truth = left * np.logspace(0, -9, 60) @ right, random_array(2, 60)
    fit = iv.tikhonov(bare(A), A @ truth, mu=0)
    assert error(fit.model, truth) < 1e-5


def test_cgls_holds_at_most_eight_vectors():
    weights = np.linspace(1, 2, 200_000)
    G, d = iv.Diagonal(weights), np.ones(200_000)
    iv.cgls(G, d, mu=1, sigma=2)
    tracemalloc.start()
    iv.cgls(G, d, mu=1, sigma=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 8 * d.nbytes
