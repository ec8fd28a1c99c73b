"""Operators on a `Mesh`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..core._arrays import Array
from ..core._matrix import Matrix
from ..core._operator import Operator
from ._bases import Delegating
from ._grouping import Grouping
from ._mesh import Mesh
from ._on_grid import GridOperator
from ._sampling import Sampling


class OnMesh(GridOperator, Delegating):
    """``method``, under a name and with its mesh."""

    def __init__(self, mesh: Any, method: Operator, name: str) -> None:
        super().__init__(mesh, method.data_shape, method.dtype)
        self._method, self._name, self._operands = method, name, (method,)

    @property
    def mesh(self) -> Mesh:
        """The cells that the model lives on."""
        return self._grid  # type: ignore[return-value]

    def _caption(self) -> str:
        return self._name


def parent_of(mesh: Mesh, user: str) -> tuple[Any, Operator]:
    """The grid that a mesh is part of, and the operator that puts zeros in the rest."""
    if mesh._grid is None:
        raise TypeError(f"{user} needs a Grid, or part of one from Grid.where or Grid.below.")
    return mesh._grid, Sampling(mesh._grid.shape, mesh._mask).H


def on_part_of_grid(mesh: Mesh, name: str, build: Callable[[Any], Operator]) -> OnMesh:
    """``build`` makes the operator for the whole grid."""
    grid, filled = parent_of(mesh, name)
    return OnMesh(mesh, build(grid) @ filled, name)


def mesh_gradient(mesh: Mesh) -> OnMesh:
    faces = mesh._faces
    return OnMesh(
        mesh, Matrix(faces.differences(mesh.size, faces.area / faces.distance)), "Gradient"
    )


def mesh_variation(mesh: Mesh, isotropic: bool) -> Operator:
    """W, for which the sum of the lengths of W m along its first axis approximates ∫ |∇m|."""
    faces = mesh._faces
    if not isotropic or not len(faces.area):
        D = Matrix(faces.differences(mesh.size, faces.area**2))
        return Grouping.along(D.data_shape, (0,)) @ D if isotropic else D
    # A box takes the faces ahead of it, as on a grid. Other cells share each of theirs.
    sides = [0] if hasattr(mesh._shapes, "low") else [0, 1]
    shares = faces.area / faces.distance * mesh.volumes[faces.cells[:, sides]].T / len(sides)
    D = scipy.sparse.vstack([faces.differences(mesh.size, share) for share in shares], "csr")
    return Grouping.by_labels(faces.cells[:, sides].T.ravel()) @ Matrix(D)


def linear_rows(mesh: Mesh, points: Array) -> scipy.sparse.csr_array:
    """The value of each point's cell, carried on by the slope that best fits its neighbours."""
    cells, faces, count = mesh._locate(points, "points"), mesh._faces, len(points)
    own, other = np.vstack([faces.cells, faces.cells[:, ::-1]]).T
    offsets = mesh.points[other] - mesh.points[own]
    pulls = offsets / np.sum(offsets**2, axis=1, keepdims=True)
    normal = np.zeros((mesh.size, mesh.ndim, mesh.ndim))
    np.add.at(normal, own, pulls[:, :, None] * offsets[:, None])
    reach = np.einsum(
        "pd,pdk->pk", points - mesh.points[cells], np.linalg.pinv(normal[cells], 1e-3)
    )
    picks = scipy.sparse.csr_array((np.ones(count), (np.arange(count), cells)), (count, mesh.size))
    rows, places = picks, (np.tile(own, 2), np.append(other, own))
    for along, pull in zip(reach.T, pulls.T, strict=True):
        slopes = scipy.sparse.csr_array((np.append(pull, -pull), places), (mesh.size,) * 2)
        rows = rows + picks @ slopes * along[:, None]
    return scipy.sparse.csr_array(rows)
