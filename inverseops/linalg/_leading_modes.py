"""The few smooth directions in which AᵀA is far stiffer than in all the rest, as it is for rays.

They come from Nyström's approximation of AᵀA on a coarse grid, whose cells are blocks of the fine
one. In the metric I + V · gains · Vᵀ, a gradient step is no longer held back by them.

References
----------
Frangella, Tropp and Udell (2023), Randomized Nyström preconditioning.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..core._arrays import Array, as_generator
from ..core._multiplier import synthesise
from ..core._operator import Operator
from ..core._shapes import Shape
from ..core._vectors import norm
from ._sizes import batch_width

_COARSE_CELLS = 2048  # So few cells make the metric as cheap as a few sweeps over the fine grid.
_RANK = 288  # For rays, the step grows only as the root of the rank.
_WORTHWHILE = 5.0  # The step must grow by this factor to repay the products and the metric.
_MOST_GAIN = 30.0  # A longer step would only make its proximal map as much dearer.
_CLEAR = 1e-4  # A share of the sketch's largest eigenvalue that is well clear of rounding.


class LeadingModes(NamedTuple):
    """AᵀA is about level · (I + V · gains · Vᵀ) or less, where V = (rows @ blocks)ᵀ."""

    level: float
    gains: Array
    rows: Array  # These are orthonormal, and in single precision, since reading them is the cost.
    blocks: Any  # This sparse matrix sums the cells of each block, and has orthonormal rows.

    @classmethod
    def of(cls, A: Operator, dtype: np.dtype[Any]) -> LeadingModes | None:
        """None if the spectrum does not fall steeply over the smoothest models."""
        blocks, coarse_shape = _blocks(A.model_shape)
        probes, ones = _smooth_probes(coarse_shape), np.ones(A.shape[1], dtype)
        constant, usual = (
            norm(A.matvec(x)) / norm(x) for x in (ones, (probes[:, 0] @ blocks).astype(dtype))
        )
        if not constant**2 > _WORTHWHILE * usual**2 > 0:
            return None
        Q = np.linalg.qr(probes)[0]
        parts = np.array_split(Q, math.ceil(_RANK / batch_width(max(A.shape))), axis=1)
        images = (A.matmat((blocks.T @ part).astype(dtype)) / constant for part in parts)
        Y = np.hstack([blocks @ A.rmatmat(image) for image in images]).astype(float) * constant
        core, W = np.linalg.eigh(Q.T @ Y)
        clear = core > _CLEAR * core[-1]
        V, s, _ = np.linalg.svd(Y @ (W[:, clear] / core[clear] ** 0.5), full_matrices=False)
        # The sketch has caught its first half well, and the rest only in part.
        gains = s**2 / max(s[min(_RANK // 2, len(s) - 1)] ** 2, s[0] ** 2 / _MOST_GAIN)
        rows, kept = np.ascontiguousarray(V.T, np.float32), gains > 0.5
        modes = cls(float(s[0] ** 2 / gains[0]), gains[kept], rows[kept], blocks.astype(dtype))
        return modes if gains[0] > _WORTHWHILE else None

    def amounts(self, x: Array) -> Array:
        """Vᵀx."""
        return _serial("ij,j", self.rows, self.blocks @ x.ravel())

    def model(self, amounts: Array, like: Array) -> Array:
        """V · amounts."""
        coarse = _serial("ij,i", self.rows, amounts).astype(like.dtype)
        return (self.blocks.T @ coarse).reshape(like.shape)


def _serial(product: str, rows: Array, values: Array) -> Array:
    """It leaves BLAS asleep, whose threads would fight those of the products."""
    size = np.float64(np.abs(values).max() or 1.0)
    return size * np.einsum(product, rows, (values / size).astype(np.float32)).astype(float)


def _blocks(shape: Shape) -> tuple[Any, Shape]:
    """Blocks that are about as wide along each axis, and how many there are along each."""
    width = 1.0
    while math.prod(coarse := tuple(math.ceil(n / width) for n in shape)) > _COARSE_CELLS:
        width *= 1.02
    along = (np.arange(n) * count // n for n, count in zip(shape, coarse, strict=True))
    block = np.ravel_multi_index(np.ix_(*along), coarse).ravel()
    entries = np.bincount(block)[block] ** -0.5, (block, np.arange(block.size))
    return scipy.sparse.csr_array(entries), coarse


def _smooth_probes(shape: Shape) -> Array:
    """Random models, as columns, whose spectrum dies beyond the first `_RANK` cosines."""
    squares = np.asarray(sum(k**2 for k in np.ix_(*(np.arange(n) / n for n in shape))))
    amplitudes = 1 / (1 + (squares / np.sort(squares, None)[_RANK]) ** 2)
    noise = as_generator(None).standard_normal((*shape, _RANK))
    return synthesise(amplitudes[..., None] * noise, "dct", range(len(shape))).reshape(-1, _RANK)
