"""A result as an xarray Dataset, and back."""

import json
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core._arrays import Array
from ..core._extras import require_extra
from ..core._shapes import Shape
from ..core._stacks import split_flat
from ..inversion._outline import GRID_AXES, outline_of
from ..inversion._result import Result
from ..operators._grid import Grid
from ..operators._mesh import Mesh
from ._record import decoded, encoded, inline

VERSION = 1
LEVEL = 0.95  # The interval that is stored holds the truth with this probability.
_FIELDS = [
    "predicted",
    "residual",
    "mu",
    "objective",
    "misfit",
    "penalty",
    "chi2",
    "status",
    "method",
    "iterations",
    "products",
    "history",
    "tradeoff",
    "gap",
    "data_weights",
    "rank",
    "singular_values",
    "filter_factors",
    "picard",
    "local",
    "noise",
    "prior",
]
# These are what a fit that starts from the result needs, under the names that the file gives them.
_HIDDEN = {"_noise": "noise_model", "_resumable": "signature", "_blocks": "named_blocks"}
_BY_COLUMN = "predicted", "residual"
_MOST_INLINE = 64  # An array with no name of its own goes in the record, up to this size.
_BARS = "std", "lower", "upper"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AppraisedResult(Result):
    """What `load` returns for a saved `Appraisal`: the result, with its error bars."""

    _bars: tuple[Array, Array, Array]

    @property
    def result(self) -> Result:
        return self

    def std(self) -> Array:
        return self._bars[0].copy()

    def interval(self, level: float = LEVEL) -> tuple[Array, Array]:
        if level != LEVEL:
            raise ValueError(f"The file holds the interval at level {LEVEL} alone, not {level}.")
        return self._bars[1].copy(), self._bars[2].copy()


class _Builder:
    def __init__(self, batch: bool) -> None:
        self.variables: dict[str, Any] = {}
        self.coords: dict[str, Any] = {}
        self._last = ("column",) * batch
        self._stored: dict[int, tuple[Array, Any]] = {}
        self._taken = {"model", "column", "part", *_FIELDS, *_BARS}

    def fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def add(self, name: str, values: Array, dims: tuple[str, ...], batch: bool = False) -> Any:
        dims += self._last * batch
        self.variables[name] = dims, np.array(values)
        where = {"name": name, "dims": dims, "shape": values.shape, "dtype": values.dtype.name}
        self._stored[id(values)] = values, {"variable": where}
        return self._stored[id(values)][1]

    def store(self, values: Array) -> Any:
        if id(values) in self._stored:
            return self._stored[id(values)][1]
        if values.size <= _MOST_INLINE:
            return inline(values)
        name = self.fresh(f"record_{len(self._stored)}")
        return self.add(name, values, self.axes(name + "_axis", values.shape))

    def axes(self, stem: str, shape: Shape) -> tuple[str, ...]:
        names = [f"{stem}_{k}" for k in range(len(shape))] if len(shape) != 1 else [stem]
        return tuple(map(self.fresh, names))

    def axes_of_cells(self, cells: Any, shape: Shape, prefix: str) -> tuple[str, ...]:
        if cells is None or cells.shape != shape:
            return self.axes(prefix + "cell", shape)
        names = cells.names or GRID_AXES.get(cells.ndim) or [f"x{k}" for k in range(cells.ndim)]
        along = self.axes(prefix + "cell", shape) if isinstance(cells, Mesh) else None
        places, dims = cells.centers if isinstance(cells, Grid) else cells.points.T, []
        for name, x, unit in zip(names, places, cells.units or [""] * cells.ndim, strict=True):
            attributes, known = {"units": unit} if unit else {}, self.coords.get(name)
            # Blocks on the same grid share its axes.
            shared = known and known[0] == (name,) and name not in dims and not along
            if not (known and shared and np.array_equal(known[1], x) and known[2] == attributes):
                name = self.fresh(prefix + name if name in self._taken else name)
                self.coords[name] = along or (name,), np.array(x), attributes
            dims.append(name)
        return along or tuple(dims)


def to_xarray(result: Result, bars: Any = None, call: Any = None) -> Any:
    """``bars`` are the std and the two ends of the interval, and ``call`` marks a checkpoint."""
    require_extra("xarray", "to_xarray", "inverseops[storage]")
    import xarray

    if not isinstance(result.residual, np.ndarray):
        raise ValueError("This result's data are on a cluster. Save its .model with NumPy.")
    made, outline = _Builder(result.batched), outline_of(result)
    shape = result.model.shape[: result.model.ndim - result.batched]
    shapes, grids = result._blocks[0], {key: cells for key, _, cells in outline.blocks}
    names = [made.fresh(str(key)) for key in shapes] or ["model"]
    dims = [made.axes_of_cells(grids.get(key), own, f"{key}_") for key, own in shapes.items()] or [
        made.axes_of_cells(outline.cells, shape, "")
    ]
    on_cells = {
        "model": result.model,
        **dict(zip(_BARS, bars or getattr(result, "_bars", ()), strict=False)),
    }
    record: dict[str, Any] = {}
    for kind, values in on_cells.items():
        parts = split_flat(values, list(shapes.values())) if shapes else [values]
        titles = (
            names
            if kind == "model"
            else [made.fresh(f"{n}_{kind}") if shapes else kind for n in names]
        )
        record[kind] = [
            made.add(*each, batch=True) for each in zip(titles, parts, dims, strict=True)
        ]

    data_dims = made.axes("datum", result.residual.shape[: result.residual.ndim - result.batched])
    for name in *_BY_COLUMN, "data_weights":
        if (values := getattr(result, name)) is not None:
            made.add(name, values, data_dims, batch=True)
    made.add("history", result.history, made.axes("iteration", result.history.shape))
    if curve := result.tradeoff:
        along = made.axes("tradeoff_point", curve.mu.shape)
        for name in "mu", "misfit", "penalty", "model_norm", "chi2":
            made.add(made.fresh(f"tradeoff_{name}"), getattr(curve, name), along)

    record |= _fields(result, made.store) | {"outline": encoded(outline, made.store)}
    record["call"] = encoded(call, inline)
    if result.batched:
        record["columns"] = [_fields(fit, inline, _BY_COLUMN) for fit in result._columns or ()]
    facts = {name: text for name, text in result._summary() if name in ("status", "method", "mu")}
    attributes = {"inverseops_format": VERSION, "inverseops_record": json.dumps(record), **facts}
    return xarray.Dataset(made.variables, made.coords, attributes)


def _fields(result: Result, store: Any, without: tuple[str, ...] = ()) -> dict[str, Any]:
    names = {name: name for name in _FIELDS if name not in without} | _HIDDEN
    return {stored: encoded(getattr(result, name), store) for name, stored in names.items()}


def from_xarray(dataset: Any) -> tuple[Result, Any]:
    """The result, and the mark of a checkpoint or None."""

    def fetch(name: str, dims: list[str], shape: list[int], dtype: str) -> Array:
        if name not in dataset:
            raise ValueError(f"its variable {name!r} is missing")
        if dict(dataset[name].sizes) != dict(zip(dims, shape, strict=True)):
            raise ValueError(f"its variable {name!r} no longer has the shape {tuple(shape)}")
        return np.array(dataset[name].transpose(*dims).values, dtype, order="C")

    def read(stored: dict[str, Any]) -> dict[str, Any]:
        names = {name: name for name in _FIELDS if name in stored} | _HIDDEN
        return {name: decoded(stored[key], fetch) for name, key in names.items()}

    record = json.loads(dataset.attrs["inverseops_record"])
    fields, outline = read(record), decoded(record["outline"], fetch)
    _require_order(dataset, outline.cells, record["model"][0]["variable"]["dims"])
    columns = record.get("columns", ())

    def whole(kind: str) -> Array:
        parts, last = decoded(record[kind], fetch), (len(columns),) * bool(columns)
        if not (shapes := fields["_blocks"][0]):
            return parts[0]
        sizes = map(math.prod, shapes.values())
        return np.concatenate([p.reshape(n, *last) for p, n in zip(parts, sizes, strict=True)])

    fields |= {"model": whole("model"), "_outline": outline}
    if columns:
        stacked = {name: fields[name] for name in ("model", *_BY_COLUMN)}
        fields["_columns"] = [
            Result(
                **read(own), **{k: v[..., j] for k, v in stacked.items()}, _outline=replace(outline)
            )
            for j, own in enumerate(columns)
        ]
    call = decoded(record["call"], fetch)
    if "std" in record:
        return AppraisedResult(**fields, _bars=(whole("std"), whole("lower"), whole("upper"))), call
    return Result(**fields), call


def _require_order(dataset: Any, cells: Any, dims: list[str]) -> None:
    """A Dataset that was sorted or shifted since would put the values in the wrong cells."""
    if isinstance(cells, Grid) and len(dims) >= cells.ndim:
        for name, centers, widths in zip(dims, cells.centers, cells.widths, strict=False):
            given = dataset[name].values if name in dataset.coords else centers
            if given.shape == centers.shape and (np.abs(given - centers) > widths / 2).any():
                raise ValueError(f"its coordinate {name!r} is no longer that of its grid")
