"""The diagnosis of the misfit, patterns, prior draws and refusals."""

import pickle

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import inverseops as iv
from tests.oracles import bare, differences, error, random_array

IMAGE = iv.tikhonov(iv.Identity((4, 6)), np.ones((4, 6), "f"), mu=1, sigma=1)


@pytest.mark.parametrize(
    ("sigma", "verdict", "words"),
    [
        (2, "consistent", "consistent with the errors"),
        (1, "underfitting", "errors were understated"),
        (4, "overfitting", "fitting noise"),
        (None, "unknown", "Without sigma"),
    ],
)
def test_misfit(sigma, verdict, words):
    d = 2 * random_array(0, 200)
    report = iv.appraise(iv.cgls(np.ones((200, 1)), d, sigma=sigma)).misfit()
    assert report.verdict == verdict and words in str(report)
    assert report.rms == pytest.approx(d.std())
    assert_allclose(report.expected, np.array(scipy.stats.chi2.interval(0.95, 200)) / 200)
    assert_allclose(report.standardised_residuals, (d - d.mean()) / (sigma or d.std()))


def test_checkerboard():
    recovered = iv.appraise(IMAGE).checkerboard((2, 3))
    assert_allclose(recovered, np.kron([[1, -1], [-1, 1]], np.ones((2, 3))) / 2)
    assert recovered.dtype == iv.appraise(IMAGE).sample(1).dtype == np.float32


def test_a_cell_has_several_names():
    a = iv.appraise(IMAGE)
    for index in (3, 4), [-1, -2], 22, -2:
        assert a.point_spread(index)[3, 4] == 0.5


def test_results_are_the_callers_to_change():
    a = iv.appraise(IMAGE)
    a.resolution_diagonal()[:] = 0
    assert a.degrees_of_freedom() == 12 and a.result is IMAGE


def test_a_penalty_states_a_prior():
    penalty = iv.L2(iv.SecondDerivative(6))
    fit = iv.tikhonov(np.eye(6), np.ones(6), sigma=1, mu=4, penalty=penalty, reference=7)
    draws, D = iv.appraise(fit).sample_prior(5000) - 7, differences(6, 2)
    assert error(draws.T @ draws / 5000, np.linalg.pinv(4 * D.T @ D)) < 0.06


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: iv.appraise(np.ones(3)), TypeError, "takes the Result"),
        (lambda: iv.appraise(IMAGE, samples=1), ValueError, "at least 16"),
        (lambda: iv.appraise(IMAGE).point_spread((4, 0)), IndexError, "outside"),
        (lambda: iv.appraise(IMAGE).point_spread((1.5, 0)), TypeError, "whole number"),
        (lambda: iv.appraise(IMAGE).checkerboard(0), ValueError, "at least 1"),
        (lambda: iv.appraise(iv.minimum_norm([[1, 1]], [2])).std(), ValueError, "with sigma"),
        (lambda: iv.appraise(iv.cgls(np.eye(2), [1, 2])).sample_prior(), ValueError, "no prior"),
    ],
)
def test_refusals(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


def test_a_result_that_lost_its_operator_is_refused():
    restored = pickle.loads(pickle.dumps(iv.cgls(bare(np.eye(2)), [1, 2])))
    with pytest.raises(ValueError, match="does not hold its problem"):
        iv.appraise(restored)
