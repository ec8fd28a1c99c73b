import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import inverseops as iv
from inverseops import plot, problems

SURVEY, SHAW = problems.crosshole(9), problems.shaw(32)


@pytest.fixture(scope="module")
def fit():
    penalty = iv.L2(iv.Gradient((9, 9)))
    return iv.invert(SURVEY.operator, SURVEY.data, sigma=SURVEY.sigma, penalty=penalty)


@pytest.fixture
def ax():
    return Figure().subplots()


CALLS = {
    "model": lambda fit: [iv.appraise(fit)],
    "std": lambda fit: [iv.appraise(fit)],
    "interval": lambda fit: [iv.appraise(fit)],
    "resolution": lambda fit: [iv.appraise(fit)],
    "point_spread": lambda fit: [iv.appraise(fit), (2, 5)],
    "averaging_kernel": lambda fit: [iv.appraise(fit), 7],
    "data_fit": lambda fit: [fit],
    "residuals": lambda fit: [fit],
    "convergence": lambda fit: [fit],
    "tradeoff": lambda fit: [fit],
    "picard": lambda fit: [iv.svd(SHAW.operator), SHAW.data],
    "filter_factors": lambda fit: [iv.tsvd(SHAW.operator, SHAW.data, rank=5)],
    "rays": lambda fit: [SURVEY.operator],
    "coverage": lambda fit: [SURVEY.operator],
}


@pytest.mark.parametrize("name", sorted(set(plot.__all__) - {"summary"}))
def test_every_plot_labels_the_given_axes_and_opens_no_window(name, fit, ax):
    assert getattr(plot, name)(*CALLS[name](fit), ax=ax) is ax
    assert ax.get_xlabel() and ax.get_ylabel()
    ax.figure.savefig(io.BytesIO(), dpi=20)
    assert not plt.get_fignums()


def test_the_default_is_the_current_axes():
    current = plt.gca()
    assert plot.model([1, 2]) is current


def test_a_grid_runs_across_then_down_and_a_bare_array_as_imshow(ax):
    values = np.arange(6.0).reshape(2, 3)
    grid = iv.Grid.from_edges([0, 1, 4], [10, 11, 12, 15], names=("distance", "depth"))
    plot.model(values, grid, ax=ax)
    assert_array_equal(ax.collections[0].get_array(), values.T)
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 4), (15, 10))
    bare = plot.model(values, ax=Figure().subplots())
    assert_array_equal(bare.collections[0].get_array(), values)
    assert bare.get_ylim() == (1.5, -0.5)


@pytest.mark.parametrize(
    ("section", "cut", "labels"),
    [
        (None, np.s_[:, 1], ("x", "depth")),
        ((0, -1), np.s_[-1], ("y", "depth")),
        ((-1, 3), np.s_[..., 3], ("x", "y")),
    ],
)
def test_slices_of_a_volume(section, cut, labels, ax):
    values = np.arange(24.0).reshape(2, 3, 4)
    grid = iv.Grid(values.shape, names=("x", "y", "depth"))
    plot.model(values.ravel(), grid, section=section, ax=ax)
    assert_array_equal(ax.collections[0].get_array(), values[cut].T)
    assert (ax.get_xlabel(), ax.get_ylabel()) == labels
    assert ax.yaxis_inverted() == (labels[1] == "depth")


def test_signed_values_get_a_diverging_map_about_zero(ax):
    plot.model([[-1, 0], [1, 3]], ax=ax)
    plot.model([[-0.01, 0], [1, 3]], ax=ax)
    signed, positive = ax.collections
    assert (signed.cmap.name, signed.get_clim()) == ("RdBu_r", (-3, 3))
    assert positive.cmap.name == "viridis"


def test_a_curve_has_its_95_percent_band(ax):
    plot.model([1, 5], std=[1, 2], truth=[0, 4], ax=ax)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(heights), [-0.96, 1.08, 2.96, 8.92])


def test_the_marks_fall_where_they_belong(fit, ax):
    chosen = plot.tradeoff(fit, ax=ax).lines[-1].get_xydata()
    assert_allclose(chosen, [[fit.misfit, fit.penalty**0.5]], rtol=1e-3)
    spike = plot.point_spread(iv.appraise(fit), (2, 5)).lines[-1].get_xydata()
    assert_allclose(spike, np.array([[2.5, 5.5]]) * 50 / 9)


def test_rays_are_found_inside_an_expression(ax):
    G = iv.StraightRays(iv.Grid((4, 5, 6)), [[0, 1, 2]], [[4, 3, 5]])
    plot.rays(2 * G, ax=ax)
    assert_array_equal(ax.collections[0].get_segments(), [[[0, 2], [4, 5]]])


def test_picard_and_filter_factors_show_their_formulas(ax):
    decomposition = iv.svd(np.diag([4.0, 2.0]))
    s, sizes, ratios = plot.picard(decomposition, [-8, 1], ax=ax).lines
    assert_allclose([line.get_ydata() for line in (s, sizes, ratios)], [[4, 2], [8, 1], [2, 0.5]])
    assert_allclose(plot.filter_factors(decomposition, 4, ax=ax).lines[-1].get_ydata(), [0.8, 0.5])


@pytest.mark.parametrize(
    "solve",
    [
        lambda: iv.cgls(iv.Identity(3), np.zeros(3)),
        lambda: iv.cgls([[1.0]], [2], sigma=1),
        lambda: iv.cgls(iv.Identity((2, 3, 2, 2)), np.ones((2, 3, 2, 2))),
        lambda: iv.fista(iv.DFT((2, 3, 4)), np.ones((2, 3, 4), "F"), mu=1, sigma=2),
        lambda: iv.tsvd(SHAW.operator, SHAW.data),
        lambda: iv.minimum_norm([[1, 1, 0]], [2]),
    ],
)
def test_any_result_has_a_summary(solve):
    result = solve()
    figure = result.plot()
    figure.savefig(io.BytesIO(), dpi=20)
    assert result.method in figure.get_suptitle()
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in figure.axes[:4])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.model(np.ones((3, 2)), iv.Grid((2, 3))), "transpose"),
        (lambda: plot.model(np.ones(3), std=np.ones(2)), "std has shape"),
        (lambda: plot.model(np.ones((2, 2, 2)), section=(1, 2)), "outside"),
        (lambda: plot.model(np.ones((2, 2, 2)), section=1), r"\(axis, index\)"),
        (lambda: plot.std(iv.cgls([[1]], [1])), r"appraise\(result\)"),
        (lambda: plot.tradeoff(iv.cgls([[1]], [1])), "tradeoff_curve"),
        (lambda: plot.picard(iv.cgls([[1]], [1])), "tsvd"),
        (lambda: plot.data_fit(iv.cgls([[1]], [1]), [1, 2]), "one value for each"),
        (lambda: plot.rays(iv.Identity(2)), "StraightRays"),
    ],
)
def test_mistakes_name_their_fix_and_draw_nothing(call, message):
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        call()
    assert not plt.get_fignums()


def test_names_are_escaped_in_jupyter():
    G = iv.FunctionOperator(np.copy, np.copy, 2, 2, name="<b>&") @ iv.Diagonal([1, 2])
    assert "&lt;b&gt;&amp;" in G._repr_html_()
    assert "<b>&" not in G._repr_html_() + iv.cgls(G, [1, 2])._repr_html_()
