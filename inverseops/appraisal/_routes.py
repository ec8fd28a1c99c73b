"""The posterior that each kind of factorisation gives."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..core._arrays import Array, is_complex
from ..core._matrix import Matrix
from ..core._memory import require_memory
from ..inversion._spectral import leading_expansion
from ..linalg import _cost as cost
from ..linalg import _sizes as sizes
from ..linalg._coordinates import Coordinates
from ..linalg._data_space import DataSpace
from ..linalg._dense import Dense
from ..linalg._factorisation import Factorisation, reciprocal
from ..linalg._transform import Transform
from ..linalg._vecchia import PointData
from ..objective._problem import Problem
from ._data_space import in_data_space
from ._iterative import Iterative, Unpenalised, iterative_kriging
from ._linearisation import Gaussian
from ._points import PointKriging
from ._posterior import Factored, Posterior
from ._sparse import Selected
from ._transform import Diagonalised

_PATIENCE = 5.0  # Exact kriging variances may take this many seconds.
_VANISHING = 1e-4  # This ratio ‖W‖ / ‖A‖ stands in for an exact fit.


def posterior_of(gaussian: Gaussian) -> Posterior:
    rows, columns = gaussian.A.shape
    workspace, system, mu = gaussian.system()
    dear = cost.of_dense(rows, columns) > _PATIENCE and rows > sizes.MODERATE
    plain = dear and gaussian.basis is None and not gaussian.exact_fit
    if plain and gaussian.C and (points := PointData.of(gaussian.A, gaussian.C)):
        return PointKriging(
            gaussian, points, partial(workspace.factorise, system, "solve", sizes.LONG), mu
        )
    if gaussian.C is not None:  # A root avoids a difference, and so keeps more digits.
        own_root = any(hasattr(node, "_square_root") for node in gaussian.C._all_nodes())
        needed = rows > sizes.LONG or (own_root and columns <= sizes.MODERATE)
        rooted = gaussian.with_square_root() if needed or rows > columns else None
        # A root may have far more coefficients than there are cells.
        if rooted is not None and (needed or rows > rooted.A.shape[1]):
            return posterior_of(rooted)
    sparse = None
    if columns > sizes.QUICK and not (gaussian.C or gaussian.exact_fit or Transform.of(system)):
        sparse = workspace.sparse(system, 2 * sizes.LONG)
        if sparse and not sparse.factor(system.at(mu)).flat:
            return Selected(gaussian, sparse, mu)
    factors = workspace.factorise(system, "covariance", sizes.LONG)
    posterior = _from_factors(gaussian, factors, mu)
    if gaussian.W is not None and not gaussian.exact_fit:
        posterior.improper = factors.is_singular(mu) or bool(sparse and sparse.is_singular(mu))
    return posterior


def _from_factors(gaussian: Gaussian, factors: Factorisation, mu: float) -> Posterior:
    if isinstance(factors, Transform):
        seen = factors.seen()[0] if gaussian.exact_fit else factors.power(factors.system.at(mu))
        whole = Diagonalised(gaussian, factors, reciprocal(seen))
        if gaussian.basis is None:
            return whole
        return Posterior(whole.method, gaussian.basis @ whole.gain, gaussian.basis @ whole.root)
    if isinstance(factors, DataSpace):
        return in_data_space(
            gaussian if gaussian.penalised else replace(gaussian, exact_fit=True), factors, mu
        )
    if isinstance(factors, Dense):
        if gaussian.exact_fit and gaussian.W is not None:
            name, _, U, X = factors.decomposition
            return Factored(name, gaussian, X, U)
        X, AX = factors.root(mu)
        return Factored(factors.name, gaussian, X, gaussian.A @ Matrix(X) if AX is None else AX)
    if gaussian.C is not None:
        return iterative_kriging(gaussian, gaussian.C)
    if gaussian.W is None:
        return Unpenalised(gaussian)
    if gaussian.exact_fit:
        mu *= (_VANISHING * gaussian.A.norm() / gaussian.W.norm()) ** 2
    return Iterative(gaussian, factors, mu)


def filtered(
    gaussian: Gaussian, problem: Problem, filters: Array, models: Coordinates
) -> Posterior:
    """The expansion that `tsvd` filtered."""
    problem = problem.in_double()
    expansion = leading_expansion(problem, len(filters))
    order = np.argsort(-expansion.power, kind="stable")
    f = np.append(np.ones(np.count_nonzero(np.isinf(expansion.power))), filters)[: len(order)]
    order, f = order[: len(f)][f != 0], f[f != 0]
    factors = problem.factorise("spectrum", sizes.FREE)
    if isinstance(factors, Transform) and not models.pairs:
        return _filtered_spectrum(gaussian, factors, order, f)

    require_memory(
        32.0 * len(f) * sum(gaussian.A.shape),
        f"The appraisal of {len(f):,} singular vectors",
        "Lower the rank, or appraise a result of tikhonov.",
    )
    X = np.zeros((models.size, len(f)), float if gaussian.real else complex)
    for column, direction in enumerate(order):
        unit = np.zeros(len(expansion.power), expansion.coefficients.dtype)
        unit[direction] = 1
        values = models.flatten(expansion.combine(unit))
        X[:, column] = values if is_complex(X) else values.real
    # The images of weak directions carry rounding along the strong ones, which this removes.
    U, R = np.linalg.qr(gaussian.A.matmat(X))
    return Factored(expansion.name, gaussian, X, U * np.sign(R.diagonal()), f)


def _filtered_spectrum(gaussian: Gaussian, factors: Transform, order: Array, f: Array) -> Posterior:
    seen, kept = factors.seen()
    filters = np.zeros(seen.shape)
    filters.flat[np.flatnonzero(kept)[order]] = f
    if (
        factors.basis == "dft" and gaussian.real
    ):  # The cut may part a frequency from its mirror image.
        filters = (filters + np.roll(np.flip(filters, factors.axes), 1, factors.axes)) / 2
    return Diagonalised(gaussian, factors, filters * reciprocal(seen))
