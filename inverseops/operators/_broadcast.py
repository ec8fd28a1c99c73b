"""Copies of one model, for each coil, band or frame."""

import math

import numpy as np
import scipy.sparse

from ..core._arrays import Array
from ..core._operator import Basis, Operator
from ..core._parts import Identity
from ..core._shapes import ShapeLike, as_shape

_FEW_COPIES = 32  # A sum of so few terms loses only a few units in the last place.


class Broadcast(Operator):
    """Repeat the model as ``numpy.broadcast_to`` does. The adjoint adds the copies up.

    Parameters
    ----------
    from_shape, to_shape : int or tuple of int
        New axes go in front, and an axis of length 1 may grow.

    Examples
    --------
    >>> import inverseops as iv
    >>> B = iv.Broadcast(3, (2, 3))
    >>> B @ [1, 2, 3]
    array([[1., 2., 3.],
           [1., 2., 3.]])
    >>> B.H @ [[1, 2, 3], [10, 20, 30]]
    array([11., 22., 33.])
    """

    _takes_batches = True

    def __init__(self, from_shape: ShapeLike, to_shape: ShapeLike) -> None:
        given, wanted = as_shape(from_shape, "from_shape"), as_shape(to_shape, "to_shape")
        padded = (1,) * (len(wanted) - len(given)) + given
        if len(given) > len(wanted) or any(
            n not in (1, size) for n, size in zip(padded, wanted, strict=True)
        ):
            raise ValueError(
                f"Cannot broadcast {given} to {wanted}: counted from the last axis, each length "
                "must be the same or 1. For a new axis that is not in front, give from_shape a 1 "
                "there and put a Reshape before it; to add copies up, use Broadcast(...).H."
            )
        super().__init__(given, wanted)
        self._axes = tuple(axis for axis, n in enumerate(padded) if n != wanted[axis])
        self._copies = self.shape[0] // self.shape[1]
        self._isometry = self._copies == 1

    def _matvec(self, model: Array) -> Array:
        data = np.empty(self.data_shape + model.shape[len(self.model_shape) :], model.dtype)
        data[...] = model
        return data

    def _rmatvec(self, data: Array) -> Array:
        # NumPy adds along an outer axis one term at a time, which single precision cannot bear.
        wide = np.result_type(data, np.float64) if self._copies > _FEW_COPIES else None
        sums = data.sum(self._axes, wide, keepdims=True)
        shape = self.model_shape + data.shape[len(self.data_shape) :]
        return sums.astype(data.dtype, copy=False).reshape(shape)

    def _gram_form(self) -> Operator:
        return self._copies * Identity(self.model_shape)

    def _norm_bound(self) -> float:
        return math.sqrt(self._copies)

    def _sparse_form(self) -> scipy.sparse.sparray:
        cells = np.arange(self.shape[1]).reshape(self.model_shape)
        columns = np.broadcast_to(cells, self.data_shape).flatten()
        entries = np.ones(columns.size), columns, np.arange(columns.size + 1)
        return scipy.sparse.csr_array(entries, shape=self.shape)

    def _gram_spectrum(self, basis: Basis) -> Array:
        return np.full((1,) * len(self.model_shape), float(self._copies))
