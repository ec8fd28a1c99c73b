"""What figures and files need to know of a result's problem, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core._arrays import Array, as_generator
from ..core._shapes import Shape
from ..core._stacks import stack_along
from ..nonlinear._maps import Exp, Logistic
from ..operators._gravity import Gravity
from ..operators._grid import Grid
from ..operators._on_grid import grid_of

GRID_AXES = {1: ("position",), 2: ("x", "y"), 3: ("x", "y", "z")}


@dataclass(frozen=True)
class Outline:
    cells: Any = None  # This is the model's grid or mesh.
    # Each block of a stacked model has a name or a position, a shape, and its cells.
    blocks: list[tuple[Any, Shape, Any]] = field(default_factory=list)
    errors_known: bool = True
    scores: Array | None = None  # If the fit is right, these residuals are standard normal.
    link: tuple[Any, ...] = ()  # F begins with "exp", or with "logistic" and its two limits.
    offsets: Array | None = None  # For rays, this is the distance from source to receiver.

    def quantity(self, model: Array) -> Array:
        """What the physics is given, where the model is its logarithm or logit."""
        if self.link[0] == "exp":
            return np.exp(model)
        _, lower, upper = self.link
        return lower + (upper - lower) * (1 + np.tanh(model / 2)) / 2


def outline_of(result: Any) -> Outline:
    """A result keeps what its linear problem cannot tell, and a loaded one keeps it all."""
    kept: Outline = result._outline or Outline()
    problem = (result._columns or [result])[0]._problem
    if problem is None:
        return kept
    if result.batched:
        first = outline_of(result[0])
        return Outline(first.cells, first.blocks, first.errors_known)
    G, blocks, scores = problem.forward, [], None
    # Physics on a mesh may hide it from its Jacobian, and then the penalty knows it.
    cells = map(labelled_grid_of, [G, *(p.operator for p in problem.penalty)])
    if found := stack_along(G, "model"):
        (stack, side), names = found, found[0]._names
        for k, part in enumerate(A if side == "model" else A.H for A in stack._operands):
            blocks.append((names[k] if names else k, part.model_shape, labelled_grid_of(part)))
    if problem.errors_known and problem.remote is None:
        scores, rng = problem.whitening._push(np.array(result.residual)), as_generator(None)
        if problem.has_counts:
            scores = problem.by_datum(lambda loss, r: -loss._normal_scores(-r, rng), scores)
    offsets = _offsets(G) if kept.offsets is None else kept.offsets
    shown = kept.cells or next(filter(None, cells), None)
    return Outline(shown, blocks, problem.errors_known, scores, kept.link, offsets)


def outline_of_physics(F: Any) -> Outline:
    """What a nonlinear F knows, and its Jacobian does not."""
    cells = (vars(node).get("_mesh") or vars(node).get("_cells") for node in F._all_nodes())
    shown = next((c for c in cells if c and c.shape == F.model_shape), None)
    first = F._first_step()
    link: tuple[Any, ...] = ("exp",) if isinstance(first, Exp) else ()
    if isinstance(first, Logistic):
        link = "logistic", first._lower, first._upper
    return Outline(shown, link=link, offsets=_offsets(F))


def labelled_grid_of(G: Any) -> Grid | None:
    """G's grid. `Gravity` defines its last axis as depth, so that needs no name from the user."""
    grid = grid_of(G)
    by_gravity = any(isinstance(A, Gravity) for A in G._all_nodes())
    if not isinstance(grid, Grid) or grid.names or not by_gravity:
        return grid
    return with_depth(grid, grid.units or "m")


def with_depth(grid: Grid, units: Any) -> Grid:
    names = (*GRID_AXES[grid.ndim][:-1], "depth")
    return Grid._from_axes(list(grid.edges), list(grid.centers), names, units)


def _offsets(G: Any) -> Array | None:
    for node in G._all_nodes():
        if "_receivers" in vars(node) and node.data_shape == G.data_shape:
            return np.linalg.norm(node._receivers - node._sources, axis=-1).ravel()
    return None
