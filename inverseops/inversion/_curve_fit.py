"""The approach to a small least-squares fit, by Levenberg-Marquardt steps on plain matrices.

Such a fit may take hundreds of steps of a few microseconds' arithmetic, so these skip the pipeline.
Gauss-Newton goes on from where they end, and gives the verdict.

An unknown moves by its logarithm while its path is straighter that way. The longest valleys are
those in which an amplitude must keep up with an exponential.

References
----------
Transtrum and Sethna (2012), Improvements to the Levenberg-Marquardt algorithm, for the geodesic
acceleration that follows a curved valley.
"""

from typing import Any

import numpy as np

from ..core._arrays import Array, is_complex
from ..linalg._cg import column_dots
from ..linalg._coordinates import dense
from ..linalg._sizes import EPSILON
from ..nonlinear._operator import Local
from ..objective._statement import Statement
from ._line import Point

_MOST_UNKNOWNS, _MOST_ENTRIES = 50, 10**6
_PROBE = 0.1  # The curvature of the path is measured at this share of a step.
_MOST_BEND = 0.75  # A step is refused if its acceleration is this large beside its velocity.
_STRAIGHTER = 3  # A logarithm cannot cross zero, so its path must be this much the straighter.
# A step that leaves a parameter less than this share of its effect has run onto a plateau.
_FADED = 1e-2
_FAINTEST = 1e-100  # Nor may an effect sink below this, near which its square would underflow.
_FAR = 1e-3  # While steps gain this share of J, a rough Jacobian serves.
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

    def matrix(local: Local, far: bool) -> Array | None:
        try:
            J = local.sketch() if far and local.sketch else dense(local.jacobian())
        except (ValueError, ArithmeticError):
            return None
        J = whitening._push(J.reshape(*local.data.shape, -1))
        return J.reshape(len(r), -1) if np.isfinite(J).all() else None

    r: Any = residual(here.local)
    J, values, scale, damping = matrix(here.local, True), [float(r @ r)], np.zeros(1), 1e-3
    m, straighter = here.model.ravel(), np.zeros(here.model.size, bool)
    while J is not None and len(values) <= most:
        # An old scale is forgotten slowly, so that a parameter whose effect fades cannot run away.
        scale = np.maximum(0.9 * scale, effects := _lengths(J))
        units = np.where(scale > 0, scale, 1)
        U, s, Vh = np.linalg.svd(J / units, full_matrices=False)
        V, c, value = Vh.T / units[:, None], r @ U, values[-1]
        if c @ c <= _SETTLED * value:
            break
        following, growth, faded = None, 2.0, np.clip(_FAINTEST, _FADED * effects, effects)
        while following is None and damping < 1 / EPSILON:
            gains = s / (s**2 + damping)
            step = -(V @ (velocity := gains * c))
            logarithmic, straighter = straighter, np.zeros_like(straighter)
            ahead = residual(F._attempt(_moved(m, logarithmic, _PROBE * step).reshape(shape)))
            if ahead is not None:
                bend = gains * (2 / _PROBE * ((ahead - r) / _PROBE - J @ step) @ U)
                turn, gap = -(V @ bend), step**2 / m
                plain = np.where(logarithmic, turn + gap, turn)
                straighter = _STRAIGHTER * np.abs(plain - gap) < np.abs(plain)
                if 4 * (bend @ bend) <= _MOST_BEND**2 * (velocity @ velocity):
                    model = _moved(m, logarithmic, step + turn / 2)
                    after = residual(local := F._attempt(model.reshape(shape)))
                    if after is not None and after @ after < value:
                        following = matrix(local, float(after @ after) < (1 - _FAR) * value)
            if following is not None and (_lengths(following) < faded).any():
                following = None
            if following is None:
                damping, growth = damping * growth, 2 * growth
                if c**2 @ (1 - (1 - gains * s) ** 2) <= _SETTLED * value:
                    break
        if (J := following) is not None:
            # An amplitude's effect falls as it grows, and that is no fading.
            scale, m, r = scale * np.fmin(1, np.abs(m / model)), model, after
            here, damping = Point(m.reshape(shape), local), max(damping / 10, EPSILON**2)
            values.append(float(r @ r))
    return here, values


def _moved(m: Array, logarithmic: Array, step: Array) -> Array:
    return np.where(logarithmic, m * np.exp(step / m), m + step)


def _lengths(J: Array) -> Array:
    return np.sqrt(column_dots(J, J))
