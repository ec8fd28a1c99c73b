"""Building expressions: shape checks, flattening, and a few rewrites that are exact."""

import cmath
from typing import Any

import numpy as np

from ._algebra import Conjugate, Product, Scaled, Sum
from ._arrays import is_complex, without_wrappers
from ._errors import warn
from ._foreign import as_operator, is_operator_like
from ._operator import Operator
from ._parts import Diagonal, Identity
from ._shapes import Shape, as_count, shape_advice, shapes_meet


def compose(left: Operator, right: Operator) -> Operator:
    if not shapes_meet(left.model_shape, right.data_shape):
        raise ValueError(
            f"Cannot form {left._caption()} @ {right._caption()}: the left takes shape "
            f"{left.model_shape} and the right returns {right.data_shape}. "
            + _composition_advice(left, right)
        )
    if left._refuses_complex and is_complex(right) and not right._real_data:
        warn(
            f"{left._caption()} takes real input, so it drops the imaginary part of what "
            f"{right._caption()} returns. Put a RealPart between them if that is meant.",
            np.exceptions.ComplexWarning,
        )
    factor: complex = 1.0
    if isinstance(left, Scaled):
        factor, left = left._factor, left._inner
    if isinstance(right, Scaled) and not (right._factor.imag and left.real_linear):
        factor, right = factor * right._factor, right._inner

    factors: list[Operator] = []
    for following in _flattened(left, Product) + _flattened(right, Product):
        merged = _merge(factors[-1], following) if factors else None
        if merged is not None:
            factors.pop()
            following = merged
        if type(following) is not Identity:
            factors.append(following)
    return scale(factor, _product(factors, right.model_shape, left.data_shape))


def add(left: Operator, right: Operator) -> Operator:
    shapes = []
    for side in ("model_shape", "data_shape"):
        first, second = getattr(left, side), getattr(right, side)
        if not shapes_meet(first, second):
            raise ValueError(
                f"Cannot add {left._caption()} and {right._caption()}: their {side}s are {first} "
                f"and {second}. {shape_advice(second, first)}"
            )
        shapes.append(max(first, second, key=len))
    return Sum(_flattened(left, Sum) + _flattened(right, Sum), *shapes)


def scale(factor: complex, G: Operator) -> Operator:
    if isinstance(G, Scaled):
        factor, G = factor * G._factor, G._inner
    if factor == 1:
        return G
    return Scaled(factor if factor.imag else factor.real, G)


def conjugate(G: Operator) -> Operator:
    if isinstance(G, Conjugate):
        return G._inner
    return G if G._trusted and not is_complex(G) else Conjugate(G)


def power(G: Operator, exponent: int) -> Operator:
    count = as_count(exponent, "The power of an operator (solve instead of inverting)", minimum=0)
    if not shapes_meet(G.model_shape, G.data_shape):
        raise ValueError(
            f"Only a square operator has powers, and {G._caption()} maps {G.model_shape} to "
            f"{G.data_shape}. Did you mean its .gram?"
        )
    result = G if count else Identity(G.model_shape)
    for _ in range(count - 1):
        result = compose(G, result)
    return result


def as_scalar(value: Any) -> complex:
    value = without_wrappers(value, "The factor")
    if is_operator_like(value) or np.ndim(value) or np.asarray(value).dtype.kind not in "biufc":
        raise TypeError(
            f"An operator can be scaled only by a number, not by {type(value).__name__}. Use @ to "
            "apply or compose, and Diagonal(weights) @ G to weight the rows."
        )
    if not cmath.isfinite(value):
        raise ValueError(f"An operator can be scaled only by a finite number, not by {value}.")
    return complex(value)


def as_summand(value: Any) -> Operator:
    if not is_operator_like(value) and np.ndim(value) != 2:
        raise TypeError(
            f"Cannot add {type(value).__name__} to an operator. For a shift, add "
            "c * Identity(shape) or Diagonal(weights)."
        )
    return as_operator(value)


def _flattened(G: Operator, node: type[Operator]) -> list[Operator]:
    return list(G._operands) if isinstance(G, node) else [G]


def _merge(left: Operator, right: Operator) -> Operator | None:
    """One operator equal to ``left @ right``, where there is a simpler one."""
    if right._isometry and left.H._same_as(right):
        return Identity(right.model_shape)
    if type(left) is type(right) is Diagonal and left.model_shape == right.model_shape:
        assert isinstance(left, Diagonal) and isinstance(right, Diagonal)
        return Diagonal(np.multiply(left.weights, right.weights.astype(right.dtype)))
    return None


def _product(factors: list[Operator], model_shape: Shape, data_shape: Shape) -> Operator:
    first, *rest = factors or [Identity(model_shape)]
    if not rest and (first.model_shape, first.data_shape) == (model_shape, data_shape):
        return first
    return Product([first, *rest], model_shape, data_shape)


def _composition_advice(left: Operator, right: Operator) -> str:
    if sorted(left.model_shape) != sorted(right.data_shape):
        if shapes_meet(right.model_shape, left.data_shape):
            return "They fit the other way round: the operator on the right acts first."
        if left.model_shape == right.model_shape:
            return "Did you mean the adjoint, .H, of the right one?"
    return shape_advice(right.data_shape, left.model_shape)
