"""Whether a model fits the data as well as their errors say it should."""

from dataclasses import dataclass

import numpy as np

from ..core._arrays import Array, is_complex, length

_TAILS = np.array([0.975, 0.025])
_MEANINGS = {
    "consistent": "The fit is consistent with the errors.",
    "underfitting": "The model underfits: mu is too large, the errors were understated, or the "
    "theory is too simple.",
    "overfitting": "The model overfits: it is fitting noise, or the errors were overstated.",
    "unknown": "Without sigma the fit cannot be judged.",
}


@dataclass(frozen=True, repr=False, eq=False)
class MisfitReport:
    """A diagnosis of the fit, from `Appraisal.misfit`. It prints in plain words.

    Attributes
    ----------
    rms : float
        The root mean square residual, in the units of the data.
    chi2 : float
        The mean of ``abs(residual / sigma) ** 2``.
    expected : (float, float)
        The range that holds the χ² of the true model 95% of the time, for this many data.
    verdict : str
        "underfitting" above that range, "overfitting" below it, "consistent" within it, and
        "unknown" if no errors were given. A fit takes up some of the noise, so a χ² below the
        range is still "consistent" where ``mu="auto"`` has found that this accounts for it.
    standardised_residuals : ndarray
        residual / sigma, decorrelated if there was a ``data_covariance``; without either,
        residual / rms. They should look like white noise of unit variance.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.appraise(iv.cgls([[1], [1]], [0, 10], sigma=1)).misfit().verdict
    'underfitting'
    """

    rms: float
    chi2: float
    expected: tuple[float, float]
    verdict: str
    standardised_residuals: Array

    def __repr__(self) -> str:
        low, high = self.expected
        count = self.standardised_residuals.size
        chi2 = f"; chi2 {self.chi2:.4g}, where {count:,} data should give {low:.3g} to {high:.3g}"
        known = self.verdict != "unknown"
        spent = " The model takes up the rest." * (self.verdict == "consistent" and self.chi2 < low)
        return f"rms residual {self.rms:.4g}{chi2 * known}. {_MEANINGS[self.verdict]}{spent}"


def diagnose(
    residual: Array, whitened: Array, errors_known: bool, vouched: bool = False
) -> MisfitReport:
    """``vouched``: the scatter agrees with sigma once the fit's degrees of freedom are counted."""
    from scipy.special import chdtri

    rms, chi2 = length(residual) / residual.size**0.5, length(whitened) ** 2 / residual.size
    freedom = residual.size * (2 if is_complex(residual) else 1)
    low, high = (chdtri(freedom, _TAILS) / freedom).tolist()
    if not errors_known:
        return MisfitReport(rms, chi2, (low, high), "unknown", residual / (rms or 1.0))
    too_close = chi2 < low and not vouched
    verdict = "underfitting" if chi2 > high else "overfitting" if too_close else "consistent"
    return MisfitReport(rms, chi2, (low, high), verdict, whitened)
