"""Many data sets at once, a limit on time, and a search that can be watched."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv
from tests.oracles import DTYPES, bare, damped, error, random_array

BLUR = iv.Convolution(500, [0.2, 0.6, 1, 0.6, 0.2])
FIELDS = "model", "predicted", "residual", "objective", "misfit", "penalty", "chi2"


@pytest.mark.filterwarnings("ignore::inverseops.TradeoffWarning")
@pytest.mark.parametrize(
    "G", [bare(random_array(0, (40, 25))), iv.Diagonal(np.linspace(1, 2, 500)) @ BLUR]
)
@pytest.mark.parametrize(
    "options",
    [
        {"mu": 0.5},
        {"sigma": 0.5},
        {"mu": [0.1, 1, 10]},
        {"mu": 0.5, "penalty": iv.L1(), "reference": 0.1},
        {"mu": 0.5, "penalty": iv.TV(), "bounds": (0, None), "sigma": 2},
        {"mu": 0.5, "misfit": iv.Huber(1)},
        {"mu": 0.5, "misfit": iv.Poisson(1)},
    ],
)
def test_a_batch_gives_the_answers_of_a_loop(G, options):
    d = np.abs(random_array(1, (G.shape[0], 3))) * [0.1, 1, 30]
    fit, mus = iv.invert(G, d, **options), np.broadcast_to(options.get("mu", "auto"), 3).tolist()
    loop = [iv.invert(G, d[:, j], **options | {"mu": mus[j]}) for j in range(3)]
    assert fit.converged
    assert fit.model.shape == (G.shape[1], 3)
    assert_allclose(fit.mu, [one.mu for one in loop], rtol=1e-6)
    assert_allclose(fit.objective, [one.objective for one in loop], rtol=5e-5)
    assert error(fit[2].predicted, loop[2].predicted) < 1e-2
    assert np.array_equal(pickle.loads(pickle.dumps(fit))[1].model, fit.model[:, 1])
    assert " to " in repr(fit)


def test_a_batch_shares_one_factorisation():
    G, d = bare(random_array(0, (300, 200))), random_array(1, (300, 50))
    fit = iv.invert(G, d, mu=1, sigma=1)
    assert fit.products < 3 * iv.invert(G, d[:, 0], mu=1, sigma=1).products
    assert iv.appraise(fit[7]).std().shape == (200,)
    with pytest.raises(ValueError, match=r"fit\[j\]"):
        iv.appraise(fit)


def test_each_data_set_may_have_its_own_errors():
    A, d, sigma = random_array(0, (9, 4)), random_array(1, (9, 2)), 1 + random_array(2, (9, 2)) ** 2
    assert (
        error(
            iv.invert(A, d, mu=1, sigma=sigma)[1].model,
            iv.invert(A, d[:, 1], mu=1, sigma=sigma[:, 1]).model,
        )
        < 1e-9
    )


def test_a_bad_column_is_named_and_a_batch_warns_once():
    d = random_array(0, (500, 6))
    with pytest.warns(iv.ConvergenceWarning, match="6 of 6") as said:
        assert not iv.fista(BLUR, d, mu=0.01, max_iterations=3).converged
    assert len(said) == 1
    d[17, 4] = np.nan
    with pytest.raises(ValueError, match="column 4"):
        iv.invert(BLUR, d)


def test_a_single_column_is_no_batch():
    assert iv.invert(np.eye(3), np.ones((3, 1)), mu=1).model.shape == (3,)


def blocky():
    truth = np.repeat(random_array(0, 10), 50)
    return BLUR @ truth + 0.1 * random_array(1, 500), truth


@pytest.mark.parametrize("sigma", [0.1, None])
@pytest.mark.parametrize("ticks", [3, 60, 200])
def test_a_budget_returns_a_usable_model_to_go_on_from(sigma, ticks, monkeypatch):
    d, truth = blocky()
    with monkeypatch.context() as patch:  # a clock that ticks when it is read
        patch.setattr("time.monotonic", itertools.count().__next__)
        with pytest.warns(iv.ConvergenceWarning, match="max_seconds"):
            fit = iv.invert(BLUR, d, sigma=sigma, penalty=iv.TV(), max_seconds=ticks)
    assert fit.status is iv.Status.MAX_SECONDS
    assert ticks < 10 or error(fit.model, truth) < 0.1
    resumed = iv.invert(BLUR, d, sigma=sigma, penalty=iv.TV(), start=fit)
    assert resumed.converged
    assert error(resumed.model, truth) < 0.05
    assert iv.invert(BLUR, d, sigma=sigma, penalty=iv.TV(), start=resumed).mu == resumed.mu


@pytest.mark.parametrize("penalty", [iv.TV(), iv.L2(iv.Gradient(500))])
def test_the_callback_sees_the_search_and_can_stop_it(penalty):
    states, (d, _) = [], blocky()
    iv.invert(BLUR, d, sigma=0.1, penalty=penalty, callback=states.append)
    assert states[0].searching
    assert not states[-1].searching
    fit = iv.invert(BLUR, d, sigma=0.1, penalty=penalty, callback=lambda state: True)
    assert fit.status is iv.Status.STOPPED


@pytest.mark.filterwarnings("ignore::inverseops.ConvergenceWarning")
def test_every_solver_takes_a_batch_and_an_early_stop_is_each_columns_own():
    A, d = random_array(0, (9, 20)), random_array(1, (9, 3))
    for solve in (
        lambda d: iv.cgls(A, d, mu=1, max_iterations=2),
        lambda d: iv.tsvd(A, d, 4),
        lambda d: iv.minimum_norm(A, d),
        lambda d: iv.invert(iv.VStack({"a": A[:4], "b": A[4:]}), {"a": d[:4], "b": d[4:]}, mu=1),
    ):
        assert error(solve(d).model[:, 2], solve(d[:, 2]).model) < 1e-9


@pytest.mark.parametrize("second", [iv.L2(), iv.L1()])
def test_a_search_for_several_weights_can_be_cut_short(second, monkeypatch):
    G = iv.HStack({"smooth": BLUR, "spikes": iv.Identity(500)})
    options = {"sigma": 0.1, "penalty": {"smooth": iv.L2(iv.Gradient(500)), "spikes": second}}
    states = []
    stopped = iv.invert(G, blocky()[0], callback=lambda s: states.append(s) or True, **options)
    assert stopped.status is iv.Status.STOPPED
    assert len(states) == 1
    monkeypatch.setattr("time.monotonic", itertools.count().__next__)
    with pytest.warns(iv.ConvergenceWarning, match="search for mu was cut short"):
        assert not iv.invert(G, blocky()[0], max_seconds=2, **options).converged


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.parametrize("mu", [0, 0.7])
def test_a_wide_batch_is_solved_at_once(mu, extras, dtype):
    A, d, sigma = random_array(0, (19, 7)), random_array(1, (19, 33), dtype), np.ones(19)
    d[:, 3], d[:, 4], options, reference = 0, A @ np.arange(7), {}, 0
    if extras:
        sigma, reference = np.linspace(1, 9, 19), 2.0
        options = {"sigma": sigma, "reference": reference, "misfit": 4 * iv.L2()}
    fit, given = iv.invert(A, d, mu=mu, **options), d.copy()
    weights, tolerance = (1 + extras) / sigma, 100 * np.finfo(dtype).eps
    left = weights[:, None] * (d - A.sum(1, keepdims=True) * reference)
    expected = reference + np.column_stack([damped(weights[:, None] * A, b, mu) for b in left.T])
    assert fit.products <= 4 * 33 + 4
    assert error(fit.model, expected) < tolerance
    whole = {name: getattr(fit, name).copy() for name in FIELDS}
    d[...] = fit.model[...] = fit.residual[...] = 0  # the columns are made later, from copies
    for batch in fit, pickle.loads(pickle.dumps(fit)):
        alone = iv.invert(A, given[:, -1], mu=mu, **options)
        for name in FIELDS:
            assert whole[name].dtype == np.asarray(getattr(alone, name)).dtype
            assert error(whole[name][..., -1], getattr(alone, name)) < tolerance
            assert error(getattr(batch[-1], name), getattr(alone, name)) < tolerance
        assert error(iv.appraise(batch[32]).std(), iv.appraise(alone).std()) < tolerance
    with pytest.raises(IndexError):
        fit[33]
