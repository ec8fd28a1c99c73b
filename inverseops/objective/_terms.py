"""The kinds of term in an objective: losses, priors and their weighted sums."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_array, as_positive, as_real_array
from ..core._foreign import as_operator
from ..core._operator import Operator, late
from ..core._shapes import Shape, shape_advice, shapes_meet


class Term:
    """A misfit or a penalty. Terms add, and scale by numbers: ``0.1 * L2() + L1(D)``.

    Calling a term on an array gives its value.

    Examples
    --------
    >>> import inverseops as iv
    >>> (2 * iv.L1() + iv.L2())([3])
    15.0
    """

    __array_ufunc__ = None
    _part: Any = None  # the `Part`: the named block that it applies to
    _own_errors = False  # as a misfit, it needs no sigma

    def _summands(self) -> tuple[tuple[float, Loss | Prior], ...]:
        raise NotImplementedError

    def __call__(self, x: ArrayLike) -> float:
        return sum(weight * term(x) for weight, term in self._summands())

    def __add__(self, other: Term) -> Term:
        if not isinstance(other := late.as_term(other), Term):
            return NotImplemented
        return WeightedSum(self._summands() + other._summands())

    def __radd__(self, other: Any) -> Term:
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: float) -> Term:
        number = as_real_array(factor, "The weight of a term")
        if number.ndim or number < 0:
            raise ValueError(
                f"The weight of a term must be one number of at least 0, not {factor!r}. To weight "
                "each entry, pass Diagonal(weights) as the term's W."
            )
        return WeightedSum((float(number) * weight, term) for weight, term in self._summands())

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Term:
        return self * (1 / as_positive(divisor, "The divisor of a term"))


class WeightedSum(Term):
    def __init__(self, summands: Iterable[tuple[float, Loss | Prior]]) -> None:
        self._parts = tuple(summands)

    def _summands(self) -> tuple[tuple[float, Loss | Prior], ...]:
        return self._parts

    def __repr__(self) -> str:
        return " + ".join(f"{w:g} * {term!r}".removeprefix("1 * ") for w, term in self._parts)


class Loss(Term):
    """Σ φ(a) over the magnitudes a of v = W x, with what the algorithms need to know about φ.

    The algorithms call `_value`, `_slope`, `_half_curvatures` and `_prox`, all on v itself, so a
    loss that is no function of a magnitude replaces those. A misfit sees the data in `_given`.
    """

    _power: float | None = None  # p, where φ(a) = a^p
    _convex = True
    _curvature: float | None = None  # the largest φ″, where that is finite
    _radial = True  # it is a function of the magnitudes
    _opaque, _valued = False, True  # only its proximal map is known; its value is known too
    _of_prior = False  # it stands for a Prior, on the coefficients of a square root
    _grouped = False  # a magnitude spans the first axis of v

    def __init__(self, W: Any, *parameters: float) -> None:
        if isinstance(W, int | float):
            raise TypeError(
                f"W must be an operator, not the number {W}. To weight a term, write "
                f"{W} * {type(self).__name__}(...), or set mu."
            )
        self._operator = None if W is None else as_operator(W)
        self._parameters = parameters

    def _summands(self) -> tuple[tuple[float, Loss], ...]:
        return ((1.0, self),)

    def __call__(self, x: ArrayLike) -> float:
        values = np.atleast_1d(as_array(x))
        W = self._operator_on(values.shape, "this array")
        return self._value(values if W is None else W @ values)

    def __repr__(self) -> str:
        arguments = [f"{parameter:g}" for parameter in self._parameters]
        arguments += [] if self._operator is None else [self._operator._caption()]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _operator_on(self, shape: Shape, subject: str) -> Operator | None:
        W = self._operator
        if W is not None and not shapes_meet(W.model_shape, shape):
            raise ValueError(
                f"The operator in {self!r} takes shape {W.model_shape}, but {subject} has shape "
                f"{shape}. Build it for {shape}. {shape_advice(W.model_shape, shape)}"
            )
        return W

    def _placed_on(self, shape: Shape, subject: str) -> Operator | None:
        """W for the whole model or data, of which the term may see one block."""
        return (
            self._operator_on(shape, subject)
            if self._part is None
            else self._part.operator_of(self)
        )

    def _given(self, data: Array) -> Loss:
        """The loss as a misfit of these data, for which v is (G m − data) / sigma."""
        return self

    @property
    def _smooth(self) -> bool:
        """Whether the slope at v is a safe multiplier; near a corner it is not."""
        return self._curvature is not None or (self._power or 0) > 2

    def _magnitudes(self, v: Array) -> Array:
        if not self._grouped:
            return np.abs(v)
        squares = np.einsum("i...,i...->...", v, v.conj()).real
        return np.sqrt(squares, out=squares)

    def _value(self, v: Array) -> float:
        return float(self._loss(self._magnitudes(v)).sum(dtype=float))

    def _slope(self, v: Array) -> Array:
        """The gradient of the value; zero at a corner."""
        return 2 * self._weights(self._nonzero_magnitudes(v)) * v

    def _half_curvatures(self, v: Array) -> Array:
        """φ″ / 2 at each magnitude, or zero where φ bends downward."""
        raise NotImplementedError

    def _usual_weight(self, v: Array, size: float) -> float:
        """Of a square that acts about as the loss does, on entries of that size."""
        return float(self._weights(np.array(size)))

    def _prox_slope(self, v: Array, step: float | Array) -> Array:
        """The derivative of `_prox`, for a loss that is not radial."""
        raise NotImplementedError

    def _standardised(self, residual: Array) -> Array:
        """For a misfit with errors of its own: d − G m in units of them."""
        return residual

    def _nonzero_magnitudes(self, v: Array) -> Array:
        a = self._magnitudes(v)
        return a if self._curvature else np.maximum(a, np.finfo(a.dtype).tiny ** 0.5)

    def _trusts(self, v: Array) -> Array:
        """The weights of a misfit. A datum that L1 happens to fit is not thereby exact, so where a
        weight is infinite at zero, every residual up to the typical one counts alike."""
        a = self._magnitudes(v).astype(float)
        typical = max(float(np.median(a)), 1e-3 * float(a.mean())) or 1.0
        return self._weights(a if self._smooth else np.maximum(a, typical))

    def _loss(self, a: Array) -> Array:
        """φ(a)."""
        raise NotImplementedError

    def _weights(self, a: Array) -> Array:
        """φ′(a) / 2a: the weights under which a square has the slope of φ at a."""
        raise NotImplementedError

    def _smoothing(self, allowance: float) -> float:
        """The magnitude below which φ may be taken for a square, erring by ``allowance``."""
        return 0.0

    def _shrink(self, a: Array, step: float | Array) -> Array:
        """The t that minimises step · φ(t) + (t − a)² / 2."""
        raise NotImplementedError

    def _prox(self, v: Array, step: float | Array) -> Array:
        """`_shrink` on the magnitudes of ``v``, keeping its directions."""
        a = self._magnitudes(v)
        return v * np.divide(self._shrink(a, step), a, out=a, where=a > 0)


class Prior(Term):
    """xᴴC⁻¹x: a Gaussian prior of covariance C about ``reference``. ``mu`` defaults to 1.

    C may be numerically singular, since it is never inverted. For the same reason a Prior cannot
    be called on an array; a solver reports its value as ``Result.penalty``.

    Parameters
    ----------
    C : operator or matrix
        Hermitian, and with no negative eigenvalue.

    Examples
    --------
    >>> import numpy as np, inverseops as iv
    >>> iv.invert(np.eye(2), [2, 2], sigma=1, penalty=iv.Prior(np.diag([1, 3]))).model
    array([1. , 1.5])
    """

    def __init__(self, C: Any) -> None:
        self._covariance = as_operator(C)
        if not shapes_meet(self._covariance.model_shape, self._covariance.data_shape):
            raise ValueError(f"A covariance is square, and C has shape {self._covariance.shape}.")

    def _summands(self) -> tuple[tuple[float, Prior], ...]:
        return ((1.0, self),)

    def __call__(self, x: ArrayLike) -> float:
        raise TypeError("A Prior's value needs C⁻¹, which is never formed: read Result.penalty.")

    def __repr__(self) -> str:
        return f"Prior({self._covariance._caption()})"


def summands_of(term: Any, role: str) -> list[tuple[float, Any]]:
    if isinstance(term := late.as_term(term), Term):
        return [(weight, part) for weight, part in term._summands() if weight > 0]
    advice = "Use L2(), L1(), TV(), Huber(delta) or another term."
    if isinstance(term, type) and issubclass(term, Term):
        advice = f"Call it: {term.__name__}(...)."
    elif isinstance(term, list | tuple):
        advice = "Add terms together, as in 0.1 * L2() + L1(W)."
    elif "Covariance" in type(term).__name__:
        advice = "A covariance C goes in a term of its own: Prior(C)."
    elif hasattr(term, "shape"):
        advice = "Wrap the operator W in a term: L2(W) to smooth, L1(W) for sparsity."
    raise TypeError(f"{role} must be a term, not {type(term).__name__}. {advice}")
