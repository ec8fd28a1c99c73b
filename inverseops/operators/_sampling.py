"""Keeping some of the samples."""

import math
from typing import Any, Final

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..core._arrays import Array, describe_entries, without_wrappers
from ..core._operator import Basis, Operator
from ..core._parts import Diagonal
from ..core._shapes import Shape, ShapeLike, as_axis, as_shape
from ..core._threads import in_parallel

_LARGE = 20_000  # entries from which threads and gathers pay
_UNCHECKED: Final = "wrap"  # the indices are in range, and this mode spends least on checking them


class Sampling(Operator):
    """d_i = m[indices_i]. The adjoint puts samples back among zeros, and repeats add up.

    Parameters
    ----------
    shape : int or tuple of int
    indices : array of int or bool
        Integer indices or a boolean mask along ``axis``; negative indices count from the end.
        A mask of the whole shape gives flat data in C order, as ``model[mask]`` does.
    axis : int

    Examples
    --------
    >>> import inverseops as iv
    >>> T = iv.Sampling(4, [1, 1, 3])
    >>> T @ [10, 20, 30, 40]
    array([20., 20., 40.])
    >>> T.H @ [1, 2, 5]
    array([0., 3., 0., 5.])
    """

    _picks = "some"

    def __init__(self, shape: ShapeLike, indices: ArrayLike, axis: int = -1) -> None:
        shape = as_shape(shape)
        axis = as_axis(axis, shape)
        given = np.atleast_1d(np.asarray(without_wrappers(indices, "indices")))
        self._flattens = given.dtype == bool and given.shape == shape and len(shape) > 1
        # The shape in which the samples lie along one axis.
        self._layout = (given.size,) if self._flattens else shape
        self._axis = 0 if self._flattens else axis
        self._indices = _as_indices(given.ravel() if self._flattens else given, self._layout, axis)
        self._repeats = int(np.bincount(self._indices).max())
        data_shape = list(self._layout)
        data_shape[self._axis] = self._indices.size
        super().__init__(shape, data_shape)
        self._isometry = self._repeats == 1 and self.shape[0] == self.shape[1]
        self._selection: Any = (*[slice(None)] * self._axis, self._indices)

    def _matvec(self, model: Array) -> Array:
        if model.size >= _LARGE and self._axis:
            return _take(model, self._indices, self._axis)
        return model.take(self._indices, None if self._flattens else self._axis, None, _UNCHECKED)

    def _rmatvec(self, data: Array) -> Array:
        if data.size >= _LARGE and self._axis and self._repeats == 1:
            # Scattering along an inner axis is slow, so gather from the data and one zero.
            zero = np.zeros_like(data.take([0], self._axis))
            sources = self._memoised("sources", self._sources)
            return _take(np.concatenate([data, zero], self._axis), sources, self._axis)
        model = self._scatter(data, self._layout)
        return model.reshape(self.model_shape) if self._flattens else model

    def _matmat(self, models: Array) -> Array:
        return models.reshape(*self._layout, -1).take(self._indices, self._axis)

    def _rmatmat(self, data: Array) -> Array:
        return self._scatter(data, (*self._layout, data.shape[-1])).reshape(*self.model_shape, -1)

    def _scatter(self, data: Array, shape: Shape) -> Array:
        if self._repeats > 1 and len(shape) > 1:  # np.add.at is quick along a lone axis only
            rows = np.moveaxis(data, self._axis, 0)
            adder = self._memoised(data.dtype.char, lambda: self._adder(data.dtype))
            sums = (adder @ rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:])
            return np.ascontiguousarray(np.moveaxis(sums, 0, self._axis))
        model = np.zeros(shape, data.dtype)
        if self._repeats > 1:
            np.add.at(model, self._selection, data)
        else:
            model[self._selection] = data
        return model

    def _sources(self) -> Array:
        """For each sample its place among the data, or one past them if it is not kept."""
        sources = np.full(self._layout[self._axis], self._indices.size)
        sources[self._indices] = np.arange(self._indices.size)
        return sources

    def _adder(self, dtype: np.dtype[Any]) -> scipy.sparse.sparray:
        count = self._indices.size
        entries = np.ones(count, dtype), (self._indices, np.arange(count))
        return scipy.sparse.csr_array(entries, shape=(self._layout[self._axis], count))

    def _counts(self) -> Array:
        """How often each sample is taken: the diagonal of the Gram."""
        counts = np.bincount(self._indices, minlength=self._layout[self._axis]).astype(float)
        if self._flattens:
            return counts.reshape(self.model_shape)
        return counts.reshape([-1 if a == self._axis else 1 for a in range(len(self._layout))])

    def _gram_form(self) -> Operator:
        return Diagonal(np.broadcast_to(self._counts(), self.model_shape))

    def _norm_bound(self) -> float:
        return math.sqrt(self._repeats)

    def _sparse_form(self) -> scipy.sparse.sparray:
        columns = self._matvec(np.arange(self.shape[1]).reshape(self.model_shape)).ravel()
        entries = np.ones(columns.size), columns, np.arange(columns.size + 1)
        return scipy.sparse.csr_array(entries, shape=self.shape)

    def _gram_spectrum(self, basis: Basis) -> Array | None:
        every_sample_alike = self.shape[0] == self._repeats * self.shape[1]
        if basis == "identity" or every_sample_alike:
            return self._approximate_gram_spectrum(basis)
        return None

    def _approximate_gram_spectrum(self, basis: Basis) -> Array:
        if basis == "identity":
            return self._counts()
        return np.full((1,) * len(self.model_shape), self.shape[0] / self.shape[1])


def _take(values: Array, indices: Array, axis: int) -> Array:
    """Along an axis other than the first, which the threads share out."""
    out = np.empty((*values.shape[:axis], indices.size, *values.shape[axis + 1 :]), values.dtype)
    in_parallel(
        lambda a, b: values[a:b].take(indices, axis, out[a:b], _UNCHECKED), len(out), out.size
    )
    return out


def _as_indices(given: Array, shape: Shape, axis: int) -> Array:
    length = shape[axis if len(shape) > 1 else 0]
    if given.dtype == bool:
        if given.shape != (length,):
            raise ValueError(
                f"A mask must have the whole shape {shape}, or the length {length} of axis {axis}; "
                f"this one has shape {given.shape}."
            )
        given = np.flatnonzero(given)
    if given.size == 0:
        raise ValueError("Sampling must keep at least one sample, and these indices keep none.")
    if given.dtype.kind not in "iu":
        raise TypeError(
            f"indices must be integers or a boolean mask, not {given.dtype}. Convert them with "
            ".astype(int) or .astype(bool); for positions between samples, use Interpolation."
        )
    if given.ndim != 1:
        raise ValueError(
            f"indices must have one axis, not shape {given.shape}. To pick cells anywhere, pass a "
            f"boolean mask of shape {shape}."
        )
    outside = (given < -length) | (given >= length)
    if outside.any():
        raise ValueError(
            f"indices has {describe_entries(outside, 'out-of-range')}: axis {axis} of shape "
            f"{shape} runs from 0 to {length - 1}, not to {given[outside][0]}."
        )
    return given.astype(np.intp) % length  # left writable, or take() would copy it each time
