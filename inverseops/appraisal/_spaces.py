"""Into and out of the coordinates in which every operator of a problem is a matrix."""

from typing import Any

import numpy as np

from ..core._arrays import Array, dtype_at_precision, is_complex
from ..core._operator import Basis, Operator
from ..core._shapes import Shape
from ..linalg._coordinates import Coordinates
from ..operators._bases import OnRealColumns


def read_index(index: Any, shape: Shape) -> int:
    """The flat position of one cell, given by its indices or by that position."""
    parts = np.atleast_1d(index)
    if parts.dtype.kind not in "iu" or parts.shape not in ((1,), (len(shape),)):
        raise TypeError(
            f"index must name one cell of a model of shape {shape}, by a whole number for each "
            f"axis or by its flat position; not {index!r}."
        )
    limits = np.array(shape if len(parts) > 1 else [np.prod(shape)])
    if ((parts >= limits) | (parts < -limits)).any():
        raise IndexError(f"index {index!r} is outside a model of shape {shape}.")
    return int(np.ravel_multi_index(tuple(parts.astype(int) % limits), tuple(limits)))


class RealMatrix(OnRealColumns):
    """An operator of a real-linear problem, as a real matrix on real and imaginary parts."""

    def __init__(self, inner: Operator, source: Coordinates, target: Coordinates) -> None:
        takes, gives = ((side.size,) if side.pairs else side.shape for side in (source, target))
        super().__init__(takes, gives)
        self._inner, self._source, self._target = inner, source, target
        self._operands = (inner,)

    def _apply(self, models: Array) -> Array:
        return _flat(self._inner._push(self._source.restore(models)), self._target)

    def _apply_transpose(self, data: Array) -> Array:
        return _flat(self._inner._pull(self._target.restore(data)), self._source)

    def _gram_spectrum(self, basis: Basis) -> Array | None:
        usable = self._inner._real_model or not is_complex(self._inner)
        return self._inner._gram_spectrum(basis) if usable and not self._source.pairs else None


class Derived(Operator):
    """A matrix in coordinates, as an operator on the user's arrays.

    It works in double precision whatever it is given, since inverses amplify rounding.
    """

    _takes_batches = True

    def __init__(
        self, name: str, inner: Operator, source: Coordinates, target: Coordinates, real: bool
    ) -> None:
        """``real`` says that the problem is linear over the reals only."""
        dtype = complex if source.pairs or target.pairs else inner.dtype
        super().__init__(source.shape, target.shape, dtype, real_linear=real)
        self._name, self._inner, self._source, self._target = name, inner, source, target
        self._real_model, self._real_data = real and not source.pairs, real and not target.pairs

    def _through(self, A: Operator, values: Array, source: Coordinates, to: Coordinates) -> Array:
        result = A @ (_flat(values, source) if self.real_linear else source.flatten(values))
        flat = result.reshape(-1, *values.shape[len(source.shape) :])
        return to.restore(
            flat, dtype_at_precision(complex if to.pairs else flat.dtype, values.dtype)
        )

    def _matvec(self, model: Array) -> Array:
        return self._through(self._inner, model, self._source, self._target)

    def _rmatvec(self, data: Array) -> Array:
        return self._through(self._inner.H, data, self._target, self._source)

    @property
    def _roundoff(self) -> float:
        return self._inner._roundoff

    def _caption(self) -> str:
        return self._name


def _flat(batch: Array, side: Coordinates) -> Array:
    return side.flatten(batch if side.pairs else batch.real)
