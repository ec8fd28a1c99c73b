"""Forward models that are only locally linear, and their algebra by the chain rule."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import (
    Array,
    Seed,
    as_array,
    as_generator,
    at_precision,
    is_complex,
    require_finite,
)
from ..core._foreign import as_operator, is_operator_like
from ..core._labels import by_names, is_labelled, named_grid
from ..core._operator import Operator
from ..core._parts import FunctionOperator, Identity
from ..core._probing import DOUBLE_EPSILON, SINGLE_EPSILON
from ..core._rewrites import as_scalar, as_summand
from ..core._shapes import Shape, ShapeLike, as_shape, shape_advice, shapes_meet
from ..core._stacks import BlockDiagonal, HStack, VStack, split_flat
from ..objective._inputs import on_shapes
from ._differences import by_differences
from ._taylor import TaylorTestReport, taylor_test


class Local(NamedTuple):
    """A forward model at one model. The Jacobian is built only if asked for."""

    data: Array
    jacobian: Callable[[], Operator]
    epsilon: float = DOUBLE_EPSILON  # This is the epsilon of the coarsest step that made the data.
    sketch: Callable[[], Array] | None = None  # This gives a rough Jacobian at half the cost.


class NonlinearOperator:
    """A differentiable map F from models to data: ``F(m)``, and ``F.jacobian(m)``.

    It composes (``@``), adds, scales and stacks with operators and with others of its kind, by the
    chain rule. `invert` and `gauss_newton` fit it to data.

    Parameters
    ----------
    forward : callable
        From an array of ``model_shape`` to one of ``data_shape``.
    jacobian : callable or None
        From a model to the derivative there, as anything that `as_operator` takes. A matrix has a
        row for each datum and a column for each unknown. With None it is found by finite
        differences, at one or two calls of ``forward`` for each unknown.
    model_shape, data_shape : int or tuple of int
    name : str, optional
        What expressions and error messages call it.

    Examples
    --------
    >>> import inverseops as iv
    >>> F = iv.NonlinearOperator(lambda m: m**2, lambda m: iv.Diagonal(2 * m), 2, 2)
    >>> F([3, 4]), F.jacobian([3, 4]) @ [1, 1]
    (array([ 9., 16.]), array([6., 8.]))
    """

    __array_ufunc__ = None  # This makes NumPy scalars and arrays defer to the methods below.

    _operands: tuple[NonlinearOperator, ...] = ()
    _known_derivative = True  # False where a user's code gives it
    # This is the default where corners in F keep a fit from doing better.
    _rtol: float | None = None
    _complex_model = False  # If this is true, a real start stands for a complex model.

    def __init__(
        self,
        forward: Callable[[Array], ArrayLike],
        jacobian: Callable[[Array], Any] | None,
        model_shape: ShapeLike,
        data_shape: ShapeLike,
        *,
        name: str = "NonlinearOperator",
    ) -> None:
        usable = jacobian is None or (callable(jacobian) and not is_operator_like(jacobian))
        if not (callable(forward) and usable):
            raise TypeError(
                "NonlinearOperator takes forward and jacobian first, as two functions of the "
                "model. To have the Jacobian derived, use from_jax or from_torch, or pass None."
            )
        self._declare(model_shape, data_shape, str(name))
        self._forward, self._jacobian, self._known_derivative = forward, jacobian, jacobian is None

    def _declare(self, model_shape: ShapeLike, data_shape: ShapeLike, name: str) -> None:
        self._model_shape = as_shape(model_shape, "model_shape")
        self._data_shape = as_shape(data_shape, "data_shape")
        self._name = name

    @property
    def model_shape(self) -> Shape:
        """The shape of the arrays that F takes."""
        return self._model_shape

    @property
    def data_shape(self) -> Shape:
        """The shape of the arrays that F returns."""
        return self._data_shape

    @property
    def shape(self) -> tuple[int, int]:
        """(number of data, number of unknowns), as for the Jacobian."""
        return math.prod(self.data_shape), math.prod(self.model_shape)

    def __call__(self, model: ArrayLike) -> Array:
        m = self._read(model)
        return at_precision(self._at(m).data, m.dtype)

    def jacobian(self, model: ArrayLike) -> Operator:
        """The derivative of F at a model.

        Parameters
        ----------
        model : array of ``model_shape``

        Returns
        -------
        Operator
            From ``model_shape`` to ``data_shape``.

        Examples
        --------
        >>> import inverseops as iv
        >>> iv.Exp(1).jacobian([0]).to_dense()
        array([[1.]])
        """
        return self._at(self._read(model)).jacobian()

    def taylor_test(self, model: ArrayLike, rng: Seed = None) -> TaylorTestReport:
        """Check that F(m + h v) − F(m) tends to h J v, and that J passes the dot test.

        Each unknown moves in proportion to its size, so units do not matter. With up to 24
        unknowns each is tested alone, and the diagnosis names the one at fault.

        Parameters
        ----------
        model : array of ``model_shape``
        rng : int or numpy.random.Generator, optional
            The source of the directions; by default they are the same every time.

        Returns
        -------
        TaylorTestReport
            Truthy when the test passed.

        References
        ----------
        Nocedal and Wright (2006), Numerical Optimization, section 8.1.

        Examples
        --------
        >>> import inverseops as iv
        >>> F = iv.NonlinearOperator(lambda m: m**2, lambda m: iv.Diagonal(4 * m), 1, 1)
        >>> F.taylor_test([3])
        Taylor test failed: ... The Jacobian is off by a factor 2: check the chain rule.
        """
        m = at_precision(self._read(model), float)
        here = self._at(m)
        require_finite(here.data, f"{self._caption()} at this model", "Test at another.")
        return taylor_test(
            self._data_at, m, here.data, here.jacobian(), here.epsilon, as_generator(rng)
        )

    # Inside the library

    def _read(self, model: ArrayLike) -> Array:
        if is_labelled(model):
            nodes = *self._all_nodes(), *self._layout()._all_nodes()
            model = by_names(model, named_grid(nodes, self.model_shape))
        m = np.atleast_1d(as_array(model, "The model"))
        if not shapes_meet(m.shape, self.model_shape):
            raise ValueError(
                f"{self._caption()} takes shape {self.model_shape}, not {m.shape}. "
                + shape_advice(m.shape, self.model_shape)
            )
        return m.reshape(self.model_shape).copy()

    def _at(self, m: Array) -> Local:
        """For a clean array of the exact shape, which nobody changes afterwards."""
        # The user's functions get a copy and their result is copied, so they may reuse either.
        data = self._forward(m.copy())
        if not (
            type(data) is np.ndarray and (data.shape, data.dtype) == (self._data_shape, m.dtype)
        ):
            data = self._read_result(data)
        epsilon = SINGLE_EPSILON if data.dtype.char in "fF" else DOUBLE_EPSILON
        data = (data if data.dtype == m.dtype else at_precision(data, m.dtype)).copy()
        if (jacobian := self._jacobian) is not None:
            return Local(data, lambda: self._checked(jacobian(m.copy())), epsilon)
        quotients = functools.partial(by_differences, self._data_at, m, data, epsilon)
        return Local(data, lambda: self._checked(quotients()), epsilon, lambda: quotients(True))

    def _read_result(self, returned: Any) -> Array:
        if returned is None:
            raise TypeError(f"The forward of {self._caption()} returned None: return the result.")
        data = np.atleast_1d(as_array(returned, f"The result of {self._caption()}"))
        if not shapes_meet(data.shape, self.data_shape):
            raise ValueError(
                f"{self._caption()} returned shape {data.shape} where it declares "
                f"{self.data_shape}. {shape_advice(data.shape, self.data_shape)}"
            )
        return data.reshape(self.data_shape)

    def _data_at(self, m: Array) -> Array | None:
        there = self._attempt(m)
        return there.data if isinstance(there, Local) else None

    def _checked(self, returned: Any) -> Operator:
        try:
            J = as_operator(returned)
        except (TypeError, ValueError) as error:
            raise type(error)(f"The Jacobian of {self._caption()} is unusable. {error}") from None
        if not (
            shapes_meet(J.model_shape, self.model_shape)
            and shapes_meet(J.data_shape, self.data_shape)
        ):
            advice = " Transpose it." * (J.shape[::-1] == self.shape)
            raise ValueError(
                f"The Jacobian of {self._caption()} must map {self.model_shape} to "
                f"{self.data_shape}, with a row for each datum, and it maps {J.model_shape} to "
                f"{J.data_shape}.{advice}"
            )
        return on_shapes(J, self.model_shape, self.data_shape)

    def _attempt(self, m: Array) -> Local | Exception:
        """For a trial model, which may lie where F is not defined: then, the reason."""
        try:
            with np.errstate(all="ignore"):
                there = self._at(m)
            require_finite(there.data, f"The result of {self._caption()}", "")
        except MemoryError:
            raise
        except Exception as error:
            return error
        return there

    def _first_step(self) -> NonlinearOperator:
        """The part of a chain that the model goes into."""
        return self._operands[1]._first_step() if isinstance(self, _Chain) else self

    def _all_nodes(self) -> Iterator[NonlinearOperator]:
        yield self
        for child in self._operands:
            yield from child._all_nodes()

    @property
    def _trusted(self) -> bool:
        """Whether this library wrote every derivative in the expression."""
        return all(node._known_derivative for node in self._all_nodes())

    def _layout(self) -> Operator:
        """A linear operator with F's shapes, name and named blocks. It is never applied."""
        return FunctionOperator(self, self, self.model_shape, self.data_shape, name=self._caption())

    def _caption(self) -> str:
        return self._name

    def __repr__(self) -> str:
        return f"{self._caption()}: {self.model_shape} -> {self.data_shape}, nonlinear"

    # Algebra

    def __matmul__(self, other: Any) -> NonlinearOperator:
        if not (isinstance(other, NonlinearOperator) or is_operator_like(other)):
            raise TypeError(
                f"{self._caption()} is nonlinear: call it, as F(m), to get the data. To put a "
                "matrix in front of it, write F @ Matrix(A)."
            )
        return _Chain(self, _lifted(other))

    def __rmatmul__(self, other: Any) -> NonlinearOperator:
        return _Chain(_lifted(other), self)

    def __add__(self, other: Any) -> NonlinearOperator:
        return _Sum(self, other)

    def __radd__(self, other: Any) -> NonlinearOperator:
        return self if isinstance(other, int) and other == 0 else _Sum(other, self)

    def __sub__(self, other: Any) -> NonlinearOperator:
        return self + -_summand(other)

    def __rsub__(self, other: Any) -> NonlinearOperator:
        return _Sum(other, -self)

    def __neg__(self) -> NonlinearOperator:
        return -1 * self

    def __mul__(self, factor: complex) -> NonlinearOperator:
        return _Chain(_Linear(as_scalar(factor) * Identity(self.data_shape)), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> NonlinearOperator:
        return self * (1 / as_scalar(divisor))


class _Linear(NonlinearOperator):
    """An operator, which is its own Jacobian."""

    def __init__(self, G: Operator) -> None:
        self._declare(G.model_shape, G.data_shape, G._caption())
        self._operator = G

    def _at(self, m: Array) -> Local:
        return Local(self._operator @ m, lambda: self._operator, self._operator._roundoff)

    def _layout(self) -> Operator:
        return self._operator


class _Chain(NonlinearOperator):
    """outer(inner(m))."""

    def __init__(self, outer: NonlinearOperator, inner: NonlinearOperator) -> None:
        name = f"{outer._caption()} @ {inner._caption()}"
        if not shapes_meet(outer.model_shape, inner.data_shape):
            raise ValueError(
                f"Cannot form {name}: the left takes shape {outer.model_shape} and the right "
                f"returns {inner.data_shape}. {shape_advice(inner.data_shape, outer.model_shape)}"
            )
        self._declare(inner.model_shape, outer.data_shape, name)
        self._operands = outer, inner
        self._complex_model = inner._complex_model

    def _at(self, m: Array) -> Local:
        outer, inner = self._operands
        first = inner._at(m)
        second = outer._at(first.data.reshape(outer.model_shape))
        return Local(
            second.data,
            lambda: second.jacobian() @ first.jacobian(),
            max(first.epsilon, second.epsilon),
        )

    def _layout(self) -> Operator:
        return self._operands[0]._layout() @ self._operands[1]._layout()

    def paths(self, model: ArrayLike) -> list[Array]:
        """The rays of the `BentRays` in this chain, at the slowness that ``model`` gives."""
        outer, inner = self._operands
        if _traces_rays(inner):
            return inner.paths(model)  # type: ignore[attr-defined]
        if not _traces_rays(outer):
            raise TypeError(f"{self._caption()} has no paths: it is no chain with BentRays in it.")
        return outer.paths(inner(model))  # type: ignore[attr-defined]


class _Sum(NonlinearOperator):
    def __init__(self, left: Any, right: Any) -> None:
        self._operands = _summand(left), _summand(right)
        total = self._layout()  # This checks the shapes.
        self._declare(total.model_shape, total.data_shape, f"({total._caption()})")
        self._complex_model = any(part._complex_model for part in self._operands)

    def _layout(self) -> Operator:
        return self._operands[0]._layout() + self._operands[1]._layout()

    def _at(self, m: Array) -> Local:
        first, second = (part._at(m.reshape(part.model_shape)) for part in self._operands)
        return Local(
            first.data.reshape(self.data_shape) + second.data.reshape(self.data_shape),
            lambda: first.jacobian() + second.jacobian(),
            max(first.epsilon, second.epsilon),
        )


class Stack(NonlinearOperator):
    """What `VStack`, `HStack` and `BlockDiagonal` give when a block is nonlinear."""

    def __init__(self, kind: type[VStack | HStack | BlockDiagonal], blocks: Any) -> None:
        self._kind, self._names = kind, list(blocks) if isinstance(blocks, Mapping) else None
        self._operands = tuple(map(_lifted, blocks.values() if self._names else blocks))
        layout = self._layout()
        self._declare(layout.model_shape, layout.data_shape, layout._caption())
        self._complex_model = any(block._complex_model for block in self._operands)

    def split(self, vector: ArrayLike, *side: Any, **named_side: Any) -> Any:
        """Copies of each block's part of a vector, as for the stack of linear operators."""
        return self._layout().split(vector, *side, **named_side)

    def _layout(self) -> Any:
        return self._stacked([block._layout() for block in self._operands])

    def _stacked(self, blocks: list[Operator]) -> Any:
        return self._kind(dict(zip(self._names, blocks, strict=True)) if self._names else blocks)

    def _at(self, m: Array) -> Local:
        shapes = [block.model_shape for block in self._operands]
        parts = [m.reshape(s) for s in shapes] if self._kind is VStack else split_flat(m, shapes)
        each = [block._at(part) for block, part in zip(self._operands, parts, strict=True)]
        flat = [local.data.ravel() for local in each]
        data = functools.reduce(np.add, flat) if self._kind is HStack else np.concatenate(flat)
        return Local(
            data.reshape(self.data_shape),
            lambda: self._stacked([local.jacobian() for local in each]),
            max(local.epsilon for local in each),
        )


def require_real(m: Array, F: NonlinearOperator) -> None:
    if is_complex(m):
        raise TypeError(f"{F._caption()} takes a real model, not a complex one: pass its .real.")


def _lifted(value: Any) -> NonlinearOperator:
    return value if isinstance(value, NonlinearOperator) else _Linear(as_operator(value))


def _summand(value: Any) -> NonlinearOperator:
    return value if isinstance(value, NonlinearOperator) else _Linear(as_summand(value))


def _traces_rays(F: NonlinearOperator) -> bool:
    return any(map(_traces_rays, F._operands)) if isinstance(F, _Chain) else hasattr(F, "paths")
