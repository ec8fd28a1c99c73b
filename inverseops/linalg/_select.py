"""The one place that picks a factorisation, and keeps it for whoever asks next."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

from ..core._arrays import dtype_at_precision
from ..core._operator import Operator
from ..core._parts import Identity
from ..core._shapes import Shape
from . import _sizes as sizes
from ._data_space import DataSpace
from ._dense import Dense, damped
from ._factorisation import Factorisation, System
from ._preconditioner import Preconditioner
from ._scaling import RowBlock
from ._sparse import Sparse
from ._transform import Transform

# Factors serve solves with one weight a block, solves with one a row, a rule, or error bars.
Purpose = Literal["solve", "reweight", "spectrum", "covariance"]

# The size limit grows by this where the matrix in data space costs no products.
_LOCAL_ALLOWANCE = 1.6
# From this many unknowns for each datum, the data's rows are worth inverting exactly.
_FEW_DATA = 10
# A product costs as much as this many of a factorisation's operations, for each unknown.
_PRODUCT_COST = 25


class Workspace:
    """What has been learnt about the operators of one problem. It is not pickled."""

    def __init__(self) -> None:
        self._blocks: dict[Operator, RowBlock] = {}
        self._identities: dict[Shape, Operator] = {}
        self._made: dict[tuple[Any, ...], Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, ()

    def identity(self, shape: Shape) -> Operator:
        """Always the same one, so that a system with it in is recognised."""
        return self._identities.setdefault(shape, Identity(shape))

    def system(
        self,
        operators: Sequence[Operator],
        weights: Sequence[float],
        count: int,
        dtype: Any,
        covariance: Operator | None = None,
    ) -> System:
        blocks = tuple(self._blocks.setdefault(A, RowBlock(A)) for A in operators)
        return System(blocks, tuple(weights), count, dtype_at_precision(dtype, float), covariance)

    def trimmed(self) -> Workspace:
        """Itself if it holds direct factors of modest size, and otherwise an empty one."""
        made = [found for found in self._made.values() if found is not None]
        direct = any(isinstance(found, Dense | DataSpace) for found in made)
        modest = sum(found.entries for found in made) <= sizes.KEPT_ENTRIES
        return self if direct and modest else Workspace()

    def factorise(self, system: System, purpose: Purpose, max_factor_size: float) -> Factorisation:
        """The best that is made already or is within the limit; with no limit, a rough one."""
        limit = max_factor_size

        def once(make: Callable[..., Any], *arguments: Any) -> Any:
            if (key := (make, system, *arguments)) not in self._made:
                self._made[key] = found = make(system, *arguments)
                if isinstance(found, Dense | Sparse):
                    found.max_factor_size = (
                        sizes.QUICK if quick else min(limit, max(height, unknowns))
                    )
            return self._made[key]

        unknowns, rows = math.prod(system.shape), [A.shape[0] for A in system.operators]
        data = sum(rows[: system.count])
        # A penalty's few diagonals add little to a Gram, however many rows they have.
        height = max(data, unknowns) if system.penalised and purpose != "spectrum" else sum(rows)
        quick = sizes.is_small(height, unknowns, sizes.QUICK)
        spectral = purpose in ("spectrum", "covariance")
        if not limit:
            return once(Preconditioner)
        for found in [found for key, found in self._made.items() if key[1] == system and found]:
            if isinstance(found, Dense) or (
                isinstance(found, Sparse) and found.exact and not spectral
            ):
                return found
        if system.covariance is not None:
            found = once(DataSpace.of) if data <= limit * _LOCAL_ALLOWANCE else None
            if found and (
                data <= limit or (limit >= sizes.LONG and purpose == "solve" and found.local)
            ):
                return found
            return once(Preconditioner)
        if purpose != "reweight" and (transform := once(Transform.of)):
            return transform

        # An SVD needs no rows for the damping, and a generalised one needs more.
        if purpose == "spectrum":
            height = data if damped(system) else height + unknowns
        # With the time for it, Grams will do where the matrix itself would not fit.
        small = sizes.is_small(height, unknowns, limit) or unknowns <= limit >= sizes.LONG
        if not spectral:
            if not quick and (sparse := once(Sparse.of, limit)):
                return sparse
            if small:
                return once(Dense)
            few_data = _FEW_DATA * data <= unknowns and sizes.is_small(data, unknowns, limit)
            if few_data and system.penalised:
                return once(Preconditioner, True)
        else:
            # Data space squares the condition number, so it is for when it saves much.
            slow = purpose == "covariance" and unknowns > sizes.MODERATE and system.penalised
            saves = not small or (slow and not system.stiff)
            cheap = data <= min(limit, unknowns) and data * unknowns <= limit**3 / _PRODUCT_COST
            if saves and cheap and (found := once(DataSpace.of)):
                return found
            if small:
                return once(Dense)
        rough = once(Preconditioner)
        coupled = any(block.diagonal is None for block in system.blocks[system.count :])
        if coupled and (purpose == "reweight" or (purpose == "covariance" and not rough.guide)):
            return once(Sparse.of, min(limit, sizes.MODERATE), True) or rough
        return rough
