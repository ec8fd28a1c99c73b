"""A Gaussian prior, solved in data space so that its covariance is never inverted.

The minimum of ‖A x − b‖² + mu · xᴴC⁻¹x is x = C Aᴴy, where (A C Aᴴ + mu) y = b.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..core._arrays import Array
from ..core._operator import Operator
from ..core._vectors import dot, norm, update
from ._driver import Iterate
from ._quadratic import ConjugateDirections


def data_space_cg(A: Operator, b: Array, C: Operator, mu: float, x: Array) -> Iterator[Iterate]:
    """Conjugate gradients on y, carrying along x, which starts at zero."""
    y, gradient = np.zeros_like(b), -b
    directions = ConjugateDirections(None)
    while True:
        residual = gradient - mu * y
        penalty = max(dot(y, residual + b), 0.0)
        # The duality gap is ‖gradient‖², which bounds the error of x in the norm of C⁻¹.
        scale = math.sqrt(mu * penalty) if mu else norm(b)
        error = norm(gradient) / scale if scale else math.inf if gradient.any() else 0.0
        yield Iterate(x, dot(residual, residual) + mu * penalty, error, {"penalty": penalty})

        if (following := directions.following(gradient)) is None:
            return
        direction, slope = following
        model_change = C._push(A._pull(direction))
        change = A._push(model_change) + mu * direction
        curvature = dot(direction, change)
        if not curvature > 0:
            return
        for vector, motion in ((y, direction), (x, model_change), (gradient, change)):
            update(vector, 1, motion, -slope / curvature)
