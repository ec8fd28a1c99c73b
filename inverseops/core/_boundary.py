"""Where arrays cross between users' code and ours: shapes in, and guards around their products."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Array, as_array, dtype_at_precision, is_complex, join_parts, real_part
from ._labels import by_names, is_labelled, named_grid
from ._shapes import Shape, shape_advice, shapes_meet

Operator: TypeAlias = Any  # the base class is built on this module


def apply(G: Operator, values: ArrayLike, adjoint: bool = False) -> Array:
    """One product, or a batch if ``values`` has an extra last axis; the result is shaped."""
    array = _read(G, values, adjoint)
    shape = G.data_shape if adjoint else G.model_shape
    acting = G._adjoint_of if adjoint else G
    if is_complex(array) and acting and acting._refuses_complex and array.imag.any():
        raise TypeError(
            f"{acting._caption()} takes a real model, and this one has an imaginary part. "
            "Pass model.real, or put RealPart(shape) in front to drop it on purpose."
        )
    if array.shape != shape:
        if array.shape[:-1] in (shape, (math.prod(shape),)):
            return _apply_batch(G, array.reshape(*shape, array.shape[-1]), adjoint)
        if not shapes_meet(array.shape, shape):
            raise ValueError(_mismatch(G, array.shape, adjoint))
        array = array.reshape(shape)
    return G._pull(array) if adjoint else G._push(array)


def apply_flat(G: Operator, values: ArrayLike, adjoint: bool = False) -> Array:
    array = _read(G, values, adjoint)
    size = G.shape[0] if adjoint else G.shape[1]
    if array.size != size:
        raise ValueError(_mismatch(G, array.shape, adjoint))
    result = apply(G, array, adjoint)
    return result.reshape(-1, 1) if array.shape == (size, 1) else result.reshape(-1)


def apply_to_columns(G: Operator, values: ArrayLike, adjoint: bool = False) -> Array:
    array = _read(G, values, adjoint)
    shape = G.data_shape if adjoint else G.model_shape
    if array.shape[:-1] not in (shape, (math.prod(shape),)):
        raise ValueError(
            f"{G._caption()} takes columns of shape ({math.prod(shape)}, k), not {array.shape}."
        )
    count = array.shape[-1]
    result = apply(G, array.reshape(*shape, count), adjoint)
    return result.reshape(G.shape[1] if adjoint else G.shape[0], count)


def _read(G: Operator, values: ArrayLike, adjoint: bool) -> Array:
    if is_labelled(values):
        shape = G.data_shape if adjoint else G.model_shape
        values = by_names(values, named_grid(G._all_nodes(), shape))
    return as_array(values)


def one_at_a_time(product: Callable[[Array], Array], batch: Array) -> Array:
    members = np.ascontiguousarray(np.moveaxis(batch, -1, 0))
    results = np.stack([product(member) for member in members])
    return np.ascontiguousarray(np.moveaxis(results, 0, -1))


def guarded(
    G: Operator, product: Callable[[Array], ArrayLike], values: Array, shape: Shape, name: str
) -> Array:
    """Run a product that a user wrote.

    It gets a private copy of the kind it was written for, so it may overwrite or return its
    argument, and its result is copied, so it may reuse a buffer.
    """

    def run(private: Array) -> Array:
        returned = product(private)
        if returned is None:
            raise TypeError(f"The {name} of {G._caption()} returned None: return the result.")
        result = as_array(returned, f"The result of {G._caption()}'s {name}")
        if not shapes_meet(result.shape, shape):
            raise ValueError(
                f"The {name} of {G._caption()} returned shape {result.shape} where it declares "
                f"{shape}. {shape_advice(result.shape, shape)}"
            )
        return result.astype(dtype_at_precision(result.dtype, values.dtype)).reshape(shape)

    if G.real_linear:
        real_in, real_out = G._real_model, G._real_data
        if name.startswith("r"):
            real_in, real_out = real_out, real_in
        kind = dtype_at_precision(np.result_type(G.dtype, values), values.dtype)
        result = run(real_part(values) if real_in else values.astype(kind))
        return real_part(result) if real_out else result
    if is_complex(values) and not is_complex(G):
        return join_parts(run(real_part(values)), run(values.imag.copy()))
    return run(values.astype(dtype_at_precision(G.dtype, values.dtype)))


def _apply_batch(G: Operator, batch: Array, adjoint: bool) -> Array:
    if batch.shape[-1] == 0:
        dtype = dtype_at_precision(np.result_type(G.dtype, batch.dtype), batch.dtype)
        return np.empty((*(G.model_shape if adjoint else G.data_shape), 0), dtype)
    return G._pull(batch) if adjoint else G._push(batch)


def _mismatch(G: Operator, given: Shape, adjoint: bool) -> str:
    wanted, other = (G.data_shape, G.model_shape) if adjoint else (G.model_shape, G.data_shape)
    advice = shape_advice(given, wanted)
    if given == other and sorted(given) != sorted(wanted):
        advice = "That is the shape it returns: did you mean the adjoint, .H?"
    elif given == ():
        advice = "To scale an operator, use *."
    subject = f"The adjoint of {G._caption()}" if adjoint else G._caption()
    return f"{subject} takes shape {wanted}, not {given}. {advice}"
