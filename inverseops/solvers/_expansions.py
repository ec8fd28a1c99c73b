"""Quadratic problems diagonalised, so that a solution is a choice of filter factors.

In each there are directions xᵢ whose images A xᵢ = uᵢ are orthonormal and whose penalties are
orthogonal, of size 1 / sᵢ². Then x = Σ fᵢ ⟨uᵢ, b⟩ xᵢ, and Tikhonov's fᵢ is sᵢ² / (sᵢ² + mu).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..core._arrays import Array, at_precision, is_complex, real_part
from ..core._memory import require_memory
from ..core._multiplier import BASES, Multiplier, analyse, pseudo_inverse, synthesise, varying_axes
from ..core._operator import Operator
from ..core._vectors import dot
from ..objective._coordinates import Coordinates, matrix, spaces
from ..objective._pieces import stacked
from ..objective._problem import Problem
from ._driver import Iterate
from ._inverses import SpectralInverse
from ._svd import leading_triplets

_EPSILON = np.finfo(float).eps


@dataclass(frozen=True)
class Expansion:
    name: str
    power: Array  # sᵢ² > 0, infinite where the penalty does not see xᵢ
    coefficients: Array  # ⟨uᵢ, b⟩
    outside: float  # the part of ‖b‖² that no model can fit
    combine: Callable[[Array], Array]  # c ↦ Σ cᵢ xᵢ
    multiplicity: float = 1.0  # how many data a direction stands for: ½ for half a complex one

    def tikhonov(self, mu: float) -> Array:
        return 1 / (1 + mu / self.power)

    def iterate(self, factors: Array, mu: float) -> Iterate:
        energy = np.abs(self.coefficients) ** 2
        penalty = float(np.sum(factors**2 * energy / self.power))
        misfit = self.outside + float(np.sum((1 - factors) ** 2 * energy))
        x = self.combine(factors * self.coefficients)
        return Iterate(x, misfit + mu * penalty, notes={"penalty": penalty})


def cheap_expansion(problem: Problem, effort: float = 1.0) -> Expansion | None:
    """An exact expansion, where structure or size allows one in seconds."""
    if (expansion := in_transform_basis(problem)) is not None:
        return expansion
    rows, columns = problem.data_size, problem.size
    plain = all(piece.plain for piece in problem.penalty) and problem.covariance is None
    if plain and fits_dense(rows, columns, effort):
        return by_svd(problem)
    if problem.covariance is None and not plain:
        penalty_rows = sum(piece.operator.shape[0] for piece in problem.penalty)
        if fits_dense(rows + penalty_rows + columns, columns, effort):
            return by_generalised_svd(problem)
    if fits_dense(rows, rows, effort) and rows * columns <= 2e8 * effort:
        return in_data_space(problem)
    return None


def fits_dense(rows: int, columns: int, effort: float = 1.0) -> bool:
    """Whether a factorisation of this size takes seconds at most."""
    return rows * columns <= 2e7 * effort and rows * columns * min(rows, columns) <= 5e9 * effort


def in_transform_basis(problem: Problem) -> Expansion | None:
    """Where AᴴA and the penalty are both diagonal in the identity, DCT or DFT basis."""
    A, b = problem.least_squares()
    if problem.covariance is not None:
        return None
    found = SpectralInverse.exactly([A, stacked(problem.penalty)], problem.dtype)
    if found is None:
        return None
    basis, axes = found.basis, varying_axes(*found.spectra)
    seen, charged = (np.broadcast_to(spectrum, problem.shape) for spectrum in found.spectra)
    b = at_precision(b, float)
    # Aᴴb holds each coefficient times s, so those with a tiny s are lost in rounding.
    kept = seen > 1e-22 * seen.max()
    s = np.sqrt(seen[kept])
    coefficients = analyse(A._pull(b), basis, axes)[kept] / s

    def combine(amounts: Array) -> Array:
        spectrum = np.zeros(problem.shape, amounts.dtype)
        spectrum[kept] = amounts / s
        x = synthesise(spectrum, basis, axes)
        return (x if is_complex(problem) else real_part(x)).astype(problem.dtype, copy=False)

    outside = max(dot(b, b) - dot(coefficients, coefficients), 0.0)
    power = s**2 * _reciprocal(charged[kept], 1e-28 * charged.max())
    return Expansion(f"direct in the {basis} basis", power, coefficients, outside, combine)


def by_svd(problem: Problem, rank: int | None = None) -> Expansion:
    """For the penalty ‖x‖². With ``rank``, only the leading directions, by a Krylov method."""
    A, b, unknowns, data = _flat_problem(problem)
    if rank is None:
        _require_room(data.size, unknowns.size)
        U, s, Vh = scipy.linalg.svd(matrix(A, unknowns, data), full_matrices=False)
    else:
        U, s, Vh = leading_triplets(A, unknowns, data, rank)
    kept = s > _EPSILON * max(A.shape) * s[0]
    weight = sum(piece.weight for piece in problem.penalty)
    directions = Vh[kept].conj().T / s[kept]
    name = "SVD" if rank is None else "Krylov SVD"
    return _explicit(name, s[kept] ** 2 / weight, U[:, kept], directions, b, unknowns, data)


def by_generalised_svd(problem: Problem) -> Expansion:
    A, b, unknowns, data = _flat_problem(problem)
    W = stacked(problem.penalty)
    unknowns, (_, charges) = spaces([A, W], problem.dtype)
    _require_room(data.size + charges.size, unknowns.size)
    power, U, directions = generalised_svd(matrix(A, unknowns, data), matrix(W, unknowns, charges))
    return _explicit("generalised SVD", power, U, directions, b, unknowns, data)


def generalised_svd(A: Array, W: Array) -> tuple[Array, Array, Array]:
    """s², U and X with A X = U, by the CS decomposition of an orthonormal basis for [A; W]."""
    balance = np.linalg.norm(A) / (np.linalg.norm(W) or 1.0)
    both = np.vstack([A, balance * W])
    rounding = _EPSILON * max(both.shape)
    Q, R = scipy.linalg.qr(both, mode="economic")
    if len(R) == R.shape[1] and scipy.linalg.get_lapack_funcs("trcon", (R,))(R)[0] > rounding:
        to_unknowns = scipy.linalg.solve_triangular(R, np.eye(len(R)))
    else:  # some models are seen by neither A nor W: leave them out
        Q, s, Vh = scipy.linalg.svd(both, full_matrices=False)
        seen = s > rounding * s[0]
        Q, to_unknowns = Q[:, seen], Vh[seen].conj().T / s[seen]
    U, cosines, Zh = scipy.linalg.svd(Q[: len(A)], full_matrices=False)
    kept = cosines > rounding
    Z = Zh[kept].conj().T / cosines[kept]
    tangents = np.linalg.norm(Q[len(A) :] @ Z, axis=0)
    return balance**2 * _reciprocal(tangents**2, 1e-18), U[:, kept], to_unknowns @ Z


class DataSpectrum(NamedTuple):
    """K = A C Aᴴ, diagonalised apart from the data that models free of the penalty can fit."""

    gains: Array  # the eigenvalues of A · free · Aᴴ that are not zero
    U0: Array  # their eigenvectors
    leak: Array  # U0ᴴ K
    power: Array  # the eigenvalues of K on the other data, descending
    U: Array


def data_spectrum(
    A: Operator, C: Operator, free: Operator | None, data: Coordinates
) -> DataSpectrum:
    _require_room(data.size, data.size)
    K = matrix(A @ C @ A.H, data, data)
    rounding = 4 * _EPSILON * np.trace(K).real

    # What the penalty does not see is fitted first, and projected out of the rest.
    U0, gains = np.zeros((data.size, 0)), np.zeros(0)
    if free is not None:
        gains, U0 = scipy.linalg.eigh(matrix(A @ free @ A.H, data, data))
        seen = gains > max(1e-13 * gains[-1], 1e-26 * np.trace(K).real / C.norm())
        gains, U0 = gains[seen], U0[:, seen]
    leak = U0.conj().T @ K
    rest = K - U0 @ leak
    power, U = scipy.linalg.eigh(rest - (rest @ U0) @ U0.conj().T)
    kept = np.flatnonzero(power > rounding)[::-1]
    return DataSpectrum(gains, U0, leak, power[kept], U[:, kept])


def in_data_space(problem: Problem) -> Expansion | None:
    """From the eigenvectors of A C Aᴴ, where C is the Prior's covariance or (WᴴW)⁺."""
    if problem.covariance is not None:
        C, free = problem.covariance, None
    elif (found := penalty_covariance(stacked(problem.penalty), not is_complex(problem))) is None:
        return None
    else:
        C, free = found
    A, b, _, data = _flat_problem(problem)
    gains, U0, leak, power, U = data_spectrum(A, C, free, data)

    def through(covariance: Operator, y: Array) -> Array:
        return covariance._push(A._pull(data.restore(y, data.wide)))

    def combine(amounts: Array) -> Array:
        y = U @ (amounts[len(gains) :] / power)
        x = through(C, y)
        if free is not None:
            x += through(free, U0 @ ((amounts[: len(gains)] - leak @ y) / gains))
        return x.astype(problem.dtype, copy=False)

    coefficients, outside = _projected(np.hstack([U0, U]), b)
    return Expansion(
        "eigenvectors in data space",
        np.concatenate([np.full(len(gains), math.inf), power]),
        coefficients,
        outside,
        combine,
        0.5 if data.pairs else 1.0,
    )


def penalty_covariance(W: Operator, real: bool) -> tuple[Multiplier, Multiplier | None] | None:
    """(WᴴW)⁺ and the projector onto W's null space, where they are known."""
    for basis in BASES:
        if (power := W._gram_spectrum(basis)) is not None:
            inverse = pseudo_inverse(power, np.dtype(float))
            free = Multiplier(W.model_shape, basis, 1.0 * (inverse == 0), real)
            return Multiplier(W.model_shape, basis, inverse, real), None if inverse.all() else free
    return None


def _flat_problem(problem: Problem) -> tuple[Operator, Array, Coordinates, Coordinates]:
    A, b = problem.least_squares()
    everything = [A, *(piece.operator for piece in problem.penalty)]
    unknowns, (data, *_) = spaces(everything, problem.dtype, is_complex(b))
    return A, data.flatten(b), unknowns, data


def _explicit(
    name: str, power: Array, U: Array, X: Array, b: Array, unknowns: Coordinates, data: Coordinates
) -> Expansion:
    coefficients, outside = _projected(U, b)
    return Expansion(
        name,
        power,
        coefficients,
        outside,
        lambda amounts: unknowns.restore(X @ amounts),
        0.5 if data.pairs else 1.0,
    )


def _projected(U: Array, b: Array) -> tuple[Array, float]:
    coefficients = U.conj().T @ b
    return coefficients, float(np.linalg.norm(b - U @ coefficients) ** 2)


def _reciprocal(values: Array, zero: float) -> Array:
    return np.divide(1.0, values, out=np.full(values.shape, math.inf), where=values > zero)


def _require_room(rows: int, columns: int) -> None:
    require_memory(
        8.0 * (3 * rows * columns + 5 * min(rows, columns) ** 2),
        f"A full decomposition of a {rows:,} × {columns:,} matrix",
        "Use tikhonov or invert, which need only products.",
    )
