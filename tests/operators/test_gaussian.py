import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import inverseops as iv
from inverseops.operators import _gaussian
from inverseops.testing import check_operator

GRIDS = {
    "one cell": iv.Grid(1),
    "even 1-D": iv.Grid(101, 0.1, -3),
    "uneven 1-D": iv.Grid.from_centers(np.geomspace(1, 20, 23)),
    "even 2-D": iv.Grid((7, 37), (1, 0.3)),
    "mixed 3-D": iv.Grid.from_edges([0, 1, 3, 4], np.arange(6), [0, 0.5, 4]),
    "even 4-D": iv.Grid((2, 3, 1, 5)),
}


def dense(grid, points, alpha):
    return np.exp(-alpha * cdist(points, grid.points, "sqeuclidean")) * grid.volumes.ravel()


def scattered(grid, count):
    return np.random.default_rng(0).uniform(-1, grid.points.max(axis=0) + 2, (count, grid.ndim))


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
@pytest.mark.parametrize("alpha", [1e-3, 0.8, 300])
@pytest.mark.parametrize("on_grid", [True, False])
@pytest.mark.parametrize("stored", [0, 10**6], ids=["compiled", "stored"])
def test_equals_the_dense_formula(monkeypatch, grid, alpha, on_grid, stored):
    monkeypatch.setattr(_gaussian, "_MOST_STORED_ENTRIES", stored)
    points = grid.points if on_grid else scattered(grid, 13)
    G = iv.GaussianKernel(grid, None if on_grid else points, alpha=alpha)
    matrix = dense(grid, points, alpha)
    assert G.data_shape == (grid.shape if on_grid else (13,))
    model, data = (np.cos(np.arange(n)) for n in G.shape[::-1])
    assert_allclose(G.matvec(model), matrix @ model, atol=1e-12)
    assert_allclose(G.rmatvec(data), matrix.T @ data, atol=1e-12)
    assert_allclose(G.to_dense(), matrix, atol=1e-13)
    assert_allclose(G.to_sparse().toarray(), matrix, atol=1e-13)


@pytest.mark.parametrize("grid", [GRIDS["even 2-D"], GRIDS["mixed 3-D"]])
def test_keeps_the_operator_contract(grid):
    check_operator(iv.GaussianKernel(grid, alpha=0.5))
    check_operator(iv.GaussianKernel(grid, scattered(grid, 9), alpha=0.5))


@pytest.mark.parametrize("shape", [(20_000,), (150, 140)])
def test_threaded_products_integrate_a_gaussian(shape):
    grid, alpha = iv.Grid(shape, origin=6_543_210.7), 0.1
    points = np.random.default_rng(0).uniform(25, np.array(shape) - 25, (20_000, len(shape)))
    G = iv.GaussianKernel(grid, points + grid.origin, alpha=alpha)
    assert_allclose(G @ np.ones(shape, np.float32), (np.pi / alpha) ** (grid.ndim / 2), rtol=1e-6)
    assert G.dot_test()


def test_a_distant_point_keeps_its_relative_accuracy(monkeypatch):
    monkeypatch.setattr(_gaussian, "_MOST_STORED_ENTRIES", 0)
    grid, points = iv.Grid(50, 0.1), [[-12.0], [20.0], [1e6]]
    G = iv.GaussianKernel(grid, points, alpha=1)
    assert_allclose(G @ np.ones(50), dense(grid, points, 1).sum(axis=1), rtol=1e-12)


@pytest.mark.parametrize("power", [1, 1.1], ids=["even", "uneven"])
def test_a_long_line_needs_no_matrix(power):
    grid = iv.Grid.from_edges(np.arange(100_001) ** power)
    iv.GaussianKernel(grid, alpha=0.01) @ np.ones(grid.size)  # compiles
    tracemalloc.start()
    data = iv.GaussianKernel(grid, alpha=0.01) @ np.ones(grid.size)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * data.nbytes
    assert_allclose(data[1000:-1000], np.sqrt(np.pi / 0.01), rtol=1e-6)


def test_textbook_problem():
    grid = iv.Grid.from_centers(np.linspace(0, 100, 50))
    G = iv.GaussianKernel(grid, np.linspace(0, 100, 20), alpha=0.8)
    model = np.zeros(50)
    model[9:14], model[14:26], model[26:34] = 1, -0.3, 2.1
    assert np.linalg.norm(G @ model) == pytest.approx(7.8420359, abs=1e-7)
    shortest = np.linalg.pinv(G.to_dense()) @ (G @ model)
    assert np.linalg.norm(shortest) == pytest.approx(4.6840164, abs=1e-7)


@pytest.mark.parametrize("alpha", [-1, 0, np.inf, [1, 2]])
def test_alpha_is_one_positive_number(alpha):
    with pytest.raises(ValueError, match="alpha"):
        iv.GaussianKernel(iv.Grid(3), alpha=alpha)
