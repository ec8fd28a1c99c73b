"""The trade-off curve."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core._arrays import Array


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Tradeoff:
    """How the fit and the size of the model trade against each other.

    Attributes
    ----------
    mu : ndarray
        The points of the curve. For `tsvd`, the square of the last singular value kept.
    misfit, penalty : ndarray
        The two terms of J = misfit + mu · penalty, at each point.
    model_norm : ndarray
        ‖W (m − reference)‖: the square root of a quadratic penalty, and otherwise the penalty.
    chi2 : ndarray
    rule : str or None
        The rule that chose a point, if one did.
    chosen : float or None
        The mu of that point.
    rank : ndarray or None
        For `tsvd`, the rank at each point.
    poorly_determined : bool
        Whether the data leave room for a very different mu, and so for a very different model.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.tradeoff_curve([[1.0]], [2], [1]).misfit.round(6)
    array([1.])
    """

    mu: Array
    misfit: Array
    penalty: Array
    model_norm: Array
    chi2: Array
    rule: str | None = None
    chosen: float | None = None
    rank: Array | None = None
    poorly_determined: bool = False

    def __repr__(self) -> str:
        choice = "" if self.rule is None else f"; {self.rule!r} chose {self.chosen:.4g}"
        span = f"{np.min(self.mu):.3g} to {np.max(self.mu):.3g}"
        return f"<Tradeoff: {len(self.mu)} points, mu from {span}{choice}>"


def curve_of(*columns: Array, squares: bool = True, **choice: Any) -> Tradeoff:
    """From the columns mu, misfit, penalty and chi2. ``squares`` says the penalty is quadratic."""
    fields: Any = dict(zip(("mu", "misfit", "penalty", "chi2"), columns, strict=True))
    size = np.sqrt(np.abs(fields["penalty"])) if squares else fields["penalty"]
    return Tradeoff(model_norm=size, **fields, **choice)
