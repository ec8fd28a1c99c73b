"""Which parts of a model to believe."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..appraisal._appraisal import Appraisal
from ..appraisal._spaces import read_index
from ..core._arrays import Array
from ._canvas import View, grid_of_result, require
from ._model import model


def std(appraisal: Appraisal, *, ax: Axes | None = None, **options: Any) -> Axes:
    """The posterior standard deviation. It takes the further keywords of `model`."""
    options = _options(appraisal, "std", "posterior standard deviation", options)
    return model(appraisal.std(), ax=ax, **options)


def resolution(appraisal: Appraisal, *, ax: Axes | None = None, **options: Any) -> Axes:
    """The diagonal of the resolution. It takes the further keywords of `model`."""
    options = _options(appraisal, "resolution", "resolution diagonal", options)
    return model(appraisal.resolution_diagonal(), ax=ax, **options)


def point_spread(
    appraisal: Appraisal, index: Any, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """The image of a spike in the marked cell. It takes the further keywords of `model`."""
    options = _options(appraisal, "point_spread", "point-spread function", options)
    return _around(index, appraisal.point_spread(index), ax, options)


def averaging_kernel(
    appraisal: Appraisal, index: Any, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """The weights that the marked cell gives to the true model. Further keywords as `model`."""
    options = _options(appraisal, "averaging_kernel", "averaging kernel", options)
    return _around(index, appraisal.averaging_kernel(index), ax, options)


def _options(appraisal: Appraisal, user: str, label: str, given: dict[str, Any]) -> dict[str, Any]:
    require(appraisal, Appraisal, user, "appraise(result) returns")
    return {"label": label, "grid": grid_of_result(appraisal.result), **given}


def _around(index: Any, values: Array, ax: Axes | None, options: dict[str, Any]) -> Axes:
    shape = View.of(values.shape, options["grid"]).shape
    cell = np.unravel_index(read_index(index, values.shape), shape)
    if len(shape) == 3:
        options.setdefault("section", (1, cell[1]))
    view = View.of(shape, options["grid"], options.get("section"))
    place = [view.grid.centers[axis][cell[axis]] for axis in view.shown]
    if len(place) == 1:
        ax = model(values, ax=ax, **options)
        ax.axvline(place[0], color="0.4", linewidth=0.8)
        return ax
    if not np.iscomplexobj(values) and "norm" not in options:  # side lobes show by their sign
        reach = np.abs(values).max()
        options = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, **options}
    ax = model(values, ax=ax, **options)
    ax.plot(*place, marker="+", color="black")
    return ax
