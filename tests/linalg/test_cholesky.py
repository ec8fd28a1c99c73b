"""The sparse Cholesky factor against dense algebra, and the solves and error bars that use it."""

import contextlib
import pickle
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import inverseops as iv
from inverseops.linalg import _fronts
from inverseops.linalg._cholesky import Cholesky
from inverseops.linalg._data_space import DataSpace
from inverseops.linalg._dissection import Dissection
from inverseops.linalg._ordering import diagonal_codes, graph_codes, grid_codes, separators
from inverseops.linalg._sparse import Sparse
from inverseops.objective._problem import Problem
from inverseops.tradeoff import _choice
from tests.oracles import error, random_array


@given(
    shape=st.lists(st.integers(1, 23), min_size=1, max_size=3).filter(lambda s: np.prod(s) < 700),
    kind=st.sampled_from(["grid", "holes", "scattered", "dense row", "diagonal"]),
    dtype=st.sampled_from([float, complex]),
    cuts=st.sampled_from([grid_codes, diagonal_codes, graph_codes]),
    group=st.sampled_from([1, 3000, 2**18]),
    seed=st.integers(0, 99),
)
def test_against_dense_algebra(shape, kind, dtype, cuts, group, seed):
    rng, n = np.random.default_rng(seed), int(np.prod(shape))
    B = sp.csr_array(iv.Laplacian(tuple(shape)).to_sparse())
    if kind == "holes":  # The graph falls into many parts.
        B = sp.csr_array(iv.Gradient(tuple(shape)).to_sparse())
        B = B[rng.random(B.shape[0]) < 0.4]
    elif kind != "grid":
        B = sp.random_array((n, n), density=(kind != "diagonal") * min(2 / n, 1), rng=rng)
    B = sp.csr_array(sp.vstack([B, np.full((1, n), 1.0 * (kind == "dense row"))]), dtype=dtype)
    B.data *= random_array(seed, B.nnz, dtype)
    H = sp.csr_array(B.conj().T @ B + sp.diags_array(0.1 + rng.random(n)))
    H.sort_indices()
    codes = cuts(H if cuts is graph_codes else (*shape, 1))
    with mock.patch.object(_fronts, "_GROUP_ENTRIES", group):
        factor, dense = Cholesky(Dissection(H, separators(H, codes)), H.data), H.toarray()
    inverse, b = np.linalg.inv(dense), random_array(1, (n, 3), complex)
    assert error(factor.solve(b), inverse @ b) < 1e-10
    assert error(factor.root(factor.root(b[:, 0], adjoint=True)), inverse @ b[:, 0]) < 1e-10
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-8)
    half = sp.csr_array((factor.selected_inverse(), H.indices, H.indptr), H.shape).toarray()
    whole = half + half.conj().T - np.diag(half.diagonal())
    assert_allclose(whole[H.nonzero()], inverse[H.nonzero()], atol=1e-10)


def test_a_shuffled_grid_is_ordered_as_well_as_the_grid():
    H = sp.csr_array(iv.Laplacian((90, 80)).to_sparse())
    order = np.random.default_rng(0).permutation(7200)
    shuffled = H[order][:, order].sorted_indices()
    assert Dissection.of(shuffled, (7200,)).entries < 1.5 * Dissection.of(H, (90, 80)).entries


@pytest.mark.parametrize("shape", [(150, 211), (120, 700), (25, 27, 23), (90, 3, 100)])
def test_diagonal_cuts_are_taken_only_where_they_leave_less_fill(shape):
    def fills(H):
        H = sp.csr_array(H).sorted_indices()
        straight = Dissection(H, separators(H, grid_codes(shape)))
        return Dissection.of(H, shape).entries / straight.entries

    assert fills(iv.Laplacian(shape).to_sparse()) < 0.95
    assert fills(iv.Convolution(shape, np.ones([3] * len(shape))).to_sparse()) == 1


def survey(shape=(47, 53), count=900, seed=0):
    rng, grid = np.random.default_rng(seed), iv.Grid(shape)
    points = rng.uniform(0, shape, (count, 2))
    d = 40 + np.sin(points[:, 0] / 5) * np.cos(points[:, 1] / 7) + 0.1 * rng.normal(size=count)
    return iv.Interpolation(grid, points), d, iv.Gradient(shape)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_model_and_every_diagonal_are_exact(dtype):
    G, d, W = survey((41, 43))
    sigma, d = np.linspace(0.05, 0.2, 900), d.astype(dtype)
    fit = iv.invert(G, d, sigma=sigma, penalty=iv.L2(W), mu=3)
    A, T = G.to_dense() / sigma[:, None], survey((41, 43), 500, seed=1)[0]
    C, a = np.linalg.inv(A.T @ A + 3 * W.gram.to_dense()), iv.appraise(fit)
    assert a._posterior.method == "sparse Cholesky" in fit.method
    assert error(fit.model.ravel(), C @ A.T @ (d / sigma)) < 1e-9
    assert_allclose(a.std().ravel() ** 2, C.diagonal(), 1e-8)
    assert_allclose(a.std(of=T) ** 2, np.sum(T.to_dense() @ C * T.to_dense(), 1), 1e-8)
    assert_allclose(a.resolution_diagonal().ravel(), np.sum(C * (A.T @ A), 1), atol=1e-8)
    assert_allclose(a.importance(), np.sum(A @ C * A, 1), 1e-8)
    assert not a.std(return_error=True)[1].any()


@pytest.mark.parametrize("precise", [slice(0), slice(5), slice(None)])
@pytest.mark.parametrize("axes", [None, 0], ids=["regular", "singular"])
def test_singular_systems_and_very_precise_data(precise, axes):
    G, d, _ = survey((15, 40), 25)  # Along one axis alone, some lines see no datum.
    W, sigma = iv.Gradient((15, 40), axes=axes), np.full(25, 0.1)
    sigma[precise] = 1e-7
    fit = iv.invert(G, d, sigma=sigma, penalty=iv.L2(W), mu=1)
    B = np.vstack([G.to_dense() / sigma[:, None], W.to_dense()])
    inverse = np.linalg.pinv(B, 1e-13)
    assert fit.converged
    assert ("sparse Cholesky" in fit.method) == (axes is None)  # A small singular H goes to QR.
    assert error(fit.model.ravel(), inverse[:, :25] @ (d / sigma)) < 1e-5
    with contextlib.nullcontext() if axes is None else pytest.warns(match="unbounded"):
        assert error(iv.appraise(fit).std().ravel(), np.linalg.norm(inverse, axis=1)) < 1e-2


@pytest.mark.filterwarnings("ignore:A solve inside the appraisal")
@pytest.mark.parametrize("route", ["QR", "data space", "conjugate"])
def test_an_island_that_no_datum_reaches_has_no_error_bar(route, set_sizes):
    small = {"QUICK": 20, "MODERATE": 30} if route != "QR" else {}
    set_sizes(**small | {"LONG": 40} if route == "conjugate" else small)
    mesh = iv.Grid((15, 13)).where(np.arange(15)[:, None] + np.zeros(13) != 12)
    points = np.random.default_rng(0).uniform(1, 11, (60, 2))
    d = np.sin(points.sum(1) / 4) + 0.05 * random_array(0, 60)
    G, penalty = iv.Interpolation(mesh, points), iv.L2(iv.Gradient(mesh))
    a = iv.appraise(iv.invert(G, d, sigma=0.05, penalty=penalty, mu=30))
    with pytest.warns(match="no datum reaches"):
        a.interval()
    assert route in a._posterior.method
    assert iv.appraise(iv.invert(G, d, sigma=0.05, penalty=penalty + iv.L2(), mu=30)).std().all()


def test_a_level_that_differences_cannot_give_has_no_error_bar():
    D = iv.FirstDerivative(50)
    a = iv.appraise(iv.invert(D, D @ random_array(0, 50), sigma=1, penalty=iv.L2(D), mu=1))
    with pytest.warns(match="unbounded"):
        a.std()


@pytest.mark.parametrize("rule", ["auto", "gcv", "evidence", "discrepancy"])
def test_the_rules_on_a_sparse_factor_agree_with_the_spectrum(rule, monkeypatch):
    G, d, W = survey((23, 25), 700)
    options, families = {"sigma": 0.1, "penalty": iv.L2(W), "mu": rule}, []
    exact, settle = iv.invert(G, d, **options), _choice.settle
    monkeypatch.setattr(Problem, "expansion", lambda *_: None)
    monkeypatch.setattr(_choice, "settle", lambda f, *a: (families.append(f), settle(f, *a))[1])
    assert iv.invert(G, d, **options).mu == pytest.approx(exact.mu, rel=0.15)
    assert type(families[0]).__name__ == "ShiftedFamily"


@pytest.mark.parametrize("dtype", [float, complex, np.float32])
def test_one_factor_gives_the_solutions_around_its_shift(dtype, monkeypatch):
    G, d, W = survey((23, 25), 700)
    d, other = (d - 40).astype(dtype), random_array(1, 700, dtype)
    families, settle = [], _choice.settle
    monkeypatch.setattr(Problem, "expansion", lambda *_: None)
    monkeypatch.setattr(_choice, "settle", lambda f, *a: (families.append(f), settle(f, *a))[1])
    iv.invert(G, d, penalty=iv.L2(W), mu="gcv")
    (family,), A, P = families, G.to_dense(), W.gram.to_dense()
    shift, problem = family._mu, family._problem
    for mu in shift * np.array([1, 0.04, 0.3, 2, 25, 1000]):
        gain = np.linalg.solve(A.T @ A + mu * P, A.T)
        for data in problem.least_squares()[1], other, 0 * other:
            found = family.solution_for(problem.with_data(data), mu).ravel()
            assert np.linalg.norm(found - gain @ data) <= 3e-3 * np.linalg.norm(gain @ data)
        assert (family._mu == shift) == (mu < 30 * shift)
        family.release()


@pytest.mark.filterwarnings("ignore:The errors look correlated")
@pytest.mark.parametrize("correlation", [0, 0.8])
def test_the_appraisal_analyses_no_pattern_again(correlation, monkeypatch):
    G, d, W = survey((60, 61), 2000)
    noise = scipy.signal.lfilter([1], [1, -correlation], 0.2 * random_array(1, 2000))
    rows, columns = np.unravel_index(G.to_sparse().argmax(axis=1), G.model_shape)
    order = np.lexsort((columns, rows))  # The data then lie along lines.
    G, d = iv.Sampling(2000, order) @ G, d[order] + noise
    fit = iv.invert(G, d, penalty=iv.L2(W))
    expected = iv.appraise(pickle.loads(pickle.dumps(fit))).std()
    monkeypatch.setattr(Sparse, "__init__", None)
    assert bool(fit._noise.axes) == bool(correlation)
    assert error(iv.appraise(fit).std(), expected) < 1e-9


def test_a_large_volume_is_left_to_iterations():
    shape = (48, 48, 48)
    seen = np.random.default_rng(0).random(shape) < 0.5
    d = random_array(0, int(seen.sum()))
    fit = iv.invert(iv.Sampling(shape, seen), d, penalty=iv.L2(iv.Gradient(shape)), mu=1)
    assert fit.method == "preconditioned cgls"


@pytest.mark.parametrize("wrapped", ["reshaped", "weighted", "sampled", "named"])
def test_stored_entries_are_seen_behind_other_operators(wrapped):
    M, keep = random_array(0, (6, 12)), np.arange(12) % 3 > 0
    G = {
        "reshaped": iv.Sampling(6, [0, 2, 3]) @ M @ iv.Reshape((3, 4), 12),
        "weighted": iv.Matrix(M) @ iv.Diagonal(random_array(1, 12, complex)),
        "sampled": iv.Matrix(M[:, :8]) @ iv.Sampling(12, keep) @ iv.Sampling(12, keep).H.H.gram,
        "named": iv.VStack({"y": iv.HStack({"a": M, "b": M[:, :2]}), "z": np.c_[M, M[:, :2]]}),
    }[wrapped]
    expected = G.matmat(np.eye(G.shape[1]))
    assert_allclose(G._stored_columns(slice(None)), expected)
    assert_allclose(G._stored_columns(np.array([7, 0, 4])), expected[:, [7, 0, 4]])


@pytest.mark.parametrize("mu", [1e-5, 1e-3, "auto"])
def test_a_wide_matrix_of_low_rank_in_data_space(mu, set_sizes):
    set_sizes(QUICK=20, MODERATE=30)
    grid, rng = iv.Grid((20, 18)), np.random.default_rng(0)
    offsets = rng.uniform(0, 18, (150, 1, 2)) - grid.points
    A, W = np.exp(-np.sum(offsets**2, -1) / 60), iv.Gradient(grid.shape)
    d = A @ (1 + np.sin(grid.points[:, 0] / 4)) + 0.01 * rng.normal(size=150)
    fit = iv.invert(iv.Matrix(A) @ iv.Reshape(grid.shape, 360), d, penalty=iv.L2(W))
    expansion = fit._problem.factorise("spectrum", 1).expansion(d)
    mu = fit.mu if mu == "auto" else mu
    inverse = np.linalg.pinv(np.vstack([A, mu**0.5 * W.to_dense()]))
    assert "data space" in fit.method
    assert error(expansion.solution(expansion.tikhonov(mu)).ravel(), inverse[:, :150] @ d) < 1e-3
    assert mu != fit.mu or error(fit.model.ravel(), inverse[:, :150] @ d) < 1e-6


@pytest.mark.parametrize("kind", ["weighted", "two parts", "one part damped", "complex"])
def test_a_gradient_of_weighted_cells_in_data_space(kind, set_sizes):
    set_sizes(QUICK=20, MODERATE=30)
    grid, rng = iv.Grid((15, 13)), np.random.default_rng(0)
    mesh = grid.where(np.arange(15)[:, None] + np.zeros(13) != (7 if "part" in kind else 0))
    w = rng.uniform(0.01, 1, mesh.size) * (np.exp(1j * mesh.points[:, 0]) if "x" in kind else 1)
    W = (iv.Gradient(mesh) @ iv.Diagonal(w)).to_sparse()
    W = sp.vstack([W, sp.eye_array(1, mesh.size)]) if "damped" in kind else W
    A = rng.normal(size=(25, mesh.size)).astype(w.dtype)
    d = A @ (np.sin(mesh.points[:, 1] / 4) / w) + 0.5 * rng.normal(size=25)
    # The "auto" rule fits these data to the last digit, where Woodbury's identity nearly cancels.
    for rule in "auto", "evidence":
        fit = iv.invert(A, d, sigma=0.5, penalty=iv.L2(W), mu=rule)
        inverse = np.linalg.pinv(np.vstack([2 * A, fit.mu**0.5 * W.toarray()]))
        assert "data space" in fit.method
        assert error(fit.model, inverse[:, :25] @ (2 * d)) < 1e-6
    assert "x" in kind or error(iv.appraise(fit).std(), np.linalg.norm(inverse, axis=1)) < 1e-6


def test_a_preconditioner_that_rounding_has_spoilt_proves_nothing(monkeypatch, set_sizes):
    set_sizes(QUICK=20, MODERATE=30)
    A, W = random_array(0, (25, 180)), iv.Gradient(180)
    d, inverse = A @ np.sin(np.arange(180) / 9) + random_array(1, 25), DataSpace.inverse
    monkeypatch.setattr(DataSpace, "inverse", lambda *a: lambda g: -inverse(*a)(g))
    with warnings.catch_warnings(action="ignore"):
        fit = iv.invert(A, d, sigma=1, penalty=iv.L2(W))
    expected = np.linalg.solve(A.T @ A + fit.mu * W.gram.to_dense(), A.T @ d)
    assert not fit.converged or error(fit.model, expected) < 1e-5


@pytest.mark.parametrize("noise", [1e-4, 1e-6, 1e-8])
def test_nearly_exact_data_in_data_space(noise, set_sizes):
    set_sizes(QUICK=20, MODERATE=30)
    x, W = np.linspace(0, 1, 181), iv.Gradient(181)
    A = 1 / (0.001 + (x[::9, None] - x) ** 2)
    d = A @ np.sin(7 * x) * (1 + noise * random_array(0, 21))
    with warnings.catch_warnings(action="ignore", category=iv.TradeoffWarning):
        fit = iv.invert(A, d, penalty=iv.L2(W), mu="gcv")
    expected = np.linalg.pinv(np.vstack([A, fit.mu**0.5 * W.to_dense()]))[:, :21] @ d
    assert "data space" in fit.method
    assert fit.iterations < 20
    assert error(fit.model, expected) < 1e-6
