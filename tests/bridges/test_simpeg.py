"""SimPEG's meshes and physics, against SimPEG itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv
from benchmarks import bridges
from tests.oracles import error

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def installed():
    pytest.importorskip("simpeg")


@pytest.mark.parametrize("kind", ["tensor", "tree", "simplex"])
def test_meshes_keep_their_cells_and_faces(kind):
    import discretize

    theirs = discretize.TensorMesh([np.linspace(1, 2, 16) / 24, 16, 16])
    if kind == "tree":
        theirs = discretize.TreeMesh([32, 32, 32], diagonal_balance=True)
        theirs.refine(4, finalize=False)
        theirs.refine_ball([[0.3, 0.5, 0.5]], 0.2, 5)
    elif kind == "simplex":
        theirs = discretize.SimplexMesh(*discretize.utils.example_simplex_mesh((20, 20)))
    mesh = iv.as_mesh(theirs)
    assert_allclose(mesh.points, theirs.cell_centers, atol=1e-14)
    assert_allclose(mesh.volumes, theirs.cell_volumes)
    m = np.cos(np.pi * mesh.points[:, 0])
    assert iv.L2(iv.Gradient(mesh))(m) == pytest.approx(np.pi**2 / 2, rel=0.03)
    assert iv.TV(mesh=mesh)(m) == pytest.approx(2, rel=0.06)
    assert not iv.plot.model(m, mesh).yaxis_inverted()


def test_magnetics_on_an_octree():
    simulation, d, sigma, truth, active = bridges.magnetic_survey(16)
    G = iv.from_simpeg(simulation)
    assert isinstance(G, iv.Operator)
    assert G.dot_test()
    assert error(G @ truth, simulation.dpred(truth)) < 1e-5
    assert_allclose(G.mesh.points, simulation.mesh.cell_centers[active])
    weights = iv.depth_weighting(G.mesh).weights / G.mesh.volumes**0.5
    assert np.corrcoef(weights, G.mesh.points[:, 2])[0, 1] > 0.5  # Their z is up.
    lower, upper = iv.appraise(fit := bridges.magnetics_by_us(simulation, d, sigma)).interval()
    assert error(fit.model, truth) < 0.7
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.9


def test_resistivity_keeps_no_state_that_another_call_could_spoil():
    simulation, d, sigma, truth, _ = bridges.resistivity_line(8)
    F, expected = iv.from_simpeg(simulation), simulation.getJ(truth).copy()
    here = F._at(truth)
    F(truth + 1), simulation.dpred(truth - 1), iv.from_simpeg(simulation)(truth + 2)
    assert error(here.jacobian().to_dense(), expected) < 1e-9
    assert_allclose(simulation.model, truth - 1)
    assert F.taylor_test(truth)
    fit = bridges.resistivity_by_us(simulation, d, sigma)
    assert fit.converged
    assert fit.chi2 < 1.5
    with pytest.raises(TypeError, match="simulation of SimPEG"):
        iv.from_simpeg(simulation.mesh)
