"""NumPy, SciPy and PyLops operators in our algebra, and ours in theirs."""

import warnings

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.linalg.interpolative
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal
from pylops import signalprocessing as signal

import inverseops as iv
from inverseops.testing import check_operator

rng = np.random.default_rng(0)
REAL = rng.normal(size=(8, 5))
COMPLEX = REAL + 1j * rng.normal(size=(8, 5))
TIMES, OFFSETS, SLOPES = np.arange(8) * 0.004, np.arange(3) * 10.0, np.array([0, 1e-4])

PYLOPS = {
    "AVO": lambda: pylops.avo.avo.AVOLinearModelling(np.arange(4.0) * 10, nt0=5),
    "Bilinear": lambda: signal.Bilinear(np.array([[0.5, 2.2], [1.5, 0.1]]), (4, 5)),
    "BlockDiag": lambda: pylops.BlockDiag([pylops.MatrixMult(REAL), pylops.Identity(2)]),
    "CausalIntegration": lambda: pylops.CausalIntegration((4, 5), axis=0, sampling=0.1),
    "Conj": lambda: pylops.Conj((2, 3)),
    "Convolve1D": lambda: signal.Convolve1D((3, 9), REAL[0], offset=2),
    "Convolve2D": lambda: signal.Convolve2D((6, 7), REAL[:3, :3], offset=(1, 1)),
    "DCT": lambda: signal.DCT((4, 5)),
    "Diagonal": lambda: pylops.Diagonal(COMPLEX, dtype=complex),
    "DWT": lambda: signal.DWT(13, wavelet="db2"),
    "DWT2D": lambda: signal.DWT2D((8, 6), level=2),
    "FFT": lambda: signal.FFT((4, 6), axis=0, nfft=7),
    "FFT of a real model": lambda: signal.FFT(6, dtype="float64"),
    "FFT real even": lambda: signal.FFT(8, real=True, dtype="float64"),
    "FFT real odd": lambda: signal.FFT((2, 7), real=True, engine="scipy", dtype="float64"),
    "FFT real single": lambda: signal.FFT(8, real=True, engine="scipy", dtype="float32"),
    "FFT real adjoint": lambda: signal.FFT(8, real=True, dtype="float64").H,
    "FFT2D real": lambda: signal.FFT2D((4, 6), real=True, dtype="float64"),
    "FFTND single": lambda: signal.FFTND((2, 3, 4), dtype="complex64"),
    "FirstDerivative single": lambda: pylops.FirstDerivative((4, 5), axis=0, dtype="float32"),
    "Flip": lambda: pylops.Flip((3, 4), axis=0),
    "FourierRadon2D": lambda: signal.FourierRadon2D(TIMES, OFFSETS, SLOPES, nfft=16),
    "Gradient": lambda: pylops.Gradient((3, 4, 5), kind="forward"),
    "HStack": lambda: pylops.HStack([pylops.MatrixMult(REAL), pylops.Identity(8)]),
    "Identity": lambda: pylops.Identity((2, 3)),
    "Imag": lambda: pylops.Imag(4),
    "Interp": lambda: signal.Interp(8, np.array([0.5, 3.25]))[0],
    "Kronecker": lambda: pylops.Kronecker(pylops.MatrixMult(REAL), pylops.Identity(2)),
    "Laplacian": lambda: pylops.Laplacian((5, 6)),
    "MatrixMult single": lambda: pylops.MatrixMult(REAL.astype("f"), dtype="float32"),
    "Pad": lambda: pylops.Pad((2, 3), ((1, 0), (0, 2))),
    "Poststack": lambda: pylops.avo.poststack.PoststackLinearModelling(REAL[0], 9, 2),
    "Radon2D": lambda: signal.Radon2D(TIMES, OFFSETS, SLOPES),
    "Real": lambda: pylops.Real((2, 3)),
    "Regression": lambda: pylops.Regression(TIMES, 2),
    "Restriction": lambda: pylops.Restriction((4, 6), [0, 2, 5], axis=1),
    "Roll": lambda: pylops.Roll((3, 4), shift=2),
    "SecondDerivative": lambda: pylops.SecondDerivative((4, 5), edge=True),
    "Shift": lambda: signal.Shift(9, 1.5, real=True, dtype="float64"),
    "Sliding1D": lambda: signal.Sliding1D(pylops.Identity(4), (12,), (8,), 4, 2),
    "Smoothing1D": lambda: pylops.Smoothing1D(3, (7, 2), axis=0),
    "Sum": lambda: pylops.Sum((3, 4), axis=0),
    "Sum kept flat": lambda: pylops.Sum((3, 4), axis=0, forceflat=True),
    "Symmetrize": lambda: pylops.Symmetrize((3, 4)),
    "Transpose": lambda: pylops.Transpose((2, 3, 4), (2, 0, 1)),
    "VStack": lambda: pylops.VStack([pylops.MatrixMult(REAL), pylops.Identity(5)]),
    "Zero": lambda: pylops.Zero(3, 4),
}


@pytest.mark.parametrize("name", PYLOPS)
def test_pylops_operators_keep_their_meaning_and_our_contract(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyLops' advice on its own options
        original = PYLOPS[name]()
    G = iv.as_operator(original)
    assert (G.model_shape, G.data_shape) == (original.dims, original.dimsd)
    model = rng.normal(size=G.model_shape)
    assert_allclose((G @ model).ravel(), original.matvec(model.ravel()), rtol=1e-6, atol=1e-12)
    assert G.to_pylops() is original
    check_operator(G)


def test_a_real_fft_is_real_linear_with_a_real_model():
    G = iv.as_operator(signal.FFT(8, real=True, dtype="float64"))
    assert (G.real_linear, G._real_model, G._real_data) == (True, True, False)
    assert (G.H @ np.full(5, 1j)).dtype == np.float64
    with pytest.raises(TypeError, match="RealPart"):
        G @ np.full(8, 1j)


def test_a_real_matrix_that_pylops_calls_real_linear_takes_complex_input():
    original = PYLOPS["Sliding1D"]()
    G = iv.as_operator(original)
    assert not original.clinear and not G.real_linear
    assert_allclose(G @ np.full(12, 1j), 1j * original.matvec(np.ones(12)))


def test_complex_coefficients_declared_real():
    G = iv.as_operator(pylops.Diagonal(COMPLEX[0]))
    assert G.dtype == complex
    assert_allclose(G.to_dense(), np.diag(COMPLEX[0]))


@pytest.mark.parametrize("declared", [float, complex])
def test_imaginary_parts_survive_a_real_buffer(declared):
    original = pylops.LinearOperator(pylops.FirstDerivative(5), dtype=declared)
    expected = original.matvec(COMPLEX[0].real) + 1j * original.matvec(COMPLEX[0].imag)
    assert_allclose(iv.as_operator(original) @ COMPLEX[0], expected)


def test_a_pylops_product_that_loses_imaginary_parts_is_caught_and_can_be_mended():
    F, D = signal.FFT(8), signal.Bilinear(rng.uniform(0, 2, (2, 8)), (4, 4))
    with pytest.warns(np.exceptions.ComplexWarning):
        assert "as_operator" in str(iv.dot_test(F @ D))
    assert (iv.as_operator(F) @ D).dot_test()


def test_a_real_side_is_found_without_clinear():
    G = iv.as_operator(
        scipy.sparse.linalg.LinearOperator(
            (8, 5), COMPLEX.dot, lambda d: (COMPLEX.conj().T @ d).real, dtype=complex
        )
    )
    assert G.real_linear and G._real_model
    check_operator(G)


def test_precision_is_what_an_operator_computes_in_not_what_it_declares():
    assert iv.as_operator(PYLOPS["FirstDerivative single"]())._roundoff == np.finfo("f").eps
    assert iv.as_operator(PYLOPS["MatrixMult single"]())._roundoff == np.finfo("d").eps


def test_a_sum_over_the_only_axis_is_one_datum():
    total = pylops.LinearOperator(pylops.MatrixMult(np.ones((1, 3))), dimsd=())
    assert_array_equal(iv.as_operator(total) @ [1, 2, 3], [6.0], strict=True)


@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize(
    "form",
    [
        np.array,
        np.matrix,
        np.ndarray.tolist,
        pd.DataFrame,
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        scipy.sparse.linalg.aslinearoperator,
    ],
)
@pytest.mark.parametrize("matrix", [REAL, COMPLEX])
def test_every_form_of_matrix(form, matrix):
    G = iv.as_operator(form(matrix))
    assert_allclose(G @ REAL[0], matrix @ REAL[0], strict=True)
    assert_allclose(G.H.to_dense(), matrix.conj().T, strict=True)


def test_an_operator_without_an_adjoint_still_goes_forward():
    G = iv.as_operator(scipy.sparse.linalg.LinearOperator((8, 5), REAL.dot))
    assert_allclose(G.to_dense(), REAL)
    assert G._roundoff == np.finfo("d").eps
    with pytest.raises(NotImplementedError, match="rmatvec"):
        G.dot_test()


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.cumsum, "FunctionOperator"),
        (iv.DFT, "call it"),
        ("G", "from str"),
        (None, "from NoneType"),
        (3.0, "from float"),
        ([iv.Identity(2)], "numbers"),
    ],
)
def test_anything_else_is_refused(value, message):
    with pytest.raises(TypeError, match=message):
        iv.as_operator(value)


def test_foreign_operators_join_the_algebra():
    A, B = pylops.MatrixMult(REAL), scipy.sparse.linalg.aslinearoperator(COMPLEX)
    G = iv.VStack([iv.Identity(8) @ A + B, A])
    assert_allclose(G.to_dense(), np.vstack([REAL + COMPLEX, REAL]))


@pytest.mark.parametrize("matrix", [REAL, COMPLEX])
def test_ours_in_scipys_solvers(matrix):
    G, data = iv.Matrix(matrix) @ iv.Identity((5, 1)), matrix @ REAL[0]
    linalg = scipy.sparse.linalg
    for solver in linalg.lsqr, linalg.lsmr:
        assert_allclose(solver(G, data, atol=1e-13, btol=1e-13)[0], REAL[0])
    for solver in linalg.cg, linalg.gmres:
        assert_allclose(solver(G.gram, G.rmatvec(data), rtol=1e-13)[0], REAL[0])
    largest = linalg.svds(G, k=1, v0=np.ones(5), return_singular_vectors=False)
    assert_allclose(largest, np.linalg.norm(matrix, 2))


@pytest.mark.parametrize("matrix", [REAL, COMPLEX])
def test_ours_in_pylops_solvers_and_algebra(matrix):
    view, data = iv.Matrix(matrix).to_pylops(), matrix @ REAL[0]
    assert_allclose(view.todense(), matrix)
    assert_allclose((pylops.Flip(8) @ view).H.todense(), matrix[::-1].conj().T)
    assert_allclose(pylops.cgls(view, data, niter=20, tol=1e-28)[0], REAL[0])
    assert_allclose(view / data, REAL[0], rtol=1e-5)
    sparse = pylops.optimization.sparsity.fista(view, data, niter=500, eps=1e-9, tol=0)[0]
    assert_allclose(sparse, REAL[0], atol=1e-6)


def test_to_pylops_keeps_shapes_and_real_linearity_and_unwraps():
    G = iv.RealDFT((3, 4))
    view = G.to_pylops()
    assert (view.dims, view.dimsd, view.clinear) == ((3, 4), (3, 3), False)
    assert (view @ np.ones((3, 4))).shape == (3, 3)
    assert pylops.utils.dottest(view, complexflag=2)
    assert iv.as_operator(view) is G


def test_pylops_fista_on_a_real_model():
    G = iv.RealDFT(16)
    data = G @ np.arange(16.0)
    theirs = pylops.fista(G.to_pylops(), data, niter=2000, eps=3, tol=0)[0]
    assert_allclose(theirs, iv.fista(G, data, mu=3, rtol=1e-12).model, atol=1e-5)


SPD = REAL.T @ REAL / 10 + np.eye(5)
SPD = scipy.linalg.block_diag(*(SPD * k for k in (1, 1.1, 1.2, 1.3, 1.4, 1.5)))
B, EXTREMES = np.arange(30.0) - 9, np.linalg.eigvalsh(SPD)[[0, -1]]
SOLVED = np.linalg.solve(SPD, B)
linalg, interpolative = scipy.sparse.linalg, scipy.linalg.interpolative


def solving(name, **options):
    return lambda G: getattr(linalg, name)(G, B, **options)[0], SOLVED


def minimising(G):
    return scipy.optimize.minimize(
        lambda x: x @ SPD @ x / 2 - B @ x,
        B,
        method="trust-constr",
        jac=lambda x: SPD @ x - B,
        hess=lambda x: G,
    ).x


SCIPY = {
    **{
        name: solving(name, rtol=1e-10)
        for name in (
            "bicg",
            "bicgstab",
            "cg",
            "cgs",
            "gcrotmk",
            "gmres",
            "lgmres",
            "minres",
            "qmr",
            "tfqmr",
        )
    },
    **{name: solving(name, atol=1e-12, btol=1e-12) for name in ("lsqr", "lsmr")},
    "preconditioner": (lambda G: linalg.cg(SPD, B, M=G, rtol=1e-10)[0], SOLVED),
    "eigs": (lambda G: linalg.eigs(G, 1, v0=B.copy())[0], EXTREMES[1]),
    "eigsh": (lambda G: linalg.eigsh(G, 1, v0=B.copy())[0], EXTREMES[1]),
    "eigsh, shifted": (lambda G: linalg.eigsh(G, 1, v0=B.copy(), sigma=0.1)[0], EXTREMES[0]),
    "lobpcg": (lambda G: linalg.lobpcg(G, np.c_[B], M=G, maxiter=200)[0], EXTREMES[1]),
    "lobpcg, weighted": (
        lambda G: linalg.lobpcg(G @ G, np.c_[B], B=G, maxiter=200)[0],
        EXTREMES[1],
    ),
    **{
        f"svds, {name}": (
            lambda G, name=name: linalg.svds(G, 1, v0=B.copy(), solver=name, maxiter=200)[1],
            EXTREMES[1],
        )
        for name in ("arpack", "lobpcg", "propack")
    },
    "onenormest": (lambda G: linalg.onenormest(G, t=30), np.linalg.norm(SPD, 1)),
    "expm_multiply": (
        lambda G: linalg.expm_multiply(G, B, traceA=np.trace(SPD)),
        scipy.linalg.expm(SPD) @ B,
    ),
    "expm_multiply, long": (
        lambda G: linalg.expm_multiply(G, np.c_[B, B], 0, 30, 2, traceA=np.trace(SPD))[1, :, 0] @ B,
        B @ scipy.linalg.expm(30 * SPD) @ B,
    ),
    "interpolative": (lambda G: interpolative.svd(G, 30)[1][0], EXTREMES[1]),
    "minimize": (minimising, SOLVED),
    "least_squares": (
        lambda G: scipy.optimize.least_squares(lambda x: SPD @ x - B, B, lambda x: G, gtol=1e-12).x,
        SOLVED,
    ),
    "least_squares, bounded": (
        lambda G: (
            scipy.optimize.least_squares(
                lambda x: SPD @ x - B, B + 10, lambda x: G, (0, 99), x_scale=2, ftol=1e-14
            ).x
        ),
        scipy.optimize.nnls(SPD, B)[0],
    ),
    "lsq_linear": (
        lambda G: scipy.optimize.lsq_linear(G, B, (0, 99), tol=1e-14).x,
        scipy.optimize.nnls(SPD, B)[0],
    ),
}


@pytest.mark.parametrize("name", SCIPY)
def test_scipys_functions_take_our_operators(name):
    use, expected = SCIPY[name]
    shaped = iv.Reshape(30, (5, 6)) @ iv.Matrix(SPD) @ iv.Reshape((5, 6), 30)
    for G in iv.Matrix(SPD), shaped.to_scipy(), shaped:
        assert_allclose(use(G), expected, rtol=1e-5, atol=1e-5)


def test_to_scipy_is_flat_and_unwraps():
    G = iv.Reshape(8, (2, 4)) @ iv.Matrix(COMPLEX)
    view, flat = G.to_scipy(), (iv.Reshape(8, (2, 4)) @ iv.Matrix(REAL)).to_scipy()
    assert_allclose(view * REAL[0], COMPLEX @ REAL[0])
    assert_allclose(view.H @ np.eye(8), COMPLEX.conj().T)
    assert_allclose(G.transpose().dot(REAL), COMPLEX.T @ REAL)
    assert iv.as_operator(view) is G
    assert_allclose(scipy.optimize.lsq_linear(flat, REAL @ REAL[0]).x, REAL[0])
    original = linalg.aslinearoperator(REAL)
    assert iv.as_operator(original).to_scipy() is original
