"""Intervals for sums of a sparse model, and the background of counts in any interval."""

import numpy as np
import pytest

import inverseops as iv
from benchmarks import defaults
from inverseops.appraisal import _calibration

SHAPE = (31, 37)
_taps = np.exp(-0.5 * (np.arange(-4, 5) / 1.2) ** 2)
G = iv.Convolution(SHAPE, np.outer(_taps, _taps) / _taps.sum() ** 2)


@pytest.mark.parametrize("counted", [True, False])
def test_they_hold_the_flux_in_a_box(counted, monkeypatch):
    monkeypatch.setattr(_calibration, "_ensemble", None)
    held = []
    for rng in map(np.random.default_rng, range(10, 16)):
        truth = (rng.random(SHAPE) < 0.02) * 10 ** rng.uniform(1, 3, SHAPE)
        if counted:
            d, options = rng.poisson(G @ truth + 2), {"misfit": iv.Poisson(2), "bounds": (0, None)}
        else:
            d, options = G @ truth + rng.normal(0, 2, SHAPE), {"sigma": 2}
        boxes = np.zeros((12, *SHAPE))
        for box, width in zip(boxes, [5, 9, 16] * 4, strict=True):
            i, j = rng.integers(0, SHAPE[0] - width, 2)
            box[i : i + width, j : j + width] = 1
        T = boxes.reshape(12, -1)
        lower, upper = iv.appraise(iv.invert(G, d, mu=1, penalty=iv.L1(), **options)).interval(of=T)
        held += [*((lower <= T @ truth.ravel()) & (T @ truth.ravel() <= upper))]
    assert np.mean(held) > 0.9


def test_a_bright_source_is_as_good_as_its_counts():
    """L1 leaves it 1 / (1 + mu / 2) of its flux, which the interval must not be about."""
    truth, box = np.zeros((2, *SHAPE))
    truth[15, 18], box[10:21, 13:24] = 40_000, 1
    d = np.random.default_rng(0).poisson(G @ truth + 0.5)
    fit = iv.invert(G, d, mu=1, misfit=iv.Poisson(0.5), penalty=iv.L1(), bounds=(0, None))
    lower, upper = iv.appraise(fit).interval(of=box)
    assert fit.model.sum() == pytest.approx(40_000 / 1.5, rel=0.03)
    assert (lower + upper) / 2 == pytest.approx(np.sum(box * (d - 0.5)), abs=60)
    assert (upper - lower) / 3.92 == pytest.approx(200, rel=0.15)


def test_a_background_is_not_taken_for_an_error_of_the_model():
    truth = 20 + 10 * np.sin(np.arange(200) / 15)
    d, smooth = np.random.default_rng(0).poisson(truth + 100), iv.L2(iv.FirstDerivative(200))
    fit = iv.invert(iv.Identity(200), d, misfit=iv.Poisson(100), penalty=smooth)
    lower, upper = iv.appraise(fit).interval()
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.85
    assert np.median(upper - lower) < 2 * 120**0.5  # A single count gives twice this.


def test_spikes_that_are_nearly_alike_may_trade_their_sizes():
    assert np.mean([defaults.covered("L1", seed)[2] for seed in (60011, 60018, 60020)]) > 0.9
