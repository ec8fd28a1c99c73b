"""Blocks, counts, groups, the user's own terms and constraints, against CVXPY."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import inverseops as iv
from tests.oracles import bare, error, random_array

cp = pytest.importorskip("cvxpy")
SHAPE, LABELS = (3, 4, 2), np.arange(24) ** 2 % 7
D = iv.Gradient(SHAPE).to_dense().reshape(3, 24, 24)


def lengths(*parts):
    return cp.sum(cp.norm(cp.vstack(parts), 2, axis=0))


def soft(v, t):
    return np.sign(v) * np.maximum(np.abs(v) - t, 0)


PENALTIES = {
    "L2": (iv.L2(), cp.sum_squares),
    "L1": (iv.L1(), cp.norm1),
    "groups along an axis": (iv.GroupL1(axes=2), lambda x: lengths(x[::2], x[1::2])),
    "groups by label": (
        iv.GroupL1(groups=LABELS),
        lambda x: sum(cp.norm(x[k == LABELS]) for k in set(LABELS)),
    ),
    "TV on one axis": (iv.TV(axes=1), lambda x: cp.norm1(D[1] @ x)),
    "colour TV": (
        iv.TV(channel_axis=-1),
        lambda x: lengths(*(D[a][c::2] @ x for a in (0, 1) for c in (0, 1))),
    ),
    "anisotropic colour TV": (
        iv.TV(isotropic=False, channel_axis=2),
        lambda x: sum(lengths(D[a][::2] @ x, D[a][1::2] @ x) for a in (0, 1)),
    ),
    "proximal": (iv.Proximal(soft, lambda v: abs(v).sum(), D[0]), lambda x: cp.norm1(D[0] @ x)),
}
ROWS = random_array(5, (4, 24)) * [[1e-3], [1], [1], [1e3]]
LIMITS = {
    "free": ({}, lambda x: []),
    "bounds": ({"bounds": (0, 3)}, lambda x: [x >= 0, x <= 3]),
    "a total": (
        {"constraints": iv.Constraint(np.ones(SHAPE), 20, 20), "bounds": (0, None)},
        lambda x: [cp.sum(x) == 20, x >= 0],
    ),
    "inequalities": (
        {
            "constraints": [
                scipy.optimize.LinearConstraint(ROWS, ub=0),
                iv.Constraint(D[2], lower=0),
            ]
        },
        lambda x: [ROWS @ x <= 0, D[2] @ x >= 0],
    ),
}


def solved(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")


def check(seed, misfit, penalty, limits):
    rng = np.random.default_rng(seed)
    A, x = rng.random((int(rng.choice([15, 40])), 24)) ** 6, cp.Variable(24)
    d = rng.poisson(A @ (2 * rng.random(24) ** 2)).astype(float)
    mu, reference = 10 ** rng.uniform(-1.5, 0.5), rng.choice([0, 0.5])
    term, value = {
        "L2": (iv.L2(), cp.sum_squares(A @ x - d)),
        "Huber": (iv.Huber(0.5), cp.sum(cp.huber(A @ x - d, 0.5))),
        "Poisson": (iv.Poisson(), 2 * cp.sum(cp.kl_div(d, A @ x))),
        "background": (iv.Poisson(0.3), 2 * cp.sum(cp.kl_div(d, A @ x + 0.3))),
    }[misfit]
    least = solved(value + mu * PENALTIES[penalty][1](x - reference), rules := LIMITS[limits][1](x))
    G = bare(A) @ iv.Reshape(SHAPE, 24)
    fit = iv.invert(
        G,
        d,
        mu=mu,
        misfit=term,
        penalty=PENALTIES[penalty][0],
        reference=reference,
        **LIMITS[limits][0],
    )
    assert fit.converged
    assert fit.objective == pytest.approx(least, rel=1e-4, abs=1e-6)
    x.value = fit.model.ravel()
    assert all(np.max(rule.violation()) < 1e-2 for rule in rules)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_each_penalty(penalty):
    check(0, "L2", penalty, "free")


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("misfit", ["L2", "Poisson", "background"])
def test_each_misfit_and_constraint(misfit, limits):
    check(1, misfit, "L2", limits)


@pytest.mark.parametrize("seed", range(40))
def test_random_combinations(seed):
    options = ["L2", "Huber", "Poisson", "background"], list(PENALTIES), list(LIMITS)
    rng = np.random.default_rng(seed)
    check(seed, *(rng.choice(names) for names in options))


def test_whole_groups_are_exactly_zero():
    d = np.array([[3.0, 0.1], [4, 0.2]])
    model = iv.invert(iv.Identity((2, 2)), d, mu=2, penalty=iv.GroupL1()).model
    assert_allclose(model, [[2.4, 0], [3.2, 0]], rtol=1e-3)


@pytest.mark.parametrize("valued", [True, False])
def test_a_proximal_map_with_or_without_its_value(valued):
    A, d = random_array(0, (30, 20)), random_array(1, 30)
    term = iv.Proximal(soft, (lambda v: abs(v).sum()) if valued else None)
    fit, exact = (iv.invert(A, d, sigma=1, mu=4, penalty=p) for p in (term, iv.L1()))
    assert error(fit.model, exact.model) < 1e-2
    assert np.array_equal(fit.model == 0, exact.model == 0)
    assert iv.appraise(fit).std().min() > 0
    with pytest.raises(ValueError, match="Proximal"):
        iv.appraise(fit).resolution_diagonal()


def test_pyproximal_goes_straight_in():
    pyproximal = pytest.importorskip("pyproximal", exc_type=ImportError)
    A, d, x = random_array(0, (30, 12)), random_array(1, 30), cp.Variable(12)
    G, squares = iv.Matrix(A) @ iv.Reshape((3, 4), 12), cp.sum_squares(A @ x - d)
    fit = iv.invert(G, d, mu=5, penalty=pyproximal.Nuclear((3, 4)))
    assert fit.objective == pytest.approx(
        solved(squares + 5 * cp.normNuc(cp.reshape(x, (3, 4), "C"))), rel=1e-4
    )
    fit = iv.invert(G, d, penalty=pyproximal.EuclideanBall(np.zeros(12), 0.2))
    assert fit.objective == pytest.approx(solved(squares, [cp.norm(x) <= 0.2]), rel=1e-4)


def two_blocks(unit=1e6):
    A, B = random_array(0, (60, 20)), unit * random_array(1, (60, 3))
    truth = np.repeat([0, 1, 0.4, 0], 5)
    d = A @ truth + B @ [1, 2, 3] / unit + 0.1 * random_array(2, 60)
    return A, B, iv.HStack({"image": bare(A) @ iv.Reshape((4, 5), 20), "trend": B}), d


def test_blocks_have_their_own_terms_bounds_and_units():
    A, B, G, d = two_blocks()
    x, y, grad = cp.Variable(20), cp.Variable(3), iv.Gradient((4, 5)).to_dense()
    penalty = 30 * lengths(grad[:20] @ x, grad[20:] @ x) + 50 * cp.norm1(y - 1)
    least = solved(cp.sum_squares(A @ x + B / 1e6 @ y - d) / 0.01 + penalty, [x >= 0, x <= 0.9])
    fit = iv.invert(
        G,
        d,
        sigma=0.1,
        penalty={"image": iv.TV(), "trend": iv.L1()},
        mu={"image": 30, "trend": 5e7},
        bounds={"image": (0, 0.9)},
        reference={"trend": 1e-6},
        start={"image": 0.5},
    )
    assert fit.objective == pytest.approx(least, rel=1e-4)
    assert fit.mu == {"image": 30, "trend": 5e7}
    assert_allclose(fit.parts["image"], x.value.reshape(4, 5), atol=1e-2)
    assert "image 30" in repr(fit)


def test_a_prior_on_one_block():
    A, B, G, d = two_blocks(1)
    C = iv.ExponentialCovariance(iv.Grid((4, 5)), 0.1, 2)
    fit, both = iv.invert(G, d, sigma=0.1, penalty={"image": iv.Prior(C)}), np.hstack([A, B]) / 0.1
    P = np.linalg.inv(both.T @ both + np.pad(np.linalg.inv(C.to_dense()), (0, 3)))
    assert error(fit.model, P @ both.T @ d / 0.1) < 1e-6
    assert error(iv.appraise(fit).std(), P.diagonal() ** 0.5) < 1e-6
    wide = iv.Prior(iv.ExponentialCovariance(iv.Grid((4, 5)), 1, 2))
    assert iv.invert(G, d, penalty={"image": wide}).noise == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize("sigma", [0.1, None])
def test_several_weights_maximise_the_marginal_likelihood(sigma):
    A, B = random_array(0, (80, 30)), 1e4 * random_array(1, (80, 20))
    d = A @ random_array(2, 30) * 0.03 + B @ random_array(3, 20) * 1e-4 + 0.1 * random_array(4, 80)

    def deviance(logs):
        S = (sigma or 1) ** 2 * np.eye(80) + A @ A.T / np.exp(logs[0]) + B @ B.T / np.exp(logs[1])
        squares = d @ np.linalg.solve(S, d)
        return np.linalg.slogdet(S)[1] + (squares if sigma else 80 * np.log(squares))

    best = np.exp(scipy.optimize.minimize(deviance, [5, 16], method="Nelder-Mead").x)
    fit = iv.invert(
        iv.HStack({"a": A, "b": B}), d, sigma=sigma, penalty={"a": iv.L2(), "b": iv.L2()}
    )
    assert_allclose([fit.mu["a"], fit.mu["b"]], best, rtol=0.03)
    assert iv.appraise(fit).calibrated


def test_weights_for_a_smooth_and_a_sparse_part():
    smooth, spikes = np.sin(np.arange(300) / 20), 1e-3 * (np.arange(300) % 37 == 5)
    G = iv.HStack({"smooth": iv.Identity(300), "spikes": 2e3 * iv.Identity(300)})
    d = smooth + 2e3 * spikes + 0.05 * random_array(0, 300)
    fit = iv.invert(
        G, d, sigma=0.05, penalty={"smooth": iv.L2(iv.SecondDerivative(300)), "spikes": iv.L1()}
    )
    assert error(fit.parts["smooth"], smooth) < 0.08
    assert error(fit.parts["spikes"], spikes) < 0.2
    lower, upper = map(G.split, iv.appraise(fit).interval())
    assert np.mean((lower["smooth"] < smooth) & (smooth < upper["smooth"])) > 0.85


def test_data_blocks_have_their_own_errors_and_misfits():
    A, B, C = (np.abs(random_array(k, (15, 6))) for k in range(3))
    d = {
        "a": A.sum(1) + 0.1 * random_array(3, 15),
        "b": B.sum(1) + random_array(4, 15),
        "c": np.round(C.sum(1)),
    }
    G, x = iv.VStack({"a": A, "b": B, "c": C}), cp.Variable(6)
    J = (
        cp.sum_squares(A @ x - d["a"]) / 0.01
        + cp.norm1(B @ x - d["b"]) / 2
        + 2 * cp.sum(cp.kl_div(d["c"], C @ x))
    )
    fit = iv.invert(G, d, sigma={"a": 0.1, "b": 2}, misfit={"b": iv.L1(), "c": iv.Poisson()}, mu=1)
    assert fit.objective == pytest.approx(solved(J + cp.sum_squares(x)), rel=1e-4)
    assert f"a {np.mean((A @ fit.model - d['a']) ** 2) / 0.01:.5g}" in repr(fit)
    assert np.all(np.less(*iv.appraise(fit).interval()))


def test_counts_have_fishers_error_bars_and_pearsons_chi2():
    A = np.abs(random_array(0, (200, 3)))
    d = np.random.default_rng(0).poisson(A @ [3, 1, 2])
    fit = iv.invert(A, d, misfit=iv.Poisson(), mu=0)
    assert fit.chi2 == pytest.approx(np.mean(fit.residual**2 / fit.predicted))
    assert_allclose(iv.appraise(fit).std() ** 2, np.linalg.inv(A.T / fit.predicted @ A).diagonal())


@pytest.mark.parametrize("light", [1, 2])
def test_automatic_mu_for_few_counts_beats_richardson_lucy(light):
    restoration = pytest.importorskip("skimage.restoration")
    truth = np.full((48, 48), 0.2)
    truth[8:24, 10:38], truth[28:42, 14:26] = 2, 4
    truth *= light / truth.mean()
    psf = np.outer(*[[1, 4, 6, 4, 1]] * 2) / 256
    G = iv.Convolution(truth.shape, psf)
    d = np.random.default_rng(0).poisson(G @ truth)
    fit = iv.invert(G, d, misfit=iv.Poisson(), penalty=iv.TV(), bounds=(0, None))
    theirs = min(
        error(restoration.richardson_lucy(1.0 * d, psf, k, clip=False), truth) for k in range(1, 15)
    )
    assert error(fit.model, truth) < 0.85 * theirs


def test_an_interval_for_few_counts():
    truth = np.repeat([0.5, 4, 1, 8], 30)
    fit = iv.invert(
        np.eye(120), np.random.default_rng(0).poisson(truth), misfit=iv.Poisson(), penalty=iv.TV()
    )
    lower, upper = iv.appraise(fit).interval()
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.85


@pytest.mark.parametrize("mu", [1, "auto"])
def test_an_equality_leaves_no_uncertainty_in_what_it_fixes(mu):
    A, truth = random_array(0, (20, 8)), np.arange(8) / 28
    total = iv.Constraint(np.ones(8), 1, 1)
    a = iv.appraise(
        iv.invert(A, A @ truth + 0.1 * random_array(1, 20), sigma=0.1, mu=mu, constraints=total)
    )
    assert a.std(of=np.ones(8)) < 1e-2 * a.std().min()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"penalty": {"imgae": iv.TV()}}, "'imgae'.*'image', 'trend'"),
        ({"bounds": {"x": (0, 1)}}, "'image', 'trend'"),
        ({"sigma": {"image": 1}}, "no named data blocks"),
        ({"mu": {"image": 1}}, "penalty must be"),
        ({"mu": {"trend": 1}, "penalty": {"image": iv.L2()}}, "has no penalty"),
        ({"mu": "gcv", "penalty": {"image": iv.L2(), "trend": iv.L2()}}, "need several"),
        ({"misfit": iv.Poisson()}, "negative"),
        ({"misfit": iv.Poisson(), "sigma": 1}, "no sigma"),
        ({"penalty": iv.Poisson()}, "is a misfit"),
        ({"constraints": iv.Constraint(np.ones(23), upper=-1), "bounds": (0, 1)}, "infeasible"),
        ({"constraints": iv.Constraint(np.ones(5), 0)}, "take a model of shape"),
        ({"max_seconds": -1}, "max_seconds"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        iv.invert(*two_blocks()[2:], **options)


def test_solvers_refuse_what_they_cannot_keep():
    for solver in iv.cgls, iv.tikhonov, iv.fista, iv.irls:
        with pytest.raises(ValueError, match="Use admm"):
            solver(np.eye(2), [1, 2], mu=1, constraints=iv.Constraint([1, 1], 1, 1))
        with pytest.raises(ValueError, match="Use admm"):
            solver(np.eye(2), [1, 2], mu=1, misfit=iv.Poisson())


def test_tv_on_an_unnamed_stack_warns():
    with pytest.warns(UserWarning, match="Name the blocks"):
        iv.invert(iv.HStack([np.eye(3), np.ones((3, 1))]), [1, 2, 4], mu=1, penalty=iv.TV())


def test_going_on_under_a_prior_whose_noise_was_fitted():
    G, x = iv.Convolution(100, np.hanning(9)), np.linspace(0, 6, 100)
    d = G @ np.sin(x) + 0.05 * random_array(0, 100)
    prior = iv.Prior(iv.ExponentialCovariance(iv.Grid(100), 1, 20))
    first = iv.invert(G, d, penalty=prior, mu="auto")
    assert np.allclose(iv.invert(G, d, penalty=prior, start=first).model, first.model, atol=1e-4)
