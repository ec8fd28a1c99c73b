"""A sparse penalty with a few long rows of data, against dense algebra and CVXPY."""

import numpy as np
import pytest

import inverseops as iv
from inverseops.linalg._few_rows import FewRows
from inverseops.linalg._select import Workspace
from tests.oracles import cvxpy_minimum, error, random_array

MESH = iv.Grid((23, 21)).where(random_array(0, (23, 21)) > -1.5)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("by_row", [False, True])
def test_the_inverse_though_the_penalty_alone_is_singular(dtype, by_row):
    A, W = random_array(1, (17, 101), dtype), iv.Gradient(101)
    few = FewRows.of(Workspace().system([iv.Matrix(A), W], [1.0, 1.0], 1, dtype))
    u, v = (np.exp(random_array(2, n)) if by_row else 3.0 for n in ((17,), W.data_shape))
    H = A.conj().T * u @ A + W.to_dense().T * np.ravel(v) @ W.to_dense()
    x = random_array(3, 101, dtype)
    assert error(few.inverse([u, v])(H @ x), x) < 1e-3


def test_it_is_not_offered_where_the_penalty_misses_an_unknown():
    operators = [iv.Matrix(random_array(1, (7, 50))), iv.Sampling(50, np.arange(49))]
    assert FewRows.of(Workspace().system(operators, [1.0, 1.0], 1, float)) is None


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_edges_from_a_few_smooth_kernels(bounds, monkeypatch):
    cp, used, factored = pytest.importorskip("cvxpy"), [], FewRows._factored
    monkeypatch.setattr(FewRows, "_factored", lambda *a: (used.append(1), factored(*a))[1])
    stations = np.c_[np.linspace(0, 23, 19), np.full(19, -1)]
    A, W = 1 / np.sum((stations[:, None] - MESH.points) ** 2, -1), iv.Gradient(MESH)
    d = A @ (np.abs(MESH.points - [9, 5]).max(1) < 3) + 0.01 * random_array(1, 19)
    fit = iv.invert(A, d, sigma=0.01, mu=0.5, penalty=iv.L1(W), bounds=bounds)
    least, _ = cvxpy_minimum(
        lambda m: cp.sum_squares((A @ m - d) / 0.01) + 0.5 * cp.norm1(W.to_sparse() @ m),
        MESH.size,
        constraints=lambda m: [m >= 0] if bounds else [],
    )
    assert used
    assert fit.converged
    assert fit.objective == pytest.approx(least, rel=1e-4)
