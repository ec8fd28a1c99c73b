"""The kinds of term in an objective: losses, priors and their weighted sums."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_array, as_positive, as_real_array, is_complex
from ..core._foreign import as_operator
from ..core._operator import Operator, late
from ..core._shapes import Shape, shape_advice, shapes_meet
from ..core._vectors import dot, norm

# These two are in standard deviations of the noise.
_OUTLIER = 3.5  # A larger residual is left out of the χ² of a robust misfit.
_INLYING = 2.5  # A larger residual is given a larger error when a Gaussian stands in.
_EXACT = 1e-3  # A residual below this share of the mean is taken for a datum fitted exactly.
_MEDIAN_SQUARE = 0.4549  # This is the median of z² for a real standard Gaussian z.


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
    """Σ φ(a) over the magnitudes a of v = W x.

    Callers ask a loss to act on v: for its value, slope, curvature, proximal map or tangent, and,
    as a misfit, for what it says of the errors. A loss that is no function of a magnitude replaces
    those methods. The attributes below say which algorithms can take it.
    """

    _power: float | None = None  # This is p, where φ(a) = a^p.
    _convex = True
    _curvature: float | None = None  # This is the largest φ″, where that is finite.
    _least = 0.0  # The value is never below this.
    _radial = True  # The loss is a function of the magnitudes, so IRLS can reweight it.
    _differentiable = True  # The loss can give its slope and curvature, and not only its prox.
    _valued = True  # The loss can give its value.
    _grouped = False  # A magnitude spans the first axis of v.
    _needs_sigma = True  # As a misfit, the loss does not know the size of its errors.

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

    def _require_role(self, role: str) -> None:
        """Raise if the loss cannot be a "misfit" or a "penalty", whichever ``role`` is."""

    def _responds_to_mu(self, shape: Shape) -> bool:
        """Whether its weight matters, as it does not for the indicator of a set."""
        return True

    def _total_variation(self, W: Operator) -> tuple[Operator, bool, int | None] | None:
        """For a sum of lengths: the operator that makes their entries, whether a length spans its
        first axis, and the axis of channels that it spans too."""
        return (W, self._grouped, None) if self._power == 1 else None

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
        return float(self._values(v).sum(dtype=float))

    def _values(self, v: Array) -> Array:
        """The share of the value that each magnitude has."""
        return self._loss(self._magnitudes(v))

    def _slope(self, v: Array) -> Array:
        """The gradient of the value; zero at a corner."""
        return 2 * self._weights(self._nonzero_magnitudes(v)) * v

    def _half_curvatures(self, v: Array) -> Array:
        """φ″ / 2 at each magnitude, or zero where φ bends downward."""
        raise NotImplementedError

    def _usual_curvatures(self, v: Array) -> float | Array:
        """Those near v or near the minimum, whichever are less."""
        return self._curvature or 0.0

    def _is_inside(self, v: Array | None = None) -> bool:
        """Whether the loss is smooth around v. With no v, that of a model of zero."""
        return self._curvature is not None

    def _usual_weight(self, v: Array, size: float) -> float:
        """Of a square that acts about as the loss does, on entries of that size."""
        return float(self._weights(np.array(size)))

    def _prox_slope(self, v: Array, step: float | Array) -> Array:
        """The derivative of `_prox`, for a loss that is not radial."""
        raise NotImplementedError

    def _nonzero_magnitudes(self, v: Array) -> Array:
        a = self._magnitudes(v)
        return a if self._curvature else np.maximum(a, np.finfo(a.dtype).tiny ** 0.5)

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

    # The test of optimality calls the next three methods.

    def _test_curvature(self, v: Array, weight: float, lent: float, size: float) -> float | Array:
        """Half the curvature of weight · loss to count on. Where it has none, it is given the
        share ``lent`` of a square that is as large as the ``size`` of J."""
        if self._smooth or not self._convex:
            secant = self._weights(self._nonzero_magnitudes(v))
            least = lent * secant if self._smooth else secant
            return weight * np.maximum(self._half_curvatures(v), least)
        usual = self._smoothing(size / (weight * v.size))
        return lent * size / max(dot(v, v), v.size * usual**2)

    def _tangent(
        self, v: Array, y: Array | None, z: Array | None, weight: float, curvature: Any
    ) -> tuple[Array, Array]:
        """A slope that weight · loss really has, and the point where it has it. A solver's own
        estimates of those two, where it keeps them, are ``y`` and ``z``."""
        if self._smooth or not self._convex:
            return weight * self._slope(v), v
        y = weight * self._slope(v) if y is None else y
        t = 0.5 / (curvature or (norm(y) or 1.0) / (norm(v) or 1.0))
        z = self._prox(v + t * y, t * weight)
        return y + (v - z) / t, z

    def _shortfall(self, z: Array, u: Array, y: Array, weight: float) -> float:
        """How far ADMM's z is seen to be from the prox of z + u, in units of J."""
        return 0.0

    def _violation(self, v: Array, z: Array | None, u: Array | None) -> float:
        """How far v may lie outside the loss's domain, relative, given ADMM's z and u."""
        return 0.0

    # The remaining methods are for a misfit, whose v is (G m − d) / sigma.

    _background: Any = 0.0  # This much of each datum does not come from the model.

    def _kind(self, weight: float, shape: Shape) -> Any:
        """What the losses of several blocks must share to be one loss of all the data."""
        plain = self._radial and not self._operator_on(shape, "d")
        return (weight, self._power or (type(self), self._parameters)) if plain else None

    def _given(self, data: Array) -> Loss:
        """The loss as a misfit of these data."""
        return self

    def _first_guess(self, A: Operator, b: Array) -> float | None:
        """A constant x to start from, if x = 0 will not do for v = A x − b."""
        return None

    def _normal_scores(self, v: Array, rng: np.random.Generator) -> Array:
        return v

    def _standardised(self, v: Array) -> Array:
        """v in units of its errors."""
        return v

    def _value_of_errors(self, errors: Array) -> float:
        """How far such small errors in v raise the value above its least."""
        return self._value(errors)

    def _value_of_exact_fit(self, target: Array, share: float) -> float:
        """The value when every residual is that share of a typical datum."""
        datum = np.median(np.abs(target.ravel()[:: target.size // 1001 + 1]))
        return target.size * self._value(np.full((1, 1), share * datum))

    def _usual_precision(self) -> float:
        """One over the variance of a typical entry of v."""
        return 1.0

    def _precisions(self, v: Array, errors_known: bool) -> Array:
        """One over the variance of each entry, for a Gaussian that stands in near v."""
        sizes = np.abs(v).astype(float)
        loose = v[sizes > _EXACT * sizes.mean()]  # L1 fits some data exactly, whatever their noise.
        noise = 1.0 if errors_known or not loose.size else robust_variance(loose) ** 0.5
        return np.maximum(sizes / (_INLYING * noise), 1) ** -2

    def _trusts(self, v: Array, errors_known: bool = False) -> Array:
        """The weights of the square that has this slope at v.

        A datum that L1 happens to fit is not thereby exact. So where a weight is infinite at zero,
        every residual up to the typical size of the errors counts alike.
        """
        a = self._magnitudes(v).astype(float)
        typical = max(
            float(np.median(a)), _EXACT * float(a.mean()), errors_known * _MEDIAN_SQUARE**0.5
        )
        return self._weights(a if self._smooth else np.maximum(a, typical or 1.0))

    def _inliers(self, v: Array) -> Array:
        """Which entries count in χ². A robust misfit is there to leave the others unfitted."""
        squares = np.abs(v).astype(float) ** 2
        return (squares <= _OUTLIER**2 * max(1.0, robust_variance(v))) | (self._power == 2)

    def _thinned(self, d: Array, sigma: Array, share: float, rng: np.random.Generator) -> Array:
        """Data with the same mean and only that share of the information. What they leave,
        d − share · thinned, is independent of them."""
        return d + (1 / share - 1) ** 0.5 * sigma * rng.standard_normal(d.shape)

    def _redrawn(self, d: Array, v: Array, errors: Array, rng: np.random.Generator) -> Array:
        """Data with fresh noise, which is ``errors`` unless the loss has its own."""
        return d + errors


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

    _is_free = False  # Some of its parameters are left to the data.

    def __init__(self, C: Any) -> None:
        self._covariance = as_operator(C)
        if not shapes_meet(self._covariance.model_shape, self._covariance.data_shape):
            raise ValueError(f"A covariance is square, and C has shape {self._covariance.shape}.")

    def _summands(self) -> tuple[tuple[float, Prior], ...]:
        return ((1.0, self),)

    def _at(self, fitted: Any) -> Term:
        """The prior with the parameters that were fitted for it."""
        return self

    def __call__(self, x: ArrayLike) -> float:
        raise TypeError("A Prior's value needs C⁻¹, which is never formed: read Result.penalty.")

    def __repr__(self) -> str:
        return f"Prior({self._covariance._caption()})"


def robust_variance(residual: Array) -> float:
    """E|r|² of Gaussian errors, from a median that outliers do not move."""
    median = math.log(2) if is_complex(residual) else _MEDIAN_SQUARE
    return float(np.median(np.abs(residual))) ** 2 / median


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
