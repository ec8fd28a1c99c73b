"""Which posterior suits which system."""

from dataclasses import replace

import numpy as np

from ..core._arrays import Array, dtype_at_precision, is_complex
from ..core._memory import require_memory
from ..core._multiplier import pseudo_inverse
from ..core._operator import Operator
from ..core._parts import Diagonal, Identity
from ..inversion._spectral import _expansion
from ..objective._coordinates import Coordinates
from ..objective._problem import Problem
from ..operators._sampling import Sampling
from ..solvers._expansions import in_transform_basis, penalty_covariance
from ._data_space import in_data_space
from ._diagonals import SMALL
from ._iterative import Iterative, Unpenalised, iterative_kriging
from ._linearisation import System
from ._posterior import MOST_ENTRIES, Factored, Posterior, in_model_space
from ._transform import Diagonalised, by_transform

_TINY = 1000  # unknowns that take no time to factor, so that the more accurate route wins
_VANISHING = 1e-4  # ‖W‖ / ‖A‖ that stands in for an exact fit


def posterior_of(system: System) -> Posterior:
    """The cheapest exact route, or else the iterative one."""
    if (diagonalised := by_transform(system)) is not None:
        return diagonalised
    rows, columns = system.A.shape
    if system.C is not None:
        own_root = any(hasattr(node, "_square_root") for node in system.C._all_nodes())
        by_root = rows > min(columns, SMALL) or (own_root and columns <= 2 * _TINY)
        if by_root and (rooted := system.with_square_root()) is not None:
            return posterior_of(rooted)
        if rows <= SMALL:
            return in_data_space(system, system.C, None)
        return iterative_kriging(system, system.C)

    if system.W is None:
        if columns <= SMALL or rows * columns <= MOST_ENTRIES / 2:
            return in_model_space(system)
        if rows <= SMALL:
            identity = Identity(system.A.model_shape)
            return in_data_space(replace(system, exact_fit=True), identity, None)
        return Unpenalised(system)

    if rows <= SMALL and columns > max(rows, _TINY):
        prior = penalty_covariance(system.W, system.real)
        if prior is not None and (system.basis is None or _keeps_cells_apart(system.basis)):
            return in_data_space(system, *prior)
    if columns <= SMALL:
        return in_model_space(system)
    if system.exact_fit:
        return Iterative(system, _VANISHING * system.A.norm() / system.W.norm() * system.W)
    return Iterative(system, system.W)


def _keeps_cells_apart(basis: Operator) -> bool:
    return isinstance(basis, Diagonal) or isinstance(basis.H, Sampling)


def filtered(system: System, problem: Problem, factors: Array, models: Coordinates) -> Posterior:
    """The expansion that `tsvd` filtered by ``factors``."""
    problem = replace(problem, dtype=dtype_at_precision(problem.dtype, float))
    diagonalised = by_transform(system)
    spectral = None if diagonalised is None else in_transform_basis(problem)
    expansion = spectral or _expansion(problem, len(factors))
    order = np.argsort(-expansion.power, kind="stable")
    f = np.append(np.ones(np.count_nonzero(np.isinf(expansion.power))), factors)[: len(order)]
    order, f = order[: len(f)][f != 0], f[f != 0]
    if diagonalised is not None and spectral is not None:
        return _filtered_spectrum(system, diagonalised, order, f)

    require_memory(
        32.0 * len(f) * sum(system.A.shape),
        f"The appraisal of {len(f):,} singular vectors",
        "Lower the rank, or appraise a result of tikhonov.",
    )
    X = np.zeros((models.size, len(f)), float if system.real else complex)
    for column, direction in enumerate(order):
        unit = np.zeros(len(expansion.power), expansion.coefficients.dtype)
        unit[direction] = 1
        values = models.flatten(expansion.combine(unit))
        X[:, column] = values if is_complex(X) else values.real
    # The images of weak directions carry rounding along the strong ones, which this removes.
    U, R = np.linalg.qr(system.A.matmat(X))
    return Factored(expansion.name, system, X, U * np.sign(R.diagonal()), f)


def _filtered_spectrum(system: System, whole: Diagonalised, order: Array, f: Array) -> Posterior:
    seen = np.broadcast_to(whole._seen, system.A.model_shape)
    factors = np.zeros(seen.shape)
    factors.flat[np.flatnonzero(seen > 1e-22 * seen.max())[order]] = f
    if whole._basis == "dft" and system.real:  # the cut may part a frequency from its mirror image
        axes = tuple(axis for axis, length in enumerate(whole._spread.shape) if length > 1)
        factors = (factors + np.roll(np.flip(factors, axes), 1, axes)) / 2
    return Diagonalised(system, whole._basis, seen, factors * pseudo_inverse(seen, np.dtype(float)))
