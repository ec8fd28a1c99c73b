"""The usual losses. Each is a function φ summed over the magnitudes of v = W x."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..core._arrays import Array, as_positive
from ..core._vectors import dot
from ._terms import Loss


class Lp(Loss):
    """Σ |v|^p, with v = W x. Below p = 1 it is not convex, and a minimum is only local.

    Parameters
    ----------
    p : float
    W : operator or matrix, optional
        The default is the identity.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.Lp(1.5)([4, -1])
    9.0
    """

    _power: float

    def __init__(self, p: float, W: Any = None) -> None:
        self._power = as_positive(p, "p (the first argument of Lp)")
        super().__init__(W, *([self._power] if type(self) is Lp else []))
        self._convex = self._power >= 1
        self._curvature = 2.0 if self._power == 2 else None

    def _value(self, v: Array) -> float:
        return dot(v, v) if self._power == 2 else super()._value(v)

    def _loss(self, a: Array) -> Array:
        return a if self._power == 1 else a.astype(float, copy=False) ** self._power

    def _weights(self, a: Array) -> Array:
        return 0.5 / a if self._power == 1 else self._power / 2 * a ** (self._power - 2)

    def _half_curvatures(self, v: Array) -> Array:
        return max(self._power - 1, 0) * self._weights(self._nonzero_magnitudes(v))

    def _precisions(self, v: Array, errors_known: bool) -> Array:
        return np.ones(v.shape) if self._power == 2 else super()._precisions(v, errors_known)

    def _smoothing(self, allowance: float) -> float:
        return float(allowance ** (1 / self._power))

    def _shrink(self, a: Array, step: float | Array) -> Array:
        p = self._power
        if p == 1:
            return np.maximum(a - step, 0)
        # Newton's method on t + step·p·t^(p−1) = a in log t, where it is convex: from above, the
        # iterates fall monotonically to the root.
        log_a = np.log(np.maximum(a, np.finfo(float).tiny, dtype=float))
        log_slope = np.log(step * p)
        log_t = np.minimum(log_a, (log_a - log_slope) / (p - 1))
        for _ in range(50):
            linear, power = np.exp(log_t - log_a), np.exp(log_slope + (p - 1) * log_t - log_a)
            change = (linear + power - 1) / (linear + (p - 1) * power)
            log_t -= change
            if change.max() < 1e-7:  # The error that is left is about the square of the change.
                break
        return np.exp(log_t).astype(a.dtype)


class L2(Lp):
    """Σ |v|², with v = W x: least squares as a misfit, damping or smoothing as a penalty.

    Parameters
    ----------
    W : operator or matrix, optional
        The default is the identity.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.L2()([3, 4])
    25.0
    """

    def __init__(self, W: Any = None) -> None:
        super().__init__(2, W)


class L1(Lp):
    """Σ |v|, with v = W x: robust as a misfit; as a penalty it makes W m sparse.

    Parameters
    ----------
    W : operator or matrix, optional
        The default is the identity.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.L1()([3, -4])
    7.0
    """

    def __init__(self, W: Any = None) -> None:
        super().__init__(1, W)


class Huber(Loss):
    """Σ of |v|² up to δ, and 2δ|v| − δ² beyond, with v = W x.

    As a misfit, δ is in units of ``sigma``; 1.345 keeps 95% of the efficiency of least squares.

    Parameters
    ----------
    delta : float
        The size of v at which the square gives way.
    W : operator or matrix, optional
        The default is the identity.

    References
    ----------
    Huber (1964), Robust estimation of a location parameter.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.Huber(1.0)([0.5, 3])
    5.25
    """

    _curvature = 2.0

    def __init__(self, delta: float, W: Any = None) -> None:
        self._delta = as_positive(delta, "delta (the first argument of Huber)")
        super().__init__(W, self._delta)

    def _loss(self, a: Array) -> Array:
        inner = np.minimum(a, self._delta, dtype=float)
        return inner * (2 * a - inner)

    def _weights(self, a: Array) -> Array:
        return self._delta / np.maximum(a, self._delta)

    def _half_curvatures(self, v: Array) -> Array:
        return 1.0 * (self._magnitudes(v) <= self._delta)

    def _shrink(self, a: Array, step: float | Array) -> Array:
        return np.maximum(a / (1 + 2 * step), a - 2 * step * self._delta)


class Cauchy(Loss):
    """Σ ln(1 + |v|²/δ²), with v = W x. It is not convex, so a minimum is only local.

    As a misfit it all but ignores outliers. ``Cauchy(delta, FirstDerivative(n))`` smooths steps
    below δ and preserves larger edges.

    Parameters
    ----------
    delta : float
        The size of v at which the square gives way.
    W : operator or matrix, optional
        The default is the identity.

    Examples
    --------
    >>> import inverseops as iv
    >>> round(iv.Cauchy(2.0)([2, 0]), 4)
    0.6931
    """

    _convex = False

    def __init__(self, delta: float, W: Any = None) -> None:
        self._delta = as_positive(delta, "delta (the first argument of Cauchy)")
        self._curvature = 2 / self._delta**2
        super().__init__(W, self._delta)

    def _loss(self, a: Array) -> Array:
        return np.log1p((a / self._delta) ** 2)

    def _weights(self, a: Array) -> Array:
        return 1 / (self._delta**2 + a**2)

    def _half_curvatures(self, v: Array) -> Array:
        a = self._magnitudes(v)
        return np.maximum(self._delta**2 - a**2, 0) * self._weights(a) ** 2

    def _smoothing(self, allowance: float) -> float:
        return self._delta * math.sqrt(math.expm1(min(allowance, 30.0)))
