"""First arrivals against closed forms, and their Jacobian against the times."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv
from benchmarks import nonlinear as bench

rng = np.random.default_rng(0)
UNEVEN = [np.cumsum(rng.uniform(0.2, 2, n)) for n in (9, 12, 7)]
GRIDS = [
    iv.Grid((12, 9), (1e-3, 2e-2), (500, -3)),
    iv.Grid((1, 5)),
    iv.Grid.from_edges(UNEVEN[0], UNEVEN[1][::-1]),
    iv.Grid.from_edges(*UNEVEN),
]


def scattered(grid, count):
    """Inside, on faces and at corners."""
    low, high = (np.array([edges[side] for edges in grid.edges]) for side in (0, -1))
    return low + (high - low) * np.clip(rng.uniform(-0.2, 1.2, (count, grid.ndim)), 0, 1)


@pytest.mark.parametrize("medium", [bench.gradient(2000, 3000), bench.two_layers(20, 2)])
def test_diving_rays_and_head_waves(medium):
    slowness, exact = medium
    F = iv.BentRays.all_pairs(bench.GRID, bench.SOURCES[::7], bench.RECEIVERS)
    assert_allclose(F(slowness), exact[::7], rtol=3e-3)


@pytest.mark.parametrize("medium", [bench.gradient(400, 3000), bench.two_layers(1, 5)])
def test_subdivided_cells_follow_a_steep_gradient_and_a_shallow_refractor(medium):
    slowness, exact = medium
    F = iv.BentRays.all_pairs(bench.GRID, bench.SOURCES[::14], bench.RECEIVERS, subdivide=(3, 5))
    assert_allclose(F(slowness), exact[::14], rtol=1e-2)


@pytest.mark.parametrize("grid", [*GRIDS, iv.Grid((9, 7)).below([[0, 2.5], [9, 0.2]])], ids=repr)
def test_the_jacobian_through_subdivided_cells(grid):
    draw = np.random.default_rng(1)
    ends = grid.points[draw.integers(grid.size, size=(2, 9))]
    F, (slowness, change) = (
        iv.BentRays(grid, *ends, subdivide=3),
        draw.uniform(1, 2, (2, *grid.shape)),
    )
    J = F.jacobian(slowness)
    differences = (F(slowness + 1e-7 * change) - F(slowness - 1e-7 * change)) / 2e-7
    assert_allclose(J @ change, differences, rtol=1e-4)
    iv.testing.check_operator(J)
    assert_allclose(F(np.ones(grid.shape)), iv.BentRays(grid, *ends)(np.ones(grid.shape)), 5e-3)
    assert_allclose([path[-1] for path in F.paths(slowness)], F.receivers)


def test_a_gradient_in_3d():
    grid, k = iv.Grid((16, 16, 16)), 0.01
    source, receivers = np.array([1.3, 2.7, 3.2]), rng.uniform(8, 13, (20, 3))
    squares = np.sum((receivers - source) ** 2, axis=1)
    exact = np.arccosh(1 + k**2 * squares / (2 * (1 + k * source[2]) * (1 + k * receivers[:, 2])))
    times = iv.BentRays(grid, source, receivers)(1 / (1 + k * grid.points[:, 2]))
    assert_allclose(times, exact / k, rtol=3e-3)


def test_a_shadow_is_reached_around_the_obstacle():
    slowness = np.ones((200, 100))
    slowness[90:110, :60] = 1e3
    F = iv.BentRays(bench.GRID, [10, 0], [190, 0])
    assert_allclose(F(slowness), 2 * np.hypot(80, 60) + 20, rtol=3e-3)
    (path,) = F.paths(slowness)
    assert_allclose(np.linalg.norm(np.diff(path, axis=0), axis=1).sum(), 220, rtol=1e-2)


@pytest.mark.parametrize("grid", GRIDS, ids=repr)
def test_a_uniform_medium_gives_straight_rays(grid):
    sources, receivers = scattered(grid, 6), scattered(grid, 20)
    receivers[0] = sources[0]
    slowness = np.full(grid.shape, 1e-9)
    expected = 1e-9 * np.linalg.norm(sources[:, None] - receivers, axis=2)
    assert_allclose(iv.BentRays.all_pairs(grid, sources, receivers)(slowness), expected, rtol=1e-9)


@pytest.mark.parametrize("grid", GRIDS, ids=repr)
def test_the_jacobian_is_that_of_the_times(grid):
    F = iv.BentRays(grid, scattered(grid, 3)[rng.integers(3, size=15)], scattered(grid, 15))
    slowness, change = np.exp(0.5 * rng.normal(size=(2, *grid.shape)))
    J = F.jacobian(slowness)
    differences = (F(slowness + 1e-6 * change) - F(slowness - 1e-6 * change)) / 2e-6
    assert_allclose(J @ change, differences, rtol=1e-4)
    assert_allclose(J @ slowness, F(slowness))
    iv.testing.check_operator(J)
    assert J.to_dense().min() >= 0
    singly = [
        iv.BentRays(grid, *ends)(slowness) for ends in zip(F.sources, F.receivers, strict=True)
    ]
    assert_allclose(pickle.loads(pickle.dumps(F))(slowness), np.ravel(singly))
    for path, source, receiver in zip(F.paths(slowness), F.sources, F.receivers, strict=True):
        assert_allclose(path[[0, -1]], [source, receiver])
        assert not grid._outside(path).any()


def test_a_descending_axis_changes_nothing():
    rising, falling = (iv.Grid.from_edges(UNEVEN[0], UNEVEN[1][::way]) for way in (1, -1))
    ends, slowness = (scattered(rising, 5), scattered(rising, 5)), rng.uniform(1, 2, rising.shape)
    expected = iv.BentRays(rising, *ends)(slowness)
    assert_allclose(iv.BentRays(falling, *ends)(slowness[:, ::-1]), expected)


def test_a_ray_on_a_grid_line_is_shared_as_a_straight_one_is():
    ends = iv.Grid((4, 4)), [[0, 2], [0, 0]], [[4, 2], [4, 0]]
    J = iv.BentRays(*ends).jacobian(np.ones((4, 4)))
    assert_allclose(J.to_dense(), iv.StraightRays(*ends).to_dense(), atol=1e-12)


def test_rays_in_a_gradient_are_arcs():
    F = iv.BentRays(bench.GRID, [20, 0], [[180, 0], [120, 0]]) @ iv.Exp(bench.GRID.shape)
    for path, end in zip(F.paths(-np.log(50 + bench.DEPTH)), (180, 120), strict=True):
        radii = np.linalg.norm(path - [(20 + end) / 2, -50], axis=1)
        assert_allclose(radii, np.hypot((end - 20) / 2, 50), atol=1.5)  # in cells


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda g: iv.BentRays(g, [0, 0], [1, 1])([[1, 0], [1, 1]]), "Exp"),
        (lambda g: iv.BentRays(g, [0, 0], [1, 1])([[1, np.nan], [1, 1]]), "NaN"),
        (lambda g: iv.BentRays(g, [0, 0], [1, 1])(np.full((2, 2), 1j)), "real model"),
        (lambda g: iv.BentRays(g, [0, 0], [1, 3]), "outside the grid"),
        (lambda g: iv.BentRays(g, np.ones((2, 2)), np.ones((3, 2))), "all_pairs"),
        (lambda g: iv.BentRays(g, [0, 0], [1, 1], subdivide=(1, 2, 3)), "each of 2 axes"),
        (lambda g: iv.BentRays(g, [0, 0], [1, 1], subdivide=0), "subdivide"),
        (lambda g: iv.BentRays(iv.Grid(3), [0], [1]), "2-D or 3-D"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake(iv.Grid((2, 2)))


def test_a_crosshole_survey_beats_straight_rays():
    bed = bench.MEDIA["a fast, dipping bed"]
    fit, bent, straight = bench.crosshole(bed, cells=20, stations=14, mu="discrepancy")
    assert fit.converged
    assert abs(fit.chi2 - 1) < 0.25
    assert bent < 0.7 * straight


def test_a_refraction_line_converges_from_a_rough_gradient():
    fit, error = bench.refraction((40, 20), shots=7)
    assert fit.converged
    assert abs(fit.chi2 - 1) < 0.25
    assert error < 0.1
