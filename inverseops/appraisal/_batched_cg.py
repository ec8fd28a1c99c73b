"""Inverses as operators, by conjugate gradients on a batch of vectors at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..core._arrays import Array, is_complex
from ..core._errors import ConvergenceWarning, warn
from ..core._norm import two_norm
from ..core._operator import Operator
from ._diagonals import batch_width, row_products

_MOST_ITERATIONS = 20_000


class Solve(Operator):
    """H⁻¹, to a relative error of about ``rtol``."""

    def __init__(self, H: Operator, rtol: float, preconditioner: Operator | None = None) -> None:
        super().__init__(H.shape[0], H.shape[0], H.dtype)
        self._H, self._rtol, self._preconditioner = H, rtol, preconditioner
        self._operands = (H,)

    def _matmat(self, models: Array) -> Array:
        precondition = np.copy if self._preconditioner is None else self._preconditioner.matmat
        return _in_batches(
            lambda r: _conjugate_gradients(self._H, r, precondition, self._rtol), models, self.dtype
        )

    def _matvec(self, model: Array) -> Array:
        return self._matmat(model[:, None]).ravel()

    _rmatvec = _matvec  # type: ignore[assignment]
    _rmatmat = _matmat  # type: ignore[assignment]

    def _make_adjoint(self) -> Operator:
        return self


class PseudoInverse(Operator):
    """A⁺ = (AᴴA)⁺Aᴴ. Its adjoint is (Aᴴ)⁺, so that system too is sure to have a solution."""

    def __init__(self, A: Operator, rtol: float) -> None:
        super().__init__(A.shape[0], A.shape[1], A.dtype)
        self._A, self._rtol = A, rtol
        self._operands = (A,)

    def _least_squares(self, A: Operator, batch: Array) -> Array:
        rounding = 4 * A._roundoff * self._memoised("norm", lambda: two_norm(A, rtol=1e-2))

        def solve(b: Array) -> Array:
            noise = rounding**2 * _dots(b, b)  # in Aᴴb, where no x can fit it
            return _conjugate_gradients(A.gram, A.rmatmat(b), np.copy, self._rtol, noise)

        return _in_batches(solve, batch, self.dtype)

    def _matmat(self, models: Array) -> Array:
        return self._least_squares(self._A, models)

    def _rmatmat(self, data: Array) -> Array:
        return self._least_squares(self._A.H, data)

    def _matvec(self, model: Array) -> Array:
        return self._matmat(model[:, None]).ravel()

    def _rmatvec(self, data: Array) -> Array:
        return self._rmatmat(data[:, None]).ravel()


def _in_batches(solve: Callable[[Array], Array], columns: Array, dtype: np.dtype) -> Array:
    if is_complex(columns) and dtype.kind != "c":
        return _in_batches(solve, np.ascontiguousarray(columns).view(float), dtype).view(complex)
    width = batch_width(len(columns))
    parts = (columns[:, start : start + width] for start in range(0, columns.shape[1], width))
    return np.hstack([solve(part.astype(dtype, order="C")) for part in parts])


def _conjugate_gradients(
    H: Operator,
    r: Array,
    precondition: Callable[[Array], Array],
    rtol: float,
    noise: Array | float = 0.0,
) -> Array:
    """Each column runs its own recurrence, and all share the products.

    The error is judged as the residual over the least curvature met, since a small residual alone
    says little about the weak directions, where the variance is.
    """
    x, p = np.zeros_like(r), precondition(r)
    slope = length = _dots(r, p)  # length is pᴴM⁻¹p, for the preconditioner M
    rounding, size = (4 * H._roundoff) ** 2 * slope + noise, np.zeros(len(slope))
    least, active = np.inf, slope > rounding
    for _ in range(min(max(50 * len(r), 2000), _MOST_ITERATIONS)):
        if not active.any():
            return x
        Hp = H.matmat(p)
        curvature = _dots(p, Hp)
        if not (curvature[active] > 0).all():
            break
        least = min(least, (curvature[active] / length[active]).min())
        step = _ratio(slope, curvature, active)
        x += step * p
        r -= np.multiply(Hp, step, out=Hp)
        size += step**2 * length  # no more than xᴴM⁻¹x
        z = precondition(r)
        earlier, slope = slope, _dots(r, z)
        active &= slope > np.maximum((rtol * least) ** 2 * size, rounding)
        beta = _ratio(slope, earlier, active)
        p *= beta
        p += z
        length = slope + beta**2 * length
    warn(
        "A solve inside the appraisal did not converge, so its figures are unreliable. The data "
        "and the penalty leave some models almost free: raise mu, or add a little L2() damping.",
        ConvergenceWarning,
    )
    return x


def _dots(first: Array, second: Array) -> Array:
    return row_products(first.T, second.T)


def _ratio(top: Array, bottom: Array, active: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=active)
