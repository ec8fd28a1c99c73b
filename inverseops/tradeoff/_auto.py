"""The rule "auto": the mu with the least expected error in the model.

GCV and the discrepancy principle judge the fit to the data, which hardly changes while the model
drowns in noise. This rule asks instead how the signal dies away. It takes each coefficient of the
data as Gaussian, of variance

    noise · (1 + (s² / crossing)^decay),

weighs every (crossing, decay) by its likelihood, and picks the mu whose model error, relative to
the best possible, is least on average. One lucky coefficient far down the spectrum cannot sway it,
as all those before it would have to be large too.
"""

import math
from collections.abc import Callable

import numpy as np

from ..core._arrays import Array
from ..objective._terms import robust_variance
from ._noise import Noise
from ._rules import (
    Choice,
    Trouble,
    chi2_spread,
    discrepancy,
    greatest_chi2,
    is_overstated,
    least_chi2,
    unless_interpolating,
    vertex,
)
from ._spectrum import Measure, Spectrum

# At 1 the model's coefficients are all of one size, and above it they fall off with s.
_DECAYS = np.array([1, 1.25, 1.5, 2, 2.5, 3])
# It takes this much evidence to believe in other noise than sigma states.
_LOG_ODDS_FOR_SIGMA = 4.0
# This is a ratio of variances, since people know sigma to a factor of three at the worst.
_MISJUDGED = 9.0
_FAR_ABOVE = 30  # Where s² is this many times mu, the signal should dwarf the noise.
_NOISE_FREE = 1e-14
_MOST_GROWTH = 5.0  # The penalty may grow by this factor.
# The law is given up if the kurtosis of so many directions is this many standard errors too high.
_ENOUGH_DIRECTIONS, _HEAVY_TAILS = 60, 8.0
_UNLIKELY = 1e-4
# mu is poorly determined if the expected error is this many times the least possible.
_DOUBTFUL = 1.08
_ENOUGH_RESIDUALS = 5  # It takes this many residuals to show a noise level.

Amplification = Callable[[float, float], float]  # `Family.amplification` has this type.


def auto(
    spectrum: Spectrum, errors_known: bool, amplification: Amplification, damped: bool
) -> Choice:
    """``damped`` says that the penalty is the norm of the model itself."""
    coarse, size = spectrum.binned(), spectrum.size
    choice, law = _least_expected_error(coarse, errors_known)
    if _has_heavy_tails(spectrum, law):
        choice = choice._replace(doubtful=True)
        if damped and (found := _by_loud_directions(spectrum, choice, errors_known)):
            return found
    assert choice.noise is not None
    if not errors_known:
        return unless_interpolating(choice, coarse)
    (variance, shown, *_), trouble = choice.noise, None
    if variance <= 1 and _keeps_pure_noise(coarse, choice.mu, variance):
        floor = discrepancy(spectrum, variance * least_chi2(size)).mu
        choice = choice._replace(mu=max(choice.mu, floor), doubtful=floor > choice.mu)
    chi2 = spectrum.misfit(choice.mu) / size
    if 1 < variance < _MISJUDGED and not _has_quiet_band(coarse, choice.mu):
        return choice._replace(trouble=Trouble.OUT_OF_REACH if chi2 > greatest_chi2(size) else None)
    if chi2 > 1 + 3 * chi2_spread(size):
        closer = _closer_fit(spectrum, choice.mu, chi2, amplification)
        if closer.mu == choice.mu:
            return choice._replace(trouble=closer.trouble, lowest_examined=closer.lowest_examined)
        noise = Noise(1.0, min(shown, 1.0) if variance > 1 else shown)
        return closer._replace(
            noise=noise, deviance=choice.deviance, doubtful=variance > 1 or choice.doubtful
        )
    if choice.trouble is Trouble.LARGEST:
        trouble = Trouble.ALREADY_FITS
    elif is_overstated(variance, coarse.residual_freedom(choice.mu)):
        trouble = Trouble.OVERSTATED
    return choice._replace(trouble=trouble)


def _has_heavy_tails(spectrum: Spectrum, law: Callable[[Array], Array]) -> bool:
    """Whether the directions are known one by one, and a few are far louder than the law allows."""
    power, energy = spectrum.energy.finite()
    if (
        len(power) < _ENOUGH_DIRECTIONS
        or not spectrum.counts
        or (spectrum.counts.weight != 1).any()
    ):
        return False
    return bool(np.mean((energy / law(power)) ** 2) > 3 + _HEAVY_TAILS * (96 / len(power)) ** 0.5)


def _by_loud_directions(spectrum: Spectrum, choice: Choice, known: bool) -> Choice | None:
    """A band-pass G sees a low frequency as weakly as a high one, and a smooth truth fills only the
    first. So the directions that stand clear of the noise are taken for the truth, and mu is the
    one whose model is nearest to that."""
    power, energy = spectrum.energy.finite()
    count, mus = len(power), spectrum.candidates()
    shown = robust_variance(np.sqrt(energy[power <= np.median(power)]))
    variance = 1.0 if known else shown
    if not 0.5 * variance < shown < 2 * variance:
        return None
    truth = np.maximum(1 - 3 * math.log(count) * variance / (energy + (energy == 0)), 0) ** 0.25
    signal, whole = (
        Measure(power, share * energy / power).binned().finite() for share in (truth, 1)
    )
    error = (1 - whole.rejected(mus)) ** 2 @ whole.weight
    error -= 2 * (1 - signal.rejected(mus)) @ signal.weight
    if not 0 < (best := int(np.argmin(error))) < len(mus) - 1:
        return None
    mu = mus[best] * (mus[1] / mus[0]) ** vertex(*error[best - 1 : best + 2])
    return Choice(mu, noise=Noise(variance, shown), deviance=choice.deviance, doubtful=True)


def _keeps_pure_noise(spectrum: Spectrum, mu: float, variance: float) -> bool:
    """Whether the weakest directions that ``mu`` keeps whole hold nothing but noise. Then the
    signal follows no power law: one strong ripple, say, has passed for a strong signal in all."""
    assert spectrum.counts is not None
    tops = spectrum.candidates()[::3]

    def below_each_top(measure: Measure) -> Array:
        kept = (1 - measure.rejected(_FAR_ABOVE * mu)) ** 2
        return measure.rejected(tops) ** 8 @ (kept * measure.weight)

    energy, count = below_each_top(spectrum.energy), below_each_top(spectrum.counts)
    return bool(np.any((count > 3) & (energy < 2 * variance * count)))


def _closer_fit(spectrum: Spectrum, mu: float, chi2: float, amplification: Amplification) -> Choice:
    """Either the signal does not follow a power law, or there is more noise than sigma says.

    Sigma is believed if the closer fit does little harm, to the penalty or to the model, or if
    part of the data is too quiet for so much noise.
    """
    coarse, size = spectrum.binned(), spectrum.size
    mus = mu * np.logspace(0, -6, 61)
    lowest = mus[coarse.penalty(mus) <= min(chi2**0.5, _MOST_GROWTH) * coarse.penalty(mu)][-1]
    nearest = discrepancy(spectrum)
    harmless = 3 * max(chi2**0.5, 2)  # The worse sigma would have to be, the less likely that is.
    if nearest.mu < lowest and (
        amplification(mu, nearest.mu) <= harmless
        or (nearest.trouble is None and _has_quiet_band(coarse, mu))
    ):
        lowest = nearest.mu
    if nearest.trouble is None and lowest <= nearest.mu:
        return nearest
    closest = coarse.misfit(lowest) / size
    if chi2 <= greatest_chi2(size):
        return Choice(mu)
    if closest <= greatest_chi2(size):
        return discrepancy(spectrum, greatest_chi2(size))
    return Choice(mu, Trouble.OUT_OF_REACH, lowest)


def _has_quiet_band(spectrum: Spectrum, mu: float) -> bool:
    """Whether some band of s² holds far less than the noise that ``mu`` implies, beyond chance."""
    from scipy.special import chdtr

    assert spectrum.counts is not None
    centres = spectrum.candidates()[::3]

    def in_bands(measure: Measure) -> Array:
        rejected = measure.rejected(centres)
        return (4 * rejected * (1 - rejected)) ** 4 @ measure.weight

    noise = spectrum.misfit(mu) / spectrum.residual_freedom(mu)
    energy, count = in_bands(spectrum.energy) / noise, in_bands(spectrum.counts)
    quiet = (count > 3) & (energy < count / 4)
    return bool(np.any(chdtr(count[quiet], energy[quiet]) < _UNLIKELY))


def _least_expected_error(
    spectrum: Spectrum, errors_known: bool
) -> tuple[Choice, Callable[[Array], Array]]:
    """The choice, and the variance at each s² under the likeliest law."""
    assert spectrum.counts is not None
    mus = spectrum.candidates()
    energy, counts = spectrum.energy.finite(), spectrum.counts.finite()
    size = spectrum.penalised_size
    noise_share = _noise_share(energy, mus[::2])
    noise_share_of_counts = _noise_share(counts, mus[::2])

    squares = spectrum.outside + noise_share @ energy.weight
    log_determinant = -np.log(noise_share_of_counts) @ counts.weight
    noise = np.maximum(squares / size, np.finfo(float).tiny)
    deviance = log_determinant + squares / noise + size * np.log(noise)
    shown = float(noise[np.argmin(deviance)])
    if errors_known:
        doubted = deviance + 2 * _LOG_ODDS_FOR_SIGMA < log_determinant + squares
        noise = np.where(doubted, noise, 1.0)
        deviance = np.minimum(deviance + 2 * _LOG_ODDS_FOR_SIGMA, log_determinant + squares)
    belief = np.exp((deviance.min() - deviance) / 2)
    likely = belief > 1e-4

    # A hypothesis's error is the distance to its Wiener solution, plus what that cannot know.
    wiener, factors = 1 - noise_share[likely], 1 - energy.rejected(mus)
    amplitudes = energy.weight / energy.power
    distance = factors**2 @ amplitudes - 2 * (wiener * amplitudes) @ factors.T
    distance += (wiener**2 @ amplitudes)[:, None]
    unknowable = (1 - noise_share_of_counts[likely]) @ (counts.weight / counts.power)
    error = np.maximum(distance, 0) + (noise[likely] * unknowable)[:, None]
    error += 1e-13 * (wiener**2 @ amplitudes)[:, None] + np.finfo(float).tiny
    regret = belief[likely] @ np.sqrt(error / error.min(axis=1, keepdims=True))

    best = int(np.argmin(regret))
    mu, trouble = mus[best], None
    if best == len(mus) - 1:
        trouble = Trouble.LARGEST
    elif best == 0 or spectrum.misfit(mu) < _NOISE_FREE * spectrum.misfit(mus[-1]):
        trouble = Trouble.SMALLEST
    else:
        mu *= (mus[1] / mus[0]) ** vertex(*regret[best - 1 : best + 2])
    variance = float(belief @ noise / belief.sum())
    if errors_known and noise[np.argmin(deviance)] == 1:
        variance = 1.0
    if spectrum.residual_freedom(mu) < _ENOUGH_RESIDUALS:
        shown = variance
    doubtful = regret[best] > _DOUBTFUL * belief[likely].sum()
    decay, crossing = divmod(likeliest := int(np.argmin(deviance)), len(mus[::2]))

    def law(power: Array) -> Array:
        exponent = np.minimum(_DECAYS[decay] * np.log(power / mus[::2][crossing]), 300)
        return noise[likeliest] * (1 + np.exp(exponent))

    choice = Choice(mu, trouble, math.inf, Noise(variance, shown), deviance.min(), bool(doubtful))
    return choice, law


def _noise_share(measure: Measure, crossings: Array) -> Array:
    """The share of the variance that is noise, for each hypothesis (rows) and node (columns)."""
    log_ratio = np.log(measure.power) - np.log(crossings)[:, None]
    signal = np.exp(np.minimum(_DECAYS[:, None, None] * log_ratio, 300))
    return (1 / (1 + signal)).reshape(len(_DECAYS) * len(crossings), -1)
