"""What every plot shares: its axes, its argument, and the layout of cells on the page."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ..core._arrays import Array, as_array, is_complex
from ..core._shapes import Shape, shape_advice, shapes_meet
from ..inversion._result import Result
from ..operators._grid import Grid, grid_of, require_grid

_GRID_AXES = {1: ("position",), 2: ("distance", "depth"), 3: ("x", "y", "depth")}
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


def grid_of_result(result: Result) -> Grid | None:
    return None if result._problem is None else grid_of(result._problem.forward)


class View(NamedTuple):
    """How arrays in the shape of a model reach the page."""

    shape: Shape
    grid: Grid
    section: tuple[int, int] | None  # the axis that is cut, and where
    shown: tuple[int, ...]  # the axis across, then the axis down
    names: tuple[str, ...]
    to_scale: bool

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
            _require_shape(shape, grid.shape, "The model")
            shape = grid.shape
        if not 1 <= len(shape) <= 3:
            raise ValueError(f"A plot shows 1 to 3 axes, not shape {shape}. Pass a slice of it.")
        section = _read_section(section, shape)
        shown = tuple(axis for axis in range(len(shape)) if section is None or axis != section[0])
        if names is None:
            indices = [f"index along axis {axis}" for axis in range(len(shape))]
            names = _GRID_AXES[len(shape)] if grid else indices if len(shape) > 1 else ["index"]
        elif isinstance(names, str):
            names = [names]
        if len(names) != len(shape):
            raise ValueError(f"axis_names needs one name for each axis of {shape}.")
        cells = grid or Grid(shape, origin=-0.5)
        spans = [np.ptp(cells.edges[axis]) for axis in shown]
        to_scale = max(spans) <= _MOST_STRETCH * min(spans)
        return cls(shape, cells, section, shown if grid else shown[::-1], tuple(names), to_scale)

    @property
    def centers(self) -> list[Array]:
        return [self.grid.centers[axis] for axis in self.shown]

    @property
    def edges(self) -> list[Array]:
        return [self.grid.edges[axis] for axis in self.shown]

    def take(self, values: Any, name: str) -> Array:
        """The real values on the page; for a plane, with its rows down."""
        array = as_array(values, name)
        _require_shape(array.shape, self.shape, name)
        array = (np.abs(array) if is_complex(array) else array).reshape(self.shape)
        if self.section is not None:
            array = array.take(self.section[1], self.section[0])
        return array.T if self.shown[0] < self.shown[-1] else array

    def frame(self, ax: Axes) -> None:
        """Label the axes, and turn a plane the right way up."""
        ax.set_xlabel(self.names[self.shown[0]])
        if len(self.shown) == 1:
            return
        across, down = self.edges
        map_view = self.shown == (0, 1) and self.section is not None
        ax.set(xlim=across[[0, -1]], ylim=down[[0, -1] if map_view else [-1, 0]])
        ax.set(ylabel=self.names[self.shown[1]], aspect="equal" if self.to_scale else "auto")
        if self.section is not None:
            axis, index = self.section
            ax.set_title(f"{self.names[axis]} = {self.grid.centers[axis][index]:.6g}", loc="right")


def _require_shape(shape: Shape, wanted: Shape, name: str) -> None:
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
