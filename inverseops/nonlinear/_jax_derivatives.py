"""A function's values and derivatives by JAX. Importing this module loads JAX."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core._arrays import Array


class Derivatives:
    """Each product is compiled once for each size of batch, and serves at every model."""

    def __init__(self, f: Callable[[Any], Any], dtype: np.dtype[Any]) -> None:
        self._f, self._dtype = f, dtype

        def value(m: Any) -> Any:
            result = f(m)
            if not isinstance(result, jax.Array | np.ndarray):
                raise TypeError(f"f must return one array, not {type(result).__name__}.")
            return jnp.atleast_1d(result)

        def push(m: Any, v: Any) -> Any:
            return jax.jvp(value, (m,), (v,))[1]

        def pull(m: Any, w: Any) -> Any:
            # JAX transposes without conjugating, so that goes between two conjugates.
            result, transposed = jax.vjp(value, m)
            return jnp.conj(transposed(jnp.conj(w).astype(result.dtype))[0])

        self._value, self._values = jax.jit(value), jax.jit(jax.vmap(value, -1, -1))
        self._push, self._pull = jax.jit(push), jax.jit(pull)
        self._pushes, self._pulls = (jax.jit(jax.vmap(g, (None, -1), -1)) for g in (push, pull))

    def value(self, m: Array, batch: bool = False) -> Array:
        return self._run(self._values if batch else self._value, m)

    def at(self, m: Array) -> tuple[Callable[[Array, bool], Array], ...]:
        """The derivative at m and its adjoint. Each takes an array, and whether it is a batch."""
        return functools.partial(self._pushed, m), functools.partial(self._pulled, m)

    def traced(self, m: Array, batch: Any, adjoint: bool, linear: bool) -> Any:
        """A product within a JAX program, in that program's precision."""
        kind = jax.dtypes.canonicalize_dtype(self._dtype)
        m, batch = m.astype(kind), batch.astype(kind)
        return (
            self._pulls(m, batch)
            if adjoint
            else self._values(batch)
            if linear
            else self._pushes(m, batch)
        )

    def draws_differently(self, m: Array) -> bool:
        """Whether f draws random numbers, which are others in double precision than in single."""
        if jax.config.jax_enable_x64 or self._dtype.char not in "dD":
            return False
        with jax.enable_x64(True):
            return "random_bits" in str(jax.make_jaxpr(self._value)(m))

    def _pushed(self, m: Array, v: Array, batch: bool) -> Array:
        return self._run(self._pushes if batch else self._push, m, v)

    def _pulled(self, m: Array, w: Array, batch: bool) -> Array:
        return self._run(self._pulls if batch else self._pull, m, w)

    def _run(self, function: Callable[..., Any], *arrays: Array) -> Array:
        # JAX rounds doubles to singles by default. This lifts that for this thread and call alone.
        with jax.enable_x64(self._dtype.char in "dD"):
            return np.array(function(*arrays))

    def __reduce__(self) -> tuple[Any, ...]:
        return Derivatives, (self._f, self._dtype)
