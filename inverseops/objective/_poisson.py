"""The misfit of counts."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_real_array, describe_entries, is_complex
from ..core._operator import Operator
from ..core._shapes import Shape
from ..core._vectors import dot
from ._inputs import per_entry
from ._terms import Loss

# The deviance is infinite below zero, which iterates approach from either side. There it is taken
# to be finite and steep, so that J can be followed, and so that the test of optimality objects.
_LEAST_SHARE, _STEEP = 1e-12, 20.0
# A prediction of zero is no certainty, so it counts as this share of the mean count or of 1.
_FEWEST_EXPECTED = 0.05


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

    _radial = _needs_sigma = False
    _counts: Array

    def __init__(self, background: ArrayLike = 0.0) -> None:
        super().__init__(None)
        self._background = as_real_array(background, "background")
        if (self._background < 0).any():
            raise ValueError("background is an expected count, so it cannot be negative.")

    def __call__(self, x: ArrayLike) -> float:
        raise TypeError("Poisson's value needs the counts as well: read Result.misfit.")

    def _require_role(self, role: str) -> None:
        if role != "misfit":
            raise ValueError(f"{self!r} is a misfit, and cannot be a penalty.")

    def _kind(self, weight: float, shape: Shape) -> Any:
        return None if self._background.ndim else (weight, Poisson, float(self._background))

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

    def _values(self, v: Array) -> Array:
        d, expected = self._counts, self._expected(v)
        kept = np.maximum(expected, _LEAST_SHARE * d)
        excess = np.divide(kept - d, d, out=np.zeros(d.shape), where=d > 0)
        deviance = np.where(d > 0, d * (excess - np.log1p(excess)), kept)
        return 2 * deviance + _STEEP * (kept - expected)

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

    def _usual_curvatures(self, v: Array) -> Array:
        return 2 / np.maximum(self._expected(v), np.maximum(self._counts, self._background))

    def _is_inside(self, v: Array | None = None) -> bool:
        expected = self._background if v is None else self._expected(v)
        return bool(np.all(expected > self._background / 4))

    def _usual_weight(self, v: Array, size: float) -> float:
        return self._usual_precision()

    def _test_curvature(self, v: Array, weight: float, lent: float, size: float) -> float:
        return lent * weight * self._usual_precision()

    def _first_guess(self, A: Operator, b: Array) -> float | None:
        """The constant that gives the right total. At zero, the deviance may be infinite."""
        image = A._push(np.ones(A.model_shape))
        dark = (image == 0) & (self._counts > 0) & (self._expected(-b) <= 0)
        uneven = np.random.default_rng(0).random(A.model_shape)
        if dark.any() and (dark := dark & (A._push(uneven) == 0)).any():
            raise ValueError(
                f"No model can explain all of the counts: d has {describe_entries(dark, 'unseen')}"
                ", where G gives nothing. Give Poisson a background, or leave them out with "
                "Sampling."
            )
        level = float(b.sum()) / (float(image.sum()) or math.inf)
        return level if level > 0 else None

    def _standardised(self, v: Array) -> Array:
        expected = np.maximum(self._expected(v), _LEAST_SHARE)
        return (expected - self._counts) / np.sqrt(expected)

    def _normal_scores(self, v: Array, rng: np.random.Generator) -> Array:
        """The randomised quantile residuals of Dunn and Smyth (1996), normal at any count."""
        from scipy.special import gammaincc, ndtri

        expected, counts = np.maximum(self._expected(v), _LEAST_SHARE), self._counts
        below = np.where(counts > 0, gammaincc(np.maximum(counts, _LEAST_SHARE), expected), 0)
        share = below + rng.random(v.shape) * (gammaincc(counts + 1, expected) - below)
        return -ndtri(np.clip(share, 1e-16, 1 - 1e-16))

    def _value_of_errors(self, errors: Array) -> float:
        return self._usual_precision() * dot(errors, errors)

    def _value_of_exact_fit(self, target: Array, share: float) -> float:
        return share * float(np.abs(target).sum())

    def _usual_precision(self) -> float:
        return 1 / (float(self._counts.mean()) or 1.0)

    def _precisions(self, v: Array, errors_known: bool = True) -> Array:
        least = _FEWEST_EXPECTED * min(1 / self._usual_precision(), 1.0)
        return 1 / np.maximum(self._expected(v), least)

    _trusts = _precisions

    def _inliers(self, v: Array) -> Array:
        return np.ones(v.shape, bool)

    def _thinned(self, d: Array, sigma: Array, share: float, rng: np.random.Generator) -> Array:
        whole = np.floor(d)
        return (rng.binomial(whole.astype(np.int64), share) + share * (d - whole)) / share

    def _redrawn(self, d: Array, v: Array, errors: Array, rng: np.random.Generator) -> Array:
        return np.asarray(rng.poisson(np.maximum(self._expected(v), 0)))

    def __repr__(self) -> str:
        shown = f"{self._background:g}" if self._background.ndim == 0 else "..."
        return f"Poisson({shown})"
