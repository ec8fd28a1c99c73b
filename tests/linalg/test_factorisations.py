"""Each factorisation against dense algebra, for any mu and many right sides."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import inverseops as iv
from inverseops.linalg import _sizes
from inverseops.linalg._cg import cg
from inverseops.linalg._dense import Dense
from inverseops.linalg._krylov import Krylov
from inverseops.linalg._select import Workspace
from inverseops.linalg._sparse import Sparse
from inverseops.linalg._transform import Transform
from tests.oracles import bare, error, random_array, random_problem

BLUR = iv.Convolution(31, [1, 3, 1], boundary="reflect")
KINDS = {
    "dense": Dense,
    "transform": Transform.of,
    "sparse": lambda system: Sparse.of(system, _sizes.QUICK),
    "few data": lambda system: Krylov(system, few_data=True),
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


def test_a_result_neither_pickles_nor_keeps_large_factors(monkeypatch):
    A, d = random_problem(300, 100)
    assert len(pickle.dumps(iv.invert(A, d, mu=1))) < 1.2 * A.nbytes
    monkeypatch.setattr(_sizes, "KEPT_ENTRIES", 1000)
    assert not iv.invert(A, d, mu=1)._problem.workspace._blocks
