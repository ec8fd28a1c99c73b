"""Finding out, from a few products, what an operator written elsewhere does not declare."""

import contextlib
import threading
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ._arrays import Array, as_array, as_generator, is_complex, length, random_normal
from ._shapes import Shape

Operator: TypeAlias = Any  # the base class is built on this module

DOUBLE_EPSILON = float(np.finfo(np.float64).eps)
SINGLE_EPSILON = float(np.finfo(np.float32).eps)

_COARSER_THAN_DOUBLE = 1e-11  # between the rounding of double and of single precision
_BEYOND_ROUNDING = 1e-4  # even in single precision
_warning_filters = threading.RLock()  # they are global, so one thread at a time may swap them


class RealSideFlag:
    """A flag that the library's operators set, and that is probed for real-linear outsiders."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, G: Operator | None, owner: type) -> bool:
        if G is None or G._native or not G.real_linear:
            return False
        return G._memoised("real sides", lambda: _real_sides(G))[self._name]


def measured_epsilon(G: Operator) -> float:
    """The machine epsilon of the coarser of G's two products."""
    epsilon = DOUBLE_EPSILON
    for side in G, G.H:
        with contextlib.suppress(NotImplementedError):
            epsilon = max(epsilon, observed_behaviour(side)[0])
    return epsilon


def observed_behaviour(G: Operator) -> tuple[float, type]:
    """The machine epsilon that G works in when given double precision, and the kind it returns.

    The type of the result does not tell the first, since it may have been rounded and widened
    again. But a scaled input is rounded differently, so the result scales only to that precision.
    """
    values = _probe(G.model_shape, complex if G.real_linear or is_complex(G) else float)
    with np.errstate(invalid="ignore"):
        result = G._push(values)
        coarse = _differ(G._push(np.pi * values), np.pi * result, _COARSER_THAN_DOUBLE)
    kind = complex if is_complex(result) and not is_complex(values) else float
    return SINGLE_EPSILON if coarse else DOUBLE_EPSILON, kind


def actual_kind(foreign: Any) -> tuple[type, bool]:
    """(float or complex, whether real-linear) for an operator with flat products.

    PyLops and SciPy do not hold an operator to its ``dtype``, and PyLops clears ``clinear`` on
    some operators that are plain real matrices, so the declarations are only a starting point.
    """
    declared = complex if np.dtype(getattr(foreign, "dtype", None)).kind == "c" else float
    real_linear = not getattr(foreign, "clinear", True)
    data, model = (_probe((size,), float) for size in foreign.shape)
    forward = _respond(foreign.matvec, model, model + 0j)
    backward = _respond(foreign.rmatvec, data, data + 0j)
    responses = [response for response in (forward, backward) if response is not None]
    if not all(map(_is_real, responses)):
        one_side_is_real = not all(map(is_complex, responses))
        mixes = any(_differ(values.real, values, _BEYOND_ROUNDING) for values in responses)
        return complex, real_linear or (one_side_is_real and mixes)
    if declared is float:
        return float, False
    if real_linear or forward is None:
        return complex, real_linear
    # Real coefficients. If imaginary parts get lost, they must go through separately.
    turned = _respond(foreign.matvec, 1j * model)
    lost = turned is None or _differ(turned, 1j * forward, _BEYOND_ROUNDING)
    return float if lost else complex, False


def _real_sides(G: Operator) -> dict[str, bool]:
    """A side is real if one product returns real values there or the other takes no others."""
    model, data = _probe(G.model_shape, complex), _probe(G.data_shape, complex)
    forward, of_real_model = _respond(G._matvec, model), _respond(G._matvec, model.real)
    backward, of_real_data = _respond(G._rmatvec, data), _respond(G._rmatvec, data.real)
    real_model = _is_real(backward) or (forward is None and of_real_model is not None)
    real_data = _is_real(forward) or (backward is None and of_real_data is not None)
    drops_on_purpose = forward is not None and not _differ(forward, of_real_model, _BEYOND_ROUNDING)
    return {
        "_real_model": real_model,
        "_real_data": real_data,
        "_refuses_complex": real_model and not drops_on_purpose,
    }


def _respond(product: Callable[[Array], Any], *attempts: Array) -> Array | None:
    """The result for the first input that goes through with no error and no imaginary part lost."""
    for values in attempts:
        # A product that is simply broken raises again at its first real use.
        with _warning_filters, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with contextlib.suppress(Exception):
                result = as_array(product(values.copy())).flatten()
                if not any(item.category is np.exceptions.ComplexWarning for item in caught):
                    return result
    return None


def _probe(shape: Shape, kind: type) -> Array:
    return random_normal(as_generator(None), shape, kind)


def _is_real(response: Array | None) -> bool:
    return response is not None and not response.imag.any()


def _differ(first: Array, second: Array | None, rtol: float) -> bool:
    return second is None or length(first - second) > rtol * length(second)
