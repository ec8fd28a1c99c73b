"""The columns of a working set, and their Gram."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..core._arrays import Array
from ..core._explicit import columns_of
from ..core._operator import Operator
from ..linalg import _cost as cost
from ..linalg._factorisation import System
from ..linalg._sizes import KEPT_ENTRIES

_REBUILDS = 6  # A solve makes its sparse Gram about this many times.


class Columns(NamedTuple):
    """Some columns of A, and their Gram. A solve at another mu can go on with them."""

    A: Operator
    top: Operator  # These first rows of A are held densely.
    below: Any = None  # The rest are a sparse matrix, as those of a smoothing penalty can be.
    members: Array = np.zeros(0, int)
    blocks: tuple[Array, ...] = ()
    gram: Array = np.zeros((0, 0))

    @classmethod
    def of(cls, A: Operator, system: System) -> Columns:
        """A is the stack of the system's blocks."""
        pairs = zip(system.blocks[system.count :], system.weights[system.count :], strict=True)
        rows = [None if block.sparse is None else w**0.5 * block.sparse for block, w in pairs]
        if not rows or any(part is None for part in rows):
            return cls(A, A)
        return cls(A, system.A, scipy.sparse.vstack(rows, format="csc"))

    def including(self, wanted: Array, most: int) -> Columns:
        """The others stay too, while there is room."""
        new = np.setdiff1d(np.flatnonzero(wanted), self.members, assume_unique=True)
        if len(self.members) + len(new) > most:
            kept = wanted[self.members]
            block, gram = np.hstack(self.blocks)[:, kept], self.gram[np.ix_(kept, kept)]
            fewer = self._replace(members=self.members[kept], blocks=(block,), gram=gram)
            return fewer.including(wanted, most)
        if not new.size:
            return self
        members, blocks = np.append(self.members, new), (*self.blocks, columns_of(self.top, new))
        added = np.vstack([block.T @ blocks[-1] for block in blocks])
        if self.below is not None:
            added += (self.below[:, members].T @ self.below[:, new]).toarray()
        across, corner = np.split(added, [len(self.members)])
        gram = np.block([[self.gram, across], [across.T, corner]])
        return self._replace(members=members, blocks=blocks, gram=gram)

    def times(self, x: Array) -> Any:
        parts = np.split(x, np.cumsum([block.shape[1] for block in self.blocks]))
        top = sum(map(np.matmul, self.blocks, parts), np.zeros(self.top.shape[0]))
        return top if self.below is None else np.append(top, self.below[:, self.members] @ x)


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
