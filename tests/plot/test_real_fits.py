"""Figures of the fits that real surveys give."""

import numpy as np
import scipy.stats
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import inverseops as iv
from inverseops.inversion._outline import outline_of


def axes():
    return Figure().subplots()


def test_a_fit_through_exp_shows_the_quantity_with_a_positive_band():
    fit = iv.invert(iv.Exp(3), [0.1, 2, 3], sigma=1, mu=0, start=0)
    ax = iv.plot.model(iv.appraise(fit), ax=axes())
    assert_allclose(ax.lines[0].get_ydata(), [0.1, 2, 3], rtol=1e-5)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() > 0
    assert_allclose(iv.plot.model(fit, label="log", ax=axes()).lines[0].get_ydata(), fit.model)


def test_complex_data_show_both_parts():
    ax = iv.plot.data_fit(iv.invert(iv.Identity(2), [1 + 3j, 2 + 4j], mu=0), ax=axes())
    assert_allclose([line.get_ydata() for line in ax.lines], [[1, 2], [1, 2], [3, 4], [3, 4]])


def test_a_faint_source_is_seen_beside_a_bright_one():
    sky = np.random.default_rng(0).random((40, 40))
    sky[5, 5], sky[20, 20] = 1000, 20
    assert iv.plot.model(sky, ax=axes()).collections[0].norm(20) > 0.25


def test_the_residuals_of_few_counts_are_normal():
    for seed in range(3):
        counts = np.random.default_rng(seed).poisson(0.7, 2000)
        fit = iv.invert(np.ones((2000, 1)), counts, misfit=iv.Poisson(), mu=0)
        scores = outline_of(fit).scores
        assert scipy.stats.kstest(scores, "norm").pvalue > 0.01
        assert np.corrcoef(scores, counts)[0, 1] > 0.7


def test_picks_are_drawn_against_offset():
    G = iv.StraightRays.all_pairs(iv.Grid((4, 4)), [[0, 0.5]], [[4, 0.5], [1, 0.5], [2, 0.5]])
    ax = iv.plot.data_fit(iv.invert(G, [4, 1, 2], mu=1), ax=axes())
    assert ax.get_xlabel() == "offset"
    assert_allclose(ax.lines[0].get_xydata(), [[4, 4], [1, 1], [2, 2]])
