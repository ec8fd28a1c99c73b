"""Square roots of covariances that users supply, for priors and for whitening."""

import numpy as np
import scipy.linalg
from numpy.polynomial import Chebyshev

from ..core._arrays import Array, as_generator, at_precision, is_complex, random_normal
from ..core._multiplier import BASES, Multiplier
from ..core._operator import Operator
from ..core._parts import Matrix
from ..core._shapes import Shape
from ..core._vectors import dot, norm

_LARGEST_FACTORED = 5000
_HIGHEST_DEGREE = 4096


def require_covariance(C: Operator, name: str) -> None:
    """Refuse an operator that random probes show not to be Hermitian and non-negative."""
    if hasattr(C, "_square_root"):
        return
    x, y = random_normal(as_generator(None), (2, *C.model_shape), _kind(C))
    Cx, Cy = C._push(x), C._push(y)
    if abs(dot(y.ravel(), Cx.ravel()) - dot(x.ravel(), Cy.ravel())) > 1e-4 * norm(Cx):
        raise ValueError(f"{name} is not symmetric (Hermitian), so it is not a covariance.")
    if dot(x.ravel(), Cx.ravel()) < 0:
        raise ValueError(_not_positive(name))


def square_root(C: Operator) -> Operator | None:
    """S with C = S Sᴴ, or None where none is affordable."""
    if hasattr(C, "_square_root"):
        return C._square_root()
    for basis in BASES:
        if (spectrum := C._diagonal_form(basis)) is not None:
            return Multiplier(C.model_shape, basis, _roots(spectrum.real), not is_complex(C))
    if C.shape[0] > _LARGEST_FACTORED:
        return None
    values, vectors = scipy.linalg.eigh(_dense(C))
    roots = _roots(values)
    kept = roots >= 1e-8 * roots.max()
    return Matrix(vectors[:, kept] * roots[kept])


def inverse_square_root(C: Operator, name: str) -> Operator:
    """S with SᴴS = C⁻¹."""
    for basis in BASES:
        if (spectrum := C._diagonal_form(basis)) is not None:
            if not spectrum.real.min() > 0:
                raise ValueError(_not_positive(name))
            return Multiplier(C.model_shape, basis, spectrum.real**-0.5, not is_complex(C))
    if C.shape[0] > _LARGEST_FACTORED:
        return _PolynomialInverseRoot(C, name)
    try:
        return _InverseTriangle(scipy.linalg.cholesky(_dense(C), lower=True))
    except scipy.linalg.LinAlgError:
        raise ValueError(_not_positive(name)) from None


def require_size(C: Operator, shape: Shape, name: str, subject: str) -> None:
    size = int(np.prod(shape))
    if C.shape != (size, size) or (
        min(len(C.model_shape), len(shape)) > 1 and C.model_shape != shape
    ):
        raise ValueError(
            f"{name} acts on shape {C.model_shape}, but {subject} has shape {shape}: it must be "
            f"{size} × {size}, with its axes in the same order."
        )


def _kind(C: Operator) -> type:
    """A covariance such as RealDFT.H @ Diagonal @ RealDFT is complex only inside."""
    return complex if is_complex(C) and not C._real_data else float


def _dense(C: Operator) -> Array:
    return C.to_dense().real if C._real_data else C.to_dense()


def _roots(eigenvalues: Array) -> Array:
    if eigenvalues.min() < -1e-6 * eigenvalues.max():
        raise ValueError(_not_positive("The covariance of the Prior"))
    return np.sqrt(np.maximum(eigenvalues, 0))


def _not_positive(name: str) -> str:
    return (
        f"{name} is not positive definite. If it is singular only to rounding, add the variance of "
        "the uncorrelated errors to its diagonal."
    )


class _InverseTriangle(Operator):
    def __init__(self, lower: Array) -> None:
        super().__init__(len(lower), len(lower), lower.dtype)
        self._lower = lower

    def _solve(self, values: Array, trans: str) -> Array:
        solution = scipy.linalg.solve_triangular(
            self._lower, values, trans=trans, lower=True, check_finite=False
        )
        return np.ascontiguousarray(at_precision(solution, values.dtype))

    def _matvec(self, model: Array) -> Array:
        return self._solve(model, "N")

    def _rmatvec(self, data: Array) -> Array:
        return self._solve(data, "C")

    _matmat = _matvec  # type: ignore[assignment]
    _rmatmat = _rmatvec


class _PolynomialInverseRoot(Operator):
    """C^(−1/2) as a Chebyshev series in C: unlike an inner solve, it is exactly linear."""

    def __init__(self, C: Operator, name: str) -> None:
        super().__init__(C.model_shape, C.model_shape, _kind(C))
        self._covariance = C
        self._top = 1.02 * C.norm()
        probe = random_normal(as_generator(None), C.model_shape, _kind(C))
        # The smallest eigenvalue is unknown: widen the interval until a probe comes out white.
        degree = 32
        while degree <= _HIGHEST_DEGREE:
            self._bottom = self._top * (11 / degree) ** 2
            interval = [self._bottom, self._top]
            self._series = Chebyshev.interpolate(lambda t: t**-0.5, degree, interval).coef.tolist()
            with np.errstate(all="ignore"):
                whitened = self._matvec(C._push(self._matvec(probe)).reshape(probe.shape))
                if norm(whitened - probe) <= max(1e-8, 100 * C._roundoff) * norm(probe):
                    return
            degree *= 2
        raise ValueError(_not_positive(name))

    def _matvec(self, model: Array) -> Array:
        middle, radius = (self._top + self._bottom) / 2, (self._top - self._bottom) / 2

        def mapped(v: Array) -> Array:
            return (self._covariance._push(v).reshape(v.shape) - middle * v) / radius

        previous, current = model, mapped(model)
        result = self._series[0] * previous + self._series[1] * current
        for coefficient in self._series[2:]:
            previous, current = current, 2 * mapped(current) - previous
            result += coefficient * current
        return result

    _rmatvec = _matvec  # type: ignore[assignment]
