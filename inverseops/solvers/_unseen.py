"""Keeping a factorised inverse away from the models that no piece of the objective sees.

Where H is singular, a ridge lets it be factored, but its inverse then turns the rounding in a
gradient into long steps along the null space.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from ..core._arrays import Array, as_generator

Solve = Callable[[Array], Array]
_CANCELLED = 1e-10


class Unseen:
    """The null space that some matrices share, up to ``most`` dimensions of it."""

    def __init__(self, matrices: Sequence[Any], most: int) -> None:
        self._matrices, self._most = matrices, min(most, matrices[0].shape[1])
        self._basis: Array | None = None

    def avoided_by(self, solve: Solve) -> Solve:
        """``solve``, which inverts a weighted sum of their Grams, with the null space left out."""
        if self._basis is None:
            self._basis = self._found_with(solve)
        if not (N := self._basis).size:
            return solve

        def seen(x: Array) -> Array:
            return x - N @ (x.conj() @ N).conj()

        return lambda gradient: seen(solve(seen(gradient)))

    def _found_with(self, solve: Solve) -> Array:
        """Inverse iteration on ever more vectors, until some of them turn out to be seen."""
        rng, size, count = as_generator(None), self._matrices[0].shape[1], 2
        while True:
            Q = rng.standard_normal((size, min(count, self._most)))
            for _ in range(2):
                Q = np.linalg.qr(np.column_stack([solve(column) for column in Q.T]))[0]
            images = [M @ Q / (abs(M).max() or 1.0) for M in self._matrices]
            R = np.linalg.qr(np.vstack(images), mode="r")
            Q = Q @ scipy.linalg.svd(R)[2].conj().T
            unseen = np.all([_cancels(M, Q) for M in self._matrices], axis=0)
            if not unseen.all() or count >= self._most:
                return Q[:, unseen]
            count *= 4


def _cancels(M: Any, Q: Array) -> Array:
    """For each column, whether its product is rounding, whatever the units of the unknowns."""
    return np.linalg.norm(M @ Q, axis=0) <= _CANCELLED * np.linalg.norm(abs(M) @ abs(Q), axis=0)
