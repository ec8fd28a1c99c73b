import cvxpy as cp
import numpy as np
import pytest

import inverseops as iv
from inverseops import problems
from tests.oracles import bare, cvxpy_minimum, differences, error, random_array, random_problem

# A limit on the iterations selects the matrix-free route.
both_routes = pytest.mark.parametrize("options", [{}, {"max_iterations": 5000}])


@both_routes
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "W", [None, differences(20), differences(20, 2), random_array(4, (35, 20))]
)
def test_weighted_from_a_reference(options, dtype, W):
    A, d = random_problem(8, 20, dtype)
    reference = random_array(2, 20)
    fit = iv.minimum_norm(bare(A), d, penalty=iv.L2(W), reference=reference, **options)
    H = np.eye(20) if W is None else W.T @ W
    system = np.block([[H, A.conj().T], [A, np.zeros((8, 8))]])
    expected = np.linalg.solve(system, np.append(np.zeros(20), d - A @ reference))[:20]
    assert fit.converged
    assert error(fit.model - reference, expected) < 1e-7
    assert fit.objective == pytest.approx((expected.conj() @ H @ expected).real)


@both_routes
def test_under_a_prior(options):
    A, d = random_problem(8, 20)
    C = iv.ExponentialCovariance(iv.Grid(20), std=1, length=4)
    K = C.to_dense()
    fit = iv.minimum_norm(A, d, penalty=iv.Prior(C), **options)
    assert error(fit.model, K @ A.T @ np.linalg.solve(A @ K @ A.T, d)) < 1e-7


@pytest.mark.parametrize("rows", [10, 25])
@pytest.mark.parametrize(
    ("penalty", "value", "bounds"),
    [
        (iv.L1(), cp.norm1, None),
        (iv.L1(), cp.norm1, (-1, 1.2)),
        (iv.L2(), cp.sum_squares, (-0.8, 1.1)),
        (iv.TV(), lambda m: cp.norm1(cp.diff(m)), None),
    ],
)
def test_other_penalties(rows, penalty, value, bounds):
    A, d = random_problem(rows, 50)
    optimum, _ = cvxpy_minimum(
        value,
        50,
        constraints=lambda m: [A @ m == d] + ([m >= bounds[0], m <= bounds[1]] if bounds else []),
    )
    fit = iv.minimum_norm(bare(A), d, penalty=penalty, bounds=bounds)
    assert fit.converged
    assert fit.objective == pytest.approx(optimum, rel=1e-5)
    assert error(fit.predicted, d) < 1e-7


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
def test_fourier_reconstruction(seed, dtype):
    problem = problems.fourier_reconstruction(rng=seed)
    G, d, truth = problem.operator, problem.data.astype(dtype), problem.true_model
    signal, kept = np.fft.ifft(truth, norm="ortho"), abs(np.fft.ifft(G.H @ np.ones(len(d)))) > 1e-9
    filled = np.fft.ifft(iv.minimum_norm(G, d).model, norm="ortho")
    np.testing.assert_allclose(filled, np.where(kept, signal, 0), atol=1e-6)
    fit = iv.minimum_norm(G, d, penalty=iv.L1())
    assert fit.model.dtype == dtype
    assert error(fit.model, truth) < 1e-4


@both_routes
@pytest.mark.parametrize("penalty", [iv.L2(), iv.L2(np.diag([1, 1, 2])), iv.L1(), iv.TV()])
def test_inconsistent_data(penalty, options):
    A = np.array([[1.0, 1, 0], [1, 1, 0]])
    with pytest.warns(iv.ConvergenceWarning, match="inconsistent.*invert"):
        fit = iv.minimum_norm(A, [1, 3], penalty=penalty, **options)
    assert (fit.status, fit.converged) == (iv.Status.INCONSISTENT, False)
    np.testing.assert_allclose(fit.predicted, [2, 2], rtol=1e-6)


@pytest.mark.parametrize("penalty", [iv.L2(), iv.L2(differences(12)), iv.L1(), iv.TV()])
def test_zero_data(penalty):
    fit = iv.minimum_norm(random_array(0, (5, 12)), np.zeros(5), penalty=penalty)
    assert fit.converged
    assert not fit.model.any()
