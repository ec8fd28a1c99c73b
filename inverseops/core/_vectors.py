"""Inner products and in-place updates for the solver loops.

Large arrays go to compiled kernels: they need no temporaries, sum in double precision, and keep
BLAS asleep, whose spinning threads would fight ours for the cores.
"""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np
from scipy.linalg import blas

from ._arrays import Array
from ._threads import in_parallel

_BLAS_STAYS_SERIAL = 10_000  # entries; above it OpenBLAS wakes its threads
_COMPILING_PAYS = 30_000  # entries; below it NumPy is as quick, and needs no compiler
_AXPY = {"f": blas.saxpy, "d": blas.daxpy, "F": blas.caxpy, "D": blas.zaxpy}
_SPARING = ContextVar("sparing", default=False)


def compiling_pays(size: float, least: float | None = None) -> bool:
    return size >= (_COMPILING_PAYS if least is None else least) and not _SPARING.get()


@contextlib.contextmanager
def sparing_the_compiler(sparing: bool = True) -> Iterator[None]:
    """For work with so few products that loading Numba would take longer than it saves."""
    token = _SPARING.set(sparing)
    try:
        yield
    finally:
        _SPARING.reset(token)


def dot(x: Array, y: Array) -> float:
    """Re⟨x, y⟩, summed in double precision."""
    if x.size <= _BLAS_STAYS_SERIAL and x.dtype.char in "dD":
        return float(np.vdot(x, y).real)
    if x.dtype.kind != y.dtype.kind:
        x, y = x.real, y.real
    first, second = _as_reals(np.ascontiguousarray(x)), _as_reals(np.ascontiguousarray(y))
    if not compiling_pays(x.size):
        return float(np.einsum("i,i", first, second, dtype=float))
    from . import _vectors_kernel as kernel

    size = first.size
    return sum(in_parallel(lambda a, b: kernel.dot(first[a:b], second[a:b]), size, size / 2))


def norm(x: Array) -> float:
    return math.sqrt(dot(x, x))


def update(y: Array, keep: float, x: Array, add: float) -> None:
    """``y = keep * y + add * x``, in place."""
    alike = x.dtype == y.dtype and x.shape == y.shape and y.flags.carray
    if not alike or not compiling_pays(y.size):
        if keep != 1:
            y *= keep
        if alike and y.size <= _BLAS_STAYS_SERIAL:
            _AXPY[y.dtype.char](x.ravel(), y.ravel(), y.size, add)
        else:
            y += x if add == 1 else add * x
        return
    from . import _vectors_kernel as kernel

    target, source = _as_reals(y), _as_reals(np.ascontiguousarray(x))
    a, b = target.dtype.type(keep), target.dtype.type(add)
    size = target.size
    in_parallel(lambda i, j: kernel.update(target[i:j], a, source[i:j], b), size, size / 2)


def combination(a: float, x: Array, b: float, y: Array) -> Array:
    """``a * x + b * y``, fresh."""
    if not suits_kernels(x, y):
        return add_into(a * x, b * y)
    from . import _vectors_kernel as kernel

    out = np.empty_like(x)
    target, first, second = map(_as_reals, (out, x, y))
    a, b, size = target.dtype.type(a), target.dtype.type(b), target.size
    in_parallel(lambda i, j: kernel.combine(target[i:j], a, first[i:j], b, second[i:j]), size, size)
    return out


def squared_distance(x: Array, y: Array) -> float:
    if not suits_kernels(x, y):
        difference = x - y
        return dot(difference, difference)
    from . import _vectors_kernel as kernel

    first, second = _as_reals(x), _as_reals(y)
    size = first.size
    return sum(in_parallel(lambda a, b: kernel.distance(first[a:b], second[a:b]), size, size / 2))


def suits_kernels(first: Array, *others: Array) -> bool:
    """Whether arrays are alike, and large enough for a compiled loop to repay its loading."""
    return compiling_pays(first.size) and all(
        x.dtype == first.dtype and x.shape == first.shape and x.flags.c_contiguous
        for x in (first, *others)
    )


def add_into(total: Array, term: Array) -> Array:
    """``total + term``, reusing ``total`` when it can hold the sum."""
    if term.dtype.kind == "c" and total.dtype.kind != "c":
        return total + term
    total += term
    return total


def _as_reals(x: Array) -> Array:
    flat = x.reshape(-1)
    return flat.view(flat.real.dtype) if flat.dtype.kind == "c" else flat
