"""The lasso and bounded least squares on explicit columns, against SciPy and CVXPY."""

import numpy as np
import pytest
import scipy.optimize

import inverseops as iv
from inverseops.core._explicit import columns_of
from inverseops.solvers import _columns, _working_set
from tests.oracles import bare, cvxpy_minimum, error, random_array, random_problem


@pytest.fixture(params=["NumPy", "compiled"])
def either_way(request, monkeypatch):
    """With so few joining at a time that it takes several rounds."""
    monkeypatch.setattr(_working_set, "_FEWEST_JOINING", 15)
    monkeypatch.setattr(_working_set, "_COMPILING_PAYS", 1e9 * (request.param == "NumPy"))


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("bounds", [None, (0, None), (-0.3, 0.6), (0.05, None)])
@pytest.mark.parametrize("l2", [0, 0.5])
@pytest.mark.parametrize("shape", [(61, 203), (150, 47)])
def test_the_lasso(shape, l2, bounds):
    cp = pytest.importorskip("cvxpy")
    A, d = random_problem(*shape)
    A[:, 5], A[:, 7], units = 0, A[:, 6], np.logspace(-3, 3, shape[1])
    lower, upper = (
        np.inf * s if b is None else b for b, s in zip(bounds or [None] * 2, (-1, 1), strict=True)
    )
    least, _ = cvxpy_minimum(
        lambda m: cp.sum_squares(A @ m - d) + 6 * (cp.norm1(m) + l2 * cp.sum_squares(m)),
        shape[1],
        constraints=lambda m: [m >= max(lower, -99), m <= min(upper, 99)],
    )
    penalty = iv.L1(W := iv.Diagonal(units)) + l2 * iv.L2(W)
    fit = iv.invert(A * units, d, mu=6, penalty=penalty, bounds=(lower / units, upper / units))
    assert (fit.method, fit.converged) == ("working set", True)
    assert fit.objective == pytest.approx(least, rel=1e-6)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("sign", [1, -1])
def test_columns_that_are_nearly_alike(sign):
    A = np.exp(-np.outer(np.linspace(0, 2, 300), np.geomspace(0.3, 300, 90)))
    d = A[:, [20, 55]] @ [1, 2] + 0.01 * random_array(0, 300)
    fit = iv.invert(A, sign * d, mu=0, bounds=(0, None)[::sign])
    assert fit.converged
    assert fit.objective == pytest.approx(scipy.optimize.nnls(A, d)[1] ** 2, rel=1e-6)


def test_bounds_that_never_bind_leave_the_least_model():
    A, d = random_problem(40, 90)
    assert error(iv.invert(A, d, mu=0, bounds=(-50, 50)).model, np.linalg.pinv(A) @ d) < 1e-9


def test_it_finishes_for_an_operator_where_fista_crawls():
    G = iv.Convolution(600, np.exp(-(np.arange(-20, 21) ** 2) / 50))
    d = G @ (random_array(0, 600) > 2) + 0.005 * random_array(1, 600)
    fit = iv.invert(bare(A := G.to_dense()), d, mu=0, bounds=(0, None))
    assert (fit.method, fit.converged) == ("working set", True)
    assert fit.objective == pytest.approx(scipy.optimize.nnls(A, d)[1] ** 2, rel=1e-6)


def test_too_many_columns_hand_over(set_sizes):
    A, d = random_problem(450, 500)
    expected = iv.invert(A, d, mu=1, penalty=iv.L1())
    set_sizes(MODERATE=40)
    fit = iv.invert(A, d, mu=1, penalty=iv.L1())
    assert expected.method == "working set" != fit.method
    assert fit.converged
    assert fit.objective == pytest.approx(expected.objective, rel=2e-5)


class Doubled(iv.Matrix):
    def _matvec(self, model):
        return 2 * super()._matvec(model)

    def _rmatvec(self, data):
        return 2 * super()._rmatvec(data)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", "fdD")
def test_stored_columns_are_those_of_the_products(order, dtype):
    A = np.array(random_array(0, (12, 9), dtype), order=order)
    M, which = iv.Matrix(A), np.array([0, 3, 8])
    for G in M, M.H, 3 * iv.Gradient((3, 4)) @ M, M @ iv.Diagonal(np.arange(9)), Doubled(A):
        expected = np.column_stack([G.matvec(unit) for unit in np.eye(G.shape[1])[which]])
        assert error(columns_of(G, which), expected) < 1e-14


@pytest.mark.parametrize("solver", [iv.invert, iv.fista])
def test_equal_weights_in_an_array_are_one_weight(solver):
    A, d = random_problem(50, 80)
    fit = solver(A, d, mu=1, penalty=iv.L1(iv.Diagonal(np.full(80, 3.0))))
    assert fit.objective == pytest.approx(iv.admm(A, d, mu=3).objective, rel=4e-5)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("scale", [0, 1])
def test_nothing_has_to_join(scale):
    A, d = random_problem(50, 300)
    fit = iv.invert(A, scale * d, mu=3 * np.abs(d @ A).max(), penalty=iv.L1())
    assert fit.converged
    assert not fit.model.any()
    assert not iv.invert(np.abs(A), -scale * np.abs(d), mu=0, bounds=(0, None)).model.any()


@pytest.mark.parametrize("seed", range(3))
def test_many_unknowns_reach_their_ends_in_one_round(seed):
    """Too many for SciPy's routine, with both bounds, and more free than there are data."""
    A = np.exp(-np.abs(np.linspace(0, 1, 230)[:, None] - np.linspace(0, 1, 310)) / 0.05)
    d = A @ np.sign(np.sin(np.arange(310) / 17)) + 0.05 * random_array(seed, 230)
    fit = iv.invert(A, d, mu=0, bounds=(-0.9, 0.8))
    assert (fit.method, fit.converged) == ("working set", True)
    least = 2 * scipy.optimize.lsq_linear(A, d, (-0.9, 0.8), "bvls", tol=1e-13).cost
    assert fit.objective == pytest.approx(least, rel=1e-6)


def traces(boundary="zero"):
    squared = (0.3 * np.arange(-9, 10)) ** 2
    G = iv.Convolution((7, 601), (1 - 2 * squared) * np.exp(-squared), boundary=boundary)
    return G, random_array(0, G.model_shape) * (random_array(1, G.model_shape) > 1.7)


@pytest.mark.parametrize("bounds", [None, (0, None), (-1, 0.5)])
@pytest.mark.parametrize("form", ["zero", "periodic", "weighted", "matrix"])
def test_short_columns_have_a_sparse_gram(form, bounds, monkeypatch):
    cp = pytest.importorskip("cvxpy")
    G, truth = traces("periodic" if form == "periodic" else "zero")
    if form == "weighted":
        G = 2 * iv.Sampling(G.data_shape, random_array(2, G.data_shape) > -1) @ G
    A, d = G.to_sparse(), G @ truth + 0.02 * random_array(3, G.data_shape)
    sigma = 1 + 0.3 * np.cos(random_array(4, d.size)) * (form == "weighted")
    lower, upper = (-99, 99) if bounds is None else (bounds[0], bounds[1] or 99)
    least, _ = cvxpy_minimum(
        lambda m: cp.sum_squares((A @ m - d.ravel()) / sigma) + 0.2 * cp.norm1(m),
        truth.size,
        constraints=lambda m: [m >= lower, m <= upper],
    )
    monkeypatch.setattr(_columns.Columns, "including", None)
    rounds, times = [], _columns.SparseColumns.times
    monkeypatch.setattr(_columns.SparseColumns, "times", lambda *a: rounds.append(1) or times(*a))
    G, d = (A, d.ravel()) if form == "matrix" else (G, d)
    fit = iv.invert(G, d, sigma=sigma.reshape(d.shape), mu=0.2, penalty=iv.L1(), bounds=bounds)
    assert rounds and fit.converged
    assert fit.objective == pytest.approx(least, rel=2e-5)


@pytest.mark.parametrize("mode", ["same", "full", "valid"])
@pytest.mark.parametrize("kernel", [(3, 4), (1, 5), (2, 1)])
def test_sparse_columns_are_those_of_the_matrix(kernel, mode):
    G, which = iv.Convolution((7, 11), random_array(0, kernel), mode=mode), np.array([0, 5, 38, 76])
    assert error(G._sparse_columns(which).toarray(), G.matmat(np.eye(77))[:, which]) < 1e-14


@pytest.mark.usefixtures("either_way")
def test_the_rows_of_a_sparse_penalty_stay_sparse(monkeypatch):
    (A, d), heights = random_problem(41, 203), []
    monkeypatch.setattr(
        _columns, "columns_of", lambda G, new: (heights.append(G.shape[0]), columns_of(G, new))[1]
    )
    W = iv.Gradient(203) @ iv.Diagonal(np.linspace(0.1, 1, 203))
    fit = iv.invert(A, d, mu=3, penalty=iv.L2(W), bounds=(0, None))
    expected = scipy.optimize.nnls(np.vstack([A, 3**0.5 * W.to_dense()]), np.r_[d, np.zeros(203)])
    assert (fit.method, set(heights)) == ("working set", {41})
    assert fit.objective == pytest.approx(expected[1] ** 2, rel=1e-6)


def test_a_loose_rtol_still_bounds_j_far_from_the_minimum():
    signs = [iv.Diagonal(np.sign(random_array(k, 2000))) for k in range(13)]
    frames = [signs[k + 5] @ iv.DCT(2000).H @ signs[k % 2] for k in range(8)]
    G = iv.HStack([iv.Identity(2000), *frames])
    spikes = 1.0 * (random_array(9, G.shape[1]) > 2.5)
    rough = iv.invert(G, G @ spikes, rtol=0.1, penalty=iv.L1(), mu=0.01)
    assert rough.converged
    assert rough.objective < 1.2 * 0.01 * spikes.sum()  # The least J is no higher than the truth's.
