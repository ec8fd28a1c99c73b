"""A model on its grid."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, PowerNorm
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from numpy.typing import ArrayLike

from ..appraisal._appraisal import Appraisal
from ..core._arrays import Array, as_array, is_complex
from ..core._labels import by_names
from ..inversion._outline import outline_of
from ..inversion._result import Result
from ..operators._grid import Grid
from ..operators._mesh import Mesh
from ..storage._dataset import AppraisedResult
from ._blocks import Panel, blocks_of, divided
from ._canvas import View, axes_or_current, ground_grid, refuse_batch, require_shape
from ._mesh import draw_cells

_STDS_IN_95_PERCENT = 1.96
_FEWEST_PIXELS, _DARK = 1000, 0.1  # A picture is dark if 99% of it is in this share of its range.
_STRETCH = 0.3  # Its colours then follow this power of the values.
_WIDE = 3  # A positive quantity that spans more than this factor gets a logarithmic scale.
_SIGNED = 0.15  # the least share of the range on each side of zero, for a diverging colour map


def model(
    values: Result | Appraisal | ArrayLike,
    grid: Grid | None = None,
    *,
    std: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    truth: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    section: tuple[int, int] | None = None,
    label: str = "model",
    axis_names: Sequence[str] | None = None,
    ax: Axes | None = None,
    block: Any = None,
    **style: Any,
) -> Axes:
    """A model as a curve, an image or a slice, with its uncertainty. Complex values show as moduli.

    The result of a stacked model gets a panel for each block, in the place of ``ax``.

    Parameters
    ----------
    values : Result, Appraisal or array
        An `Appraisal` brings its ``std``.
    grid : Grid or Mesh, optional
        By default, that of the result. Cells that a mesh leaves out are blank.
    std : array, optional
        Drawn as a 95% band around a curve, and as contours on an image.
    truth : array, optional
        Drawn beside a curve. On an image it sets the range of the colours. For a stacked model,
        it and ``std`` are flat, or dicts of blocks.
    section : (axis, index), optional
        Where to cut. The default for a 3-D model is the middle of axis 1. A mesh that is no part
        of a grid takes a coordinate in place of the index.
    label : str
        The name and unit of the values. A fit through `Exp` or `Logistic` shows the quantity
        that the physics is given, unless you label or scale the model itself.
    axis_names : one string for each axis of the model, optional
        By default, the grid's names and units.
    ax : Axes, optional
    block : name or int, optional
        The one block of a stacked model to draw.
    **style
        For ``Axes.plot`` or ``Axes.pcolormesh``. Among several blocks, these keywords,
        ``section`` and ``axis_names`` go to those with the most axes.

    Returns
    -------
    Axes
        Of several panels, the first.

    Examples
    --------
    >>> import inverseops as iv
    >>> grid = iv.Grid((2, 2), names=("x", "depth"), units="km")
    >>> iv.plot.model([[1, 2], [3, 4]], grid).get_ylabel()
    'depth (km)'
    """
    refuse_batch(values)
    if isinstance(values, Appraisal | AppraisedResult):
        std = values.std() if std is None else std
        values = values.result
    result = values if isinstance(values, Result) else None
    arrays = {"values": values if result is None else result.model, "std": std, "truth": truth}
    options = {"section": section, "axis_names": axis_names, **style}
    as_given = label != "model" or block is not None or style.keys() & {"vmin", "vmax", "norm"}
    if result is not None and not as_given and not is_complex(result.model):
        outline = outline_of(result)
        if outline.link and not outline.blocks:
            label, options["quantity"] = f"{outline.link[0]}(model)", outline.quantity
    return on_panels(draw, result, arrays, grid=grid, block=block, label=label, ax=ax, **options)


def on_panels(
    paint: Callable[..., Axes],
    result: Result | None,
    arrays: dict[str, Any],
    *,
    label: str,
    ax: Axes | None,
    grid: Grid | None = None,
    block: Any = None,
    **options: Any,
) -> Axes:
    """``paint`` arrays in the shape of the result's model: all at once, or block by block."""
    arrays = arrays | {name: options.pop(name) for name in ("std", "truth") if name in options}
    blocks = blocks_of(result, block) if grid is None or block is not None else []
    if not blocks:
        grid = grid or (None if result is None else outline_of(result).cells)
        return paint(**arrays, grid=grid, label=label, ax=ax, **options)
    if block is None:
        _require_known(arrays, blocks)
    parts = [{name: each.take(values, name) for name, values in arrays.items()} for each in blocks]
    panels = divided(axes_or_current(ax), len(blocks))
    most = max(len(each.shape) for each in blocks)
    for each, part, panel in zip(blocks, parts, panels, strict=True):
        own = options if len(each.shape) == most else {}
        paint(**part, grid=grid or each.grid, label=label, ax=panel, **own)
        panel.set_title(each.title, loc="left")
    return panels[0]


def _require_known(arrays: dict[str, Any], blocks: list[Panel]) -> None:
    keys = [block.key for block in blocks]
    for name, values in arrays.items():
        if isinstance(values, Mapping) and (unknown := [key for key in values if key not in keys]):
            raise ValueError(f"{name} has a block {unknown[0]!r}, but the blocks are {keys}.")


def draw(
    values: Any,
    grid: Grid | None,
    *,
    label: str,
    ax: Axes | None,
    std: Any = None,
    truth: Any = None,
    section: tuple[int, int] | None = None,
    axis_names: Sequence[str] | None = None,
    quantity: Callable[[Array], Array] | None = None,
    **style: Any,
) -> Axes:
    """One array on one panel."""
    if isinstance(grid, Grid) and grid.names:
        values, std, truth = (by_names(each, grid) for each in (values, std, truth))
    array = as_array(values, "The model")
    ends, scale = None, {}
    if quantity is not None:
        if truth is not None:
            require_shape(np.shape(truth), array.shape, "truth")
            truth = quantity(np.reshape(truth, array.shape))
        if std is not None:
            require_shape(np.shape(std), array.shape, "std")
            std = np.reshape(std, array.shape)
            ends = [quantity(array + k * _STDS_IN_95_PERCENT * std) for k in (-1, 1)]
            std = (quantity(array + std) - quantity(array - std)) / 2
        array = quantity(array)
        low, high = np.quantile(array if truth is None else truth, [0, 1])
        if 0 < _WIDE * low < high < np.inf:
            scale = {"norm": LogNorm(low, high)}
    if isinstance(mesh := grid, Mesh):
        require_shape(array.shape, mesh.shape, "The model")
        if mesh._grid is None:
            return _on_cells(
                axes_or_current(ax), mesh, array, truth, label, section, axis_names, scale | style
            )
        ends = ends and [mesh.to_grid(end) for end in ends]
        grid, (array, std, truth) = (
            ground_grid(mesh),
            (v if v is None else mesh.to_grid(v) for v in (array, std, truth)),
        )
    view = View.of(array.shape, grid, section, axis_names)
    shown = view.take(array, "The model")
    spread = None if std is None else view.take(std, "std")
    true = None if truth is None else view.take(truth, "truth")

    ax, label = axes_or_current(ax), f"|{label}|" if is_complex(array) else label
    if shown.ndim == 1:
        reach = None if spread is None else _STDS_IN_95_PERCENT * spread
        band = None if reach is None else (shown - reach, shown + reach, "95% interval")
        if ends:
            band = view.take(ends[0], "std"), view.take(ends[1], "std"), "95% interval"
        curve(ax, view, shown, band, true, label, style)
    else:
        _image(ax, view, shown, spread, true, label, scale | style)
    view.frame(ax)
    return ax


def _on_cells(
    ax: Axes,
    mesh: Mesh,
    values: Array,
    truth: Any,
    label: str,
    section: Any,
    names: Any,
    style: Any,
) -> Axes:
    label, values = (f"|{label}|", np.abs(values)) if is_complex(values) else (label, values)
    colours = {} if "norm" in style else _colours(values if truth is None else np.asarray(truth))
    drawn = draw_cells(ax, mesh, values, section, names, **colours | style)
    ax.figure.colorbar(drawn, ax=ax, label=label, shrink=0.85)
    return ax


def curve(
    ax: Axes, view: View, values: Array, band: Any, truth: Any, label: str, style: dict[str, Any]
) -> None:
    """``band`` is None, or its lower edge, its upper edge and its name."""
    (x,) = view.centers
    if truth is not None:
        ax.plot(x, truth, color="0.4", linestyle="--", linewidth=1, label="true")
    (line,) = ax.plot(x, values, **{"marker": "o" if len(x) < 15 else "", **style}, label=label)
    if band is not None:
        low, high, name = band
        paint = {"color": line.get_color(), "alpha": 0.25, "label": name}
        if len(x) > 1:
            ax.fill_between(x, low, high, lw=0, **paint)
        else:  # a band over one point would have no width
            ax.vlines(x, low, high, lw=8, **paint)
    if band is not None or truth is not None:
        ax.legend()
    if np.array_equal(x, np.arange(len(x))):
        ax.xaxis.set_major_locator(
            MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
        )
    ax.set_ylabel(label)


def _image(
    ax: Axes, view: View, values: Array, std: Any, truth: Any, label: str, style: dict[str, Any]
) -> None:
    colours = _colours(values if truth is None else truth)
    if "norm" in style:
        del colours["vmin"], colours["vmax"]
    elif (
        colours["cmap"] == "viridis"
        and not style.keys() & {"vmin", "vmax"}
        and _has_few_bright(values)
    ):
        colours["norm"] = PowerNorm(_STRETCH, colours.pop("vmin"), colours.pop("vmax"))
    mesh = ax.pcolormesh(*view.edges, values, **{"rasterized": True, **colours, **style})
    numbers = None if "norm" in style else ScalarFormatter(useOffset=False)
    if numbers is not None:
        numbers.set_powerlimits((-3, 5))
    ax.figure.colorbar(mesh, ax=ax, label=label, format=numbers, shrink=0.85)
    if std is not None and min(std.shape) > 1 and np.nanmax(std) > 1.000001 * np.nanmin(std):
        lines = ax.contour(*view.centers, std, levels=3, colors="black", linewidths=0.6)
        ax.clabel(lines, fmt="±%.2g", fontsize="small")


def _has_few_bright(values: Array) -> bool:
    """Whether a linear scale would leave nearly all of the picture in its darkest colour."""
    if (finite := values[np.isfinite(values)]).size < _FEWEST_PIXELS:
        return False
    low, most, high = np.quantile(finite, [0, 0.99, 1])
    return bool(0 < most - low < _DARK * (high - low))


def _colours(values: Array) -> dict[str, Any]:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    if min(-low, high) > _SIGNED * max(-low, high):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}
