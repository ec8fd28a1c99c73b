"""A forward operator of pyGIMLi as a nonlinear operator."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core._arrays import Array
from ..operators._mesh import Mesh
from ._meshes import as_mesh
from ._physics import Physics


def from_pygimli(modelling: Any) -> Any:
    """pyGIMLi's response and Jacobian, for its own parameters and in its own units.

    For resistivity they are linear in neither, so solve for logarithms:
    ``Log(count) @ from_pygimli(modelling) @ Exp(size)``.

    Parameters
    ----------
    modelling : a forward operator of pyGIMLi
        With its data and its mesh set.

    Returns
    -------
    NonlinearOperator
        Its ``mesh`` has a cell for each parameter, in their order, with the last axis up. A region
        that is one parameter is one cell.

    Examples
    --------
    >>> import inverseops as iv
    >>> F = iv.from_pygimli(modelling)  # doctest: +SKIP
    >>> fit = iv.invert(F, d, sigma=1, penalty=iv.Smooth(F.mesh), start=100)  # doctest: +SKIP
    """
    if not all(
        hasattr(modelling, name) for name in ("response", "createJacobian", "regionManager")
    ):
        raise TypeError(
            f"from_pygimli takes a forward operator of pyGIMLi, not {type(modelling).__name__}. Of "
            "a manager, pass its .fop."
        )
    data = getattr(modelling, "data", None)
    data = data() if callable(data) and not hasattr(data, "size") else data
    if data is None or not hasattr(modelling, "paraDomain") or modelling._baseMesh is None:
        raise ValueError(
            "The forward operator needs its data and its mesh: call setData and setMesh first. For "
            "one without a mesh, use NonlinearOperator(modelling.response, None, ...)."
        )
    if callable(getattr(modelling, "complex", None)) and modelling.complex():
        raise ValueError("from_pygimli takes real data. Turn complex resistivity off.")
    modelling.mesh()  # This sets up the regions.
    domain = modelling.paraDomain
    # A cell's marker is its parameter. Where there are several regions, the two orders differ.
    mesh = as_mesh(domain)._regrouped(np.array(domain.cellMarkers(), int))
    return _Modelling(modelling, mesh, int(data.size()))


class _Modelling(Physics):
    # The Jacobian leaves out the background, whose values follow the cells beside it. It is good to
    # 10 or 20%, so it predicts a few percent of J that no step can deliver.
    _rtol = 0.05

    def __init__(self, modelling: Any, mesh: Mesh, count: int) -> None:
        super().__init__(mesh.size, count, mesh, type(modelling).__name__)
        self._modelling = modelling

    def _respond(self, m: Array) -> tuple[Array, Any]:
        return np.array(self._modelling.response(m)), None

    def _differentiate(self, m: Array, state: Any) -> Any:
        from pygimli.utils import sparseMatrix2csr

        self._modelling.createJacobian(m.astype(float))
        J = self._modelling.jacobian()
        # The next call overwrites this matrix, so ours is a copy.
        return sparseMatrix2csr(J).copy() if "Sparse" in type(J).__name__ else np.array(J)
