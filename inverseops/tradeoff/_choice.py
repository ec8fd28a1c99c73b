"""Choosing mu for a quadratic problem: grow a family until the rule's answer settles."""

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import Array
from ..core._vectors import squared_distance
from ..linalg import _sizes as sizes
from ..linalg._data_space import DataSpace
from ..objective._problem import Problem
from ..solvers._driver import Cut, Watch
from ._auto import auto
from ._curve import Tradeoff, curve_of
from ._evidence import evidence
from ._families import ExactFamily, Family, random_signs
from ._golub_kahan import GolubKahanFamily
from ._noise import Noise, correlated_axes, lagged
from ._path import ROUGH, Path, nearest_minimum
from ._rules import Choice, Trouble, discrepancy, gcv, lcurve, least_chi2, unless_interpolating
from ._shifted import ShiftedFamily
from ._spectrum import Spectrum
from ._subspace import SubspaceFamily

# Relative changes of these sizes would not move mu noticeably.
_SETTLED, _MISFIT_SETTLED = 0.02, 0.005
_CORNER_WIDTH = 30  # The steep leg of an L-curve lies this factor in mu below its corner.
_SOLVES_IN_A_SEARCH = 3  # An iterative search costs about this many solves for each factorisation.
_MOST_PROBES = 12  # Each probe costs as much as the data do.
_PROBED_FREEDOM = 400  # With probes × degrees of freedom at this, a trace is good to about 7%.
# These are tried in turn, for as long as each is likelier than the last.
_CORRELATIONS = (0.4, 0.7, 0.85, 0.95)
_HIDDEN = 0.12  # Errors are taken to be at least this much more correlated than the residual.
_LOG_ODDS_FOR_WHITE = 3.0
_FOR_A_RESIDUAL = 1e-2  # A residual shows its correlation at this rtol.
_WORTH_TESTING = 1.5  # A correlation of this many standard deviations is put to the likelihood.


def unwatched(*step: Any) -> None:
    pass


class Search(NamedTuple):
    choice: Choice
    spectrum: Spectrum
    family: Family
    x: Array | None = None  # This is a rough solution, if one had to be made.

    def curve(self, rule: str) -> Tradeoff:
        """Five points a decade around the choice; a Krylov space knows little far below it."""
        chosen, exact = float(self.choice.mu), self.family.expansion is not None
        mus = chosen * 10 ** (np.arange(-20 if exact else -5, 21) / 5)
        coarse = self.spectrum.binned()
        columns = mus, (misfit := coarse.misfit(mus)), coarse.penalty(mus), misfit / coarse.size
        return curve_of(*columns, rule=rule, chosen=chosen, poorly_determined=self.choice.doubtful)

    def solution(self, path: Path, mu: float, rtol: float) -> Array:
        x = self.family.solution(mu)
        return path.solve(mu, rtol).last.x if x is None else x

    def report(self, rule: str) -> None:
        self.choice.report(rule, self.spectrum.misfit(self.choice.mu) / self.spectrum.size)


def choose_for_quadratic(path: Path, rule: str) -> Search:
    problem, unused = path.problem, copy.deepcopy(path.rng)  # All searches share the probes.
    found = search(problem, rule, path.rng, path.watch)
    try:
        if rule == "discrepancy" and found.choice.trouble is Trouble.OUT_OF_REACH:
            # The least misfit there is would only give a model of amplified noise.
            found = settle(found.family, rule_named("auto", problem), path.watch)
            found = found._replace(choice=found.choice._replace(trouble=Trouble.OUT_OF_REACH))
        elif rule == "auto" and problem.plain_misfit and found.choice.cut is None:
            found = _allowing_for_correlation(path, found, unused)
    except Cut as error:
        found = found._replace(choice=found.choice._replace(cut=error.status))
    return found


def search(
    problem: Problem, rule: str, rng: np.random.Generator, watch: Watch, near: float | None = None
) -> Search:
    found = settle(family_of(problem, rng, near=near), rule_named(rule, problem), watch)
    if (noise := found.choice.noise) and found.family.covers(found.choice.mu):
        variance = noise.variance
        mu = evidence(found.spectrum, lambda _: variance).mu
        noise = noise._replace(likeliest_mu=mu if found.family.covers(mu) else None)
    return found._replace(choice=found.choice._replace(noise=noise))


def _allowing_for_correlation(path: Path, white: Search, rng: np.random.Generator) -> Search:
    """J stays as it was stated. Its mu is the one whose model is nearest to what the data say
    once their errors are decorrelated."""
    problem, (choice, spectrum, family, _) = path.problem, white
    x, residual, axes = _correlation_left(path, white, copy.deepcopy(rng))
    white = white._replace(x=None if family.expansion else x)
    least, likeliest = choice.deviance - 2 * _LOG_ODDS_FOR_WHITE, None
    # Smooth noise that passed for signal leaves too little scatter, and no other trace.
    suspect = choice.trouble is Trouble.OVERSTATED
    if suspect and not axes and problem.forward.data_shape:
        axes = (len(problem.forward.data_shape) - 1,)
    before, near = math.inf, choice.mu
    # A fit takes up the smooth part of the errors, so they are more correlated than its residual.
    seen = min((lagged(residual, residual, axis) for axis in axes), default=0) + _HIDDEN
    first = max(int(np.searchsorted(_CORRELATIONS, seen)) - 1, 0)
    for correlation in _CORRELATIONS[first:] if axes else ():
        noise = Noise(correlation=correlation, axes=axes)
        decorrelated = noise.decorrelated(problem)
        found = search(decorrelated, "auto", copy.deepcopy(rng), path.watch, near)
        near = found.choice.mu
        found.family.release()
        deviance = found.choice.deviance + noise.log_determinant(problem)
        if found.choice.trouble is Trouble.OUT_OF_REACH and choice.trouble is None:
            break  # White noise agrees with sigma and correlated noise does not, so white is kept.
        # Here it is correlated noise that agrees with sigma.
        if suspect and found.choice.trouble is None:
            deviance -= 2 * _LOG_ODDS_FOR_WHITE
        if deviance < least:
            # Strongly correlated noise can pass for the signal itself, so each step must earn it.
            least = deviance - 2 * _LOG_ODDS_FOR_WHITE
            likeliest = found, decorrelated, noise
            # A look at the residual costs far less than another decomposition.
            looks = family.expansion and problem.data_size > sizes.MODERATE and not suspect
            if looks and not _correlation_left(path.of(decorrelated), found, copy.deepcopy(rng))[2]:
                break
        elif not suspect or deviance > min(before, least + problem.data_size / 10):
            break
        before = deviance
    if likeliest is None:
        return white
    (believed, *_), decorrelated, noise = likeliest
    assert believed.noise is not None
    wanted = likeliest[0].solution(path.of(decorrelated), believed.mu, ROUGH / 10)

    def log_distance(mu: float) -> float:
        return math.log(squared_distance(white.solution(path, mu, ROUGH / 10), wanted) or 1e-300)

    mu = nearest_minimum(log_distance, believed.mu * noise.damping, level=ROUGH)
    if problem.errors_known:  # Field errors follow no simple law, so sigma is the safer guide.
        mu = max(mu, discrepancy(spectrum, least_chi2(spectrum.size)).mu)
    noise = believed.noise._replace(correlation=noise.correlation, axes=axes)
    if problem.errors_known and noise.variance < 1:
        noise = noise._replace(variance=1.0, likeliest_mu=None)
    trouble = choice.trouble if choice.trouble is Trouble.OUT_OF_REACH else None
    return white._replace(choice=Choice(mu, trouble, noise=noise, doubtful=believed.doubtful))


def _correlation_left(
    path: Path, found: Search, rng: np.random.Generator
) -> tuple[Array, Array, tuple[int, ...]]:
    """The solution, its residual, and the axes along which that is worth a test."""
    x = found.solution(path, mu := found.choice.mu, _FOR_A_RESIDUAL)
    residual, freedom = (
        path.problem.misfit[0].residual(x),
        found.spectrum.binned().residual_freedom(mu),
    )
    responses = _responses(path, found, freedom, rng)
    return x, residual, correlated_axes(residual, freedom, responses, _WORTH_TESTING)


def _responses(
    path: Path, white: Search, freedom: float, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    for _ in range(min(math.ceil(4 * _PROBED_FREEDOM / freedom), _MOST_PROBES // 2)):
        probe = random_signs(rng, path.problem.least_squares()[1])
        probed = path.of(path.problem.with_data(probe))
        if (x := white.family.solution_for(probed.problem, white.choice.mu)) is None:
            x = probed.solve(white.choice.mu, _FOR_A_RESIDUAL).last.x
        yield probe, -probed.problem.misfit[0].residual(x)


def family_of(
    problem: Problem,
    rng: np.random.Generator,
    max_factor_size: float | None = None,
    near: float | None = None,
) -> Family:
    """``near`` is a guess at the mu that will be chosen."""
    if (expansion := problem.expansion(max_factor_size or sizes.MODERATE)) is not None:
        return ExactFamily(problem, expansion)
    pays = problem.covariance is None and problem.factors_at_once(1.0, _SOLVES_IN_A_SEARCH)
    if pays and problem.workspace.sparse(problem.quadratic_system(), sizes.LONG):
        return ShiftedFamily(problem, rng, near)
    rows, columns = problem.forward.shape
    if pays and problem.stored and 2 * rows < columns:
        factors = problem.factorise("covariance", sizes.LONG)
        if isinstance(factors, DataSpace):
            return ExactFamily(problem, factors.expansion(problem.least_squares()[1]))
    standard = all(piece.plain for piece in problem.penalty)
    return GolubKahanFamily(problem, rng) if standard else SubspaceFamily(problem, rng)


class Rule(NamedTuple):
    name: str
    apply: Callable[[Family, Spectrum], Choice]


def evidence_at(variance: float | None) -> Rule:
    """The marginal likelihood under noise of this variance, or of the likeliest one."""

    def apply(_: Family, spectrum: Spectrum) -> Choice:
        choice = evidence(spectrum, lambda mu: variance)
        return unless_interpolating(choice, spectrum) if variance is None else choice

    return Rule("evidence", apply)


def rule_named(name: str, problem: Problem) -> Rule:
    known, damped = problem.errors_known, all(piece.plain for piece in problem.penalty)
    rules: dict[str, Callable[[Family, Spectrum], Choice]] = {
        "auto": lambda family, spectrum: auto(spectrum, known, family.amplification, damped),
        "discrepancy": lambda _, spectrum: discrepancy(spectrum),
        "evidence": evidence_at(1.0 if known else None).apply,
        "gcv": lambda _, spectrum: gcv(spectrum),
        "lcurve": lambda _, spectrum: lcurve(spectrum),
    }
    return Rule(name, rules[name])


def settle(family: Family, rule: Rule, watch: Watch = unwatched) -> Search:
    probes = int(rule.name not in ("discrepancy", "lcurve"))
    mu, earlier, doubted = None, None, False
    while True:
        family.grow(mu, probes)
        spectrum = family.spectrum()
        if rule.name == "discrepancy" or spectrum.energy.finite().weight.any():
            choice = rule.apply(family, spectrum)
        else:  # Every mu gives the same model.
            choice = Choice(spectrum.candidates()[-1], Trouble.LARGEST)
        try:
            watch(choice.mu, partial(family.solution, choice.mu))
        except Cut as error:
            return Search(choice._replace(trouble=None, cut=error.status), spectrum, family)
        if family.expansion is not None:
            break
        if earlier is not None and _agree(earlier, spectrum, choice, rule.name):
            wanted = probes and _probes_for(spectrum, choice.mu)
            # A space can stall for a while, so it has to say twice that sigma is too small.
            convinced = doubted or choice.trouble is not Trouble.OUT_OF_REACH
            if wanted <= probes and convinced:
                break
            probes, doubted = max(wanted, probes), choice.trouble is Trouble.OUT_OF_REACH
        elif family.exhausted:
            choice = choice._replace(trouble=choice.trouble or Trouble.UNRESOLVED)
            break
        mu, earlier = min(choice.mu, choice.lowest_examined), spectrum
        family = family.or_exact(spectrum.span()[1] / mu)
    return Search(choice, spectrum, family)


def _agree(earlier: Spectrum, later: Spectrum, choice: Choice, rule: str) -> bool:
    """Whether the last growth left the curve as it was, around the chosen mu."""
    mu = choice.mu

    def change(quantity: Callable[[Spectrum], float]) -> float:
        return abs(quantity(later) - quantity(earlier)) / (abs(quantity(later)) or 1.0)

    if rule == "discrepancy":
        if choice.trouble is Trouble.OUT_OF_REACH:
            return _stays_unfitted(earlier, later, mu)
        return change(lambda spectrum: spectrum.misfit(mu)) < 2e-5
    if rule == "lcurve":  # A corner is only known once the steep leg below it is.
        below = mu / _CORNER_WIDTH
        steep = choice.trouble is None and later.misfit(below) > below * later.penalty(below)
        return change(lambda spectrum: spectrum.penalty(below / 10)) < (1e-3 if steep else 1e-9)
    if earlier.counts is None:
        return False
    # Where the data are precise, the misfit goes on falling long after the model seems settled.
    fall = abs(earlier.misfit(mu) - later.misfit(mu))
    # While sigma is believed, a χ² near 0 is no news.
    believed = choice.noise is not None and choice.noise.variance == 1
    if fall > _MISFIT_SETTLED * (later.misfit(mu) + _SETTLED * mu * later.penalty(mu) + believed):
        return False
    if choice.lowest_examined < mu and not _stays_unfitted(earlier, later, choice.lowest_examined):
        return False
    freedom = change(lambda spectrum: spectrum.size - spectrum.residual_freedom(mu / 3))
    return max(freedom, change(lambda spectrum: spectrum.penalty(mu / 3))) < _SETTLED


def _stays_unfitted(earlier: Spectrum, later: Spectrum, mu: float) -> bool:
    """Whether the misfit is falling too slowly ever to reach the number of data."""
    return 50 * (earlier.misfit(mu) - later.misfit(mu)) < later.misfit(mu) - later.size


def _probes_for(spectrum: Spectrum, mu: float) -> int:
    freedom = max(spectrum.size - spectrum.residual_freedom(mu), 1)
    return min(math.ceil(_PROBED_FREEDOM / freedom), _MOST_PROBES)
