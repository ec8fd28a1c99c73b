"""The alternating direction method of multipliers, over-relaxed, with self-tuning steps.

Each piece that is not a square gets its own copy z of its residual v. The x-step is then least
squares, the z-step is a proximal map, and the multiplier ρ·u drives v and z together.

References
----------
Boyd, Parikh, Chu, Peleato and Eckstein (2011), Distributed optimization and statistical learning
via the alternating direction method of multipliers.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..core._arrays import Array, is_complex
from ..core._stacks import split_flat
from ..linalg._cg import Squares, cgls, run_cg
from ..linalg._factorisation import Factorisation
from ..objective._pieces import Piece, value_of
from ._anderson import Anderson
from ._iterate import Iterate
from ._splits import Split, snapped, start_splits

_INNER_STEPS = 30  # An x-step without exact factors takes at most this many steps.
_SECOND_STEP_PAYS = 0.2  # A second step pays if it gains this share of what the first did.
_REFRESH_EVERY = 50  # The residuals are recomputed this often, since their updates gather rounding.
# With more entries of z than this, Anderson's history costs more than it saves.
_LARGEST_ACCELERATED = 50_000
# ρ is held for ever longer periods, so that ADMM can converge.
_FIRST_PERIOD, _PERIOD_GROWTH = 3, 1.25
# A split's ρ may rise, which slows the others, once it has this share of all the slack.
_LAGGING = 0.01


def admm(pieces: Sequence[Piece], start: Iterate, factors: Factorisation) -> Iterator[Iterate]:
    x, squares = start.x.copy(), [piece for piece in pieces if piece.quadratic]
    r = [piece.residual(x) for piece in pieces]
    yield Iterate(x, value_of(pieces, r), state=start.state)

    splits = start_splits(pieces, factors.system, r, x, start.state)
    if start.state is None and start.multipliers is not None:  # The start came from another method.
        for split, y in zip(splits, start.multipliers(), strict=False):
            split.adopt(y)
    r = [v for piece, v in zip(pieces, r, strict=True) if piece.quadratic]
    accelerated = factors.exact and sum(s.z.size for s in splits) <= _LARGEST_ACCELERATED
    period, iteration, retuned = _FIRST_PERIOD * (1.0 if start.state is None else 3.0), 0, True
    while True:
        if retuned:
            rhos = iter(splits)
            weights = [p.weight if p.quadratic else next(rhos).rho / 2 for p in pieces]
            M, anderson = factors.inverse(weights), Anderson() if accelerated else None
            A = Squares(
                [piece.operator for piece in (*squares, *(split.piece for split in splits))],
                [piece.weight for piece in squares] + [split.rho / 2 for split in splits],
            )
        accuracy = 50 / (100 + iteration)  # The errors of the x-steps must die away.
        steps = 1 if factors.exact else _INNER_STEPS
        for _ in range(int(period)):
            iteration += 1
            gains = run_cg(cgls(A, x, r + [split.shifted for split in splits], M), steps, accuracy)
            if len(gains) == 2 and gains[1] < _SECOND_STEP_PAYS * accuracy * gains[0]:
                steps = 1
            if iteration % _REFRESH_EVERY == 0:
                r = [piece.residual(x) for piece in squares]
                for split in splits:
                    split.shift(split.piece.residual(x))
            value = value_of(squares, r) + _z_and_u_steps(splits, anderson)
            yield Iterate(
                snapped(splits, x), value, None, lambda: [s.multiplier() for s in splits], splits
            )

        slacks = [split.slack() for split in splits]
        floor = max(_LAGGING * sum(slacks), 1e-9 * abs(value))
        retuned = sum(s.retune(slack >= floor) for s, slack in zip(splits, slacks, strict=True)) > 0
        period *= _PERIOD_GROWTH


def _z_and_u_steps(splits: Sequence[Split], anderson: Anderson | None) -> float:
    """Returns the value of the pieces that were split."""
    if anderson is None:
        return sum(split.advance() for split in splits)
    residuals = [split.residual() for split in splits]
    points = list(map(Split.relaxed, splits, residuals))
    before = _joined(splits, [split.z + split.u for split in splits])
    guess = anderson.following(before, _joined(splits, points))
    parts = split_flat(guess, [t.shape for t in points])
    for t, split, part in zip(points, splits, parts, strict=True):
        t[...] = (part if is_complex(t) else part.real) / np.sqrt(split.rho)
    return sum(map(Split.settle, splits, points, residuals))


def _joined(splits: Sequence[Split], points: Sequence[Array]) -> Array:
    """One vector, scaled so that the plain iteration never lengthens a difference of two."""
    pairs = zip(splits, points, strict=True)
    return np.concatenate([(np.sqrt(split.rho, dtype=float) * t).ravel() for split, t in pairs])
