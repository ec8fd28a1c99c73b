"""pyGIMLi's meshes and physics, against pyGIMLi itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def pg():
    return pytest.importorskip("pygimli")


@pytest.mark.parametrize("ndim", [2, 3])
def test_grids_keep_their_cells_and_faces(pg, ndim):
    theirs = pg.createGrid(*[np.linspace(0, 1, 13) ** 1.3] * ndim)
    mesh = iv.as_mesh(theirs)
    assert_allclose(mesh.points, np.array(theirs.cellCenters())[:, :ndim])
    assert_allclose(mesh.volumes, theirs.cellSizes())
    assert iv.L2(iv.Gradient(mesh))(np.cos(np.pi * mesh.points[:, 0])) == pytest.approx(
        np.pi**2 / 2, 0.03
    )


@pytest.mark.parametrize("single", [False, True])
def test_parameters_map_to_cells_in_several_regions(pg, single):
    from pygimli.physics import traveltime

    grid = pg.createGrid(np.arange(7.0), -np.arange(5.0)[::-1])
    for cell in grid.cells():
        cell.setMarker(2 if cell.center()[0] > 4 else 3)
    data = traveltime.createCrossholeData([[x, -z] for x in (0, 6) for z in (0.5, 2, 3.5)])
    modelling = traveltime.TravelTimeDijkstraModelling(secNodes=3)
    modelling.setData(data)
    modelling.setMesh(grid)
    modelling.setRegionProperties(2, background=False, single=single)
    F = iv.from_pygimli(modelling)
    assert F.mesh.size == (17 if single else 24)
    assert F.mesh.volumes.sum() == pytest.approx(24)
    slowness = np.where(F.mesh.points[:, 0] > 4, 3.0, 1.0)
    assert F(slowness).min() == pytest.approx(4 + 2 * 3, rel=0.01)
    J = F.jacobian(slowness)
    F.jacobian(1 + slowness[::-1])
    assert_allclose(J @ slowness, F(slowness), 1e-6)
    assert len(iv.plot.model(slowness, F.mesh).collections[0].get_paths()) == 24
