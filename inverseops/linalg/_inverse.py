"""Inverses as operators: each product is a solve by conjugate gradients, a batch at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..core._arrays import Array, as_generator, is_complex, random_normal
from ..core._errors import ConvergenceWarning, collecting, warn
from ..core._operator import Operator
from ._cg import Map, Weight, cg, column_dots
from ._factorisation import Factorisation
from ._lanczos import two_norm
from ._sizes import EPSILON, batch_width, krylov_limit


class Inverse(Operator):
    """H⁻¹, to a relative error of about ``rtol``. It is preconditioned by ``factors`` at those
    ``weights``, or by an operator."""

    _takes_batches = True

    def __init__(
        self,
        H: Operator,
        rtol: float,
        factors: Factorisation | Operator | None = None,
        weights: Sequence[Weight] = (),
    ) -> None:
        super().__init__(H.shape[0], H.shape[0], H.dtype)
        self._H, self._rtol, self._factors, self._weights = H, rtol, factors, weights
        self._operands = (H,)

    def _least_curvature(self, M: Map | None) -> float:
        """From a solve for white noise, so exact that no single direction can hide in what is left.

        Other right sides may be so much stronger along precise data that a solve ends there.
        """
        r = random_normal(as_generator(None), (self.shape[0], 1), self.dtype)
        with collecting():  # The solves that follow will meet the same trouble, and tell of it.
            return _solve(self._H, r, M, len(r) ** -0.5 / 3)[1]

    def _precondition(self) -> Map | None:
        if not isinstance(factors := self._factors, Factorisation):
            return factors and factors.matmat
        M: Any = factors.inverse(self._weights)
        return M and (lambda r: M(r.reshape(*self._H.model_shape, -1)).reshape(r.shape))

    def _matvec(self, model: Array) -> Array:
        M = self._memoised("M", self._precondition)
        least = self._memoised("least", lambda: self._least_curvature(M))
        solve = partial(_solve, self._H, M=M, rtol=self._rtol, least=least)
        return _in_batches(lambda r: solve(r)[0], model, self.dtype)

    _rmatvec = _matvec  # type: ignore[assignment]

    def _make_adjoint(self) -> Operator:
        return self


def solver_of(H: Operator, factors: Factorisation, weights: Sequence[Weight], rtol: float) -> Map:
    """H⁻¹ on flat columns: by the factors alone if they can be trusted, and otherwise refined."""
    inverse = Inverse(H, rtol, factors, weights)
    return (factors.is_accurate(weights) and inverse._precondition()) or inverse.matmat


class PseudoInverse(Operator):
    """A⁺ = (AᴴA)⁺Aᴴ. Its adjoint is (Aᴴ)⁺, so that system too is sure to have a solution."""

    _takes_batches = True

    def __init__(self, A: Operator, rtol: float) -> None:
        super().__init__(A.shape[0], A.shape[1], A.dtype)
        self._A, self._rtol = A, rtol
        self._operands = (A,)

    def _least_squares(self, A: Operator, batch: Array) -> Array:
        rounding = 4 * A._roundoff * self._memoised("norm", lambda: two_norm(A, rtol=1e-2))

        def solve(b: Array) -> Array:
            # This is the rounding in Aᴴb, which no x can fit.
            noise = rounding**2 * column_dots(b, b)
            return _solve(A.gram, A.rmatmat(b), None, self._rtol, noise)[0]

        return _in_batches(solve, batch, self.dtype)

    def _matvec(self, model: Array) -> Array:
        return self._least_squares(self._A, model)

    def _rmatvec(self, data: Array) -> Array:
        return self._least_squares(self._A.H, data)


def _in_batches(solve: Callable[[Array], Array], columns: Array, dtype: np.dtype) -> Array:
    if columns.ndim == 1:
        return _in_batches(solve, columns[:, None], dtype).ravel()
    if is_complex(columns) and dtype.kind != "c":
        return _in_batches(solve, np.ascontiguousarray(columns).view(float), dtype).view(complex)
    width = batch_width(len(columns))
    parts = (columns[:, start : start + width] for start in range(0, columns.shape[1], width))
    return np.hstack([solve(part.astype(dtype, order="C")) for part in parts])


def _solve(
    H: Operator, r: Array, M: Map | None, rtol: float, noise: Any = 0.0, least: float = np.inf
) -> tuple[Array, float]:
    """H⁻¹r, and the least curvature that any column has met. The error is the residual over that.

    These right sides are probes and spikes, which reach the weak directions, where the variance is.
    """
    x = np.zeros_like(r)
    steps = cg(H.matmat, x, r, M, batch=True)
    _, gamma, _ = next(steps)
    rounding = (4 * H._roundoff) ** 2 * gamma + noise
    # A γ that is negative or NaN shows a faulty preconditioner, and must not pass for small.
    active, length, size = ~(np.abs(gamma) <= rounding), gamma.copy(), 0.0
    greatest = 0.0
    for _ in range(krylov_limit(len(r))):
        gamma *= active
        if not active.any():
            return x, least
        previous, (alpha, gamma, _) = gamma, next(steps, (None, gamma, None))
        if alpha is None:
            break
        # `length` is pᴴM⁻¹p, and `size` no more than xᴴM⁻¹x.
        least = min(least, (previous[active] / (alpha * length)[active]).min())
        if least < EPSILON * (greatest := max(greatest, least)):  # H is singular
            break
        size += alpha**2 * length
        active &= ~(np.abs(gamma) <= np.maximum((rtol * least) ** 2 * size, rounding))
        length = gamma + (gamma / (previous + ~active)) ** 2 * length * active
    warn(
        "A solve inside the appraisal did not converge, so its figures are unreliable. The data "
        "and the penalty leave some models almost free: raise mu, or add a little L2() damping.",
        ConvergenceWarning,
    )
    return x, least
