import numpy as np
import pytest
import scipy.linalg

import inverseops as iv
from inverseops import problems
from tests.oracles import bare, damped, differences, error, random_array, random_problem


@pytest.fixture(params=["dense", "krylov"])
def route(request, set_sizes):
    if request.param == "krylov":
        set_sizes(MODERATE=1)


@pytest.mark.parametrize("shape", [(50, 30), (30, 50)])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("scale", [1, 1e-14])
def test_leading_triplets(route, shape, dtype, scale):
    A = random_array(0, shape, dtype)
    U, s, Vh = iv.svd(bare(scale * A), rank=4)
    left, values, right = np.linalg.svd(A)
    np.testing.assert_allclose(s, scale * values[:4], rtol=1e-10)
    assert error(U * s @ Vh / scale, left[:, :4] * values[:4] @ right[:4]) < 1e-9


def test_rank_condition_and_picard():
    assert iv.svd(problems.crosshole(20).operator).rank == 210
    A, d = random_problem(9, 5, complex)
    found = iv.svd(A)
    assert found.condition_number == pytest.approx(np.linalg.cond(A))
    np.testing.assert_allclose(found.picard(d), abs(np.linalg.svd(A)[0][:, :5].conj().T @ d))
    model = found.Vh.conj().T @ (found.filter_factors(2) * (found.U.conj().T @ d) / found.s)
    assert error(model, damped(A, d, 2)) < 1e-12


def test_a_full_svd_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match=r"1,000,000 × 1,000,000.*TB.*rank="):
        iv.svd(iv.Identity(10**6))


@pytest.mark.parametrize("dtype", [float, complex, np.float32])
def test_truncation(route, dtype):
    A, d = random_problem(40, 30, dtype)
    U, s, Vh = np.linalg.svd(A.astype(np.result_type(A, float)), full_matrices=False)
    fit = iv.tsvd(bare(A), d, rank=5)
    assert (fit.rank, fit.model.dtype) == (5, dtype)
    assert error(fit.model, Vh[:5].conj().T @ (U[:, :5].conj().T @ d / s[:5])) < 1e-6
    np.testing.assert_allclose(fit.picard[:5], abs(U[:, :5].conj().T @ d), rtol=1e-5)


@pytest.mark.parametrize("W", [None, differences(20), differences(20, 2)])
@pytest.mark.parametrize("rows", [12, 35])
def test_filter_factors_give_tikhonov(W, rows):
    A, d = random_problem(rows, 20)
    fit = iv.tsvd(A, d, penalty=iv.L2(W), filter_factors=lambda s: s**2 / (s**2 + 3))
    assert error(fit.model, damped(A, d, 3, W)) < 1e-10
    again = iv.tsvd(A, d, penalty=iv.L2(W), filter_factors=fit.filter_factors)
    np.testing.assert_allclose(again.model, fit.model)


def test_generalised_singular_values():
    A, d = random_problem(25, 10)
    W = differences(10)
    values = scipy.linalg.eigh(W.T @ W, A.T @ A, eigvals_only=True)[1:]
    fit = iv.tsvd(A, d, rank=0, penalty=iv.L2(W))
    np.testing.assert_allclose(fit.singular_values, values**-0.5)
    column = A.sum(axis=1)
    np.testing.assert_allclose(fit.model, column @ d / (column @ column))


def test_no_truncation_beats_tikhonov():
    problem = problems.gaussian_kernel()
    G, d = problem.operator, problem.data
    curve = iv.tradeoff_curve(G, d, np.logspace(-4, 4, 50))
    for rank in range(21):
        fit = iv.tsvd(G, d, rank=rank)
        assert np.all(
            fit.misfit + curve.mu * fit.penalty >= curve.misfit + curve.mu * curve.penalty
        )


@pytest.mark.parametrize("rule", ["discrepancy", "gcv", "auto", "lcurve"])
def test_rules_for_the_rank(route, rule):
    problem = problems.phillips(200)
    A, d, sigma = problem.operator.to_dense(), problem.data, problem.sigma
    fit = iv.tsvd(bare(A), d, rank=rule, sigma=sigma)
    U, s, Vh = np.linalg.svd(A)
    models = np.cumsum((U.T @ d / s)[:40, None] * Vh[:40], axis=0)
    chi2 = np.mean(((models @ A.T - d) / sigma) ** 2, axis=1)
    assert error(fit.model, models[fit.rank - 1]) < 1e-8
    if rule == "discrepancy":
        assert fit.rank == 1 + np.argmax(chi2 <= 1)
    elif rule == "gcv":
        assert fit.rank == 1 + np.argmin(chi2 / (200 - np.arange(1, 41)) ** 2)
    elif rule == "auto":
        errors = np.linalg.norm(models - problem.true_model, axis=1)
        assert errors[fit.rank - 1] < 2 * errors.min()
    else:
        assert 0.7 < fit.chi2 < 1.3
    assert fit.tradeoff.chi2[fit.tradeoff.rank == fit.rank] == pytest.approx(fit.chi2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 6}, "at most 5"),
        ({"rank": 2.5}, "whole number"),
        ({"rank": "best"}, "one of"),
        ({"rank": 4, "filter_factors": [1, 1]}, "each of the 4"),
        ({"penalty": iv.L1()}, "Use fista"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        iv.tsvd(*random_problem(9, 5), **options)
