"""One small fit of each kind. The files in version_1 were saved from these, and never change."""

import numpy as np

import inverseops as iv

GRID = iv.Grid((5, 4), (2, 3), (10, 0), names=("east", "depth"), units="m")
NAMES = "ρ a/b", " é ", "residual"


def noisy(G, sigma=0.1):
    rng = np.random.default_rng(0)
    truth = np.sin(np.arange(G.shape[1]) / 3).reshape(G.model_shape)
    return G @ truth + sigma * rng.normal(size=G.data_shape)


def stations(cells):
    return iv.Interpolation(cells, np.repeat(cells.points, 2, axis=0))


def on(cells, penalty):
    G = stations(cells)
    return iv.invert(G, noisy(G), sigma=0.1, penalty=penalty(cells))


def triangles():
    from scipy.spatial import Delaunay

    nodes = iv.Grid((7, 7)).points + np.random.default_rng(0).uniform(-0.2, 0.2, (49, 2))
    return iv.Mesh(nodes, Delaunay(nodes).simplices, names=("x", "depth"), units="km")


def blocks():
    G = iv.HStack(
        dict(zip(NAMES, (stations(GRID), np.ones((40, 1)), iv.Identity(40)), strict=True))
    )
    return iv.invert(
        G,
        noisy(G),
        sigma=0.1,
        mu=dict(zip(NAMES, (1, 2, 300), strict=True)),
        penalty=dict.fromkeys(NAMES, iv.L2()),
    )


def nonlinear():
    G = stations(GRID)
    return iv.invert(G @ iv.Exp(GRID.shape), 2 + noisy(G), sigma=0.1, mu=1, start=0)


def batch_of_blocks():
    G = iv.HStack({"a": np.eye(3), "b": np.ones((3, 1))})
    return iv.invert(G, np.arange(6.0).reshape(3, 2), mu=1)


FITS = {
    "grid": lambda: on(GRID, iv.Smooth),
    "ground": lambda: on(GRID.below([[10, 0], [20, 7]]), lambda m: iv.L2(iv.Gradient(m))),
    "triangles": lambda: on(triangles(), lambda m: iv.L2(iv.Gradient(m))),
    "matern": lambda: on(GRID, lambda grid: iv.Matern(grid, length=5, nu=1.5)),
    "complex": lambda: iv.invert(iv.DFT(4), np.array([1j, 2, 3 - 1j, 0], np.complex64), mu=1),
    "single": lambda: iv.invert(
        np.eye(3), np.float32([1, 2, 9]), mu=1, misfit=iv.Huber(1), sigma=1
    ),
    "blocks": blocks,
    "batch": batch_of_blocks,
    "nonlinear": nonlinear,
    "tsvd": lambda: iv.tsvd(np.diag([3.0, 2, 1]), [1, 2, 3], rank=2),
}
