"""Arrays as flat double-precision vectors, and operators as matrices on those vectors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core._arrays import Array, at_precision, is_complex
from ..core._explicit import ENTRIES_PER_BATCH
from ..core._operator import Operator
from ..core._shapes import Shape


@dataclass(frozen=True)
class Coordinates:
    """With ``pairs``, a complex entry counts as two reals, so a real-linear map has a matrix."""

    shape: Shape
    dtype: np.dtype[Any]
    pairs: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (2 if self.pairs else 1)

    def flatten(self, array: Array) -> Array:
        """A vector, or columns if ``array`` is a batch."""
        flat = at_precision(array.reshape(-1, *array.shape[len(self.shape) :]), float)
        return np.concatenate([flat.real, flat.imag]) if self.pairs else flat

    def spread(self, weights: float | Array) -> Array:
        """One real weight for each coordinate."""
        flat = np.broadcast_to(weights, self.shape).ravel()
        return np.tile(flat, 2) if self.pairs else flat

    def restore(self, vector: Array, dtype: Any = None) -> Array:
        if self.pairs:
            real, imaginary = np.split(vector, 2)
            vector = real + 1j * imaginary
        shaped = vector.reshape(self.shape + vector.shape[1:])
        return np.ascontiguousarray(shaped, dtype or np.result_type(shaped, self.dtype))


def space(shape: Shape, complex_values: bool, real_linear: bool = False) -> Coordinates:
    dtype = np.dtype(complex if complex_values else float)
    return Coordinates(shape, dtype, real_linear and complex_values)


def spaces(operators: Sequence[Operator], dtype: Any) -> tuple[Coordinates, list[Coordinates]]:
    """Coordinates for unknowns of type ``dtype``, and for what each operator makes of them."""
    real_linear = any(A.real_linear for A in operators)
    unknowns = space(operators[0].model_shape, dtype.kind == "c", real_linear)
    return unknowns, [
        space(A.data_shape, not A._real_data and (dtype.kind == "c" or is_complex(A)), real_linear)
        for A in operators
    ]


def dense(A: Operator) -> Array:
    """The matrix of an operator that is linear over the complex numbers."""
    return matrix(A, space(A.model_shape, is_complex(A)), space(A.data_shape, is_complex(A)))


def matrix(A: Operator, unknowns: Coordinates, images: Coordinates) -> Array:
    """A's matrix, from its rows or its columns, whichever are fewer. It may be read-only."""
    if not (A.real_linear or unknowns.pairs or images.pairs) and (
        (stored := A._stored_columns(slice(None))) is not None
    ):
        return stored
    if images.size < unknowns.size:
        return matrix(A.H, images, unknowns).conj().T
    width = max(1, ENTRIES_PER_BATCH // max(max(node.shape) for node in A._all_nodes()))
    blocks = []
    for start in range(0, unknowns.size, width):
        units = np.eye(unknowns.size, min(width, unknowns.size - start), -start)
        batch = unknowns.restore(units, complex if unknowns.pairs else float)
        blocks.append(images.flatten(A._push(batch)))
    return np.hstack(blocks)
