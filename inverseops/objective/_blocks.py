"""Named blocks: arguments given one for each, as arguments for the whole."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from ..core._arrays import Array, as_array, require_finite
from ..core._operator import Operator
from ..core._parts import Diagonal, Identity, Pad, Reshape
from ..core._shapes import Shape, shapes_meet
from ..core._stacks import named_blocks, split_copies
from ._inputs import on_shapes, read_bounds, read_model, read_sigma
from ._losses import L2
from ._terms import Loss, Prior, Term, WeightedSum, summands_of


class Part(NamedTuple):
    """Where a block lies in its flat vector."""

    name: Any
    shape: Shape
    start: int
    total: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    def selection(self) -> Operator:
        size = math.prod(self.shape)
        pad = Pad(size, [(self.start, self.total - self.span.stop)])
        return pad.H if self.shape == (size,) else Reshape(size, self.shape) @ pad.H

    def operator_of(self, loss: Loss) -> Operator:
        """The loss's operator, on the whole vector."""
        W = loss._operator_on(self.shape, f"the block {self.name!r}")
        weights = np.ones(()) if W is None else W._diagonal_form("identity")
        if weights is None or loss._grouped or not loss._radial:
            return (
                Identity(self.shape) if W is None else on_shapes(W, self.shape)
            ) @ self.selection()
        # Weights of zero elsewhere keep each unknown to itself, which the solvers can use.
        whole = np.zeros(self.total, weights.dtype)
        whole[self.span] = np.broadcast_to(
            weights, self.shape if W is None else W.model_shape
        ).ravel()
        return Diagonal(whole)


class Blocks:
    def __init__(self, G: Operator, side: Literal["model", "data"]) -> None:
        self.shapes, self._side, self._G = named_blocks(G, side) or {}, side, G

    def split(self, vector: Array) -> dict[Any, Array]:
        return dict(zip(self.shapes, split_copies(vector, list(self.shapes.values())), strict=True))

    def each(self, given: Mapping[Any, Any], argument: str) -> Iterator[tuple[Part, Any]]:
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
            yield Part(name, shape, start, total), given.get(name)
            start += math.prod(shape)

    def models(self, given: Any, argument: str) -> Any:
        """A block that was left out is zero."""
        if not isinstance(given, Mapping):
            return given
        return _joined(
            (
                part,
                read_model(
                    0 if values is None else values, part.shape, f"{argument}[{part.name!r}]", float
                ),
            )
            for part, values in self.each(given, argument)
        )

    def bounds(self, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        boxes = [(p, read_bounds(pair, p.shape, float)) for p, pair in self.each(given, "bounds")]
        return (
            _joined((part, -np.inf if box is None else box.lower) for part, box in boxes),
            _joined((part, np.inf if box is None else box.upper) for part, box in boxes),
        )

    def data(self, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        pairs = []
        for part, values in self.each(given, "d"):
            if values is None:
                raise ValueError(f"d has nothing for the block {part.name!r}. Each needs its data.")
            values = np.atleast_1d(as_array(values, name := f"d[{part.name!r}]"))
            if not shapes_meet(values.shape, part.shape):
                raise ValueError(f"{name} has shape {values.shape}, and G returns {part.shape}.")
            require_finite(values, name)
            pairs.append((part, values.reshape(part.shape)))
        return _joined(pairs)

    def batch(self, given: Mapping[Any, Any]) -> Array | None:
        """The data end to end, if every block has the same further axis of data sets."""
        pairs = [(part.shape, np.shape(values), values) for part, values in self.each(given, "d")]
        if any(found != (*shape, *(pairs[0][1][-1:] or [0])) for shape, found, _ in pairs):
            return None
        return np.concatenate([as_array(v, "d").reshape(-1, found[-1]) for _, found, v in pairs])

    def sigma(self, given: Any, misfit: Term) -> Any:
        """Counts carry their own errors, and every other block needs its sigma."""
        counted = [t._part for _, t in misfit._summands() if t._part and t._own_errors]
        if given is None and counted and len(counted) < len(self.shapes):
            given = {}
        if not isinstance(given, Mapping):
            return given
        pairs = []
        for part, values in self.each(given, "sigma"):
            if (values is None) != (part in counted):
                need = (
                    "needs a sigma, to be weighed against the others"
                    if values is None
                    else "is of counts, so it takes no sigma"
                )
                raise ValueError(f"The block {part.name!r} {need}.")
            pairs.append((part, 1.0 if values is None else read_sigma(values, part.shape)))
        return _joined(pairs)

    def term(self, given: Any, role: str) -> Any:
        """A model block that was left out has no penalty, and a data block has `L2`."""
        if not isinstance(given, Mapping):
            return given
        summands: list[tuple[float, Loss | Prior]] = []
        for part, term in self.each(given, role):
            term = L2() if term is None and role == "misfit" else term
            for weight, each in () if term is None else summands_of(term, f"{role}[{part.name!r}]"):
                summands.append((weight, placed := copy.copy(each)))
                placed._part = part
        plain = all(w == 1 and type(t) is L2 and t._operator is None for w, t in summands)
        if role == "misfit" and plain and len(summands) == len(self.shapes):
            return L2()
        return WeightedSum(summands)


def _joined(pairs: Any) -> Array:
    return np.concatenate([np.broadcast_to(values, part.shape).ravel() for part, values in pairs])
