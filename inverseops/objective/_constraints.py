"""Linear constraints on the model."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_array, as_generator, is_complex
from ..core._dottest import require_adjoint
from ..core._explicit import probed_column_squares
from ..core._foreign import as_operator
from ..core._labels import by_names, is_labelled
from ..core._matrix import Matrix
from ..core._operator import Operator
from ..core._parts import Diagonal
from ..core._shapes import Shape, shapes_meet
from ..linalg._factorisation import reciprocal
from ..linalg._sizes import KEPT_ENTRIES
from ._inputs import on_shapes, read_bounds
from ._pieces import Box

_FEASIBILITY_SECONDS = 5.0  # After this long, the solver itself is left to find out.
_DROPPED = 1e-8  # HiGHS takes entries near this size for zero.
_PROBES = 12  # These give the length of a row to a factor of two or so.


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
        plain = isinstance(C, list | tuple) or hasattr(C, "__array__")
        self._C = as_array(C, "C").copy() if plain and not hasattr(C, "matvec") else C
        self._labelled = copy.copy(C) if is_labelled(C) else None
        self._limits = lower, upper


class Limits(NamedTuple):
    """A constraint that has been read."""

    C: Operator
    box: Box

    def scaled(self, curvatures: float | Array) -> Limits:
        """With each row in units of the change that adds about 1 to a J of these curvatures."""
        scales = 1 / row_lengths(self.C, curvatures)
        box = Box(scales * self.box.lower, scales * self.box.upper)
        return Limits(Diagonal(scales) @ self.C, box)


def read_constraints(
    given: Any, shape: Shape, bounds: Box | None, check: bool, grid: Any = None
) -> tuple[Limits, ...]:
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    found = tuple(filter(None, (_read(each, shape, check, grid) for each in listed)))
    if found and not _is_one_reachable_row(found, bounds or Box(), shape):
        _require_feasible(found, bounds, shape)
    return found


def _read(given: Any, shape: Shape, check_adjoint: bool, grid: Any) -> Limits | None:
    if all(hasattr(given, name) for name in ("A", "lb", "ub")):  # SciPy's LinearConstraint
        given = Constraint(given.A, given.lb, given.ub)
    if not isinstance(given, Constraint):
        raise TypeError(
            f"constraints takes Constraint(C, lower, upper) or a list of them, not "
            f"{type(given).__name__}. For limits on the model itself, use bounds."
        )
    C = given._C if given._labelled is None else as_array(by_names(given._labelled, grid))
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
    return Limits(on_shapes(C, shape), box)


def row_lengths(C: Operator, curvatures: float | Array) -> Array:
    """Those of C, once each unknown is scaled to unit curvature. An empty row counts as 1."""
    C = C @ Diagonal(np.sqrt(reciprocal(np.broadcast_to(curvatures, C.model_shape))))
    if (rows := _entries(C)) is None:
        squares = probed_column_squares(C.H, _PROBES, as_generator(None))
    else:
        squares = rows.multiply(rows).sum(axis=1).reshape(C.data_shape)
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def _entries(C: Operator) -> Any:
    if (rows := C._sparse_form()) is None and C.shape[0] * C.shape[1] <= KEPT_ENTRIES:
        rows = C.to_dense()
    return None if rows is None else scipy.sparse.csr_array(rows)


def _is_one_reachable_row(found: Sequence[Limits], bounds: Box, shape: Shape) -> bool:
    """The commonest constraint needs no linear program, which would take longer than its fit."""
    (C, box), *others = found
    if others or C.shape[0] > 1:
        return False
    row = C._pull(np.ones(C.data_shape))
    ends = [
        row[row != 0] * np.broadcast_to(end, shape)[row != 0]
        for end in (bounds.lower, bounds.upper)
    ]
    return bool(
        np.all((np.minimum(*ends).sum() <= box.upper) & (box.lower <= np.maximum(*ends).sum()))
    )


def _require_feasible(found: Sequence[Limits], bounds: Box | None, shape: Shape) -> None:
    """HiGHS has absolute tolerances, so the rows, the columns and the limits are scaled first."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    def flat(box: Box, shape: Shape) -> Array:
        return np.array([np.broadcast_to(end, shape).ravel() for end in (box.lower, box.upper)])

    def inverse_peaks(A: Any, axis: int) -> Array:
        return reciprocal(abs(A).max(axis=axis).toarray().ravel(), 0.0, 1.0)

    known = [(A, flat(box, C.data_shape)) for C, box in found if (A := _entries(C)) is not None]
    if not known or np.prod(shape) > KEPT_ENTRIES:
        return
    A = scipy.sparse.vstack([rows for rows, _ in known], format="csr")
    A = A * (rows := inverse_peaks(A, 1))[:, None]
    A = A * (columns := inverse_peaks(A, 0))
    limits = rows * np.hstack([ends for _, ends in known])
    sides = flat(bounds or Box(), shape) / columns
    size = max(np.abs(np.clip(0, *ends)).max() for ends in (limits, sides)) or 1.0
    if np.any((A.data != 0) & (np.abs(A.data) < _DROPPED)):
        return
    verdict = milp(
        np.zeros(A.shape[1]),
        constraints=LinearConstraint(A, *(limits / size)),
        bounds=Bounds(*(sides / size)),
        options={"time_limit": _FEASIBILITY_SECONDS},
    )
    if verdict.status == 2:
        raise ValueError(
            f"The constraints are infeasible: no model meets all of them"
            f"{' and the bounds' * (bounds is not None)}. Loosen or remove one."
        )
