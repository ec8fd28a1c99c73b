import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

import inverseops as iv
from inverseops.testing import check_operator


@pytest.mark.parametrize("shape", [(2,), (7, 3), (3, 2, 5)])
def test_equals_scipy_and_holds_its_value_in_the_outer_half_cell(shape):
    rng = np.random.default_rng(0)
    grid = iv.Grid.from_edges(*(np.cumsum(rng.uniform(0.5, 2, n + 1)) for n in shape))
    points = np.column_stack([rng.uniform(edges[0], edges[-1], 60) for edges in grid.edges])
    units = np.eye(grid.size).reshape(*shape, -1)
    held = np.clip(points, grid.points[0], grid.points[-1])
    G = iv.Interpolation(grid, points)
    assert_allclose(G.to_dense(), RegularGridInterpolator(grid.centers, units)(held), atol=1e-14)
    check_operator(G)


def test_is_exact_for_a_bilinear_field():
    grid, points = iv.Grid((5, 4), 0.5), np.array([[0.3, 1.7], [1.25, 0.25], [2, 1]])
    x, y = grid.points.T
    expected = (1 + points[:, 0]) * (2 - 3 * points[:, 1])
    assert_allclose(iv.Interpolation(grid, points) @ ((1 + x) * (2 - 3 * y)), expected)


def test_an_axis_of_one_cell_is_constant():
    assert_allclose(iv.Interpolation(iv.Grid((1, 2)), [[0, 1], [0.9, 2]]) @ [2, 4], [3, 4])


def test_an_edge_that_rounds_outwards_is_inside():
    assert_allclose(iv.Interpolation(iv.Grid.from_edges([0, 0.3]), [3 * 0.1]) @ [5], [5])


def test_points_outside_are_counted():
    with pytest.raises(ValueError, match=r"2 of 3 points lie outside .* index 1\. Extend"):
        iv.Interpolation(iv.Grid(4), [1, 4.1, -1])
    with pytest.raises(ValueError, match="reverse order"):
        iv.Interpolation(iv.Grid((2, 10)), [[9, 1]])
