"""Our operators and terms beside xarray, pandas, PyLops, SciPy, PyProximal and threadpoolctl."""

import threading

import numpy as np
import pandas
import pylops
import pytest
import threadpoolctl
import xarray
from numpy.testing import assert_allclose

import inverseops as iv

GRID = iv.Grid((4, 4), (1, 2), names=("x", "y"))
VALUES = np.arange(16.0).reshape(4, 4)
RASTER = xarray.DataArray(VALUES, dict(zip(GRID.names, GRID.centers, strict=True)), GRID.names)
G = iv.Interpolation(GRID, [[0.5, 5], [2.5, 1]])


@pytest.mark.parametrize("raster", [RASTER.T, RASTER[:, ::-1], RASTER.T[::-1].drop_vars("x")])
def test_a_raster_is_turned_to_the_grid_wherever_a_model_goes(raster):
    assert_allclose(G @ raster, [2, 8])
    assert_allclose(G.matvec(raster), [2, 8])
    assert_allclose((G @ iv.Exp(GRID.shape))(raster), np.exp([2, 8]))
    assert_allclose(iv.invert(G, [2, 8], mu=1, reference=raster).model, VALUES, atol=1e-6)
    assert_allclose(iv.invert(G, [0, 0], mu=1, bounds=(raster, None)).model, VALUES, atol=1e-6)
    smooth = {"mu": 1e-9, "penalty": iv.Prior(iv.ExponentialCovariance(GRID, std=1, length=1))}
    assert_allclose(iv.invert(iv.Identity((4, 4)), raster, **smooth).model, VALUES, atol=1e-5)
    fit = iv.invert(G, [0, 0], mu=1, constraints=iv.Constraint(raster, 1, 1))
    assert np.sum(fit.model * VALUES) == pytest.approx(1, rel=1e-3)


def test_a_raster_of_another_place_is_refused():
    with pytest.raises(ValueError, match=r"Along 'y'.*interp"):
        G @ RASTER.assign_coords(y=RASTER.y + 1)
    with pytest.raises(ValueError, match="'y' is out of place"):
        G @ RASTER.T.rename(x="east")


def test_a_series_is_one_weighted_sum():
    total = iv.Constraint(pandas.Series([1.0, 2.0]), 5, 5)
    assert_allclose(iv.invert(np.eye(2), [0, 0], mu=0, constraints=total).model, [1, 2], rtol=1e-3)


def test_pylops_on_the_left_is_right_or_refused():
    double = pylops.Diagonal(np.full(16, 2.0))
    assert_allclose((double @ iv.DCT(16)) @ np.ones(16), 2 * (iv.DCT(16) @ np.ones(16)))
    with pytest.raises(TypeError, match="to_pylops"):
        double @ iv.DCT((4, 4), axes=0)
    assert not hasattr(G, "dims")


def test_scipys_view_takes_batches_of_rows():
    A, rows = np.arange(6.0).reshape(2, 3), np.arange(24.0).reshape(2, 4, 3)
    view = iv.Matrix(A).to_scipy()
    assert_allclose(view._matvec(rows), rows @ A.T)
    assert_allclose(view._rmatvec(rows[..., :2]), rows[..., :2] @ A)
    assert_allclose(view._matmat(rows.swapaxes(1, 2)), A @ rows.swapaxes(1, 2))


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_prox_that_is_not_its_values_does_not_converge(factor):
    term = iv.Proximal(lambda v, t: v / (1 + 2 * t), lambda v: factor * v @ v)
    with pytest.warns(iv.ConvergenceWarning, match="must be exact"):
        assert not iv.invert(np.eye(3), [1, 2, 3], mu=1, penalty=term, max_iterations=200).converged


def test_pyproximals_terms_keep_their_meaning():
    pyproximal = pytest.importorskip("pyproximal", exc_type=ImportError)
    d, groups = np.random.default_rng(0).normal(size=(3, 4)), pyproximal.L21_plus_L1(1.0, 0.2)
    fit = iv.invert(iv.Identity((3, 4)), d, mu=2, penalty=groups)
    assert_allclose(fit.model, groups.prox(d, 1.0), atol=1e-2)
    both = pyproximal.VStack([2.0 * pyproximal.Box(0, 1), pyproximal.L1()], nn=[1, 1])
    assert iv.invert(np.eye(2), [2, 2], mu=1, penalty=both).penalty == pytest.approx(1.5, rel=1e-2)


def test_set_threads_leaves_blas_to_other_threads():
    def limited():
        with threadpoolctl.threadpool_limits(2, "blas"):
            pools = threadpoolctl.threadpool_info()
            seen.extend(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")

    seen = []
    iv.set_threads(1)
    iv.set_threads(None)
    (thread := threading.Thread(target=limited)).start()
    thread.join()
    assert max(seen) == 2  # A library that was built without threads stays at 1.
