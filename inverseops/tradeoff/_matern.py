"""Fitting a Matérn prior by marginal likelihood.

Point data take Cholesky factors: one of all the data, or Vecchia's small ones where they are many.
Any other G takes one spectrum for each length, which gives every std, noise and mean.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import Array, is_complex
from ..core._arrays import length as norm
from ..core._errors import TradeoffWarning, warn
from ..core._operator import Operator
from ..linalg._covariance import PRIOR, require_size
from ..linalg._select import Workspace
from ..linalg._vecchia import Conditioning, PointData
from ..objective._inputs import on_shapes
from ..objective._matern import Matern
from ..objective._problem import Problem
from ..solvers._driver import Cut, Watch
from ._choice import family_of
from ._evidence import log_determinant, sees_the_mean, unexplained
from ._path import nearest_minimum
from ._rules import least
from ._spectrum import Spectrum

EXACT_DATA = 3000  # With more data, a spectrum is estimated by stochastic Lanczos quadrature.
_EXACT_POINTS = 1000  # With more point data, Vecchia's likelihood is much the quicker.
_MOST_CONDITIONALS = 4000  # A sample of this many fixes the parameters to a few percent.
_LEAST_MU, _MOST_MU = 1e-11, 1e4  # These are relative to the variance of a datum's signal.
_SMOOTHNESSES = (0.5, 1.5, 2.5)
# Too smooth a prior gives error bars that are far too small, and too rough a one costs little.
_ODDS_FOR_ROUGH = 2.0  # The rougher prior is favoured by this much deviance.
_UNDECIDED = 1.0  # This much deviance is one standard deviation.
_LONGEST = 4  # Beyond this many times the size of the grid, only std² / length^2ν has any effect.
_PROBES, _SETTLED = 4, 0.2
_LEVEL = 2e-4  # A stride in mu that gains less deviance than this is not taken.
_STEADY = 0.99  # This leaves room for rounding in a quantity that cannot fall.


@dataclass(frozen=True)
class FittedPrior:
    """The parameters of a `Matern`, given or fitted. ``mean`` is 0 if there was a ``reference``."""

    std: float
    length: Any
    nu: float
    mean: float

    def _sizes(self) -> Array:
        return np.append(self.std, self.length)

    def __str__(self) -> str:
        lengths = ", ".join(f"{value:.4g}" for value in np.ravel(self.length))
        return f"std {self.std:.4g}, length {lengths}, nu {self.nu:g}, mean {self.mean:.6g}"


class Fit(NamedTuple):
    deviance: float
    prior: FittedPrior
    variance: float  # This is the variance of the noise, in units of sigma².
    loose: Callable[[], list[str]]  # This finds the parameters that the data do not pin down.


def fit_matern(
    problem: Problem, term: Matern, fits_mean: bool, taken: int, seed: int, watch: Watch, guess: Any
) -> tuple[FittedPrior, float, Cut | None]:
    """The fit, the noise's variance, and what cut the search short. Free unknowns have ``taken``
    so many data, and ``guess`` is an earlier fit or None."""
    require_size(term._covariance, problem.shape, PRIOR, "the model")
    likelihood = _Likelihood(problem, term, fits_mean, taken, seed, watch)
    try:
        best = likelihood.over_lengths(
            term._nu or _SMOOTHNESSES[0], guess and np.mean(guess.length)
        )
        for nu in () if term._nu else _SMOOTHNESSES[1:]:
            smoother = likelihood.over_lengths(
                nu, np.mean(best.prior.length) / (2 if nu < 2 else 1.3)
            )
            if smoother.deviance > best.deviance - _ODDS_FOR_ROUGH:
                break
            best = smoother
        loose = best.loose()
    except Cut as cut:
        _, prior, variance = min(likelihood.fits, key=lambda fit: fit[0])
        return prior, variance, cut
    if loose:
        warn(
            f"The data do not pin down the {' or the '.join(loose)} for Matern, which took "
            f"{best.prior}. The model and its error bars rest on that guess: give what you know "
            "of std, length and sigma.",
            TradeoffWarning,
        )
    return best.prior, best.variance, None


class _Likelihood:
    def __init__(
        self, problem: Problem, term: Matern, fits_mean: bool, taken: int, seed: int, watch: Watch
    ) -> None:
        self._problem, self._term, self._seed, self._watch = problem, term, seed, watch
        self._size, self.fits = problem.data_size - taken, list[Any]()
        A, b = problem.least_squares()
        constant = A._push(np.ones(problem.shape, problem.dtype))
        self._sides, self._level, self._unit = [b], 0.0, 0.0
        if fits_mean and sees_the_mean(A, constant):
            self._level = float(np.vdot(constant, b).real) / norm(constant) ** 2
            rest = b - self._level * constant
            self._unit = (norm(rest) or 1.0) / norm(constant)
            self._sides = [rest, self._unit * constant, rest + self._unit * constant]
        self._sets = None
        self._mus: dict[float, dict[float, float]] = {}  # The likeliest, by nu and by length.
        if not taken and (points := PointData.of(A, term._covariance)):
            self._sets = Conditioning.for_likelihood(points, _EXACT_POINTS, _MOST_CONDITIONALS)

    def over_lengths(self, nu: float, first: float | None) -> Fit:
        if self._term._length is not None:
            return self.at(self._term._length, nu)
        grid, fits = self._term._grid, {}
        extents = [edges[-1] - edges[0] for edges in grid.edges]
        shortest = min(abs(e) / n for e, n in zip(extents, grid.shape, strict=True)) / 4
        longest = _LONGEST * math.hypot(*extents)

        def at(length: float) -> float:
            if (length := min(max(length, shortest), longest)) not in fits:
                fit = self.at(length, nu)
                fits[length] = fit.deviance
                best[:] = [min([fit, *best], key=lambda fit: fit.deviance)]
            return fits[length]

        best: list[Fit] = []
        at(
            nearest_minimum(
                at,
                nearest_minimum(at, first or math.sqrt(shortest * longest), 2.0, _SETTLED / 10),
                1.2,
                _SETTLED / 10,
            )
        )
        (fit,) = best

        def loose() -> list[str]:
            found = fit.prior.length
            end = longest if found > math.sqrt(shortest * longest) else shortest
            near = found > longest / 16 or found < 16 * shortest
            return (
                ["length", *fit.loose()]
                if near and at(end) < fit.deviance + _UNDECIDED
                else fit.loose()
            )

        return fit._replace(loose=loose)

    def at(self, length: Any, nu: float) -> Fit:
        C: Operator = self._term._correlation(length, nu)
        if self._sets is not None:
            return self._kept(self._by_cholesky(self._sets.matrices(C), length, nu))
        C = on_shapes(C, self._problem.shape, self._problem.shape)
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
            spectra = [family.spectrum().binned() for family in families]
            fit = self._kept(self._by_spectra(spectra, length, nu))
            done = families[0].expansion is not None or families[0].exhausted
            if done or abs(fit.deviance - before) < _SETTLED:
                return fit
            before = fit.deviance

    def _kept(self, fit: Fit) -> Fit:
        self.fits.append(fit[:3])
        self._watch()
        return fit

    def _by_cholesky(self, K: Array, length: Any, nu: float) -> Fit:
        sets: Any = self._sets
        columns = np.stack([side.ravel() for side in self._sides[:2]], 1)
        scale = np.abs(columns).max() or 1.0
        sides = np.hstack([columns.real, columns.imag[:, :1]] if is_complex(columns) else [columns])
        signal = np.einsum("kii->ki", K)
        ends = _LEAST_MU * float(signal.max()), _MOST_MU * float(signal.mean())

        @functools.cache
        def terms(mu: float) -> tuple[float, float, float]:
            volume, gram = sets.forms(K, min(max(mu, ends[0]), ends[1]), sides / scale)
            squares = gram[0, 0] + is_complex(columns) * gram[-1, -1]
            shift = gram[0, 1] / gram[1, 1] if self._unit else 0.0
            return volume, scale**2 * (squares - shift * gram[0, min(1, len(gram) - 1)]), shift

        def likeliest(score: Callable[[float], float]) -> float:
            def within(mu: float) -> float:
                return score(min(max(mu, ends[0]), ends[1]))

            known, size = self._mus.setdefault(nu, {}), float(np.mean(length))
            near = min(known, key=lambda other: abs(math.log(other / size)), default=math.nan)
            # The data fix little more than std² / length^2ν.
            mu = known.get(near, math.nan) * (near / size) ** (2 * nu)
            if not 1e3 * ends[0] < mu < ends[1] / 1e3:  # Near an end the score is level.
                mu = nearest_minimum(within, min(np.geomspace(*ends, 11), key=score), 2.5, _LEVEL)
            mu = nearest_minimum(within, mu, 1.3, _LEVEL)
            return known.setdefault(size, min(max(mu, ends[0]), ends[1]))

        return self._likeliest(terms, likeliest, ends, length, nu)

    def _by_spectra(self, spectra: list[Spectrum], length: Any, nu: float) -> Fit:
        def terms(mu: Any) -> tuple[Any, Any, Any]:
            squares, *others = (unexplained(spectrum, mu) for spectrum in spectra)
            overlap = (others[1] - others[0] - squares) / 2 if others else 0.0
            shift = overlap / others[0] if others else 0.0
            least_squares = np.maximum(squares - shift * overlap, 1e-12 * squares)
            return log_determinant(spectra[0], mu), least_squares, shift

        # rᴴ(K + mu)⁻¹r can only grow as mu falls. Where it shrinks, the three estimates behind
        # the mean disagree, and their difference would pass for a perfect fit.
        form = terms(mus := spectra[0].candidates()[::-1])[1] / mus
        mus = mus[np.logical_and.accumulate(form >= _STEADY * np.maximum.accumulate(form))][::-1]
        return self._likeliest(terms, lambda score: least(score, mus).mu, mus[[0, -1]], length, nu)

    def _likeliest(self, terms: Any, minimum: Any, ends: Any, length: Any, nu: float) -> Fit:
        """Here mu is the noise's variance over the prior's. At any mu, the ``terms`` are
        ln det(I + K / mu), the least J, and the shift of the mean that gives it."""
        std, known = self._term._std, self._problem.errors_known

        def variance(mu: Any) -> Any:
            if known or std:
                return 1.0 if known else mu * std**2  # type: ignore[operator]
            return np.maximum(terms(mu)[1] / self._size, np.finfo(float).tiny ** 0.5)

        def score(mu: Any) -> Any:
            volume, squares, _ = terms(mu)
            return volume + squares / variance(mu) + self._size * np.log(variance(mu))

        def loose() -> list[str]:
            free = ("noise", ends[0], known), ("std", ends[1], std)
            level = score(mu) + _UNDECIDED
            return [name for name, end, given in free if not given and score(end) < level]

        mu = std**-2 if std and known else minimum(score)
        mean = self._level + self._unit * float(terms(mu)[2])
        prior = FittedPrior(std or math.sqrt(variance(mu) / mu), length, nu, mean)
        return Fit(float(score(mu)), prior, float(variance(mu)), loose)
