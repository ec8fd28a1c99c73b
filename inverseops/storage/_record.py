"""Everything of a result as JSON, which points to the variables of a Dataset for its large arrays.

This is format version 1, which docs/saving.md describes. The tables below name what is stored, so
that renaming a class or a field of the library cannot change the format unnoticed.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..core._arrays import Array
from ..inversion._outline import Outline
from ..operators._cell_shapes import Boxes, Polytopes
from ..operators._grid import Grid
from ..operators._mesh import Mesh
from ..operators._surface import Surface
from ..solvers._driver import Status
from ..tradeoff._curve import Tradeoff
from ..tradeoff._matern import FittedPrior
from ..tradeoff._noise import Noise
from ..tradeoff._smooth import FittedSmooth

_RECORDS: dict[str, tuple[type, str]] = {
    "tradeoff": (Tradeoff, "mu misfit penalty model_norm chi2 rule chosen rank poorly_determined"),
    "matern": (FittedPrior, "std length nu mean"),
    "smooth": (FittedSmooth, "a b c anisotropy mean _variance"),
    "noise": (Noise, "variance shown correlation axes likeliest_mu"),
    "outline": (Outline, "cells blocks errors_known scores link offsets"),
    "boxes": (Boxes, "low high"),
    "polytopes": (Polytopes, "nodes cells"),
}


def encoded(value: Any, store: Callable[[Array], Any]) -> Any:
    """All but JSON's own values become ``{kind: content}``. ``store`` does so for an array."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray):
        return store(value)
    if isinstance(value, np.number | np.bool_):
        return {"scalar": inline(np.asarray(value))}
    if isinstance(value, Status):
        return {"status": value.name.lower()}
    if isinstance(value, str):
        return str(value)
    if type(value) is list:
        return [encoded(each, store) for each in value]
    kind, content = _taken_apart(value)
    if isinstance(content, dict):
        return {kind: {name: encoded(each, store) for name, each in content.items()}}
    return {kind: encoded(content, store)}


def inline(array: Array) -> dict[str, Any]:
    flat = np.ascontiguousarray(array).ravel()
    values = flat.view(flat.real.dtype).tolist()
    return {"array": {"dtype": array.dtype.name, "shape": list(array.shape), "values": values}}


def decoded(value: Any, fetch: Callable[..., Array]) -> Any:
    if isinstance(value, list):
        return [decoded(each, fetch) for each in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "variable":
        return fetch(**content)
    if kind == "array":
        dtype = np.dtype(content["dtype"])
        values = np.array(content["values"], np.zeros(0, dtype).real.dtype)
        return values.view(dtype).reshape(content["shape"])
    if kind == "scalar":
        return decoded(content, fetch)[()]
    if kind == "status":
        return Status[content.upper()]
    if kind in ("tuple", "dict"):
        return (tuple if kind == "tuple" else dict)(decoded(content, fetch))
    fields = {name: decoded(each, fetch) for name, each in content.items()}
    if kind in ("grid", "mesh"):
        return (_grid if kind == "grid" else _mesh)(**fields)
    made, names = _RECORDS[kind]
    return made(**{name: fields[name.lstrip("_")] for name in names.split()})


def _taken_apart(value: Any) -> tuple[str, Any]:
    for kind, (made, names) in _RECORDS.items():
        if isinstance(value, made):
            return kind, {name.lstrip("_"): getattr(value, name) for name in names.split()}
    if isinstance(value, tuple):
        return "tuple", list(value)
    if isinstance(value, Mapping):
        return "dict", [list(pair) for pair in value.items()]
    if not isinstance(value, Grid | Mesh):
        raise TypeError(
            f"A file cannot hold {value!r}. Name blocks by strings, numbers or tuples of them."
        )
    labels = {"names": value.names, "units": value.units}
    if isinstance(value, Grid):
        axes = {"edges": list(value.edges), "centers": list(value.centers), "steps": value._steps}
        return "grid", axes | labels
    if value._grid is not None:
        surface = value._given_surface and value._given_surface.points
        return "mesh", {"grid": value._grid, "mask": value._mask, "surface": surface}
    shapes = {"shapes": value._shapes, "faces": value._shared, "owners": value._owners}
    return "mesh", shapes | labels


def _grid(edges: list[Array], centers: list[Array], steps: Any, names: Any, units: Any) -> Grid:
    grid = Grid._from_axes(edges, centers, names, units)
    grid._steps = steps
    return grid


def _mesh(**given: Any) -> Mesh:
    if (grid := given.get("grid")) is not None:
        surface = None if given["surface"] is None else Surface(given["surface"], grid.ndim)
        return Mesh._of_grid(grid, given["mask"], surface)
    mesh = Mesh.__new__(Mesh)
    mesh._lay_out(given["shapes"], given["faces"], given["names"], given["units"])
    return mesh._regrouped(given["owners"])
