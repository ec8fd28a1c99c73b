"""Turning whatever users pass into clean arrays, and the rules of precision."""

from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | None

_WORKING_DTYPES = frozenset(np.dtype(code) for code in "fdFD")


def as_array(values: Any, name: str = "the input") -> Array:
    """A C-ordered, native-endian array of float32, float64, complex64 or complex128.

    The result may be the caller's own array, so it must not be written to.
    """
    if type(values) is np.ndarray and values.dtype in _WORKING_DTYPES and values.flags.carray:
        return values
    if np.ma.is_masked(values):
        raise ValueError(
            f"{name} has {describe_entries(np.ma.getmaskarray(values), 'masked')}. "
            "Fill them, or leave them out with Sampling."
        )
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O" and values is not None:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {type(values).__name__} of {array.dtype}.")
    return np.require(array, working_dtype(array.dtype), ["C", "A"])


def as_real_array(values: ArrayLike, name: str) -> Array:
    """A private, finite float64 copy: the form for coordinates and physical parameters."""
    array = as_array(values, name)
    if is_complex(array):
        raise TypeError(f"{name} must be real, not complex.")
    require_finite(array, name)
    return frozen(array.astype(float))


def as_coefficients(values: ArrayLike, name: str) -> Array:
    """A private, finite, read-only copy, so that later edits by the caller change nothing."""
    array = as_array(values, name)
    require_finite(array, name)
    return frozen(array.copy())


def as_positive(value: Any, name: str) -> float:
    """One finite number above zero."""
    number = as_real_array(value, name)
    if number.size != 1 or not number.item() > 0:
        raise ValueError(f"{name} must be one positive number, not {value!r}.")
    return float(number.item())


def as_generator(rng: Seed) -> np.random.Generator:
    """The caller's generator, or a private seeded one so that a script repeats exactly."""
    return np.random.default_rng(1_618_033 if rng is None else rng)


def random_normal(rng: np.random.Generator, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Gaussian entries of unit variance, real or complex as ``dtype`` is."""
    part = dtype_at_precision(float, dtype)
    if np.dtype(dtype).kind != "c":
        return rng.standard_normal(shape, dtype=part)
    pairs = rng.standard_normal((*shape, 2), dtype=part)
    return pairs.view(dtype).reshape(shape) * 0.5**0.5


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def require_finite(array: Array, name: str, advice: str = "Replace or remove them.") -> None:
    finite = np.isfinite(array)
    if not finite.all():
        raise ValueError(f"{name} has {describe_entries(~finite, 'NaN or infinite')}. {advice}")


def describe_entries(mask: Array, quality: str) -> str:
    """For example ``"3 masked values, the first at index 7"``."""
    count = int(np.count_nonzero(mask))
    first = tuple(int(i) for i in np.unravel_index(int(np.argmax(mask)), np.shape(mask) or (1,)))
    index = first[0] if len(first) == 1 else first
    return f"{count} {quality} value{'s' * (count != 1)}, the first at index {index}"


def length(array: Array) -> float:
    """The 2-norm, slower than `_vectors.norm` but safe from overflow and underflow."""
    return float(scipy.linalg.norm(array.ravel(), check_finite=False))


def is_complex(array: Any) -> bool:
    return bool(array.dtype.kind == "c")


def working_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """The type that values of ``dtype`` are computed in: single stays single, the rest double."""
    given = np.dtype(dtype)
    if given.kind == "c":
        return np.dtype(np.complex64 if given.itemsize == 8 else np.complex128)
    return np.dtype(np.float32 if given.kind == "f" and given.itemsize <= 4 else np.float64)


def dtype_at_precision(kind: DTypeLike, precision: DTypeLike) -> np.dtype[Any]:
    """Real or complex as ``kind`` is, single or double as ``precision`` is."""
    single = np.dtype(precision).char in "fF"
    if np.dtype(kind).kind == "c":
        return np.dtype(np.complex64 if single else np.complex128)
    return np.dtype(np.float32 if single else np.float64)


def at_precision(array: Any, precision: DTypeLike) -> Any:
    """A dense or sparse array in the given precision, copied only if it has another."""
    return array.astype(dtype_at_precision(array.dtype, precision), copy=False)


def real_part(array: Array) -> Array:
    """A fresh, contiguous real part."""
    return np.array(array.real, order="C")


def join_parts(real: Array, imaginary: Array) -> Array:
    """``real + 1j * imaginary`` without the temporaries."""
    if is_complex(real) or is_complex(imaginary):
        return real + 1j * imaginary
    joined = np.empty(real.shape, dtype_at_precision(complex, real.dtype))
    joined.real, joined.imag = real, imaginary
    return joined


def along_rows(values: Array, like: Array) -> Array:
    """``values`` with an extra axis if ``like`` is a batch."""
    return values[..., None] if like.ndim > values.ndim else values
