"""Arrays as flat double-precision vectors, and operators as matrices on those vectors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core._arrays import Array, dtype_at_precision, is_complex
from ..core._operator import Operator
from ..core._shapes import Shape

_ENTRIES_PER_BLOCK = 2**22


@dataclass(frozen=True)
class Coordinates:
    """With ``pairs``, a complex entry counts as two reals, so a real-linear map has a matrix."""

    shape: Shape
    dtype: np.dtype[Any]
    pairs: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (2 if self.pairs else 1)

    @property
    def wide(self) -> np.dtype[Any]:
        return dtype_at_precision(self.dtype, float)

    def flatten(self, array: Array) -> Array:
        """A vector, or columns if ``array`` is a batch."""
        flat = array.reshape(-1, *array.shape[len(self.shape) :])
        flat = flat.astype(dtype_at_precision(flat.dtype, float), copy=False)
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
        return np.ascontiguousarray(shaped, dtype or self.dtype)


def spaces(
    operators: list[Operator], dtype: np.dtype[Any], complex_targets: bool = False
) -> tuple[Coordinates, list[Coordinates]]:
    """Coordinates for unknowns of type ``dtype``, and for what each operator makes of them."""
    real_linear = any(A.real_linear for A in operators)
    unknowns = Coordinates(operators[0].model_shape, dtype, real_linear and dtype.kind == "c")
    images = []
    for A in operators:
        complex_image = complex_targets or (
            not A._real_data and (dtype.kind == "c" or is_complex(A))
        )
        kind = dtype_at_precision(complex if complex_image else float, dtype)
        images.append(Coordinates(A.data_shape, kind, real_linear and complex_image))
    return unknowns, images


def matrix(A: Operator, unknowns: Coordinates, images: Coordinates) -> Array:
    """A's matrix, from its rows or its columns, whichever are fewer."""
    if images.size < unknowns.size:
        return matrix(A.H, images, unknowns).conj().T
    width = max(1, _ENTRIES_PER_BLOCK // max(max(node.shape) for node in A._all_nodes()))
    blocks = []
    for start in range(0, unknowns.size, width):
        units = np.eye(unknowns.size, min(width, unknowns.size - start), -start)
        batch = unknowns.restore(units, complex if unknowns.pairs else float)
        blocks.append(images.flatten(A._push_batch(batch)))
    return np.hstack(blocks)
