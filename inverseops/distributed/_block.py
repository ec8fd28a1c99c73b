"""What runs on a worker: building a block, and working through the blocks that it holds."""

import functools
import pickle
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from ..core._arrays import Array
from ..core._foreign import as_operator
from ..core._operator import Operator
from ..core._shapes import Shape
from ..core._threads import limit_threads
from ._cluster import blaming


class Outline(NamedTuple):
    """All that the driver knows of a block."""

    label: str
    model_shape: Shape
    data_shape: Shape
    dtype: Any
    real_linear: bool
    real_sides: tuple[bool, bool, bool]
    trusted: bool


class Block:
    """An operator of the stack. Its products take and give flat columns, of shape (size, k)."""

    def __init__(self, index: int, pickled_builder: bytes) -> None:
        self.name = f"Block {index}"
        # Dask builds as many blocks at once as the worker has threads.
        with blaming(f"The builder of block {index}"), limit_threads(1):
            self.operator = as_operator(pickle.loads(pickled_builder)())

    def outline(self) -> Outline:
        G = self.operator
        sides = G._real_model, G._real_data, G._refuses_complex
        shapes = G.model_shape, G.data_shape
        return Outline(G._caption(), *shapes, G.dtype, G.real_linear, sides, G._trusted)

    def forward(self, models: Array) -> Array:
        return _on_columns(self.operator, models)

    def backward(self, data: Array) -> Array:
        return _on_columns(self.operator.H, data)

    def normal(self, models: Array) -> Array:
        return _on_columns(self._gram, models)

    @functools.cached_property
    def _gram(self) -> Operator:
        return self.operator.gram


def work_through(
    work: Callable[..., Any],
    combine: Callable[[Iterable[Any]], Any],
    threads: int,
    blocks: Sequence[Block],
    parts: Sequence[Sequence[Any]],
    *shared: Any,
) -> Any:
    """``combine`` of ``work(block, *its parts, *shared)`` for each block, on ``threads`` in all."""
    lanes = min(threads, len(blocks))

    def run(position: int) -> Any:
        own = [values[position] for values in parts]
        with blaming(blocks[position].name), limit_threads(threads // lanes):
            return work(blocks[position], *own, *shared)

    with ThreadPoolExecutor(lanes) as pool:
        return combine((map if lanes == 1 else pool.map)(run, range(len(blocks))))


def _on_columns(G: Operator, columns: Array) -> Array:
    count = columns.shape[1]
    if count == 1:
        return G._push(columns.reshape(G.model_shape)).reshape(-1, 1)
    return G._push(columns.reshape(*G.model_shape, count)).reshape(-1, count)
