import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inverseops as iv


def expected_weights(matrix):
    norms = np.linalg.norm(matrix, axis=0)
    return np.sqrt(norms / norms.max())


def test_depth_weights_follow_the_formula():
    grid = iv.Grid.from_edges([0, 1, 2], [10, 12, 20])
    assert_allclose(iv.depth_weighting(grid).weights ** 2, [[1, 4 / 6]] * 2)
    weights = iv.depth_weighting(grid, 2, surface=[9, 11]).weights
    assert_allclose(weights**2, [[1 / 4, 4 / 49], [1, 4 / 25]])


@pytest.mark.parametrize("weighting", ["none", "depth", "sensitivity"])
def test_weights_bring_a_buried_body_down_from_the_surface(weighting):
    grid = iv.Grid((40, 15), 10)
    G = iv.Gravity(grid, np.column_stack([np.linspace(0, 400, 30), np.full(30, -5)]))
    body = np.zeros(grid.shape)
    body[19:21, 5:7] = 500
    W = {
        "none": iv.Diagonal(np.ones(grid.shape)),
        "depth": iv.depth_weighting(grid, 2),
        "sensitivity": iv.sensitivity_weighting(G, 2),
    }[weighting]
    w = W.weights.ravel()
    model = np.linalg.lstsq(G.to_dense() / w, G @ body)[0] / w
    at_surface, at_body = model.reshape(grid.shape)[20, [0, 5]]
    assert (at_body > at_surface) == (weighting != "none")


def test_few_data_give_exact_weights_for_any_operator():
    matrix = np.random.default_rng(0).normal(size=(9, 6, 2)) @ [1, 1j]
    assert_allclose(iv.sensitivity_weighting(matrix).weights, expected_weights(matrix))
    real_model = iv.Matrix(matrix) @ iv.RealPart(6)
    assert_allclose(iv.sensitivity_weighting(real_model).weights, expected_weights(matrix))


def test_probing_is_close_and_repeats():
    matrix = np.random.default_rng(0).normal(size=(2000, 50)) * np.geomspace(1, 1e-3, 50)
    G = iv.FunctionOperator(matrix.dot, matrix.T.dot, 50, 2000)
    weights = iv.sensitivity_weighting(G).weights
    assert np.log(weights / expected_weights(matrix)).std() < 0.03
    assert_array_equal(weights, iv.sensitivity_weighting(G).weights)


def test_cells_that_no_ray_sees_get_the_floor():
    G = iv.StraightRays(iv.Grid((2, 2)), [[0, 0.5]], [[1.25, 0.5]])
    assert_allclose(iv.sensitivity_weighting(G, floor=0.1).weights, [[1, 0.1], [0.5, 0.1]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: iv.depth_weighting(iv.Grid((2, 3)), -1), "exponent"),
        (lambda: iv.depth_weighting(iv.Grid((2, 3)), surface=[0, 0, 0]), "each column"),
        (lambda: iv.sensitivity_weighting(np.eye(2), floor=2), "at most 1"),
        (lambda: iv.sensitivity_weighting(np.zeros((2, 2))), "G is zero"),
    ],
)
def test_bad_input_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()
