"""FISTA (Beck and Teboulle), with a step that adapts both ways and restarts of the momentum."""

import math
from collections.abc import Iterator, Sequence

from ..core._arrays import Array
from ..core._vectors import combination, norm, update
from ..objective._pieces import Piece, gradient_of, value_of
from ._driver import Iterate
from ._gauges import MomentumError, negligible_value
from ._separable import Separable

_GAP_EVERY = 5
# The step lengthens quickly until it first proves too long, and slowly after that.
_BOLD, _WARY, _RETREAT = 0.9, 0.98, 1.25


def fista(smooth: Sequence[Piece], h: Separable, x: Array, epsilon: float) -> Iterator[Iterate]:
    """Minimise Σ smooth + h. Images are affine in x, so an iteration takes two products."""
    negligible = negligible_value(smooth, epsilon)
    progress = MomentumError(negligible, epsilon)
    convex = all(piece.loss._convex for piece in smooth)

    x = h.prox(x, 0.0)
    images = [piece.image(x) for piece in smooth]
    y, images_y = x, images
    momentum, lipschitz, easing, iteration, separable_value = 1.0, 0.0, _BOLD, 0, h.value(x)
    while True:
        gradient = gradient_of(smooth, images_y).astype(x.dtype, copy=False)
        value = value_of(smooth, images) + separable_value
        # Rounding, or a bound on one side only, can keep the gap open after J has settled.
        error, notes = 10 * progress.after(value), {}
        if convex and (iteration % _GAP_EVERY == 0 or error < 1e-4):
            notes["dual"] = _dual_value(smooth, h, images_y, gradient)
            error = min(error, (value - notes["dual"]) / value) if value else 0.0
        yield Iterate(x, value, error, notes)

        lipschitz = easing * lipschitz or _bending_along(smooth, y, images_y, gradient)
        while True:
            new, separable_value, length, uphill = h.step(y, gradient, 1 / lipschitz, x)
            new_images = [piece.image(new) for piece in smooth]
            bending = _bending(smooth, new_images, images_y) - 16 * negligible
            if not length or not bending > lipschitz * length:
                break
            lipschitz, easing = _RETREAT * min(bending / length, 4 * lipschitz), _WARY

        previous = 1.0 if uphill else momentum
        momentum = (1 + math.sqrt(1 + 4 * previous**2)) / 2
        beta = (previous - 1) / momentum
        for image, new_image in zip(images, new_images, strict=True):
            update(image, -beta, new_image, 1 + beta)
        y = combination(1 + beta, new, -beta, x)
        x, images, images_y = new, new_images, images
        iteration += 1


def _bending(smooth: Sequence[Piece], after: Sequence[Array], before: Sequence[Array]) -> float:
    return sum(piece.bending(a, b) for piece, a, b in zip(smooth, after, before, strict=True))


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
