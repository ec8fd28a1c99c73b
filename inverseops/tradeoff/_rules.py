"""The classic rules for mu, on a spectrum, and the limits that all rules share."""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import Array
from ..core._errors import TradeoffWarning, warn
from ..solvers._driver import Status
from ._noise import Noise
from ._spectrum import Spectrum

RULES = ("auto", "discrepancy", "gcv", "lcurve", "evidence")
_NO_RESIDUALS = 0.5


class Trouble(enum.Enum):
    """What a rule has to tell the user, with the rule, mu and χ² to fill in."""

    SMALLEST = (
        "The optimum of {rule!r} is at the small end of the range, mu = {mu:.3g}: the data look "
        "free of noise, or need no regularisation. Give sigma if you know it, or set mu."
    )
    LARGEST = (
        "The optimum of {rule!r} is at the large end of the range, mu = {mu:.3g}: the data show "
        "nothing beyond the reference model and what the penalty leaves free, or their signal "
        "looks like noise. Give sigma if you know it, or set mu."
    )
    ALREADY_FITS = (
        "The reference model already fits the data (with whatever the penalty leaves free): "
        "χ² = {chi2:.3g} at the largest mu, {mu:.3g}. If you expected more, sigma is too large."
    )
    OUT_OF_REACH = (
        "χ² = 1 is out of reach: it cannot be reached without amplifying noise, if at all, so "
        "sigma is too small or the forward model too simple. mu = {mu:.3g} was chosen from the "
        "scatter of the data instead, and gives χ² of about {chi2:.2g}."
    )
    OVERSTATED = (
        "sigma is too large: the data scatter far less than it says. mu = {mu:.3g} was chosen from "
        "their scatter instead, and gives χ² of about {chi2:.2g}; see Result.noise. To hold the "
        "fit to sigma, use mu='discrepancy'."
    )
    UNRESOLVED = (
        "The search by {rule!r} did not settle, and mu = {mu:.3g} is its last estimate. Look at "
        "tradeoff_curve, or set mu."
    )


class Choice(NamedTuple):
    mu: float
    trouble: Trouble | None = None
    lowest_examined: float = math.inf  # The verdict also rests on this smaller mu.
    noise: Noise | None = None
    deviance: float = math.inf  # This is the deviance of the likeliest account of the data.
    # If this is true, another mu with a very different model may well be the right one.
    doubtful: bool = False
    cut: Status | None = None  # This says why the search ended early, if it did.

    def report(self, rule: str, chi2: float) -> None:
        if self.trouble is not None:
            warn(self.trouble.value.format(rule=rule, mu=self.mu, chi2=chi2), TradeoffWarning)
        if self.noise is not None:
            self.noise.report()


def chi2_spread(size: float) -> float:
    """The standard deviation of χ² for pure noise."""
    return math.sqrt(2 / size)


def least_chi2(size: int) -> float:
    """How closely "auto" may fit data with stated errors, where its account of them fails."""
    return min(max(1 - 1.5 * chi2_spread(size), 0.5), 0.9)


def is_overstated(variance: float, freedom: float) -> bool:
    """Whether noise of this variance, seen in so many residuals, contradicts the stated errors."""
    return variance * max(greatest_chi2(max(freedom, 1)), 1.5) < 1


def greatest_chi2(size: float) -> float:
    """Above this, a fit contradicts the stated errors."""
    return max(1 + 4 * chi2_spread(size), 1.25)


def discrepancy(spectrum: Spectrum, chi2: float = 1.0) -> Choice:
    from scipy.optimize import brentq

    coarse, target = spectrum.binned(), chi2 * spectrum.size
    mus = coarse.candidates()
    lowest, highest = math.log(mus[0] / 1e4), math.log(mus[-1] * 1e6)

    def excess(log_mu: float) -> float:
        return float(spectrum.misfit(math.exp(log_mu))) - target

    above = min(max(int(np.searchsorted(coarse.misfit(mus), target)), 2), len(mus) - 2)
    low, high = math.log(mus[above - 2]), math.log(mus[above + 1])
    if excess(low) > 0 and excess(low := lowest) > 0:
        return Choice(mus[0], Trouble.OUT_OF_REACH)
    if excess(high) < 0 and excess(high := highest) < 0:
        return Choice(mus[-1] * 1e3, Trouble.ALREADY_FITS)
    return Choice(math.exp(brentq(excess, low, high, xtol=1e-11)))


def gcv(spectrum: Spectrum) -> Choice:
    """The least generalised cross-validation score, misfit / (N − degrees of freedom)²."""
    coarse = spectrum.binned()

    def score(mu: Any) -> Any:
        return coarse.misfit(mu) / np.maximum(coarse.residual_freedom(mu), 1e-100) ** 2

    return unless_interpolating(least(score, coarse.candidates()), coarse)


def unless_interpolating(choice: Choice, spectrum: Spectrum) -> Choice:
    """For a rule that learns the noise from the residuals. Once none are left its score is flat,
    and the slightest error in the spectrum would pass for an optimum."""
    if choice.trouble is None and spectrum.residual_freedom(choice.mu) < _NO_RESIDUALS:
        return choice._replace(trouble=Trouble.SMALLEST)
    return choice


def lcurve(spectrum: Spectrum) -> Choice:
    """The greatest curvature of log penalty against log misfit."""
    coarse = spectrum.binned()

    def concavity(mu: Any) -> Any:
        misfit, rejected = coarse.misfit(mu), coarse.energy.rejected(mu)
        speed = 2 * ((1 - rejected) * rejected**2) @ coarse.energy.weight / misfit
        slope = misfit / (mu * coarse.penalty(mu))
        return slope * (1 + slope - 1 / speed) / (1 + slope**2) ** 1.5

    # Outside the singular values the curve only creeps toward its end points.
    mus, (lowest, highest) = coarse.candidates(), coarse.span()
    return least(concavity, mus[(mus > lowest / 1.5) & (mus < highest * 1.5)])


def least(score: Callable[[Any], Any], mus: Array) -> Choice:
    from scipy.optimize import minimize_scalar

    scores = score(mus)
    best = int(np.argmin(scores))
    for end, trouble in ((0, Trouble.SMALLEST), (-1, Trouble.LARGEST)):
        if scores[end] <= scores[best] + 1e-7 * abs(scores[best]):
            return Choice(mus[end], trouble)
    bounds = np.log(mus[[best - 1, best + 1]] / mus[best])
    found = minimize_scalar(lambda t: score(mus[best] * math.exp(t)), bounds=bounds)
    return Choice(mus[best] * math.exp(found.x))


def vertex(below: float, middle: float, above: float) -> float:
    """Where the parabola through scores at −1, 0 and 1 is least, within that range."""
    bend = below - 2 * middle + above
    return min(max((below - above) / (2 * bend), -1), 1) if bend > 0 else 0.0
