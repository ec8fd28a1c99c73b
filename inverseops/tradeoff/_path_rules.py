"""Rules for mu along a path: the discrepancy principle, cross-validation and the L-curve."""

import math

import numpy as np

from ..core._arrays import Array
from ..objective._problem import Problem
from ..solvers._driver import Outcome, progress_bar
from ._curve import Tradeoff
from ._path import Path, Point, Solver, as_tradeoff
from ._rules import Choice, Trouble, chi2_spread, greatest_chi2

_ROUGH = 3e-4
_STRIDE = 2.5
_MOST_STRIDES = 24
_FOLDS = 5
_HELD_OUT_ENOUGH = 1500


def choose_on_path(
    problem: Problem, solver: Solver, rule: str, rng: np.random.Generator, progress: bool | None
) -> tuple[float, Tradeoff, Outcome | None]:
    """mu, the curve, and a solve near mu to start the final one from."""
    with progress_bar("choosing mu", progress) as advance:
        path = Path(problem, solver, advance)
        if rule == "lcurve":
            choice = _corner(path)
        elif rule == "discrepancy" or (rule == "auto" and problem.errors_known):
            choice = _by_errors(path, rng, cautious=rule == "auto")
        else:
            choice = _cross_validation(path, path.first_mu(), rng, cautious=rule == "auto")
        point = path.at(choice.mu, _ROUGH)
    if choice.trouble is not None:
        choice.trouble.report(rule, choice.mu, point.chi2)
    points = sorted(path.points.values())
    curve = as_tradeoff(problem, points, rule=rule, chosen=choice.mu)
    return choice.mu, curve, path.nearest(choice.mu)


def _by_errors(path: Path, rng: np.random.Generator, cautious: bool) -> Choice:
    size = path.problem.data_size
    choice = _discrepancy(path)
    if choice.trouble is Trouble.OUT_OF_REACH:
        mu = _cross_validation(path, path.first_mu(), rng, cautious=True).mu
        plausible = cautious and path.at(mu, _ROUGH).inlier_chi2 <= greatest_chi2(size)
        return Choice(mu, None if plausible else Trouble.OUT_OF_REACH)
    if not cautious or choice.trouble is not None:
        return choice
    # Where χ² hardly feels mu, an unlucky draw of the noise decides where it crosses 1.
    if path.at(3 * choice.mu, _ROUGH).inlier_chi2 < 1 + chi2_spread(size) / 2:
        return Choice(max(choice.mu, _cross_validation(path, choice.mu, rng, cautious=False).mu))
    return choice


def _discrepancy(path: Path) -> Choice:
    small = path.problem.data_size <= 10_000
    rtol, close_enough = (1e-6, 3e-4) if small else (_ROUGH, 3e-3)
    point = path.at(path.first_mu(), _ROUGH)
    descending, gain = point.inlier_chi2 > 1, 0.0
    for _ in range(_MOST_STRIDES):
        previous, point = point, path.at(point.mu * (0.2 if descending else 5), _ROUGH)
        if (point.inlier_chi2 > 1) != descending:
            break
        earlier_gain, gain = gain, abs(point.inlier_chi2 - previous.inlier_chi2)
        levelling = gain <= 1.2 * earlier_gain and 6 * gain < abs(point.inlier_chi2 - 1)
        if levelling and descending and point.penalty > 1e-6 * point.misfit / point.mu * gain:
            return Choice(point.mu, Trouble.OUT_OF_REACH)
        if not descending and (point.penalty == 0 or (levelling and 1000 * gain < point.chi2)):
            return Choice(point.mu, Trouble.ALREADY_FITS)
    else:
        return Choice(point.mu, Trouble.OUT_OF_REACH if descending else Trouble.ALREADY_FITS)

    # Regula falsi in log-log, with the Illinois rule against a stuck end.
    ends = [[math.log(p.mu), _log_chi2(p)] for p in (previous, point)]
    for _ in range(20):
        (far, far_excess), (near, near_excess) = ends
        point = path.at(
            math.exp(near - near_excess * (near - far) / (near_excess - far_excess)), rtol
        )
        if abs(point.inlier_chi2 - 1) <= close_enough or abs(near - far) < close_enough:
            break
        crossed = _log_chi2(point) * near_excess < 0
        ends = [
            ends[1] if crossed else [far, far_excess / 2],
            [math.log(point.mu), _log_chi2(point)],
        ]
    return Choice(point.mu)


def _log_chi2(point: Point) -> float:
    return math.log(max(point.inlier_chi2, 1e-3))


def _cross_validation(path: Path, first: float, rng: np.random.Generator, cautious: bool) -> Choice:
    """The mu that best predicts data left out; if ``cautious``, the largest that does as well."""
    problem = path.problem
    loss, size = problem.misfit[0].loss, problem.misfit[0].operator.shape[0]
    if size < 3:
        raise ValueError("mu cannot be cross-validated on so few data. Give sigma, or set mu.")
    parts = min(_FOLDS if size < _FOLDS * _HELD_OUT_ENOUGH else 2 * _FOLDS, size)
    labels = rng.permutation(size) % parts
    held_out = [
        labels == fold for fold in range(min(parts, math.ceil(_HELD_OUT_ENOUGH * parts / size)))
    ]
    folds = [path.restricted_to(~held) for held in held_out]
    losses: dict[int, Array] = {}

    def score(step: int) -> float:
        if step not in losses:
            mu = first * _STRIDE**step
            path.at(mu, _ROUGH)
            models = (fold.solve(mu * (1 - 1 / parts), _ROUGH).last.x for fold in folds)
            images = (problem.misfit[0].image(x).ravel() for x in models)
            left_out = [v[held] for v, held in zip(images, held_out, strict=True)]
            losses[step] = loss._loss(np.abs(np.concatenate(left_out)))
        return float(losses[step].mean())

    # Walk out on each side until two strides in a row bring nothing.
    best = 0
    for direction in (-1, 1):
        step = 0
        while abs(step) < _MOST_STRIDES and direction * (step - best) < 2:
            step += direction
            empty = direction < 0 and path.at(first * _STRIDE**step, _ROUGH).penalty == 0
            if score(step) < (1 - 1e-3) * score(best) or empty:
                best = step
    chosen = best
    while cautious and chosen + 1 in losses:
        excess = losses[chosen + 1] - losses[best]
        if excess.mean() > 0.5 * excess.std() / math.sqrt(excess.size):
            break
        chosen += 1
    trouble = None
    if abs(score(max(losses)) - score(best)) <= 1e-3 * score(best):
        trouble = Trouble.LARGEST
    elif best == min(losses) or score(best) <= 1e-8 * max(map(score, losses)):
        trouble = Trouble.SMALLEST
    return Choice(first * _STRIDE**chosen, trouble)


def _corner(path: Path) -> Choice:
    """The point of the log-log curve that lies farthest below the chord of its neighbours."""
    first = path.first_mu()
    points = [path.at(first * _STRIDE**step, _ROUGH / 10) for step in range(6, -13, -1)]
    points = [point for point in points[::-1] if point.misfit > 0 and point.penalty > 0]
    if len(points) < 5:
        return Choice(first, Trouble.LARGEST)
    curve = np.log([(point.misfit, point.penalty) for point in points])
    chord, offset = curve[4:] - curve[:-4], curve[2:-2] - curve[:-4]
    depth = offset[:, 0] * chord[:, 1] - offset[:, 1] * chord[:, 0]
    depth /= np.maximum(np.linalg.norm(chord, axis=1), 1e-2)
    best = int(np.argmax(depth))
    trouble = Trouble.SMALLEST if best == 0 or depth[best] <= 0 else None
    return Choice(points[best + 2].mu, Trouble.LARGEST if best == len(depth) - 1 else trouble)
