"""Two ways for an operator to get its four products from less code."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..core._arrays import Array
from ..core._operator import Basis, Operator
from ..core._shapes import Shape


class OnRealColumns(Operator):
    """A real matrix that sees one vector as one column, and a complex column as two real ones."""

    _takes_batches = True

    def _apply(self, models: Array) -> Array:
        """From real (unknowns, k) to fresh real (data, k)."""
        raise NotImplementedError

    def _apply_transpose(self, data: Array) -> Array:
        """From real (data, k) to fresh real (unknowns, k)."""
        raise NotImplementedError

    def _matvec(self, model: Array) -> Array:
        return _on_columns(self._apply, model, self.model_shape, self.data_shape)

    def _rmatvec(self, data: Array) -> Array:
        return _on_columns(self._apply_transpose, data, self.data_shape, self.model_shape)


class Delegating(Operator):
    """A forward model that picks another operator, ``_method``, to do its work."""

    _method: Operator
    _takes_batches = True

    def _matvec(self, model: Array) -> Array:
        G, batch = self._method, model.shape[len(self.model_shape) :]
        return G._push(model.reshape(G.model_shape + batch)).reshape(self.data_shape + batch)

    def _rmatvec(self, data: Array) -> Array:
        G, batch = self._method, data.shape[len(self.data_shape) :]
        return G._pull(data.reshape(G.data_shape + batch)).reshape(self.model_shape + batch)

    def _norm_bound(self) -> float | None:
        return self._method._norm_bound()

    def _sparse_form(self) -> scipy.sparse.sparray | None:
        return self._method._sparse_form()

    def _stored_columns(self, which: Any) -> Array | None:
        return self._method._stored_columns(which)

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        spectrum = self._method._approximate_gram_spectrum(basis)
        if spectrum is None or self._method.model_shape == self.model_shape:
            return spectrum
        return spectrum.reshape(self.model_shape) if basis == "identity" else None


def _on_columns(product: Callable[[Array], Array], values: Array, given: Shape, to: Shape) -> Array:
    columns = np.ascontiguousarray(values).reshape(math.prod(given), -1).view(values.real.dtype)
    result = np.ascontiguousarray(product(columns)).view(values.dtype)
    return result.reshape(to + values.shape[len(given) :])
