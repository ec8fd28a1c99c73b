"""The order of a grid's cells changes no physics."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inverseops as iv
from inverseops.operators import _gaussian, _gravity, _rays

rng = np.random.default_rng(0)
EDGES = {
    "even": [np.linspace(1, 5, 6), np.linspace(1, 4, 5), np.linspace(1, 4, 4)],
    "uneven": [np.array([1, 2, 2.5, 5]), np.array([1, 1.5, 3, 3.2, 4]), np.array([1, 3, 4.0])],
}
POINTS = np.vstack([rng.uniform(1, 4, (5, 3)), [[1, 1, 1], [1, 4, 4]]])


def at(grid):
    return POINTS[:, : grid.ndim]


# Each with the dimensions that it takes, and whether its data lie on the grid too.
OPERATORS = {
    "rays": (lambda g: iv.StraightRays.all_pairs(g, at(g), at(g)), (2, 3), False),
    "parallel": (lambda g: iv.StraightRays.parallel_beam(g, [0, 1], 5, center=1), (2,), False),
    "fan": (lambda g: iv.StraightRays.fan_beam(g, [0, 1], 5, 9, 2), (2,), False),
    "interpolation": (lambda g: iv.Interpolation(g, at(g)), (1, 2, 3), False),
    "gravity": (lambda g: iv.Gravity(g, at(g)), (2, 3), False),
    "smoothing": (lambda g: iv.GaussianKernel(g, alpha=0.7), (1, 2), True),
    "gaussian": (lambda g: iv.GaussianKernel(g, at(g), alpha=30), (1, 2, 3), False),
    "fredholm": (lambda g: iv.Fredholm(np.minimum, g, at(g)), (1,), False),
    "integral": (iv.Integration, (1,), True),
    "check shots": (lambda g: iv.Integration(g, at(g)), (1,), False),
    "abel": (iv.Abel, (1,), True),
    "depth weights": (iv.depth_weighting, (2, 3), True),
    "Gaussian covariance": (lambda g: iv.GaussianCovariance(g, 2, 1.5), (1, 2), True),
    "exponential covariance": (lambda g: iv.ExponentialCovariance(g, 2, 1.5), (1, 2), True),
    "Matern covariance": (lambda g: iv.MaternCovariance(g, 2, 1.5, 1.5), (2, 3), True),
}


def assert_only_reordered(make, edges, axes, on_grid):
    turned = [values[::-1] if axis in axes else values for axis, values in enumerate(edges)]
    plain, G = (make(iv.Grid.from_edges(*given)) for given in (edges, turned))
    model, data = rng.normal(size=G.model_shape), rng.normal(size=G.data_shape)
    data_axes = axes if on_grid else ()
    for found, expected in (
        (np.flip(G @ np.flip(model, axes), data_axes), plain @ model),
        (np.flip(G.H @ np.flip(data, data_axes), axes), plain.H @ data),
    ):
        assert_allclose(found, expected, rtol=0, atol=1e-11 * np.abs(expected).max())
    return G


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("cells", EDGES)
@pytest.mark.parametrize("stored", [True, False])
def test_every_grid_operator_is_only_reordered(name, cells, stored, monkeypatch):
    if not stored:
        monkeypatch.setattr(_rays, "_MOST_STORED_ENTRIES", 0)
        monkeypatch.setattr(_gaussian, "_MOST_STORED_ENTRIES", 0)
    make, dimensions, on_grid = OPERATORS[name]
    for ndim in dimensions:
        for axes in {(0,), (ndim - 1,), tuple(range(ndim))}:
            assert_only_reordered(make, EDGES[cells][:ndim], axes, on_grid)


@pytest.mark.parametrize("axes", [(0,), (1, 2)])
def test_the_paths_by_fft_are_only_reordered(axes):
    edges = [np.arange(17.0), np.arange(14.0), np.arange(4.0)]
    stations = iv.Grid((16, 13, 1), origin=(0, 0, -2)).points
    G = assert_only_reordered(lambda g: iv.Gravity(g, stations), edges, axes, False)
    assert any(isinstance(node, _gravity.LayerConvolutions) for node in G._method._all_nodes())
    squares = (G.to_dense() ** 2).sum(axis=0)
    assert_allclose(G._approximate_gram_spectrum("identity").ravel(), squares)
    assert_only_reordered(lambda g: iv.ExponentialCovariance(g, 2, 3), edges, axes, True)


def test_a_descending_grid_keeps_its_coordinates():
    grid = iv.Grid.from_centers([50, 48, 46], [0, 1])
    assert_array_equal(grid.edges[0], [51, 49, 47, 45])
    assert_array_equal(grid.points[:3], [[50, 0], [50, 1], [48, 0]])
    assert (grid.spacing, grid.origin) == ((2, 1), (51, -0.5))
    assert_array_equal(iv.Grid.from_edges([4, 1, 0]).volumes, [3, 1])
    assert grid != iv.Grid.from_centers([46, 48, 50], [0, 1])
    assert "[51, 45]" in repr(grid)
    with pytest.raises(ValueError, match="1 of 2 points lie outside"):
        iv.Interpolation(grid, [[45, 0], [44, 0]])
    with pytest.warns(UserWarning, match="1 of 2 rays leave"):
        iv.StraightRays(grid, [51, 0], [[45, 1], [44, 1]])


def test_a_long_covariance_has_a_root():
    grid = iv.Grid.from_centers(np.arange(40.0)[::-1], np.arange(30.0))
    root = iv.ExponentialCovariance(grid, 1, 30)._square_root()
    distances = np.linalg.norm(grid.points - grid.points[0], axis=1)
    assert_allclose(root.matvec(root.rmatvec(np.eye(grid.size)[0])), np.exp(-distances / 30))
