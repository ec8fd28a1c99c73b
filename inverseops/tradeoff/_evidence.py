"""The marginal likelihood of the data, if the penalty is taken for a Gaussian prior."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core._arrays import Array, length
from ..core._operator import Operator
from ..core._vectors import sparing_the_compiler
from ..linalg._lanczos import two_norm
from ._rules import Choice, least
from ._spectrum import Spectrum

_UNSEEN = 1e-9  # An image of this share of the largest is mostly rounding.


def unexplained(spectrum: Spectrum, mu: Any) -> Any:
    """The least J at each mu, which is bᴴ(I + K / mu)⁻¹b."""
    return spectrum.outside + spectrum.energy.rejected(mu) @ spectrum.energy.weight


def log_determinant(spectrum: Spectrum, mu: Any) -> Any:
    """That of I + K / mu."""
    assert spectrum.counts is not None
    counts = spectrum.counts.finite()
    return np.log1p(counts.power / np.asarray(mu)[..., None]) @ counts.weight


def deviance(spectrum: Spectrum, mu: Any, squares: Any, variance: Any = None) -> Any:
    """−2 ln of the likelihood, less a constant, where J is ``squares`` and the noise has
    ``variance``; by default the likeliest. What the penalty leaves free has a flat prior."""
    size = spectrum.penalised_size
    if variance is None:
        variance = np.maximum(squares / size, np.finfo(float).tiny)
    return log_determinant(spectrum, mu) + squares / variance + size * np.log(variance)


def evidence(spectrum: Spectrum, variance: Callable[[Any], Any], wide: bool = False) -> Choice:
    """The likeliest mu, given the variance of the noise at each.

    ``wide`` is for a variance that grows with mu, and so may be wanted above the whole spectrum.
    """
    coarse = spectrum.binned()
    mus = coarse.candidates()
    if wide and (energy := 10 * unexplained(coarse, mus[-1])) > mus[-1]:
        mus = np.append(mus, np.geomspace(mus[-1], energy, 200)[1:])
    return least(lambda mu: deviance(coarse, mu, unexplained(coarse, mu), variance(mu)), mus)


def sees_the_mean(A: Operator, constant: Array) -> bool:
    """From A's image of a model of ones. A mean that it hardly sees would only amplify rounding."""
    with sparing_the_compiler():
        return length(constant) > _UNSEEN * two_norm(A, 0.1) * A.shape[1] ** 0.5
