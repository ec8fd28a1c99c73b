"""FISTA (Beck and Teboulle), with a step that adapts both ways and restarts of the momentum."""

import math
from collections.abc import Iterator, Sequence

from ..core._arrays import Array
from ..core._vectors import dot, norm, update
from ..objective._pieces import Piece, summed, value_of
from ._driver import Iterate
from ._gauges import ObjectiveError, negligible_value
from ._separable import Separable

_GAP_EVERY = 5


def fista(smooth: Sequence[Piece], h: Separable, x: Array, epsilon: float) -> Iterator[Iterate]:
    """Minimise Σ smooth + h. Images are affine in x, so an iteration takes two products."""
    negligible = negligible_value(smooth, epsilon)
    progress = ObjectiveError(negligible)
    convex = all(piece.loss._convex for piece in smooth)

    x = h.prox(x, 0.0)
    images = [piece.image(x) for piece in smooth]
    y, images_y = x, images
    momentum, lipschitz, iteration = 1.0, 0.0, 0
    while True:
        gradient = summed(map(_gradient, smooth, images_y)).astype(x.dtype, copy=False)
        value = value_of(smooth, images) + h.value(x)
        # Rounding, or a bound on one side only, can keep the gap open after J has settled.
        error, notes = 10 * progress.after(value), {}
        if convex and (iteration % _GAP_EVERY == 0 or error < 1e-4):
            notes["dual"] = _dual_value(smooth, h, images_y, gradient)
            error = min(error, (value - notes["dual"]) / value) if value else 0.0
        yield Iterate(x, value, error, notes)

        lipschitz = 0.9 * lipschitz or _bending_along(smooth, y, images_y, gradient)
        while True:
            new = h.prox(y - gradient * (1 / lipschitz), 1 / lipschitz)
            new_images = [piece.image(new) for piece in smooth]
            step = new - y
            length = dot(step, step)
            bending = _bending(smooth, new_images, images_y) - 16 * negligible
            if not length or not bending > lipschitz * length:
                break
            lipschitz = 1.5 * min(bending / length, 4 * lipschitz)

        motion = new - x
        if dot(step, motion) < 0:  # the momentum is carrying x uphill
            momentum = 1.0
        previous, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        beta = (previous - 1) / momentum
        update(motion, beta, new, 1)
        for image, new_image in zip(images, new_images, strict=True):
            update(image, -beta, new_image, 1 + beta)
        x, y, images, images_y = new, motion, new_images, images
        iteration += 1


def _gradient(piece: Piece, image: Array) -> Array:
    return piece.gradient(image)


def _bending(smooth: Sequence[Piece], after: Sequence[Array], before: Sequence[Array]) -> float:
    return sum(piece.bending(a - b) for piece, a, b in zip(smooth, after, before, strict=True))


def _bending_along(
    smooth: Sequence[Piece], x: Array, images: Sequence[Array], gradient: Array
) -> float:
    """A first guess at the Lipschitz constant, from a step long enough to stand above rounding."""
    direction = gradient if gradient.any() else x
    length = norm(x) + value_of(smooth, images) / (norm(gradient) or math.inf)
    moved = x - direction * (length / norm(direction))
    return _bending(smooth, [piece.image(moved) for piece in smooth], images) / length**2 or 1.0


def _dual_value(
    smooth: Sequence[Piece], h: Separable, images: Sequence[Array], gradient: Array
) -> float:
    """A lower bound on J: the dual function at the pieces' slopes, scaled to be feasible."""
    s, separable_part = h.conjugate(-gradient)
    parts = [piece.conjugate(image) for piece, image in zip(smooth, images, strict=True)]
    return -sum(a * s**2 + b * s for a, b in parts) - separable_part
