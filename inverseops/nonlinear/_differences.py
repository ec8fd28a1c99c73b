"""A Jacobian by finite differences, with each step scaled to its unknown."""

import numpy as np

from ..core._arrays import Array, is_complex
from ..core._memory import require_memory
from ._taylor import Forward

_FEW_UNKNOWNS = 24  # So few are moved both ways, which gains three digits for twice the calls.
_RESCALINGS = 6  # A step that the data do not feel, or feel too much, is changed at most so often.


def by_differences(
    forward: Forward, m: Array, data: Array, epsilon: float, rough: bool = False
) -> Array:
    """``epsilon`` is the rounding of ``forward``. A ``rough`` one moves each unknown one way."""
    if is_complex(m):
        raise TypeError("Finite differences take a real model. Give the Jacobian, or use from_jax.")
    require_memory(16.0 * m.size * data.size, "A Jacobian by differences", "Give the Jacobian.")
    m, both = m.astype(float), m.size <= _FEW_UNKNOWNS and not rough
    share, size = epsilon ** (1 / 3 if both else 1 / 2), np.linalg.norm(data)
    J = np.empty((data.size, m.size), np.result_type(data, float))
    for k, value in enumerate(m.ravel().tolist()):
        step = share * (abs(value) or 1.0)
        for _ in range(_RESCALINGS):
            J[:, k], change = _quotient(forward, m, data, k, step, both)
            # An unknown that is near zero, beside its own scale, needs a longer step.
            if change < epsilon**0.7 * size and (not value or step < 1e-3 * max(abs(value), 1)):
                step *= 1e3
            elif not value and change > share**0.5 * size > 0:
                step /= 1e3
            else:
                break
    return J


def _quotient(
    forward: Forward, m: Array, data: Array, k: int, step: float, both: bool
) -> tuple[Array, float]:
    """Along unknown k, and the size of the change in the data. One side serves at a limit."""
    points = [(m.flat[k], data)]
    for move in step, -step:
        if both or len(points) == 1:
            trial = m.copy()
            trial.flat[k] += move
            if (found := forward(trial)) is not None:
                points.append((trial.flat[k], found))
    if len(points) == 1:
        raise ValueError(f"The model has no value on either side of unknown {k}.")
    (a, first), (b, second) = points[-2:]
    change = (second - first).ravel()
    return change / (b - a), float(np.vdot(change, change).real) ** 0.5
