"""The geometry of a convolution: which samples each output reads, and with what weights."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..core._arrays import Array
from ..core._shapes import Shape

BOUNDARIES = ("zero", "reflect", "periodic")


@dataclass(frozen=True, eq=False)
class Stencil:
    """y[i] = Σ_j kernel[j] · x[i + shift − j], where ``boundary`` continues x past its ends.

    Every field has one entry an axis of x; along axes left alone the kernel has length 1.
    """

    kernel: Array
    shift: Shape
    in_shape: Shape
    out_shape: Shape
    boundary: str

    @property
    def first(self) -> Shape:
        """The lowest index of x that is read, along each axis."""
        return tuple(s - k + 1 for s, k in zip(self.shift, self.kernel.shape, strict=True))

    @property
    def span(self) -> Shape:
        """How many samples of the continued x are read, along each axis."""
        return tuple(m + k - 1 for m, k in zip(self.out_shape, self.kernel.shape, strict=True))

    @property
    def circular(self) -> bool:
        return self.boundary == "periodic" and self.in_shape == self.out_shape

    @property
    def entries(self) -> int:
        """A bound on the number of entries in the matrix."""
        return int(np.count_nonzero(self.kernel)) * math.prod(self.out_shape)

    def batched(self, batch: Shape) -> Stencil:
        """The same stencil on arrays with further axes at the end."""
        kernel = self.kernel.reshape(self.kernel.shape + (1,) * len(batch))
        shift = self.shift + (0,) * len(batch)
        return Stencil(kernel, shift, self.in_shape + batch, self.out_shape + batch, self.boundary)

    def adjoint(self) -> Stencil:
        """The correlation that is the adjoint, once `fold` has been applied to its result."""
        flipped = np.flip(self.kernel).conj()
        if self.boundary == "zero" or self.circular:
            shift = tuple(-first for first in self.first)
            return Stencil(flipped, shift, self.out_shape, self.in_shape, self.boundary)
        return Stencil(flipped, (0,) * flipped.ndim, self.out_shape, self.span, "zero")

    def fold(self, continued: Array) -> Array:
        """Add what lies past the ends onto the samples that it copies; overwrites its argument."""
        if self.boundary == "zero" or self.circular:
            return continued
        for axis, (first, n) in enumerate(zip(self.first, self.in_shape, strict=True)):
            lines = np.moveaxis(continued, axis, 0)
            inside = lines[-first : n - first]
            for part, source in _runs(first, len(lines), n, self.boundary):
                if part.start != -first:
                    inside[source] += lines[part]
            continued = np.moveaxis(inside, 0, axis)
        return np.ascontiguousarray(continued)

    def window(self, x: Array, corner: Sequence[int], shape: Sequence[int]) -> Array:
        """The block of the continued x that starts at ``corner``; a view if it lies inside x."""
        sides = list(zip(corner, shape, x.shape, strict=True))
        if all(0 <= start <= n - length for start, length, n in sides):
            return x[tuple(slice(start, start + length) for start, length, _ in sides)]
        block = np.empty(shape, x.dtype)
        for piece in itertools.product(*(_runs(*side, self.boundary) for side in sides)):
            part, source = zip(*piece, strict=True)
            block[part] = 0 if None in source else x[source]
        return block

    def matrix(self, rows: Array | None = None) -> scipy.sparse.csr_array:
        """All of it, or those ``rows``."""
        taps, shape = np.nonzero(self.kernel), self.out_shape
        outputs = np.indices(shape, sparse=True) if rows is None else np.unravel_index(rows, shape)
        columns = np.zeros(taps[0].size, np.intp)
        inside = np.ones(taps[0].size, bool)
        for j, shift, n, i in zip(taps, self.shift, self.in_shape, outputs, strict=True):
            index = i[..., None] + (shift - (j if j.any() else j[:1]))
            inside = inside & ((self.boundary != "zero") | (index >= 0) & (index < n))
            if self.boundary == "reflect":
                index = np.minimum(index % (2 * n), (-1 - index) % (2 * n))
            columns = columns * n + (index if self.boundary == "zero" else index % n)
        weights = np.broadcast_to(self.kernel[taps], inside.shape)[inside]
        row_starts = np.append(0, np.cumsum(inside.sum(axis=-1)))
        size = len(row_starts) - 1, math.prod(self.in_shape)
        matrix = scipy.sparse.csr_array((weights, columns[inside], row_starts), shape=size)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def factors(self, tolerance: float) -> list[Stencil] | None:
        """One stencil an axis, to apply in turn, if the kernel is an outer product."""
        axes = [axis for axis, k in enumerate(self.kernel.shape) if k > 1]
        peak = np.unravel_index(np.argmax(np.abs(self.kernel)), self.kernel.shape)
        if len(axes) < 2 or self.kernel[peak] == 0:
            return None
        cell = [slice(i, i + 1) for i in peak]
        lines = [self.kernel[(*cell[:axis], slice(None), *cell[axis + 1 :])] for axis in axes]
        lines[1:] = [line / self.kernel[peak] for line in lines[1:]]
        if np.abs(math.prod(lines) - self.kernel).sum() > tolerance * np.abs(self.kernel).sum():
            return None
        factors, shape = [], self.in_shape
        for axis, line in zip(axes, lines, strict=True):
            shift = tuple(s if a == axis else 0 for a, s in enumerate(self.shift))
            out_shape = (*shape[:axis], self.out_shape[axis], *shape[axis + 1 :])
            factors.append(Stencil(line, shift, shape, out_shape, self.boundary))
            shape = out_shape
        return factors


def _runs(start: int, length: int, n: int, boundary: str) -> Iterator[tuple[slice, slice | None]]:
    """Split ``length`` samples from ``start`` into runs, each with the run of x that it copies."""
    done = 0
    while done < length:
        lap, offset = divmod(start + done, n)
        count = min(length - done, n - offset)
        source: slice | None = slice(offset, offset + count)
        if lap and boundary == "zero":
            source, count = None, length - done if lap > 0 else min(length, -start)
        elif lap % 2 and boundary == "reflect":
            source = slice(-1 - offset, -1 - offset - count, -1)
        yield slice(done, done + count), source
        done += count
