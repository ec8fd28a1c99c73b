"""Which parts of a model to believe."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..appraisal._appraisal import Appraisal
from ..appraisal._spaces import read_index
from ..core._arrays import Array, is_complex
from ..operators._grid import Grid
from ._canvas import View, axes_or_current, require
from ._model import curve, draw, on_panels

_SOURCE = "appraise(result) returns"


def std(appraisal: Appraisal, *, ax: Axes | None = None, **options: Any) -> Axes:
    """The posterior standard deviation.

    Parameters
    ----------
    appraisal : Appraisal
    ax : Axes, optional
    **options
        The further keywords of `model`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import inverseops as iv
    >>> fit = iv.tikhonov(iv.Identity(3), [1, 2, 4], mu=1, sigma=0.5)
    >>> iv.plot.std(iv.appraise(fit)).get_ylabel()
    'posterior standard deviation'
    """
    require(appraisal, Appraisal, "std", _SOURCE)
    options = {"label": "posterior standard deviation", **options}
    return on_panels(draw, appraisal.result, {"values": appraisal.std()}, ax=ax, **options)


def interval(
    appraisal: Appraisal, level: float = 0.95, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """The interval of each unknown: a band around a curve, or its width as an image.

    For a band along one line of a 2-D model, pass ``section``. Complex values show their real part.

    Parameters
    ----------
    appraisal : Appraisal
    level : float
        The probability that an interval holds the true value.
    ax : Axes, optional
    **options
        The further keywords of `model`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import inverseops as iv
    >>> fit = iv.tikhonov(iv.Identity(3), [1, 2, 4], mu=1, sigma=0.5)
    >>> iv.plot.interval(iv.appraise(fit), 0.9).get_ylabel()
    'model'
    """
    require(appraisal, Appraisal, "interval", _SOURCE)
    lower, upper = appraisal.interval(level)
    arrays = {"values": appraisal.result.model, "lower": lower, "upper": upper}
    paint = functools.partial(_between, f"{100 * level:.6g}% interval")
    return on_panels(paint, appraisal.result, arrays, ax=ax, **{"label": "model", **options})


def resolution(appraisal: Appraisal, *, ax: Axes | None = None, **options: Any) -> Axes:
    """The diagonal of the resolution.

    Parameters
    ----------
    appraisal : Appraisal
    ax : Axes, optional
    **options
        The further keywords of `model`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import inverseops as iv
    >>> fit = iv.tikhonov(iv.Identity(3), [1, 2, 4], mu=1, sigma=0.5)
    >>> iv.plot.resolution(iv.appraise(fit)).get_ylabel()
    'resolution diagonal'
    """
    require(appraisal, Appraisal, "resolution", _SOURCE)
    arrays = {"values": appraisal.resolution_diagonal()}
    options = {"label": "resolution diagonal", **options}
    return on_panels(draw, appraisal.result, arrays, ax=ax, **options)


def point_spread(
    appraisal: Appraisal, index: Any, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """The image of a spike in the marked cell.

    Parameters
    ----------
    appraisal : Appraisal
    index : int or tuple of int
        The cell, by its flat index or by one for each axis.
    ax : Axes, optional
    **options
        The further keywords of `model`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import inverseops as iv
    >>> fit = iv.tikhonov(iv.Identity(3), [1, 2, 4], mu=1, sigma=0.5)
    >>> iv.plot.point_spread(iv.appraise(fit), 1).get_ylabel()
    'point-spread function'
    """
    require(appraisal, Appraisal, "point_spread", _SOURCE)
    arrays = _marked(appraisal.point_spread(index), index)
    options = {"label": "point-spread function", **options}
    return on_panels(_around, appraisal.result, arrays, ax=ax, **options)


def averaging_kernel(
    appraisal: Appraisal, index: Any, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """The weights that the marked cell gives to the true model.

    Parameters
    ----------
    appraisal : Appraisal
    index : int or tuple of int
        The cell, by its flat index or by one for each axis.
    ax : Axes, optional
    **options
        The further keywords of `model`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import inverseops as iv
    >>> fit = iv.tikhonov(iv.Identity(3), [1, 2, 4], mu=1, sigma=0.5)
    >>> iv.plot.averaging_kernel(iv.appraise(fit), 1).get_ylabel()
    'averaging kernel'
    """
    require(appraisal, Appraisal, "averaging_kernel", _SOURCE)
    arrays = _marked(appraisal.averaging_kernel(index), index)
    options = {"label": "averaging kernel", **options}
    return on_panels(_around, appraisal.result, arrays, ax=ax, **options)


def _between(
    name: str,
    values: Array,
    lower: Array,
    upper: Array,
    grid: Grid | None,
    *,
    label: str,
    ax: Axes | None,
    truth: Any = None,
    section: tuple[int, int] | None = None,
    axis_names: Sequence[str] | None = None,
    **style: Any,
) -> Axes:
    view = View.of(values.shape, grid, section, axis_names)
    label = f"Re {label}" if is_complex(values) else label
    if len(view.shown) == 2:
        label, width = f"{label}: width of the {name}", upper.real - lower.real
        return draw(
            width, grid, label=label, ax=ax, section=section, axis_names=axis_names, **style
        )
    middle, low, high = (view.take(array.real, "The interval") for array in (values, lower, upper))
    true = None if truth is None else view.take(np.real(truth), "truth")
    # An end that is infinite would leave a gap in the band, as if there were no doubt.
    finite = np.concatenate([array[np.isfinite(array)] for array in (middle, low, high)])
    margin = np.ptp(finite) or 1.0
    limits = finite.min() - margin, finite.max() + margin
    ax = axes_or_current(ax)
    curve(ax, view, middle, (low.clip(*limits), high.clip(*limits), name), true, label, style)
    if np.isinf(low).any() or np.isinf(high).any():
        ax.set_ylim(limits)
    view.frame(ax)
    return ax


def _marked(values: Array, index: Any) -> dict[str, Array]:
    """The cell as an array too, so that it is cut into blocks as the values are."""
    spike = np.zeros(values.shape)
    spike.flat[read_index(index, values.shape)] = 1
    return {"values": values, "spike": spike}


def _around(values: Array, spike: Array, grid: Grid | None, **options: Any) -> Axes:
    if not spike.any() or not isinstance(grid, Grid | None):
        return draw(values, grid, **options)
    shape = View.of(values.shape, grid).shape
    cell = np.unravel_index(spike.argmax(), shape)
    if len(shape) == 3:
        options.setdefault("section", (1, cell[1]))
    view = View.of(shape, grid, options.get("section"))
    place = [view.grid.centers[axis][cell[axis]] for axis in view.shown]
    if len(place) == 1:
        ax = draw(values, grid, **options)
        ax.axvline(place[0], color="0.4", linewidth=0.8)
        return ax
    if not np.iscomplexobj(values) and "norm" not in options:  # side lobes show by their sign
        reach = np.abs(values).max()
        options = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, **options}
    ax = draw(values, grid, **options)
    ax.plot(*place, marker="+", color="black")
    return ax
