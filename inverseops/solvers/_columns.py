"""The columns of a working set, and their Gram."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import Array
from ..core._explicit import columns_of
from ..core._operator import Operator
from ..linalg import _cost as cost
from ..linalg._sizes import KEPT_ENTRIES

_REBUILDS = 6  # A solve makes its sparse Gram about this many times.


class Columns(NamedTuple):
    """Some columns of A, and their Gram. A solve at another mu can go on with them."""

    A: Operator
    members: Array = np.zeros(0, int)
    blocks: tuple[Array, ...] = ()
    gram: Array = np.zeros((0, 0))

    def including(self, wanted: Array, most: int) -> Columns:
        """The others stay too, while there is room."""
        new = np.setdiff1d(np.flatnonzero(wanted), self.members, assume_unique=True)
        if len(self.members) + len(new) > most:
            kept = wanted[self.members]
            block, gram = np.hstack(self.blocks)[:, kept], self.gram[np.ix_(kept, kept)]
            return Columns(self.A, self.members[kept], (block,), gram).including(wanted, most)
        if not new.size:
            return self
        added = columns_of(self.A, new)
        across = np.vstack([np.zeros((0, new.size)), *(block.T @ added for block in self.blocks)])
        gram = np.block([[self.gram, across], [across.T, added.T @ added]])
        return Columns(self.A, np.append(self.members, new), (*self.blocks, added), gram)

    def times(self, x: Array) -> Any:
        parts = np.split(x, np.cumsum([block.shape[1] for block in self.blocks]))
        return sum(block @ part for block, part in zip(self.blocks, parts, strict=False))


class SparseColumns(NamedTuple):
    """The same for short columns. They are so cheap that only those which are wanted are kept."""

    A: Operator
    members: Array = np.zeros(0, int)
    columns: Any = None
    gram: Any = None

    @staticmethod
    def most(A: Operator, seconds: float) -> int:
        """How many columns have a Gram that fits in memory, and whose rounds take no longer."""
        if (sample := A._sparse_columns(np.linspace(0, A.shape[1] - 1, 9, dtype=int))) is None:
            return 0
        per_row = (seconds / _REBUILDS / cost.of_sparse_gram(A.shape[0], 1)) ** 0.5
        return int(min(per_row * A.shape[0], KEPT_ENTRIES / per_row) / (sample.nnz / 9 + 1))

    def including(self, wanted: Array, most: int) -> SparseColumns:
        if np.count_nonzero(wanted[self.members]) == np.count_nonzero(wanted) and self.members.size:
            return self
        members = np.flatnonzero(wanted)
        columns = self.A._sparse_columns(members).astype(float, copy=False).tocsc()
        return SparseColumns(self.A, members, columns, (columns.T @ columns).tocsr())

    def times(self, x: Array) -> Any:
        return self.columns @ x
