"""The Taylor test: whether a Jacobian predicts how the forward model really changes."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..core._arrays import Array, is_complex, length, random_normal
from ..core._dottest import dot_test
from ..core._operator import Operator
from ..core._probing import DOUBLE_EPSILON, SINGLE_EPSILON
from ..linalg._sizes import ROUNDING

# The steps are relative to each unknown, and an unknown of 0 may need the least.
_STEPS = 10.0 ** -np.arange(2, 15)
# This few unknowns are moved one by one, so that a large effect cannot hide a small one.
_FEW_UNKNOWNS = 24
_DIRECTIONS = 3  # More are moved in one direction with a single sign, and two that vary at random.
# A false slope shrinks by this when the step is a tenth as long. A true one does not change.
_SHRINKS = 0.5
_PARALLEL = 0.01  # Under this misfit, two changes count as multiples of each other.

# This gives the data at a model, or None where the forward model has none.
Forward = Callable[[Array], Array | None]


@dataclasses.dataclass(frozen=True, repr=False)
class TaylorTestReport:
    """The outcome of `NonlinearOperator.taylor_test`, truthy when it passed.

    Attributes
    ----------
    error : float
        The relative difference between the Jacobian and finite differences, at the best step in
        the worst direction; or the error of the Jacobian's dot test, if that failed.
    tolerance : float
        The largest error that the differences themselves explain.
    diagnosis : str
        The likely cause of a failure; empty after a pass.

    Examples
    --------
    >>> import inverseops as iv
    >>> report = iv.Exp(2).taylor_test([0, 1])
    >>> bool(report), report.diagnosis
    (True, '')
    """

    error: float
    tolerance: float
    diagnosis: str = ""

    def __bool__(self) -> bool:
        return bool(self.error <= self.tolerance)

    def __repr__(self) -> str:
        figures = f"relative error {self.error:.2g}, tolerance {self.tolerance:.2g}"
        return f"Taylor test {'passed' if self else 'failed'}: {figures}. {self.diagnosis}".strip()


def taylor_test(
    forward: Forward, m: Array, data: Array, J: Operator, epsilon: float, rng: np.random.Generator
) -> TaylorTestReport:
    """``data`` and ``J`` belong to ``m``, and ``epsilon`` is the rounding of the data."""
    # A difference keeps half of the digits at worst, and curvature takes some more.
    tolerance = 30 * epsilon**0.5 if epsilon > DOUBLE_EPSILON else SINGLE_EPSILON**0.5
    worst = TaylorTestReport(0.0, tolerance)
    for where, v in _directions(m, rng):
        claimed = J._push(v)
        error, found = _best_agreement(forward, m, data, v, claimed, epsilon, tolerance)
        if not error <= worst.error:
            diagnosis = "" if error <= tolerance else where + _diagnose(claimed, found)
            worst = TaylorTestReport(error, tolerance, diagnosis)
    if worst and not J._trusted and not (adjoint := dot_test(J, rng)):
        diagnosis = f"The Jacobian is right, but its adjoint is not. {adjoint.diagnosis}"
        return TaylorTestReport(adjoint.error, adjoint.tolerance, diagnosis)
    return worst


def _directions(m: Array, rng: np.random.Generator) -> Iterator[tuple[str, Array]]:
    """Each in proportion to the unknowns, so that their units do not matter."""
    size = np.abs(m)
    scale = np.where(size > 0, size, 1.0)
    if m.size <= _FEW_UNKNOWNS:
        for k, index in enumerate(np.ndindex(m.shape)):
            v = np.zeros_like(m)
            v[index] = scale[index] * (np.exp(1j) if is_complex(m) else 1)
            yield f"The fault is in unknown {index if m.ndim > 1 else k}. ", v
        return
    for count in range(_DIRECTIONS):
        v = scale * random_normal(rng, m.shape, m.dtype)
        yield "", v if count else np.abs(v).astype(m.dtype)


def _best_agreement(
    forward: Forward,
    m: Array,
    data: Array,
    v: Array,
    claimed: Array,
    epsilon: float,
    tolerance: float,
) -> tuple[float, Array | None]:
    """The least relative error of any difference quotient along v, and the truest quotient."""
    best, closest, shrinking = math.inf, None, False
    for h in _STEPS:
        ahead, behind = forward(m + h * v), forward(m - h * v)
        # One side alone serves at a corner, and at the edge of the model's domain.
        pairs = (ahead, behind, 2 * h), (ahead, data, h), (data, behind, h)
        quotients = [(a - b) / run for a, b, run in pairs if a is not None and b is not None]
        if not quotients:
            continue
        noise = ROUNDING / 10 * epsilon * length(data) / h
        for quotient in quotients:
            size = max(length(quotient), length(claimed))
            error = max(length(quotient - claimed) - noise, 0) / (size or 1.0)
            best = min(best, error)
        if closest is None or noise <= tolerance * size:
            shrinking = closest is not None and length(quotients[0]) < _SHRINKS * length(closest)
            # Two quotients that agree far better than the Jacobian does are both right.
            settled = (
                closest is not None and length(quotients[0] - closest) < _PARALLEL * best * size
            )
            closest = quotients[0]
            if settled and m.size > _FEW_UNKNOWNS:
                break
        # A smaller step would tell no more.
        if best <= tolerance / 100 or noise > tolerance * size:
            break
    # Beside a slope of zero any quotient is large, but it shrinks with the step.
    return 0.0 if shrinking and not claimed.any() else best, closest


def _diagnose(claimed: Array, found: Array | None) -> str:
    if found is None:
        return "The forward model has no finite value near this model. Test at another."
    if not np.isfinite(claimed).all():
        return "The Jacobian returns NaN or infinity."
    if not found.any():
        return "The data do not change where the Jacobian says they do. Is the model rounded?"
    if not claimed.any():
        return "The Jacobian is zero where the data do change: a term is missing."
    factor = np.vdot(found, claimed).real / length(found) ** 2
    if length(claimed - factor * found) <= _PARALLEL * length(claimed):
        if abs(factor + 1) <= _PARALLEL:
            return "The Jacobian has the wrong sign: differentiate F(m), not d - F(m)."
        return f"The Jacobian is off by a factor {factor:.4g}: check the chain rule."
    return (
        "The Jacobian is not the derivative of the forward model. Look for a missing term, for "
        "a transpose, and for noise or jumps in the forward model."
    )
