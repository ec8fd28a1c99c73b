"""Where the rays go."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike

from ..appraisal._geometry import coverage as ray_lengths
from ..core._arrays import Array, as_array
from ..core._foreign import as_operator
from ..core._operator import Operator
from ..core._shapes import as_count, shapes_meet
from ..inversion._result import Result
from ..operators._grid import Grid
from ..operators._mesh import Mesh
from ..operators._on_grid import grid_of
from ..operators._rays import StraightRays
from ._canvas import View, axes_or_current, ground_grid, refuse_batch
from ._model import draw

_WASH = 0.7  # pales the model, so that black rays show on its darkest colour


def rays(
    G: Any,
    model: Result | ArrayLike | None = None,
    *,
    limit: int = 1000,
    along: int = 1,
    axis_names: Sequence[str] | None = None,
    ax: Axes | None = None,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """The paths, sources and receivers of the rays in G, over the model if one is given.

    Parameters
    ----------
    G : operator
        Any expression that holds `StraightRays`; or one with a method ``paths(model)``, such as
        `BentRays`.
    model : Result or array, optional
        Bent rays need it, since their paths depend on it. A 3-D one is cut through its middle.
    limit : int
        Of more rays than this, a random sample is drawn.
    along : int
        The axis that a 3-D survey is seen along.
    axis_names : one string for each axis of the model, optional
    ax : Axes, optional
    label : str, optional
        The name and unit of the model's values; without a model, the rays' entry in the legend.
    **style
        For ``LineCollection``.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import inverseops as iv
    >>> survey = iv.problems.crosshole()
    >>> iv.plot.rays(survey.operator, survey.true_model).get_ylabel()
    'depth (m)'
    """
    refuse_batch(model)
    given = model.model if isinstance(model, Result) else model
    values = None if given is None else as_array(given, "model")
    grid, paths = _bent(G, values) if hasattr(G, "paths") else _straight(G)
    if isinstance(mesh := grid, Mesh):
        fits = values is not None and values.shape == mesh.shape
        grid, values = ground_grid(mesh), mesh.to_grid(values) if fits else None  # type: ignore[arg-type]
    section = (along, 0) if grid.ndim == 3 else None
    view = View.of(grid.shape, grid, section, axis_names)
    chosen = np.arange(len(paths))
    if len(paths) > as_count(limit, "limit"):
        chosen = np.random.default_rng(0).choice(chosen, limit, replace=False)
    lines = [np.asarray(paths[k])[:, list(view.shown)] for k in chosen]
    ends = np.array([line[[0, -1]] for line in lines])

    # The model of a chain may be coefficients of some other kind, which have no picture.
    if values is None or (hasattr(G, "paths") and not shapes_meet(values.shape, grid.shape)):
        ax, style = axes_or_current(ax), {"label": label if values is None else None, **style}
    else:
        cut = (along, grid.shape[along] // 2) if section else None
        view = View.of(grid.shape, grid, cut, axis_names)
        ax = draw(
            values,
            grid,
            label=label or "model",
            ax=ax,
            section=cut,
            axis_names=axis_names,
            alpha=_WASH,
        )
    style = {"colors": "black", "linewidths": 0.5, "alpha": min(1, 5 / len(ends) ** 0.5), **style}
    ax.add_collection(LineCollection(lines, **style))
    low, high = np.sort([edges[[0, -1]] for edges in view.edges]).T
    margin = 0.02 * (high - low)
    for side, name, marker in (0, "sources", "*C3"), (1, "receivers", "vC0"):
        points = np.unique(ends[:, side], axis=0)
        points = points[((points >= low - margin) & (points <= high + margin)).all(axis=1)]
        if len(points):
            ax.plot(*points.T, marker, clip_on=False, label=name)
    view.frame(ax)
    if values is None:
        ax.set_title("", loc="right")  # this is a projection, not a section
    if ax.get_legend_handles_labels()[0]:
        # Bent rays dive through the middle, and seldom reach a deep corner.
        place: Any = "lower right" if hasattr(G, "paths") else "upper center"
        ax.legend(loc=place, fontsize="small", framealpha=0.9)
    return ax


def _straight(G: Any) -> tuple[Any, Array]:
    parts = [node for node in as_operator(G)._all_nodes() if isinstance(node, StraightRays)]
    if not parts:
        raise TypeError(
            "plot.rays needs a StraightRays operator, an expression that holds one, or BentRays."
        )
    ends = [np.stack([A.sources, A.receivers], axis=1) for A in parts]
    cells = grid_of(as_operator(G))
    return cells if isinstance(cells, Mesh) else parts[0].grid, np.concatenate(ends)


def _bent(G: Any, model: Array | None) -> tuple[Grid, Any]:
    if model is None:
        raise TypeError("Bent rays depend on the model, so pass one too: plot.rays(G, fit).")
    paths = G.paths(model)
    nodes = [G] if hasattr(G, "grid") else G._all_nodes()
    return next(node.grid for node in nodes if hasattr(node, "grid")), paths


def coverage(G: Operator, *, ax: Axes | None = None, **options: Any) -> Axes:
    """The total length of ray in each cell.

    Parameters
    ----------
    G : operator
    ax : Axes, optional
    **options
        The further keywords of `model`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.plot.coverage(iv.problems.crosshole().operator).get_xlabel()
    'distance (m)'
    """
    G = as_operator(G)
    options = {"label": "ray length in the cell", "grid": grid_of(G), **options}
    return draw(ray_lengths(G), ax=ax, **options)
