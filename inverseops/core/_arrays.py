"""Turning whatever users pass into clean arrays, and the rules of precision."""

import math
from collections import deque
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | None

_WORKING_DTYPES = frozenset(np.dtype(code) for code in "fdFD")
_PLAIN_TYPES = frozenset([bool, int, float, complex, np.ndarray, *np.sctypeDict.values()])
_UNIT_LIBRARIES = ("astropy", "pint", "unyt", "quantities")
_MOST_BLAS_ENTRIES = 2**29  # BLAS counts in 32 bits, and a complex entry may count twice


def as_array(values: Any, name: str = "the input") -> Array:
    """A C-ordered, native-endian array of float32, float64, complex64 or complex128.

    The result may be the caller's own array, so it must not be written to.
    """
    if type(values) is np.ndarray and values.dtype in _WORKING_DTYPES and values.flags.carray:
        return values
    plain = without_wrappers(values, name)
    try:
        array = np.asarray(plain)
        if array.dtype.kind == "O" and values is not None:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {type(values).__name__} of {array.dtype}.")
    return np.require(array, working_dtype(array.dtype), ["C", "A"])


def without_wrappers(values: Any, name: str) -> Any:
    """``values`` in a form that ``numpy.asarray`` loses nothing of: no mask, and no units."""
    if type(values) in _PLAIN_TYPES:
        return values
    values = _revealed(values, name)
    if np.ma.is_masked(values):
        raise ValueError(
            f"{name} has {describe_entries(np.ma.getmaskarray(values), 'masked')}. "
            "Fill them, or leave them out with Sampling."
        )
    return values


def _revealed(values: Any, name: str) -> Any:
    """Bring to the surface a mask that a container hides, and refuse units at any depth."""
    if type(values) in _PLAIN_TYPES:
        return values
    if isinstance(values, list | tuple | deque):
        if _PLAIN_TYPES.issuperset(map(type, values)):
            return values
        parts = [_revealed(part, name) for part in values]
        if any(map(np.ma.is_masked, parts)) and len(set(map(np.shape, parts))) == 1:
            masks = np.stack([np.ma.getmaskarray(part) for part in parts])
            return np.ma.masked_array(np.zeros(masks.shape), masks)  # it is about to be refused
        return parts
    _refuse_units(values, name)
    if _library(values) == "xarray" and hasattr(values, "__array__") and hasattr(values, "data"):
        return _revealed(values.data, name)
    if _library(values) == "pint":  # it has no units, but would warn of their loss
        return _revealed(getattr(values, "magnitude", None), name)
    if hasattr(type(values), "__dask_graph__") and hasattr(values, "compute"):
        return _revealed(values.compute(), name)
    if isinstance(values, np.ndarray) or not hasattr(type(values), "__array__"):
        return values
    try:
        return np.asanyarray(values)  # a netCDF variable, for one, gives a masked array
    except (TypeError, ValueError):
        return values  # as_array says what is wrong


def _refuse_units(values: Any, name: str) -> None:
    """Converting one argument is no cure: the operator and the others may be in any units."""
    for attribute in ("unit", "units"):
        unit = getattr(values, attribute, None)
        library = _library(unit)  # a plain string is only a label, as in xarray
        if library in _UNIT_LIBRARIES and str(unit) not in ("", "dimensionless"):
            strip = {"pint": "x.m_as(unit)", "astropy": "Quantity(x).to_value(unit)"}
            raise TypeError(
                f"{name} has units ({unit}, from {library.capitalize()}), which would be lost. "
                f"Pass plain numbers, as from {strip.get(library, 'x.to_value(unit)')}: d and "
                "sigma in one unit, the model's bounds and reference in one, and all coordinates "
                "in one."
            )


def _library(value: Any) -> str:
    return str(type(value).__module__).partition(".")[0]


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
    if np.count_nonzero(finite) < finite.size:  # On a short array, this is quicker than `all`.
        raise ValueError(f"{name} has {describe_entries(~finite, 'NaN or infinite')}. {advice}")


def describe_entries(mask: Array, quality: str) -> str:
    """For example ``"3 masked values, the first at index 7"``."""
    count = int(np.count_nonzero(mask))
    first = tuple(int(i) for i in np.unravel_index(int(np.argmax(mask)), np.shape(mask) or (1,)))
    index = first[0] if len(first) == 1 else first
    return f"{count} {quality} value{'s' * (count != 1)}, the first at index {index}"


def length(array: Array) -> float:
    """The 2-norm, slower than `_vectors.norm` but safe from overflow and underflow."""
    flat = array.ravel()
    if flat.size > _MOST_BLAS_ENTRIES:
        return math.hypot(*map(length, np.array_split(flat, 2)))
    return float(scipy.linalg.norm(flat, check_finite=False))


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
