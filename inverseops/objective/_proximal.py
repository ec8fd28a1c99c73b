"""A term that its user defines, by a proximal map."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core._arrays import Array, is_complex
from ..core._vectors import dot, norm
from ._terms import Loss


class Proximal(Loss):
    """A convex term f(W x) of your own. PyProximal's operators need no wrapping.

    Parameters
    ----------
    prox : callable
        ``prox(v, t)`` returns the x that minimises t · f(x) + ½‖x − v‖², in the shape of v.
    value : callable, optional
        f itself, which may be infinite outside a set. Without it, as for a denoiser, J leaves the
        term out, and a solve ends at a fixed point of the iteration.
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

    def _violation(self, v: Array, z: Array | None, u: Array | None) -> float:
        return math.inf if z is None or u is None else norm(v - z) / (max(norm(v), norm(u)) or 1.0)

    def __repr__(self) -> str:
        return "Proximal(...)"


class _Flat:
    """PyProximal works on flat vectors."""

    def __init__(self, operator: Any) -> None:
        self._operator = operator

    def prox(self, v: Array, t: float) -> Any:
        return self._operator.prox(v.ravel(), t)

    def value(self, v: Array) -> Any:
        return self._operator(v.ravel())


def _is_verdict(answer: Any) -> bool:
    return isinstance(answer, bool | np.bool_) or answer == math.inf


def as_term(term: Any) -> Any:
    """Anything with a ``prox`` method as a `Proximal`, and all else as it is."""
    return Proximal(term) if hasattr(term, "prox") and not isinstance(term, type) else term
