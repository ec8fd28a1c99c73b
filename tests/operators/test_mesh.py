"""Meshes, and the operators and penalties on them, against closed forms and their grids."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import Delaunay

import inverseops as iv
from inverseops.testing import check_operator
from tests.oracles import error, random_array

GRID = iv.Grid((24, 12), spacing=(1.0, 0.5))
HILL = np.array([[0, 2.2], [10.4, 0.3], [24, 3.1]])


def simplices(side, ndim=2, grading=1.0):
    """The unit square or cube, with its cells finer toward the origin."""
    line = np.linspace(0, 1, side + 1)
    nodes = np.stack(np.meshgrid(*[line] * ndim), -1).reshape(-1, ndim)
    nodes += (nodes % 1 > 0) * np.random.default_rng(0).uniform(-0.2, 0.2, nodes.shape) / side
    cells = Delaunay(nodes := nodes**grading).simplices
    return iv.Mesh(nodes, cells[abs(np.linalg.det(np.diff(nodes[cells], axis=1))) > 1e-12])


def quadrilaterals(side):
    numbers = np.arange((side + 1) ** 2).reshape(side + 1, -1)
    corners = [numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]]
    nodes = np.stack(np.meshgrid(*[np.linspace(0, 1, side + 1) ** 1.5] * 2), -1).reshape(-1, 2)
    return iv.Mesh(nodes, np.stack(corners, -1).reshape(-1, 4))


MESHES = {
    "triangles": lambda: simplices(40),
    "graded triangles": lambda: simplices(40, grading=1.7),
    "quadrilaterals": lambda: quadrilaterals(40),
    "tetrahedra": lambda: simplices(13, 3),
    "uneven grid": lambda: iv.as_mesh(
        iv.Grid.from_edges(np.linspace(0, 1, 50) ** 2, np.linspace(1, 0, 41))
    ),
}


@pytest.mark.parametrize("name", MESHES)
def test_penalties_approximate_their_integrals(name):
    mesh = MESHES[name]()
    m, rtol = np.cos(np.pi * mesh.points[:, 0]), 0.15 if mesh.ndim == 3 else 0.07
    assert mesh.volumes.sum() == pytest.approx(1)
    assert iv.L2(iv.Gradient(mesh))(m) == pytest.approx(np.pi**2 / 2, rel=rtol)
    assert iv.TV(mesh=mesh)(m) == pytest.approx(2, rel=rtol)
    check_operator(iv.Gradient(mesh))


@pytest.mark.parametrize("name", ["graded triangles", "quadrilaterals", "tetrahedra"])
def test_interpolation_is_exact_for_a_plane(name):
    mesh = MESHES[name]()
    points, slope = (
        np.random.default_rng(1).uniform(0.1, 0.9, (50, mesh.ndim)),
        np.arange(1, mesh.ndim + 1),
    )
    assert_allclose(iv.Interpolation(mesh, points) @ (mesh.points @ slope), points @ slope, 1e-9)
    assert_allclose(iv.Interpolation(mesh, np.eye(mesh.ndim)) @ np.ones(mesh.size), 1)
    with pytest.raises(ValueError, match="index 1"):
        iv.Interpolation(mesh, [[0.5] * mesh.ndim, [1.01] * mesh.ndim])


def test_bad_cells_are_refused_by_index():
    nodes = [[0, 0], [1, 0], [0, 1], [2, 0], [1, 1]]
    for cells, words in [
        ([[0, 1, 2], [0, 1, 3]], "cell 1"),
        ([[0, 1, 2], [1, 1, 4]], "cell 1"),
        ([[0, 1, 2], [1, 2, 5]], "Cell 1"),
        ([[0, 1, 2], [0, 1, 4]], "Cells 0 and 1 overlap"),
        ([[0.0, 1, 2]], "whole-number"),
    ]:
        with pytest.raises(ValueError, match=words):
            iv.Mesh(nodes, cells)
    assert_allclose(iv.Mesh(nodes, [[0, 1, 4, 2], [1, 3, 4, -1]]).volumes, [1, 0.5])
    with pytest.raises(ValueError, match="no cell"):
        GRID.below([[0, 9], [24, 9]])


def test_a_cell_that_the_surface_cuts_is_ground():
    x = np.linspace(0, 24, 2401)[:-1].reshape(24, 100)
    top = np.interp(np.c_[x, x[:, 0] + 1], *HILL.T).min(axis=1)
    ground = GRID.below(HILL)
    assert np.array_equal(
        np.isfinite(ground.to_grid(ground.volumes)), GRID.edges[1][1:] > top[:, None]
    )
    dome = iv.Grid((4, 4, 6)).below([[0, 0, 5], [4, 0, 5], [0, 4, 5], [4, 4, 5], [1.5, 1.5, 0.5]])
    assert np.isfinite(dome.to_grid(dome.volumes)[..., 0]).nonzero() == (1, 1)
    assert np.array_equal(pickle.loads(pickle.dumps(ground)).points, ground.points)


def test_operators_on_part_of_a_grid_are_those_of_the_grid():
    ground, stations = GRID.below(HILL), np.c_[[3.0, 12, 20], [-1, -1, 0]]
    m, ends = random_array(0, ground.size), (np.c_[[0, 0], [4, 5.5]], np.c_[[24, 24], [5, 3.6]])
    whole = np.nan_to_num(ground.to_grid(m))
    for build in (
        lambda cells: iv.Gravity(cells, stations),
        lambda cells: iv.StraightRays(cells, *ends),
        lambda cells: iv.StraightRays.all_pairs(cells, *ends),
        lambda cells: iv.Interpolation(cells, [[5.3, 4.1], [9.9, 3]]),
    ):
        assert_allclose(build(ground) @ m, build(GRID) @ whole)
        check_operator(build(ground))
    assert_allclose(iv.Interpolation(ground, HILL) @ np.ones(ground.size), 1)
    depths = np.maximum(abs(ground.points[:, 1] - np.interp(ground.points[:, 0], *HILL.T)), 0.25)
    assert_allclose(iv.depth_weighting(ground).weights, (0.25 / depths) ** 0.5)
    for build in iv.StraightRays, iv.BentRays:
        with pytest.raises(ValueError, match=r"receivers.*index 1.*above the ground"):
            build(ground, [5, 5], [[20, 5], [22, 1]])


def test_a_first_arrival_goes_round_a_valley():
    valley = np.array([[0, 0.3], [50, 30.3], [100, 0.3]])
    ground = iv.Grid((200, 80), 0.5).below(valley)
    x = np.array([10.0, 70, 85, 100])
    stations = np.c_[x, np.interp(x, *valley.T)]
    F, slowness = iv.BentRays(ground, stations[0], stations[1:]), np.full(ground.size, 2.0)
    legs = np.linalg.norm(stations - valley[1], axis=1)
    assert_allclose(F(slowness), 2 * (legs[0] + legs[1:]), rtol=0.01)
    assert_allclose(F.jacobian(slowness) @ slowness, F(slowness))
    assert (F @ iv.Exp(ground.shape)).taylor_test(1 + 0.1 * random_array(0, ground.size))
    for path in F.paths(slowness):
        assert np.all(path[:, 1] > np.interp(path[:, 0], *valley.T) - 1)
    with pytest.warns(UserWarning, match="cross or graze the air"):
        iv.StraightRays(ground, stations[0], stations[1:])
    with pytest.raises(ValueError, match="air parts them"):
        iv.BentRays(cut := iv.Grid((20, 4), 5).below(valley), [0, 5], [100, 5])(np.ones(cut.size))


def test_paths_are_straight_in_a_uniform_medium():
    grid, rng = iv.Grid((8, 7, 40), spacing=(500, 700, 10)), np.random.default_rng(0)
    ends = (rng.uniform(0, (4000, 4900, 400), (count, 3)) for count in (2, 8))
    for path in iv.BentRays.all_pairs(grid, *ends).paths(np.ones(grid.shape)):
        assert np.linalg.norm(np.diff(path, axis=0), axis=1).sum() < 1.001 * np.linalg.norm(
            path[-1] - path[0]
        )


@pytest.mark.parametrize("penalty", ["Smooth", "Gradient", "TV"])
@pytest.mark.parametrize("kind", ["triangles", "ground", "tetrahedra"])
def test_from_a_mesh_to_error_bars_and_a_picture(kind, penalty):
    mesh = {"triangles": simplices(9), "ground": GRID.below(HILL), "tetrahedra": simplices(4, 3)}[
        kind
    ]
    places = (mesh.points - mesh.points.min(0)) / np.ptp(mesh.points, axis=0)
    truth, seen = np.sin(3 * places[:, 0]) + places[:, -1], np.arange(mesh.size) % 3 > 0
    term = {"Smooth": iv.Smooth(mesh), "Gradient": iv.L2(iv.Gradient(mesh)), "TV": iv.TV(mesh=mesh)}
    d = truth[seen] + 0.1 * random_array(0, seen.sum())
    fit = iv.invert(iv.Sampling(mesh.size, seen), d, sigma=0.1, penalty=term[penalty])
    # A third of the cells have no datum, and yet the model is about as good as a datum.
    assert np.sqrt(np.mean((fit.model - truth) ** 2)) < 1.2 * 0.1
    if penalty != "TV":
        lower, upper = iv.appraise(fit).interval()
        assert np.mean((lower < truth) & (truth < upper)) > 0.9
    drawn = iv.plot.model(fit).collections[0].get_array()
    assert np.isin(np.ma.compressed(drawn), fit.model).all()
    assert np.ma.count(drawn) == mesh.size or kind == "tetrahedra"


@pytest.mark.parametrize("parts", [1, 2])
def test_few_long_rows_on_a_mesh_are_solved_in_data_space(parts, set_sizes):
    set_sizes(QUICK=20, MODERATE=30)
    mesh = GRID.where(np.ones(GRID.shape, bool) & (np.arange(24) != 9 + 99 * (2 - parts))[:, None])
    A, W = random_array(0, (40, mesh.size)), iv.Gradient(mesh)
    fit = iv.invert(A, d := random_array(1, 40), sigma=1, penalty=iv.L2(W), mu=3)
    C = np.linalg.inv(A.T @ A + 3 * W.gram.to_dense())
    assert "data space" in fit.method
    assert error(fit.model, C @ A.T @ d) < 1e-7
    assert_allclose(iv.appraise(fit).std() ** 2, C.diagonal(), 1e-7)


def test_a_labelled_array_on_a_named_line_of_cells():
    xr = pytest.importorskip("xarray")
    mesh = iv.Grid(6, names="x").where(np.arange(6) > 0)
    model = xr.DataArray(np.arange(5.0), dims="x")
    assert np.allclose(iv.Gradient(mesh) @ model, 1)
