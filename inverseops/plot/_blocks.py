"""The blocks of a stacked model, and a panel for each."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from ..core._arrays import as_array
from ..core._shapes import Shape
from ..inversion._outline import outline_of
from ..inversion._result import Result
from ..operators._grid import Grid
from ._canvas import require_shape

MOST_PANELS = 9  # more are too small to read
_PANELS_ACROSS = 3
_GAP = 0.25  # of a panel, left for its labels where no layout engine makes room


class Panel(NamedTuple):
    key: Any  # its name, or its position
    title: str
    shape: Shape
    grid: Grid | None
    cells: slice  # of the flat model
    total: int

    def take(self, values: Any, name: str) -> Any:
        """Its part of a flat model, or of a dict of blocks; None if that has none."""
        if values is None or isinstance(values, Mapping):
            return None if values is None else values.get(self.key)
        array = as_array(values, name)
        require_shape(array.shape, (self.total,), name)
        part = array.ravel()[self.cells]
        return part.reshape(self.shape) if len(self.shape) <= 3 else part


def blocks_of(result: Result | None, only: Any = None) -> list[Panel]:
    """The blocks of the result's model, if it is stacked; or just the one called ``only``."""
    stacked = [] if result is None else outline_of(result).blocks
    blocks, start, total = [], 0, sum(math.prod(shape) for _, shape, _ in stacked)
    for key, shape, grid in stacked:
        title = str(key) if result and result._blocks[0] else f"block {key}"
        cells = slice(start, start := start + math.prod(shape))
        blocks.append(Panel(key, title, shape, grid, cells, total))
    if only is None:
        return blocks if len(blocks) <= MOST_PANELS else []
    if chosen := [block for block in blocks if block.key == only]:
        return chosen
    known = ", ".join(repr(block.key) for block in blocks)
    raise ValueError(
        f"There is no block {only!r}. "
        + (f"The blocks are {known}." if blocks else "This is not the result of a stacked model.")
    )


def layout(count: int) -> tuple[int, int]:
    """The rows and columns of that many panels."""
    rows = math.ceil(count / _PANELS_ACROSS)
    return rows, math.ceil(count / rows)


def divided(ax: Axes, count: int) -> list[Axes]:
    """Panels in the place of ``ax``, which becomes the first. A later call finds the same ones."""
    if count == 1 or len(getattr(ax, "_inverseops_panels", ())) == count:
        return [ax] if count == 1 else ax._inverseops_panels  # type: ignore[attr-defined]
    rows, columns = layout(count)
    if (place := ax.get_subplotspec()) is not None:
        root = ax.figure.figure
        gaps = {} if root.get_layout_engine() else {"wspace": 2 * _GAP, "hspace": 2 * _GAP}
        cells = place.subgridspec(rows, columns, **gaps)
        ax.set_subplotspec(cells[0])
        panels = [ax, *(ax.figure.add_subplot(cells[k]) for k in range(1, count))]
    else:
        whole = ax.get_position()
        width, height = whole.width / columns, whole.height / rows
        corners = [
            (whole.x0 + k % columns * width, whole.y1 - (k // columns + 1) * height)
            for k in range(count)
        ]
        boxes = [
            Bbox.from_bounds(*corner, width, height).shrunk(1 - _GAP, 1 - _GAP)
            for corner in corners
        ]
        ax.set_position(boxes[0])
        panels = [ax, *(ax.figure.add_axes(box.bounds) for box in boxes[1:])]
    ax._inverseops_panels = panels  # type: ignore[attr-defined]
    return panels
