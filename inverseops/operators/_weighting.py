"""Penalty weights that offset the decay of sensitivity with distance."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, Seed, as_generator, as_positive, as_real_array
from ..core._explicit import probed_column_squares
from ..core._foreign import as_operator
from ..core._operator import Operator
from ..core._parts import Diagonal
from ._cells import require_cells
from ._grid import Grid
from ._mesh import Mesh
from ._surface import Surface

_PROBES = 256  # give each weight to about 2%


def depth_weighting(
    grid: Grid | Mesh, exponent: float | None = None, *, surface: ArrayLike | None = None
) -> Diagonal:
    """Weights W with ``w² ∝ volume / depth^exponent`` and a largest value of 1.

    Use them as ``L2(W)`` or ``L2(Gradient(grid.shape) @ W)``. Without them, a potential-field
    inversion puts all its mass just below the stations.

    Parameters
    ----------
    grid : Grid or Mesh
        Its last axis is depth, positive down, unless it is a mesh's "elevation".
    exponent : float, optional
        The power at which a cell's effect decays. By default that of gravity: 2 in 3-D, and 1 in
        fewer dimensions. Magnetics takes one more.
    surface : float or array of shape ``grid.shape[:-1]``, optional
        The level of the stations on the last axis; by default the top of the grid. A cell's depth
        is the distance of its centre from that level, and at least half its thickness. For a
        mesh it is one level or points on the ground, and by default the mesh's own surface.

    Returns
    -------
    Diagonal
        In the grid's shape.

    References
    ----------
    Li and Oldenburg (1998), 3-D inversion of gravity data.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.depth_weighting(iv.Grid((1, 1, 3))).weights.round(3)
    array([[[1.   , 0.333, 0.2  ]]])
    """
    require_cells(grid, "depth_weighting")
    power = max(grid.ndim - 1, 1) if exponent is None else as_positive(exponent, "exponent")
    depths = _mesh_depths(grid, surface) if isinstance(grid, Mesh) else _grid_depths(grid, surface)
    weights = np.sqrt(grid.volumes * (depths.min() / depths) ** power)
    return Diagonal(weights / weights.max())


def _mesh_depths(mesh: Mesh, surface: Any) -> Array:
    top, used = mesh._surface if surface is None else Surface(surface, mesh.ndim), mesh._owners >= 0
    thickness = np.zeros(mesh.size)
    np.maximum.at(thickness, mesh._owners[used], mesh._shapes.widths[used, -1])
    return np.maximum(np.abs(mesh.points[:, -1] - top(mesh.points)), thickness / 2)


def _grid_depths(grid: Grid, surface: Any) -> Array:
    level = as_real_array(grid.edges[-1].min() if surface is None else surface, "surface")
    if level.shape not in ((), grid.shape[:-1]):
        raise ValueError(
            f"surface must be one number, or one for each column of cells, {grid.shape[:-1]}; not "
            f"an array of shape {level.shape}."
        )
    return np.maximum(np.abs(grid.centers[-1] - level[..., None]), grid.widths[-1] / 2)


def sensitivity_weighting(
    G: Any, exponent: float = 1.0, *, floor: float = 1e-3, rng: Seed = None
) -> Diagonal:
    """Weights W with ``w[k]² ∝ ‖column k of G‖^exponent`` and a largest value of 1.

    Use them as ``L2(W)`` or ``L2(Gradient(shape) @ W)``. They do the job of `depth_weighting` for
    any geometry. The column norms are exact for `Gravity`, for `StraightRays`, and for up to 256
    data. Otherwise 256 adjoint products estimate them, which gives each weight to about 2%.

    Parameters
    ----------
    G : operator
        To allow for unequal errors, pass ``Diagonal(1 / sigma) @ G``.
    exponent : float
        2 gives every column of G·W⁻¹ the same norm.
    floor : float
        The smallest weight, so that cells which no datum sees are still penalised.
    rng : int or Generator, optional
        For the probes, which are seeded by default.

    Returns
    -------
    Diagonal
        In ``G.model_shape``.

    References
    ----------
    Li and Oldenburg (2000), Joint inversion of surface and three-component borehole magnetic data.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.sensitivity_weighting([[3, 0.2], [4, 0]]).weights
    array([1. , 0.2])
    """
    power, least = as_positive(exponent, "exponent"), as_positive(floor, "floor")
    if least > 1:
        raise ValueError(f"floor is relative to the largest weight, so at most 1, not {floor}.")
    squares = _squared_column_norms(as_operator(G), as_generator(rng))
    if not squares.max() > 0:
        raise ValueError("No cell has any sensitivity: G is zero. Check its geometry.")
    return Diagonal(np.maximum((squares / squares.max()) ** (power / 4), least))


def _squared_column_norms(G: Operator, rng: np.random.Generator) -> Array:
    declared = G._approximate_gram_spectrum("identity")
    if declared is not None:
        return np.broadcast_to(declared, G.model_shape)
    return probed_column_squares(G, _PROBES, rng)
