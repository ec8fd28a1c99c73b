"""The choice of mu or of the rank."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_array
from ..inversion._result import Result
from ..inversion._spectral import SVD
from ..tradeoff._curve import Tradeoff
from ._canvas import axes_or_current, refuse_batch
from ._ticks import space_log_ticks


def tradeoff(curve: Result | Tradeoff, *, mu: float | None = None, ax: Axes | None = None) -> Axes:
    """The model norm against the misfit, with the chosen mu marked, or the point nearest ``mu``.

    Parameters
    ----------
    curve : Result or Tradeoff
        A result whose mu a rule chose, or what `tradeoff_curve` returns.
    mu : float, optional
    ax : Axes, optional

    Returns
    -------
    Axes

    References
    ----------
    Hansen (1992), Analysis of discrete ill-posed problems by means of the L-curve.

    Examples
    --------
    >>> import inverseops as iv
    >>> shaw = iv.problems.shaw(32)
    >>> fit = iv.invert(shaw.operator, shaw.data, sigma=shaw.sigma)
    >>> iv.plot.tradeoff(fit).get_xlabel()
    'misfit'
    """
    refuse_batch(curve)
    found = curve.tradeoff if isinstance(curve, Result) else curve
    if not isinstance(found, Tradeoff):
        raise ValueError(
            "There is no trade-off curve here. Pass what tradeoff_curve returns, or a result "
            'that was solved with a rule, such as mu="auto".'
        )
    order = np.argsort(found.mu)
    mus, misfit, size = found.mu[order], found.misfit[order], found.model_norm[order]
    ax = axes_or_current(ax)
    ax.plot(misfit, size, ".-", linewidth=1, markersize=4)
    for values, set_scale, axis in (
        (misfit, ax.set_xscale, ax.xaxis),
        (size, ax.set_yscale, ax.yaxis),
    ):
        if (values > 0).any():
            set_scale("log", nonpositive="mask")
            space_log_ticks(axis)
    if (marked := found.chosen if mu is None else mu) is not None:
        tiny = np.finfo(float).tiny
        at = int(np.argmin(np.abs(np.log(mus + tiny) - np.log(marked + tiny))))
        name = f"mu = {mus[at]:.3g}" if found.rank is None else f"rank {found.rank[order][at]}"
        rule = f", by {found.rule!r}" if found.rule and mu is None else ""
        ax.plot(misfit[at], size[at], "o", color="C3", label=name + rule)
        ax.legend()
    ax.set(xlabel="misfit", ylabel="model norm")
    return ax


def picard(expansion: Result | SVD, d: ArrayLike | None = None, *, ax: Axes | None = None) -> Axes:
    """The singular values s, the coefficients |uᴴd| and their ratio.

    Where the coefficients level off and the ratio climbs, the data hold only noise.

    Parameters
    ----------
    expansion : Result of `tsvd`, or SVD
    d : array, optional
        The data, which an `SVD` needs.
    ax : Axes, optional

    Returns
    -------
    Axes

    References
    ----------
    Hansen (1990), The discrete Picard condition for discrete ill-posed problems.

    Examples
    --------
    >>> import inverseops as iv
    >>> len(iv.plot.picard(iv.svd([[2, 0], [0, 1]]), [1, 1]).lines)
    3
    """
    s = _singular_values(expansion, "picard")
    if isinstance(expansion, SVD) and d is None:
        raise TypeError("plot.picard needs the data as well as the SVD: picard(svd, d).")
    sizes = (
        expansion.picard if isinstance(expansion, Result) else expansion.picard(as_array(d, "d"))
    )
    assert sizes is not None
    ax, index = axes_or_current(ax), np.arange(1, len(s) + 1)
    ax.plot(index, s, label="s")
    ax.plot(index, sizes, ".", label="$|u^H d|$")
    ax.plot(index[s > 0], sizes[s > 0] / s[s > 0], "+", label="$|u^H d|$ / s")
    if isinstance(expansion, Result) and expansion.rank is not None and expansion.rank < len(s):
        ax.axvline(expansion.rank + 0.5, color="0.4", linewidth=0.8, label=f"rank {expansion.rank}")
    ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="index of the singular value", ylabel="magnitude")
    ax.legend()
    return ax


def filter_factors(
    expansion: Result | SVD, mu: float | None = None, *, ax: Axes | None = None
) -> Axes:
    """The factors that `tsvd` used, or Tikhonov's at ``mu`` for it or for an `SVD`.

    Parameters
    ----------
    expansion : Result of `tsvd`, or SVD
    mu : float, optional
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.plot.filter_factors(iv.svd([[2, 0], [0, 1]]), mu=1).lines[0].get_ydata()
    array([0.8, 0.5])
    """
    s = _singular_values(expansion, "filter_factors")
    if mu is not None:
        factors, label = SVD(s, s, s).filter_factors(mu), f"Tikhonov, mu = {mu:.3g}"
    elif isinstance(expansion, Result):
        factors, label = np.asarray(expansion.filter_factors), f"rank {expansion.rank}"
    else:
        raise TypeError("plot.filter_factors needs mu as well as the SVD: filter_factors(svd, mu).")
    ax = axes_or_current(ax)
    ax.plot(np.arange(1, len(s) + 1), factors, ".-", linewidth=1, label=label)
    ax.set(xlabel="index of the singular value", ylabel="filter factor")
    ax.legend()
    return ax


def _singular_values(expansion: Result | SVD, user: str) -> Array:
    refuse_batch(expansion)
    if isinstance(expansion, SVD):
        return expansion.s
    if not isinstance(expansion, Result) or expansion.singular_values is None:
        raise TypeError(f"plot.{user} needs singular values: pass the result of tsvd, or svd(G).")
    return expansion.singular_values
