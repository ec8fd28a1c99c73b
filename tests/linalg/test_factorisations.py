"""Each factorisation against dense algebra, for any mu and many right sides."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import inverseops as iv
from inverseops.linalg._cg import Smoothing, cg
from inverseops.linalg._dense import Dense
from inverseops.linalg._preconditioner import Preconditioner
from inverseops.linalg._select import Workspace
from inverseops.linalg._sparse import Sparse
from inverseops.linalg._transform import Transform, floor_of
from tests.oracles import bare, damped, error, random_array, random_problem

BLUR = iv.Convolution(31, [1, 3, 1], boundary="reflect")
KINDS = {
    "dense": Dense,
    "transform": Transform.of,
    "sparse": Sparse.of,
    "few data": lambda system: Preconditioner(system, few_data=True),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("mu", [1e-3, 50.0])
def test_the_inverse(kind, dtype, mu):
    W = iv.Identity(31) if kind == "few data" else iv.Gradient(31)
    factors = KINDS[kind](Workspace().system([BLUR, W], [2.0, 1.0], 1, dtype))
    inverse, g = factors.inverse(factors.system.at(mu)), random_array(0, (31, 5), dtype)
    expected = np.linalg.solve((2 * BLUR.gram + mu * W.gram).to_dense(), g)
    assert error(inverse(g), expected) < 1e-9
    assert error(inverse(g[:, 0].copy()), expected[:, 0]) < 1e-9


@pytest.mark.parametrize("shape", [(12, 7), (4, 7), (1, 1)])
def test_the_dense_one_reveals_rank(shape):
    A, b = random_array(0, shape), random_array(1, shape[0])
    A = np.c_[A, 3 * A[:, 0], np.zeros(len(A))]
    factors = Dense(Workspace().system([iv.Matrix(A)], [1.0], 1, float))
    assert error(factors.solve(b, 1.0), np.linalg.pinv(A) @ b) < 1e-12


def test_heavy_rows_are_found_behind_uneven_columns():
    A = random_array(0, (300, 80)) * np.logspace(-5, 5, 80)
    A[[7, 200]] *= 1e6
    shares, _ = Workspace().system([bare(A)], [1.0], 1, float).blocks[0].heavy_rows
    assert np.flatnonzero(shares < 1).tolist() == [7, 200]


def test_a_batch_of_conjugate_gradients_is_a_loop_of_them():
    A = random_array(0, (30, 9), complex)
    H, b = A.conj().T @ A, random_array(1, (9, 3), complex) * [1, 0, 1e-9]

    def fourth(b, batch):
        x = np.zeros_like(b)
        list(zip(range(5), cg(H.dot, x, b.copy(), batch=batch), strict=False))
        return x

    for column, x in zip(b.T, fourth(b, True).T, strict=True):
        np.testing.assert_allclose(x, fourth(column.copy(), False), rtol=1e-10)


def test_an_explicit_sparse_problem_is_factored():
    kept = np.flatnonzero(abs(np.arange(5000) - 2400) > 400)
    T, d = scipy.sparse.eye_array(5000, format="csr")[kept], np.sin(kept / 400)
    D = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(4998, 5000))
    fit = iv.invert(T, d, mu=100, penalty=iv.L2(D))
    assert "sparse" in fit.method and fit.iterations < 10
    expected = scipy.sparse.linalg.spsolve((T.T @ T + 100 * D.T @ D).tocsc(), T.T @ d)
    assert error(fit.model, expected) < 1e-5


def test_the_fit_hands_its_factors_to_the_appraisal():
    (A, d), calls = random_problem(60, 20), []
    G = iv.FunctionOperator(lambda m: calls.append(1) or A @ m, A.T.dot, 20, 60)
    fit = iv.invert(G, d, sigma=1, mu=2)
    calls.clear()
    std = iv.appraise(fit).std()
    assert not calls
    assert error(std**2, np.linalg.inv(A.T @ A + 2 * np.eye(20)).diagonal()) < 1e-12


def test_a_result_neither_pickles_nor_keeps_large_factors(set_sizes):
    A, d = random_problem(300, 100)
    assert len(pickle.dumps(iv.invert(A, d, mu=1))) < 1.2 * A.nbytes
    set_sizes(KEPT_ENTRIES=1000)
    assert not iv.invert(A, d, mu=1)._problem.workspace._blocks


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("W", [iv.Identity(23), iv.SecondDerivative(23)])
def test_the_spectrum_from_grams(W, dtype):
    A, b = random_problem(37, 23, dtype)
    factors = Dense(Workspace().system([iv.Matrix(A), W], [1.0, 3.0], 1, dtype))
    rough = factors.rough_expansion(b)
    assert rough.outside == pytest.approx(np.linalg.lstsq(A, b)[1].item())
    for mu in 1e-3, 40:
        assert error(rough.solution(rough.tikhonov(mu)), damped(A, b, 3 * mu, W.to_dense())) < 1e-9


@pytest.mark.parametrize("shape", [(90, 70), (40, 130)])
def test_a_slow_search_on_a_stored_matrix_ends_on_the_exact_choice(shape, monkeypatch):
    A, d = random_problem(*shape)
    exact = iv.invert(A, d, sigma=0.1, mu="discrepancy")
    monkeypatch.setattr("inverseops.objective._problem.Problem.expansion", lambda *_: None)
    fit = iv.invert(A, d, sigma=0.1, mu="discrepancy")
    assert len(fit.tradeoff.mu) == len(exact.tradeoff.mu)  # a Krylov space gives a shorter curve
    assert fit.mu == pytest.approx(exact.mu, rel=1e-7)


@pytest.mark.parametrize("by_length", [False, True])
def test_smoothed_bounds_hold_and_close_in(by_length):
    A, b, B = random_array(0, (15, 40)), random_array(1, 40), np.full(40, 1e-3)
    H = A.T @ A + np.diag(B)
    exact, x, r = np.linalg.solve(H, b), np.zeros(40), b.copy()
    smoothing, found = Smoothing(by_length), []
    for _ in zip(range(22), cg(H.__matmul__, x, r), strict=False):
        found.append(smoothing.bounds(x, r, r / B, b @ x)[by_length])
    truth = np.linalg.norm(exact) if by_length else b @ exact
    assert min(found) >= (1 - 1e-6) * truth
    assert found[-1] == pytest.approx(truth, rel=1e-3)


def test_a_floor_is_found_behind_a_flat_model():
    A, W = random_array(0, (20, 30)), 2 * iv.Gradient((5, 6)) @ iv.Reshape(30, (5, 6))
    system = Workspace().system([iv.Matrix(A), W], [1.0, 1.0], 1, float)
    r = random_array(1, 30) - random_array(1, 30).mean()
    floor = floor_of(system, [1.0, 7.0], True)
    assert error(floor.inverse(r), np.linalg.pinv(7 * W.gram.to_dense()) @ r) < 1e-10


@pytest.mark.parametrize("stretch", [1, 1.2])
@pytest.mark.parametrize("nu", [1.5, np.inf])
def test_kriging_from_the_covariance_function(stretch, nu):
    grid = iv.Grid.from_edges(np.linspace(0, 1, 48) ** stretch * 47, np.arange(40))
    C = iv.MaternCovariance(grid, 1 + np.random.default_rng(0).random(grid.shape), (6, 4), nu)
    G = iv.Interpolation(grid, np.random.default_rng(1).uniform(2, 38, (450, 2)))
    fit = iv.invert(G, d := random_array(2, 450), sigma=0.01, mu=2, penalty=iv.Prior(C))
    A, P = G.to_dense(), C.to_dense() / 2
    gain = np.linalg.solve(A @ P @ A.T + 1e-4 * np.eye(450), A @ P).T
    assert fit.iterations < 4
    assert error(fit.model, gain @ d) < 1e-6
    assert error(iv.appraise(fit).std(), np.sqrt(np.diag(P - gain @ A @ P))) < 1e-7
