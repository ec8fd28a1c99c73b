"""Scanners and the Abel transform, against projections in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv

GRID = iv.Grid((120, 100), 0.1, (3, -2))
ANGLES = np.array([0, 0.7, np.pi / 2, 4])
COS, SIN = np.cos(ANGLES)[:, None], np.sin(ANGLES)[:, None]
X, Y = 1.0, -0.6  # of a Gaussian blob, from the middle of the grid
BLOB = np.exp(-np.sum((GRID.points - (9 + X, 3 + Y)) ** 2, axis=1))
PIXEL_ERROR = 0.05  # half a cell times the projection's steepest slope is 0.076


def projection(miss):
    return np.sqrt(np.pi) * np.exp(-(miss**2))


def test_center_is_the_detector_under_the_axis():
    G = iv.StraightRays.parallel_beam(GRID, ANGLES, 90, center=37.5)
    s = (np.arange(90) - 37.5) * 0.1
    assert_allclose(G @ BLOB, projection(s - X * COS - Y * SIN), atol=PIXEL_ERROR)
    for detectors, center in (s, None), (s + 11, 37.5):
        same = iv.StraightRays.parallel_beam(GRID, ANGLES, detectors, center=center)
        assert_allclose(same @ BLOB, G @ BLOB, atol=1e-12)


@pytest.mark.parametrize("far", [0, 5, 20])
def test_fan_beam_sees_a_blob_where_geometry_says(far):
    G = iv.StraightRays.fan_beam(GRID, ANGLES, 90, 10, far, center=40.3)
    s = (np.arange(90) - 40.3) * 0.1 * (10 + far) / 10
    gamma = np.arctan2(s, 10 + far)
    # The usual rebinning of a fan to parallel rays.
    theta, offset = ANGLES[:, None] - gamma, 10 * np.sin(gamma)
    miss = offset - X * np.cos(theta) - Y * np.sin(theta)
    assert_allclose(G @ BLOB, projection(miss), atol=PIXEL_ERROR)
    by_offsets = iv.StraightRays.fan_beam(GRID, ANGLES, s, 10, far)
    assert_allclose(by_offsets @ BLOB, G @ BLOB, atol=1e-12)


def test_a_distant_source_gives_parallel_rays():
    fan = iv.StraightRays.fan_beam(GRID, ANGLES, 90, 1e7, 3)
    assert_allclose(fan @ BLOB, iv.StraightRays.parallel_beam(GRID, ANGLES, 90) @ BLOB, atol=1e-5)


@pytest.mark.parametrize(
    "arguments, center, words",
    [((2, 0), None, "inside the grid"), ((9, -1), None, "at least 0"), ((9, 1), 8.5, "0 to 8")],
)
def test_impossible_scanners_are_refused(arguments, center, words):
    with pytest.raises(ValueError, match=words):
        iv.StraightRays.fan_beam(GRID, ANGLES, 9, *arguments, center=center)


def test_abel_of_a_gaussian():
    grid = iv.Grid(3000, 0.002)
    r = grid.centers[0]
    assert_allclose(iv.Abel(grid) @ np.exp(-(r**2)), projection(r), atol=1e-4)


def test_abel_is_exact_for_rings():
    G = iv.Abel(iv.Grid.from_edges([0, 5, 13]), [0, -3, 5, 12, 20])
    rest = 2 * np.sqrt(160) - 8
    assert_allclose(G.to_dense(), [[10, 16], [8, rest], [0, 24], [0, 10], [0, 0]], atol=1e-14)
    on_axis = iv.Abel(iv.Grid.from_centers([0, 1, 2]))
    assert_allclose(on_axis.to_dense()[0], [1, 2, 2])


def test_abel_refuses_a_diameter():
    with pytest.raises(ValueError, match="never negative"):
        iv.Abel(iv.Grid(8, origin=-4))
