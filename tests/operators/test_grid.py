import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inverseops as iv


def test_even_grid_describes_its_cells():
    grid = iv.Grid((2, 3), spacing=(1, 0.5), origin=(10, 0))
    assert (grid.shape, grid.ndim, grid.size) == ((2, 3), 2, 6)
    assert (grid.is_uniform, grid.spacing, grid.origin) == (True, (1, 0.5), (10, 0))
    assert_array_equal(grid.edges[1], [0, 0.5, 1, 1.5])
    assert_array_equal(grid.volumes, np.full((2, 3), 0.5))
    assert_array_equal(grid.points[[0, 1, 3]], [[10.5, 0.25], [10.5, 0.75], [11.5, 0.25]])
    assert eval(repr(grid), {"Grid": iv.Grid}) == grid


def test_uneven_grid_has_widths_but_no_spacing():
    grid = iv.Grid.from_edges([0, 1, 2], [0, 1, 4])
    assert not grid.is_uniform
    assert_array_equal(grid.widths, [[1, 1], [1, 3]])
    assert "uneven" in repr(grid)
    with pytest.raises(ValueError, match=r"axis 1 .* grid\.widths"):
        _ = grid.spacing


def test_given_centres_are_kept():
    grid = iv.Grid.from_centers([0, 2, 6])
    assert_array_equal(grid.centers[0], [0, 2, 6])
    assert_array_equal(grid.edges[0], [-1, 1, 4, 8])
    assert grid != iv.Grid.from_edges(*grid.edges)


@pytest.mark.parametrize("origin", [0, 6_543_210.7])
def test_evenness_and_equality_see_through_rounding(origin):
    grid = iv.Grid(1000, 0.1, origin)
    summed = iv.Grid.from_edges(origin + np.cumsum([0] + [0.1] * 1000))
    for same in (summed, iv.Grid.from_centers(origin + np.arange(0.05, 100, 0.1))):
        assert same == grid
        assert hash(same) == hash(grid)
        assert_allclose(same.spacing, 0.1)
    assert grid != iv.Grid(1000, 0.1, origin + 1e-6)
    assert grid != iv.Grid((1000, 1), 0.1, origin)


def test_cannot_be_changed_even_after_pickling():
    edges = np.array([0.0, 1, 3])
    grid = iv.Grid.from_edges(edges)
    edges[0] = -5
    assert grid.origin == (0,)
    copy = pickle.loads(pickle.dumps(grid))
    arrays = *copy.edges, *copy.centers, *copy.widths, copy.volumes, copy.points
    assert not any(array.flags.writeable for array in arrays)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: iv.Grid(3, spacing=-1), "positive"),
        (lambda: iv.Grid(3, spacing=[1, 2, 3]), "from_edges"),
        (lambda: iv.Grid(3, origin=np.nan), "NaN"),
        (lambda: iv.Grid(0), "length 1 or more"),
        (lambda: iv.Grid.from_edges([0, 2, 1]), "must increase"),
        (lambda: iv.Grid.from_edges([[0, 1], [0, 1]]), "its own argument"),
        (lambda: iv.Grid.from_centers([5]), "two edges"),
        (lambda: iv.Grid.from_edges(), "got none"),
    ],
)
def test_bad_input_is_explained(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_names_and_units_are_only_labels():
    grid = iv.Grid((2, 3), names=["x", "depth"], units="km")
    assert (grid.names, grid.units) == (("x", "depth"), ("km", "km"))
    assert eval(repr(grid), {"Grid": iv.Grid}).names == grid.names
    assert grid == iv.Grid((2, 3)) and iv.Grid((2, 3)).names is None
    assert iv.Grid.from_centers([0, 1], names="time", units="s").names == ("time",)
    for labels in {"names": "xz"}, {"units": ["m"]}, {"units": 3}, {"names": [1, 2]}:
        with pytest.raises(ValueError, match="one string for each of the 2 axes"):
            iv.Grid.from_edges([0, 1], [0, 1], **labels)
