"""Operators whose adjoint JAX or PyTorch derives."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..core._arrays import (
    Array,
    as_generator,
    at_precision,
    is_complex,
    length,
    random_normal,
    working_dtype,
)
from ..core._dottest import tolerance_for
from ..core._errors import warn
from ..core._extras import require_extra
from ..core._operator import Operator
from ..core._probing import SINGLE_EPSILON
from ..core._shapes import Shape, ShapeLike, as_shape
from ..linalg._sizes import KEPT_ENTRIES
from ._operator import Local, NonlinearOperator, require_real

# Saturation shows only on large input, and an offset or a threshold only on small.
_SCALES = 1e-8, -1.0, 1e8


def from_jax(
    f: Callable[[Any], Any], model_shape: ShapeLike, dtype: DTypeLike = float, linear: bool = True
) -> Any:
    """An operator from a JAX function, with its adjoint derived.

    Parameters
    ----------
    f : callable
        From one array to one array. It must work under ``jax.jit``, and is compiled once.
    model_shape : int or tuple of int
    dtype : dtype
        What f is given. The default is double precision, whatever JAX's own setting. Constants
        that JAX has already rounded to single stay rounded, so keep them as NumPy arrays.
    linear : bool
        A function that is wrongly called linear is refused.

    Returns
    -------
    Operator, or NonlinearOperator if ``linear`` is False
        It takes and returns NumPy arrays, on the CPU.

    References
    ----------
    Griewank and Walther (2008), Evaluating Derivatives, chapter 3.

    Examples
    --------
    >>> import jax.numpy as jnp, inverseops as iv  # doctest: +SKIP
    >>> iv.from_jax(jnp.cumsum, 3).H @ [1, 2, 3]  # doctest: +SKIP
    array([6., 5., 3.])
    """
    require_extra("jax", "from_jax")
    from ._jax_derivatives import Derivatives

    return _derived(Derivatives, "from_jax", f, model_shape, dtype, linear)


def from_torch(
    f: Callable[[Any], Any], model_shape: ShapeLike, dtype: DTypeLike = float, linear: bool = True
) -> Any:
    """An operator from a PyTorch function or module, with its adjoint derived.

    Parameters
    ----------
    f : callable
        From one tensor on the CPU to one tensor. A module's weights must not change afterwards.
    model_shape : int or tuple of int
    dtype : dtype, of NumPy or PyTorch
        What f is given. The default is double precision; for a module whose weights are single,
        pass float32.
    linear : bool
        A function that is wrongly called linear is refused.

    Returns
    -------
    Operator, or NonlinearOperator if ``linear`` is False
        It takes and returns NumPy arrays, on the CPU.

    References
    ----------
    Griewank and Walther (2008), Evaluating Derivatives, chapter 3.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.from_torch(lambda m: m.cumsum(0), 3).H @ [1, 2, 3]  # doctest: +SKIP
    array([6., 5., 3.])
    """
    require_extra("torch", "from_torch")
    from ._torch_derivatives import Derivatives

    if str(dtype).startswith("torch."):
        dtype = str(dtype).removeprefix("torch.")
    return _derived(Derivatives, "from_torch", f, model_shape, dtype, linear)


class _Function:
    """The user's function, with the shapes and types that one trial showed."""

    def __init__(self, derivatives: Any, name: str, shape: Shape, dtype: np.dtype[Any]) -> None:
        self.derivatives, self.name, self.model_shape, self.dtype = derivatives, name, shape, dtype
        try:
            trial = derivatives.value(np.ones(shape, dtype))
        except Exception as error:
            error.add_note(
                f"{name} tried the function on ones of shape {shape} and type {dtype}. If it needs "
                "another type, as weights in single precision do, pass that as dtype."
            )
            raise
        self.in_jax = hasattr(derivatives, "traced")
        if self.in_jax and derivatives.draws_differently(np.ones(shape, dtype)):
            warn(
                f"{name} runs in double precision, where jax.random gives other numbers than it "
                "gives you. Draw them outside the function, or pass dtype=np.float32."
            )
        if trial.dtype.kind not in "fc":
            raise TypeError(f"{name} returns {trial.dtype}, which has no derivative. Use floats.")
        self.data_shape, self.data_dtype = trial.shape, trial.dtype
        self.epsilon = max(float(np.finfo(kind).eps) for kind in (dtype, trial.dtype))

    def __call__(self, m: Array, batch: bool = False) -> Array:
        return self.derivatives.value(_as(m, self.dtype), batch)


class _Derivative(Operator, native=False):
    """Of a function at a model. With no model, the function is linear and is its own."""

    def __init__(self, f: _Function, model: Array | None = None) -> None:
        self._f, self._model, self._runs_jax = f, model, f.in_jax
        real_model, real_data = f.dtype.kind != "c", f.data_dtype.kind != "c"
        shapes = f.model_shape, f.data_shape
        super().__init__(*shapes, float if real_model and real_data else complex, real_linear=True)
        real_linear = real_model != real_data or (not real_model and self._conjugates())
        super().__init__(*shapes, self.dtype, real_linear=real_linear)
        self._real_model = self._refuses_complex = real_linear and real_model
        self._real_data = real_linear and real_data

    def _conjugates(self) -> bool:
        v = random_normal(as_generator(None), self.model_shape, complex)
        turned, plain = self._matvec(1j * v), self._matvec(v)
        return length(turned - 1j * plain) > tolerance_for(self._f.epsilon) * length(plain)

    @property
    def _point(self) -> Array:
        return _as(
            np.zeros(self.model_shape) if self._model is None else self._model, self._f.dtype
        )

    def _products(self) -> Any:
        return self._memoised("products", lambda: self._f.derivatives.at(self._point))

    def _traced(self, columns: Any, adjoint: bool) -> Any:
        batch = columns.reshape(*(self.data_shape if adjoint else self.model_shape), -1)
        found = self._f.derivatives.traced(self._point, batch, adjoint, self._model is None)
        return found.reshape(-1, columns.shape[1])

    def _forward(self) -> Callable[[Array, bool], Array]:
        """The library's own product, if it has one that agrees with its adjoint.

        A custom gradient has none, or one that leaves its term out. Then the adjoint gives rows.
        """
        f, (push, pull), rng = self._f, self._products(), as_generator(None)
        v = _as(random_normal(rng, f.model_shape, f.dtype), f.dtype)
        w = _as(random_normal(rng, f.data_shape, f.data_dtype), f.data_dtype)
        pulled = pull(w, False)
        with contextlib.suppress(RuntimeError, TypeError, ValueError):
            pushed = push(v, False)
            error = abs(np.vdot(w, pushed).real - np.vdot(pulled, v).real)
            if not error > tolerance_for(SINGLE_EPSILON) * (length(pushed) + length(pulled)):
                return push
        count = self.shape[0]
        if count * max(self.shape) > KEPT_ENTRIES:
            raise ValueError(
                f"{f.name} can be differentiated only in reverse, and has too many data for its "
                "Jacobian to be stored. Write the product yourself, in a NonlinearOperator."
            )
        units = np.eye(count).reshape(*f.data_shape, count)
        turns = (1, 1j) if f.data_dtype.kind == "c" else (1,)
        rows = [pull(_as(turn * units, f.data_dtype), True).reshape(-1, count).T for turn in turns]

        def by_rows(v: Array, batch: bool) -> Array:
            parts = ((each.conj() @ v.reshape(self.shape[1], -1)).real for each in rows)
            found = sum(turn * part for turn, part in zip(turns, parts, strict=True))
            return np.reshape(found, f.data_shape + v.shape[len(f.model_shape) :])

        return by_rows

    def _matvec(self, model: Array) -> Array:
        batch = model.ndim > len(self.model_shape)
        if self._model is None:
            return self._f(model, batch)
        return self._memoised("forward", self._forward)(_as(model, self._f.dtype), batch)

    def _rmatvec(self, data: Array) -> Array:
        return self._products()[1](_as(data, self._f.data_dtype), data.ndim > len(self.data_shape))

    _matmat, _rmatmat = _matvec, _rmatvec  # type: ignore[assignment]

    def _caption(self) -> str:
        return self._f.name + ".jacobian" * (self._model is not None)


class _Differentiable(NonlinearOperator):
    _known_derivative = False  # A stopped gradient or a custom rule can make the derivative wrong.

    def __init__(self, f: _Function) -> None:
        self._declare(f.model_shape, f.data_shape, f.name)
        self._f, self._complex_model = f, f.dtype.kind == "c"

    def _at(self, m: Array) -> Local:
        if not self._complex_model:
            require_real(m, self)
        data = at_precision(self._f(m), m.dtype)
        return Local(data, lambda: _Derivative(self._f, m), self._f.epsilon)


def _derived(
    library: type, door: str, f: Any, model_shape: ShapeLike, dtype: DTypeLike, linear: bool
) -> Operator | NonlinearOperator:
    if not callable(f):
        raise TypeError(f"{door} takes a function first, not {type(f).__name__}.")
    name = f"{door}({getattr(f, '__name__', type(f).__name__)})"
    kind = working_dtype(dtype)
    function = _Function(library(f, kind), name, as_shape(model_shape, "model_shape"), kind)
    if not linear:
        return _Differentiable(function)
    _require_linear(function)
    G = _Derivative(function)
    G._products()  # This refuses at once a function that cannot be differentiated.
    return G


def _require_linear(f: _Function) -> None:
    def refuse(reason: str) -> ValueError:
        return ValueError(f"{f.name} is not linear: {reason}. Pass linear=False.")

    if f(np.zeros(f.model_shape)).any():
        raise refuse("it does not map zero to zero. Move any constant into the data, or else")
    x, y = random_normal(as_generator(None), (2, *f.model_shape), f.dtype)
    fx, fy = f(x), f(y)
    for scale in _SCALES:
        error = length(f(scale * (x + y)) / scale - fx - fy)
        # Constants may have been rounded, or steps taken, in single precision.
        if not error <= tolerance_for(SINGLE_EPSILON) * (length(fx) + length(fy)):
            raise refuse(f"f(c·(x + y)) differs from c·(f(x) + f(y)) for c = {scale:g}")


def _as(values: Array, dtype: np.dtype[Any]) -> Array:
    return (values.real if is_complex(values) and dtype.kind != "c" else values).astype(dtype)
