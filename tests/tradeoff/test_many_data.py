"""The hasty search for mu that many data get."""

import numpy as np
import pytest

import inverseops as iv
from inverseops import problems
from inverseops.tradeoff import _cross_validation
from tests.oracles import error, random_array

SHAPE = (127, 121)


@pytest.fixture
def hasty(monkeypatch):
    seen, skip = [], _cross_validation._Folds.skip_ahead
    spy = lambda folds, *rest: seen.append(folds.hasty) or skip(folds, *rest)  # noqa: E731
    monkeypatch.setattr(_cross_validation._Folds, "skip_ahead", spy)
    return seen


@pytest.mark.filterwarnings("ignore:The errors look correlated")
@pytest.mark.parametrize("seed", range(3))
def test_it_comes_near_the_best_mu(seed, hasty):
    truth = problems.deblurring(SHAPE).true_model
    G, d = iv.Identity(SHAPE), truth + 0.04 * (1 + seed) * random_array(seed, SHAPE)
    fit = iv.invert(G, d, penalty=iv.TV())
    others = (iv.invert(G, d, mu=mu, penalty=iv.TV()) for mu in np.geomspace(0.02, 0.6, 9))
    assert hasty == [True]
    assert error(fit.model, truth) < 1.15 * min(error(other.model, truth) for other in others)


def test_noise_alone_is_said_to_be(hasty):
    with pytest.warns(iv.TradeoffWarning, match="large end"):
        iv.invert(problems.deblurring(SHAPE).operator, random_array(0, SHAPE), penalty=iv.TV())
    assert hasty == [True]
