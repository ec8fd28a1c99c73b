"""What a factorisation needs to know of one operator: its matrix, spectra and scales."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse

from ..core._algebra import Product, Scaled
from ..core._arrays import Array, as_generator
from ..core._explicit import ENTRIES_PER_BATCH, probed_column_squares
from ..core._multiplier import BASES
from ..core._operator import Basis, Operator
from ..core._parts import Diagonal, Reshape
from . import _sizes as sizes
from ._cg import Weight

# From this ratio of squared lengths, rows or columns are in different units. Below it, an
# iteration copes, and probes could not tell anyway.
UNEVEN = 1e3
# A value below this share of a spectrum's largest is zero.
ZERO = (sizes.ROUNDING * sizes.EPSILON) ** 2
_PROBES = 12  # These probes give each length to a factor of two or so.
_SCREENING_PROBES = 2  # These probes are enough to show a length that is decades out.
_SAMPLED_ROWS = 4  # The rows are few enough not to overlap.
_SHORT_ROW = 30  # Rows of so few entries cannot fill a Gram enough to be worth a look.
_MOST_HEAVY_ROWS = 200  # Each heavy row costs a product to find, and a stored vector.


class RowBlock:
    """One operator of a sum of squares. Whatever costs products is found once, on first use."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self._known: dict[Hashable, Any] = {}

    def memoised(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def spectrum(self, basis: Basis) -> Array | None:
        """That of the Gram, where it is exactly diagonal in the basis.

        Rounding is told from signal block by block, so that a heavy one cannot hide a light one.
        """

        def cleaned() -> Array | None:
            power = self.operator._gram_spectrum(basis)
            # In the identity basis the values are given, and not computed.
            if power is None or basis == "identity":
                return power
            return power if power.min() > (zero := ZERO * power.max()) else power * (power > zero)

        return self.memoised(basis, cleaned)

    def rough_spectrum(self, basis: Basis) -> Array | None:
        if (exact := self.spectrum(basis)) is not None:
            return exact
        A, make = self.operator, partial(self.operator._approximate_gram_spectrum, basis)
        return make() if A.shape[1] > ENTRIES_PER_BATCH else self.memoised(("rough", basis), make)

    @cached_property
    def diagonal(self) -> Array | None:
        """The squared weights, if the operator only weights each unknown."""
        weighs = self.operator._diagonal_form("identity") is not None
        return self.spectrum("identity") if weighs else None

    @cached_property
    def sparse(self) -> Any:
        form = None if self.operator.real_linear else self.operator._sparse_form()
        return None if form is None else scipy.sparse.csr_array(form)

    @cached_property
    def row_length(self) -> float:
        """The entries in a typical row, from one product. It is infinite if they cannot be had."""
        A = self.operator
        if not A._trusted or A._stored_columns(slice(1)) is not None:
            return np.inf
        picked = np.zeros(A.shape[0])
        picked[as_generator(None).integers(A.shape[0], size=_SAMPLED_ROWS)] = 1
        rows = np.abs(A._pull(picked.reshape(A.data_shape)))
        return float(np.count_nonzero(rows > ZERO**0.5 * rows.max()) / picked.sum())

    @cached_property
    def gram_length(self) -> float:
        """The entries in a typical row of the Gram, or fewer. Long rows that cross fill it."""
        if not _SHORT_ROW < self.row_length < np.inf or self.stationary:
            return 1.0
        A, rng = self.operator, as_generator(None)
        picked = np.arange(A.shape[1]) == rng.integers(A.shape[1], size=(_SAMPLED_ROWS, 1))
        rows = np.abs(A.rmatmat(A.matmat(1.0 * picked.T)))
        return np.count_nonzero(rows > ZERO**0.5 * rows.max()) / _SAMPLED_ROWS

    @cached_property
    def shaped(self) -> RowBlock:
        """On the operator's own shape of model, where it was made to take a flat one."""
        *_, first = self.operator._all_nodes()
        inner = self.operator._inner if isinstance(self.operator, Scaled) else self.operator
        flattened = (
            type(first) is Reshape and isinstance(inner, Product) and inner._operands[-1] is first
        )
        return RowBlock(self.operator @ first.H) if flattened else self

    @cached_property
    def stationary(self) -> bool:
        """Whether it acts alike everywhere, so that its rows are of one size."""
        return any(self.rough_spectrum(basis) is not None for basis in BASES[1:])

    @cached_property
    def constant_response(self) -> Array:
        """|A 1|²."""
        return np.abs(self.operator._push(np.ones(self.operator.model_shape))) ** 2

    def column_squares(self, weight: Weight = 1.0) -> Array:
        """The diagonal of Aᴴ · weight · A, which broadcasts to the model's shape."""
        if isinstance(weight, float):
            return weight * self._column_squares
        if self.diagonal is not None:
            return weight * self.diagonal
        roots = Diagonal(np.broadcast_to(np.sqrt(weight), self.operator.data_shape))
        return _probed(roots @ self.operator)

    @cached_property
    def _column_squares(self) -> Array:
        for basis in BASES:
            if (power := self.rough_spectrum(basis)) is not None:
                return power if basis == "identity" else power.mean(keepdims=True)
        return _probed(self.operator)

    @cached_property
    def row_squares(self) -> Weight:
        """The rows' squared lengths, with the unknowns in like units; one number if none is heavy.

        Rows and columns are scaled in turn (Ruiz, 2001), as either can make the other look heavy.
        """
        A = self.operator
        if self.stationary or self.diagonal is not None:
            return 1.0
        if (rows := _probed(A.H, _SCREENING_PROBES)).max() <= UNEVEN * typical(rows):
            return 1.0
        columns = _filled(self.column_squares(1 / _filled(_probed(A.H))))
        return _filled(_probed(Diagonal(np.broadcast_to(columns**-0.5, A.model_shape)) @ A.H))

    @cached_property
    def heavy_rows(self) -> tuple[Array, RowBlock]:
        """For a few very precise data: the share of each row that is ordinary, and their block."""
        rows = np.asarray(self.row_squares)
        most = int(min(_MOST_HEAVY_ROWS, sizes.MOST_ENTRIES / self.operator.shape[1]))
        heavy = rows > max(UNEVEN * typical(rows), np.sort(rows, None)[-most - 1 :][0])
        if not heavy.any():
            return np.ones(()), self
        shares = np.where(heavy, typical(rows) / rows, 1.0)
        return shares, RowBlock(Diagonal(np.sqrt(shares)) @ self.operator)


def diagonal_of(blocks: Sequence[RowBlock], weights: Sequence[Weight]) -> Array:
    pairs = zip(blocks, weights, strict=True)
    return np.asarray(sum(block.column_squares(w) for block, w in pairs if np.any(w)), float)


def typical(squares: Array, quantile: float = 0.5) -> float:
    """The median of those that are not zero, from a few thousand of them."""
    sample = squares[squares > 0]
    ordered = np.sort(sample[:: sample.size // 4001 + 1]) if sample.size else np.ones(1)
    return float(np.interp(quantile * (ordered.size - 1), np.arange(ordered.size), ordered))


def is_even(squares: Array) -> bool:
    return bool(squares.max() <= UNEVEN * squares.min(initial=np.inf, where=squares > 0))


def equilibrated(squares: Array) -> Weight:
    """The diagonal of a Hessian as a metric: one number unless the units differ, and never zero."""
    return typical(squares) if is_even(squares) else _filled(squares)


def _filled(squares: Array) -> Array:
    return np.where(squares > 0, squares, typical(squares))


def _probed(A: Operator, probes: int = _PROBES) -> Array:
    return probed_column_squares(A, probes, as_generator(None))
