"""The alternating direction method of multipliers, over-relaxed, with self-tuning steps.

Each piece that is not a square gets its own copy z of its image v. The x-step is then least
squares, the z-step is a proximal map, and the multiplier ρ·u drives v and z together.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..core._arrays import Array, is_complex
from ..core._stacks import split_flat
from ..core._vectors import norm, update
from ..objective._pieces import Box, Equality, Piece, summed, value_at, value_of
from ._anderson import Anderson
from ._driver import Iterate
from ._gauges import negligible_value
from ._inverses import Inverse
from ._quadratic import Squares, improve
from ._splits import Split, first_splits

_RELAXATION = 1.8
_INNER_STEPS, _INNER_FRACTION = 20, 0.5
_CHECK_EVERY, _REFRESH_EVERY = 10, 50
_LARGEST_ACCELERATED = 50_000


def admm(
    pieces: Sequence[Piece],
    x: Array,
    inverse: Inverse,
    epsilon: float,
    earlier: Sequence[Split] | None = None,
) -> Iterator[Iterate]:
    """``pieces`` lists the squares first. ``earlier`` holds the splits of a run at another mu."""
    count = sum(piece.quadratic for piece in pieces)
    exact_fit = isinstance(pieces[count].loss, Equality)
    negligible = 0.0 if exact_fit else negligible_value(pieces, epsilon)
    images = [piece.image(x) for piece in pieces]
    yield Iterate(x, value_of(pieces, images))

    if earlier is None:
        splits = first_splits(pieces, images, x)
    else:
        splits = list(map(Split.resumed, earlier, pieces[count:]))
    accelerated = inverse.exact and sum(s.z.size for s in splits) <= _LARGEST_ACCELERATED
    earlier_x, iteration = x.copy(), 0
    while True:
        # ρ holds for ever longer spells, so that the iteration can converge under it.
        weights = [piece.weight for piece in pieces[:count]] + [s.rho / 2 for s in splits]
        precondition, anderson = inverse.at(weights), Anderson() if accelerated else None
        earliest_x, earlier_x = earlier_x, x.copy()
        for _ in range(3 + math.floor(0.3 * iteration)):
            goals = [split.z - split.u for split in splits]
            _shift(images[count:], goals, -1)
            squares = Squares([piece.operator for piece in pieces], weights, images, x)
            improve(squares, precondition, 1 if inverse.exact else _INNER_STEPS, _INNER_FRACTION)
            _shift(images[count:], goals, 1)
            _advance(splits, images[count:], anderson)

            iteration, error = iteration + 1, math.inf
            if iteration % _REFRESH_EVERY == 0:  # shed the rounding that the updates have gathered
                images = [piece.image(x) for piece in pieces]
            if iteration % _CHECK_EVERY == 0:
                error = _error(pieces, images, splits, x, norm(x - earliest_x), negligible)
            yield Iterate(
                _candidate(splits, x), value_of(pieces, images), error, {"splits": splits}
            )
        for split in splits:
            split.retune()


def _shift(images: Sequence[Array], goals: Sequence[Array], sign: float) -> None:
    for image, goal in zip(images, goals, strict=True):
        update(image, 1, goal, sign)


def _advance(splits: Sequence[Split], images: Sequence[Array], anderson: Anderson | None) -> None:
    """The z- and u-steps together: t = z + u moves by the relaxed gap v − z, and is parted anew."""
    before = None if anderson is None else _joined(splits, [s.z + s.u for s in splits])
    points = [split.u for split in splits]
    for t, split, v in zip(points, splits, images, strict=True):
        update(t, 1, v, _RELAXATION)
        update(t, 1, split.z, 1 - _RELAXATION)
    if anderson is not None and before is not None:
        guess = anderson.following(before, _joined(splits, points))
        parts = split_flat(guess, [t.shape for t in points])
        for t, split, part in zip(points, splits, parts, strict=True):
            t[...] = (part if is_complex(t) else part.real) / math.sqrt(split.rho)
    for t, split in zip(points, splits, strict=True):
        split.settle(t)


def _joined(splits: Sequence[Split], points: Sequence[Array]) -> Array:
    """One vector, scaled so that the plain iteration never lengthens a difference of two."""
    scales = (np.float64(split.rho) ** 0.5 for split in splits)
    return np.concatenate([scale * t.ravel() for scale, t in zip(scales, points, strict=True)])


def _candidate(splits: Sequence[Split], x: Array) -> Array:
    """The best model on hand: with exact zeros if L1 acts on x itself, and within the bounds."""
    for split in splits:
        if split.piece.plain and split.piece.loss._power == 1:
            x = split.z
        elif split.piece.plain and isinstance(split.piece.loss, Box):
            x = split.piece.loss.clip(x)
    return x


def _error(
    pieces: Sequence[Piece],
    images: Sequence[Array],
    splits: Sequence[Split],
    x: Array,
    distance: float,
    negligible: float,
) -> float:
    """J − J* is at most the slack plus the dual residual times the ``distance`` still to go."""
    value = reached = value_of(pieces, images)
    if (candidate := _candidate(splits, x)) is not x:
        reached = value_at(pieces, candidate)
    if reached <= negligible:
        return 0.0
    count = len(pieces) - len(splits)
    residual = summed(
        itertools.chain(
            map(Piece.gradient, pieces[:count], images),
            (split.piece.operator._backward(split.rho * split.u) for split in splits),
        )
    )
    slack = sum(map(Split.slack, splits, images[count:]))
    return (abs(reached - value) + slack + norm(residual) * distance) / reached
