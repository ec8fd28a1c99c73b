"""What every plot shares: its axes, its argument, and the layout of cells on the page."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ..core._arrays import Array, as_array, is_complex
from ..core._shapes import Shape, shape_advice, shapes_meet
from ..inversion._outline import GRID_AXES, with_depth
from ..operators._grid import Grid
from ..operators._on_grid import require_grid

_DOWNWARD = re.compile(r"(?<![a-z])(depth|(travel)?time|twt)s?(?![a-z])", re.IGNORECASE)
_NORTHWARD = re.compile(r"(lat|latitude|north|northing|y)(?![a-z])", re.IGNORECASE)
_MOST_STRETCH = 5  # a section that is longer than this is not drawn to scale


def axes_or_current(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only now, since pyplot picks a backend

    return plt.gca()


def require(value: Any, kind: type, user: str, source: str = "a solver returns") -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"plot.{user} takes the {kind.__name__} that {source}, not {type(value).__name__}."
        )
    refuse_batch(value)


def refuse_batch(value: Any) -> None:
    """``value`` is anything that a plot takes; an appraisal is judged by its result."""
    if getattr(getattr(value, "result", value), "batched", False):
        raise ValueError(
            "This result is a batch of several problems, and a plot shows one. Pick problem j "
            "with fit[j], as in fit[j].plot()."
        )


def ground_grid(mesh: Any) -> Grid:
    """The grid that a mesh is part of. If a surface cut it, its last axis is depth."""
    grid: Grid = mesh._grid
    if grid.names or mesh._given_surface is None:
        return grid
    return with_depth(grid, grid.units)


class View(NamedTuple):
    """How arrays in the shape of a model reach the page."""

    shape: Shape
    grid: Grid
    section: tuple[int, int] | None  # the axis that is cut, and where
    shown: tuple[int, ...]  # the horizontal axis, then the vertical one
    names: tuple[str, ...]
    to_scale: bool
    downward: bool

    @classmethod
    def of(
        cls,
        shape: Shape,
        grid: Grid | None,
        section: tuple[int, int] | None = None,
        names: Sequence[str] | None = None,
    ) -> "View":
        if grid is not None:
            require_grid(grid, "A plot")
            require_shape(shape, grid.shape, "The model")
            shape = grid.shape
        if not 1 <= len(shape) <= 3:
            raise ValueError(f"A plot shows 1 to 3 axes, not shape {shape}. Pass a slice of it.")
        section = _read_section(section, shape)
        shown = tuple(axis for axis in range(len(shape)) if section is None or axis != section[0])
        labels = _labels(shape, grid) if names is None else names
        labels = (labels,) if isinstance(labels, str) else tuple(labels)
        if len(labels) != len(shape):
            raise ValueError(f"axis_names needs one name for each axis of {shape}.")
        if grid is None:
            shown, downward = shown[::-1], True
        else:
            own = grid.names or ("",) * grid.ndim
            shown = tuple(sorted(shown, key=lambda axis: _uprightness(own[axis])))
            downward = bool(_DOWNWARD.search(f"{own[shown[-1]]} {labels[shown[-1]]}"))
        cells = grid or Grid(shape, origin=-0.5)
        spans = [np.ptp(cells.edges[axis]) for axis in shown]
        one_unit = cells.units is None or len({cells.units[axis] for axis in shown}) == 1
        to_scale = one_unit and max(spans) <= _MOST_STRETCH * min(spans)
        return cls(shape, cells, section, shown, labels, to_scale, downward)

    @property
    def centers(self) -> list[Array]:
        return [self.grid.centers[axis] for axis in self.shown]

    @property
    def edges(self) -> list[Array]:
        return [self.grid.edges[axis] for axis in self.shown]

    def take(self, values: Any, name: str) -> Array:
        """The real values on the page; for a plane, with a row for each height."""
        array = as_array(values, name)
        require_shape(array.shape, self.shape, name)
        array = (np.abs(array) if is_complex(array) else array).reshape(self.shape)
        if self.section is not None:
            array = array.take(self.section[1], self.section[0])
        return array.T if self.shown[0] < self.shown[-1] else array

    def frame(self, ax: Axes) -> None:
        """Label the axes, and turn a plane the right way up."""
        ax.set_xlabel(self.names[self.shown[0]])
        if len(self.shown) == 1:
            return
        across, upright = (sorted(edges[[0, -1]]) for edges in self.edges)
        ax.set(xlim=across, ylim=upright[::-1] if self.downward else upright)
        ax.set(ylabel=self.names[self.shown[1]], aspect="equal" if self.to_scale else "auto")
        if self.section is not None:
            axis, index = self.section
            ax.set_title(f"{self.names[axis]} = {self.grid.centers[axis][index]:.6g}", loc="right")


def _labels(shape: Shape, grid: Grid | None) -> list[str]:
    if grid is None:
        return [f"index along axis {a}" for a in range(len(shape))] if shape[1:] else ["index"]
    names, units = grid.names or GRID_AXES[grid.ndim], grid.units or ("",) * grid.ndim
    return [f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True)]


def _uprightness(name: str) -> int:
    """Of two axes, the one with more of it is drawn upright; in a tie, the later one."""
    return 2 if _DOWNWARD.search(name) else 1 if _NORTHWARD.match(name) else 0


def require_shape(shape: Shape, wanted: Shape, name: str) -> None:
    if not shapes_meet(shape, wanted):
        raise ValueError(
            f"{name} has shape {shape}, but the cells have shape {wanted}. "
            + shape_advice(shape, wanted)
        )


def _read_section(section: Any, shape: Shape) -> tuple[int, int] | None:
    if section is None:
        return (1, shape[1] // 2) if len(shape) == 3 else None
    if len(shape) == 1 or np.shape(section) != (2,) or np.asarray(section).dtype.kind not in "iu":
        raise ValueError(f"section must be (axis, index) in a 2-D or 3-D model, not {section!r}.")
    axis, index = section
    if not (-len(shape) <= axis < len(shape) and -shape[axis] <= index < shape[axis]):
        raise IndexError(f"section={section!r}, as (axis, index), is outside shape {shape}.")
    return int(axis % len(shape)), int(index % shape[axis])
