"""Choosing mu by how well each solution predicts data that it was not given."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..core._arrays import Array
from ..objective._pieces import Piece
from ..objective._problem import entries_of
from ..solvers._driver import Outcome
from ._path import MOST_STRIDES, ROUGH, STRIDE, CurvePoint, Path, trial_rtol
from ._rules import Choice, Trouble, vertex

_FOLDS = 5  # Five folds are the usual balance of bias against cost.
_HELD_OUT_ENOUGH = 1500  # Holding out more data than this would not change the choice.
# These changes of the score are a clear rise, no change and a steep fall.
_RISEN, _LEVEL, _PLUNGED = 1.1, 1e-3, 0.5
# A hasty search solves to this rtol, and ends once a stride leaves this share of the score.
_HASTY_RTOL, _SLOWING = 1e-2, 0.7
_CERTAIN = 3.0  # A smaller rise is clear too, if it is this many standard errors.


class _Folds:
    """The losses of the held-out data at mu = first · STRIDE ** step."""

    def __init__(self, path: Path, first: float, roughly: bool) -> None:
        self._misfit = misfit = path.problem.misfit
        size = path.problem.data_size if misfit[0].block else misfit[0].operator.shape[0]
        if size < 3:
            raise ValueError("mu cannot be cross-validated on so few data. Give sigma, or set mu.")
        parts = min(_FOLDS if size < _FOLDS * _HELD_OUT_ENOUGH else 2 * _FOLDS, size)
        labels = path.rng.permutation(size) % parts
        count = min(parts, math.ceil(_HELD_OUT_ENOUGH * parts / size))
        self._held_out = [labels == fold for fold in range(count)]
        self._paths = [path.of(path.problem.restricted_to(~held)) for held in self._held_out]
        self._first = first * (1 - 1 / parts)
        self.hasty = roughly and count == 1  # With fewer data, solves are cheap and scores noisy.
        self._losses: dict[tuple[int, int], Array] = {}

    def losses(self, step: int) -> Array:
        return np.concatenate([self._of(fold, step) for fold in range(len(self._paths))])

    def skip_ahead(self, may_pass: Callable[[int], bool]) -> tuple[int, float]:
        """Where one fold's score stops plunging, and its score at step 0.

        The first mu can be many decades too large, and one fold is enough to see that.
        """
        step, scores = 0, [float(self._of(0, 0).mean())]
        while (len(self._paths) > 1 or self.hasty) and may_pass(step - 2):
            scores.append(float(self._of(0, step - 2).mean()))
            at_the_top = abs(scores[-1] - scores[0]) < _LEVEL * scores[0]
            if not (at_the_top or scores[-1] < _PLUNGED * scores[-2]):
                break
            step -= 2
            if self.hasty and not at_the_top and scores[-1] > _PLUNGED**2 * scores[-2]:
                break  # The plunge is ending, and solves beyond it are the dearest.
        return step, scores[0]

    def point(self, step: int) -> CurvePoint:
        """Of the first fold, which stands in for the whole where that would cost another solve."""
        self._of(0, step)
        return self._paths[0].points[self._first * STRIDE**step]

    def nearest(self, step: int) -> Outcome | None:
        return self._paths[0].nearest(self._first * STRIDE**step)

    def excess(self, step: int, best: int) -> float:
        """Of one score over another, in standard errors."""
        change = self.losses(step) - self.losses(best)
        return float(change.mean() * math.sqrt(change.size) / (change.std() or math.inf))

    def _of(self, fold: int, step: int) -> Array:
        if (fold, step) not in self._losses:
            rtol = _HASTY_RTOL if self.hasty and step <= 0 else ROUGH
            x = self._paths[fold].visit(self._first * STRIDE**step, rtol).last.x
            self._losses[fold, step] = np.concatenate(
                [_losses_of(piece, x, self._held_out[fold]) for piece in self._misfit]
            )
        return self._losses[fold, step]


def _losses_of(piece: Piece, x: Array, held_out: Array) -> Array:
    v = piece.residual(x)
    return (
        piece.weight * np.broadcast_to(piece.loss._values(v), v.shape)[entries_of(piece, held_out)]
    )


def cross_validation(
    path: Path, first: float, cautious: bool, least_chi2: float = 0.0, roughly: bool = False
) -> Choice:
    """The mu that best predicts data left out; if ``cautious``, the largest that does as well.

    The search goes no lower than the first mu that fits to below ``least_chi2``. A choice that
    will be refined is wanted only ``roughly``: about where the score stops falling steeply.
    """
    folds = _Folds(path, first, roughly)

    def may_pass(step: int) -> bool:
        overfits = least_chi2 and folds.point(step).chi2 < least_chi2
        return step > -MOST_STRIDES and not overfits

    origin, first_score = folds.skip_ahead(may_pass)

    path.best_guess = first * STRIDE**origin

    @functools.cache
    def score(step: int) -> float:
        return float(folds.losses(step).mean())

    def at_top(step: int) -> bool:
        point, blur = folds.point(step), ROUGH * folds.hasty  # Large solves leave some penalty.
        return point.is_top(point, blur) and point.is_top(folds.point(step - 1), blur)

    def risen(step: int) -> bool:
        beyond_chance = folds.excess(step, best) > _CERTAIN
        return score(step) > score(best) * (1 + _LEVEL if beyond_chance else _RISEN)

    # Walk up until the score has clearly risen, then down likewise, or until two strides bring
    # nothing.
    best = highest = lowest = origin
    if folds.hasty and origin and score(origin) < _PLUNGED * score(origin + 2):
        highest += 2
    while highest < MOST_STRIDES and not risen(highest) and not at_top(highest):
        highest += 1
        best = min(best, highest, key=score)
        path.best_guess = first * STRIDE ** (best + (best == highest))
    levelled = False
    while best - lowest < 2 and not risen(lowest) and may_pass(lowest):
        lowest -= 1
        if score(lowest) < (1 - _LEVEL) * score(best) or at_top(lowest + 1):
            best = lowest
            path.best_guess = first * STRIDE**best
        if (
            levelled := folds.hasty
            and _SLOWING * score(lowest + 1) < score(lowest)
            and not at_top(lowest + 1)
        ):
            break
    chosen = best
    while cautious and chosen < highest and folds.excess(chosen + 1, best) <= 0.5:
        chosen += 1
    trouble = None
    if at_top(highest) and score(highest) <= (1 + _LEVEL) * score(best):
        trouble = Trouble.LARGEST
    elif (best == lowest and not levelled) or score(best) <= 1e-8 * max(
        first_score, score(highest)
    ):
        trouble = Trouble.SMALLEST
    beyond = 0.5 * (levelled and chosen == lowest)  # There, the score was still falling.
    if not path.points:  # This draws the trade-off curve. Refining a cautious choice adds to it.
        rtol = trial_rtol(path.problem) if folds.hasty else ROUGH
        path.visit(first * STRIDE ** (chosen - beyond), rtol, folds.nearest(chosen))
        for step in () if cautious else range(highest, lowest - 1, -1):
            path.at(first * STRIDE**step, ROUGH)
    between = not cautious and trouble is None and lowest < best < highest
    offset = vertex(*(score(best + step) for step in (-1, 0, 1))) if between else -beyond
    return Choice(first * STRIDE ** (chosen + offset), trouble)
