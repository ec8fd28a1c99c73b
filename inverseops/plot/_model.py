"""A model on its grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import ScalarFormatter
from numpy.typing import ArrayLike

from ..appraisal._appraisal import Appraisal
from ..core._arrays import Array, as_array, is_complex
from ..inversion._result import Result
from ..operators._grid import Grid
from ._canvas import View, axes_or_current, grid_of_result

_STDS_IN_95_PERCENT = 1.96
_SIGNED = 0.15  # the least share of the range on each side of zero, for a diverging colour map


def model(
    values: Result | Appraisal | ArrayLike,
    grid: Grid | None = None,
    *,
    std: ArrayLike | None = None,
    truth: ArrayLike | None = None,
    section: tuple[int, int] | None = None,
    label: str = "model",
    axis_names: Sequence[str] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A model as a curve, an image or a slice, with its uncertainty. Complex values show as moduli.

    Parameters
    ----------
    values : Result, Appraisal or array
        An `Appraisal` brings its ``std``.
    grid : Grid, optional
    std : array, optional
        Drawn as a 95% band around a curve, and as contours on an image.
    truth : array, optional
        Drawn beside a curve. On an image it sets the range of the colours.
    section : (axis, index), optional
        Where to cut. The default for a 3-D model is the middle of axis 1.
    label : str
        The name and unit of the values.
    axis_names : one string for each axis of the model, optional
    **style
        For ``Axes.plot`` or ``Axes.pcolormesh``.
    """
    if isinstance(values, Appraisal):
        std = values.std() if std is None else std
        values = values.result
    if isinstance(values, Result):
        grid = grid or grid_of_result(values)
        values = values.model
    array = as_array(values, "The model")
    view = View.of(array.shape, grid, section, axis_names)
    shown = view.take(array, "The model")
    spread = None if std is None else view.take(std, "std")
    true = None if truth is None else view.take(truth, "truth")

    ax = axes_or_current(ax)
    draw = _curve if shown.ndim == 1 else _image
    draw(ax, view, shown, spread, true, f"|{label}|" if is_complex(array) else label, style)
    view.frame(ax)
    return ax


def _curve(
    ax: Axes, view: View, values: Array, std: Any, truth: Any, label: str, style: dict[str, Any]
) -> None:
    (x,) = view.centers
    if truth is not None:
        ax.plot(x, truth, color="0.4", linestyle="--", linewidth=1, label="true")
    (line,) = ax.plot(x, values, **{"marker": "o" if len(x) < 15 else "", **style}, label=label)
    if std is not None:
        low, high = values - _STDS_IN_95_PERCENT * std, values + _STDS_IN_95_PERCENT * std
        ax.fill_between(
            x, low, high, color=line.get_color(), alpha=0.25, lw=0, label="95% interval"
        )
    if std is not None or truth is not None:
        ax.legend()
    ax.set_ylabel(label)


def _image(
    ax: Axes, view: View, values: Array, std: Any, truth: Any, label: str, style: dict[str, Any]
) -> None:
    colours = _colours(values if truth is None else truth)
    if "norm" in style:
        del colours["vmin"], colours["vmax"]
    mesh = ax.pcolormesh(*view.edges, values, **{"rasterized": True, **colours, **style})
    numbers = None if "norm" in style else ScalarFormatter(useOffset=False)
    if numbers is not None:
        numbers.set_powerlimits((-3, 5))
    ax.figure.colorbar(mesh, ax=ax, label=label, format=numbers, shrink=0.85)
    if std is not None and min(std.shape) > 1 and np.ptp(std) > 1e-6 * std.max():
        lines = ax.contour(*view.centers, std, levels=3, colors="black", linewidths=0.6)
        ax.clabel(lines, fmt="±%.2g", fontsize="small")


def _colours(values: Array) -> dict[str, Any]:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    if min(-low, high) > _SIGNED * max(-low, high):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}
