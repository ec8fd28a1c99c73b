"""Operators built from blocks."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ._algebra import Adjoint, Composite, Product, Sum, total
from ._arrays import Array, as_array
from ._foreign import as_operator, is_operator_like
from ._operator import Basis, Operator, is_nonlinear, late
from ._parts import Diagonal, Identity, RealPart
from ._shapes import Shape, require_option, shape_advice, shapes_meet


class _Stack(Composite):
    """Blocks that either share a side or lie end to end along it."""

    def __new__(cls, ops: Any = (), *arguments: Any, **keywords: Any) -> Any:
        """A stack with a nonlinear block is a `NonlinearOperator`."""
        stack = super().__new__(cls)
        if cls not in (VStack, HStack, BlockDiagonal):
            return stack
        if isinstance(ops, Iterator):  # it can be read only once, so __init__ gets it from here
            ops = stack._unpacked = list(ops)
        blocks = ops.values() if isinstance(ops, Mapping) else ops
        if isinstance(blocks, Iterable) and not is_operator_like(ops):
            return late.nonlinear_stack(cls, ops) if any(map(is_nonlinear, blocks)) else stack
        return stack

    def __init__(self, ops: Iterable[Any], stacks_model: bool, stacks_data: bool) -> None:
        ops = vars(self).pop("_unpacked", ops)
        self._names = list(ops) if isinstance(ops, Mapping) else None
        if isinstance(ops, Mapping):
            ops = list(ops.values())
        if is_operator_like(ops) or not (blocks := [as_operator(op) for op in ops]):
            raise ValueError(f"{type(self).__name__} takes a list of one or more operators.")
        self._stacks_model, self._stacks_data = stacks_model, stacks_data
        self._model_shapes = [block.model_shape for block in blocks]
        self._data_shapes = [block.data_shape for block in blocks]
        super().__init__(
            blocks,
            self._side(blocks, "model_shape", stacks_model),
            self._side(blocks, "data_shape", stacks_data),
        )
        self._real_model = all(block._real_model for block in blocks)
        self._real_data = all(block._real_data for block in blocks)
        self._refuses_complex = self._real_model and any(b._refuses_complex for b in blocks)

    def _split(self, vector: ArrayLike, shapes: Sequence[Shape]) -> Any:
        parts = split_copies(vector, shapes)
        return parts if self._names is None else dict(zip(self._names, parts, strict=True))

    def _side(self, blocks: list[Operator], side: str, stacked: bool) -> Shape:
        shapes = [getattr(block, side) for block in blocks]
        if stacked:
            return (sum(math.prod(shape) for shape in shapes),)
        shared = max(shapes, key=len)
        for index, shape in enumerate(shapes):
            if not shapes_meet(shape, shared):
                raise ValueError(
                    f"The blocks of {type(self).__name__} must share one {side}, but block {index} "
                    f"({blocks[index]._caption()}) has {shape} and block {shapes.index(shared)} "
                    f"has {shared}. {shape_advice(shape, shared)}"
                )
        return shared

    def _matvec(self, model: Array) -> Array:
        return self._blockwise(model, adjoint=False)

    def _rmatvec(self, data: Array) -> Array:
        return self._blockwise(data, adjoint=True)

    def _blockwise(self, values: Array, adjoint: bool) -> Array:
        batch = values.shape[len(self.data_shape if adjoint else self.model_shape) :]
        products = [block._pull if adjoint else block._push for block in self._operands]
        shapes = self._data_shapes if adjoint else self._model_shapes
        if self._stacks_data if adjoint else self._stacks_model:
            parts = split_flat(values, shapes)
        else:
            parts = [values.reshape(shape + batch) for shape in shapes]
        results = (product(part) for product, part in zip(products, parts, strict=True))
        if self._stacks_model if adjoint else self._stacks_data:
            return np.concatenate([result.reshape(-1, *batch) for result in results])
        return total(results, (self.model_shape if adjoint else self.data_shape) + batch)

    def _stored_columns(self, which: Any) -> Array | None:
        blocks = self._operands
        if self._stacks_model == self._stacks_data or any(A.real_linear for A in blocks):
            return None
        if any(A._stored_columns(slice(1)) is None for A in blocks):
            return None
        if self._stacks_data:
            return np.vstack([A._stored_columns(which) for A in blocks])  # type: ignore[misc]
        wanted, ends = np.arange(self.shape[1])[which], np.cumsum([A.shape[1] for A in blocks])
        columns = np.empty((self.shape[0], len(wanted)), self.dtype)
        for A, end in zip(blocks, ends, strict=True):
            if (inside := (end - A.shape[1] <= wanted) & (wanted < end)).any():
                columns[:, inside] = A._stored_columns(wanted[inside] - end + A.shape[1])
        return columns

    def _norm_bound(self) -> float | None:
        combine = max if self._stacks_model and self._stacks_data else lambda b: math.hypot(*b)
        return self._from_all(lambda block: block._norm_bound(), combine)

    def _caption(self) -> str:
        labels = [block._caption() for block in self._operands[:4]]
        return f"{type(self).__name__}([{', '.join(labels)}{', ...' * (len(self._operands) > 4)}])"


class VStack(_Stack):
    """[A; B; ...]: one model, and the data of each block laid end to end.

    Parameters
    ----------
    ops : list or dict of operators
        A dict names the blocks. `split` then gives a dict, and a solver takes ``d``, ``sigma`` and
        ``misfit`` as dicts.

    Examples
    --------
    >>> import inverseops as iv
    >>> G = iv.VStack([iv.Identity(2), [[1, 1]]])
    >>> G.split(G @ [3, 4])
    [array([3., 4.]), array([7.])]
    """

    def __init__(self, ops: Iterable[Any]) -> None:
        super().__init__(ops, stacks_model=False, stacks_data=True)

    def split(self, vector: ArrayLike) -> Any:
        """Copies of each block's part of a data vector, in that block's ``data_shape``."""
        return self._split(vector, self._data_shapes)

    def _gram_form(self) -> Operator:
        grams = [block.gram for block in self._operands]
        return Sum(grams, self.model_shape, self.model_shape)

    def _sparse_form(self) -> scipy.sparse.sparray | None:
        return self._from_all(lambda block: block._sparse_form(), scipy.sparse.vstack)

    def _gram_spectrum(self, basis: Basis) -> Array | None:
        return self._from_spectra(lambda block: block._gram_spectrum(basis), sum)

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        return self._from_spectra(lambda block: block._approximate_gram_spectrum(basis), sum)


class HStack(_Stack):
    """[A, B, ...]: the models of each block laid end to end, and their data added.

    Parameters
    ----------
    ops : list or dict of operators
        A dict names the blocks. `split` and ``Result.parts`` then give dicts, and a solver takes
        ``penalty``, ``bounds``, ``reference``, ``start`` and ``mu`` as dicts.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.HStack([iv.Identity(2), [[10], [20]]]) @ [1, 2, 1]
    array([11., 22.])
    """

    def __init__(self, ops: Iterable[Any]) -> None:
        super().__init__(ops, stacks_model=True, stacks_data=False)

    def split(self, vector: ArrayLike) -> Any:
        """Copies of each block's part of a model vector, in that block's ``model_shape``."""
        return self._split(vector, self._model_shapes)

    def _sparse_form(self) -> scipy.sparse.sparray | None:
        return self._from_all(lambda block: block._sparse_form(), scipy.sparse.hstack)


class BlockDiagonal(_Stack):
    """diag(A, B, ...): each block maps its own part of the model to its own part of the data.

    Parameters
    ----------
    ops : list or dict of operators
        A dict names the blocks of the model, as in `HStack`, and of the data, as in `VStack`.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.BlockDiagonal([iv.Identity(1), [[1, 1]]]) @ [1, 2, 3]
    array([1., 5.])
    """

    def __init__(self, ops: Iterable[Any]) -> None:
        super().__init__(ops, stacks_model=True, stacks_data=True)

    def split(self, vector: ArrayLike, side: Literal["model", "data"] | None = None) -> Any:
        """Copies of each block's shaped part of a model or data vector.

        ``side`` is needed only when the length of the vector does not tell which it is.
        """
        if side is None:
            if self.shape[0] == self.shape[1] and self._model_shapes != self._data_shapes:
                raise ValueError(
                    "Models and data have the same length here but split differently: pass "
                    "side='model' or side='data'."
                )
            side = "model" if np.shape(vector)[:1] == self.model_shape else "data"
        require_option(side, ("model", "data"), "side")
        return self._split(vector, self._model_shapes if side == "model" else self._data_shapes)

    def _gram_form(self) -> Operator:
        return BlockDiagonal([block.gram for block in self._operands])

    def _sparse_form(self) -> scipy.sparse.sparray | None:
        return self._from_all(lambda block: block._sparse_form(), scipy.sparse.block_diag)


class Kronecker(Composite):
    """A ⊗ B, as ``numpy.kron``: A acts on the leading axes of the model and B on the rest.

    Parameters
    ----------
    A, B : operator or matrix

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.Kronecker([[1, 1]], iv.Identity(2)) @ [[1, 2], [10, 20]]
    array([[11., 22.]])
    """

    def __init__(self, A: Any, B: Any) -> None:
        A, B = as_operator(A), as_operator(B)
        super().__init__([A, B], A.model_shape + B.model_shape, A.data_shape + B.data_shape)
        self._take_real_sides_from_chain()

    def _matvec(self, model: Array) -> Array:
        (A, B), batch = self._operands, model.shape[len(self.model_shape) :]
        middle = model.reshape(A.shape[1], *B.model_shape, -1)
        middle = middle if type(B) is Identity else _along_second(B._push, middle)
        return A._push(middle.reshape(*A.model_shape, -1)).reshape(self.data_shape + batch)

    def _rmatvec(self, data: Array) -> Array:
        (A, B), batch = self._operands, data.shape[len(self.data_shape) :]
        middle = A._pull(data.reshape(*A.data_shape, -1)).reshape(A.shape[1], *B.data_shape, -1)
        middle = middle if type(B) is Identity else _along_second(B._pull, middle)
        return middle.reshape(self.model_shape + batch)

    def _gram_form(self) -> Operator | None:
        return None if self.real_linear else Kronecker(*(part.gram for part in self._operands))

    def _norm_bound(self) -> float | None:
        return self._from_all(lambda part: part._norm_bound(), math.prod)

    def _sparse_form(self) -> scipy.sparse.sparray | None:
        return self._from_all(
            lambda part: part._sparse_form(), lambda pair: scipy.sparse.kron(*pair)
        )

    def _diagonal_form(self, basis: Basis) -> Array | None:
        return self._from_all(lambda part: part._diagonal_form(basis), _outer)

    def _gram_spectrum(self, basis: Basis) -> Array | None:
        return self._from_all(lambda part: part._gram_spectrum(basis), _outer)

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        return self._from_all(lambda part: part._approximate_gram_spectrum(basis), _outer)

    def _caption(self) -> str:
        return f"Kronecker({', '.join(part._caption() for part in self._operands)})"


def split_flat(vector: Array, shapes: Sequence[Shape]) -> list[Array]:
    """Views of the consecutive parts of ``vector``; a second axis is kept as a batch."""
    ends = itertools.accumulate(math.prod(shape) for shape in shapes)
    return [
        vector[end - math.prod(shape) : end].reshape(shape + vector.shape[1:])
        for end, shape in zip(ends, shapes, strict=True)
    ]


def split_copies(vector: ArrayLike, shapes: Sequence[Shape]) -> list[Array]:
    array = as_array(vector, "The vector to split")
    size = sum(math.prod(shape) for shape in shapes)
    if array.shape[:1] != (size,):
        raise ValueError(f"split takes the stacked side, of shape ({size},), not {array.shape}.")
    return split_flat(array.copy(), shapes)


def _along_second(product: Callable[[Array], Array], values: Array) -> Array:
    """A batched product on the axes between the first and the last, which come back flat."""
    count, *shape, batch = values.shape
    columns = np.ascontiguousarray(np.moveaxis(values, 0, -2)).reshape(*shape, -1)
    result = product(columns).reshape(-1, count, batch)
    return np.ascontiguousarray(result.swapaxes(0, 1))


def _outer(pair: list[Array]) -> Array:
    return np.multiply.outer(*pair)


def stack_along(G: Operator, side: str) -> tuple[_Stack, str] | None:
    """The stack whose blocks lie end to end along that side of G, and its own side that does."""
    if isinstance(G, _Stack) and getattr(G, f"_stacks_{side}"):
        return G, side
    if isinstance(G, Adjoint):
        return stack_along(G._inner, "data" if side == "model" else "model")
    parts = () if isinstance(G, Kronecker) else G._operands
    if isinstance(G, Product):  # Only the outermost factor on that side counts, past any weights.
        parts = parts[::-1] if side == "model" else parts
        parts = tuple(A for A in parts if type(A) not in (Diagonal, RealPart))[:1]
    alike = (A for A in parts if A.shape[side == "model"] == G.shape[side == "model"])
    found = filter(None, (stack_along(A, side) for A in alike))
    return min(found, key=lambda pair: pair[0]._names is None, default=None)


def named_blocks(G: Operator, side: str) -> dict[Any, Shape] | None:
    """The names and shapes of the blocks along that side of G, if a stack there names them."""
    if (found := stack_along(G, side)) is None or (names := found[0]._names) is None:
        return None
    return dict(zip(names, getattr(found[0], f"_{found[1]}_shapes"), strict=True))


def require_same_order(operators: Iterable[Operator]) -> None:
    """Refuse operators on one model in which a named block does not keep its place.

    Products match blocks by position, so one name would otherwise stand for two unknowns.
    """
    operators = list(operators)
    meetings: list[list[tuple[Operator, Any]]] = [[(A, "model") for A in operators]]
    for node in (node for A in operators for node in A._all_nodes()):
        parts = node._operands
        if isinstance(node, Product):
            meetings += [[(A, "model"), (B, "data")] for A, B in itertools.pairwise(parts)]
        elif isinstance(node, Sum | _Stack):
            shared = [s for s in ("model", "data") if not getattr(node, f"_stacks_{s}", False)]
            meetings += [[(A, side) for A in parts] for side in shared]
    for meeting in meetings:
        orders = {tuple(names) for A, side in meeting if (names := named_blocks(A, side))}
        for first, second in itertools.combinations(orders, 2):
            if any(name in second and second.index(name) != k for k, name in enumerate(first)):
                raise ValueError(
                    f"The same blocks are named in two orders, {list(first)} and {list(second)}, "
                    "and operators match them by position. Write every dict in the same order."
                )
