"""Fitting a Matérn prior by marginal likelihood.

For one length and smoothness, a single spectrum gives the likelihood of every std, noise and mean.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import length as norm
from ..core._errors import TradeoffWarning, warn
from ..linalg._covariance import PRIOR, require_size
from ..linalg._select import Workspace
from ..objective._inputs import on_shapes
from ..objective._matern import Matern
from ..objective._problem import Problem
from ..solvers._driver import Cut, Watch
from ._choice import family_of
from ._evidence import deviance, unexplained
from ._path import nearest_minimum
from ._rules import least
from ._spectrum import Spectrum

EXACT_DATA = 3000  # With more data, the likelihood is estimated by stochastic Lanczos quadrature.
_SMOOTHNESSES = (0.5, 1.5, 2.5)
# Too smooth a prior gives error bars that are far too small, and too rough a one costs little.
_ODDS_FOR_ROUGH = 2.0  # The rougher prior is favoured by this much deviance.
_UNDECIDED = 1.0  # This much deviance is one standard deviation.
_LONGEST = 4  # Beyond this many times the size of the grid, only std² / length^2ν has any effect.
_PROBES, _SETTLED = 4, 0.2
_STEADY = 0.99  # This leaves room for rounding in a quantity that cannot fall.


@dataclass(frozen=True)
class FittedPrior:
    """The parameters of a `Matern`, given or fitted. ``mean`` is 0 if there was a ``reference``."""

    std: float
    length: Any
    nu: float
    mean: float

    def __str__(self) -> str:
        lengths = ", ".join(f"{value:.4g}" for value in np.ravel(self.length))
        return f"std {self.std:.4g}, length {lengths}, nu {self.nu:g}, mean {self.mean:.6g}"


class Fit(NamedTuple):
    deviance: float
    prior: FittedPrior
    variance: float  # This is the variance of the noise, in units of sigma².
    loose: tuple[str, ...]  # The data do not pin down these parameters.


def fit_matern(
    problem: Problem, term: Matern, fits_mean: bool, taken: int, seed: int, watch: Watch
) -> tuple[Fit, Cut | None]:
    """The best fit, and what cut the search short. Free unknowns have ``taken`` so many data."""
    likelihood = _Likelihood(problem, term, fits_mean, taken, seed, watch)
    try:
        best = likelihood.over_lengths(term._nu or _SMOOTHNESSES[0], None)
        for nu in () if term._nu else _SMOOTHNESSES[1:]:
            smoother = likelihood.over_lengths(
                nu, np.mean(best.prior.length) / (2 if nu < 2 else 1.3)
            )
            if smoother.deviance > best.deviance - _ODDS_FOR_ROUGH:
                break
            best = smoother
    except Cut as cut:
        return min(likelihood.fits, key=lambda fit: fit.deviance), cut
    if best.loose:
        warn(
            f"The data do not pin down the {' or the '.join(best.loose)} for Matern, which took "
            f"{best.prior}. The model and its error bars rest on that guess: give what you know "
            "of std, length and sigma.",
            TradeoffWarning,
        )
    return best, None


class _Likelihood:
    def __init__(
        self, problem: Problem, term: Matern, fits_mean: bool, taken: int, seed: int, watch: Watch
    ) -> None:
        self._problem, self._term, self._seed, self._watch = problem, term, seed, watch
        self._size, self.fits = problem.data_size - taken, list[Fit]()
        A, b = problem.least_squares()
        constant = A._push(np.ones(problem.shape, problem.dtype))
        self._sides, self._level, self._unit = [b], 0.0, 0.0
        # A mean that G hardly sees would only amplify rounding.
        if fits_mean and norm(constant) > 1e-9 * A.norm() * problem.size**0.5:
            self._level = float(np.vdot(constant, b).real) / norm(constant) ** 2
            rest = b - self._level * constant
            self._unit = (norm(rest) or 1.0) / norm(constant)
            self._sides = [rest, self._unit * constant, rest + self._unit * constant]

    def over_lengths(self, nu: float, first: float | None) -> Fit:
        if self._term._length is not None:
            return self.at(self._term._length, nu)
        grid, fits = self._term._grid, {}
        extents = [edges[-1] - edges[0] for edges in grid.edges]
        shortest = min(abs(e) / n for e, n in zip(extents, grid.shape, strict=True)) / 4
        longest = _LONGEST * math.hypot(*extents)

        def at(length: float) -> Fit:
            if (length := min(max(length, shortest), longest)) not in fits:
                fits[length] = self.at(length, nu)
            return fits[length]

        length = first or math.sqrt(shortest * longest)
        for stride in (2.0, 1.2):
            length = nearest_minimum(
                lambda length: at(length).deviance, length, stride, _SETTLED / 10
            )
        best = min(at(length), *fits.values(), key=lambda fit: fit.deviance)
        found = best.prior.length
        if found > longest / 16 or found < 16 * shortest:
            end = longest if found > math.sqrt(shortest * longest) else shortest
            if at(end).deviance < best.deviance + _UNDECIDED:
                return best._replace(loose=("length", *best.loose))
        return best

    def at(self, length: Any, nu: float) -> Fit:
        require_size(self._term._covariance, self._problem.shape, PRIOR, "the model")
        C = on_shapes(self._term._correlation(length, nu), self._problem.shape, self._problem.shape)
        problem = replace(self._problem, covariance=C, workspace=Workspace())
        # Every length has the same probes, so that their errors cancel in a comparison.
        families = [
            family_of(problem.with_data(side), np.random.default_rng(self._seed), EXACT_DATA)
            for side in self._sides
        ]
        before = math.inf
        while True:
            for family in families:
                family.grow(None, _PROBES * (family is families[0]))
            spectra = [replace(family.spectrum().binned(), size=self._size) for family in families]
            self.fits.append(fit := self._likeliest(spectra, length, nu))
            self._watch()
            done = families[0].expansion is not None or families[0].exhausted
            if done or abs(fit.deviance - before) < _SETTLED:
                return fit
            before = fit.deviance

    def _likeliest(self, spectra: list[Spectrum], length: Any, nu: float) -> Fit:
        """Here mu is the noise's variance over the prior's."""
        std, known = self._term._std, self._problem.errors_known

        def best_mean(mu: Any) -> tuple[Any, Any]:
            squares, *others = (unexplained(spectrum, mu) for spectrum in spectra)
            if not others:
                return squares, 0.0
            overlap = (others[1] - others[0] - squares) / 2
            shift = overlap / others[0]
            return np.maximum(squares - shift * overlap, 1e-12 * squares), shift

        def variance(mu: Any) -> Any:
            if known:
                return 1.0
            if std:
                return mu * std**2
            return np.maximum(best_mean(mu)[0] / spectra[0].size, np.finfo(float).tiny ** 0.5)

        def score(mu: Any) -> Any:
            return deviance(spectra[0], mu, best_mean(mu)[0], variance(mu))

        mus = spectra[0].candidates()
        # rᴴ(K + mu)⁻¹r can only grow as mu falls. Where it shrinks, the three estimates behind
        # the mean disagree, and their difference would pass for a perfect fit.
        form = (best_mean(mus)[0] / mus)[::-1]
        mus = mus[::-1][np.logical_and.accumulate(form >= _STEADY * np.maximum.accumulate(form))]
        mus = mus[::-1]
        mu = std**-2 if std and known else least(score, mus).mu
        ends = ("noise", mus[0], known), ("std", mus[-1], std)
        loose = [
            name for name, end, given in ends if not given and score(end) < score(mu) + _UNDECIDED
        ]
        mean = self._level + self._unit * float(best_mean(mu)[1])
        prior = FittedPrior(std or math.sqrt(variance(mu) / mu), length, nu, mean)
        return Fit(float(score(mu)), prior, float(variance(mu)), tuple(loose))
