"""Steepest descent with an exact line search."""

from collections.abc import Iterator

from ..core._vectors import dot, norm
from ._driver import Iterate
from ._gauges import ModelError
from ._quadratic import Preconditioner, Quadratic


def steepest_descent(
    quadratic: Quadratic, error: ModelError, precondition: Preconditioner | None
) -> Iterator[Iterate]:
    previous = None
    while True:
        value, gradient = quadratic.value(), quadratic.gradient()
        yield Iterate(quadratic.x, value, error.of(quadratic.x, value, gradient))
        direction = gradient if precondition is None else precondition(gradient)
        direction = direction * (1 / norm(direction))
        slope = dot(gradient, direction)
        curvature = quadratic.minimise_along(direction, slope)
        if not curvature > 0:
            return
        error.meet(direction, curvature)
        # The steps zigzag across the valley. Only two of them together feel how flat its floor is.
        step, gain = slope / curvature * direction, slope**2 / curvature
        if previous is not None:
            pair = step + previous[0]
            error.meet(pair, gain + previous[1] + 2 * dot(step, previous[2] - gradient))
        previous = step, gain, gradient
