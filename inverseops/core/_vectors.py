"""Inner products and in-place updates for the solver loops.

Large arrays go to compiled kernels: they need no temporaries, sum in double precision, and keep
BLAS asleep, whose spinning threads would fight ours for the cores.
"""

import math

import numpy as np

from ._arrays import Array
from ._threads import in_parallel

_BLAS_STAYS_SERIAL = 10_000
_COMPILING_PAYS = 30_000


def dot(x: Array, y: Array) -> float:
    """Re⟨x, y⟩, summed in double precision."""
    if x.size <= _BLAS_STAYS_SERIAL and x.dtype.char in "dD":
        return float(np.vdot(x, y).real)
    if x.dtype.kind != y.dtype.kind:
        x, y = x.real, y.real
    first, second = _as_reals(np.ascontiguousarray(x)), _as_reals(np.ascontiguousarray(y))
    if x.size < _COMPILING_PAYS:
        return float(np.einsum("i,i", first, second, dtype=float))
    from . import _vectors_kernel as kernel

    size = first.size
    return sum(in_parallel(lambda a, b: kernel.dot(first[a:b], second[a:b]), size, size / 2))


def norm(x: Array) -> float:
    return math.sqrt(dot(x, x))


def update(y: Array, keep: float, x: Array, add: float) -> None:
    """``y = keep * y + add * x``, in place."""
    if y.size < _COMPILING_PAYS or x.dtype != y.dtype or not (x.flags.forc and y.flags.carray):
        if keep != 1:
            y *= keep
        y += x if add == 1 else add * x
        return
    from . import _vectors_kernel as kernel

    target, source = _as_reals(y), _as_reals(np.ascontiguousarray(x))
    a, b = target.dtype.type(keep), target.dtype.type(add)
    size = target.size
    in_parallel(lambda i, j: kernel.update(target[i:j], a, source[i:j], b), size, size / 2)


def add_into(total: Array, term: Array) -> Array:
    """``total + term``, reusing ``total`` when it can hold the sum."""
    if term.dtype.kind == "c" and total.dtype.kind != "c":
        return total + term
    total += term
    return total


def _as_reals(x: Array) -> Array:
    flat = x.reshape(-1)
    return flat.view(flat.real.dtype) if flat.dtype.kind == "c" else flat
