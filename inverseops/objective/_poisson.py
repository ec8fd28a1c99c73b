"""The misfit of counts."""

from __future__ import annotations

import copy

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_real_array, describe_entries, is_complex
from ._inputs import per_entry
from ._terms import Loss

# The deviance is infinite below zero, which iterates approach from either side. There it is taken
# to be finite and steep, so that J can be followed, and so that the test of optimality objects.
_LEAST_SHARE, _STEEP = 1e-12, 20.0
_FEWEST_EXPECTED = 0.05  # of the mean count or of 1: a prediction of zero is no certainty


class Poisson(Loss):
    """The deviance of counts, 2 Σ (λ − d + d ln(d / λ)), with λ = G m + background.

    It is a misfit, and takes no ``sigma``. Zero counts are ordinary data, and λ is kept from going
    negative. ``Result.chi2`` is Pearson's, the mean of (d − λ)² / λ.

    Parameters
    ----------
    background : float or array
        Expected counts that do not come from the model: one number, or one for each datum.

    References
    ----------
    Bertero, Boccacci and Ruggiero (2018), Inverse Imaging with Poisson Data.

    Examples
    --------
    >>> import numpy as np, inverseops as iv
    >>> iv.invert(np.ones((4, 1)), [0, 1, 2, 9], misfit=iv.Poisson(1), mu=0).model.round(2)
    array([2.])
    """

    _radial, _own_errors = False, True
    _counts: Array

    def __init__(self, background: ArrayLike = 0.0) -> None:
        super().__init__(None)
        self._background = as_real_array(background, "background")
        if (self._background < 0).any():
            raise ValueError("background is an expected count, so it cannot be negative.")

    def __call__(self, x: ArrayLike) -> float:
        raise TypeError("Poisson's value needs the counts as well: read Result.misfit.")

    def _given(self, data: Array) -> Poisson:
        if is_complex(data) or data.min() < 0:
            found = "complex values" if is_complex(data) else describe_entries(data < 0, "negative")
            raise ValueError(
                f"Poisson takes counts, and d has {found}. Pass the counts as they were recorded, "
                "and give what was subtracted as Poisson(background=...)."
            )
        given = copy.copy(self)
        given._counts = data.astype(float)
        given._background = per_entry(self._background, data.shape, "background", "datum")
        return given

    def _expected(self, v: Array) -> Array:
        return v + self._counts + self._background

    def _value(self, v: Array) -> float:
        d, expected = self._counts, self._expected(v)
        kept = np.maximum(expected, _LEAST_SHARE * d)
        excess = np.divide(kept - d, d, out=np.zeros(d.shape), where=d > 0)
        deviance = np.where(d > 0, d * (excess - np.log1p(excess)), kept)
        return float(2 * deviance.sum() + _STEEP * (kept - expected).sum())

    def _slope(self, v: Array) -> Array:
        d = self._counts
        return 2 - 2 * d / np.maximum(self._expected(v), _LEAST_SHARE * np.where(d > 0, d, 1))

    def _prox(self, v: Array, step: float | Array) -> Array:
        d, half = self._counts, self._expected(v) / 2 - step
        root = np.sqrt(half**2 + 2 * step * d)
        small = np.divide(2 * step * d, root - half, out=np.zeros(d.shape), where=half < 0)
        return (np.where(half < 0, small, root + half) - d - self._background).astype(v.dtype)

    def _prox_slope(self, v: Array, step: float | Array) -> Array:
        half = self._expected(v) / 2 - step
        root = np.sqrt(half**2 + 2 * step * self._counts)
        return (1 + np.divide(half, root, out=np.zeros(root.shape), where=root > 0)) / 2

    def _usual_weight(self, v: Array, size: float) -> float:
        return 1 / (float(self._counts.mean()) or 1.0)

    def _trusts(self, residual: Array) -> Array:
        """One over the variance of each count, given d − G m."""
        least = _FEWEST_EXPECTED * min(float(self._counts.mean()) or 1.0, 1.0)
        return 1 / np.maximum(self._expected(-residual), least)

    def _standardised(self, residual: Array) -> Array:
        expected = np.maximum(self._expected(-residual), _LEAST_SHARE)
        return (self._counts - expected) / np.sqrt(expected)

    def __repr__(self) -> str:
        shown = f"{self._background:g}" if self._background.ndim == 0 else "..."
        return f"Poisson({shown})"
