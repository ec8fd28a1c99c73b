"""`Smooth` and `Matern` at size, against their likelihoods in dense algebra."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import inverseops as iv
from inverseops.appraisal import _routes
from inverseops.linalg._data_space import DataSpace
from inverseops.tradeoff import _matern
from tests.oracles import bare, error, random_array


def precision(grid, a, b, c, anisotropy=(1, 1)):
    """By finite volumes, one axis at a time."""
    widths, V = grid.widths, grid.volumes.ravel()
    D = [np.diff(np.eye(len(w)), axis=0) for w in widths]
    lines = [d.T @ (d / abs(np.diff(x))[:, None]) for d, x in zip(D, grid.centers, strict=True)]
    K = anisotropy[0] * np.kron(lines[0], np.diag(widths[1]))
    K += anisotropy[1] * np.kron(np.diag(widths[0]), lines[1])
    return a * np.diag(V) + b * K + c * K @ (K / V[:, None])


def field(grid, count, seed=0, anisotropy=(1, 1)):
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky(precision(grid, 0.02, 0.3, 1.0, anisotropy))
    truth = 7 + np.linalg.solve(root.T, rng.normal(size=grid.size))
    ends = np.sort([edges[[0, -1]] for edges in grid.edges]).T
    G = iv.Interpolation(grid, rng.uniform(*ends, (count, 2)))
    return G, G @ truth.reshape(grid.shape) + 0.1 * rng.normal(size=count), truth


EVEN = iv.Grid((15, 17), spacing=(1.0, 0.7))
UNEVEN = iv.Grid.from_edges(np.geomspace(4, 20, 15), np.linspace(12, 0, 17))


@pytest.mark.parametrize(
    ("grid", "form", "sigma", "anisotropic"),
    [
        (EVEN, "sparse", None, False),
        (EVEN, "bare", 0.1, True),
        (UNEVEN, "dense", None, True),
        (UNEVEN, "sparse", 0.1, False),
        (iv.Grid((23, 25)), "sparse", None, False),  # This one takes random draws.
    ],
)
def test_smooth_reaches_the_greatest_likelihood(grid, form, sigma, anisotropic):
    G, d, _ = field(grid, 250, anisotropy=(1, 4) if anisotropic else (1, 1))
    A = G.to_dense()
    G = {"sparse": G, "dense": A, "bare": bare(A)}[form]
    fit = iv.invert(G, d, sigma=sigma, penalty=iv.Smooth(grid, anisotropic))

    def parts(logs):
        a, b, c, stretch, noise = np.exp(logs)
        Q = precision(grid, a, b, c, (1, stretch if anisotropic else 1))
        C = np.linalg.solve(Q, A.T)
        S = A @ C + (sigma or noise) ** 2 * np.eye(len(d))
        ones = np.linalg.solve(S, np.ones(len(d)))
        return Q, C, S, ones.sum(), ones @ d / ones.sum()

    def deviance(logs):
        *_, S, weight, mean = parts(logs)
        return np.linalg.slogdet(S)[1] + np.log(weight) + (d - mean) @ np.linalg.solve(S, d - mean)

    found = np.log([*fit.prior.weights, fit.prior.anisotropy[1], fit.noise])
    best = minimize(deviance, np.log([0.02, 0.3, 1, 4, 0.1]), method="L-BFGS-B", tol=1e-5)
    assert deviance(found) < best.fun + 0.3
    Q, C, S, weight, mean = parts(found)
    assert fit.prior.mean == pytest.approx(mean, rel=1e-4)
    assert error(fit.model.ravel(), mean + C @ np.linalg.solve(S, d - mean)) < 1e-5
    missed = 1 - C @ np.linalg.solve(S, np.ones(len(d)))
    variances = np.linalg.inv(Q).diagonal() - np.sum(C.T * np.linalg.solve(S, C.T), 0)
    assert_allclose(iv.appraise(fit).std().ravel() ** 2, variances + missed**2 / weight, 1e-4)


def test_refining_the_grid_and_changing_units_keep_the_answer():
    rng = np.random.default_rng(0)
    points, places = rng.uniform(0, 1, (300, 2)), rng.uniform(0.1, 0.9, (50, 2))
    d = np.sin(5 * points[:, 0]) * np.cos(4 * points[:, 1]) + 0.05 * rng.normal(size=300)
    found = []
    for side, metre, unit in (30, 1, 1), (75, 1, 1), (30, 1e4, 1e-9):
        grid = iv.Grid((side, side), metre / side)
        fit = iv.invert(iv.Interpolation(grid, metre * points), unit * d, penalty=iv.Smooth(grid))
        T = iv.Interpolation(grid, metre * places)
        found.append(np.array([T @ fit.model, iv.appraise(fit).std(of=T)]) / unit)
    assert error(found[1][0], found[0][0]) < 0.02
    assert error(found[1][1], found[0][1]) < 0.1
    assert_allclose(found[2], found[0], rtol=1e-3, atol=1e-5)


def test_smooth_combines_with_the_rest():
    grid, x = iv.Grid(120), np.linspace(0, 1, 120)
    truth, G, smooth = 2 + np.sin(9 * x), iv.Convolution(120, np.hanning(7) / 3), iv.Smooth(grid)
    d = G @ truth + 0.05 * random_array(0, 120)
    beside = iv.HStack({"field": G, "ripple": np.cos(200 * x)[:, None]})
    counts = np.random.default_rng(0).poisson(100 * (G @ truth))
    plain = iv.invert(G, d, penalty=iv.L2(iv.Gradient(120))).model
    models = [
        iv.invert(G, d + 5 * (np.arange(120) == 50), misfit=iv.Huber(1.345), penalty=smooth).model,
        iv.invert(G, d, penalty=smooth, bounds=(0.5, None)).model,
        iv.invert(G, np.c_[d, 2 * d], penalty=smooth).model[:, 1] / 2,
        iv.invert(G, d + 0.05j * random_array(1, 120), penalty=smooth).model,
        iv.invert(100 * G, counts, misfit=iv.Poisson(), penalty=smooth).model,
        iv.invert(beside, d + np.cos(200 * x), penalty={"field": smooth}).parts["field"],
        np.exp(iv.invert(G @ iv.Exp(120), d, sigma=0.05, penalty=smooth, start=0).model),
    ]
    assert max(error(model, truth) for model in models) < 2 * error(plain, truth)


def test_smooth_says_what_the_data_leave_open():
    grid = iv.Grid(60)
    with pytest.warns(iv.TradeoffWarning, match="noise level"):
        iv.invert(iv.Identity(60), np.sin(np.arange(60) / 6), penalty=iv.Smooth(grid))
    with pytest.warns(iv.TradeoffWarning, match="flat"):
        iv.invert(iv.Identity(60), 3 + random_array(0, 60), sigma=2, penalty=iv.Smooth(grid))
    with pytest.raises(ValueError, match="60"):
        iv.invert(iv.Identity(50), np.ones(50), penalty=iv.Smooth(grid))
    with pytest.raises(TypeError, match="Grid"):
        iv.Smooth((5, 5))


def test_intervals_of_smooth_hold_the_truth():
    held = []
    for seed in range(5):
        G, d, truth = field(EVEN, 150, seed)
        with warnings.catch_warnings(action="ignore"):
            lower, upper = iv.appraise(iv.invert(G, d, penalty=iv.Smooth(EVEN))).interval()
        held.append(np.mean((lower.ravel() < truth) & (truth < upper.ravel())))
    assert 0.92 < np.mean(held) < 0.98


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("grid", [iv.Grid((31, 29)), UNEVEN], ids=["even", "uneven"])
def test_vecchia_finds_the_exact_parameters(grid, sampled, monkeypatch):
    G, d, _ = field(grid, 500)
    exact = iv.invert(G, d, penalty=iv.Matern(grid, nu=1.5))
    monkeypatch.setattr(_matern, "_EXACT_POINTS", 10)
    monkeypatch.setattr(_matern, "_MOST_CONDITIONALS", 499 if sampled else 500)
    fit, rtol = iv.invert(G, d, penalty=iv.Matern(grid, nu=1.5)), 0.2 if sampled else 0.07
    assert fit.prior != exact.prior
    found, expected = ([f.prior.std, f.prior.length, f.prior.mean, f.noise] for f in (fit, exact))
    assert_allclose(found, expected, rtol=rtol)


@pytest.mark.parametrize("factored", [True, False])
def test_kriging_many_points_by_neighbourhoods(factored, monkeypatch, set_sizes):
    grid = iv.Grid((37, 35))
    G, d, _ = field(grid, 600)
    prior = iv.Prior(iv.MaternCovariance(grid, 1, 9, 1.5))
    A, C = G.to_dense(), prior._covariance.to_dense()
    gain = np.linalg.solve(A @ C @ A.T + 0.01 * np.eye(600), A @ C).T
    set_sizes(QUICK=50, MODERATE=100, **{} if factored else {"LONG": 100})
    monkeypatch.setattr(_routes, "_PATIENCE", 0)
    made, factor = [], DataSpace.factor
    monkeypatch.setattr(DataSpace, "factor", lambda *given: made.append(1) or factor(*given))
    fit = iv.invert(G, d, sigma=0.1, penalty=prior)
    a, exact = iv.appraise(fit), np.sqrt(1 - np.sum(gain * (C @ A.T), 1))
    std, reported = a.std(return_error=True)
    assert a._posterior.method == "kriging by neighbourhoods"
    assert fit.iterations < 60  # Without Vecchia's preconditioner it takes hundreds.
    assert error(fit.model.ravel(), gain @ d) < 1e-5
    assert np.all(std.ravel() > exact * (1 - 1e-9))
    assert error(std.ravel(), exact) < min(0.01, 5 * np.linalg.norm(reported) / np.linalg.norm(std))
    assert not made  # The model and the map needed no dense factor.
    T = np.eye(grid.size)[::97]
    for each in a, pickle.loads(pickle.dumps(a)):
        assert error(each.std(of=T), T @ exact) < 1e-5
    assert bool(made) == factored


def test_a_smooth_truth_under_a_ricker_wavelet():
    t, x, ratios = np.pi * np.arange(-25, 26) / 10, np.linspace(0, 1, 400), []
    G, truth = (
        iv.Convolution(400, (1 - 2 * t**2) * np.exp(-(t**2))),
        np.sin(60 * x) * np.hanning(400),
    )
    (U, s, Vh), sigma = np.linalg.svd(G.to_dense()), 0.1 * np.std(G @ truth)
    for seed in range(6):
        d = G @ truth + sigma * random_array(seed, 400)
        with warnings.catch_warnings(action="ignore"):
            fit = iv.invert(G, d, sigma=sigma)
        models = s / (s**2 + np.logspace(-6, 2, 80)[:, None]) * (U.T @ d) @ Vh
        ratios.append(error(fit.model, truth) / min(error(model, truth) for model in models))
        assert "poorly" in str(fit)
    assert np.median(ratios) < 1.2
    assert max(ratios) < 2
