import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import inverseops as iv
from inverseops.operators import _blockwise, _fredholm
from inverseops.testing import check_operator


@pytest.fixture(params=["stored", "in blocks"])
def either_path(request, monkeypatch):
    if request.param == "in blocks":
        monkeypatch.setattr(_fredholm, "_MOST_STORED_ENTRIES", 0)
        monkeypatch.setattr(_blockwise, "_ENTRIES_PER_BLOCK", 25)


def decay(r, x):
    return np.exp(-np.linalg.norm(r - x, axis=-1))


def wave(r, x):
    return np.exp(-1j * np.linalg.norm(r - x, axis=-1))


@pytest.mark.parametrize(("kernel", "rate"), [(decay, 1), (wave, 1j)])
def test_equals_the_dense_formula(either_path, kernel, rate):
    grid = iv.Grid.from_edges([0, 1, 3, 4], [0, 0.5, 1, 2, 5])
    points = np.random.default_rng(0).uniform(-1, 5, (7, 2))
    G = iv.Fredholm(kernel, grid, points)
    assert_allclose(G.to_dense(), np.exp(-rate * cdist(points, grid.points)) * grid.volumes.ravel())
    check_operator(G)


def test_laplace_transform_in_bounded_memory():
    grid, rates = iv.Grid(20_000, 0.001), np.linspace(1, 3, 500)
    model = np.exp(-grid.centers[0])
    tracemalloc.start()
    data = iv.Fredholm(lambda s, t: np.exp(-s * t), grid, rates) @ model
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6  # a tenth of the matrix
    assert_allclose(data, 1 / (rates + 1), rtol=1e-6)


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [(lambda r, x: 2, [6, 6]), (lambda r, x: x, [4.5, 4.5]), (lambda r, x: x < r, [1, 2])],
)
def test_kernel_may_ignore_an_argument_or_be_boolean(either_path, kernel, expected):
    assert_allclose(iv.Fredholm(kernel, iv.Grid(3), [1, 2]) @ np.ones(3), expected)


def test_a_small_operator_pickles_even_with_a_lambda():
    G = pickle.loads(pickle.dumps(iv.Fredholm(lambda r, x: r * x, iv.Grid(2), [2])))
    assert_allclose(G.to_dense(), [[1, 3]])


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (lambda r, x: np.linalg.norm(r - x), r"returned shape \(\)"),
        (lambda r, x: (r - x).ravel(), "one value for each pair"),
        (lambda r, x: 1 / (r - x), r"inf at r = 2.5 \(point 1\)"),
        (lambda r, x: None, "must hold numbers"),
        (np.eye(3), "use Matrix"),
    ],
)
def test_a_bad_kernel_is_explained(either_path, kernel, message):
    with pytest.raises((TypeError, ValueError), match=message):
        iv.Fredholm(kernel, iv.Grid(3), [0, 2.5]) @ np.ones(3)


def test_a_late_imaginary_part_is_not_dropped(monkeypatch):
    monkeypatch.setattr(_fredholm, "_MOST_STORED_ENTRIES", 0)
    with pytest.raises(TypeError, match="always return a complex"):
        iv.Fredholm(lambda r, x: np.emath.sqrt(r - x), iv.Grid(3), [5, 0]) @ np.ones(3)
