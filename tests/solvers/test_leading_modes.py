"""Total variation in the metric of the leading modes, against CVXPY and the plain steps."""

import numpy as np
import pytest

import inverseops as iv
from inverseops.linalg._leading_modes import LeadingModes
from inverseops.linalg._select import Workspace
from inverseops.linalg._sparse import Sparse
from inverseops.objective._problem import Problem
from inverseops.solvers import _variation
from tests.oracles import bare, cvxpy_minimum, random_array

SHAPE = (47, 41)


def scan(shape=SHAPE, views=24):
    G = iv.StraightRays.parallel_beam(iv.Grid(shape), np.linspace(0, 1.7, views), max(shape))
    x, y = np.indices(shape) / np.reshape(shape, (2, 1, 1)) - 0.5
    truth = 1.0 * (np.hypot(x, y) < 0.4) - (np.hypot(x - 0.1, y) < 0.15)
    return G, (G @ truth + 0.1 * random_array(0, G.data_shape)).astype(np.float32).astype(float)


@pytest.mark.parametrize("shape", [SHAPE, (83, 71)])
def test_the_metric_follows_the_gram(shape):
    G = scan(shape)[0]
    modes, A = LeadingModes.of(G, np.dtype(float)), G.to_dense()
    V = (modes.rows.astype(float) @ modes.blocks).T
    assert np.allclose(V.T @ V, np.eye(V.shape[1]), atol=1e-5)
    # This is A times the inverse root of the metric.
    scaled = A + (A @ V * ((1 + modes.gains) ** -0.5 - 1)) @ V.T
    stiffest, plain = (np.linalg.eigvalsh(B @ B.T)[-1] for B in (scaled, A))
    assert 0.5 * modes.level < stiffest < 2.5 * modes.level
    assert stiffest < plain / 7


def test_a_narrow_blur_has_none():
    assert LeadingModes.of(iv.Convolution(SHAPE, np.ones((3, 3))), np.dtype(float)) is None


@pytest.mark.parametrize(
    ("mu", "bounds", "unit", "dtype"),
    [(0.3, (0, None), 1.0, float), (3, None, 1e-9, np.float32), (40, (0, 0.9), 1e6, float)],
)
def test_the_minimum_is_that_of_cvxpy(mu, bounds, unit, dtype):
    cp = pytest.importorskip("cvxpy")
    (G, d), D = scan(views=12), iv.Gradient(SHAPE).to_sparse()
    lower, upper = (-99, 99) if bounds is None else (bounds[0], bounds[1] or 99)
    least, _ = cvxpy_minimum(
        lambda m: (
            cp.sum_squares(G.to_sparse() @ m - d.ravel())
            + mu * cp.sum(cp.norm(cp.reshape(D @ m, (2, -1), "C"), 2, axis=0))
        ),
        G.shape[1],
        constraints=lambda m: [m >= lower, m <= upper],
    )
    bounds = bounds and (unit * lower, unit * upper)
    fit = iv.invert(G, (unit * d).astype(dtype), mu=mu * unit, penalty=iv.TV(), bounds=bounds)
    assert (fit.method, fit.converged) == ("preconditioned fista", True)
    assert fit.objective == pytest.approx(least * unit**2, rel=2e-5)


def test_it_needs_fewer_steps_than_the_plain_way_and_only_products(monkeypatch):
    G, d = scan()
    A = iv.Reshape(d.size, d.shape) @ bare(G.to_dense()) @ iv.Reshape(SHAPE, G.shape[1])
    quick = iv.invert(A, d, mu=0.1, penalty=iv.TV(), bounds=(0, None))
    monkeypatch.setattr(Problem, "leading_modes", None)
    with pytest.warns(iv.ConvergenceWarning):
        plain = iv.invert(G, d, mu=0.1, penalty=iv.TV(), bounds=(0, None), max_iterations=300)
    assert (quick.method, plain.method) == ("preconditioned fista", "nested fista")
    assert quick.converged and quick.objective < plain.objective
    assert quick.history[120] < plain.objective


def test_steps_that_run_out_of_sweeps_are_shortened(monkeypatch):
    G, d = scan()
    least = iv.invert(G, d, mu=10, penalty=iv.TV()).objective
    monkeypatch.setattr(_variation, "_MOST_SWEEPS", 10)
    with pytest.warns(iv.ConvergenceWarning):
        fit = iv.invert(G, d, mu=10, penalty=iv.TV(), max_iterations=150, rtol=1e-9)
    assert fit.history[100:].max() < 1.02 * least


def test_crossing_rays_are_never_analysed_for_a_sparse_factor():
    """Their Gram would have billions of entries."""
    G = iv.StraightRays.parallel_beam(iv.Grid((400, 400)), np.linspace(0, 3.1, 46), 560)
    system = Workspace().system([G, iv.Gradient(G.model_shape)], [1.0, 1.0], 1, float)
    assert Sparse.forecast(system) > 1e4 * system.step_seconds
