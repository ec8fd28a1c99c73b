"""Every route, against the formulas in dense algebra."""

import pickle

import numpy as np
import pylops
import pytest

import inverseops as iv
from inverseops import problems
from inverseops.linalg._inverse import Inverse
from inverseops.testing import check_operator
from tests.oracles import DTYPES, bare, differences, error, random_array, random_problem

OPERATORS = ["inverse", "resolution", "data_resolution", "covariance", "noise_covariance"]
ROUTES = {
    "model space": {},
    "data space": {"MODERATE": 1, "KEPT_ENTRIES": 0},
    "iterative": {"LONG": 1, "MODERATE": 1, "KEPT_ENTRIES": 0},
}


@pytest.fixture(params=ROUTES)
def route(request, set_sizes):
    set_sizes(**ROUTES[request.param])
    return request.param


def posterior(G, noise, penalty):
    """The inverse and the covariance, for the data's covariance and mu·WᴴW."""
    weighted = G.conj().T @ np.linalg.inv(noise)
    covariance = np.linalg.pinv(weighted @ G + penalty)
    return covariance @ weighted, covariance


def assert_matches(a, G, noise, inverse, covariance=None, rtol=1e-8):
    scatter = inverse @ noise @ inverse.conj().T
    covariance = scatter if covariance is None else covariance
    R = inverse @ G
    for name, expected in zip(
        OPERATORS, [inverse, R, G @ inverse, covariance, scatter], strict=True
    ):
        assert error(getattr(a, name).to_dense(), expected) < rtol, name
    for method, expected in [
        (a.std, covariance.diagonal().real ** 0.5),
        (a.noise_std, scatter.diagonal().real ** 0.5),
        (a.resolution_diagonal, R.diagonal().real),
        (a.importance, (G @ inverse).diagonal().real),
    ]:
        values, errors = method(return_error=True)
        assert values.dtype == a.result.model.real.dtype
        slack = rtol * np.abs(expected).max() + 5 * errors.ravel()
        assert (np.abs(values.ravel() - expected) <= slack + 1e-3 * errors.any() * expected).all()
        assert not errors.any() or "conjugate" in a._posterior.method
    assert a.degrees_of_freedom() == pytest.approx(np.trace(R).real, rel=rtol)
    assert error(a.point_spread(2).ravel(), R[:, 2]) < rtol
    assert error(a.averaging_kernel(2).ravel(), R[2]) < rtol


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(13, 7), (7, 13)])
@pytest.mark.parametrize(
    "penalty", ["damping", "weights", "gradient", "curvature", "depth", "prior"]
)
def test_tikhonov(route, dtype, shape, penalty):
    rows, n = shape
    G, d = random_array(0, shape, dtype), random_array(1, rows, dtype)
    sigma, w = np.linspace(0.5, 2, rows), np.linspace(1, 3, n)
    C = np.exp(-np.abs(np.subtract.outer(w, w)))
    term, W = {
        "damping": (iv.L2(), np.eye(n)),
        "weights": (iv.L2(iv.Diagonal(w)), np.diag(w)),
        "gradient": (iv.L2(iv.Gradient(n)), differences(n)),
        "curvature": (iv.L2(iv.SecondDerivative(n)), differences(n, 2)),
        "depth": (iv.L2(iv.Gradient(n) @ iv.Diagonal(w)), differences(n) * w),
        "prior": (iv.Prior(C), np.linalg.inv(np.linalg.cholesky(C))),
    }[penalty]
    fit = iv.invert(G, d, sigma=sigma, penalty=term, mu=0.7, reference=1.0)
    a, noise = iv.appraise(fit), np.diag(sigma**2)
    rtol = 1e-8 if np.finfo(dtype).bits == 64 else 1e-5
    G = G.astype(np.result_type(G, float))
    assert_matches(a, G, noise, *posterior(G, noise, 0.7 * W.T @ W), rtol=rtol)
    assert error(1 + a.inverse @ (d - G.sum(axis=1)), fit.model) < 1e3 * rtol
    assert not a.linearised


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("penalty", [iv.L2(iv.Gradient(9)), iv.Prior(np.eye(9) + 1), None])
def test_operators_keep_the_contract(route, dtype, penalty):
    G, d = random_array(0, (5, 9), dtype), random_array(1, 5, dtype)
    fit = iv.invert(G, d, sigma=0.5, penalty=penalty or iv.L2(), mu=float(bool(penalty)))
    for name in OPERATORS:
        check_operator(getattr(iv.appraise(fit), name))


@pytest.mark.parametrize("wrap", [bare, pylops.MatrixMult])
def test_foreign_operators_and_correlated_errors(route, wrap):
    G, d = random_array(0, (6, 9)), random_array(1, 6)
    noise = 0.6 ** np.abs(np.subtract.outer(range(6), range(6))) * np.outer(*[range(1, 7)] * 2)
    a = iv.appraise(iv.tikhonov(wrap(G), d, mu=2, data_covariance=noise))
    assert_matches(a, G, noise, *posterior(G, noise, 2 * np.eye(9)))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(12, 6), (6, 12)])
def test_rank_deficient_least_squares(route, dtype, shape):
    G = random_array(0, (shape[0], 4), dtype) @ random_array(1, (4, shape[1]), dtype)
    a = iv.appraise(iv.invert(G, random_array(2, shape[0], dtype), mu=0, sigma=2))
    assert_matches(a, G, 4 * np.eye(shape[0]), np.linalg.pinv(G, 1e-10))
    assert "no prior" in repr(a)


def test_a_tall_problem_is_never_stored(set_sizes):
    set_sizes(MOST_ENTRIES=0)
    powers = np.linspace(1, 2, 40)[:, None] ** np.arange(7)
    a = iv.appraise(iv.invert(powers, np.ones(40), mu=0, sigma=1))
    assert error(a.std(), np.linalg.norm(np.linalg.pinv(powers), axis=1)) < 1e-8
    G = powers[:, [0, 1, 2, 2]] * [1, 1, 1, 5]
    a = iv.appraise(iv.invert(G, np.ones(40), mu=0, sigma=1))
    assert_matches(a, G, np.eye(40), np.linalg.pinv(G, 1e-10))


@pytest.mark.parametrize("tiny", [1, 1000])
@pytest.mark.parametrize("kind", ["plain", "gradient", "prior"])
def test_minimum_norm(set_sizes, tiny, kind):
    set_sizes(MODERATE=tiny)
    set_sizes(KEPT_ENTRIES=0)
    G, d, D = random_array(0, (4, 9)), random_array(1, 4), differences(9)
    penalty, curvature = {
        "plain": (iv.L2(), np.eye(9)),
        "gradient": (iv.L2(iv.Gradient(9)), D.T @ D),
        "prior": (iv.Prior(np.eye(9) + 1), np.linalg.inv(np.eye(9) + 1)),
    }[kind]
    lagrange = np.block([[curvature, G.T], [G, np.zeros((4, 4))]])
    a = iv.appraise(iv.minimum_norm(G, d, penalty=penalty, sigma=3))
    assert_matches(a, G, 9 * np.eye(4), np.linalg.inv(lagrange)[:9, 9:])


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("factors", [[1, 1, 1], [1, 0.5, 0.25, 0.1]])
def test_filtered_expansion(dtype, factors):
    G, d = random_array(0, (8, 6), dtype), random_array(1, 8, dtype)
    U, s, Vh = np.linalg.svd(G / 2, full_matrices=False)
    f = np.pad(factors, (0, 6 - len(factors)))
    a = iv.appraise(iv.tsvd(G, d, filter_factors=factors, sigma=2))
    V = Vh.conj().T
    assert_matches(a, G, 4 * np.eye(8), V * (f / s) @ U.conj().T / 2, V * (f / s**2) @ Vh)


@pytest.mark.parametrize(
    ("G", "penalty"),
    [
        (problems.shaw(32).operator, iv.L2()),
        (iv.Matrix(random_array(0, (9, 12))), iv.L2(iv.Gradient(12))),
        (iv.Matrix(random_array(0, (9, 12))), iv.Prior(np.eye(12) + 1)),
        (iv.Convolution(12, [1, 3, 2], boundary="periodic"), iv.L2()),
        (iv.Diagonal([3, 0, 1, 5, 4, 2, 7, 8]), iv.L2()),
        (iv.RealDFT(9) @ iv.Diagonal(range(1, 10)), iv.L2()),
    ],
)
def test_the_inverse_of_a_truncated_expansion_gives_its_model(G, penalty):
    d = G @ random_array(1, G.model_shape) + 1e-3
    fit = iv.tsvd(G, d, rank=6, penalty=penalty, sigma=0.1)
    assert error(iv.appraise(fit).inverse @ d, fit.model) < 1e-9


@pytest.mark.parametrize("shape", [(1, 7), (5, 6), (11,)])
@pytest.mark.parametrize("basis", ["identity", "dct", "dft"])
def test_a_transform_gives_exact_diagonals(shape, basis):
    n = np.prod(shape)
    G, W = {
        "identity": (iv.Sampling(shape, [0, 2, 2]), iv.Identity(shape)),
        "dct": (iv.Convolution(shape, [1, 3, 1], boundary="reflect"), iv.Gradient(shape)),
        "dft": (iv.Convolution(shape, [1, 3, 2], boundary="periodic"), iv.Identity(shape)),
    }[basis]
    fit = iv.tikhonov(G, np.ones(G.data_shape), sigma=0.5, mu=3, penalty=iv.L2(W))
    a, noise = iv.appraise(fit), np.eye(G.shape[0]) / 4
    assert basis in a._posterior.method and a.std().size == n
    assert_matches(a, G.to_dense(), noise, *posterior(G.to_dense(), noise, 3 * W.gram.to_dense()))
    check_operator(a.covariance)


def test_a_real_model_behind_complex_data(route):
    G, d = random_array(0, (4, 11), complex), random_array(1, 4, complex)
    fit = iv.tikhonov(iv.Matrix(G) @ iv.RealPart(11), d, mu=2, sigma=1)
    a, parts = iv.appraise(fit, samples=2000), np.vstack([G.real, G.imag])
    inverse, covariance = posterior(parts, np.eye(8), 2 * np.eye(11))
    covariance = covariance / 2  # each part of a complex datum has half of sigma²
    assert error(a.inverse @ d, fit.model) < 1e-5
    assert error(a.covariance.to_dense(), covariance) < 1e-9
    assert error(a.std(), covariance.diagonal() ** 0.5) < 1e-3
    assert error(a.importance(), (parts @ inverse).diagonal().reshape(2, 4).mean(axis=0)) < 1e-9
    assert a.sample(2).dtype == float
    for name in OPERATORS:
        check_operator(getattr(a, name))


def test_a_complex_model_behind_real_data():
    M, d = random_array(0, (9, 3), complex), random_array(1, 9)
    fit = iv.tikhonov(iv.RealPart(9) @ iv.Matrix(M), d, mu=0.5, sigma=1)
    a = iv.appraise(fit)
    _, covariance = posterior(np.hstack([M.real, -M.imag]), np.eye(9), 0.5 * np.eye(6))
    assert error(a.std() ** 2, covariance.diagonal().reshape(2, 3).sum(axis=0)) < 1e-10
    assert error(a.sample(4000).std(axis=0), a.std()) < 0.04
    assert error(a.inverse @ d, fit.model) < 1e-5
    for name in OPERATORS:
        check_operator(getattr(a, name))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("penalty", [iv.L2(iv.Gradient(6)), iv.Prior(np.eye(6) + 1)])
def test_draws_have_the_posterior_covariance(route, dtype, penalty):
    G, d = random_array(0, (4, 6), dtype), random_array(1, 4, dtype)
    a = iv.appraise(iv.invert(G, d, sigma=1, penalty=penalty, mu=2))
    draws = a.sample(5000) - a.result.model
    assert error(draws.T @ draws.conj() / 5000, a.covariance.to_dense()) < 0.06
    assert np.array_equal(a.sample(2), a.sample(2))
    assert not np.array_equal(a.sample(2), a.sample(2, rng=1))


def test_a_prior_with_no_square_root(set_sizes):
    set_sizes(KEPT_ENTRIES=0)
    set_sizes(LONG=1)
    G, d, C = random_array(0, (4, 6)), random_array(1, 4), np.eye(6) + 1
    a = iv.appraise(iv.invert(G, d, sigma=1, penalty=iv.Prior(C)))
    assert_matches(a, G, np.eye(4), *posterior(G, np.eye(4), np.linalg.inv(C)))
    assert error(np.cov(a.sample_prior(4000).T), C) < 0.06


def test_without_sigma_the_residual_sets_the_scale():
    G, d = random_problem(20, 5)
    fit = iv.tikhonov(G, d, mu=3)
    inverse, covariance = posterior(G, np.eye(20), 3 * np.eye(5))
    variance = fit.residual @ fit.residual / (20 - np.trace(inverse @ G))
    assert_matches(iv.appraise(fit), G, variance * np.eye(20), inverse, variance * covariance)


def test_units_do_not_matter(route):
    G, d = random_problem(6, 9)
    first = iv.appraise(iv.tikhonov(G, d, mu=2, sigma=1, penalty=iv.L2(iv.Gradient(9))))
    scaled = iv.tikhonov(1e-14 * G, d, mu=2e-28, sigma=1, penalty=iv.L2(iv.Gradient(9)))
    assert error(iv.appraise(scaled).std(), 1e14 * first.std()) < 1e-6


def test_an_appraisal_can_be_pickled(route):
    a = iv.appraise(iv.tikhonov(*random_problem(6, 9), mu=2, sigma=1))
    std = a.std()
    assert np.array_equal(pickle.loads(pickle.dumps(a)).std(), std)


@pytest.mark.parametrize("sigma", [1e-2, 1e-4, 1e-6])
def test_precise_data_do_not_hide_what_they_leave_unseen(sigma, set_sizes):
    set_sizes(QUICK=10, **ROUTES["iterative"])
    G = np.linalg.qr(random_array(0, (201, 40)))[0].T
    a = iv.appraise(iv.invert(bare(G), G @ random_array(1, 201), sigma=sigma, mu=1))
    assert error(a.std(), np.sqrt(1 - np.sum(G**2, 0) / (1 + sigma**2))) < 0.05
    assert a._posterior.method == "conjugate gradients"


def test_damping_under_uneven_coverage_of_an_image(set_sizes):
    set_sizes(QUICK=10, **ROUTES["iterative"])
    A = random_array(0, (300, 143)) * np.geomspace(1e-2, 30, 143)
    G = bare(A) @ iv.Reshape((13, 11), 143)
    a = iv.appraise(iv.invert(G, random_array(1, 300), sigma=1, mu=1))
    assert error(a.std().ravel(), np.linalg.inv(A.T @ A + np.eye(143)).diagonal() ** 0.5) < 0.05
    assert a._posterior.method == "conjugate gradients"


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("fault", [-1.0, np.nan])
def test_a_faulty_preconditioner_does_not_pass_for_a_finished_solve(fault):
    M = iv.FunctionOperator(lambda r: fault * r, lambda r: fault * r, 9, 9)
    with pytest.warns(iv.ConvergenceWarning, match="unreliable"):
        Inverse(iv.Diagonal(np.arange(1.0, 10)), 1e-6, M) @ np.ones(9)
