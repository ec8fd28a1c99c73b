"""Nonlinear operators: the contract, the chain rule and the Taylor test."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import inverseops as iv

rng = np.random.default_rng(0)
A, M = rng.normal(size=(3, 3)), rng.normal(size=3)
EXP, SQUARE = iv.Exp(3), iv.NonlinearOperator(np.square, lambda m: np.diag(2 * m), 3, 3)
EXPRESSIONS = {
    "operator first": (SQUARE @ iv.Matrix(A), lambda m: (A @ m) ** 2),
    "operator last": (iv.Matrix(A) @ EXP, lambda m: A @ np.exp(m)),
    "array last": (A @ EXP, lambda m: A @ np.exp(m)),
    "sparse last": (scipy.sparse.csr_array(A) @ EXP, lambda m: A @ np.exp(m)),
    "chain": (EXP @ SQUARE, lambda m: np.exp(m**2)),
    "sums": (iv.Matrix(A) - EXP + SQUARE / 2, lambda m: A @ m - np.exp(m) + m**2 / 2),
    "scaled": (sum([np.float64(2) * EXP, -SQUARE]), lambda m: 2 * np.exp(m) - m**2),
    "logistic": (iv.Logistic(3, [1, 2, 3], 5), lambda m: [1, 2, 3] + [4, 3, 2] / (1 + np.exp(-m))),
    "vstack": (iv.VStack(F for F in (EXP, A)), lambda m: np.r_[np.exp(m), A @ m]),
    "hstack": (
        iv.HStack([A[:, :2] @ iv.Exp(2), A[:, 2:]]),
        lambda m: A @ np.r_[np.exp(m[:2]), m[2]],
    ),
    "diagonal": (iv.BlockDiagonal([iv.Exp(2), [[3]]]), lambda m: np.r_[np.exp(m[:2]), 3 * m[2]]),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_expressions_follow_the_chain_rule(name):
    F, formula = EXPRESSIONS[name]
    complex_step = np.stack([formula(m).imag * 1e30 for m in M + 1e-30j * np.eye(3)], axis=1)
    assert_allclose(F(M), formula(M))
    assert_allclose(F.jacobian(M).to_dense(), complex_step, atol=1e-14)
    assert F.taylor_test(M)
    assert F(M.astype("f")).dtype == np.float32


def test_named_blocks_split_and_pickle():
    F = pickle.loads(pickle.dumps(iv.HStack({"log": iv.Exp((1, 2)), "level": np.ones((2, 1))})))
    assert_allclose(F([0, 1, 5]), [[6, 5 + np.e]])
    for stack in F, F.jacobian([0, 1, 5]):
        assert_allclose(stack.split([0, 1, 5])["log"], [[0, 1]], strict=False)


def test_a_linear_stack_still_takes_a_generator():
    assert_allclose(iv.VStack(k * A for k in (1, 2)).to_dense(), np.vstack([A, 2 * A]))


def test_users_functions_may_overwrite_their_argument():
    F = iv.NonlinearOperator(lambda m: np.exp(m, out=m), lambda m: np.diag(np.exp(m, out=m)), 3, 3)
    m = M.copy()
    assert F.taylor_test(m)
    assert_allclose(m, M)


def test_logistic_keeps_its_limits_and_its_small_slopes():
    F = iv.Logistic(2, 0.1, 0.3)
    assert F([-800, 800]).tolist() == [0.1, 0.3]
    assert_allclose(F.jacobian([-50, 50]) @ [1, 1], 0.2 * np.exp(-50))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: EXP @ M, "call it"),
        (lambda: EXP(np.ones(4)), "takes shape"),
        (lambda: EXP @ iv.Exp(4), "Cannot form"),
        (lambda: EXP + iv.Exp(4), "Cannot add"),
        (lambda: iv.VStack([EXP, iv.Exp(4)]), "share one model_shape"),
        (lambda: iv.cgls(EXP, M), "invert or gauss_newton"),
        (lambda: iv.L2(EXP), "is nonlinear"),
        (lambda: iv.Logistic(3, 2, 1), "lower below upper"),
        (lambda: iv.Logistic(3, 0, None), "use Exp"),
        (lambda: (EXP @ EXP).paths(M), "no paths"),
        (lambda: iv.NonlinearOperator(np.exp, iv.Identity(3), 3, 3), "two functions"),
        (lambda: iv.NonlinearOperator(np.exp, np.diag, 3, 2)(M), "declares"),
        (lambda: iv.NonlinearOperator(np.diff, lambda m: A[:, :2], 3, 2).jacobian(M), "Transpose"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


@pytest.mark.parametrize("size", [3, 100])
@pytest.mark.parametrize(
    ("slope", "message"),
    [
        (lambda m: -2 * m, "wrong sign"),
        (lambda m: 6 * m, "factor 3"),
        (lambda m: 0 * m, "term is missing"),
    ],
)
def test_the_taylor_test_says_what_is_wrong(size, slope, message):
    F = iv.NonlinearOperator(np.square, lambda m: iv.Diagonal(slope(m)), size, size)
    report = F.taylor_test(np.arange(1.0, size + 1))
    assert not report
    assert message in report.diagnosis


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("dtype", ["f", "d"])
def test_the_taylor_test_finds_one_faint_column_in_any_units(unit, dtype):
    x = np.linspace(0, 1, 9)

    def forward(m):
        return (m[0] * x + np.sin(m[1] / unit * x)).astype(dtype)

    def with_factor(c):
        return lambda m: np.c_[x, c * x / unit * np.cos(m[1] / unit * x)]

    assert iv.NonlinearOperator(forward, with_factor(1), 2, 9).taylor_test([100, unit])
    report = iv.NonlinearOperator(forward, with_factor(2), 2, 9).taylor_test([100, unit])
    assert "unknown 1" in report.diagnosis


def test_the_taylor_test_checks_the_adjoint_too():
    F = iv.NonlinearOperator(A.dot, lambda m: iv.FunctionOperator(A.dot, A.dot, 3, 3), 3, 3)
    assert "its adjoint is not" in F.taylor_test(M).diagnosis


def test_the_taylor_test_accepts_a_slope_of_zero():
    assert iv.NonlinearOperator(lambda m: m**3, lambda m: np.diag(3 * m**2), 2, 2).taylor_test(
        [0, 0]
    )


def test_the_taylor_test_works_at_the_edge_of_the_domain():
    F = iv.NonlinearOperator(lambda m: m + m**2.5, lambda m: np.diag(1 + 2.5 * m**1.5), 2, 2)
    assert F.taylor_test([0, 1])
