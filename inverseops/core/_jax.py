"""One of our operators as JAX sees it. Importing this module loads JAX.

It is a primitive that is declared linear, so JAX can differentiate it either way, to any order.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ._arrays import Array
from ._errors import warn
from ._exported import Exported, product
from ._operator import Operator

_product = Primitive("inverseops_product")


class Function(Exported):
    def __call__(self, model: Any) -> Any:
        model = jnp.asarray(model)
        if not jnp.issubdtype(model.dtype, jnp.inexact):
            model = model.astype(float)  # JAX's default precision, whichever that is
        shape, taken, returned = self._layout(model.shape, _at_least_single(model.dtype))
        columns = model.astype(taken).reshape(self._columns(model.shape))
        G = self._inverseops_operator
        return _product.bind(columns, G=G, adjoint=False, dtype=returned).reshape(shape)


def _at_least_single(dtype: Any) -> Any:
    return np.float32 if dtype.itemsize < 4 else dtype


def _eager(columns: Any, *, G: Operator, adjoint: bool, dtype: Any) -> Any:
    return jnp.asarray(product(G, adjoint, dtype, np.asarray(columns)))


def _shape(columns: Any, *, G: Operator, adjoint: bool, dtype: Any) -> Any:
    return columns.update(shape=(G.shape[adjoint], columns.shape[1]), dtype=dtype, weak_type=False)


def _compiled(columns: Any, *, G: Operator, adjoint: bool, dtype: Any) -> Any:
    """A call back to the host, in 32-bit words.

    It may run in a thread that has not enabled double precision, where JAX would round doubles.
    """
    if any(getattr(node, "_runs_jax", False) for node in G._all_nodes()):
        # A call back that waits for JAX can deadlock, behind the work that is waiting for it.
        own: Any = G._adjoint_of or G
        if (
            getattr(own, "_runs_jax", False)
            and "c" not in (columns.dtype.kind, G.dtype.kind)
            and not G.real_linear
        ):
            return own._traced(columns, adjoint != (own is not G)).astype(dtype)
        warn(
            f"{G._caption()} has a part from from_jax, so under jit it calls JAX from within JAX, "
            "which can hang. Apply to_jax() to the other parts, and compose the functions in JAX."
        )
    rows, count, taken = G.shape[adjoint], columns.shape[1], np.dtype(columns.dtype)

    def on_host(words: Any) -> Array:
        values = np.ascontiguousarray(words).view(taken).reshape(G.shape[not adjoint], count)
        return product(G, adjoint, dtype, values).reshape(-1).view(np.uint32)

    parts = jnp.stack([columns.real, columns.imag], -1) if taken.kind == "c" else columns
    words = jax.lax.bitcast_convert_type(parts, np.uint32).reshape(-1)
    declared = jax.ShapeDtypeStruct((rows * count * dtype.itemsize // 4,), np.uint32)
    words, real = jax.pure_callback(on_host, declared, words), np.finfo(dtype).dtype
    parts = jax.lax.bitcast_convert_type(words.reshape(-1, 2) if real.itemsize > 4 else words, real)
    values = jax.lax.complex(parts[::2], parts[1::2]) if dtype.kind == "c" else parts
    return values.reshape(rows, count)


def _transposed(cotangent: Any, columns: Any, *, G: Operator, adjoint: bool, dtype: Any) -> Any:
    """JAX transposes without conjugating, so the adjoint goes between two conjugates."""
    taken = np.dtype(columns.aval.dtype)
    return [jnp.conj(_product.bind(jnp.conj(cotangent), G=G, adjoint=not adjoint, dtype=taken))]


def _batched(arguments: Any, axes: Any, **parameters: Any) -> Any:
    """The mapped axis joins the columns, so that it costs one batched product."""
    stack = jnp.moveaxis(arguments[0], axes[0], 2)
    size, count, mapped = stack.shape
    result = _product.bind(stack.reshape(size, count * mapped), **parameters)
    return result.reshape(len(result), count, mapped), 2


_product.def_impl(_eager)
_product.def_abstract_eval(_shape)
mlir.register_lowering(_product, mlir.lower_fun(_compiled, multiple_results=False))
ad.deflinear2(_product, _transposed)
batching.primitive_batchers[_product] = _batched
