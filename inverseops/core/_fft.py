"""Every FFT and DCT in the library, threaded when the array is large enough to gain."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.fft

from ._arrays import Array, is_complex
from ._threads import in_parallel, threads_for

_WORK_PER_SAMPLE = 8  # in simple array operations
_CACHE_BYTES = 2**20  # about a core's own cache
_CLASHING_STRIDE = 2048  # samples a multiple of this many bytes apart evict each other from cache
_STRIP_BYTES = 9 * 64  # an odd number of cache lines, which do not

# A DCT is a matrix product up to the first length, or the second if it has a large prime factor.
_SHORT, _SHORT_AND_AWKWARD = 32, 128

# The lengths at which a flat transform is faster in two stages; see `two_stage`.
_BY_MATRICES = range(500)
_BY_THREADS = range(2**16, 2**21 + 1)


def fast_length(minimum: int, real: bool = True) -> int:
    """The smallest length of at least ``minimum`` that transforms quickly."""
    return int(scipy.fft.next_fast_len(minimum, real) or minimum)


def _threaded(one_axis: Any, many_axes: Any, keeps_shape: bool = True) -> Callable[..., Array]:
    def transform(
        values: Array,
        axes: Sequence[int],
        lengths: Sequence[int] | None = None,
        norm: str = "ortho",
        overwrite: bool = False,
    ) -> Array:
        if values.nbytes > _CACHE_BYTES and keeps_shape and lengths is None:
            # The first pass also copies, which is quickest along the contiguous axis.
            *others, first = axes = sorted((axis % values.ndim for axis in axes), reverse=True)
            if values.flags.c_contiguous and values.strides[first] % _CLASHING_STRIDE == 0:
                if others:
                    partial = transform(values, others, None, norm, overwrite)
                    return _by_strips(one_axis, partial, first, norm)
                if overwrite and is_complex(values):
                    return _by_strips(one_axis, values, first, norm)
        workers = threads_for(_WORK_PER_SAMPLE * values.size)
        in_place = overwrite and keeps_shape and lengths is None and is_complex(values)
        if in_place and len(axes) > 1 and min(axes) > 0 and len(values) >= workers > 1:
            return _by_planes(many_axes, values, axes, norm)
        if len(axes) == 1:  # SciPy's one-axis functions have far less overhead
            n = None if lengths is None else lengths[0]
            return one_axis(
                values, n=n, axis=axes[0], norm=norm, overwrite_x=overwrite, workers=workers
            )
        return many_axes(
            values, s=lengths, axes=axes, norm=norm, overwrite_x=overwrite, workers=workers
        )

    return transform


def _by_planes(many_axes: Any, values: Array, axes: Sequence[int], norm: str) -> Array:
    """Transform in place. Each thread takes whole planes, which then stay in its own cache."""

    def transform_planes(start: int, stop: int) -> None:
        for part in np.array_split(
            values[start:stop], 1 + values[start:stop].nbytes // _CACHE_BYTES
        ):
            if part.size:
                found = many_axes(part, axes=axes, norm=norm, overwrite_x=True, workers=1)
                if not np.may_share_memory(found, part):
                    part[...] = found

    in_parallel(transform_planes, len(values), _WORK_PER_SAMPLE * values.size)
    return values


def _by_strips(one_axis: Any, values: Array, axis: int, norm: str) -> Array:
    """Transform in place, copying out a few columns at a time."""
    planes = values.reshape(math.prod(values.shape[:axis]), values.shape[axis], -1)
    lines = _CACHE_BYTES // 2 // (len(planes) * values.shape[axis] * _STRIP_BYTES)
    width = (lines | 1) * _STRIP_BYTES // values.itemsize

    def transform_columns(start: int, stop: int) -> None:
        for left in range(start, stop, width):
            strip = planes[:, :, left : min(left + width, stop)]
            strip[...] = one_axis(strip.copy(), axis=1, norm=norm, overwrite_x=True, workers=1)

    in_parallel(transform_columns, planes.shape[2], _WORK_PER_SAMPLE * values.size)
    return planes.reshape(values.shape)


fft = _threaded(scipy.fft.fft, scipy.fft.fftn)
ifft = _threaded(scipy.fft.ifft, scipy.fft.ifftn)
rfft = _threaded(scipy.fft.rfft, scipy.fft.rfftn, keeps_shape=False)
irfft = _threaded(scipy.fft.irfft, scipy.fft.irfftn, keeps_shape=False)


def _cosine(one_axis: Any, many_axes: Any) -> Callable[..., Array]:
    """The orthonormal transform. Along a short axis, a product with its matrix is quicker."""
    by_fft = _threaded(one_axis, many_axes)

    @functools.lru_cache(maxsize=16)
    def matrix(n: int, dtype: np.dtype) -> Array:
        return np.asarray(one_axis(np.eye(n), axis=0, norm="ortho"), dtype)

    def transform(values: Array, axes: Sequence[int], overwrite: bool = False) -> Array:
        shape, long = values.shape, []
        for axis in (axis % len(shape) for axis in axes):
            n, after = shape[axis], math.prod(shape[axis + 1 :])
            if n > (_SHORT_AND_AWKWARD if n != fast_length(n) else _SHORT) or not values.size:
                long.append(axis)
                continue
            M, lines, overwrite = matrix(n, values.dtype), values.reshape(-1, n, after), True
            values = (lines[..., 0] @ M.T if after == 1 else M @ lines).reshape(shape)
        return by_fft(values, long, overwrite=overwrite) if long or not axes else values

    return transform


dct = _cosine(scipy.fft.dct, scipy.fft.dctn)
idct = _cosine(scipy.fft.idct, scipy.fft.idctn)


def two_stages_pay(n: int) -> bool:
    folds_well = n <= 64 or 4 * _middle_divisor(n) ** 2 >= n
    return folds_well and (n in _BY_MATRICES or n in _BY_THREADS)


@functools.lru_cache(maxsize=8)
def two_stage(n: int, dtype: str, inverse: bool) -> Callable[[Array], Array]:
    """The orthonormal DFT of a flat array, folded into a table: columns, twiddles, then rows.

    SciPy runs one long transform on one thread, while it shares out many short ones. And a very
    short transform costs less as two small matrix products than SciPy's checks alone do.
    """
    rows = _middle_divisor(n)
    shape, transform = (rows, n // rows), ifft if inverse else fft
    turns = np.outer(np.arange(n // rows), np.arange(rows)) / n
    twiddles = np.exp((2j if inverse else -2j) * np.pi * turns).astype(dtype, copy=False)

    def by_threads(values: Array) -> Array:
        table = transform(values.reshape(shape).T, [1])
        table *= twiddles
        return transform(table, [0], overwrite=True).ravel()

    if n not in _BY_MATRICES:
        return by_threads
    first, second = (transform(np.eye(length), [0]).astype(dtype) for length in shape)

    def by_matrices(values: Array) -> Array:
        table = values.reshape(shape).T.dot(first)
        table *= twiddles
        return second.dot(table).ravel()

    return by_matrices


def _middle_divisor(n: int) -> int:
    return next(d for d in range(math.isqrt(n), 0, -1) if n % d == 0)
