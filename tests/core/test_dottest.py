"""The dot test never cries wolf, and names the fault when there is one."""

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose

import inverseops as iv
from inverseops.core._dottest import require_adjoint

rng = np.random.default_rng(0)
REAL = rng.normal(size=(7, 7))
COMPLEX = REAL + 1j * rng.normal(size=(7, 7))


def pair(forward, adjoint, dtype=float, **options):
    """An operator from two matrices that need not be each other's adjoint."""
    rows, columns = forward.shape
    return iv.FunctionOperator(forward.dot, adjoint.dot, columns, rows, dtype, **options)


def single_only(matrix, scale=1.0):
    """It rounds to float32 inside, and hides that by scaling in double."""
    matrix, scale = matrix.astype("f"), np.float64(scale)
    return iv.FunctionOperator(
        lambda m: scale * (matrix @ m.astype("f")),
        lambda d: scale * (matrix.T @ d.astype("f")),
        *matrix.shape[::-1],
    )


def correct_operators(scale):
    A, B = iv.Matrix(scale * REAL), iv.Matrix(scale * COMPLEX)
    return [
        B,
        0 * A,
        A - A,
        (A + B) - A - B,
        iv.Matrix(scale * np.ones((1, 1))),
        iv.Matrix(scale * np.outer(REAL[0], REAL[1])),
        B @ iv.RealPart(7),
        single_only(REAL, scale),
        single_only(REAL[:1, :1], scale),
        single_only(REAL, scale) - A,
        iv.as_operator(scale * pylops.FirstDerivative(9, sampling=0.3, dtype="float32")),
    ]


def test_correct_operators_never_fail():
    by_scale = [correct_operators(scale) for scale in (1e-8, 1e-3, 1, 1e8)]
    for seed in range(1000):
        for G in by_scale[seed % 4][seed % 3 :: 3]:
            assert G.dot_test(seed), (G, seed)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_units_change_nothing(scale):
    assert pair(scale * REAL, scale * REAL.T).dot_test()
    assert "factor 2:" in str(pair(scale * REAL, 2 * scale * REAL.T).dot_test())


def test_long_sums_in_single_precision_pass():
    n = 200_000
    G = iv.FunctionOperator(
        lambda m: np.cumsum(m, dtype="f"), lambda d: np.cumsum(d[::-1], dtype="f")[::-1], n, n
    )
    assert G.dot_test()


def test_the_tolerance_follows_the_precision():
    assert iv.dot_test(REAL).tolerance < 1e-9
    assert 1e-6 < single_only(REAL).dot_test().tolerance < 1e-3
    assert not pair(REAL, REAL.T + 1e-7).dot_test()


def test_the_error_estimates_the_relative_error_of_the_adjoint():
    matrix, noise = rng.normal(size=(2, 40, 40))
    G = pair(matrix, matrix.T + 1e-3 * noise)
    errors = [G.dot_test(seed).error for seed in range(40)]
    assert_allclose(np.sqrt(np.mean(np.square(errors))), 1e-3, rtol=0.2)


def test_it_repeats_exactly_and_reads_well():
    assert iv.dot_test(REAL) == iv.dot_test(REAL)
    assert str(iv.dot_test(REAL)).startswith("Dot test passed: relative error")


def wrong_edge(shape, dtype):
    def adjoint(data):
        data.flat[-1] = 0
        return data.astype(dtype)

    return iv.FunctionOperator(lambda m: m.astype(dtype), adjoint, shape, shape)


def square(forward, adjoint, dtype=float):
    return iv.FunctionOperator(forward, adjoint, 16, 16, dtype)


@pytest.mark.parametrize(
    ("G", "finding"),
    [
        (square(lambda m: 1j * m, lambda d: 1j * d, complex), "conjugate is missing"),
        (square(lambda m: 1j * m, lambda d: 1j * d), "conjugate is missing"),
        (pair(COMPLEX, COMPLEX.T, complex), "conjugate is missing"),
        (pair(1e-20 * REAL, 2e-20 * REAL.T), "constant factor 2:"),
        (pair(REAL, 1.00001 * REAL.T), "constant factor 1.00001:"),
        (pair(REAL, -REAL.T), "sign is wrong"),
        (pair(REAL, np.linalg.inv(REAL)), "inverse was given"),
        (pair(REAL[:3], np.linalg.pinv(REAL[:3])), "inverse was given"),
        (square(np.fft.fft, np.fft.ifft, complex), "factor 0.0625: divide it by that. The inverse"),
        (wrong_edge(10_000, "d"), "edges, within 1 sample "),
        (wrong_edge((100, 100), "f"), "edges"),
        (pair(REAL, REAL), "repeats the forward"),
        (pair(REAL, 0 * REAL), "adjoint returns only zeros"),
        (pair(REAL, np.where(np.eye(7), np.nan, REAL)), "adjoint returns 7 NaN"),
        (square(lambda m: np.full(16, np.inf), np.copy), "forward returns 16 NaN or infinite"),
        (square(lambda m: m + 1, np.copy), "forward is not linear"),
        (square(np.copy, np.abs), "adjoint is not linear"),
        (square(lambda m: m * rng.random(16), np.copy), "different results"),
        (square(np.fft.fft, lambda d: 16 * np.fft.ifft(d).real, complex), "real_linear=True"),
        (square(np.fft.fft, lambda d: 16 * np.fft.ifft(d).real), "real_linear=True"),
        (pair(REAL, REAL.T[::-1]), "No common slip"),
    ],
)
def test_faults_are_diagnosed(G, finding):
    for seed in range(5):
        report = iv.dot_test(G, seed)
        assert not report
        assert finding in str(report)


def test_a_real_linear_operator_is_tested_under_the_real_inner_product():
    def spectrum(adjoint):
        return iv.FunctionOperator(np.fft.rfft, adjoint, 8, 5, complex, real_linear=True)

    assert spectrum(lambda d: 8 * np.fft.ifft(d, 8).real).dot_test()
    assert "inverse was given" in str(spectrum(np.fft.irfft).dot_test())


def test_a_composite_names_the_faulty_factor():
    good, bad = iv.Matrix(REAL), pair(REAL, 3 * REAL.T, name="blur")
    assert "blur, factor 2 of 3" in str((good @ bad @ good).dot_test())
    report = str(iv.VStack([good, 2 * (bad @ good)]).dot_test())
    assert all(words in report for words in ("part 2 of 2", "blur, factor 1 of 2", "factor 3:"))


def test_precision_is_the_coarsest_in_the_expression():
    single, double = np.finfo("f").eps, np.finfo("d").eps
    assert iv.Matrix(REAL.astype("f"))._roundoff == pair(REAL, REAL.T)._roundoff == double
    assert iv.VStack([REAL, 2 * single_only(REAL, 0.3).H])._roundoff == single
    assert square(np.copy, lambda d: d.astype("f"))._roundoff == single


def test_the_solvers_check_costs_two_products_once():
    calls = []

    def counted(values):
        calls.append(values)
        return values

    G = square(counted, counted)
    require_adjoint(G)
    require_adjoint(G)
    assert len(calls) == 2


def test_the_solvers_check_refuses_only_gross_faults():
    for G in *correct_operators(1), pair(REAL, 1.001 * REAL.T):
        require_adjoint(G)
    for size in range(1, 40):
        with pytest.raises(iv.AdjointError, match=r"factor 2:.*check_adjoint=False"):
            require_adjoint(pair(np.eye(size), 2 * np.eye(size)))
    with pytest.raises(iv.AdjointError, match="NaN"):
        require_adjoint(pair(REAL, np.nan * REAL))
