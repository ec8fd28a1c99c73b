"""The inverse of a Hermitian operator, by conjugate gradients on a batch of vectors at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..core._arrays import Array, is_complex
from ..core._errors import ConvergenceWarning, warn
from ..core._operator import Operator
from ._diagonals import batch_width, row_products

_MOST_ITERATIONS = 20_000


class Solve(Operator):
    """H⁻¹ to a relative error of about ``rtol``. If H is singular, input must be in its range."""

    def __init__(self, H: Operator, rtol: float, preconditioner: Operator | None = None) -> None:
        super().__init__(H.shape[0], H.shape[0], H.dtype)
        self._H, self._rtol, self._preconditioner = H, rtol, preconditioner
        self._children = (H,)

    def _matmat(self, models: Array) -> Array:
        if is_complex(models) and not is_complex(self):
            return self._matmat(np.ascontiguousarray(models).view(float)).view(complex)
        precondition = np.copy if self._preconditioner is None else self._preconditioner.matmat
        solutions, width = np.empty(models.shape, self.dtype), batch_width(len(models))
        for start in range(0, models.shape[1], width):
            part = np.s_[:, start : start + width]
            right_sides = models[part].astype(self.dtype, order="C")
            solutions[part] = _conjugate_gradients(self._H, right_sides, precondition, self._rtol)
        return solutions

    def _matvec(self, model: Array) -> Array:
        return self._matmat(model[:, None]).ravel()

    _rmatvec = _matvec  # type: ignore[assignment]
    _rmatmat = _matmat  # type: ignore[assignment]

    def _make_adjoint(self) -> Operator:
        return self


def _conjugate_gradients(
    H: Operator, r: Array, precondition: Callable[[Array], Array], rtol: float
) -> Array:
    """Each column runs its own recurrence, and all share the products.

    The error is judged as the residual over the least curvature met, since a small residual alone
    says little about the weak directions, where the variance is.
    """
    x, p = np.zeros_like(r), precondition(r)
    slope = length = _dots(r, p)  # length is pᴴM⁻¹p, for the preconditioner M
    rounding, size = (4 * H._epsilon) ** 2 * slope, np.zeros(len(slope))
    least, active = np.inf, slope > 0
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
