"""Operators from and to NumPy, SciPy and PyLops."""

from typing import Any

import scipy.sparse

from ._operator import Operator
from ._parts import FunctionOperator, Matrix


def is_operator_like(value: Any) -> bool:
    """Whether ``value`` is an operator of some library, as opposed to an array to apply one to."""
    return isinstance(value, Operator) or scipy.sparse.issparse(value) or hasattr(value, "matvec")


def as_operator(x: Any) -> Operator:
    if isinstance(x, Operator):
        return x
    if hasattr(x, "matvec"):
        return FunctionOperator(x.matvec, x.rmatvec, x.shape[1], x.shape[0], x.dtype)
    return Matrix(x)
