"""One 1-D operator on every line of an array."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..core._algebra import Composite
from ..core._arrays import Array
from ..core._foreign import as_operator
from ..core._operator import Basis, Operator
from ..core._parts import Identity
from ..core._shapes import Shape, ShapeLike, as_axis, as_shape
from ..core._stacks import Kronecker


class AlongAxis(Composite):
    """G on every line of an array, as ``numpy.apply_along_axis(G.matvec, axis, m)``.

    The lines make one problem, so a penalty may couple them. They reach G as one batch.

    Parameters
    ----------
    G : operator
        Its model has one axis, of length ``shape[axis]``.
    shape : int or tuple of int
        The shape of the whole model. In the data, ``G.data_shape`` takes the place of ``axis``.
    axis : int

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.AlongAxis([[1, 1, 1]], (2, 3), axis=1) @ [[1, 2, 3], [10, 20, 30]]
    array([[ 6.],
           [60.]])
    """

    def __init__(self, G: Any, shape: ShapeLike, axis: int = -1) -> None:
        G, shape = as_operator(G), as_shape(shape)
        axis = as_axis(axis, shape)
        if G.model_shape != (shape[axis],):
            fitting = [a for a, n in enumerate(shape) if (n,) == G.model_shape]
            advice = f"Did you mean axis={fitting[0]}?" if fitting else "Build it for one line."
            raise ValueError(
                f"The lines along axis {axis} of {shape} have shape ({shape[axis]},), but "
                f"{G._caption()} takes {G.model_shape}. {advice}"
            )
        before, after = shape[:axis], shape[axis + 1 :]
        self._inner, self._axis, self._before = G, axis, math.prod(before)
        # The same matrix as I ⊗ G ⊗ I, which knows its structure but copies more in a product.
        self._whole = Kronecker(Identity(self._before), Kronecker(G, Identity(math.prod(after))))
        super().__init__([self._whole], shape, before + G.data_shape + after)
        self._take_real_sides_from_chain()
        self._isometry = G._isometry

    def _matvec(self, model: Array) -> Array:
        G, batch = self._inner, model.shape[len(self.model_shape) :]
        return self._on_lines(G._push, model, G.model_shape).reshape(self.data_shape + batch)

    def _rmatvec(self, data: Array) -> Array:
        G, batch = self._inner, data.shape[len(self.data_shape) :]
        return self._on_lines(G._pull, data, G.data_shape).reshape(self.model_shape + batch)

    def _on_lines(self, product: Callable[[Array], Array], values: Array, line: Shape) -> Array:
        lines = values.reshape(self._before, math.prod(line), -1).swapaxes(0, 1)
        results = product(np.ascontiguousarray(lines).reshape(*line, -1))
        return np.ascontiguousarray(results.reshape(-1, *lines.shape[1:]).swapaxes(0, 1))

    def _gram_form(self) -> Operator | None:
        gram = self._inner._gram_form()
        return None if gram is None else AlongAxis(gram, self.model_shape, self._axis)

    def _norm_bound(self) -> float | None:
        return self._inner._norm_bound()

    def _sparse_form(self) -> scipy.sparse.sparray | None:
        return self._whole._sparse_form()

    def _diagonal_form(self, basis: Basis) -> Array | None:
        square = self.model_shape == self.data_shape
        return self._spread(self._inner._diagonal_form(basis)) if square else None

    def _gram_spectrum(self, basis: Basis) -> Array | None:
        return self._spread(self._inner._gram_spectrum(basis))

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        return self._spread(self._inner._approximate_gram_spectrum(basis))

    def _spread(self, spectrum: Array | None) -> Array | None:
        """A line's spectrum is that of the array, constant along the other axes."""
        shape = [-1 if axis == self._axis else 1 for axis in range(len(self.model_shape))]
        return None if spectrum is None else spectrum.reshape(shape)

    def _caption(self) -> str:
        return f"AlongAxis({self._inner._caption()}, axis={self._axis})"
