"""H as a sparse matrix, factored by SuperLU. Conjugate gradients refine what it gives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..core._arrays import Array, along_rows, as_generator
from . import _sizes as sizes
from ._cg import Map, Weight
from ._factorisation import System, reciprocal
from ._preconditioner import Preconditioner
from ._scaling import RowBlock, typical

_RIDGE = 1e-13  # On a unit diagonal, this is just enough to factor a singular H.
_SAMPLED_ROWS = 64
_FILL = 2  # A sparse factor costs about what a dense one of this many times its bandwidth does.


class Sparse(Preconditioner):
    """A block that is not sparse counts as its diagonal."""

    name = "sparse LU"

    def __init__(self, system: System, thin: Sequence[bool]) -> None:
        super().__init__(system)
        self._thin, self.exact = thin, all(thin)
        self.entries = int(sizes.MOST_ENTRIES)  # SuperLU's factors are not ours to count.
        self._last: tuple[Any, Map] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    @classmethod
    def of(cls, system: System, max_factor_size: float, partly: bool = False) -> Sparse | None:
        """``partly`` asks only that the penalty be sparse."""
        size = math.prod(system.shape)
        if _FILL * size // max(system.shape) > max_factor_size or any(
            A.real_linear for A in system.operators
        ):
            return None
        thin = [
            not (partly and index < system.count and not block.stationary)
            and _is_thin(block, max_factor_size)
            for index, block in enumerate(system.blocks)
        ]
        if not all(thin[system.count * partly :]):
            return None
        forms = [b.sparse.astype(bool) for b, used in zip(system.blocks, thin, strict=True) if used]
        width = _bandwidth(scipy.sparse.vstack(forms, format="csr"), max_factor_size / _FILL)
        fits = _FILL * width <= max_factor_size and size * min(width, 100) <= 2 * sizes.MOST_ENTRIES
        return cls(system, thin) if fits else None

    def _light_inverse(self, blocks: list[RowBlock], weights: list[Weight]) -> Map:
        key = tuple(weights) if all(isinstance(w, float) for w in weights) else object()
        if (last := self._last) is None or last[0] != key:
            self._last = last = key, self._factored(blocks, weights)
        return last[1]

    def _factored(self, blocks: list[RowBlock], weights: list[Weight]) -> Map:
        shape = self.system.shape
        H: Any = 0
        for block, weight, thin in zip(blocks, weights, self._thin, strict=True):
            if thin:
                rows = np.broadcast_to(weight, block.operator.data_shape).reshape(-1, 1)
                H = H + block.sparse.conj().T @ (block.sparse * rows)
            else:
                squares = block.column_squares(float(np.mean(weight)))
                H = H + scipy.sparse.diags_array(np.broadcast_to(squares, shape).ravel())
        H, scale, solve, flat = _factor(H.astype(self.system.dtype))
        singular = flat and self.exact and self._singular

        def inverse(g: Array) -> Array:
            y = self.unknowns.flatten(g)
            y = solve(along_rows(scale, y) * y)
            if singular:  # The ridge turns rounding into long steps along the null space.
                y = solve(H @ y)
            return self.unknowns.restore(along_rows(scale, y) * y, g.dtype)

        return inverse

    @cached_property
    def _singular(self) -> bool:
        """Whether the blocks share a null space, judged with every row at one weight."""
        B = scipy.sparse.vstack([block.sparse for block in self.system.blocks], format="csr")
        B = B * reciprocal(abs(B).max(axis=0).toarray().ravel())
        B = B * reciprocal(abs(B).max(axis=1).toarray().ravel())[:, None]
        return _factor(B.conj().T @ B)[3]


def _factor(H: Any) -> tuple[Any, Array, Map, bool]:
    """H with a unit diagonal, the scale that gave it, its solve, and whether the ridge shows."""
    diagonal = H.diagonal().real
    scale = np.where(diagonal > 0, diagonal, typical(diagonal)) ** -0.5
    H = scipy.sparse.csc_array(H * scale * scale[:, None])
    ridged = scipy.sparse.csc_array(H + _RIDGE * scipy.sparse.eye_array(len(scale)))
    solve = scipy.sparse.linalg.splu(ridged, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
    probe = as_generator(None).standard_normal(len(scale)) * (diagonal > 0)
    return H, scale, solve, bool(_RIDGE * np.linalg.norm(solve(probe.astype(H.dtype))) > 0.01)


def _is_thin(block: RowBlock, max_factor_size: float) -> bool:
    """Whether its Gram is cheap to form, which takes the square of each row's length."""
    if block.sparse is None:
        return False
    return np.square(np.diff(block.sparse.indptr), dtype=float).sum() <= 10 * max_factor_size**2


def _bandwidth(B: Any, enough: float) -> int:
    """Of BᵀB, after reverse Cuthill-McKee ordering, with the few dense rows put last.

    A sample of its rows may show that it is more than ``enough``, and spare the rest.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size, transposed = B.shape[1], B.T.tocsr()
    dense = np.diff((transposed[:: size // _SAMPLED_ROWS + 1] @ B).indptr) > 10 * size**0.5
    if dense.mean() > max(0.25, enough / size):
        return size
    pattern = transposed @ B
    thin = np.diff(pattern.indptr) <= 10 * size**0.5
    if not thin.any():
        return len(thin)
    pattern = pattern[thin][:, thin]
    place, entries = np.argsort(reverse_cuthill_mckee(pattern, True)), pattern.tocoo()
    return int(np.abs(place[entries.row] - place[entries.col]).max(initial=0) + (~thin).sum())
