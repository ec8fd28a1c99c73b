"""Rules for mu along a path: the discrepancy principle, cross-validation and the L-curve."""

import math
from collections.abc import Callable

import numpy as np

from ..core._vectors import norm
from ..linalg._factorisation import reciprocal
from ..linalg._sizes import EPSILON, LONG
from ..objective._pieces import Piece, gradient_of, residuals_at
from ..objective._problem import Problem
from ..solvers._driver import Cut
from ._choice import choose_for_quadratic
from ._cross_validation import cross_validation
from ._curve import Tradeoff
from ._noise import Noise
from ._path import MOST_STRIDES, ROUGH, STRIDE, CurvePoint, Path, as_tradeoff
from ._risk import least_risk
from ._rules import Choice, Trouble, chi2_spread, greatest_chi2
from ._thinning import by_thinning

_LONG_STRIDE = 5.0  # χ² changes smoothly with mu, so strides toward χ² = 1 can be long.
# Each pair is the solves' rtol and the tolerance on χ², for cheap solves and for dear ones.
_EXACTLY, _NEARLY = (1e-5, 5e-4), (3e-4, 5e-3)
_HEAD_START = 15.0  # Solves are cheap above the best mu and dear below it, so a search starts high.


def choose_on_path(path: Path, rule: str) -> tuple[Choice, Tradeoff | None]:
    if rule == "evidence":
        raise ValueError(
            'The rule "evidence" needs a Gaussian model: L2 terms or a Prior, and no bounds. For '
            'this problem, use "auto".'
        )
    try:
        choice = _choose(path, rule)
        choice.report(rule, path.at(choice.mu, ROUGH).chi2)
        # A curve needs three points.
        for stride in (STRIDE, 1 / STRIDE) if len(path.points) == 1 else ():
            path.at(stride * choice.mu, ROUGH)
    except Cut as error:
        choice = Choice(_best_so_far(path), cut=error.status)
    if not path.points:
        return choice, None
    points, doubtful = sorted(path.points.values()), choice.doubtful or choice.cut is not None
    marks = {"rule": rule, "chosen": choice.mu, "poorly_determined": doubtful}
    return choice, as_tradeoff(path.problem, points, **marks)


def _choose(path: Path, rule: str) -> Choice:
    problem = path.problem
    if rule == "lcurve":
        return _corner(path)
    if rule != "discrepancy" and problem.has_counts:
        return by_thinning(path, min(path.first_mu(), _emptying_mu(path) / STRIDE))
    if rule == "discrepancy" or (rule == "auto" and problem.errors_known):
        choice = _by_errors(path, cautious=rule == "auto")
    else:
        roughly = rule == "auto" and _is_plain_squares(problem)
        choice = cross_validation(path, _high_start(path), rule == "auto", roughly=roughly)
    path.best_guess = choice.mu
    return _refined(path, choice) if rule == "auto" and choice.trouble is None else choice


def _high_start(path: Path) -> float:
    mu, top = _HEAD_START * path.first_mu(), _emptying_mu(path)
    while mu * STRIDE * _HEAD_START < top < math.inf:
        mu *= STRIDE
    return mu


def _emptying_mu(path: Path) -> float:
    """For L1 on the unknowns themselves, the least mu that makes them all zero. Else infinity."""
    problem = path.problem
    sloped = (p.quadratic or (problem.has_counts and p.loss._is_inside()) for p in problem.misfit)
    if not (problem.has_sparse_unknowns and all(sloped)):
        return math.inf
    pull = gradient_of(problem.misfit, residuals_at(problem.misfit, problem.zeros()))
    weights = np.asarray(sum(p.weight * np.asarray(p.diagonal) for p in problem.penalty))
    return (weights.all() and float(np.max(np.abs(pull) * reciprocal(weights)))) or math.inf


def _best_so_far(path: Path) -> float:
    """For a search that was cut short. Trials begin too high, so the fallback is a first guess."""
    if not math.isnan(path.best_guess):
        return path.best_guess
    points = sorted(path.points.values())
    if not (points and path.problem.errors_known):
        return path.first_mu()
    if points[0].inlier_chi2 > 1:
        return min(points[0].mu / STRIDE, path.first_mu())
    logs = np.log([(max(point.inlier_chi2, 1e-3), point.mu) for point in points])
    return math.exp(np.interp(0.0, np.maximum.accumulate(logs[:, 0]), logs[:, 1]))


def _by_errors(path: Path, cautious: bool) -> Choice:
    size = path.problem.data_size
    choice = _discrepancy(path, 1.0, _high_start(path))
    if choice.trouble is Trouble.OUT_OF_REACH:
        # Settle for the simplest model that noise could not tell from the best fit, unless held-out
        # data ask for a simpler one still.
        least = path.at(choice.mu, ROUGH).inlier_chi2
        mu = _discrepancy(path, least * (1 + chi2_spread(size)), choice.mu).mu
        mu = max(mu, cross_validation(path, mu, cautious=True).mu)
        plausible = cautious and least <= greatest_chi2(size)
        return Choice(mu, None if plausible else Trouble.OUT_OF_REACH)
    if path.at(choice.mu, ROUGH).chi2 > greatest_chi2(size):
        return _with_outliers_in_doubt(path, choice)
    if not cautious or choice.trouble is not None:
        return choice
    # Where χ² hardly feels mu, an unlucky draw of the noise decides where it crosses 1.
    above = min((p for p in path.points.values() if p.mu > 1.2 * choice.mu), default=None)
    above = above or path.at(3 * choice.mu, ROUGH)
    slope = (above.inlier_chi2 - 1) / math.log(above.mu / choice.mu, 3)
    return choice._replace(doubtful=slope < chi2_spread(size) / 2)


def _refined(path: Path, choice: Choice) -> Choice:
    """χ² = 1 serves bounds and sparsity well, if it is sharp and sigma is right. It oversmooths
    under TV, and cross-validation is at the mercy of its folds; those go on to the least risk."""
    problem, known = path.problem, path.problem.errors_known
    if not _is_plain_squares(problem):
        if choice.doubtful:
            mu = cross_validation(path, choice.mu, cautious=False).mu
            return choice._replace(mu=_fitting(path, max(mu, choice.mu), choice.mu))
        return choice
    if known and not choice.doubtful and not any(map(_favours_flatness, problem.penalty)):
        squares = Path(problem.relaxed(), path.solver, lambda *_: path.watch(), path.rng)
        gaussian = choose_for_quadratic(squares, "auto").choice
        if gaussian.cut is not None:
            raise Cut(gaussian.cut)
        if gaussian.trouble is not Trouble.OVERSTATED:
            # The squares may be a poor prior, which looks like more noise, but never like less.
            noise = gaussian.noise or Noise()
            noise = Noise(1.0, min(noise.shown, 1.0), noise.correlation, noise.axes)
            return choice._replace(noise=noise)
    refined = least_risk(path, choice.mu)
    return refined._replace(mu=_fitting(path, refined.mu, choice.mu)) if known else refined


def _is_plain_squares(problem: Problem) -> bool:
    return problem.plain_misfit and problem.misfit[0].quadratic


def _favours_flatness(piece: Piece) -> bool:
    """Whether it is no square and charges nothing for a constant, as total variation does."""
    ones = np.ones(piece.operator.model_shape)
    flat, uneven = map(piece.change, (ones, np.random.default_rng(0).random(ones.shape)))
    return not piece.quadratic and norm(flat) < EPSILON**0.25 * norm(uneven)


def _fitting(path: Path, mu: float, safe: float) -> float:
    """``mu``, or else the nearest on the way to ``safe`` that does not contradict the errors."""
    ceiling = greatest_chi2(path.problem.data_size)
    while mu > safe and path.at(mu, ROUGH).inlier_chi2 > ceiling:
        mu = max(mu / STRIDE, safe)
    return mu


def _with_outliers_in_doubt(path: Path, choice: Choice) -> Choice:
    """Too large a mu makes outliers of good data. Only data that are held out can tell."""
    mu = cross_validation(path, choice.mu, cautious=False, least_chi2=1.0).mu
    if mu >= choice.mu:
        return choice
    if (point := path.at(mu, ROUGH)).chi2 >= 1:
        return Choice(mu)
    above = min(p for p in path.points.values() if p.mu > mu and p.chi2 >= 1)
    return Choice(_crossing(path, lambda point: point.chi2, point, above))


def _discrepancy(path: Path, target: float, first: float) -> Choice:
    point = path.at(first, ROUGH)
    descending, gain, stride = point.inlier_chi2 > target, 0.0, _LONG_STRIDE
    for _ in range(MOST_STRIDES):
        previous, point = point, path.at(point.mu * (1 / stride if descending else stride), ROUGH)
        if (point.inlier_chi2 > target) != descending:
            return Choice(_crossing(path, lambda p: p.inlier_chi2 / target, previous, point))
        earlier_gain, gain = gain, abs(point.inlier_chi2 - previous.inlier_chi2)
        gain /= math.log(stride, _LONG_STRIDE)
        levelling = gain <= 1.2 * earlier_gain and 6 * gain < point.inlier_chi2 - target
        if levelling and point.weighted_penalty < previous.weighted_penalty:
            break
        if not descending and point.is_top(previous):
            break
        # Solves cost most at small mu, so aim only a little past the crossing.
        strides_left = abs(point.inlier_chi2 - target) / gain if gain else 1.0
        stride = _LONG_STRIDE ** min(max(2 * strides_left, 0.25), 1.0)
    return Choice(point.mu, Trouble.OUT_OF_REACH if descending else Trouble.ALREADY_FITS)


def _crossing(path: Path, ratio: Callable[[CurvePoint], float], *ends: CurvePoint) -> float:
    """Where ``ratio`` is 1: regula falsi in log-log, with the Illinois rule for a stuck end."""
    rtol, close_enough = _EXACTLY if max(path.problem.forward.shape) <= 2 * LONG else _NEARLY

    def place(point: CurvePoint) -> tuple[float, float]:
        return math.log(point.mu), math.log(max(ratio(point), 1e-3))

    (far, far_excess), (near, near_excess) = map(place, ends)
    for _ in range(20):
        point = path.at(
            math.exp(near - near_excess * (near - far) / (near_excess - far_excess)), rtol
        )
        if abs(place(point)[1]) <= close_enough or abs(near - far) < close_enough:
            break
        crossed = place(point)[1] * near_excess < 0
        far, far_excess = (near, near_excess) if crossed else (far, far_excess / 2)
        near, near_excess = place(point)
    return point.mu


def _corner(path: Path) -> Choice:
    """The point of the log-log curve that lies farthest below the chord of its neighbours."""
    first = path.first_mu()
    points = [path.at(first * STRIDE**step, ROUGH / 10) for step in range(6, -13, -1)]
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
