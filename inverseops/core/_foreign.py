"""Operators from and to NumPy, SciPy and PyLops."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ._arrays import Array, without_wrappers
from ._matrix import Matrix
from ._operator import Operator, is_nonlinear
from ._probing import actual_kind
from ._scipy import FlatView
from ._shapes import Shape


class Foreign(Operator, native=False):
    """An operator of another library, known by its flat ``matvec`` and ``rmatvec``."""

    def __init__(self, original: Any) -> None:
        rows, columns = original.shape
        dtype, real_linear = actual_kind(original)
        super().__init__(
            _side(original, "dims", columns),
            _side(original, "dimsd", rows),
            dtype,
            real_linear=real_linear,
        )
        self._original = original
        if self._real_model and not self._real_data:  # PyLops' real FFTs drop Im m without a word
            self._refuses_complex = True

    def _matvec(self, model: Array) -> Array:
        return self._original.matvec(model.reshape(-1))

    def _rmatvec(self, data: Array) -> Array:
        return self._original.rmatvec(data.reshape(-1))

    def _caption(self) -> str:
        kind = type(self._original)
        library = kind.__module__.partition(".")[0]
        name = kind.__name__.lstrip("_")
        return f"{library}.{name}" if library in ("pylops", "scipy") else name


def is_operator_like(value: Any) -> bool:
    """Whether ``value`` is an operator of some library, as opposed to an array to apply one to."""
    return isinstance(value, Operator) or scipy.sparse.issparse(value) or hasattr(value, "matvec")


def as_operator(x: Any) -> Operator:
    """An `Operator` from a matrix, or from an operator of another library.

    Parameters
    ----------
    x : array-like, sparse matrix, SciPy ``LinearOperator``, PyLops operator or Operator
        A matrix is copied. An operator is wrapped, and a PyLops operator keeps its ``dims``,
        ``dimsd`` and ``clinear``. A few trial products show whether it is really complex,
        whatever its ``dtype`` says.

    Returns
    -------
    Operator

    Examples
    --------
    >>> import inverseops as iv, pylops
    >>> iv.as_operator([[1, 2], [3, 4]]) @ [1, 1]
    array([3., 7.])
    >>> iv.as_operator(pylops.Sum((2, 3), axis=0))
    pylops.Sum: (2, 3) -> (3,)
    """
    if hasattr(x, "magnitude"):  # Pint wraps an operator, and passes its methods through
        x = without_wrappers(x, "The operator")
    x = getattr(x, "_inverseops_operator", x)
    if isinstance(x, Operator):
        return x
    if is_nonlinear(x):
        raise TypeError(
            f"{x._caption()} is nonlinear, and a linear operator is needed here. Fit it with "
            "invert or gauss_newton, or linearise it at a model m with .jacobian(m)."
        )
    if isinstance(x, type):
        raise TypeError(f"{x.__name__} is a class: call it to make an operator.")
    if all(hasattr(x, name) for name in ("matvec", "rmatvec", "shape")):
        return Foreign(x)
    if scipy.sparse.issparse(x) or isinstance(x, list | tuple) or hasattr(x, "__array__"):
        return Matrix(x)
    advice = ""
    if callable(x) or hasattr(x, "matvec"):
        advice = " For functions, use FunctionOperator(matvec, rmatvec, model_shape, data_shape)."
    raise TypeError(
        f"Cannot make an operator from {type(x).__name__}: pass a 2-D array, a sparse matrix, a "
        f"SciPy LinearOperator or a PyLops operator.{advice}"
    )


def to_pylops(G: Operator) -> Any:
    from ._pylops import InverseopsOperator, LinearOperator

    if isinstance(G, Foreign) and isinstance(G._original, LinearOperator):
        return G._original
    return InverseopsOperator(G)


def to_scipy(G: Operator) -> Any:
    if isinstance(G, Foreign) and isinstance(G._original, scipy.sparse.linalg.LinearOperator):
        return G._original
    return FlatView(G)


def _side(original: Any, name: str, size: int) -> Shape:
    """PyLops' shape for one side. It is empty after a sum over the only axis."""
    shape = tuple(np.ravel(getattr(original, name, ())))
    return shape if shape and math.prod(shape) == size else (size,)
