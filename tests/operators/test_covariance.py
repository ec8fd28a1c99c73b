import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import inverseops as iv
from inverseops.operators import _correlation
from inverseops.testing import check_operator
from tests.operators.dense import assert_matches

KINDS = [iv.GaussianCovariance, iv.ExponentialCovariance]
UNEVEN = np.array([0, 0.3, 1.5, 2, 4.5, 5, 9, 30])
GRIDS = {
    "line": (iv.Grid(31, 0.5, 100), 2.0),
    "short range": (iv.Grid((17, 11), (1, 3)), 0.3),
    "anisotropic": (iv.Grid((7, 9), (0.5, 2), (-1, 4)), (1.0, 5.0)),
    "volume": (iv.Grid((4, 1, 5)), 0.8),
    "one cell": (iv.Grid((1, 1)), 1.0),
    "uneven": (iv.Grid.from_edges(UNEVEN, np.arange(5)), (0.4, 2.0)),
    "uneven line": (iv.Grid.from_centers(UNEVEN), 3.0),
}


def dense_covariance(kind, grid, std, length):
    r = cdist(grid.points / length, grid.points / length)
    std = np.broadcast_to(std, grid.shape).ravel()
    return np.outer(std, std) * np.exp(-(r**2) / 2 if kind is iv.GaussianCovariance else -r)


def assert_is_root(S, C):
    x = np.random.default_rng(0).standard_normal(C.model_shape)
    assert S.data_shape == C.model_shape and S.dtype == float
    np.testing.assert_allclose(S @ (S.H @ x), C @ x, rtol=0, atol=1e-12 * np.abs(C @ x).max())


@pytest.mark.parametrize("matrix_free", [False, True])
@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("kind", KINDS)
def test_equals_dense(kind, name, matrix_free, monkeypatch):
    if matrix_free:
        monkeypatch.setattr(_correlation, "_DENSE_IS_FASTER", 1)
        monkeypatch.setattr(_correlation, "_DENSE_IS_AFFORDABLE", 1)
    grid, length = GRIDS[name]
    for std in (2e-5, np.random.default_rng(1).uniform(1, 2, grid.shape)):
        C, dense = kind(grid, std, length), dense_covariance(kind, grid, std, length)
        assert C.H is C
        check_operator(C)
        assert_matches(C, dense)
        np.testing.assert_allclose(C._variances(), np.diag(dense).reshape(grid.shape))
        S = C._square_root()
        assert (S is None) == (matrix_free and not grid.is_uniform)
        if S is not None:
            root = S.to_dense()
            np.testing.assert_allclose(root @ root.T, dense, rtol=0, atol=1e-13 * dense.max())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("shape", "length"), [((5000,), 40), ((90, 70), 3), ((90, 70), 30), ((25, 24), 100)]
)
def test_large_grids(kind, shape, length):
    grid = iv.Grid(shape)
    C = kind(grid, 3, length)
    spike = np.zeros(grid.size)
    spike[17] = 1
    r = np.linalg.norm(grid.points - grid.points[17], axis=1) / length
    column = 9 * np.exp(-(r**2) / 2 if kind is iv.GaussianCovariance else -r)
    np.testing.assert_allclose(C.matvec(spike), column, rtol=0, atol=1e-13)
    assert_is_root(C._square_root(), C)


def test_the_root_of_a_singular_matrix_is_thin():
    C = iv.GaussianCovariance(iv.Grid(200), 1, 50)
    assert C._square_root().shape[1] < 25
    assert_is_root(C._square_root(), C)


def test_no_root_where_none_is_affordable():
    assert iv.ExponentialCovariance(iv.Grid((20, 20, 20)), 1, 1e4)._square_root() is None


def test_std_may_be_flat_and_may_pin_cells():
    C = pickle.loads(pickle.dumps(iv.GaussianCovariance(iv.Grid((2, 2)), [0, 1, 2, 3], 1)))
    np.testing.assert_allclose(np.diag(C.to_dense()), [0, 1, 4, 9])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("std", "length", "message"),
    [
        (1, -2, "length must be one positive number"),
        (1, (1, 2, 3), "one for each axis"),
        (1, np.inf, "length has 1 NaN or infinite"),
        (0, 1, "std must be positive"),
        (np.ones((3, 2)), 1, "one for each cell"),
        ([1, 1, -1, 1, 1, 1], 1, "1 negative value, the first at index 2"),
    ],
)
def test_bad_input(kind, std, length, message):
    with pytest.raises(ValueError, match=message):
        kind(iv.Grid((2, 3)), std, length)


def test_a_shape_is_not_a_grid():
    with pytest.raises(TypeError, match="GaussianCovariance needs a Grid"):
        iv.GaussianCovariance((2, 3), 1, 1)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1, 1.5, 2.5, 7, np.inf])
@pytest.mark.parametrize(
    "grid",
    [iv.Grid((5, 4), 0.7), iv.Grid((31, 23), 0.7), iv.Grid.from_edges(np.arange(4200) ** 1.1)],
    ids=["dense", "convolved", "uneven"],
)
def test_matern_follows_scikit_learn(grid, nu):
    from sklearn.gaussian_process.kernels import Matern

    C, cell = iv.MaternCovariance(grid, 3, 2, nu), grid.size // 2
    expected = 9 * Matern(2, nu=nu)(grid.points[[cell]], grid.points)[0]
    if grid.ndim == 2 or nu in (0.5, 1.5):
        column = C.matvec(np.eye(1, grid.size, cell)[0])
        np.testing.assert_allclose(column, expected, atol=1e-7)
    assert C._variances().max() == 9
