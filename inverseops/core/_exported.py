"""What an operator's views in JAX and in PyTorch share: shapes, types and the product itself."""

import math
from typing import Any

import numpy as np

from ._arrays import Array, as_array, dtype_at_precision, is_complex, working_dtype
from ._operator import Operator
from ._shapes import Shape, shape_advice, shapes_meet


class Exported:
    """G as a function of another library's arrays. Inside, they are columns: (size, k)."""

    def __init__(self, G: Operator) -> None:
        self._inverseops_operator = G

    def _layout(self, shape: Shape, given: Any) -> tuple[Shape, np.dtype[Any], np.dtype[Any]]:
        """The shape of the result, and the types in which the input and the result are held."""
        G, dtype = self._inverseops_operator, working_dtype(given)
        if shape != G.model_shape and shape[:-1] in (G.model_shape, (G.shape[1],)):
            batch = shape[-1:]
        elif shapes_meet(shape, G.model_shape):
            batch = ()
        else:
            raise ValueError(
                f"{G._caption()} takes shape {G.model_shape}, not {shape}. A batch goes on the "
                f"last axis, or through vmap. {shape_advice(shape, G.model_shape)}"
            )
        if dtype.kind == "c" and G._refuses_complex:
            raise TypeError(f"{G._caption()} takes a real model, not a complex one.")
        complex_data = not G._real_data and (dtype.kind == "c" or is_complex(G))
        returned = dtype_at_precision(complex if complex_data else float, dtype)
        return G.data_shape + batch, dtype, returned

    def _columns(self, shape: Shape) -> tuple[int, int]:
        size = self._inverseops_operator.shape[1]
        return size, math.prod(shape) // size

    def __repr__(self) -> str:
        return f"<differentiable {self._inverseops_operator._caption()}>"


def product(G: Operator, adjoint: bool, dtype: np.dtype[Any], columns: Any) -> Array:
    """G or Gᴴ on each column. The gradient for a real input is the real part of the adjoint."""
    values = as_array(columns)
    if values.shape[1] == 1:  # most operators are quickest on one vector
        result = G.rmatvec(values) if adjoint else G.matvec(values)
    else:
        result = G.rmatmat(values) if adjoint else G.matmat(values)
    return np.ascontiguousarray(result if dtype.kind == "c" else result.real, dtype)
