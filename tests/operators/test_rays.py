import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inverseops as iv
from inverseops.core._threads import limit_threads
from inverseops.operators import _rays
from inverseops.testing import check_operator

GRIDS = {
    "even 2-D": iv.Grid((7, 11), (0.3, 0.7), (-1, 2)),
    "padded rows": iv.Grid((3, 64)),
    "padded planes": iv.Grid((3, 8, 8)),
    "one row": iv.Grid((1, 5)),
    "even 3-D": iv.Grid((5, 3, 7), (0.5, 1, 0.25), 3),
    "uneven 2-D": iv.Grid.from_edges([0, 0.1, 1, 1.5, 4, 4.2], [-3, -1, 0, 0.2, 5]),
    "uneven 3-D": iv.Grid.from_edges([0, 1, 3, 3.5, 4], [0, 2, 2.1], [1, 2, 4, 8]),
}
any_grid = pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
may_stray = pytest.mark.filterwarnings("ignore:.*rays leave the grid")


@pytest.fixture
def traced(monkeypatch):
    """Make small problems take the path of large ones, in several slabs."""
    monkeypatch.setattr(_rays, "_MOST_STORED_ENTRIES", -1)
    monkeypatch.setattr(_rays, "_SLAB_BYTES", 1)
    monkeypatch.setattr(_rays, "_FEWEST_SLAB_ROWS", 2)


def clipped_lengths(grid, sources, receivers):
    """Clip every ray to every closed cell; cells that hold the same stretch share it."""
    rows = []
    for start, end in zip(sources, receivers, strict=True):
        enter, leave = np.zeros(()), np.ones(())
        for edges, a, b in zip(grid.edges, start, end, strict=True):
            if a == b:
                inside = (edges[:-1] <= a) & (a <= edges[1:])
                near, far = np.where(inside, 0.0, 1.0), np.where(inside, 1.0, 0.0)
            else:
                meet = (edges - a) / (b - a)
                near, far = np.minimum(meet[:-1], meet[1:]), np.maximum(meet[:-1], meet[1:])
            enter, leave = np.maximum.outer(enter, near), np.minimum.outer(leave, far)
        sharing = 2 ** sum(
            a == b and a in edges[1:-1] for edges, a, b in zip(grid.edges, start, end, strict=True)
        )
        rows.append(np.maximum(leave - enter, 0).ravel() * np.linalg.norm(end - start) / sharing)
    return np.array(rows)


def awkward_ends(grid, count=300):
    """Ends whose coordinates are anywhere, inside or out, or exactly on grid lines."""
    rng = np.random.default_rng(0)
    columns = [
        np.where(
            rng.random((2, count)) < 0.6,
            rng.choice(edges, (2, count)),
            edges[0] + np.ptp(edges) * rng.uniform(-0.3, 1.3, (2, count)),
        )
        for edges in grid.edges
    ]
    sources, receivers = np.stack(columns, axis=-1)
    return sources, np.where(rng.random(sources.shape) < 0.2, sources, receivers)


def crosshole(cells, offset=(0, 0)):
    sources = np.column_stack([np.zeros(11), np.linspace(0, 50, 11)]) + offset
    receivers = np.column_stack([np.full(21, 50), np.linspace(0, 50, 21)]) + offset
    return iv.StraightRays.all_pairs(
        iv.Grid((cells, cells), 50 / cells, offset), sources, receivers
    )


@may_stray
@any_grid
def test_matrix_equals_rays_clipped_to_each_cell(grid):
    ends = awkward_ends(grid)
    G, expected = iv.StraightRays(grid, *ends), clipped_lengths(grid, *ends)
    assert_allclose(G.to_dense(), expected, atol=1e-13)
    assert G.to_sparse().nnz == np.count_nonzero(expected > 1e-12)
    assert_allclose(G._approximate_gram_spectrum("identity").ravel(), (expected**2).sum(axis=0))


@may_stray
@any_grid
@pytest.mark.parametrize("columns", [1, 3, 19])
@pytest.mark.parametrize(("dtype", "atol"), [(float, 1e-12), (np.complex64, 1e-4)])
def test_traced_products_equal_the_matrix(traced, grid, columns, dtype, atol):
    ends = awkward_ends(grid)
    G, matrix = iv.StraightRays(grid, *ends), clipped_lengths(grid, *ends)
    rng = np.random.default_rng(1)
    models, data = (rng.normal(size=(n, columns)).astype(dtype) for n in G.shape[::-1])
    assert G.matmat(models).dtype == G.rmatmat(data).dtype == dtype
    assert_allclose(G.matmat(models), matrix @ models, atol=atol)
    assert_allclose(G.rmatmat(data), matrix.T @ data, atol=atol)


@may_stray
@any_grid
def test_keeps_the_operator_contract(grid):
    check_operator(iv.StraightRays(grid, *awkward_ends(grid, 20)))


def test_middle_line_and_diagonal_in_both_directions():
    starts, ends = [[0, 1], [0, 0], [0, 0]], [[2, 1], [2, 2], [0, 2]]
    expected = [[0.5, 0.5, 0.5, 0.5], [2**0.5, 0, 0, 2**0.5], [1, 1, 0, 0]]
    assert_allclose(iv.StraightRays(iv.Grid((2, 2)), starts, ends).to_dense(), expected)
    assert_allclose(iv.StraightRays(iv.Grid((2, 2)), ends, starts).to_dense(), expected)


def test_a_line_in_3d_is_shared_by_four_cells():
    G = iv.StraightRays(iv.Grid((2, 2, 1)), [1, 1, 0], [1, 1, 1])
    assert_array_equal(G.to_dense(), [[0.25] * 4])


def test_one_warning_counts_the_rays_that_leave():
    with pytest.warns(UserWarning, match="1 of 3 rays leave the grid") as caught:
        G = iv.StraightRays(
            iv.Grid((2, 2)), [[3, 0], [1, 1], [0.25, 0.5]], [[3, 2], [1, 1], [0.75, 0.5]]
        )
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert_array_equal(G @ np.ones((2, 2)), [0, 0, 0.5])


def test_swapped_columns_are_pointed_out_even_if_no_ray_is_left():
    with pytest.warns(UserWarning, match="reverse order"):
        G = iv.StraightRays(iv.Grid((2, 10)), [[5, 0]], [[9, 2]])
    assert not G.to_dense().any()


@pytest.mark.parametrize("last_width", [0.1, 0.3], ids=["even", "uneven"])
@pytest.mark.parametrize(("offset", "dtype"), [(0, float), (6_543_210.7, float), (0, np.float32)])
def test_grid_lines_are_recognised_through_rounding(offset, dtype, last_width):
    grid = iv.Grid.from_edges(offset + np.cumsum([0] + [0.1] * 7), [0, 0.1, 0.1 + last_width])
    lines = offset + np.arange(8) / 10
    ends = [np.column_stack([lines, np.full(8, y)]).astype(dtype) for y in (0, 0.1)]
    expected = (np.eye(8, 7) + np.eye(8, 7, -1)) / 20
    expected[[0, -1]] *= 2
    assert_allclose(iv.StraightRays(grid, *ends).to_dense()[:, ::2], expected, atol=1e-9)


def test_crosshole_lengths_and_rank():
    assert (crosshole(21) @ np.ones((21, 21))).sum() == pytest.approx(12557.474, abs=1e-3)
    assert crosshole(21).data_shape == (11, 21)
    assert np.linalg.matrix_rank(crosshole(20).to_dense()) == 210


def test_map_coordinates_leave_no_slivers_at_corners():
    near, far = crosshole(20).to_sparse(), crosshole(20, (512_345.6, 6_543_210.7)).to_sparse()
    assert_array_equal(far.indices, near.indices)
    assert_allclose(far.data, near.data, atol=1e-7)


@pytest.mark.parametrize("offset", [(0, 0), (512_345.6, 6_543_210.7)])
def test_traced_products_leave_no_slivers_either(traced, offset):
    G, matrix = crosshole(20, offset), crosshole(20).to_sparse().toarray()
    for rows in (G.rmatmat(np.eye(231)).T, np.array([G.rmatvec(unit) for unit in np.eye(231)])):
        assert_array_equal(rows != 0, matrix != 0)
        assert_allclose(rows, matrix, atol=1e-7)


@pytest.mark.field
def test_radar_picks_invert_to_the_known_image(field_data):
    picks = np.loadtxt(field_data / "crosshole_arrenaes_am13" / "AM13_data.eas", skiprows=8)
    grid = iv.Grid((20, 48), 0.25, (0, 0.5))
    G, times = iv.StraightRays(grid, picks[:, :2], picks[:, 2:4]) / 0.8, picks[:, 4] / 0.8
    hessian = G.gram + 10 * iv.Gradient(grid.shape, spacing=0.25).gram
    slowness = np.linalg.solve(hessian.to_dense(), G.rmatvec(times))
    assert np.mean((G @ slowness - times) ** 2) == pytest.approx(0.80401, abs=1e-5)
    assert_allclose([slowness.min(), slowness.max()], [6.2014, 7.6704], atol=1e-4)


def test_nearly_level_rays_have_an_exact_adjoint_across_slabs(traced):
    tilts = 10.0 ** np.arange(-15, -2)
    ends = [np.column_stack([4 + side * tilts, np.full(13, 5 + 5 * side)]) for side in (-1, 1)]
    G = iv.StraightRays(iv.Grid((8, 10)), *ends)
    matrix = G.matmat(np.eye(80))
    assert_array_equal(G.rmatmat(np.eye(13)).T, matrix)
    assert_allclose(np.transpose([G.matvec(unit) for unit in np.eye(80)]), matrix, atol=1e-15)
    assert_allclose([G.rmatvec(unit) for unit in np.eye(13)], matrix, atol=1e-15)
    assert_allclose(G @ np.ones(80), np.hypot(10, 2 * tilts))


@pytest.mark.parametrize("n", [1, 4, 7])
def test_parallel_beam_gives_row_and_column_sums(n):
    image = np.arange(n * n).reshape(n, n)
    G = iv.StraightRays.parallel_beam(iv.Grid((n, n), 0.5, 3), np.arange(4) * np.pi / 2, n)
    rows, columns = image.sum(axis=1) / 2, image.sum(axis=0) / 2
    assert_array_equal(G @ image, [rows, columns, rows[::-1], columns[::-1]])


def test_parallel_beam_offsets_give_the_chords_of_a_square():
    offsets = np.array([-3, -0.5, 0, 1])
    G = iv.StraightRays.parallel_beam(iv.Grid((4, 4), 0.5), np.pi / 4, offsets)
    assert_allclose(G @ np.ones(16), [2 * np.maximum(2**0.5 - np.abs(offsets), 0)])


def test_parallel_beam_suspects_degrees():
    with pytest.warns(UserWarning, match="radians"):
        iv.StraightRays.parallel_beam(iv.Grid((2, 2)), np.arange(180), 2)


def test_large_problem_stores_no_matrix_and_agrees_across_threads():
    G = iv.StraightRays.parallel_beam(iv.Grid((200, 200)), np.linspace(0, 3, 50), 200)
    model = np.random.default_rng(0).random((200, 200))
    with limit_threads(1):
        alone = G.H @ (G @ model)
    fresh = pickle.loads(pickle.dumps(G))
    tracemalloc.start()
    shared = fresh.H @ (fresh @ model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * model.nbytes
    assert_allclose(shared, alone, rtol=1e-14)


def test_ends_are_listed_ray_by_ray_and_read_only():
    sources, receivers = [[0, 0], [0, 1]], [[2, 0], [2, 1], [2, 2]]
    G = iv.StraightRays.all_pairs(iv.Grid((2, 2)), sources, receivers)
    pairs = np.array(list(itertools.product(sources, receivers)))
    assert_array_equal(np.stack([G.sources, G.receivers], axis=1), pairs)
    assert not G.sources.flags.writeable
    assert G.grid == iv.Grid((2, 2))


@pytest.mark.parametrize(
    ("grid", "sources", "message"),
    [
        ((2, 2), np.zeros((3, 2)), "needs a Grid"),
        (iv.Grid(2), np.zeros((3, 2)), "2-D or 3-D"),
        (iv.Grid((2, 2)), np.zeros((2, 2)), "all_pairs"),
        (iv.Grid((2, 2)), np.zeros((2, 3)), "Transpose"),
        (iv.Grid((2, 2)), np.full((3, 2), np.nan), "NaN"),
    ],
)
def test_bad_input_is_explained(grid, sources, message):
    with pytest.raises((TypeError, ValueError), match=message):
        iv.StraightRays(grid, sources, np.ones((3, 2)))
