"""The approach to a small least-squares fit, by Levenberg-Marquardt steps on plain matrices.

Such a fit may take hundreds of steps of a few microseconds' arithmetic, so these skip the pipeline.
Gauss-Newton goes on from where they end, and gives the verdict.

References
----------
Transtrum and Sethna (2012), Improvements to the Levenberg-Marquardt algorithm, for the geodesic
acceleration that follows a curved valley.
"""

from typing import Any

import numpy as np

from ..core._arrays import Array, is_complex
from ..linalg._coordinates import dense
from ..linalg._sizes import EPSILON
from ..nonlinear._operator import Local
from ..objective._statement import Statement
from ._line import Point

_MOST_UNKNOWNS, _MOST_ENTRIES = 50, 10**6
_PROBE = 0.1  # The curvature of the path is measured at this share of a step.
_MOST_BEND = 0.75  # A step is refused if its acceleration is this large beside its velocity.
# A step that leaves a parameter less than this share of its effect has run onto a plateau.
_FADED = 1e-2
_SETTLED = 1e-14  # A step that would gain this share of J is not taken.


def suits_curve_fit(linear: Statement, here: Point) -> bool:
    problem, (rows, columns) = linear.problem, linear.forward.shape
    small = columns <= _MOST_UNKNOWNS and columns <= rows <= _MOST_ENTRIES / columns
    real = not (is_complex(here.model) or is_complex(here.local.data) or is_complex(linear.data))
    return small and real and problem.plain_misfit and problem.is_quadratic(0)


def approach(stated: Statement, here: Point, most: int) -> tuple[Point, list[float]]:
    """The last point, and the sum of squares at each."""
    F, whitening, shape = stated.nonlinear, stated.whitening, here.model.shape

    def residual(local: Any) -> Array | None:
        if not isinstance(local, Local):
            return None
        return whitening._push(local.data - stated.data).ravel()

    def matrix(local: Local) -> Array | None:
        try:
            J = whitening._push(dense(local.jacobian()).reshape(*local.data.shape, -1))
        except (ValueError, ArithmeticError):
            return None
        return J.reshape(len(r), -1) if np.isfinite(J).all() else None

    r: Any = residual(here.local)
    J, values, scale, damping = matrix(here.local), [float(r @ r)], 0.0, 1e-3
    while J is not None and len(values) <= most:
        # An old scale is forgotten slowly, so that a parameter whose effect fades cannot run away.
        scale = np.maximum(0.9 * scale, np.linalg.norm(J, axis=0))
        U, s, Vh = np.linalg.svd(J / np.where(scale > 0, scale, 1), full_matrices=False)
        V, c = Vh.T / np.where(scale > 0, scale, 1)[:, None], r @ U
        if c @ c <= _SETTLED * values[-1]:
            break
        following, growth = None, 2.0
        while following is None and damping < 1 / EPSILON:
            gains = s / (s**2 + damping)
            step = -(V @ (gains * c))
            predicted = float(c**2 @ (1 - (1 - gains * s) ** 2))
            ahead = residual(F._attempt(here.model + _PROBE * step.reshape(shape)))
            if ahead is not None:
                bend = gains * (2 / _PROBE * ((ahead - r) / _PROBE - J @ step) @ U)
                if 2 * np.linalg.norm(bend) <= _MOST_BEND * np.linalg.norm(gains * c):
                    model = here.model + (step - V @ bend / 2).reshape(shape)
                    after = residual(local := F._attempt(model))
                    if after is not None and after @ after < values[-1]:
                        following = matrix(local)
            if following is not None and (abs(following).max(0) < _FADED * abs(J).max(0)).any():
                following = None
            if following is None:
                damping, growth = damping * growth, 2 * growth
                if predicted <= _SETTLED * values[-1]:
                    break
        if (J := following) is not None:
            here, r, damping = Point(model, local), after, max(damping / 3, EPSILON**2)
            values.append(float(r @ r))
    return here, values
