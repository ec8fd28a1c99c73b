"""Counting the products that a solve spends."""

from __future__ import annotations

from typing import Any

import scipy.sparse

from ..core._algebra import Composite
from ..core._arrays import Array
from ..core._dottest import require_adjoint
from ..core._explicit import ENTRIES_PER_BATCH
from ..core._operator import Basis, Operator
from ..core._probing import observed_behaviour


class Counted(Composite):
    """G with all its structure, adding each of its products to a tally."""

    _observed_epsilon: float | None = None

    def __init__(
        self, inner: Operator, tally: list[int] | None = None, cost: int = 1, dtype: type = float
    ) -> None:
        super().__init__([inner], inner.model_shape, inner.data_shape, dtype)
        self.inner, self._cost = inner, cost
        self._tally = [0] if tally is None else tally
        self._real_model, self._real_data = inner._real_model, inner._real_data
        self._isometry = inner._isometry

    @classmethod
    def of(cls, G: Operator, check_adjoint: bool, earlier: Counted | None = None) -> Counted:
        """G, once a few products, counted too and spent only once, have shown what it is."""
        counted = cls(G, earlier._tally if earlier else None)
        if G._trusted:
            return counted
        if hasattr(G, "_examine_remotely"):  # Its data may be too large for this process.
            epsilon, dtype = G._examine_remotely(check_adjoint)
        else:
            if check_adjoint:
                G._memoised("adjoint checked", lambda: require_adjoint(counted))
            # A user's complex operator may have left its dtype at the default.
            epsilon, dtype = G._memoised("behaviour", lambda: observed_behaviour(counted))
        counted = cls(G, counted._tally, dtype=dtype)
        counted._observed_epsilon = epsilon
        return counted

    @property
    def _roundoff(self) -> float:
        return self._observed_epsilon or self.inner._roundoff

    @property
    def products(self) -> int:
        return self._tally[0]

    def sharing_tally(self, A: Operator, cost: int) -> Counted:
        """An operator each of whose products counts as ``cost`` of G's."""
        return Counted(A, self._tally, cost=cost)

    def _matvec(self, model: Array) -> Array:
        self._tally[0] += self._cost * model.size // self.shape[1]
        return self.inner._push(model)

    def _rmatvec(self, data: Array) -> Array:
        self._tally[0] += self._cost * data.size // self.shape[0]
        return self.inner._pull(data)

    def _gram_form(self) -> Operator | None:
        gram = self.inner._gram_form()
        return None if gram is None else self.sharing_tally(gram, 2)

    def _norm_bound(self) -> float | None:
        return self.inner._norm_bound()

    def _sparse_form(self) -> scipy.sparse.sparray | None:
        return self.inner._sparse_form()

    def _stored_columns(self, which: Any) -> Array | None:
        return self.inner._stored_columns(which)

    def _sparse_columns(self, which: Array) -> Any:
        return self.inner._sparse_columns(which)

    def _diagonal_form(self, basis: Basis) -> Array | None:
        return self.inner._diagonal_form(basis)

    def _gram_spectrum(self, basis: Basis) -> Array | None:
        G = self.inner
        # The answer is kept for the next data set.
        if G._trusted and G.shape[1] <= ENTRIES_PER_BATCH:
            return G._memoised(("spectrum", basis), lambda: G._gram_spectrum(basis))
        return G._gram_spectrum(basis)

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        return self.inner._approximate_gram_spectrum(basis)

    def _caption(self) -> str:
        return self.inner._caption()
