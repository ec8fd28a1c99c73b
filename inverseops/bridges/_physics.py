"""A forward model of another library, which keeps the state of its last call."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core._arrays import Array, at_precision
from ..nonlinear._operator import Local, NonlinearOperator, require_real
from ..operators._mesh import Mesh

_LOCK = threading.RLock()  # Neither library may be entered by two threads.


class Physics(NonlinearOperator):
    """Whatever needs that state first restores it, so that no later call can corrupt a Jacobian."""

    _last: list[Any] = [None, None, None]  # noqa: RUF012

    def __init__(self, size: int, count: int, mesh: Mesh | None, name: str) -> None:
        self._declare(size, count, name)
        self._mesh = mesh

    @property
    def mesh(self) -> Mesh:
        """The cells of the unknowns."""
        if self._mesh is None:
            raise AttributeError(
                f"The {self.shape[1]:,} unknowns of {self._caption()} are not one for each cell of "
                "its mesh. Make the mesh yourself with as_mesh."
            )
        return self._mesh

    def _respond(self, m: Array) -> tuple[Array, Any]:
        """The data, and whatever `_differentiate` needs of their computation."""
        raise NotImplementedError

    def _differentiate(self, m: Array, state: Any) -> Any:
        raise NotImplementedError

    def _with_state(self, m: Array, task: Callable[[Any], Any]) -> Any:
        """`_last` holds the operator, the model and the state of the last call to any bridge."""
        with _LOCK:
            if self._last[0] is not self or self._last[1] is not m:
                self._call(m)
            return task(self._last[2])

    def _call(self, m: Array) -> Array:
        with _LOCK:
            self._last[:] = None, None, None
            data, state = self._respond(m.astype(float))
            self._last[:] = self, m, state
            return np.array(data, float)

    def _at(self, m: Array) -> Local:
        require_real(m, self)

        def jacobian() -> Any:
            return self._checked(self._with_state(m, lambda state: self._differentiate(m, state)))

        return Local(at_precision(self._call(m), m.dtype), jacobian)
