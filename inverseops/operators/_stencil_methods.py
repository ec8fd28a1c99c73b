"""The ways to apply a stencil, each with an estimate of its cost in nanoseconds.

Direct sums and FFTs work tile by tile. A tile stays in cache, the tiles share out among threads,
and the working memory does not grow with the array.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core import _fft
from ..core._arrays import Array, at_precision, frozen, is_complex
from ..core._fft import _CACHE_BYTES
from ..core._shapes import Shape
from ..core._threads import in_parallel
from ._response import wrapped
from ._stencil import Stencil

_COMPILING_PAYS = 100_000  # matrix entries
_COMPILING_PAYS_IN_BATCHES = 4_000_000  # matrix entries × columns


class Method(Protocol):
    cost: float

    def __call__(self, x: Array) -> Array: ...


def cheapest(stencil: Stencil, dtype: np.dtype[Any]) -> Method:
    """The fastest method for arrays of ``dtype``, which is complex if the kernel is."""
    direct: Any = BySparseMatrix if stencil.entries < _COMPILING_PAYS else ByDirectSum
    methods: list[Method] = [way(stencil, dtype) for way in (direct, ByFFT, ByAxes)]
    return min(methods, key=lambda method: method.cost)


class BySparseMatrix:
    """For small arrays, where the overhead of a call is what counts."""

    def __init__(self, stencil: Stencil, dtype: np.dtype[Any]) -> None:
        self._stencil, self._dtype = stencil, dtype
        self.cost = 3000 + stencil.entries

    @cached_property
    def _matrix(self) -> Any:
        return self._stencil.matrix().astype(self._dtype)

    def suits(self, batch: Shape) -> bool:
        """Whether a batch is small enough to go through the same matrix."""
        return self.cost * math.prod(batch) < _COMPILING_PAYS_IN_BATCHES

    def __call__(self, x: Array) -> Array:
        batch = x.shape[len(self._stencil.in_shape) :]
        return (self._matrix @ x.reshape(-1, *batch)).reshape(self._stencil.out_shape + batch)


class ByAxes:
    """For a separable kernel: one pass an axis."""

    def __init__(self, stencil: Stencil, dtype: np.dtype[Any]) -> None:
        factors = stencil.factors(8 * float(np.finfo(dtype).eps)) or []
        self._passes = [cheapest(factor, dtype) for factor in factors]
        self.cost = sum(method.cost for method in self._passes) or math.inf

    def __call__(self, x: Array) -> Array:
        for method in self._passes:
            x = method(x)
        return x


class ByDirectSum:
    """For short kernels: a compiled sum of shifted rows, over slabs along the first axis."""

    def __init__(self, stencil: Stencil, dtype: np.dtype[Any]) -> None:
        self._stencil, self._dtype = stencil, dtype
        kernel, span = stencil.kernel, stencil.span
        # From the last axis that is convolved onwards, outputs form one contiguous row.
        self._row_axis = max((a for a, k in enumerate(kernel.shape) if k > 1), default=0)
        fitting = _CACHE_BYTES // (math.prod(span[1:]) * dtype.itemsize)
        slabs = _even(stencil.out_shape[0] / max(fitting, 2 * kernel.shape[0] - 1))
        self._height = math.ceil(stencil.out_shape[0] / slabs)

        size = math.prod(stencil.out_shape)
        rows = math.prod(stencil.out_shape[: self._row_axis])
        per_byte = 0.1 + (0.06 if is_complex(kernel) else 0.009) * stencil.entries / size
        self.cost = 20_000 * slabs + per_byte * size * dtype.itemsize
        self.cost += rows * (8 + 2 * stencil.entries / size)

    @cached_property
    def _taps(self) -> tuple[Array, Array, Array]:
        """Where each row starts in a flat slab, and the offset and weight of each tap from it."""
        stencil = self._stencil
        flipped = at_precision(np.flip(stencil.kernel), self._dtype)
        numbers = self._dtype.itemsize // flipped.itemsize  # a real kernel sees pairs of reals
        strides = [numbers * math.prod(stencil.span[a + 1 :]) for a in range(flipped.ndim)]
        rows = (self._height, *stencil.out_shape[1:])[: self._row_axis]
        starts = np.zeros(1, np.intp)
        for count, stride in zip(rows, strides, strict=False):
            starts = np.add.outer(starts, stride * np.arange(count)).ravel()
        offsets, weights = np.argwhere(flipped) @ strides, flipped[flipped != 0]
        spare = max(5 - weights.size, (1 - weights.size) % 4)  # the loop takes five, then fours
        offsets = np.append(offsets, np.full(spare, offsets.max(initial=0)))
        return starts.astype(np.uint64), offsets.astype(np.uint64), np.pad(weights, (0, spare))

    def __call__(self, x: Array) -> Array:
        from ._stencil_kernel import sum_taps

        stencil, (starts, offsets, weights) = self._stencil, self._taps
        (top, *corner), (_, *across) = stencil.first, stencil.span
        halo = stencil.kernel.shape[0] - 1

        def convolve(start: Shape, out: Array) -> None:
            slab = stencil.window(x, (top + start[0], *corner), (len(out) + halo, *across))
            rows = out.reshape(math.prod(out.shape[: self._row_axis]), -1).view(weights.dtype)
            sum_taps(frozen(slab.ravel().view(weights.dtype)), starts, offsets, weights, rows)

        tile = (self._height, *stencil.out_shape[1:])
        return _by_tiles(convolve, np.empty(stencil.out_shape, x.dtype), tile, self.cost)


class _Cut(NamedTuple):
    """How one axis is cut into tiles for the FFT."""

    outputs: int  # that a tile yields
    lead: int  # from its first output to its first input
    inputs: int  # that it reads
    length: int  # of the transform


class ByFFT:
    """For long kernels: overlap-save, with the spectrum of one tile kept."""

    def __init__(self, stencil: Stencil, dtype: np.dtype[Any]) -> None:
        self._stencil, self._dtype = stencil, dtype
        self._axes = [a for a, k in enumerate(stencil.kernel.shape) if k > 1] or [0]
        self._cuts = min(self._finer_tilings(), key=self._cost_of)
        self.cost = self._cost_of(self._cuts)

    def _cut(self, axis: int, tiles: int) -> _Cut:
        stencil = self._stencil
        n, m, k = stencil.in_shape[axis], stencil.out_shape[axis], stencil.kernel.shape[axis]
        outputs, first = math.ceil(m / tiles), stencil.first[axis]
        if axis not in self._axes:
            return _Cut(outputs, 0, outputs, outputs)
        real = self._dtype.kind == "f" and axis == self._axes[-1]
        if tiles == 1 and stencil.circular and n == _fft.fast_length(n, real=False):
            return _Cut(m, 0, n, n)
        if tiles == 1 and stencil.boundary == "zero":  # both ends share one stretch of zeros
            return _Cut(m, 0, n, _fft.fast_length(max(m + stencil.shift[axis], n - first), real))
        length = _fft.fast_length(outputs + k - 1, real)
        return _Cut(outputs, first, length, length)  # reading on is cheaper than padding

    def _finer_tilings(self) -> Iterator[list[_Cut]]:
        """From one tile onwards, each time halving the axis where tiles then overlap least."""
        tiles = [1] * self._stencil.kernel.ndim
        while True:
            cuts = [self._cut(axis, count) for axis, count in enumerate(tiles)]
            yield cuts
            sides = zip(cuts, self._stencil.kernel.shape, strict=True)
            overlaps = [(k - 1) / cut.outputs if cut.outputs > 8 else 1 for cut, k in sides]
            if min(overlaps) > 0.4:
                return
            tiles[overlaps.index(min(overlaps))] *= 2

    def _cost_of(self, cuts: list[_Cut]) -> float:
        sides = zip(self._stencil.out_shape, cuts, strict=True)
        tiles = math.prod(math.ceil(m / cut.outputs) for m, cut in sides)
        size = math.prod(cut.length for cut in cuts) * self._dtype.itemsize
        per_byte = sum(0.3 + 0.055 * math.log2(cuts[axis].length) for axis in self._axes)
        if len(cuts) == 1:  # SciPy vectorises only across transforms
            per_byte *= 12 / np.finfo(self._dtype).dtype.itemsize
        out_of_cache = 1 + 0.1 * math.log2(max(2 * size / _CACHE_BYTES, 1))
        return tiles * (40_000 * len(self._axes) + size * per_byte * out_of_cache)

    @cached_property
    def _spectrum(self) -> Array:
        kernel = self._stencil.kernel
        for axis in self._axes:
            cut = self._cuts[axis]
            kernel = wrapped(kernel, axis, self._stencil.shift[axis] - cut.lead, cut.length)
        transform = _fft.rfft if self._dtype.kind == "f" else _fft.fft
        return at_precision(transform(kernel, self._axes, norm="forward"), self._dtype)

    def __call__(self, x: Array) -> Array:
        stencil, cuts, spectrum = self._stencil, self._cuts, self._spectrum
        *others, last = self._axes
        analyse, synthesise = (_fft.fft, _fft.ifft) if is_complex(x) else (_fft.rfft, _fft.irfft)

        def convolve(start: Shape, out: Array) -> None:
            corner = [i + cut.lead for i, cut in zip(start, cuts, strict=True)]
            tile = stencil.window(x, corner, [cut.inputs for cut in cuts])
            # One axis at a time, so that rows of padding are never transformed.
            tile = analyse(tile, [last], [cuts[last].length], "backward")
            for axis in reversed(others):
                tile = _fft.fft(tile, [axis], [cuts[axis].length], "backward", overwrite=True)
            tile *= spectrum
            for axis in others:
                tile = _fft.ifft(tile, [axis], None, "forward", overwrite=True)
                tile = tile[(*[slice(None)] * axis, slice(out.shape[axis]))]
            tile = synthesise(tile, [last], [cuts[last].length], "forward", overwrite=True)
            out[...] = tile[tuple(map(slice, out.shape))]

        tile_shape = tuple(cut.outputs for cut in cuts)
        return _by_tiles(convolve, np.empty(stencil.out_shape, x.dtype), tile_shape, self.cost)


def _by_tiles(fill: Callable[[Shape, Array], None], out: Array, tile: Shape, cost: float) -> Array:
    """Call ``fill(corner, part of out)`` for every tile."""
    ranges = (range(0, m, step) for m, step in zip(out.shape, tile, strict=True))
    corners = list(itertools.product(*ranges))

    def fill_some(first: int, stop: int) -> None:
        for corner in corners[first:stop]:
            fill(corner, out[tuple(slice(i, i + n) for i, n in zip(corner, tile, strict=True))])

    in_parallel(fill_some, len(corners), cost)
    return out


def _even(count: float) -> int:
    """One, or an even number that threads can share."""
    return 1 if count <= 1 else 2 * math.ceil(count / 2)
