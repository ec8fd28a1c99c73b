import functools
import itertools
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv
from inverseops.operators import _gravity
from inverseops.testing import check_operator

GAMMA = 6.6743e-6  # mGal m²/kg
either_dimension = pytest.mark.parametrize("ndim", [2, 3])


def by_quadrature(grid, stations, order=16):
    """Gauss-Legendre sums of Newton's law, for stations well clear of the cells."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    local = np.array(list(itertools.product(nodes / 2, repeat=grid.ndim)))
    shares = functools.reduce(np.multiply.outer, [weights / 2] * grid.ndim).ravel()
    sizes = np.array(list(itertools.product(*grid.widths)))
    offsets = (grid.points - stations[:, None])[:, :, None] + sizes[:, None] * local
    pull = offsets[..., -1] / np.linalg.norm(offsets, axis=-1) ** grid.ndim
    return GAMMA * (2 if grid.ndim == 2 else 1) * (pull @ shares) * grid.volumes.ravel()


def level_stations(ndim):
    """On a lattice that overhangs the grid, shuffled, with gaps and repeats."""
    nodes = np.random.default_rng(0).integers(-3, 14, (500, ndim - 1))
    return np.column_stack([0.3 + 2 * nodes, np.full(500, -1.0)])


@either_dimension
@pytest.mark.parametrize("max_bytes", [0, 1e9])
def test_equals_quadrature(ndim, max_bytes):
    grid = iv.Grid.from_edges(*[[0, 1, 3], [-1, 0, 0.5, 2], [2, 3, 5]][-ndim:])
    stations = np.random.default_rng(0).uniform(-4, 4, (5, ndim))
    stations[:, -1] = [0, -1, -30, 8, -300]
    G, expected = iv.Gravity(grid, stations, max_bytes=max_bytes), by_quadrature(grid, stations)
    assert_allclose(G.to_dense(), expected, rtol=1e-9)
    assert_allclose(G._approximate_gram_spectrum("identity").ravel(), (expected**2).sum(axis=0))
    check_operator(G)


@either_dimension
@pytest.mark.parametrize("sides", [(1, 1, 1), (4, 2, 0.5), (1, 0.5, 8)])
def test_is_accurate_at_every_distance(ndim, sides):
    grid = iv.Grid((1,) * ndim, sides[-ndim:])
    stations = -np.outer(np.geomspace(10, 1e7, 80), [0.5, -0.7, 0.6][-ndim:])
    assert_allclose(iv.Gravity(grid, stations).to_dense(), by_quadrature(grid, stations), rtol=1e-9)


def test_point_mass():
    G = iv.Gravity(iv.Grid((1, 1, 1), origin=(-0.5, -0.5, 99.5)), [[0, 0, 0], [0, 0, 200]])
    assert_allclose(G @ [1e9], [0.66743, -0.66743], rtol=1e-7)


@either_dimension
def test_bouguer_slab_above_and_inside(ndim):
    grid = iv.Grid.from_edges(*[[-1e9, 0, 1e9]] * (ndim - 1), [0, 40, 100])
    stations = np.outer([-10, 0, 25, 40], np.eye(ndim)[-1])
    data = iv.Gravity(grid, stations) @ np.full(grid.shape, 1000)
    assert_allclose(data, 4.19359 * np.array([1, 1, 0.5, 0.2]), rtol=2e-6)


@either_dimension
@pytest.mark.parametrize("hair", [1e-300, 1e-160, 1e-12])
def test_is_continuous_on_faces_edges_and_corners(ndim, hair):
    grid = iv.Grid((2,) * ndim, origin=-1)
    places = np.array(list(itertools.product([-2, -1, 0, 0.5], repeat=ndim)))
    on = iv.Gravity(grid, places).to_dense() / GAMMA
    for nudge in itertools.product([-hair, 0, hair], repeat=ndim):
        off = iv.Gravity(grid, places + nudge).to_dense() / GAMMA
        assert_allclose(off, on, atol=1e-9, equal_nan=False)


@either_dimension
def test_ffts_equal_the_direct_sum(ndim):
    grid = iv.Grid.from_edges(*[2.0 * np.arange(12), 2.0 * np.arange(8)][: ndim - 1], [0, 1, 3, 7])
    stations = level_stations(ndim)
    G = iv.Gravity(grid, stations)
    off_level = iv.Gravity(grid, np.vstack([stations, np.full(ndim, -2)]))
    assert isinstance(G._method, _gravity.LayerConvolutions)
    assert not isinstance(off_level._method, _gravity.LayerConvolutions)
    expected = off_level.to_dense()[:-1]
    assert_allclose(G.to_dense(), expected, atol=1e-13 * expected.max())
    assert_allclose(G._approximate_gram_spectrum("identity").ravel(), (expected**2).sum(axis=0))
    check_operator(G)


def test_matrix_is_stored_only_within_the_budget():
    grid, stations = iv.Grid((20, 20, 10)), np.random.default_rng(0).uniform(-20, 0, (400, 3))
    size, peaks, results = 8 * 400 * grid.size, [], []
    iv.Gravity(grid, stations[:1]) @ np.ones(grid.shape)  # compiles
    for max_bytes in (size - 1, size):
        tracemalloc.start()
        G = iv.Gravity(grid, stations, max_bytes=max_bytes)
        results.append(G.H @ (G @ np.ones(grid.shape)))
        peaks.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert peaks[0] < size / 10 < size <= peaks[1]
    assert_allclose(*results, rtol=1e-12)


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="2-D or 3-D"):
        iv.Gravity(iv.Grid(3), [0])
    with pytest.raises(ValueError, match=r"shape \(count, 3\)"):
        iv.Gravity(iv.Grid((2, 2, 2)), np.zeros((5, 2)))
    with pytest.raises(ValueError, match="max_bytes"):
        iv.Gravity(iv.Grid((2, 2)), [0, 0], max_bytes=-1)
