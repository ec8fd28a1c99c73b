"""Small least-squares problems by a scaled orthogonal factorisation."""

import numpy as np
import scipy.linalg

from ..core._arrays import Array

_REFINEMENTS = 2


def least_squares(A: Array, b: Array) -> Array:
    """The x of least norm among those that minimise ‖A x − b‖."""
    rows, columns = A.shape
    rounding = np.finfo(float).eps * max(rows, columns)
    lengths = np.linalg.norm(A, axis=0)
    if rows >= columns and lengths.all():
        scale = np.exp2(-np.round(np.log2(lengths)))  # powers of two change no digits
        scaled = A * scale
        projected, R = scipy.linalg.qr_multiply(scaled, b.conj(), mode="right")
        estimate_condition = scipy.linalg.get_lapack_funcs("trcon", (R,))
        if estimate_condition(R)[0] > rounding:
            return scale * _refined(
                scaled, b, R, scipy.linalg.solve_triangular(R, projected.conj())
            )
    return scipy.linalg.lstsq(A, b, cond=rounding)[0]


def _refined(A: Array, b: Array, R: Array, x: Array) -> Array:
    """Correct x from a residual taken in extended precision, where the platform has it."""
    wide = A.astype(np.result_type(A, np.longdouble))
    for _ in range(_REFINEMENTS):
        gradient = ((b - wide @ x).conj() @ wide).conj().astype(x.dtype)
        x = x + scipy.linalg.cho_solve((R, False), gradient)
    return x
