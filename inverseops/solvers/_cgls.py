"""Conjugate gradients for least squares (Hestenes and Stiefel)."""

from collections.abc import Iterator

from ._driver import Iterate
from ._gauges import ModelError
from ._quadratic import ConjugateDirections, Preconditioner, Quadratic


def cgls(
    quadratic: Quadratic, error: ModelError, precondition: Preconditioner | None
) -> Iterator[Iterate]:
    directions = ConjugateDirections(precondition)
    while True:
        value, gradient = quadratic.value(), quadratic.gradient()
        yield Iterate(quadratic.x, value, error.of(quadratic.x, value, gradient))
        if (following := directions.following(gradient)) is None:
            return
        del gradient  # one vector less while the operator runs
        direction, slope = following
        curvature = quadratic.minimise_along(direction, slope)
        if not curvature > 0:
            return
        error.meet(direction, curvature)
