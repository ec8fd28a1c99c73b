"""Changes of variable that keep a quantity positive, or within a range."""

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, at_precision, describe_entries, is_complex
from ..core._operator import Operator
from ..core._parts import Diagonal, Identity
from ..core._shapes import ShapeLike
from ..objective._inputs import read_model
from ._operator import Local, NonlinearOperator, require_real


class _Entrywise(NonlinearOperator):
    def _layout(self) -> Operator:
        """The identity, so that the blocks beyond it keep their names."""
        return Identity(self.model_shape)


class Exp(_Entrywise):
    """d = exp(m), entry by entry. In ``G @ Exp(shape)`` the model is the log of what G takes.

    Parameters
    ----------
    shape : int or tuple of int

    Examples
    --------
    >>> import inverseops as iv
    >>> (iv.Matrix([[1, 2]]) @ iv.Exp(2))([0, 0])
    array([3.])
    """

    def __init__(self, shape: ShapeLike) -> None:
        self._declare(shape, shape, "Exp")

    def _at(self, m: Array) -> Local:
        values = np.exp(m)
        return Local(values.copy(), lambda: Diagonal(values))


class Log(_Entrywise):
    """d = ln(m), entry by entry. ``Log(shape) @ F`` fits the logarithm of F's positive data.

    Parameters
    ----------
    shape : int or tuple of int

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.Log(1).jacobian([4]).to_dense()
    array([[0.25]])
    """

    def __init__(self, shape: ShapeLike) -> None:
        self._declare(shape, shape, "Log")

    def _at(self, m: Array) -> Local:
        if (undefined := m == 0 if is_complex(m) else m <= 0).any():
            found = describe_entries(undefined, "zero or negative")
            raise ValueError(f"Log takes positive values, and was given {found}.")
        return Local(np.log(m), lambda: Diagonal(1 / m))


class Logistic(_Entrywise):
    """d = lower + (upper − lower) / (1 + exp(−m)), entry by entry, which stays between the two.

    The model that gives d is ``log((d - lower) / (upper - d))``.

    Parameters
    ----------
    shape : int or tuple of int
    lower, upper : float or array
        Finite, with lower < upper.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.Logistic(3, 10, 20)([-100, 0, 100])
    array([10., 15., 20.])
    """

    def __init__(self, shape: ShapeLike, lower: ArrayLike, upper: ArrayLike) -> None:
        self._declare(shape, shape, "Logistic")
        low = read_model(lower, self.model_shape, "lower", float)
        high = read_model(upper, self.model_shape, "upper", float)
        if low is None or high is None:
            raise TypeError("Logistic needs both lower and upper. For one limit alone, use Exp.")
        if is_complex(low) or is_complex(high) or not (low < high).all():
            raise ValueError("Logistic needs real limits, with lower below upper in every entry.")
        self._lower, self._upper = low, high

    def _at(self, m: Array) -> Local:
        from scipy.special import expit

        require_real(m, self)
        rising, falling, span = expit(m), expit(-m), self._upper - self._lower
        # The value is measured from the nearer limit, so that rounding never passes either.
        values = np.where(m < 0, self._lower + span * rising, self._upper - span * falling)
        return Local(at_precision(values, m.dtype), lambda: Diagonal(span * rising * falling))
