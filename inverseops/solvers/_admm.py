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
from ..core._vectors import norm
from ..objective._pieces import Box, Equality, Piece, summed, value_at, value_of
from ._anderson import Anderson
from ._driver import Iterate
from ._gauges import negligible_value
from ._inverses import Inverse
from ._quadratic import Squares, improve
from ._splits import Split, first_splits

_INNER_STEPS = 30
_SECOND_STEP_PAYS = 0.2  # if it gains this share of what the first did
_LEAST_DISTANCE = 3e-3  # relative: x can creep along a flat face for longer than it has so far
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
    squares, operators = pieces[:count], [piece.operator for piece in pieces]
    images = [piece.image(x) for piece in pieces]
    value = value_of(pieces, images)
    exact_fit = isinstance(pieces[count].loss, Equality)
    negligible = 1000 * epsilon * value if exact_fit else negligible_value(pieces, epsilon)
    yield Iterate(x, value)

    if earlier is None:
        splits, spell = first_splits(pieces, images, x), 3.0
    else:
        splits = list(map(Split.resumed, earlier, pieces[count:], images[count:]))
        spell = float(_CHECK_EVERY)
    del images[count:]  # the splits hold them now
    accelerated = inverse.exact and sum(s.z.size for s in splits) <= _LARGEST_ACCELERATED
    earlier_x, iteration, shortfall, retuned = x.copy(), 0, 0.0, True
    while True:
        if retuned:
            weights = [piece.weight for piece in squares] + [s.rho / 2 for s in splits]
            precondition, anderson = inverse.at(weights), Anderson() if accelerated else None
        roughness = 50 / (100 + iteration)  # of the x-steps, whose errors must die away
        earliest_x, earlier_x = earlier_x, x.copy()
        steps = 1 if inverse.exact else _INNER_STEPS
        for _ in range(int(spell)):
            quadratic = Squares(operators, weights, images + [split.gap for split in splits], x)
            gains = improve(quadratic, precondition, steps, roughness)
            if len(gains) == 2 and gains[1] < _SECOND_STEP_PAYS * roughness * gains[0]:
                steps = 1  # until the next spell
            iteration, error = iteration + 1, math.inf
            if iteration % _REFRESH_EVERY == 0:  # shed the rounding that the updates have gathered
                images = [piece.image(x) for piece in squares]
                for split in splits:
                    split.see(split.piece.image(x))
            value = value_of(squares, images) + _advance(splits, anderson)
            if iteration % _CHECK_EVERY == 0:
                distance = max(norm(x - earliest_x), _LEAST_DISTANCE * norm(x))
                shortfall, reached = _shortfall(pieces, images, splits, x, value, distance)
                error = shortfall / reached if reached > negligible else 0.0
                if exact_fit:
                    unfitted = _infeasibility(pieces[count], _candidate(splits, x), epsilon)
                    error = max(error, unfitted)
            yield Iterate(_candidate(splits, x), value, error, {"splits": splits})

        # A stiffer ρ slows the rest down, so it is only for a split that holds convergence back.
        retuned = sum(split.retune(split.slack() >= 0.01 * shortfall) for split in splits) > 0
        spell *= 1.25  # ρ holds for ever longer, so that the iteration can converge under it


def _advance(splits: Sequence[Split], anderson: Anderson | None) -> float:
    """The z- and u-steps. Returns the value of the pieces that were split."""
    if anderson is None:
        return sum(split.advance() for split in splits)
    images = [split.image() for split in splits]
    points = list(map(Split.relaxed, splits, images))
    before = _joined(splits, [split.z + split.u for split in splits])
    guess = anderson.following(before, _joined(splits, points))
    parts = split_flat(guess, [t.shape for t in points])
    for t, split, part in zip(points, splits, parts, strict=True):
        t[...] = (part if is_complex(t) else part.real) / math.sqrt(split.rho)
    return sum(map(Split.settle, splits, points, images))


def _joined(splits: Sequence[Split], points: Sequence[Array]) -> Array:
    """One vector, scaled so that the plain iteration never lengthens a difference of two."""
    scales = (np.float64(split.rho) ** 0.5 for split in splits)
    return np.concatenate([scale * t.ravel() for scale, t in zip(scales, points, strict=True)])


def _candidate(splits: Sequence[Split], x: Array) -> Array:
    """The best model on hand: with exact zeros if L1 acts on x itself, and within the bounds."""
    for split in splits:
        if split.piece.loss._power == 1 and split.piece.diagonal is not None:
            x = np.where((split.z == 0) & (split.piece.diagonal != 0), 0, x)
        elif split.piece.plain and isinstance(split.piece.loss, Box):
            x = split.piece.loss.clip(x)
    return x


def _shortfall(
    pieces: Sequence[Piece],
    images: Sequence[Array],
    splits: Sequence[Split],
    x: Array,
    value: float,
    distance: float,
) -> tuple[float, float]:
    """A bound on J − J*, and J: the slack plus the dual residual times the distance still to go."""
    reached = value
    if (candidate := _candidate(splits, x)) is not x:
        reached = value_at(pieces, candidate)
    residual = summed(
        itertools.chain(
            map(Piece.gradient, pieces, images),
            (split.piece.operator._pull(split.rho * split.u) for split in splits),
        )
    )
    slack = sum(map(Split.slack, splits))
    return abs(reached - value) + slack + norm(residual) * distance, reached


def _infeasibility(piece: Piece, x: Array, epsilon: float) -> float:
    """The relative residual of an exact fit, which is held to a hundredth of the tolerance."""
    assert piece.target is not None
    return 100 * (norm(piece.image(x)) / (norm(piece.target) or 1.0) - 30 * epsilon)
