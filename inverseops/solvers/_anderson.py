"""Anderson acceleration of a fixed-point iteration t ← F(t).

References
----------
Walker and Ni (2011), Anderson acceleration for fixed-point iterations.
"""

import numpy as np

from ..core._arrays import Array

_MEMORY = 12  # Remembering more steps gains little, and makes the mixing ill-conditioned.
_RIDGE = 1e-9  # This relative ridge keeps the mixing bounded when the steps line up.


class Anderson:
    """Extrapolates from the last few steps, and backs out of any guess that made matters worse."""

    def __init__(self) -> None:
        self._values: list[Array] = []
        self._residuals: list[Array] = []

    def following(self, t: Array, value: Array) -> Array:
        """The next point, given ``value`` = F(t). Both are flat, in double precision."""
        residual = value - t
        if len(self._values) > 1 and np.linalg.norm(residual) > np.linalg.norm(self._residuals[-1]):
            safe = self._values[-1]
            self._values, self._residuals = [], []
            return safe
        self._values = [*self._values[-_MEMORY:], value]
        self._residuals = [*self._residuals[-_MEMORY:], residual]
        changes, moves = np.diff(self._residuals, axis=0), np.diff(self._values, axis=0)
        gram = (changes.conj() @ changes.T).real
        ridge = _RIDGE * (gram.trace() + np.vdot(moves, moves).real)
        if not ridge > 0:
            return value
        mix = np.linalg.solve(gram + ridge * np.eye(len(gram)), (changes.conj() @ residual).real)
        return value - mix @ moves
