"""Linear constraints on the model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_array, is_complex
from ..core._dottest import require_adjoint
from ..core._foreign import as_operator
from ..core._matrix import Matrix
from ..core._operator import Operator
from ..core._parts import Diagonal
from ..core._shapes import Shape, shapes_meet
from ..linalg._scaling import Block
from ..linalg._sizes import KEPT_ENTRIES
from ._inputs import on_shapes, read_bounds
from ._pieces import Box

_FEASIBILITY_SECONDS = 5.0  # after which the solver itself is left to find out


class Constraint:
    """lower ≤ C m ≤ upper, for the keyword ``constraints``; an equality where the two are equal.

    Parameters
    ----------
    C : operator, matrix or array
        An array of the model's shape is one weighted sum.
    lower, upper : float or array, optional

    Examples
    --------
    >>> import numpy as np, inverseops as iv
    >>> sums_to_one = iv.Constraint(np.ones(2), 1, 1)
    >>> iv.invert(np.eye(2), [2, 1], mu=0, constraints=sums_to_one).model.round(3) + 0
    array([1., 0.])
    """

    def __init__(
        self, C: Any, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> None:
        if lower is None and upper is None:
            raise ValueError("A Constraint needs lower or upper; for an equality, both.")
        self._C = as_array(C, "C").copy() if isinstance(C, np.ndarray | list | tuple) else C
        self._limits = lower, upper


class Limits(NamedTuple):
    """A constraint, with its rows scaled to about unit length."""

    C: Operator
    box: Box

    @property
    def equal(self) -> Array:
        return np.broadcast_to(self.box.lower == self.box.upper, self.C.data_shape)


def read_constraints(
    given: Any, shape: Shape, bounds: Box | None, check: bool
) -> tuple[Limits, ...]:
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    found = tuple(filter(None, (_read(each, shape, check) for each in listed)))
    if found:
        _require_feasible(found, bounds, shape)
    return found


def _read(given: Any, shape: Shape, check_adjoint: bool) -> Limits | None:
    if all(hasattr(given, name) for name in ("A", "lb", "ub")):  # SciPy's LinearConstraint
        given = Constraint(given.A, given.lb, given.ub)
    if not isinstance(given, Constraint):
        raise TypeError(
            f"constraints takes Constraint(C, lower, upper) or a list of them, not "
            f"{type(given).__name__}. For limits on the model itself, use bounds."
        )
    C = given._C
    one_row = isinstance(C, np.ndarray) and (C.shape == shape or C.ndim == 1)
    C = Matrix(C.reshape(1, -1)) if one_row else as_operator(C)
    if not shapes_meet(C.model_shape, shape) or is_complex(C):
        raise ValueError(
            f"A Constraint's C must be real and take a model of shape {shape}; this one is "
            f"{C.dtype} and takes {C.model_shape}."
        )
    if check_adjoint:
        require_adjoint(C)
    if (box := read_bounds(given._limits, C.data_shape, float)) is None:
        return None
    C = on_shapes(C, shape)
    scales = 1 / _row_lengths(C)
    return Limits(Diagonal(scales) @ C, Box(scales * box.lower, scales * box.upper))


def _row_lengths(C: Operator) -> Array:
    if (rows := _entries(C)) is None:
        return np.broadcast_to(Block(C).row_squares ** 0.5, C.data_shape)
    lengths = np.sqrt(rows.multiply(rows).sum(axis=1)).reshape(C.data_shape)
    return np.where(lengths > 0, lengths, 1.0)


def _entries(C: Operator) -> Any:
    if (rows := C._sparse_form()) is None and C.shape[0] * C.shape[1] <= KEPT_ENTRIES:
        rows = C.to_dense()
    return None if rows is None else scipy.sparse.csr_array(rows)


def _require_feasible(found: Sequence[Limits], bounds: Box | None, shape: Shape) -> None:
    from scipy.optimize import Bounds, LinearConstraint, milp

    def flat(box: Box, shape: Shape) -> list[Array]:
        return [np.broadcast_to(side, shape).ravel() for side in (box.lower, box.upper)]

    known = [(rows, C, box) for C, box in found if (rows := _entries(C)) is not None]
    if not known or np.prod(shape) > KEPT_ENTRIES:
        return
    rows = [LinearConstraint(A, *flat(box, C.data_shape)) for A, C, box in known]
    limits = Bounds(*flat(bounds or Box(), shape))
    options = {"time_limit": _FEASIBILITY_SECONDS}
    if milp(np.zeros(np.prod(shape)), constraints=rows, bounds=limits, options=options).status == 2:
        raise ValueError(
            f"The constraints are infeasible: no model meets all of them"
            f"{' and the bounds' * (bounds is not None)}. Loosen or remove one."
        )
