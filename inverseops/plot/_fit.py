"""How well a result fits its data, and how it got there."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ..appraisal._misfit import diagnose
from ..core._arrays import Array, as_real_array, is_complex
from ..inversion._outline import outline_of
from ..inversion._result import Result
from ._canvas import axes_or_current, require

_LONGEST_SERIES = 3000  # points that a line can still show
_MOST_DOTS = 20_000  # beyond it, dots only make drawing slow


def data_fit(
    result: Result, x: ArrayLike | None = None, *, label: str = "data", ax: Axes | None = None
) -> Axes:
    """Observed and predicted data, along ``x`` or their index. Complex data show both parts.

    Without ``x``, the data of rays are plotted against offset, and other data that are many or
    have several axes against their prediction.

    Parameters
    ----------
    result : Result
    x : array, optional
        A coordinate for each datum.
    label : str
        The name and unit of the data.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import inverseops as iv
    >>> fit = iv.tikhonov(iv.Identity(3), [1, 2, 4], mu=1, sigma=0.5)
    >>> iv.plot.data_fit(fit, [0, 10, 20], label="time (s)").get_ylabel()
    'time (s)'
    """
    require(result, Result, "data_fit")
    predicted = np.asarray(result.predicted)
    series = x is not None or (predicted.ndim == 1 and predicted.size <= _LONGEST_SERIES)
    observed, predicted = (predicted + np.asarray(result.residual)).ravel(), predicted.ravel()
    places = np.arange(observed.size) if x is None else as_real_array(x, "x").ravel()
    if places.size != observed.size:
        raise ValueError(f"x needs one value for each of {observed.size} data, not {places.size}.")
    parts: dict[str, Any] = (
        {", Re": np.real, ", Im": np.imag} if is_complex(observed) else {"": np.real}
    )
    offsets = outline_of(result).offsets if x is None else None
    # A scan's rays all have one length, and so cannot be told apart by it.
    by_offset = (
        offsets is not None and offsets.size <= _MOST_DOTS and np.ptp(offsets) > 0.1 * offsets.max()
    )

    ax = axes_or_current(ax)
    if series or by_offset:
        places = offsets if by_offset and offsets is not None else places
        order = np.argsort(places)
        style: Any = {"linestyle": "", "marker": "+"} if by_offset else {}
        for (name, part), grey in zip(parts.items(), ("0.3", "0.65"), strict=False):
            ax.plot(places, part(observed), ".", color=grey, markersize=4, label=f"observed{name}")
            ax.plot(
                places[order],
                part(predicted)[order],
                linewidth=1.2,
                markersize=4,
                label=f"predicted{name}",
                **style,
            )
        ax.set(xlabel="offset" if by_offset else "datum" if x is None else "x", ylabel=label)
        ax.legend()
        return ax
    some = np.linspace(0, observed.size - 1, min(observed.size, _MOST_DOTS)).astype(int)
    for name, part in parts.items():
        dots = part(observed[some]), part(predicted[some])
        ax.plot(*dots, ".", markersize=3, rasterized=True, label=name[2:])
    if len(parts) > 1:
        ax.legend()
    observed = np.concatenate([part(observed) for part in parts.values()])
    span = observed.min(), observed.max()
    ax.plot(span, span, color="0.3", linewidth=0.8)
    ax.set(xlabel=f"observed {label}", ylabel=f"predicted {label}")
    ax.locator_params(nbins=5)
    return ax


def residuals(result: Result, *, ax: Axes | None = None) -> Axes:
    """A histogram of the standardised residuals, under the Gaussian that they should follow.

    Counts show as randomised quantile residuals, which follow it however few the counts are.

    Parameters
    ----------
    result : Result
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import inverseops as iv
    >>> fit = iv.tikhonov(iv.Identity(3), [1, 2, 4], mu=1, sigma=0.5)
    >>> iv.plot.residuals(fit).get_xlabel()
    'residual / σ'
    """
    require(result, Result, "residuals")
    values, unit = _standardised(result)
    values = values[np.isfinite(values)]
    ax = axes_or_current(ax)
    if values.size:
        reach = max(4.0, float(np.abs(values).max()))
        bins = int(np.clip(2 * values.size**0.5, 15, 80))
        ax.hist(values, bins, range=(-reach, reach), density=True, label="residuals")
    x = np.linspace(-4, 4, 161)
    ax.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color="0.2", label="unit Gaussian")
    ax.set(xlabel=f"residual / {unit}", ylabel="density")
    ax.legend(loc="upper right", fontsize="small")
    return ax


def convergence(result: Result, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The objective at each iteration. To compare solvers, draw several on the same axes.

    Parameters
    ----------
    result : Result
    label : str, optional
        Its entry in the legend; by default, the method.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import inverseops as iv
    >>> fit = iv.tikhonov(iv.Identity(3), [1, 2, 4], mu=1, sigma=0.5)
    >>> iv.plot.convergence(fit).get_ylabel()
    'objective J'
    """
    require(result, Result, "convergence")
    ax, history = axes_or_current(ax), result.history
    label = label or result.method.partition(", by ")[0]
    ax.plot(history, marker="o" if len(history) < 30 else "", label=label)
    if history.size and history.min() > 0:
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel="objective J")
    ax.legend()
    return ax


def _standardised(result: Result) -> tuple[Array, str]:
    residual, scores = np.array(result.residual), outline_of(result).scores
    known, whitened = scores is not None, residual if scores is None else scores
    values = diagnose(residual, whitened, known).standardised_residuals.ravel()
    if is_complex(values):  # each part has half of the variance
        values = 2**0.5 * np.concatenate([values.real, values.imag])
    return values, "σ" if known else "rms"
