"""What an error bar is put on: each cell, or linear functions of the model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..core._arrays import Array, as_array, is_complex
from ..core._foreign import as_operator
from ..core._matrix import Matrix
from ..core._operator import Operator
from ..core._shapes import shapes_meet
from ..linalg._coordinates import Coordinates, space
from ..linalg._sizes import MOST_ENTRIES
from ..objective._inputs import on_shapes
from ..objective._pieces import Box
from ._spaces import RealMatrix


class Quantity(NamedTuple):
    side: Coordinates  # These are the coordinates of its values.
    T: Operator | None = None
    matrix: Operator | None = None  # T, in the coordinates of the covariance

    @classmethod
    def read(cls, of: Any, models: Coordinates) -> Quantity:
        if of is None:
            return cls(models)
        weights = isinstance(of, np.ndarray | list | tuple) and np.shape(of) in (
            models.shape,
            (np.prod(models.shape),),
        )
        T = Matrix(as_array(of, "of").reshape(1, -1)) if weights else as_operator(of)
        if not shapes_meet(T.model_shape, models.shape):
            raise ValueError(
                f"of must take a model of shape {models.shape}, and it takes {T.model_shape}. For "
                "one weighted sum, pass the weights in the model's shape."
            )
        T, complex_model = on_shapes(T, models.shape), models.pairs or models.dtype.kind == "c"
        if T.real_linear and complex_model and not models.pairs:
            raise TypeError("of must be linear over the complex numbers, as this problem is.")
        complex_values = not T._real_data and (complex_model or is_complex(T))
        side = space(T.data_shape, complex_values, models.dtype.kind != "c")
        matrix = RealMatrix(T, models, side) if side.pairs or models.pairs or T.real_linear else T
        return cls(space((), complex_values, side.pairs) if weights else side, T, matrix)

    def interval(
        self,
        model: Array,
        std: Any,
        steps: Array | None,
        level: float,
        bounds: Box | None,
        bias: Any = 0,
    ) -> tuple[Any, Any]:
        """``steps`` is what one more count adds to each value, where the data are counts."""
        from scipy.special import ndtri

        if not (isinstance(level, float | np.floating) and 0 < level < 1):
            raise ValueError(f"level must be between 0 and 1, such as 0.95; not {level!r}.")
        centre = model if self.T is None else np.reshape(self.T @ model, self.side.shape)
        centre = centre - np.asarray(bias, centre.dtype)
        half = (z := float(ndtri((1 + level) / 2))) * std
        if is_complex(centre):  # The real and the imaginary part each have half the variance.
            half = half * (1 + 1j) / 2**0.5
        lower, upper = centre - half, centre + half
        if steps is not None and not is_complex(centre):
            # A higher rate has a larger variance, so that end is Wilson's (1927) and not Wald's.
            shift = (z**2 / 2 * steps.reshape(np.shape(centre))).astype(centre.dtype)
            beyond = np.abs(shift) + np.hypot(half, shift) - half
            lower, upper = lower - beyond * (shift < 0), upper + beyond * (shift > 0)
        if bounds is None or is_complex(centre):
            return lower, upper
        least, greatest = self._range(bounds, model)
        return np.clip(lower, least, greatest), np.clip(upper, least, greatest)

    def _range(self, bounds: Box, model: Array) -> tuple[Any, Any]:
        """The least and greatest values that the bounds allow."""
        ends = [
            np.broadcast_to(end, model.shape).astype(model.dtype)
            for end in (bounds.lower, bounds.upper)
        ]
        if self.T is None:
            return ends[0], ends[1]
        if (rows := self.T._sparse_form()) is None:
            if np.prod(self.T.shape, dtype=float) > MOST_ENTRIES:
                return -np.inf, np.inf
            rows = scipy.sparse.csr_array(self.T.to_dense())
        up, down = rows.multiply(rows > 0).tocsr(), rows.multiply(rows < 0).tocsr()
        for part in (up, down):  # A stored zero times an infinite bound would be NaN.
            part.eliminate_zeros()
        lower, upper = (end.ravel() for end in ends)
        shape = self.side.shape
        return (up @ lower + down @ upper).reshape(shape), (up @ upper + down @ lower).reshape(
            shape
        )
