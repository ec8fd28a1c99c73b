"""Where the rays go."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..appraisal._geometry import coverage as ray_lengths
from ..core._foreign import as_operator
from ..core._operator import Operator
from ..core._shapes import as_count
from ..operators._grid import grid_of
from ..operators._rays import StraightRays
from ._canvas import View, axes_or_current
from ._model import model


def rays(
    G: Operator,
    *,
    limit: int = 1000,
    along: int = 1,
    axis_names: Sequence[str] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The paths, sources and receivers of every `StraightRays` in G.

    Parameters
    ----------
    limit : int
        Of more rays than this, a random sample is drawn.
    along : int
        The axis that a 3-D survey is seen along.
    axis_names : one string for each axis of the model, optional
    **style
        For ``LineCollection``.
    """
    parts = [node for node in as_operator(G)._all_nodes() if isinstance(node, StraightRays)]
    if not parts:
        raise TypeError("plot.rays needs a StraightRays operator, or an expression that holds one.")
    grid = parts[0].grid
    view = View.of(grid.shape, grid, (along, 0) if grid.ndim == 3 else None, axis_names)
    ends = np.concatenate([np.stack([A.sources, A.receivers], axis=1) for A in parts])
    if len(ends) > as_count(limit, "limit"):
        ends = np.random.default_rng(0).choice(ends, limit, replace=False)
    ends = ends[..., list(view.shown)]

    ax = axes_or_current(ax)
    style = {"colors": "black", "linewidths": 0.5, "alpha": min(1, 5 / len(ends) ** 0.5), **style}
    ax.add_collection(LineCollection(list(ends), **style))
    low, high = (np.array([edges[side] for edges in view.edges]) for side in (0, -1))
    margin = 0.02 * (high - low)
    for side, name, marker in (0, "sources", "*C3"), (1, "receivers", "vC0"):
        points = np.unique(ends[:, side], axis=0)
        points = points[((points >= low - margin) & (points <= high + margin)).all(axis=1)]
        if len(points):
            ax.plot(*points.T, marker, clip_on=False, label=name)
    view.frame(ax)
    ax.set_title("", loc="right")  # this is a projection, not a section
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper center", fontsize="small", framealpha=0.9)
    return ax


def coverage(G: Operator, *, ax: Axes | None = None, **options: Any) -> Axes:
    """The total length of ray in each cell. It takes the further keywords of `model`."""
    G = as_operator(G)
    options = {"label": "ray length in the cell", "grid": grid_of(G), **options}
    return model(ray_lengths(G), ax=ax, **options)
