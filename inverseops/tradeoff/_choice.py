"""Choosing mu for a quadratic problem: grow a family until the rule's answer settles."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core._arrays import Array
from ..linalg import _sizes as sizes
from ..objective._problem import Problem
from ..solvers._driver import progress_bar
from ._auto import auto
from ._curve import Tradeoff
from ._families import ExactFamily, Family
from ._golub_kahan import GolubKahanFamily
from ._rules import Choice, Trouble, discrepancy, gcv, lcurve
from ._spectrum import Spectrum
from ._subspace import SubspaceFamily

_SETTLED, _MISFIT_SETTLED = 0.02, 0.005  # relative changes that would not move mu noticeably
_CORNER_WIDTH = 30  # in mu, from the corner of an L-curve to its steep leg
_MOST_PROBES = 12  # each costs as much as the data do
_PROBED_FREEDOM = 400  # probes × degrees of freedom, for a trace that is good to about 7%


def choose_for_quadratic(
    problem: Problem, rule: str, rng: np.random.Generator, progress: bool | None
) -> tuple[float, Tradeoff, Array | None]:
    """mu, the curve, and an estimate of the solution if the search left one."""
    family = family_of(problem, rng)
    choice, spectrum = settle_on_mu(family, rule, problem.errors_known, progress)
    if choice.trouble is not None:
        choice.trouble.report(rule, choice.mu, spectrum.misfit(choice.mu) / spectrum.size)
    mu = float(choice.mu)
    return mu, _curve(spectrum, rule, mu, exact=family.expansion is not None), family.start(mu)


def family_of(problem: Problem, rng: np.random.Generator) -> Family:
    if (expansion := problem.expansion(sizes.MODERATE)) is not None:
        return ExactFamily(problem, expansion)
    standard = all(piece.plain for piece in problem.penalty)
    return GolubKahanFamily(problem, rng) if standard else SubspaceFamily(problem, rng)


def settle_on_mu(
    family: Family, rule: str, errors_known: bool, progress: bool | None
) -> tuple[Choice, Spectrum]:
    with progress_bar("choosing mu", progress) as advance:
        choice, spectrum = _settle(family, rule, errors_known, advance)
        if rule == "discrepancy" and choice.trouble is Trouble.OUT_OF_REACH:
            # The least misfit there is would only give a model of amplified noise.
            fallback, spectrum = _settle(family, "auto", True, advance)
            choice = Choice(fallback.mu, Trouble.OUT_OF_REACH)
    return choice, spectrum


def _settle(
    family: Family, rule: str, errors_known: bool, advance: Callable[[], Any]
) -> tuple[Choice, Spectrum]:
    probes = int(rule in ("auto", "gcv"))
    mu, earlier, doubted = None, None, False
    while True:
        family.grow(mu, probes)
        advance()
        spectrum = family.spectrum()
        choice = _apply(rule, family, spectrum, errors_known)
        if family.expansion is not None:
            return choice, spectrum
        if earlier is not None and _agree(earlier, spectrum, choice, rule):
            wanted = probes and _probes_for(spectrum, choice.mu)
            # A space can stall for a while, so it has to say twice that sigma is too small.
            convinced = doubted or choice.trouble is not Trouble.OUT_OF_REACH
            if wanted <= probes and convinced:
                return choice, spectrum
            probes, doubted = max(wanted, probes), choice.trouble is Trouble.OUT_OF_REACH
        elif family.exhausted:
            return choice._replace(trouble=choice.trouble or Trouble.UNRESOLVED), spectrum
        mu, earlier = min(choice.mu, choice.lowest_examined), spectrum


def _apply(rule: str, family: Family, spectrum: Spectrum, errors_known: bool) -> Choice:
    if rule == "discrepancy":
        return discrepancy(spectrum)
    if not spectrum.energy.finite().weight.any():  # every mu gives the same model
        return Choice(spectrum.candidates()[-1], Trouble.LARGEST)
    if rule == "auto":
        return auto(spectrum, errors_known, family.amplification)
    return gcv(spectrum) if rule == "gcv" else lcurve(spectrum)


def _agree(earlier: Spectrum, later: Spectrum, choice: Choice, rule: str) -> bool:
    """Whether the last growth left the curve as it was, around the chosen mu."""
    mu = choice.mu

    def change(quantity: Callable[[Spectrum], float]) -> float:
        return abs(quantity(later) - quantity(earlier)) / (abs(quantity(later)) or 1.0)

    if rule == "discrepancy":
        if choice.trouble is Trouble.OUT_OF_REACH:
            return _stays_unfitted(earlier, later, mu)
        return change(lambda spectrum: spectrum.misfit(mu)) < 2e-5
    if rule == "lcurve":  # a corner is only known once the steep leg below it is
        below = mu / _CORNER_WIDTH
        steep = choice.trouble is None and later.misfit(below) > below * later.penalty(below)
        return change(lambda spectrum: spectrum.penalty(below / 10)) < (1e-3 if steep else 1e-9)
    if earlier.counts is None:
        return False
    # Where the data are precise, the misfit goes on falling long after the model seems settled.
    fall = abs(earlier.misfit(mu) - later.misfit(mu))
    if fall > _MISFIT_SETTLED * (later.misfit(mu) + _SETTLED * mu * later.penalty(mu)):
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


def _curve(spectrum: Spectrum, rule: str, chosen: float, exact: bool) -> Tradeoff:
    """Five points a decade around the choice; a Krylov space knows little far below it."""
    mus = chosen * 10 ** (np.arange(-20 if exact else -5, 21) / 5)
    coarse = spectrum.binned()
    misfit, penalty = coarse.misfit(mus), coarse.penalty(mus)
    return Tradeoff(
        mu=mus,
        misfit=misfit,
        penalty=penalty,
        model_norm=np.sqrt(penalty),
        chi2=misfit / spectrum.size,
        rule=rule,
        chosen=chosen,
    )
