"""The one place that picks a factorisation, and keeps it for whoever asks next."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, Literal

from ..core._arrays import dtype_at_precision
from ..core._operator import Operator
from ..core._parts import Identity
from ..core._shapes import Shape
from . import _cost as cost
from . import _sizes as sizes
from ._data_space import DataSpace
from ._dense import Dense, damped
from ._factorisation import Factorisation, System
from ._few_rows import FewRows
from ._preconditioner import Preconditioner
from ._scaling import RowBlock
from ._sparse import Sparse
from ._transform import Transform

# Factors serve solves with one weight a block, the same where those keep changing, solves with
# one weight a row, a rule, or error bars.
Purpose = Literal["solve", "retune", "reweight", "spectrum", "covariance"]

# The size limit grows by this where the matrix in data space costs no products.
_LOCAL_ALLOWANCE = 1.6
# A limit on the size also allows a factorisation that costs this many steps, at `MODERATE`.
_STEPS_ALLOWED = 300


class Workspace:
    """What has been learnt about the operators of one problem. It is not pickled."""

    def __init__(self) -> None:
        self._blocks: dict[Operator, RowBlock] = {}
        self._identities: dict[Shape, Operator] = {}
        self._products: dict[Hashable, Operator] = {}
        self._factors_of: dict[Operator, tuple[Operator, Operator]] = {}
        self._made: dict[tuple[Any, ...], Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, ()

    def product(self, key: Hashable, T: Operator, A: Operator) -> Operator:
        """T @ A, and the same one whenever T has this key, so that its factors are found again."""
        if (key, A) not in self._products:
            self._products[key, A] = product = T @ A
            self._factors_of[product] = T, A
        return self._products[key, A]

    def _data_space(self, system: System) -> DataSpace | None:
        found: DataSpace | None = self._once(DataSpace.of, system)
        pair = self._factors_of.get(system.operators[0])
        if found and system.count == 1 and pair and pair[1] in self._blocks:
            inner = replace(system, blocks=(self._blocks[pair[1]], *system.blocks[1:]))
            if (other := self._made.get((DataSpace.of, inner))) is not None:
                found.source = pair[0], other
        return found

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
        direct = any(isinstance(found, DataSpace) or found.serves("solve") for found in made)
        modest = sum(found.entries for found in made) <= sizes.KEPT_ENTRIES
        return self if direct and modest else Workspace()

    @property
    def sparse_factors(self) -> list[Sparse]:
        return [found for found in self._made.values() if isinstance(found, Sparse)]

    def _once(self, make: Callable[..., Any], system: System, *arguments: Any) -> Any:
        if (key := (make, system, *arguments)) not in self._made:
            self._made[key] = make(system, *arguments)
        return self._made[key]

    def steps_to_pay(self, system: System, analysed: bool = False) -> float:
        """How many steps of an iteration cost as much as the cheapest factorisation would.

        Unless it is ``analysed``, a sparse one is forecast from sizes alone, and may cost more.
        """
        others = min(_dense_seconds(system), _data_space_seconds(system))
        if system.covariance is not None or (sparse := Sparse.forecast(system)) > others:
            return others / system.step_seconds
        if analysed:
            sparse = getattr(self.sparse(system, sizes.LONG), "seconds", math.inf)
        return min(sparse, others) / system.step_seconds

    def sparse(self, system: System, max_factor_size: float, partly: bool = False) -> Sparse | None:
        """A sparse factor, if the limit allows its cost and a dense one is no cheaper."""
        allowed = _allowed_seconds(system, max_factor_size)
        if max_factor_size <= sizes.FREE or Sparse.forecast(system, partly) > allowed:
            return None
        found = self._once(Sparse.of, system, partly)
        return found if found and found.seconds <= allowed else None

    def _few_rows(self, system: System, max_factor_size: float, rival: float) -> FewRows | None:
        allowed = min(_allowed_seconds(system, max_factor_size), rival)
        if max_factor_size <= sizes.FREE or FewRows.least_seconds(system) > allowed:
            return None
        found = self._once(FewRows.of, system)
        return found if found and found.seconds <= allowed else None

    def factorise(self, system: System, purpose: Purpose, max_factor_size: float) -> Factorisation:
        """The best that is made already or is within the limit; with no limit, a rough one."""
        limit, spectral = max_factor_size, purpose in ("spectrum", "covariance")
        often = purpose in ("retune", "reweight")
        purpose = "solve" if purpose == "retune" else purpose
        rough = self._once(Preconditioner, system)
        if not limit:
            return rough
        unknowns, data = math.prod(system.shape), system.A.shape[0]
        for found in [found for key, found in self._made.items() if key[1] == system and found]:
            if found.serves(purpose):
                return found
        if system.covariance is not None:
            found = self._data_space(system) if data <= limit * _LOCAL_ALLOWANCE else None
            local = found and limit >= sizes.LONG and purpose == "solve" and found.local
            return found if found and (data <= limit or local) else rough
        if purpose != "reweight" and (transform := self._once(Transform.of, system)):
            return transform

        # A penalty's few diagonals add little to a Gram, however many rows they have.
        height = max(data, unknowns) if system.penalised else data
        quick = sizes.is_small(height, unknowns, sizes.QUICK)
        if purpose == "spectrum":  # An SVD needs no rows for damping, and a generalised one more.
            height = data if damped(system) else data + system.W.shape[0] + unknowns
        # With the time for it, Grams will do where the matrix itself would not fit.
        small = sizes.is_small(height, unknowns, limit) or unknowns <= limit >= sizes.LONG
        few_data = _data_space_seconds(system) <= 2 * cost.of_dense(limit, limit) and data <= limit
        sparse = None if spectral or quick else self.sparse(system, limit)
        rival = sparse.seconds if sparse else math.inf
        if often and not quick and (few := self._few_rows(system, limit, rival)):
            return few
        if sparse:
            return self._once(Dense, system) if sparse.doubtful and small else sparse
        # Data space squares the condition number, so it is for when it saves much.
        slow = purpose == "covariance" and unknowns > sizes.MODERATE and system.penalised
        saves = not small or (slow and not system.stiff)
        if spectral and saves and few_data and (found := self._data_space(system)):
            return found
        if small:
            return self._once(Dense, system)
        if few_data and system.penalised and not spectral and 2 * data <= unknowns:
            return self._once(Preconditioner, system, True)
        coupled = any(block.diagonal is None for block in system.blocks[system.count :])
        if coupled and (purpose == "reweight" or (purpose == "covariance" and not rough.guide)):
            return self.sparse(system, min(limit, sizes.MODERATE), True) or rough
        return rough


def _allowed_seconds(system: System, max_factor_size: float) -> float:
    steps = _STEPS_ALLOWED * (max_factor_size / sizes.MODERATE) ** 2
    allowed = max(cost.of_dense(max_factor_size, max_factor_size), steps * system.step_seconds)
    return min(allowed, _dense_seconds(system))


def _dense_seconds(system: System) -> float:
    (rows, columns), products = system.A.shape, _rows_seconds(system.A)
    rows = max(rows, columns) if system.penalised else rows
    fits = columns <= sizes.LONG or sizes.is_small(rows, columns, sizes.LONG)
    return products + cost.of_dense(rows, columns) if fits and not system.covariance else math.inf


def _data_space_seconds(system: System) -> float:
    """Each row of A goes through the penalty's inverse, and then through A."""
    rows, columns = system.A.shape
    if rows > (sizes.LONG if system.covariance else min(sizes.LONG, columns)):
        return math.inf
    through = cost.of_iteration(0, columns) * rows / 2
    return 2 * _rows_seconds(system.A) + through + cost.of_dense(rows, rows)


def _rows_seconds(A: Operator) -> float:
    """The time to find the entries."""
    return 0.0 if A._stored_columns(slice(1)) is not None else min(A.shape) * cost.of_product(A) / 2
