"""A magnetic survey on an octree and a resistivity line, against SimPEG's own recipes."""

import contextlib
import importlib.util
import io
import itertools
import logging
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import inverseops as iv

from .measure import duration, print_table, relative_error, timed

# Seed 0 has a body in the middle, and our calls were chosen on it. The others draw one at random.
SEEDS = 0, 11, 12, 13, 14, 15


def magnetic_survey(
    side: int = 32, seed: int = 0
) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, Any]:
    """The simulation, the data, their errors, the truth and the active cells."""
    import discretize
    from simpeg import maps
    from simpeg.potential_fields import magnetics

    x, y = (v.ravel() for v in np.meshgrid(*[np.linspace(-100, 100, side // 2)] * 2))
    height = 15 * np.exp(-(x**2 + y**2) / 80**2)
    mesh = discretize.TreeMesh([[(320 / side, side)]] * 3, origin="CCC", diagonal_balance=True)
    mesh.refine_box([[-80, -80, -90]], [[80, 80, 20]], -1)
    active = discretize.utils.active_from_xyz(mesh, np.c_[x, y, height])
    receivers = [magnetics.Point(np.c_[x, y, height + 10], components="tmi")]
    survey = magnetics.Survey(magnetics.UniformBackgroundField(receivers, 50_000, 70, 10))
    mapping = maps.IdentityMap(nP=int(active.sum()))
    simulation = magnetics.Simulation3DIntegral(
        mesh, survey=survey, chiMap=mapping, active_cells=active
    )
    rng = np.random.default_rng(seed)
    centre, width = rng.uniform([-40, -40, -55], [40, 40, -25]), rng.uniform(20, 35)
    if not seed:
        rng, centre, width = np.random.default_rng(0), np.array([10, -5, -40]), 30
    truth = 0.02 * np.exp(-np.sum((mesh.cell_centers[active] - centre) ** 2, 1) / width**2)
    sigma = np.full(len(x), 0.02 * np.abs(clean := simulation.dpred(truth)).max())
    return (
        simulation,
        clean + sigma * rng.normal(size=len(x)),
        sigma,
        truth,
        active,
    )


def resistivity_line(
    electrodes: int = 16, seed: int = 0
) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, Any]:
    import discretize
    from simpeg import maps
    from simpeg.electromagnetics.static import resistivity, utils

    across = [(2.5, 7, -1.5), (2.5, 2 * electrodes + 4), (2.5, 7, 1.5)]
    mesh = discretize.TensorMesh([across, [(2.5, 7, -1.5), (2.5, 10)]], "CN")
    ends = 2.5 * (electrodes - 1) * np.array([-1.0, 1])
    sources = utils.generate_dcip_sources_line("dipole-dipole", "volt", "2D", ends, 0.0, 8, 5.0)
    survey = resistivity.Survey(sources)
    simulation = resistivity.Simulation2DNodal(
        mesh, survey=survey, sigmaMap=maps.ExpMap(mesh), storeJ=True
    )
    rng = np.random.default_rng(seed)
    centre, width, height = rng.uniform([-15, -12], [15, -5]), rng.uniform(4, 8), (2, -2)[seed % 2]
    if not seed:
        rng, centre, width = np.random.default_rng(0), np.array([5, -9]), 6
    truth = np.log(0.01) + height * np.exp(-np.sum((mesh.cell_centers - centre) ** 2, 1) / width**2)
    sigma = 0.03 * np.abs(clean := simulation.dpred(truth))
    return (
        simulation,
        clean + sigma * rng.normal(size=len(clean)),
        sigma,
        truth,
        None,
    )


def magnetics_by_us(simulation: Any, d: np.ndarray, sigma: np.ndarray) -> iv.Result:
    G = iv.from_simpeg(simulation)
    deep = iv.L2(iv.Gradient(G.mesh) @ iv.depth_weighting(G.mesh, exponent=3))
    return iv.invert(G, d, sigma=sigma, penalty=deep, bounds=(0, None))


def resistivity_by_us(simulation: Any, d: np.ndarray, sigma: np.ndarray) -> iv.Result:
    F = iv.from_simpeg(simulation)
    return iv.invert(F, d, sigma=sigma, penalty=iv.L2(iv.Gradient(F.mesh)), start=np.log(0.012))


def by_simpeg(simulation: Any, d: np.ndarray, sigma: np.ndarray, active: Any) -> np.ndarray:
    """Weighted least squares, with beta halved until the misfit meets its target."""
    import simpeg
    from simpeg import directives, optimization

    linear, size = active is not None, simulation.mesh.n_cells if active is None else active.sum()
    start = np.full(size, 1e-4 if linear else np.log(0.012))
    data = simpeg.Data(simulation.survey, dobs=d, standard_deviation=sigma)
    misfit = simpeg.data_misfit.L2DataMisfit(data=data, simulation=simulation)
    penalty = simpeg.regularization.WeightedLeastSquares(
        simulation.mesh, active_cells=active, reference_model=start * (not linear)
    )
    method = optimization.InexactGaussNewton(maxIter=40)
    if linear:
        method = optimization.ProjectedGNCG(maxIter=40, lower=0.0, cg_maxiter=30)
    steps = [
        directives.UpdateSensitivityWeights(every_iteration=not linear),
        directives.BetaEstimate_ByEig(beta0_ratio=10, random_seed=0),
        directives.BetaSchedule(coolingFactor=2, coolingRate=1),
        directives.TargetMisfit(),
        directives.UpdatePreconditioner(),
    ]
    problem = simpeg.inverse_problem.BaseInvProblem(misfit, penalty, method)
    with contextlib.redirect_stdout(io.StringIO()):
        return simpeg.inversion.BaseInversion(problem, steps).run(start)


def rows() -> Iterator[list[Any]]:
    kinds = (magnetic_survey, magnetics_by_us), (resistivity_line, resistivity_by_us)
    for (make, solve), seed in itertools.product(kinds, SEEDS):
        simulation, d, sigma, truth, active = make(seed=seed)
        seconds, fit = timed(partial(solve, simulation, d, sigma))
        peer, model = timed(partial(by_simpeg, simulation, d, sigma, active))
        lower, upper = iv.appraise(fit).interval()
        level = np.median(truth)
        errors = (f"{relative_error(m - level, truth - level):.2f}" for m in (fit.model, model))
        held = f"{np.mean((lower <= truth) & (truth <= upper)):.2f}"
        yield [
            f"{make.__name__} {seed}",
            len(truth),
            *errors,
            duration(seconds),
            duration(peer),
            held,
            fit.converged,
        ]


if __name__ == "__main__" and importlib.util.find_spec("simpeg"):
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    header = [
        "survey",
        "cells",
        "our error",
        "SimPEG's",
        "our time",
        "SimPEG's",
        "95% covers",
        "converged",
    ]
    print_table("Through SimPEG, against its own recipe", header, rows())
