"""The null space, Backus-Gilbert averages and the continuous problem."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import inverseops as iv
from inverseops.testing import check_operator
from tests.oracles import bare, error, random_array


@pytest.mark.parametrize("route", ["svd", "data space", "iterative"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(5, 9), (9, 6)])
def test_null_space(set_sizes, route, dtype, shape):
    if route != "svd":
        set_sizes(MOST_ENTRIES=0)
        set_sizes(LONG=8 if route == "data space" else 1)
    G = random_array(0, (shape[0], 4), dtype) @ random_array(1, (4, shape[1]), dtype)
    basis, projector = scipy.linalg.null_space(G), iv.null_space(bare(G))
    assert error(projector.to_dense(), basis @ basis.conj().T) < 1e-10
    check_operator(projector)


def test_null_spaces_from_structure():
    assert_allclose(iv.null_space(iv.Gradient((3, 4))) @ np.arange(12), 5.5)
    assert not iv.null_space(random_array(0, (5, 3))).to_dense().any()
    assert_allclose(iv.null_space(np.diag([1, 1e-4]), rtol=1e-3) @ [1, 1], [0, 1])
    G = iv.Sampling(5, [0, 2]) @ iv.RealDFT(8)
    assert np.trace(iv.null_space(G).to_dense()) == pytest.approx(8 - 3)
    check_operator(iv.null_space(G))


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("mu", [0, 2.5])
def test_backus_gilbert_against_its_formulas(set_sizes, direct, dtype, mu):
    set_sizes(is_small=lambda *shape: direct)
    G, d, sigma = random_array(0, (6, 15), dtype), random_array(1, 6, dtype), np.linspace(1, 2, 6)
    grid = iv.Grid.from_edges(np.arange(16) ** 1.5)
    S = G.conj() * (12 * (grid.centers[0] - grid.centers[0][4]) ** 2 / grid.volumes) @ G.T
    sums, noise = G.sum(axis=1), np.diag(sigma**2)
    expected = np.linalg.solve(S + mu * noise, sums.conj())
    expected /= sums @ expected
    found = iv.backus_gilbert(bare(G), 4, d, mu=mu, sigma=sigma, grid=grid)
    assert error(found.coefficients, expected) < 1e-7
    assert error(found.kernel, expected @ G) < 1e-7
    assert_allclose(
        [found.estimate, found.std, found.spread],
        [expected @ d, np.linalg.norm(expected * sigma), expected.conj() @ S @ expected],
    )
    inverse = G.conj().T @ np.linalg.inv(G @ G.conj().T + mu * noise)
    found = iv.backus_gilbert(bare(G), 4, criterion="dirichlet", mu=mu, data_covariance=noise)
    assert error(found.coefficients, inverse[4]) < 1e-7 and found.estimate is None


def test_spread_trades_against_noise_on_the_grid_of_the_operator():
    G = iv.StraightRays.parallel_beam(iv.Grid((8, 8), 0.5), np.linspace(0, 3, 6), 8)
    averages = [iv.backus_gilbert(G, (3, 4), mu=mu) for mu in (0, 1, 100)]
    assert (np.diff([a.spread for a in averages]) > 0).all()
    assert (np.diff([a.std for a in averages]) < 0).all()
    assert_allclose([a.kernel.sum() for a in averages], 1)
    assert averages[1].spread == iv.backus_gilbert(G, 28, mu=1, grid=G.grid).spread
    assert iv.backus_gilbert(np.ones((1, 101)), 50).spread == pytest.approx(101, rel=1e-3)


def test_kernels_may_jump_be_constant_and_differ_in_size():
    problem = iv.ContinuousFredholm([lambda x: x < 0.3, lambda x: 1e-9], (0, 1))
    assert_allclose(problem.gram, [[0.3, 0.3e-9], [0.3e-9, 1e-18]], rtol=1e-10)
    assert_allclose(problem.minimum_norm([0.6, 1.3e-9])([0.1, 0.9]), [2, 1])


def test_complex_kernels():
    problem = iv.ContinuousFredholm([lambda x: np.exp(1j * x), lambda x: x + 1j], (0, 2))
    d = [1, 2j]
    model = problem.minimum_norm(d)
    assert_allclose(problem.predict(model), d)
    assert problem.average(0.7, d).estimate == pytest.approx(model(0.7))


def test_inconsistent_data_draw_a_warning():
    with pytest.warns(iv.ConvergenceWarning, match="No model fits"):
        iv.ContinuousFredholm([np.sin, np.sin], (0, 1)).minimum_norm([1, 2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: iv.backus_gilbert(iv.FirstDerivative(5), 2), "constant model"),
        (lambda: iv.backus_gilbert(np.eye(3), 0, criterion="spred"), "Did you mean"),
        (lambda: iv.backus_gilbert(np.eye(3), 0, mu="auto"), "must be a number"),
        (lambda: iv.backus_gilbert(np.eye(3), 0, grid=iv.Grid(4)), "grid has shape"),
        (lambda: iv.ContinuousFredholm([np.sin], (1, 0)), "increasing"),
        (lambda: iv.ContinuousFredholm([np.log], (-1, 1)), "must be finite"),
        (lambda: iv.ContinuousFredholm([np.sin], (0, 1)).average(2), "from 0.0 to 1.0"),
        (lambda: iv.ContinuousFredholm([np.sin], (0, 1)).minimum_norm([1, 2]), "1 kernels"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
