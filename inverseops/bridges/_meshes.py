"""Other libraries' meshes as ours."""

from typing import Any

import numpy as np

from ..operators._grid import Grid
from ..operators._mesh import Mesh

_AXES = {1: ("x",), 2: ("x", "elevation"), 3: ("x", "y", "elevation")}


def as_mesh(mesh: Any) -> Mesh:
    """A `Mesh` with the same cells in the same order, and the same coordinates.

    In discretize and pyGIMLi the last coordinate points up, so it is named "elevation".

    Parameters
    ----------
    mesh : Mesh, Grid, or a mesh of discretize or pyGIMLi
        Of discretize: a tensor, tree or simplex mesh. Of pyGIMLi: triangles, quadrilaterals,
        tetrahedra, or hexahedra along the axes.

    Returns
    -------
    Mesh

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.as_mesh(iv.Grid((2, 3))).shape
    (6,)
    """
    if isinstance(mesh, Mesh | Grid):
        return mesh if isinstance(mesh, Mesh) else mesh.where(np.ones(mesh.shape, bool))
    kinds = {kind.__name__ for kind in type(mesh).__mro__}
    if "SimplexMesh" in kinds:
        return Mesh(mesh.nodes, mesh.simplices, names=_AXES[mesh.dim])
    if kinds & {"TensorMesh", "TreeMesh"}:
        return _from_discretize(mesh)
    if hasattr(mesh, "cellMarkers"):
        return _from_pygimli(mesh)
    raise TypeError(
        "as_mesh takes a Grid, a pyGIMLi mesh, or a TensorMesh, TreeMesh or SimplexMesh of "
        f"discretize, not {type(mesh).__name__}. For other cells, use Mesh(nodes, cells)."
    )


def _from_discretize(mesh: Any) -> Mesh:
    centres, widths = (v.reshape(mesh.n_cells, -1) for v in (mesh.cell_centers, mesh.h_gridded))
    # Each row of these stencils takes the difference of two cells across one face.
    stencils = (
        getattr(mesh, f"stencil_cell_gradient_{axis}").tocsr() for axis in "xyz"[: mesh.dim]
    )
    pairs = []
    for stencil in stencils:
        stencil = stencil.copy()
        stencil.eliminate_zeros()
        pairs.append(stencil[np.diff(stencil.indptr) == 2].indices.reshape(-1, 2))
    return _boxes(centres - widths / 2, centres + widths / 2, np.vstack(pairs))


def _from_pygimli(mesh: Any) -> Mesh:
    nodes = np.array(mesh.positions())[:, : mesh.dim()]
    cells = [[node.id() for node in cell.nodes()] for cell in mesh.cells()]
    counts = {len(cell) for cell in cells}
    if counts <= {3, 4} and mesh.dim() > 1:
        return Mesh(
            nodes,
            [cell + [-1] * (max(counts) - len(cell)) for cell in cells],
            names=_AXES[mesh.dim()],
        )
    if counts == {2 ** mesh.dim()}:
        low, high = nodes[cells].min(axis=1), nodes[cells].max(axis=1)
        if np.allclose((high - low).prod(axis=1), np.array(mesh.cellSizes()), atol=0):
            own = type(mesh)(mesh)  # Finding the neighbours would change the user's.
            own.createNeighborInfos()
            sides = ((face.leftCell(), face.rightCell()) for face in own.boundaries())
            pairs = [(a.id(), b.id()) for a, b in sides if a is not None and b is not None]
            return _boxes(low, high, np.array(pairs, int).reshape(-1, 2))
    raise ValueError(
        f"This mesh has cells of {sorted(counts)} nodes. Use triangles, quadrilaterals, "
        "tetrahedra, or hexahedra along the axes."
    )


def _boxes(low: Any, high: Any, pairs: Any) -> Mesh:
    """With the lower cell of each pair first, as on a grid."""
    lower = ((high[pairs[:, 0]] + low[pairs[:, 0]]) / 2 < low[pairs[:, 1]]) & np.isclose(
        high[pairs[:, 0]], low[pairs[:, 1]], 0, 1e-6 * (high - low).min()
    )
    pairs = np.where(lower.any(axis=1, keepdims=True), pairs, pairs[:, ::-1])
    return Mesh._of_boxes(low, high, pairs, _AXES[low.shape[1]], None)
