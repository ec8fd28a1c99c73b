"""Arguments that are given block by block, or column by column, as arguments for the whole."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from ..core._arrays import Array, as_array, require_finite
from ..core._operator import Operator
from ..core._parts import Identity
from ..core._shapes import Shape, shapes_meet
from ..core._stacks import named_blocks, split_copies
from ._inputs import on_shapes, read_bounds, read_model, read_sigma
from ._losses import L2
from ._pieces import NamedBlock, Piece
from ._terms import summands_of


class Summand(NamedTuple):
    """weight · term, on one named block or on the whole."""

    weight: float
    term: Any
    block: NamedBlock | None = None

    @property
    def name(self) -> Any:
        return self.block and self.block.name

    def piece(self, shape: Shape, subject: str) -> Piece:
        """For a loss, where the whole has this shape and error messages call it ``subject``."""
        if self.block is not None:
            shape, subject = self.block.shape, f"the block {self.block.name!r}"
        W = self.term._operator_on(shape, subject)
        return Piece.on(self.block, self.term, self.weight, on_shapes(W or Identity(shape), shape))


class Blocks:
    """The named blocks along one side of G."""

    def __init__(self, G: Operator, side: Literal["model", "data"]) -> None:
        self.shapes, self._side, self._G = named_blocks(G, side) or {}, side, G
        self.shape = G.model_shape if side == "model" else G.data_shape

    def split(self, vector: Array) -> dict[Any, Array]:
        return dict(zip(self.shapes, split_copies(vector, list(self.shapes.values())), strict=True))

    def each(self, given: Mapping[Any, Any], argument: str) -> Iterator[tuple[NamedBlock, Any]]:
        """Every block with what was given for it, which is None if it was left out."""
        if not self.shapes:
            stack = "HStack" if self._side == "model" else "VStack"
            raise ValueError(
                f"{argument} is a dict, but {self._G._caption()} has no named {self._side} blocks. "
                f"Name them: {stack}({{'first': A, 'second': B}})."
            )
        if unknown := [name for name in given if name not in self.shapes]:
            raise ValueError(
                f"{argument} names the block {unknown[0]!r}, and the {self._side} blocks are "
                f"{', '.join(map(repr, self.shapes))}."
            )
        start, total = 0, sum(map(math.prod, self.shapes.values()))
        for name, shape in self.shapes.items():
            yield NamedBlock(name, shape, start, total), given.get(name)
            start += math.prod(shape)

    def by_column(self, given: Any, count: int, shape: Shape | None = None) -> list[Any] | None:
        """An argument for each of ``count`` data sets, if it or a value in it has their axis."""
        if isinstance(given, Mapping):
            found = {
                name: self.by_column(value, count, self.shapes.get(name) if shape is None else ())
                for name, value in given.items()
            }
            own = {name: columns for name, columns in found.items() if columns}
            return [
                {**given, **{k: v[j] for k, v in own.items()}} for j in range(count) if own
            ] or None
        shape, sizes = self.shape if shape is None else shape, np.shape(given)
        if len(sizes) != len(shape) + 1 or sizes[-1] != count:
            return None
        return [c.item() if c.size == 1 else c for c in np.moveaxis(np.asarray(given), -1, 0)]

    def model(self, given: Any, argument: str, precision: Any) -> Array | None:
        """A block that was left out is zero."""
        if isinstance(given, Mapping):
            given = _joined(
                (b, read_model(0 if v is None else v, b.shape, f"{argument}[{b.name!r}]", float))
                for b, v in self.each(given, argument)
            )
        return read_model(given, self.shape, argument, precision)

    def bounds(self, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        boxes = [(b, read_bounds(pair, b.shape, float)) for b, pair in self.each(given, "bounds")]
        return (
            _joined((block, -np.inf if box is None else box.lower) for block, box in boxes),
            _joined((block, np.inf if box is None else box.upper) for block, box in boxes),
        )

    def data(self, given: Any) -> Any:
        """The data end to end. If every block has the same further axis, it is kept."""
        if not isinstance(given, Mapping):
            return given
        pairs = list(self.each(given, "d"))
        last = np.shape(pairs[0][1])[-1:]
        if last and all(np.shape(values) == block.shape + last for block, values in pairs):
            return np.concatenate([as_array(v, "d").reshape(-1, *last) for _, v in pairs])
        parts = []
        for block, values in pairs:
            if values is None:
                raise ValueError(f"d has nothing for the block {block.name!r}. Each needs data.")
            values = np.atleast_1d(as_array(values, name := f"d[{block.name!r}]"))
            if not shapes_meet(values.shape, block.shape):
                raise ValueError(f"{name} has shape {values.shape}, and G returns {block.shape}.")
            require_finite(values, name)
            parts.append(values.ravel())
        return np.concatenate(parts)

    def sigma(self, given: Any, counts: list[NamedBlock]) -> Any:
        """The blocks of ``counts`` carry their own errors, and every other needs its sigma."""

        def stray(whole: Array, block: NamedBlock) -> bool:
            """Whether the user has given a block of counts a sigma, and meant it."""
            return (whole[block.span] != 1).any() if whole.ndim else len(counts) == len(self.shapes)

        if counts and not isinstance(given, Mapping):
            whole = None if given is None else read_sigma(given, self.shape)
            given = {
                block.name: whole[block.span] if whole.ndim else whole
                for block, _ in self.each({}, "sigma")
                if whole is not None and (block not in counts or stray(whole, block))
            }
        if not isinstance(given, Mapping):
            return given
        pairs = []
        for block, values in self.each(given, "sigma"):
            if values is None and block not in counts:
                raise ValueError(
                    f"The block {block.name!r} needs a sigma, to be weighed against the others."
                )
            if values is not None and block in counts:
                raise ValueError(f"The block {block.name!r} is of counts, so it takes no sigma.")
            pairs.append((block, 1.0 if values is None else read_sigma(values, block.shape)))
        return _joined(pairs)

    def summands(self, given: Any, role: str) -> list[Summand]:
        """A model block that was left out has no penalty, and a data block has `L2`."""
        if not isinstance(given, Mapping):
            return [Summand(*pair) for pair in summands_of(given, role)]
        return [
            Summand(*pair, block)
            for block, term in self.each(given, role)
            if term is not None or role == "misfit"
            for pair in summands_of(L2() if term is None else term, f"{role}[{block.name!r}]")
        ]


def _joined(pairs: Any) -> Array:
    return np.concatenate([np.broadcast_to(values, block.shape).ravel() for block, values in pairs])
