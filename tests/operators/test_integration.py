import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv
from inverseops.testing import check_operator


@pytest.mark.parametrize("edges", [[2, 9], [2, 2.5, 4, 8, 9]])
@pytest.mark.parametrize("depths", [None, [9, 2, 4, 2.1, 7.3, 7.3]])
def test_rows_hold_the_part_of_each_cell_above_the_depth(edges, depths):
    G = iv.Integration(iv.Grid.from_edges(edges), depths)
    above = np.subtract.outer(edges[1:] if depths is None else depths, edges[:-1])
    assert_allclose(G.to_dense(), np.clip(above, 0, np.diff(edges)), atol=1e-14)
    check_operator(G)


def test_times_through_a_velocity_gradient():
    grid, depths = iv.Grid(3000), np.array([10.5, 1234.25, 3000])
    times = iv.Integration(grid, depths) @ (1 / (1500 + 0.6 * grid.centers[0]))
    assert_allclose(times, np.log1p(0.6 * depths / 1500) / 0.6, rtol=1e-5)


def test_single_precision_does_not_drift():
    total = iv.Integration(iv.Grid(10**6)) @ np.full(10**6, 0.1, np.float32)
    assert total[-1] == pytest.approx(1e5, rel=2e-7)


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="2 of 3 depths lie outside"):
        iv.Integration(iv.Grid(4), [-1, 2, 5])
    with pytest.raises(ValueError, match="1-D grid"):
        iv.Integration(iv.Grid((4, 4)))
