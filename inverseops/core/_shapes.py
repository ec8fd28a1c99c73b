"""Shapes, axes and named options: reading them, and saying what is wrong with them."""

import difflib
import math
import operator
from collections.abc import Collection, Sequence
from typing import Any, TypeAlias

Shape: TypeAlias = tuple[int, ...]
ShapeLike: TypeAlias = int | Sequence[int]


def as_shape(shape: ShapeLike, name: str = "shape") -> Shape:
    sizes = _as_integers(shape, name)
    if not sizes or min(sizes) < 1:
        raise ValueError(f"{name} needs at least one axis, each of length 1 or more, not {shape}.")
    return sizes


def as_axis(axis: int, shape: Shape) -> int:
    """One axis of ``shape``, counted from the front."""
    axes = as_axes(axis, shape)
    if len(axes) != 1:
        raise TypeError(f"axis must be one integer, not {axis!r}.")
    return axes[0]


def as_axes(axes: int | Sequence[int] | None, shape: Shape) -> tuple[int, ...]:
    """Distinct axes of ``shape`` in the order given, counted from the front; None is all."""
    ndim = len(shape)
    if axes is None:
        return tuple(range(ndim))
    given = _as_integers(axes, "axes")
    for axis in given:
        if not -ndim <= axis < ndim:
            raise ValueError(f"Shape {shape} has no axis {axis}: use {-ndim} to {ndim - 1}.")
    resolved = tuple(axis % ndim for axis in given)
    if not resolved or len(set(resolved)) != len(resolved):
        raise ValueError(f"axes must name at least one axis, and each only once, not {axes}.")
    return resolved


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """A whole number; a float such as ``1e4`` is accepted when it is one."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not {value!r}.") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {count}.")
    return count


# NumPy's and SciPy's names for our boundaries.
_KNOWN_AS = {"wrap": "periodic", "circular": "periodic", "constant": "zero", "symmetric": "reflect"}


def require_option(value: Any, options: Collection[str], name: str) -> None:
    if isinstance(value, str) and value in options:
        return
    word = str(value).lower()
    close = difflib.get_close_matches(_KNOWN_AS.get(word, word), list(options), n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.{guess}"
    )


def shapes_meet(first: Shape, second: Shape) -> bool:
    """Equal, or one is flat and of the same size."""
    if first == second:
        return True
    return 1 in (len(first), len(second)) and math.prod(first) == math.prod(second)


def shape_advice(given: Shape, wanted: Shape) -> str:
    """The likely fix when shape ``given`` stands where ``wanted`` should."""
    if sorted(given) == sorted(wanted):
        return "The axes are in another order: transpose it."
    if math.prod(given) == math.prod(wanted):
        return f"The sizes agree: reshape it to {wanted}, or put a Reshape between operators."
    return f"It has {math.prod(given):,} values where {math.prod(wanted):,} are needed."


def _as_integers(values: Any, name: str) -> tuple[int, ...]:
    try:
        return (operator.index(values),)
    except TypeError:
        pass
    try:
        return tuple(operator.index(value) for value in values)
    except TypeError:
        advice = " Pass its .shape." if hasattr(values, "shape") else ""
        shown = type(values).__name__ if advice else repr(values)
        raise TypeError(
            f"{name} must be an integer or a tuple of integers, not {shown}.{advice}"
        ) from None
