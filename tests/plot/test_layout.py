"""Which way is up, a panel for each block, intervals, bent rays and legible ticks."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import inverseops as iv
from inverseops import plot, problems

VALUES = np.arange(6.0).reshape(2, 3)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize(
    ("names", "labels", "downward"),
    [
        (None, ("x", "y"), False),
        (("offset", "two-way time"), ("offset", "two-way time"), True),
        (("Depth", "x"), ("x", "Depth"), True),
        (("lat", "lon"), ("lon", "lat"), False),
        (("x", "elevation"), ("x", "elevation"), False),
        (("x", "centimetres"), ("x", "centimetres"), False),
    ],
)
def test_only_depth_and_time_run_down(names, labels, downward, ax):
    plot.model(VALUES, iv.Grid((2, 3), names=names), ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.yaxis_inverted()) == (*labels, downward)
    turned = names is not None and names != labels
    assert_array_equal(ax.collections[0].get_array(), VALUES if turned else VALUES.T)


def test_a_raster_from_north_to_south_has_north_up(ax):
    grid = iv.Grid.from_centers([50, 48], [1, 2, 3], names=("latitude", "longitude"), units="°")
    mesh = plot.model(VALUES, grid, ax=ax).collections[0]
    assert (ax.get_ylabel(), ax.get_ylim()) == ("latitude (°)", (47, 51))
    assert_array_equal(mesh.get_coordinates()[0, 0], [0.5, 51])
    assert_array_equal(mesh.get_array(), VALUES)


def test_depth_is_known_from_axis_names_the_gallery_and_gravity():
    gravity = iv.cgls(iv.Gravity(iv.Grid((2, 3)), [[0, -1]]), [1])
    for ax in (
        plot.model(VALUES, iv.Grid((2, 3)), axis_names=("x", "depth (m)"), ax=Figure().subplots()),
        plot.coverage(problems.crosshole(3).operator, ax=Figure().subplots()),
        plot.model(gravity, ax=Figure().subplots()),
    ):
        assert ax.yaxis_inverted() and ax.get_ylabel() == "depth (m)"


def stacked_fit(named=True, wrap=lambda G: G):
    image = iv.GaussianKernel(iv.Grid((2, 3), names=("x", "depth")), alpha=1)
    blocks = [iv.Reshape((2, 3), 6) @ image, np.vander(np.arange(6.0), 2)]
    G = iv.HStack(dict(zip(["density", "trend"], blocks, strict=True)) if named else blocks)
    return iv.tikhonov(wrap(G), np.arange(6.0) ** 2, mu=1, sigma=1)


def panels(figure):
    return {ax.get_title("left"): ax for ax in figure.axes if ax.get_title("left")}


@pytest.mark.parametrize("titles", [("density", "trend"), ("block 0", "block 1")])
@pytest.mark.parametrize("wrap", [lambda G: G, lambda G: 2 * iv.DCT(6) @ G @ iv.Diagonal([2] * 8)])
def test_each_block_has_a_panel(titles, wrap):
    fit = stacked_fit(titles[0] == "density", wrap)
    free = Figure().add_axes((0.1, 0.1, 0.8, 0.8))
    for figure in plot.summary(fit, figure=Figure()), plot.model(fit, cmap="gray", ax=free).figure:
        image, line = map(panels(figure).get, titles)
        assert_array_equal(image.collections[0].get_array(), fit.model[:6].reshape(2, 3).T)
        assert_array_equal(line.lines[0].get_ydata(), fit.model[6:])
        assert image.yaxis_inverted() and image.get_position().x1 < line.get_position().x0


def test_blocks_are_chosen_by_name_and_appraised_apart(ax):
    fit = stacked_fit()
    plot.model(fit, block="trend", truth={"trend": [7, 8]}, ax=ax)
    assert ax.figure.axes == [ax] and list(ax.lines[0].get_ydata()) == [7, 8]
    appraisal = iv.appraise(fit)
    trend = panels(plot.std(appraisal, ax=Figure().subplots()).figure)["trend"]
    assert_allclose(trend.lines[0].get_ydata(), appraisal.std()[6:])
    trend = panels(plot.point_spread(appraisal, 7, ax=Figure().subplots()).figure)["trend"]
    assert list(trend.lines[-1].get_xdata()) == [1, 1]
    for mistake in {"block": "tend"}, {"truth": {"tend": [7, 8]}}:
        with pytest.raises(ValueError, match=r"'tend'.*'density', 'trend'"):
            plot.model(fit, **mistake, ax=ax)


def test_an_interval_is_a_band_or_a_width(ax):
    # With G = I, sigma = 1 and mu = 3, the model is d / 4 and its standard deviation is 1/2.
    appraisal = iv.appraise(iv.tikhonov(iv.Identity((2, 3)), 4 * VALUES, mu=3, sigma=1))
    plot.interval(appraisal, 0.6827, section=(0, 1), ax=ax)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(heights.round(3)), [2.5, 3.5, 4.5, 5.5])
    assert "68.27% interval" in ax.get_legend_handles_labels()[1]
    widths = plot.interval(appraisal, ax=Figure().subplots()).collections[0].get_array()
    assert_allclose(widths, 1.96, rtol=1e-4)


def test_bent_rays_lie_over_the_model_that_bent_them(ax):
    def paths(model):
        return [np.array([[0, 0], [1, model.max() / 2], [2, 0]]), np.array([[0, 0], [2, 3]])]

    F = SimpleNamespace(grid=iv.Grid((2, 3), names=("x", "depth")), paths=paths)
    mesh, lines = plot.rays(F, VALUES, ax=ax).collections
    assert_array_equal(mesh.get_array(), VALUES.T)
    assert_array_equal(lines.get_segments()[0], [[0, 0], [1, 2.5], [2, 0]])
    assert_array_equal(ax.lines[1].get_xydata(), [[2, 0], [2, 3]])
    with pytest.raises(TypeError, match="depend on the model"):
        plot.rays(F)


@pytest.mark.parametrize(
    "span", [(1, 1), (231.01, 231.04), (180, 420), (2e-9, 7e-9), (30, 900), (1e-9, 1e12)]
)
def test_the_trade_offs_labels_stay_apart(span):
    shaw = problems.shaw(8)
    curve = iv.tradeoff_curve(shaw.operator, shaw.data, mus=[1, 2, 3])
    curve.misfit[...] = np.geomspace(*span, 3)
    canvas = FigureCanvasAgg(Figure((3.4, 3), layout="constrained"))
    ax = plot.tradeoff(curve, ax=canvas.figure.subplots())
    canvas.draw()
    labels = [label for label in ax.get_xticklabels(which="both") if label.get_text()]
    assert len({label.get_text() for label in labels}) == len(labels) >= 2
    boxes = [label.get_window_extent() for label in labels]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize(
    "name", ["summary", "model", "data_fit", "residuals", "convergence", "tradeoff", "picard"]
)
def test_a_batch_is_refused(name, monkeypatch):
    fit = iv.cgls([[1]], [1])
    monkeypatch.setattr(iv.Result, "batched", True, raising=False)
    with pytest.raises(ValueError, match=r"fit\[j\]\.plot\(\)"):
        getattr(plot, name)(fit)
