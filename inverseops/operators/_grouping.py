"""Laying an array out with one group to a column."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse

from ..core._arrays import Array
from ..core._memory import require_memory
from ..core._operator import Basis, Operator
from ..core._shapes import Shape


class Grouping(Operator):
    """Each entry goes to its flat ``places``; short groups are padded with zeros."""

    _takes_batches = True

    def __init__(self, places: Array, data_shape: Shape) -> None:
        super().__init__(places.shape, data_shape)
        self._places = places.ravel()

    @classmethod
    def along(cls, shape: Shape, axes: tuple[int, ...]) -> Grouping:
        order = [*axes, *(axis for axis in range(len(shape)) if axis not in axes)]
        places = np.arange(math.prod(shape)).reshape([shape[axis] for axis in order])
        members = math.prod(shape[axis] for axis in axes)
        return cls(places.transpose(np.argsort(order)), (members, places.size // members))

    @classmethod
    def by_labels(cls, labels: Array) -> Grouping:
        _, group, sizes = np.unique(labels.ravel(), return_inverse=True, return_counts=True)
        advice = "Give the largest groups a GroupL1 of their own, with Sampling for its W."
        require_memory(64.0 * sizes.max() * len(sizes), "GroupL1 on such uneven groups", advice)
        order, member = np.argsort(group, kind="stable"), np.empty_like(group)
        member[order] = np.arange(group.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        places = (member * len(sizes) + group).reshape(labels.shape)
        return cls(places, (int(sizes.max()), len(sizes)))

    def _matvec(self, model: Array) -> Array:
        batch = model.shape[len(self.model_shape) :]
        data = np.zeros((self.shape[0], *batch), model.dtype)
        data[self._places] = model.reshape(-1, *batch)
        return data.reshape(self.data_shape + batch)

    def _rmatvec(self, data: Array) -> Array:
        batch = data.shape[len(self.data_shape) :]
        return data.reshape(-1, *batch)[self._places].reshape(self.model_shape + batch)

    def _gram_spectrum(self, basis: Basis) -> Array:
        return np.ones((1,) * len(self.model_shape))

    def _norm_bound(self) -> float:
        return 1.0

    def _sparse_form(self) -> scipy.sparse.sparray:
        entries = np.ones(self.shape[1]), (self._places, np.arange(self.shape[1]))
        return scipy.sparse.csr_array(entries, self.shape)
