"""Data and errors that stay on the cluster, each part beside its block."""

from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np
from distributed import Future, get_worker

from ..core._arrays import Array, at_precision, dtype_at_precision
from ..core._operator import Operator
from ..core._shapes import shape_advice, shapes_meet
from ..core._threads import limit_threads
from ..core._vectors import dot
from ..linalg._scaling import RowBlock
from ..objective._inputs import read_data, read_sigma
from ._block import Block
from ._cluster import blaming, send
from ._operators import Gram
from ._placement import Placement, Resident


class Part(NamedTuple):
    """One block's data and 1 / sigma², as columns; the weights may be one number."""

    data: Array
    weights: Array | float


class ClusterData:
    """The `RemoteData` of a stack."""

    def __init__(self, G: Operator, placement: Placement, d: Any, sigma: Any) -> None:
        self._G, self._placement = G, placement
        self._sizes = [block.shape[0] for block in G._operands]
        self._data = self._by_block(d, "d")
        self._parts = Resident(_read_part, self._data, self._sigma_by_block(sigma))
        self.dtype = np.result_type(*set(placement.each(_dtype, parts=[self._parts])))
        self.gram: Operator = Gram(G, placement, _weighted_normal, [self._parts])

    def misfit(self, model: Array) -> tuple[float, Array]:
        column = model.reshape(-1, 1)
        packed = self._placement.total(_slope_then_misfit, column, parts=[self._parts])
        return float(packed[-1].real), packed[:-1].reshape(model.shape).copy()

    def column_squares(self) -> Array:
        return self._placement.total(_column_squares, parts=[self._parts]).reshape(
            self._G.model_shape
        )

    def evaluate(self, model: Array) -> tuple[Any, Any, float]:
        G, placement = self._G, self._placement
        kind = float if G._real_data else np.result_type(G.dtype, model)
        dtype = dtype_at_precision(kind, model.dtype)
        count = len(self._sizes)
        column = send(placement.client, model.reshape(-1, 1).copy(), uses=count)
        builders = [send(placement.client, builder) for builder in placement.builders]
        sources = range(count), builders, [column] * count, [dtype] * count
        chunks = Resident(_predict, *sources, detached=True)
        squares = placement.total(_squares, parts=[self._parts, chunks])
        predicted = self._joined(placement.hand_over(chunks), dtype)
        flat = [dask.delayed(_flat)(part, self.dtype) for part in self._data]
        return predicted, self._joined(flat, self.dtype) - predicted, squares

    def _joined(self, chunks: list[Any], dtype: np.dtype[Any]) -> Any:
        pairs = zip(chunks, self._sizes, strict=True)
        return dask.array.concatenate([dask.array.from_delayed(c, (n,), dtype) for c, n in pairs])

    def _by_block(self, values: Any, name: str) -> list[Any]:
        if not isinstance(values, dask.array.Array):
            futures = [values] if isinstance(values, Future) else list(values)
            if len(futures) != len(self._sizes):
                raise ValueError(
                    f"{name} needs one future for each of the {len(self._sizes)} blocks, and has "
                    f"{len(futures)}. For other divisions, pass a Dask array."
                )
            return futures
        if np.isnan(values.size):
            raise ValueError(f"{name} has chunks of unknown size: call its compute_chunk_sizes().")
        if not shapes_meet(values.shape, wanted := self._G.data_shape):
            raise ValueError(
                f"{name} has shape {values.shape}, but {self._G._caption()} returns shape "
                f"{wanted}. {shape_advice(values.shape, wanted)}"
            )
        return list(values.reshape(-1).rechunk((tuple(self._sizes),)).to_delayed())

    def _sigma_by_block(self, sigma: Any) -> list[Any]:
        if is_on_cluster(sigma) and getattr(sigma, "shape", None) != ():
            return self._by_block(sigma, "sigma")
        values = read_sigma(1.0 if sigma is None else sigma, self._G.data_shape)
        if values.ndim == 0:
            return [float(values)] * len(self._sizes)
        parts = np.split(values.copy(), np.cumsum(self._sizes)[:-1])
        return [send(self._placement.client, part) for part in parts]


def is_on_cluster(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(isinstance(part, Future) for part in values)
    return isinstance(values, dask.array.Array | Future)


# What follows runs on the workers.


def _read_part(block: Block, d: Any, sigma: Any) -> Part:
    with blaming(block.name):
        data = read_data(block.operator, d).reshape(-1, 1)
        weights = read_sigma(sigma, block.operator.data_shape).astype(float) ** -2
    return Part(data, weights.reshape(-1, 1) if weights.ndim else float(weights))


def _dtype(block: Block, part: Part) -> np.dtype[Any]:
    return part.data.dtype


def _weighted_normal(block: Block, part: Part, models: Array) -> Array:
    if isinstance(part.weights, float):
        return part.weights * block.normal(models)
    weights = part.weights.astype(models.real.dtype, copy=False)
    return block.backward(weights * block.forward(models))


def _column_squares(block: Block, part: Part) -> Array:
    G = block.operator
    weights = (
        part.weights if isinstance(part.weights, float) else part.weights.reshape(G.data_shape)
    )
    with blaming(block.name), limit_threads(1):
        return np.broadcast_to(RowBlock(G).column_squares(weights), G.model_shape).flatten()


def _slope_then_misfit(block: Block, part: Part, model: Array) -> Array:
    """One vector, so that a single sum over the blocks gives both."""
    data = at_precision(part.data, float)
    residual = data - block.forward(model) if model.any() else data
    weighted = part.weights * residual
    return np.append(block.backward(weighted), dot(weighted, residual))


def _squares(block: Block, part: Part, predicted: Array) -> float:
    residual = at_precision(part.data, float) - predicted[:, None]
    return dot(part.weights * residual, residual)


def _predict(key: str, index: int, builder: bytes, model: Array, dtype: np.dtype[Any]) -> Array:
    """A result outlives the stack and its workers, so the block may have to be built again."""
    block: Any = get_worker().data.get(key) or Block(index, builder)
    with blaming(block.name), limit_threads(1):
        return _flat(block.forward(model), dtype)


def _flat(values: Any, dtype: np.dtype[Any]) -> Array:
    return np.asarray(values, dtype).reshape(-1)
