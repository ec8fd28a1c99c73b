"""H from the matrices of its blocks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..core._arrays import Array
from ..core._matrix import Matrix
from ..core._memory import require_memory
from ..core._parts import Diagonal, Identity
from . import _cost as cost
from . import _sizes as sizes
from ._cg import Map, Weight
from ._coordinates import matrix
from ._factorisation import Expansion, Factorisation, System, reciprocal, stack
from ._lanczos import leading_triplets
from ._triangular import SURE_GRAM, Triangular, rank_tolerance, solve_triangular

_REFINEMENTS = 3  # Each refinement gains four digits or more.
# The first is the rounding in a Gram's eigenvalues, and the second that in a share of one.
_SEEN, _LOST = 1e-15, 1e-12
_THIN = 20  # With this many columns for each entry of a row, a sparse Gram is quicker.


def thin_svd(A: Array) -> tuple[Array, Array, Array]:
    try:
        return scipy.linalg.svd(A, full_matrices=False)
    except np.linalg.LinAlgError:  # The quick algorithm can fail on clustered singular values.
        return scipy.linalg.svd(A, full_matrices=False, lapack_driver="gesvd")


class Dense(Factorisation):
    name, exact = "scaled QR", True

    def __init__(self, system: System) -> None:
        super().__init__(system)
        rows, columns = sum(side.size for side in self.images), self.unknowns.size
        self._stored = rows * columns <= sizes.MOST_ENTRIES  # Otherwise only the Grams are stored.
        self.direct = self._stored
        self.entries = (2 * rows * self._stored + 3 * columns) * columns
        self.seconds = cost.of_dense(min(rows, columns), columns)
        self._last: tuple[Any, Triangular] | None = None

    def serves(self, purpose: str) -> bool:
        return True

    def _matrix(self, index: int) -> Any:
        block, image = self.system.blocks[index], self.images[index]
        A, thin = block.operator, self.unknowns.size / _THIN

        def make() -> Any:
            plain = not (image.pairs or self.unknowns.pairs) and thin > 1
            if plain and block.sparse is not None and block.sparse.nnz <= thin * A.shape[0]:
                return block.sparse
            return matrix(A, self.unknowns, image)

        return block.memoised((self.unknowns, image), make)

    def _gram(self, index: int, weight: Weight) -> Array:
        block = self.system.blocks[index]

        def make(weight: Weight) -> Array:
            if not self._stored:
                A = block.operator
                rows = Diagonal(np.broadcast_to(weight, A.data_shape))
                return matrix(A.H @ rows @ A, self.unknowns, self.unknowns)
            M = self._weighted(index, weight)
            return _array(M.conj().T @ M)

        if isinstance(weight, float):
            return weight * block.memoised(self.unknowns, partial(make, 1.0))
        return make(weight)

    def _weighted(self, index: int, weight: Weight) -> Any:
        if not isinstance(weight, float):
            return self._matrix(index) * np.sqrt(self.images[index].spread(weight))[:, None]
        return self._matrix(index) if weight == 1 else weight**0.5 * self._matrix(index)

    def stacked(self, weights: Sequence[Weight], part: slice = slice(None)) -> Array:
        """The weighted blocks, or ``part`` of them, as one matrix. It is not to be changed."""
        blocks = [_array(self._weighted(*pair)) for pair in list(enumerate(weights))[part]]
        return blocks[0] if len(blocks) == 1 else np.vstack(blocks)

    def right_side(self, b: Array) -> Array:
        """What `stacked` is to fit: b, then zeros."""
        flat = self._flat_data(b)
        return np.append(flat, np.zeros(sum(side.size for side in self.images) - len(flat)))

    def factor(self, weights: Sequence[Weight]) -> Triangular:
        """By Cholesky where that is safe, and by QR otherwise. The last one is kept."""
        key = tuple(weights) if all(isinstance(w, float) for w in weights) else object()
        if (last := self._last) is None or last[0] != key:
            factor = None
            if sum(side.size for side in self.images) >= self.unknowns.size:
                gram: Any = sum(self._gram(*pair) for pair in enumerate(weights))
                factor = Triangular.by_cholesky(gram, pivoted=not self._stored)
                if factor is None and not isinstance(key, tuple) and len(self._plain.R):
                    factor = self._plain.reweighted(gram)
            self._last = last = key, factor or self._by_qr(weights)
        return last[1]

    def _by_qr(self, weights: Sequence[Weight]) -> Triangular:
        epsilon = max(A._roundoff for A in self.system.operators)
        return Triangular.by_qr(self.stacked(weights), epsilon)

    @cached_property
    def _plain(self) -> Triangular:
        return self._by_qr(self.system.weights)

    def inverse(self, weights: Sequence[Weight]) -> Map:
        X, unknowns = self.factor(weights), self.unknowns
        return lambda g: unknowns.restore(X.solve(unknowns.flatten(g)), g.dtype)

    def solve(self, b: Array, mu: float) -> Array:
        weights, b = self.system.at(mu), self.right_side(b)
        X, blocks = self.factor(weights), [self._matrix(index) for index in range(len(weights))]
        if X.rcond < SURE_GRAM and sizes.is_small(len(b), self.unknowns.size, sizes.QUICK):
            # Residuals take extended precision where the machine has it.
            blocks = [M.astype(np.result_type(M.dtype, np.longdouble)) for M in blocks]
        roots, ends = np.sqrt(weights), np.cumsum([side.size for side in self.images])  # type: ignore[arg-type]
        x: Any = None
        for _ in range(1 + (1 if X.rcond >= SURE_GRAM else _REFINEMENTS)):
            r = (
                b
                if x is None
                else b - np.concatenate([w * (M @ x) for w, M in zip(roots, blocks, strict=True)])
            )
            if X.Q is None:
                parts = zip(roots, blocks, ends, strict=True)
                g: Any = sum(w * (r[end - M.shape[0] : end].conj() @ M) for w, M, end in parts)
                step = X.solve(g.conj().astype(b.dtype))
            else:
                step = X.lift((r.astype(b.dtype).conj() @ X.Q).conj())
            x = step if x is None else x + step
        return self.unknowns.restore(x)

    def is_singular(self, mu: float) -> bool:
        factor = self.factor(self.system.at(mu))
        return len(factor.R) < self.unknowns.size or not factor.scale.all()

    def root(self, mu: float) -> tuple[Array, Array | None]:
        """X with X Xᴴ = H⁺, and A X if it is on hand."""
        factor = self.factor(self.system.at(mu))
        X = factor.lift(np.eye(len(factor.R)))
        X = X if factor.Q is not None else X[:, X.any(axis=0)]  # Columns of zeros are dropped.
        if factor.Q is not None:
            return X, factor.Q[: self.system.A.shape[0]]
        BX = self.stacked(self.system.at(mu)) @ X if self._stored else None
        if factor.rcond < SURE_GRAM and X.size:
            # A Gram loses half the digits; that of B X, which is near the identity, wins them back.
            B = stack(self.system.operators, self.system.at(mu))  # type: ignore[arg-type]
            gram = (B @ Matrix(X) if BX is None else Matrix(BX)).gram.to_dense()
            correction = solve_triangular(scipy.linalg.cholesky(gram), np.eye(len(gram)))
            X, BX = X @ correction, None if BX is None else BX @ correction
        return X, None if BX is None else BX[: self.system.A.shape[0]]

    def expansion(self, b: Array, rank: int | None = None) -> Expansion:
        """With ``rank``, for plain damping: only the leading directions, by a Krylov method."""
        name, power, U, X = self.decomposition if rank is None else self._by_svd(rank)
        return self._expanded(name, power, U, b, lambda c: self.unknowns.restore(X @ c))

    def rough_expansion(self, b: Array) -> Expansion:
        """From the Grams: several times as quick, but blind below 1e-7 of the largest s."""
        power, X = self._by_grams
        A, flat = self.stacked(self.system.weights, slice(self.system.count)), self._flat_data(b)
        coefficients = X.conj().T @ (flat.conj() @ A).conj()
        left_over = flat - A @ (X @ coefficients)
        return self._described(
            "eigenvectors",
            power,
            coefficients,
            left_over,
            b,
            lambda c: self.unknowns.restore(X @ c),
        )

    @cached_property
    def _by_grams(self) -> tuple[Array, Array]:
        weights, count = self.system.weights, self.system.count
        data: Any = sum(self._gram(index, weights[index]) for index in range(count))
        if damped(self.system):
            return diagonalise(data, None, sum(weights[count:]) or 1.0)
        penalty: Any = sum(self._gram(*pair) for pair in list(enumerate(weights))[count:])
        return diagonalise(data, penalty, data.trace().real / (penalty.trace().real or 1.0) or 1.0)

    @cached_property
    def decomposition(self) -> tuple[str, Array, Array, Array]:
        """Its name, s², U and X with A X = U."""
        weights, count = self.system.weights, self.system.count
        rows = sum(side.size for side in self.images[: count if damped(self.system) else None])
        require_room(rows, self.unknowns.size)
        if damped(self.system):
            return self._by_svd(None)
        A, W = self.stacked(weights, slice(count)), self.stacked(weights, slice(count, None))
        return "generalised SVD", *_generalised_svd(A, W)

    def _by_svd(self, rank: int | None) -> tuple[str, Array, Array, Array]:
        system = self.system
        if rank is None:
            A = self.stacked(system.weights, slice(system.count))
            U, s, Vh = thin_svd(A)
        else:
            U, s, Vh = leading_triplets(system.A, self.unknowns, self.images[0], rank)
        kept = s > rank_tolerance(system.A.shape) * s[0]
        power = s[kept] ** 2 / (sum(system.weights[system.count :]) or 1.0)
        return (
            "SVD" if rank is None else "Krylov SVD",
            power,
            U[:, kept],
            Vh[kept].conj().T / s[kept],
        )


def diagonalise(data: Array, penalty: Array | None, mu: float) -> tuple[Array, Array]:
    """From AᴴA and WᴴW: s², most exact near mu, and directions X that make A X orthonormal.

    Without ``penalty``, WᴴW is mu times the identity.
    """
    values, X = np.linalg.eigh(data if penalty is None else data + mu * penalty)
    seen = values > _SEEN * values[-1]
    X = X[:, seen] / np.sqrt(values[seen])
    if penalty is None:
        return values[seen] / mu, X
    shares, directions = np.linalg.eigh(X.conj().T @ data @ X)
    shares, X = shares[kept := shares > _LOST], X @ directions[:, kept]
    return mu * shares * reciprocal(1 - shares, _LOST, math.inf), X / np.sqrt(shares)


def damped(system: System) -> bool:
    """Whether the penalty, if there is one, is a multiple of ‖x‖²."""
    return all(type(W) is Identity for W in system.operators[system.count :])


def require_room(rows: int, columns: int, advice: str = "") -> None:
    require_memory(
        8.0 * (3 * rows * columns + 5 * min(rows, columns) ** 2),
        f"A full decomposition of a {rows:,} × {columns:,} matrix",
        advice or "Use tikhonov or invert, which need only products.",
    )


def _generalised_svd(A: Array, W: Array) -> tuple[Array, Array, Array]:
    """By the CS decomposition of an orthonormal basis for [A; W] (Van Loan, 1985)."""
    balance = np.linalg.norm(A) / (np.linalg.norm(W) or 1.0) or 1.0
    factor = Triangular.by_qr(np.vstack([A, balance * W]), sizes.EPSILON)
    assert factor.Q is not None
    U, cosines, Zh = thin_svd(factor.Q[: len(A)])
    kept = cosines > rank_tolerance(factor.Q.shape)
    Z = Zh[kept].conj().T / cosines[kept]
    tangents = np.linalg.norm(factor.Q[len(A) :] @ Z, axis=0)
    power = reciprocal(tangents**2, sizes.EPSILON / sizes.ROUNDING, math.inf)
    return balance**2 * power, U[:, kept], factor.lift(Z)


def _array(M: Any) -> Array:
    return M.toarray() if scipy.sparse.issparse(M) else M
