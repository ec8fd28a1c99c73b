"""H as a sparse penalty plus a few long rows of data, which Woodbury's identity takes in.

It suits the methods that factor at many weights, when the data are far fewer than the unknowns.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..core._arrays import Array
from . import _cost as cost
from ._cg import Weight
from ._factorisation import System
from ._scaling import typical
from ._sizes import MOST_ENTRIES
from ._sparse import ScaledFactor, Sparse

# The penalty alone may be singular, and this share of its diagonal leaves the identity its digits.
_DAMPING = 1e-9


class FewRows(Sparse):
    name = "sparse Cholesky and the data's rows"

    def __init__(self, system: System) -> None:
        super().__init__(system, [index >= system.count for index in range(len(system.blocks))])
        self.few_data, self.exact, (rows, columns) = True, True, system.A.shape
        solves = rows * cost.of_solve(self.analysis.entries, columns)
        self.seconds += solves + cost.of_dense(rows, columns)

    @property
    def entries(self) -> int:  # type: ignore[override]
        return super().entries + self.system.A.shape[0] * sum(self.system.A.shape)

    @staticmethod
    def least_seconds(system: System) -> float:
        """From the sizes alone. It is infinite unless the data are few."""
        rows, columns = system.A.shape
        if not system.penalised or 2 * rows > columns or rows * columns > MOST_ENTRIES:
            return math.inf
        penalty = System(system.blocks[system.count :], (), 0, system.dtype)
        return cost.of_dense(rows, columns) + Sparse.forecast(penalty)

    @classmethod
    def of(cls, system: System, partly: bool = True) -> FewRows | None:
        """None unless the penalty is sparse and reaches every unknown."""
        blocks = system.blocks[system.count :]
        if system.A.real_linear or any(block.sparse is None for block in blocks):
            return None
        return cls(system) if np.all(sum(abs(block.sparse).sum(0) for block in blocks)) else None

    def is_accurate(self, weights: Sequence[Weight]) -> bool:
        return False

    def _factored(self, values: Array) -> ScaledFactor:
        diagonal = values[self.analysis.diagonal].real
        values[self.analysis.diagonal] += _DAMPING * np.where(diagonal, diagonal, typical(diagonal))
        return super()._factored(values)._replace(flat=False)
