"""Reading the arrays of a problem: data, errors, models and bounds."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..core._arrays import (
    Array,
    as_array,
    at_precision,
    describe_entries,
    dtype_at_precision,
    is_complex,
    require_finite,
)
from ..core._foreign import as_operator
from ..core._operator import Operator
from ..core._parts import Diagonal, Identity, Reshape
from ..core._shapes import Shape, shape_advice, shapes_meet
from ..linalg._covariance import inverse_square_root, require_covariance, require_size
from ._pieces import Box

ONE_DATA_SET = "This function takes one data set; invert takes a batch."
_MOST_NAMED = 5
_LEAVE_OUT = (
    "Leave them out with Sampling: for good = {}, solve with Sampling(G.data_shape, good) @ G and "
    "d[good]."
)


def read_data(G: Operator, d: Any) -> Array:
    if np.ma.is_masked(d):
        masked = describe_entries(np.ma.getmaskarray(d), "masked")
        raise ValueError(f"d has {masked}. {_LEAVE_OUT.format('~d.mask')}")
    data = np.atleast_1d(as_array(d, "d"))
    if not shapes_meet(data.shape, G.data_shape):
        advice = shape_advice(data.shape, G.data_shape)
        if data.shape[:-1] == G.data_shape:
            advice = ONE_DATA_SET
        raise ValueError(
            f"d has shape {data.shape}, but {G._caption()} returns shape {G.data_shape}. {advice}"
        )
    require_finite(data, "d", _LEAVE_OUT.format("np.isfinite(d)"))
    return data.reshape(G.data_shape)


def read_batch(G: Operator, d: Any) -> Array | None:
    """d with a last axis of data sets, if it has one."""
    if np.ma.is_masked(d):
        return None
    shape = d.shape if hasattr(d, "shape") else as_array(d, "d").shape
    if len(shape) < 2 or shapes_meet(shape, G.data_shape) or shape[:-1] != G.data_shape:
        return None
    data = as_array(d, "d")
    if not (finite := np.isfinite(data)).all():
        bad = np.flatnonzero(~finite.reshape(-1, shape[-1]).all(axis=0))
        raise ValueError(
            f"d has NaN or infinity in {listed_columns(bad.tolist())} of its last axis. Leave "
            "those out, or solve them one at a time with Sampling."
        )
    return data


def listed_columns(columns: list[int]) -> str:
    named = ", ".join(map(str, columns[:_MOST_NAMED])) + ", ..." * (len(columns) > _MOST_NAMED)
    return f"column{'s' * (len(columns) > 1)} {named}"


def read_sigma(sigma: Any, shape: Shape) -> Array:
    """One positive number, or an array of ``shape``."""
    values = per_entry(sigma, shape, "sigma", "datum")
    if is_complex(values):
        raise TypeError("sigma must be real: the standard deviation of each datum's error.")
    require_finite(values, "sigma", "To ignore those data, leave them out with Sampling.")
    if not (values > 0).all():
        raise ValueError(
            f"sigma must be positive, and has {describe_entries(values <= 0, 'zero or negative')}. "
            "Give exact data a small sigma, or use minimum_norm."
        )
    return values


def read_whitening(sigma: Any, data_covariance: Any, shape: Shape) -> Operator:
    """The operator that turns residuals into independent errors of unit variance."""
    if sigma is None and data_covariance is None:
        return Identity(shape)
    if data_covariance is None:
        values = read_sigma(sigma, shape).astype(float)
        return Diagonal(1 / values) if values.ndim else Identity(shape) / float(values)
    if sigma is not None:
        raise ValueError("Give sigma or data_covariance, not both: sigma² is its diagonal.")
    if not isinstance(data_covariance, Operator) and np.ndim(data_covariance) == 1:
        raise ValueError("data_covariance must be a matrix. For variances, use sigma=their root.")
    C = as_operator(data_covariance)
    require_size(C, shape, "data_covariance", "d")
    require_covariance(C, "data_covariance")
    return on_shapes(inverse_square_root(C, "data_covariance"), shape, shape)


def read_model(values: Any, shape: Shape, name: str, precision: DTypeLike) -> Array | None:
    """A private array of ``shape``; one number fills it."""
    if values is None:
        return None
    model = per_entry(values, shape, name, "unknown")
    require_finite(model, name)
    return np.array(np.broadcast_to(at_precision(model, precision), shape), order="C")


def read_bounds(bounds: Any, shape: Shape, precision: DTypeLike) -> Box | None:
    if bounds is None:
        return None
    try:
        given_lower, given_upper = bounds
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a pair (lower, upper), each a number, an array or None; for a "
            "non-negative model, (0, None)."
        ) from None
    lower = _read_bound(given_lower, shape, "The lower bound", -np.inf)
    upper = _read_bound(given_upper, shape, "The upper bound", np.inf)
    if (crossed := lower > upper).any():
        raise ValueError(
            f"The bounds cross: the lower bound has {describe_entries(crossed, 'too large')}. "
            "Their order is (lower, upper)."
        )
    dtype = dtype_at_precision(float, precision)
    box = Box(lower.astype(dtype), upper.astype(dtype))
    return box if box.bounded else None


def on_shapes(A: Operator, model_shape: Shape, data_shape: Shape | None = None) -> Operator:
    """A with exactly these shapes, where its own only meet them."""
    if A.model_shape != model_shape:
        A = A @ Reshape(model_shape, A.model_shape)
    if data_shape is not None and A.data_shape != data_shape:
        A = Reshape(A.data_shape, data_shape) @ A
    return A


def _read_bound(bound: Any, shape: Shape, name: str, absent: float) -> Array:
    values = per_entry(absent if bound is None else bound, shape, name, "unknown")
    if is_complex(values) or np.isnan(values).any() or (values == -absent).any():
        raise ValueError(f"{name} must be real and not NaN; for no bound, use None or {absent}.")
    return values


def per_entry(given: Any, shape: Shape, name: str, entry: str) -> Array:
    values = as_array(given, name)
    if values.ndim == 0:
        return values
    if shapes_meet(values.shape, shape):
        return values.reshape(shape)
    if values.ndim == len(shape) > 1 and all(
        n in (1, full) for n, full in zip(values.shape, shape, strict=True)
    ):
        return np.broadcast_to(values, shape)
    advice = shape_advice(values.shape, shape)
    if values.ndim == 1 and values.size in shape:
        axes = (":" if axis == shape.index(values.size) else "None" for axis in range(len(shape)))
        advice += f" To repeat it along the other axes, index it with [{', '.join(axes)}]."
    raise ValueError(
        f"{name} must be one number, or one for each {entry} (shape {shape}), and it has shape "
        f"{values.shape}. {advice}"
    )
