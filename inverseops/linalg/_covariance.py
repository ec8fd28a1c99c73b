"""Covariances that users supply: checking them, and their square roots."""

import itertools

import numpy as np
import scipy.linalg

from ..core._algebra import Scaled
from ..core._arrays import Array, as_generator, at_precision, is_complex, random_normal
from ..core._matrix import Matrix
from ..core._multiplier import BASES, Multiplier
from ..core._operator import Operator
from ..core._shapes import Shape
from ..core._vectors import dot, norm
from . import _sizes as sizes
from ._cg import cg
from ._chebyshev import Polynomial

PRIOR = "The covariance of the Prior"
NEGATIVE = 1e-6  # Rounding cannot explain a negative eigenvalue of this share of the largest.
_ASYMMETRY = 1e-4  # Rounding cannot explain this relative gap between ⟨y, C x⟩ and ⟨C y, x⟩.
_CURVATURE_STEPS = 20  # These steps are enough to meet a negative eigenvalue that stands apart.
# Near zero, the square of a series of this degree errs by 1e-6 of the norm of C.
_ROOT_DEGREE = 300
_HIGHEST_DEGREE = 4096  # A series of this degree reaches a condition number of about 1e5.


def require_covariance(C: Operator, name: str) -> None:
    """Refuse an operator that probes show not to be Hermitian, or to curve downward."""
    if hasattr(C, "_square_root"):
        return
    x, y = random_normal(as_generator(None), (2, *C.model_shape), _kind(C))
    Cx, Cy = C._push(x), C._push(y)
    if abs(dot(y.ravel(), Cx.ravel()) - dot(x.ravel(), Cy.ravel())) > _ASYMMETRY * norm(Cx):
        raise ValueError(f"{name} is not symmetric (Hermitian), so it is not a covariance.")

    def shifted(v: Array) -> Array:
        Cv = C._push(v).reshape(v.shape) + NEGATIVE * norm(Cx) * v
        if dot(v, Cv) < 0:
            raise not_positive(name)
        return Cv

    for _ in itertools.islice(cg(shifted, x, y), _CURVATURE_STEPS):
        pass


def square_root(C: Operator) -> Operator | None:
    """S with C = S Sᴴ, or None where none is affordable."""
    if hasattr(C, "_square_root"):
        return C._square_root()
    if isinstance(C, Scaled) and C._factor.real > 0:
        root = square_root(C._inner)
        return root and C._factor.real**0.5 * root
    for basis in BASES:
        if (spectrum := C._diagonal_form(basis)) is not None:
            return Multiplier(C.model_shape, basis, _roots(spectrum.real), not is_complex(C))
    if C.shape[0] > sizes.LONG:
        return None
    values, vectors = scipy.linalg.eigh(_dense(C))
    roots = _roots(values)
    kept = roots >= sizes.EPSILON**0.5 * roots.max()
    return Matrix(vectors[:, kept] * roots[kept])


def root_for_draws(C: Operator) -> Operator:
    """`square_root`, or else a polynomial that is good enough to draw samples with."""
    return square_root(C) or Polynomial(C, np.sqrt, 0, _ROOT_DEGREE)


def inverse_square_root(C: Operator, name: str) -> Operator:
    """S with SᴴS = C⁻¹."""
    for basis in BASES:
        if (spectrum := C._diagonal_form(basis)) is not None:
            if not spectrum.real.min() > 0:
                raise not_positive(name)
            return Multiplier(C.model_shape, basis, spectrum.real**-0.5, not is_complex(C))
    if C.shape[0] > sizes.LONG:
        return _polynomial_inverse_root(C, name)
    try:
        return InverseTriangle(scipy.linalg.cholesky(_dense(C), lower=True))
    except scipy.linalg.LinAlgError:
        raise not_positive(name) from None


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
    if eigenvalues.min() < -NEGATIVE * eigenvalues.max():
        raise not_positive(PRIOR)
    return np.sqrt(np.maximum(eigenvalues, 0))


def not_positive(name: str) -> ValueError:
    return ValueError(
        f"{name} is not positive definite. If it is singular only to rounding, add the variance of "
        "the uncorrelated errors to its diagonal."
    )


class InverseTriangle(Operator):
    _takes_batches = True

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


def _polynomial_inverse_root(C: Operator, name: str) -> Operator:
    """The smallest eigenvalue is unknown, so the interval widens until a probe comes out white."""
    probe, degree = random_normal(as_generator(None), C.model_shape, _kind(C)), 32
    while degree <= _HIGHEST_DEGREE:
        # The series errs by exp(−2 · degree · √bottom), which this makes 3e-10.
        S = Polynomial(C, lambda t: t**-0.5, (11 / degree) ** 2, degree)
        with np.errstate(all="ignore"):
            error = norm(S._push(C._push(S._push(probe)).reshape(probe.shape)) - probe)
        if error <= max(sizes.EPSILON**0.5, sizes.ROUNDING * C._roundoff) * norm(probe):
            return S
        degree *= 2
    raise not_positive(name)
