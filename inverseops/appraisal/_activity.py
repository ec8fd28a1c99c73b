"""Which bounds, constraints and corners of a penalty are active at a solution.

Some algorithms reach a limit only in the limit. So a gap counts as closed when it is far less than
the standard deviation of that cell or that row, which no choice of units or baseline can change.
"""

import math
from functools import cached_property

import numpy as np

from ..core._arrays import Array, as_generator, at_precision
from ..core._explicit import probed_column_squares
from ..core._operator import Operator
from ..core._parts import Diagonal
from ..inversion._result import Result
from ..linalg._factorisation import reciprocal
from ..linalg._scaling import RowBlock
from ..objective._constraints import row_lengths
from ..objective._losses import L2
from ..objective._pieces import Piece, stacked
from ..objective._problem import Problem
from ..operators._sampling import Sampling

_NEAR = 0.02  # A gap of this many standard deviations is closed.
_NEGLIGIBLE = 1e-4  # A cell's gap must also be below this share of the largest value.
_PROBES = 12  # These give a prior's variance to a factor of two or so.


class Activity:
    """A is the whitened and weighted G, and the ``penalty`` includes its mu."""

    def __init__(self, result: Result, problem: Problem, A: Operator, penalty: list[Piece]) -> None:
        self._result, self._problem, self._A = result, problem, A
        sparse = [p for p in penalty if (p.loss._power or 2) <= 1 and problem.basis is None]
        self._cornered = [piece.diagonal > 0 for piece in sparse if piece.diagonal is not None]
        self._smooth = [piece for piece in penalty if piece.quadratic]
        self._noise = 1.0 if problem.errors_known else result.chi2**0.5

    @cached_property
    def _curvatures(self) -> Array:
        """Roughly, one over the variance of each cell if all the others were known."""
        problem = self._problem
        total = RowBlock(self._A).heavy_rows[1].column_squares()
        if problem.basis is None:
            total = total + sum(RowBlock(p.operator).column_squares(p.weight) for p in self._smooth)
        elif self._smooth:
            variances = probed_column_squares(problem.basis.H, _PROBES, as_generator(None))
            precision = RowBlock(stacked(self._smooth) @ problem.basis.H).column_squares()
            total = total + precision * reciprocal(variances) ** 2
        return np.broadcast_to(total, self._result.model.shape)

    def held(self, x: Array) -> Array:
        """The cells on a bound or at the corner of a sparse penalty."""
        model, problem = self._result.model, self._problem
        held, bounds = np.zeros(model.shape, bool), problem.bounds
        if bounds is None and not self._cornered:
            return held
        gains = np.sqrt(self._curvatures)
        closed = _NEGLIGIBLE * np.max(gains * np.abs(model if problem.basis else x))
        closed = min(closed, math.inf if self._result._exact_fit else _NEAR * self._noise)
        if bounds is not None:
            size = np.abs(model if problem.reference is None else problem.reference)
            gap = np.minimum(model - bounds.lower, bounds.upper - model)
            held |= gap <= np.maximum(8 * np.spacing(size), closed * reciprocal(gains))
        for penalised in self._cornered:
            held |= (gains * np.abs(x) <= closed) & penalised
        return held

    def ties(self, stiffness: float) -> list[Piece]:
        """Stiff squares in the place of the constraints that bind."""
        pieces, model = [], at_precision(self._result.model, float)
        for (C, box), limit in zip(self._problem.constraints, self._problem.limits, strict=True):
            v, std = C._push(model), row_lengths(C, self._curvatures)
            rounding = 8 * np.finfo(self._result.model.dtype).eps * np.abs(v)
            gap = np.minimum(v - box.lower, box.upper - v)
            if (binds := gap <= _NEAR * self._noise * std + rounding).any():
                tie = Sampling(binds.shape, binds) @ Diagonal(stiffness / std) @ limit.operator
                pieces.append(Piece(L2(), 1.0, tie))
        return pieces
