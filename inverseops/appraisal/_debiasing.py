"""A few weighted sums of a sparse model, at one solve each.

L1 makes every spike too small, and in a sum those errors add up. So the sum is estimated afresh,
under a Gaussian prior about the model: each spike may be wrong by its own size, and every cell
by what the noise or its neighbours could hide there.

References
----------
Zhang and Zhang (2014), Confidence intervals for low dimensional parameters in high dimensional
linear models.
"""

import numpy as np

from ..core._arrays import Array, at_precision, is_complex
from ..core._operator import Operator
from ..core._parts import Diagonal
from ..core._vectors import dot
from ..linalg._cg import Squares, cgls
from ..linalg._factorisation import reciprocal
from ..linalg._sizes import krylov_limit
from ..objective._problem import Problem
from ._diagonals import Survey
from ._spikes import hidden_spikes

_MOST_ROWS = 24  # Beyond this many sums, re-solves of the whole problem are the cheaper.
_LEFT = 1e-4  # A solve may leave this share of its gain. What it leaves only widens the interval.


def suits_debiasing(problem: Problem, T: Operator) -> bool:
    few = T.shape[0] <= _MOST_ROWS and not (is_complex(T) or is_complex(problem))
    return (
        few
        and problem.has_sparse_unknowns
        and not (problem.constraints or problem.exact_fit or problem.basis)
    )


def debiased(
    problem: Problem, x: Array, T: Operator, variance: float, survey: Survey
) -> tuple[Array, Array]:
    """What to add to each entry of T @ model, and the std of the result."""
    x, problem = at_precision(x, float), problem.in_double()
    squares = problem.with_gaussian_errors(x)
    spread = np.hypot(x, hidden_spikes(squares.relaxed(), x, variance, survey)) / variance**0.5
    system = squares.system(squares.misfit)
    spread = np.sqrt(spread**2 + reciprocal(system.diagonal(system.weights)))
    if problem.has_counts:  # Counts that are predicted too low would be trusted too much.
        A, b = squares.least_squares()
        start = x + spread * _damped(A @ Diagonal(spread), b - A._push(x))[0]
        squares = problem.with_gaussian_errors(np.maximum(start, x))
    A, b = squares.least_squares()
    residual, found = b - A._push(x), []
    for row in survey.each(T.rmatmat(np.eye(T.shape[0])).T, "debiasing"):
        weights, squared = _damped(Diagonal(spread) @ A.H, spread * row.reshape(x.shape))
        found.append((dot(weights, residual), (variance * squared) ** 0.5))
    shifts, std = np.transpose(found)
    return shifts, std


def _damped(A: Operator, b: Array) -> tuple[Array, float]:
    """The z that minimises ‖A z − b‖² + ‖z‖², and that minimum."""
    z, r, system = np.zeros(A.model_shape), [-b], Squares([A], [1.0], 1.0)
    for count, (gain, _, _) in enumerate(cgls(system, z, r), 1):
        if count * gain <= _LEFT * system.total(r, z) or count == krylov_limit(min(A.shape)):
            break
    return z, system.total(r, z)
