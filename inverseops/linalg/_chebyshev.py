"""A function of a Hermitian operator, as a Chebyshev series in it."""

from collections.abc import Callable

from numpy.polynomial import Chebyshev

from ..core._arrays import Array
from ..core._operator import Operator

_HEADROOM = 1.02  # The norm is estimated from below, and the series diverges outside its interval.


class Polynomial(Operator):
    """f(C) for eigenvalues above ``bottom`` · ‖C‖. Unlike an inner solve, it is exactly linear."""

    _takes_batches = True

    def __init__(
        self, C: Operator, f: Callable[[Array], Array], bottom: float, degree: int
    ) -> None:
        super().__init__(C.model_shape, C.model_shape, float if C._real_data else C.dtype)
        top = _HEADROOM * C.norm()
        self._C, self._middle, self._radius = C, top * (1 + bottom) / 2, top * (1 - bottom) / 2
        self._series = Chebyshev.interpolate(f, degree, [bottom * top, top]).coef.tolist()

    def _mapped(self, v: Array) -> Array:
        """C with its interval moved to [−1, 1]."""
        return ((self._C @ v).reshape(v.shape) - self._middle * v) / self._radius

    def _matvec(self, model: Array) -> Array:
        previous, current = model, self._mapped(model)
        result = self._series[0] * previous + self._series[1] * current
        for coefficient in self._series[2:]:
            previous, current = current, 2 * self._mapped(current) - previous
            result += coefficient * current
        return result

    _rmatvec = _matvec  # type: ignore[assignment]
