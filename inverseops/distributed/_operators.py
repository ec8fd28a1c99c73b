"""The driver's handles on what the workers hold: single blocks, and Grams."""

from collections.abc import Callable

from ..core._arrays import Array
from ..core._operator import Operator
from ._block import Block, Outline
from ._placement import Parts, Placement


class OnColumns(Operator):
    """An operator whose products, single or batched, are each one round trip with flat columns."""

    _takes_batches = True

    def _on_columns(self, models: Array) -> Array:
        raise NotImplementedError

    def _adjoint_on_columns(self, data: Array) -> Array:
        raise NotImplementedError

    # An array that has come over the network may be read-only, hence the copies.

    def _matvec(self, model: Array) -> Array:
        data = self._on_columns(model.reshape(self.shape[1], -1))
        return data.reshape(self.data_shape + model.shape[len(self.model_shape) :]).copy()

    def _rmatvec(self, data: Array) -> Array:
        model = self._adjoint_on_columns(data.reshape(self.shape[0], -1))
        return model.reshape(self.model_shape + data.shape[len(self.data_shape) :]).copy()


class RemoteBlock(OnColumns):
    """One block by itself, which lets a failed dot test find the block at fault."""

    def __init__(self, placement: Placement, index: int, outline: Outline) -> None:
        super().__init__(
            outline.model_shape, outline.data_shape, outline.dtype, real_linear=outline.real_linear
        )
        self._placement, self._index, self._name = placement, index, outline.label
        self._real_model, self._real_data, self._refuses_complex = outline.real_sides

    def _on_columns(self, models: Array) -> Array:
        return self._placement.each(Block.forward, models, only=self._index)[0]

    def _adjoint_on_columns(self, data: Array) -> Array:
        return self._placement.each(Block.backward, data, only=self._index)[0]

    def _caption(self) -> str:
        return self._name


class ForeignBlock(RemoteBlock, native=False):
    """A block with products that this library did not write."""


class Gram(OnColumns):
    """The sum over the blocks of G of the Hermitian ``product(block, *its parts, models)``."""

    def __init__(
        self,
        G: Operator,
        placement: Placement,
        product: Callable[..., Array],
        parts: Parts = (),
    ) -> None:
        super().__init__(G.model_shape, G.model_shape, G.dtype, real_linear=G.real_linear)
        self._operands = (G,)
        self._placement, self._product, self._parts = placement, product, parts
        self._real_model = self._real_data = G._real_model
        self._refuses_complex = G._refuses_complex

    def _on_columns(self, models: Array) -> Array:
        return self._placement.total(self._product, models, parts=self._parts)

    def _adjoint_on_columns(self, data: Array) -> Array:
        return self._on_columns(data)

    def _norm_bound(self) -> float | None:
        bound = None if self._parts else self._operands[0]._norm_bound()
        return None if bound is None else bound**2

    def _caption(self) -> str:
        return f"{self._operands[0]._caption()}.gram"
