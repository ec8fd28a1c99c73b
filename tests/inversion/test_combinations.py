"""Every ability with every other, against SciPy and against the same problem stated by hand."""

import functools
import itertools
import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import inverseops as iv
from tests.oracles import error, random_array

pytestmark = pytest.mark.filterwarnings("ignore::inverseops.TradeoffWarning")

ROWS, SIGMA, DELTA = 36, 2.0, 1.0
A = 12 * np.random.default_rng(0).random((ROWS, 7)) ** 4
TRUTH = np.array([1.0, 1.2, 1.3, 1.0, 0.8, 0.4, 1.9])
D = np.diff(np.eye(5), axis=0)
W = np.c_[D, np.zeros((4, 2))]  # The last two unknowns have no penalty.
TOTAL = np.array([1.0, 1, 1, 0, 0, 1, 0])
LOWER, UPPER = np.full(7, 0.1), np.r_[np.full(5, 1.15), 5, 5]


def forward(nonlinear, m):
    return A @ (np.exp(m) if nonlinear else m)


@functools.cache
def data(nonlinear, misfit):
    rng, clean = np.random.default_rng(1), forward(nonlinear, TRUTH)[:, None] * [1, 1.1]
    if misfit == "Poisson":
        return rng.poisson(clean + 0.5).astype(float)
    d = clean + SIGMA * rng.normal(size=clean.shape)
    d[5] += 30 * (misfit == "Huber")
    return d


def least_objective(nonlinear, misfit, limits, d, mu):
    def J(m):
        r = (forward(nonlinear, m) - d) / SIGMA
        values = {
            "L2": r**2,
            "Huber": 2 * scipy.special.huber(DELTA, r),
            "Poisson": 2 * scipy.special.kl_div(d, forward(nonlinear, m) + 0.5),
        }
        return values[misfit].sum() + mu * np.sum((W @ m) ** 2)

    found = scipy.optimize.minimize(
        J,
        np.full(7, 0.7),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(LOWER, UPPER)
        if limits == "bounds"
        else [(-3 if nonlinear else -0.5, 4)] * 7,
        constraints=[scipy.optimize.LinearConstraint(TOTAL, ub=3.5)] * (limits == "constraints"),
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert limits == "bounds" or -0.49 - 2.5 * nonlinear < found.x.min() <= found.x.max() < 3.99
    return found.fun, J


def solve(nonlinear, blocks, misfit, limits, d, mu):
    term = {"L2": iv.L2(), "Huber": iv.Huber(DELTA), "Poisson": iv.Poisson(0.5)}[misfit]
    options = {"mu": mu, "misfit": term, "penalty": iv.L2(W), "start": 0.9, "sigma": SIGMA}
    options |= {"bounds": (LOWER, UPPER)} if limits == "bounds" else {}
    options |= {"constraints": iv.Constraint(TOTAL, upper=3.5)} if limits == "constraints" else {}

    def part(M):
        return iv.Matrix(M) @ iv.Exp(M.shape[1]) if nonlinear else iv.Matrix(M)

    G = part(A)
    if blocks:
        rows = {"upper": slice(20), "lower": slice(20, None)}
        G = iv.VStack(
            {k: iv.HStack({"a": part(A[s, :5]), "b": part(A[s, 5:])}) for k, s in rows.items()}
        )
        d = {name: d[span] for name, span in rows.items()}
        options |= {"penalty": {"a": iv.L2(D)}, "start": {"a": 0.9, "b": [0.9, 0.9]}}
        options |= {"misfit": dict.fromkeys(rows, term), "sigma": dict.fromkeys(rows, SIGMA)}
        options |= {"mu": mu and {"a": mu}}
        options |= {"bounds": {"a": (0.1, 1.15), "b": (0.1, 5)}} if limits == "bounds" else {}
    if misfit == "Poisson":
        del options["sigma"]
    return iv.invert(G, d, **options)


@pytest.mark.parametrize("mu", [30.0, None], ids=["given", "automatic"])
@pytest.mark.parametrize("limits", ["free", "bounds", "constraints"])
@pytest.mark.parametrize("misfit", ["L2", "Huber", "Poisson"])
@pytest.mark.parametrize("nonlinear", [False, True], ids=["linear", "nonlinear"])
def test_single_or_batch_and_flat_or_blocks(nonlinear, misfit, limits, mu):
    d = data(nonlinear, misfit)
    loop = [solve(nonlinear, False, misfit, limits, column, mu) for column in d.T]
    named = solve(nonlinear, True, misfit, limits, d[:, 0], mu)
    batches = [solve(nonlinear, blocks, misfit, limits, d, mu) for blocks in (False, True)]
    assert batches[1].parts["b"].shape == (2, 2)
    for j, alone in enumerate(loop):
        least, J = least_objective(nonlinear, misfit, limits, d[:, j], alone.mu)
        for fit in alone, *(batch[j] for batch in batches), *[named][j:]:
            assert fit.converged
            weight = fit.mu["a"] if isinstance(fit.mu, dict) else fit.mu
            assert weight == pytest.approx(alone.mu, rel=0.02)
            if weight != alone.mu:
                least, J = least_objective(nonlinear, misfit, limits, d[:, j], weight)
            assert fit.objective == pytest.approx(least, rel=2e-4)
            assert J(fit.model) == pytest.approx(fit.objective, rel=1e-9)
            assert limits != "constraints" or TOTAL @ fit.model < 3.5 + 1e-5
            assert limits != "bounds" or np.all((fit.model >= LOWER) & (fit.model <= UPPER))
            least, J = least_objective(nonlinear, misfit, limits, d[:, j], alone.mu)


def mixed(seed):
    rng = np.random.default_rng(seed)
    d = {"c": rng.poisson(A @ TRUTH), "y": A[:20] @ TRUTH + rng.normal(0, 0.1, 20)}
    return iv.VStack({"c": A, "y": A[:20]}), d, {"misfit": {"c": iv.Poisson()}}


def test_one_sigma_weighs_only_the_blocks_that_are_not_counts():
    G, d, options = mixed(0)
    fit = iv.invert(G, d, sigma=0.1, mu=0, **options)
    counts = 2 * scipy.special.kl_div(d["c"], A @ fit.model).sum()
    assert fit.objective == pytest.approx(
        counts + np.sum((A[:20] @ fit.model - d["y"]) ** 2) / 0.01
    )
    for errors in {"sigma": np.full(56, 0.1)}, {"data_covariance": np.eye(56)}:
        with pytest.raises(ValueError, match="no sigma"):
            iv.invert(G, d, mu=0, **options, **errors)


@pytest.mark.parametrize("rule", ["auto", "gcv", "discrepancy"])
def test_every_rule_serves_counts_beside_other_data(rule):
    for seed in range(5):
        G, d, options = mixed(seed)
        assert error(iv.invert(G, d, sigma=0.1, mu=rule, **options).model, TRUTH) < 0.06


def test_blocks_in_another_order_are_refused_wherever_they_meet():
    first, second = iv.HStack({"a": A, "b": A}), iv.HStack({"b": A, "a": A})
    d, turned = np.ones(ROWS), iv.BlockDiagonal({"b": np.eye(7), "a": np.eye(7)})
    for G, options in [
        (iv.VStack([first, second]), {}),
        (first + second, {}),
        (first @ turned, {}),
        (first, {"penalty": iv.L2(turned)}),
        (first, {"constraints": iv.Constraint(second, 0)}),
        (iv.VStack([first @ iv.Exp(14), second]), {"start": 0}),
    ]:
        with pytest.raises(ValueError, match="two orders"):
            iv.invert(G, np.resize(d, G.shape[0]), mu=1, **options)


def test_a_result_lends_its_mu_only_to_the_same_objective():
    d, smooth = data(False, "L2")[:, 0], {"sigma": SIGMA, "penalty": iv.L2(W)}
    first = iv.invert(A, d, **smooth)
    assert iv.invert(A, d + 1, start=first, **smooth).mu == first.mu
    for G, changes in [
        (A, {"penalty": iv.L2()}),
        (A, {"penalty": 9 * iv.L2(W)}),
        (A, {"sigma": 1.2 * SIGMA}),
        (A, {"misfit": iv.Huber(0.1)}),
        (3 * A, {}),
    ]:
        fresh, resumed = (
            iv.invert(G, d, start=s, **smooth | changes) for s in (first.model, first)
        )
        assert resumed.mu == fresh.mu != first.mu


def test_values_in_a_dict_may_have_the_axis_of_the_batch():
    G, d = iv.VStack({"y": iv.HStack({"a": A[:, :5], "b": A[:, 5:]})}), data(False, "L2")
    own = {
        "sigma": {"y": 1 + random_array(0, (ROWS, 2)) ** 2},
        "reference": {"a": random_array(1, (5, 2))},
        "mu": {"a": np.array([1.0, 50])},
    }
    batch = iv.invert(G, {"y": d}, penalty={"a": iv.L2()}, **own)
    for j in range(2):
        S, R = A / own["sigma"]["y"][:, j, None], own["mu"]["a"][j] ** 0.5 * np.eye(5, 7)
        b = np.r_[d[:, j] / own["sigma"]["y"][:, j], R[:, :5] @ own["reference"]["a"][:, j]]
        assert error(batch.model[:, j], np.linalg.lstsq(np.vstack([S, R]), b)[0]) < 1e-9


BLUR, X = iv.Convolution(100, np.hanning(11) / 5), np.linspace(0, 1, 100)


def soft(v, t):
    return np.sign(v) * np.maximum(abs(v) - t, 0)


@pytest.mark.parametrize("sigma", [0.02, None])
def test_one_objective_has_one_mu_however_it_is_spelt(sigma):
    d = BLUR @ (1.0 * (abs(X - 0.5) < 0.2)) + 0.02 * random_array(0, 100)
    first, steps = iv.invert(BLUR, d, sigma=sigma, penalty=iv.TV()), iv.FirstDerivative(100)
    for penalty in iv.L1(steps), 4 * iv.Lp(1, steps.to_dense() / 4), iv.GroupL1(iv.Gradient(100)):
        assert iv.invert(BLUR, d, sigma=sigma, penalty=penalty).mu == pytest.approx(first.mu, 0.1)
    named = iv.invert(iv.HStack({"m": BLUR}), d, sigma=sigma, penalty={"m": iv.TV()})
    assert named.mu["m"] == pytest.approx(first.mu, 0.1)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("scale", [0, 1])
def test_a_term_may_take_the_objective_below_zero(nonlinear, scale):
    tilt = iv.Proximal(lambda v, t: (v + 9 * t) / (1 + t), lambda v: v @ v / 2 - 9 * v.sum())
    G, d = iv.Matrix(A / 9), scale * A @ TRUTH / 9
    F = iv.NonlinearOperator(G, lambda m: G, 7, ROWS) if nonlinear else G
    fit = iv.invert(F, d, mu=40, penalty=tilt, start=0)
    best = np.linalg.solve(2 * A.T @ A / 81 + 40 * np.eye(7), 2 * A.T @ d / 9 + 360)
    assert fit.converged
    assert fit.objective < 0
    assert error(fit.model, best) < 1e-2


def test_a_nonlinear_fit_may_start_outside_a_set():
    box = iv.Proximal(lambda v, t: v.clip(0, 1), lambda v: bool(np.all(abs(v - 0.5) <= 0.5)))
    F, d = iv.Matrix(A) @ iv.Exp(7), forward(True, TRUTH)
    best = scipy.optimize.least_squares(lambda m: F(m) - d, np.full(7, 0.5), bounds=(0, 1))
    assert iv.invert(F, d, penalty=box, start=TRUTH).objective == pytest.approx(2 * best.cost, 1e-3)
    with pytest.raises(ValueError, match="no value"):
        iv.invert(F, d, penalty=iv.Proximal(soft), mu=1, start=0)


def test_a_step_backs_away_from_an_infinite_slope():
    x = np.linspace(0.5, 10, 30)
    F = iv.NonlinearOperator(
        lambda p: p[0] + np.sqrt(p[1] * x), lambda p: np.c_[x**0, np.sqrt(x / p[1]) / 2], 2, 30
    )
    d = F([1, 0.02]) + 0.05 * random_array(0, 30)
    slope, level = np.polyfit(np.sqrt(x), d, 1)
    fit = iv.invert(F, d, mu=0, start=[1, 0.5], bounds=([-np.inf, 0], None))
    assert_allclose(fit.model, [level, slope**2], rtol=1e-5)


def test_a_nonlinear_fit_finds_a_weight_for_each_block():
    F = iv.HStack({"smooth": BLUR @ iv.Exp(100), "offsets": iv.Sampling(4, np.arange(100) % 4)})
    d = F(np.r_[np.sin(6 * X), 0.3, -0.2, 0.1, -0.2]) + 0.02 * random_array(0, 100)
    options = {"sigma": 0.02, "penalty": {"smooth": iv.L2(iv.Gradient(100)), "offsets": iv.L2()}}
    fit = iv.invert(F, d, start=0, **options)
    J = F.jacobian(fit.model)
    linear = iv.invert(J, fit.residual + J @ fit.model, **options)
    assert fit.converged
    assert_allclose([*fit.mu.values()], [*linear.mu.values()], rtol=0.05)


@pytest.mark.parametrize("sigma", [0.05, None])
@pytest.mark.parametrize("other", [None, iv.L2()])
def test_matern_on_a_block_has_the_greatest_likelihood(sigma, other):
    B, grid = 1e3 * np.c_[X, np.cos(40 * X)], iv.Grid(100)
    d = BLUR @ (3 + np.sin(9 * X)) + B @ [2e-3, 1e-3] + 0.05 * random_array(0, 100)
    penalty = {"field": iv.Matern(grid, nu=1.5), "trend": other}
    mu = other and {"trend": 1e6}
    fit = iv.invert(iv.HStack({"field": BLUR, "trend": B}), d, sigma=sigma, penalty=penalty, mu=mu)
    K = BLUR.to_dense()

    def deviance(p):
        C = iv.MaternCovariance(grid, np.exp(p[0]), np.exp(p[1]), 1.5).to_dense()
        S = (
            K @ C @ K.T
            + (sigma or np.exp(p[2])) ** 2 * np.eye(100)
            + B @ B.T * ((other and 1e-6) or 1e-2)
        )
        r = d - p[3] * K.sum(1)
        return np.linalg.slogdet(S)[1] + r @ np.linalg.solve(S, r)

    prior = fit.prior["field"]
    found = [*np.log([prior.std, prior.length, fit.noise]), prior.mean]
    assert deviance(found) < scipy.optimize.minimize(deviance, found, method="Powell").fun + 0.2
    assert "prior field" in repr(fit)


@pytest.mark.parametrize("sigma", [0.05, None])
def test_outliers_do_not_spoil_a_fitted_prior(sigma):
    ratios = []
    for seed in range(3):
        clean = BLUR @ np.sin(6 * X) + 0.05 * random_array(seed, 100)
        options = {"sigma": sigma, "penalty": iv.Matern(iv.Grid(100))}
        spoilt = clean + 3 * (np.arange(100) % 10 == 5)
        fits = (
            iv.invert(BLUR, spoilt, misfit=iv.Huber(1.345), **options),
            iv.invert(BLUR, clean, **options),
        )
        ratios.append(np.divide(*(error(fit.model, np.sin(6 * X)) for fit in fits)))
    assert max(ratios) < 2


def test_matern_under_counts():
    rate, held = 6 + 5 * np.sin(9 * X), []
    for seed in range(3):
        d = np.random.default_rng(seed).poisson(rate)
        fit = iv.invert(iv.Identity(100), d, misfit=iv.Poisson(), penalty=iv.Matern(iv.Grid(100)))
        lower, upper = iv.appraise(fit).interval()
        held.append(np.mean((lower < rate) & (rate < upper)))
        assert error(fit.model, rate) < 0.45 * error(d, rate)
    assert np.mean(held) > 0.88


@pytest.mark.parametrize("other", [None, iv.L1()])
def test_tv_on_a_block_takes_the_route_of_tv(other):
    cp = pytest.importorskip("cvxpy")
    shape, rng = (43, 41), np.random.default_rng(0)
    K, truth = (
        iv.Convolution(shape, np.ones((3, 3)) / 9),
        np.kron(rng.random((5, 5)), np.ones((9, 9))),
    )
    B = 1e4 * rng.normal(size=(43 * 41, 2))
    d = (K @ truth[:43, :41]).ravel() + B @ [1e-5, 0] + 0.05 * rng.normal(size=len(B))
    fit = iv.invert(
        iv.HStack({"lines": B, "image": K}),
        d,
        penalty={"image": iv.TV(), "lines": other},
        mu={"image": 0.05, "lines": 1e5 * bool(other)},
        bounds={"image": (0.2, None)},
    )
    x, y = cp.Variable(len(B)), cp.Variable(2)
    TV = cp.sum(cp.norm(cp.reshape(iv.Gradient(shape).to_sparse() @ x, (2, -1), "C"), 2, axis=0))
    J = cp.sum_squares(K.to_sparse() @ x + B / 1e4 @ y - d.ravel()) + 0.05 * TV
    least = cp.Problem(cp.Minimize(J + 10 * bool(other) * cp.norm1(y)), [x >= 0.2]).solve(
        "CLARABEL"
    )
    assert fit.method == "nested fista"
    assert fit.objective == pytest.approx(least, rel=2e-5)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("columns", [(), (40,)])
@pytest.mark.parametrize("penalty", [iv.Matern(iv.Grid(100)), iv.L1()], ids=["Matern", "L1"])
def test_one_budget_covers_everything(penalty, columns, nonlinear, monkeypatch):
    clock, G = itertools.count(), BLUR @ iv.Exp(100) if nonlinear else BLUR
    monkeypatch.setattr("time.monotonic", clock.__next__)  # It ticks when it is read.
    d = 2 + random_array(0, (100, *columns))
    with pytest.warns(iv.ConvergenceWarning, match="max_seconds"):
        fit = iv.invert(G, d, sigma=1, penalty=penalty, start=0, max_seconds=5)
    assert fit.status is iv.Status.MAX_SECONDS
    assert np.isfinite(fit.model).all()
    assert next(clock) < 30 + sum(columns)


def test_lambdas_in_terms_and_constraints_do_not_hold_a_result_back():
    C = iv.FunctionOperator(lambda m: m[:1], lambda y: np.r_[y, np.zeros(6)], 7, 1)
    for options in {"penalty": iv.Proximal(lambda v, t: v)}, {"constraints": iv.Constraint(C, 0)}:
        fit = iv.invert(A, A @ TRUTH + 1, mu=1, **options)
        assert np.array_equal(pickle.loads(pickle.dumps(fit)).model, fit.model)


def test_groups_as_lists_of_indices_are_pointed_out():
    with pytest.warns(UserWarning, match=r"\[0, 0, 1, 1\]"):
        iv.GroupL1(groups=[[0, 1], [2, 3]])
    with pytest.raises(ValueError, match="label for each entry"):
        iv.GroupL1(groups=[[0, 1], [2]])


def test_fista_refuses_a_preconditioner_under_a_prior():
    with pytest.raises(ValueError, match="preconditioner"):
        iv.fista(A, A @ TRUTH, sigma=1, penalty=iv.Prior(np.eye(7)), preconditioner=np.ones(7))


def test_a_count_that_no_model_can_give_is_refused():
    G = np.r_[np.eye(3), np.zeros((1, 3))]
    with pytest.raises(ValueError, match=r"index 3.*background"):
        iv.invert(G, [4, 7, 2, 1], misfit=iv.Poisson(), mu=0)
    for d, background in ([4, 7, 2, 0], 0), ([4, 7, 2, 1], [0, 0, 0, 1]):
        assert error(iv.invert(G, d, misfit=iv.Poisson(background), mu=0).model, d[:3]) < 1e-2
