"""What a grid and a mesh share: cells with volumes, and the faces between them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from ..core._matrix import Matrix
from ..core._operator import Operator
from ..core._parts import Diagonal, Identity, Reshape
from ._gradient import Gradient, Laplacian
from ._grid import Grid
from ._mesh import Mesh
from ._on_grid import require_grid
from ._on_mesh import OnMesh

Cells: TypeAlias = Grid | Mesh


def require_cells(cells: Any, user: str) -> None:
    if not isinstance(cells, Mesh):
        require_grid(cells, user)


def integral_squares(cells: Cells, anisotropy: Sequence[float]) -> list[tuple[float, Operator]]:
    """Pairs (w, W) for which w ‖W m‖² approximates ∫ m², ∫ |∇m|² and ∫ (∇²m)²."""
    if isinstance(cells, Grid) and cells.is_uniform:
        spacing, volume = cells.spacing / np.sqrt(anisotropy), float(np.prod(cells.spacing))
        slopes, bends = Gradient(cells.shape, spacing), Laplacian(cells.shape, spacing)
        return [(volume, W) for W in (Identity(cells.shape), slopes, bends)]
    faces, flat = cells._faces, Reshape(cells.shape, cells.size)
    D = faces.differences(cells.size, faces.area / faces.distance * (faces.normal**2 @ anisotropy))
    L = scipy.sparse.diags_array(cells.volumes.ravel() ** -0.5) @ (D.T @ D)
    return [
        (1.0, W)
        for W in (
            Diagonal(cells.volumes**0.5),
            OnMesh(cells, Matrix(D) @ flat, "Gradient"),
            Matrix(L) @ flat,
        )
    ]
