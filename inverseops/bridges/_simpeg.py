"""A simulation of SimPEG as an operator."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from ..core._arrays import Array
from ..core._matrix import Matrix
from ..core._parts import FunctionOperator
from ..core._probing import SINGLE_EPSILON
from ..linalg._sizes import MOST_ENTRIES
from ..nonlinear._operator import Local
from ..operators._mesh import Mesh
from ..operators._on_mesh import OnMesh
from ._meshes import as_mesh
from ._physics import Physics


def from_simpeg(simulation: Any) -> Any:
    """SimPEG's forward model and Jacobian, for the model that its mapping takes, in its units.

    Parameters
    ----------
    simulation : a simulation of SimPEG
        With its survey and its mapping. It is not changed.

    Returns
    -------
    Operator or NonlinearOperator
        The first where the physics and the mapping are linear, as for gravity and magnetics. Its
        ``mesh`` holds the active cells, with z up.

    Examples
    --------
    >>> import inverseops as iv
    >>> G = iv.from_simpeg(simulation)  # doctest: +SKIP
    >>> fit = iv.invert(G, d, sigma=1, penalty=iv.Smooth(G.mesh))  # doctest: +SKIP
    """
    kinds = {kind.__name__ for kind in type(simulation).__mro__}
    if "BaseSimulation" not in kinds:
        raise TypeError(
            f"from_simpeg takes a simulation of SimPEG, not {type(simulation).__name__}."
        )
    mappings = [getattr(simulation, name) for name in sorted(simulation._act_map_names)]
    if not mappings or getattr(simulation, "survey", None) is None:
        raise ValueError(
            "The simulation needs a survey, and a mapping such as sigmaMap or chiMap from the "
            "model to its property. Set them first."
        )
    size, mesh = _cells(simulation, mappings)
    F = _Simulation(simulation, size, mesh)
    linear = "LinearSimulation" in kinds and not getattr(simulation, "is_amplitude_data", False)
    if not (linear and all(mapping.is_linear for mapping in mappings)):
        return F
    at_zero = F._at(np.zeros(size))
    if at_zero.data.any():  # Cells that are held at some value add a constant.
        return F
    J = at_zero.jacobian()
    return J if mesh is None else OnMesh(mesh, J, F._caption())


class _Simulation(Physics):
    # Forward calls are the whole cost, and a step that gains less is far within the error bars.
    _rtol = 0.01

    def __init__(self, simulation: Any, size: int, mesh: Mesh | None) -> None:
        super().__init__(size, simulation.survey.nD, mesh, type(simulation).__name__)
        # A shallow copy has caches of its own, but would clean the user's factorisations.
        self._own = own = copy.copy(simulation)
        if isinstance(solvers := vars(own).get("Ainv"), list):
            own.Ainv = [None] * len(solvers)
        elif solvers is not None:
            own.Ainv = None
        self._single = np.dtype(getattr(own, "sensitivity_dtype", float)) == np.float32

    def _at(self, m: Array) -> Local:
        local = super()._at(m)
        return local._replace(epsilon=SINGLE_EPSILON) if self._single else local

    def _respond(self, m: Array) -> tuple[Array, Any]:
        self._own.model = None  # SimPEG keeps its caches for any model that is merely close.
        fields = self._own.fields(m)
        return self._own.dpred(m, f=fields), fields

    def _differentiate(self, m: Array, fields: Any) -> Any:
        own, model = self._own, m.astype(float)
        if hasattr(own, "getJ") and (self._single or np.prod(self.shape) <= MOST_ENTRIES):
            try:
                J = own.getJ(model, f=fields)
            except NotImplementedError:
                J = None
            if isinstance(J, np.ndarray):
                return Matrix(J.astype(float))

        def product(method: Any) -> Any:
            return lambda v: self._with_state(m, lambda f: np.ravel(method(model, v, f=f)))

        return FunctionOperator(product(own.Jvec), product(own.Jtvec), *self.shape[::-1])


def _cells(simulation: Any, mappings: list[Any]) -> tuple[int, Mesh | None]:
    """The number of unknowns, and their cells if there is one for each."""
    whole = getattr(simulation, "mesh", None)
    parts = [simulation, *(part for m in mappings for part in getattr(m, "maps", [m]))]
    masks = [getattr(part, "active_cells", None) for part in parts]
    masks = [mask for mask in masks if mask is not None and whole is not None]
    sizes = [m.shape[1] for m in mappings if m.shape[1] != "*"]
    if whole is None:
        if not sizes:
            raise ValueError("The mapping does not know the number of unknowns. Give it nP.")
        return int(sizes[0]), None
    active = np.zeros(whole.n_cells, bool)
    active[masks[0] if masks else slice(None)] = True
    size = int(sizes[0] if sizes else active.sum())
    try:
        return size, as_mesh(whole).where(active) if size == active.sum() else None
    except TypeError:  # A cylindrical mesh still gives its physics.
        return size, None
