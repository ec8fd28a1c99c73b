"""A term that its user defines, by a proximal map."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core._arrays import Array, is_complex
from ..core._vectors import dot, norm
from ._terms import Loss

_IMAGINARY = 1e-6  # An imaginary part of this share is the rounding of a Fourier transform.
_SHARES = (
    1,
    1 / 4,
    1 / 16,
    1 / 100,
)  # A rival to the prox is tried at these shares of the way to it.


class Proximal(Loss):
    """A convex term f(W x) of your own. PyProximal's operators need no wrapping.

    Parameters
    ----------
    prox : callable
        ``prox(v, t)`` returns the x that minimises t · f(x) + ½‖x − v‖², in the shape of v.
    value : callable, optional
        f itself, which may be infinite outside a set. Without it, as for a denoiser, J leaves the
        term out, and a solve ends at a fixed point of the iteration. With it, a prox that is
        inexact, or is that of another function, does not pass as converged.
    W : operator, optional

    References
    ----------
    Parikh and Boyd (2014), Proximal Algorithms.

    Examples
    --------
    >>> import numpy as np, inverseops as iv
    >>> soft = lambda v, t: np.sign(v) * np.maximum(abs(v) - t, 0)
    >>> penalty = iv.Proximal(soft, lambda v: abs(v).sum())
    >>> iv.invert(np.eye(2), [3, 0.2], mu=1, penalty=penalty).model.round(2)
    array([2.5, 0. ])
    """

    _radial = _differentiable = False
    _least = -math.inf

    def __init__(
        self,
        prox: Callable[[Array, float], Any],
        value: Callable[[Array], Any] | None = None,
        W: Any = None,
    ) -> None:
        if hasattr(prox, "prox") and value is None:
            prox, value = (flat := _Flat(prox)).prox, flat.value
        if not callable(prox) or not (value is None or callable(value)):
            raise TypeError("Proximal takes functions: prox(v, t), and value(v) if there is one.")
        super().__init__(W)
        self._map, self._function, self._valued = prox, value, value is not None

    def _answer(self, v: Array) -> Any:
        return 0.0 if self._function is None else self._function(v.copy())

    def _value(self, v: Array) -> float:
        """Zero outside f's domain; the test of optimality sees to it that v ends up inside."""
        answer = self._answer(v)
        return 0.0 if _is_verdict(answer) else float(np.real(answer))

    def _require_role(self, role: str) -> None:
        if role != "penalty":
            raise ValueError("Proximal is a penalty. As a misfit, use L2, L1, Huber or Poisson.")

    def _responds_to_mu(self, shape: tuple[int, ...]) -> bool:
        v = np.random.default_rng(0).normal(size=shape)
        answers = (self._answer(self._prox(scale * v, 1e-9)) for scale in (1e-3, 1, 1e3))
        return not (self._valued and all(_is_verdict(each) or each == 0 for each in answers))

    def _prox(self, v: Array, step: float | Array) -> Array:
        z = np.asarray(self._map(v.copy(), float(step)))
        if is_complex(z) and not is_complex(v) and norm(z.imag.copy()) <= _IMAGINARY * norm(z):
            z = z.real
        if z.size != v.size or (is_complex(z) and not is_complex(v)):
            raise ValueError(
                f"prox must return an array like the one it is given, {v.shape} {v.dtype}; it "
                f"returned {z.shape} {z.dtype}."
            )
        return z.reshape(v.shape).astype(v.dtype)

    def _usual_weight(self, v: Array, size: float) -> float:
        return abs(self._value(v)) / (dot(v, v) or 1.0)

    def _test_curvature(self, v: Array, weight: float, lent: float, size: float) -> float:
        return lent * size / (dot(v, v) or math.inf)

    def _tangent(self, v: Array, y: Any, z: Any, weight: float, curvature: Any) -> tuple[Any, Any]:
        """ADMM's own pair came from the proximal map, so it is a tangent already."""
        return y, z

    def _shortfall(self, z: Array, u: Array, y: Array, weight: float) -> float:
        """By how much points nearby beat z at what the prox of z + u should minimise."""
        if not self._valued or not (stiffness := norm(y) / (norm(u) or math.inf)):
            return 0.0
        t, own, gains = weight / stiffness, self._value(z), [0.0]
        for rival in self._prox(z + u, 2 * t), self._prox(z + u, t / 2), self._prox(z, t):
            for step in (share * (rival - z) for share in _SHARES):
                if not _is_verdict(answer := self._answer(z + step)):
                    fall = weight * (own - float(np.real(answer)))
                    gains.append(fall + dot(y, step) - stiffness * dot(step, step) / 2)
        return max(gains)

    def _violation(self, v: Array, z: Array | None, u: Array | None) -> float:
        return math.inf if z is None or u is None else norm(v - z) / (max(norm(v), norm(u)) or 1.0)

    def __repr__(self) -> str:
        return "Proximal(...)"


class _Flat:
    """PyProximal works on flat vectors, but for a term that groups along an axis."""

    def __init__(self, operator: Any) -> None:
        self._operator = inner = operator
        while _kind(inner) == "_PostcompositionOperator":
            inner = inner.f
        self._shaped = _kind(inner) == "L21_plus_L1"

    def prox(self, v: Array, t: float) -> Any:
        if not self._shaped:
            return self._operator.prox(v.ravel(), t)
        with np.errstate(divide="ignore", invalid="ignore"):  # It divides by an empty group.
            return self._operator.prox(v, t)

    def value(self, v: Array) -> Any:
        return _value_of(self._operator, v if self._shaped else v.ravel())


def _kind(operator: Any) -> str:
    """The name of its class, if that is PyProximal's."""
    return type(operator).__name__ * type(operator).__module__.startswith("pyproximal.")


def _value_of(operator: Any, x: Array) -> Any:
    """PyProximal's own sums and multiples would count a set's answer of True as 1."""

    def number(inner: Any, x: Array) -> Any:
        return 0.0 if _is_verdict(answer := _value_of(inner, x)) else answer

    kind = _kind(operator)
    if kind == "_PostcompositionOperator":
        return operator.sigma * number(operator.f, x)
    if kind == "_SumOperator":
        return number(operator.f, x) + np.dot(operator.v, x)
    if kind == "VStack" and x.size == operator.nx:
        cut = hasattr(operator, "nn")
        parts = np.split(x, operator.xend[:-1]) if cut else [R.matvec(x) for R in operator.restr]
        return sum(map(number, operator.ops, parts))
    return operator(x)


def _is_verdict(answer: Any) -> bool:
    return isinstance(answer, bool | np.bool_) or answer == math.inf


def as_term(term: Any) -> Any:
    """Anything with a ``prox`` method as a `Proximal`, and all else as it is."""
    return Proximal(term) if hasattr(term, "prox") and not isinstance(term, type) else term
