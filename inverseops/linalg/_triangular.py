"""A rank-revealing triangular factor of a matrix B, whatever the units of its rows and columns.

References
----------
Björck (1996), Numerical Methods for Least Squares Problems, chapters 2 and 4.
Cox and Higham (1998), Stability of Householder QR factorization for weighted least squares.
"""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
import scipy.linalg

from ..core._arrays import Array, along_rows
from ._factorisation import reciprocal
from ._sizes import EPSILON

SURE_GRAM = 1e-4  # Down to this reciprocal condition, Cholesky's factor is good to 1e-12.
_WORST_GRAM = 1e-12  # At this reciprocal condition, Cholesky still leaves four digits.


class Triangular:
    """X = Z R⁻¹, such that B X has orthonormal columns and X Xᴴ = (BᴴB)⁺.

    At full rank, Z only orders and scales the unknowns. Below it, Z maps the independent ones to
    the least model that gives the same B x.
    """

    Q: Array | None = None  # B X, where the factorisation gave it
    rcond = 0.0  # This is the reciprocal condition of the scaled Gram, where it was estimated.

    def __init__(self, R: Array, order: Array, scale: Array, rounding: float = 0.0) -> None:
        """(B · scale)[:, order] = Q R, where R has a row for each independent column."""
        rank = len(R)
        self.R, self._order, self.scale = np.asfortranarray(R[:, :rank]), order, scale
        self._Z = None
        if rank < len(order):
            rows = np.empty((len(order), rank), R.dtype)
            rows[order] = echelon(R, rounding).conj().T
            self._Z = least_norm_inverse(rows / scale[:, None])

    def lift(self, c: Array) -> Array:
        """X c."""
        y = solve_triangular(self.R, c)
        if self._Z is not None:
            return self._Z @ y
        x = np.empty_like(y)
        x[self._order] = y
        return along_rows(self.scale, x) * x

    def project(self, g: Array) -> Array:
        """Xᴴg."""
        if self._Z is not None:
            return solve_triangular(self.R, (g.conj().T @ self._Z).conj().T, adjoint=True)
        return solve_triangular(self.R, (along_rows(self.scale, g) * g)[self._order], adjoint=True)

    def solve(self, g: Array) -> Array:
        """X Xᴴg. For many columns, one product with the inverse is several times as quick."""
        if g.ndim == 1 or g.shape[1] < 2 * len(g) or self.rcond < SURE_GRAM:
            return self.lift(self.project(g))
        return self._inverse @ g

    @cached_property
    def _inverse(self) -> Array:
        X = self.scale[:, None] * np.linalg.inv(self.R)
        return X @ X.conj().T

    @classmethod
    def by_cholesky(cls, gram: Array, pivoted: bool = False) -> Triangular | None:
        """Quick, but it squares the condition number: None if that would lose too much.

        With ``pivoted``, what would be lost counts as the null space instead.
        """
        scale = scales(np.sqrt(gram.diagonal().real))
        gram, empty = gram * scale, gram.diagonal() == 0
        gram *= scale[:, None]
        gram[empty, empty] = 1
        pocon, pstrf = scipy.linalg.get_lapack_funcs(("pocon", "pstrf"), (gram,))
        R = cholesky(gram)
        if R is not None and (rcond := pocon(R, np.abs(gram).sum(axis=0).max())[0]) > _WORST_GRAM:
            factor = cls(R, np.arange(len(R)), scale * ~empty)
            factor.rcond = rcond
            return factor
        if not pivoted:
            return None
        gram[empty, empty] = 0
        R, order, rank, _ = pstrf(gram)
        return cls(np.triu(R[:rank]), order - 1, scale, EPSILON * len(R))

    def reweighted(self, gram: Array) -> Triangular | None:
        """By Cholesky, for other weights on the rows, which leave the same columns independent."""
        kept = self._order[: len(self.R)]
        part = self.by_cholesky(gram[np.ix_(kept, kept)] * np.outer(*[self.scale[kept]] * 2))
        if part is None or not part.scale.all():
            return None
        factor = copy.copy(self)
        factor.R, factor.Q, factor.rcond = part.R / part.scale, None, 0.0
        return factor

    @classmethod
    def by_qr(cls, B: Array, epsilon: float) -> Triangular:
        """Householder's, with the heaviest rows first and pivoted columns."""
        scale, rounding = scales(np.linalg.norm(B, axis=0)), rank_tolerance(B.shape, epsilon)
        Q, R, order = sorted_qr(B * scale)
        rank = _rank(R, rounding)
        lengths = np.linalg.norm(B * scale, axis=1)
        if rank < len(R) and lengths.max() * rounding**0.5 > lengths[lengths > 0].min(initial=1):
            # Very precise data make the rest look like rounding. Rank does not depend on weights.
            even = B * reciprocal(np.abs(B).max(axis=1), np.finfo(float).tiny)[:, None]
            even *= scales(np.linalg.norm(even, axis=0))
            rank = max(rank, _rank(scipy.linalg.qr(even, mode="r", pivoting=True)[0], rounding))
        rank = min(rank, int(np.count_nonzero(R.diagonal())))
        factor = cls(R[:rank], order, scale, rounding)
        factor.Q = Q[:, :rank]
        return factor


def cholesky(gram: Array) -> Array | None:
    """R with RᴴR = gram, or None if that is not positive definite.

    NumPy's, since SciPy brings a second BLAS, whose threads would fight those of the products.
    """
    try:
        return np.linalg.cholesky(gram.T).T
    except np.linalg.LinAlgError:
        return None


def cholesky_inverse(gram: Array) -> Array | None:
    """The upper triangle of a real matrix's inverse, or None if it is not positive definite."""
    R, failed = scipy.linalg.lapack.dpotrf(gram.T, clean=False)
    return None if failed else scipy.linalg.lapack.dpotri(R, overwrite_c=True)[0]


def rank_tolerance(shape: tuple[int, ...], epsilon: float = EPSILON) -> float:
    """The share of the largest singular value that is rounding, for entries good to epsilon."""
    return max(EPSILON * max(shape), 4 * epsilon)


def echelon(R: Array, rounding: float) -> Array:
    """[I T], which has the rows of the trapezoid R, with the rounding in T set to zero.

    Left in, it would tie an unknown to others that it does not depend on, and the difference of
    their units would magnify the tie.
    """
    inverse = solve_triangular(R[:, : len(R)], np.eye(len(R)))
    T = solve_triangular(R[:, : len(R)], R[:, len(R) :])
    noise = np.minimum(rounding * np.linalg.norm(inverse, axis=1), rounding**0.5 / 100)
    return np.hstack([np.eye(len(R)), np.where(np.abs(T) > noise[:, None], T, 0)])


def least_norm_inverse(N: Array) -> Array:
    """N (NᴴN)⁻¹, for independent columns."""
    scale = scales(np.linalg.norm(N, axis=0))
    Q, R, order = sorted_qr(N * scale)
    return solve_triangular(R, Q.conj().T)[np.argsort(order)].conj().T * scale


def sorted_qr(B: Array) -> tuple[Array, Array, Array]:
    rows = np.argsort(-np.abs(B).max(axis=1, initial=0), kind="stable")
    Q, R, order = scipy.linalg.qr(B[rows], mode="economic", pivoting=True, check_finite=False)
    return Q[np.argsort(rows)], R, order


def _rank(R: Array, rounding: float) -> int:
    return int(np.count_nonzero(np.abs(R.diagonal()) > rounding * abs(R[0, 0])))


def scales(lengths: Array) -> Array:
    """Near 1 / lengths, in powers of two, which change no digits."""
    return np.ldexp(1.0, -np.frexp(lengths)[1])


def solve_triangular(R: Array, c: Array, adjoint: bool = False) -> Array:
    """R⁻¹c, or R⁻ᴴc."""
    if c.ndim == 1 and c.size:  # For one vector, BLAS has far less overhead.
        return scipy.linalg.get_blas_funcs("trsv", (R, c))(R, c, trans=2 * adjoint)
    return scipy.linalg.solve_triangular(R, c, 2 * adjoint, check_finite=False)
