"""The base class: the contract that every operator keeps, checked once at the boundary."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from types import SimpleNamespace
from typing import Any, ClassVar, Literal, TypeAlias, TypeVar, overload

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike

from . import _boundary, _display, _probing
from ._arrays import Array, Seed, at_precision
from ._overrides import drop_stale_structure
from ._report import DotTestReport
from ._scipy import SciPyProtocol
from ._shapes import Shape, ShapeLike, as_shape

Value = TypeVar("Value")
Basis: TypeAlias = Literal["identity", "dft", "dct"]

# The functions behind the algebra and the conversions. They subclass Operator, so it cannot import
# them; `inverseops._wiring` puts them here.
late = SimpleNamespace()


def is_nonlinear(value: Any) -> bool:
    """Whether ``value`` is a `NonlinearOperator`, whose own methods then do the algebra."""
    return isinstance(value, late.NonlinearOperator)


class Operator(SciPyProtocol):
    """A linear map G from models to data, known only by its products.

    A subclass calls ``super().__init__`` and writes ``_matvec(model)`` and ``_rmatvec(data)``,
    which receive and return arrays of exactly ``model_shape`` and ``data_shape``. The methods
    listed under "Declared structure" in the manual are optional and only make things faster.

    Parameters
    ----------
    model_shape, data_shape : int or tuple of int
    dtype : dtype
        Whether the coefficients are real or complex. Precision follows the input.
    real_linear : bool
        True if G is linear over the reals only. Its adjoint is then taken under Re⟨·,·⟩.

    Examples
    --------
    >>> import numpy as np, inverseops as iv
    >>> class RunningSum(iv.Operator):
    ...     def __init__(self, n):
    ...         super().__init__(n, n)
    ...     def _matvec(self, model):
    ...         return np.cumsum(model)
    ...     def _rmatvec(self, data):
    ...         return np.cumsum(data[::-1])[::-1]
    >>> RunningSum(3) @ [1, 2, 3]
    array([1., 3., 6.])
    >>> bool(RunningSum(3).dot_test())
    True
    """

    __array_ufunc__ = None  # makes NumPy scalars and arrays defer to the methods below

    # Products that this library wrote never touch their input and return a fresh C-ordered array
    # of the input's precision. All others run behind a guard that makes it so.
    _native: ClassVar[bool] = False
    _takes_batches: ClassVar[bool] = False  # a native _matvec serves for _matmat too
    _batches_hold: ClassVar[bool] = True  # False where _matmat belongs to an overridden product
    _operands: tuple[Operator, ...] = ()
    _adjoint_of: Operator | None = None
    _isometry = False  # GᴴG = I
    _real_model: Any = _probing.RealSideFlag()  # G ignores Im m, and Gᴴ returns real arrays
    _real_data: Any = _probing.RealSideFlag()  # G returns real arrays
    _refuses_complex: Any = _probing.RealSideFlag()  # a complex model is the caller's mistake

    def __init_subclass__(cls, native: bool | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._native = cls.__module__.startswith("inverseops.") if native is None else native
        if not cls._native:
            drop_stale_structure(cls, Operator)
        elif cls._takes_batches:
            cls._matmat, cls._rmatmat = cls._matvec, cls._rmatvec  # type: ignore[assignment]

    def __init__(
        self,
        model_shape: ShapeLike,
        data_shape: ShapeLike,
        dtype: DTypeLike = float,
        *,
        real_linear: bool = False,
    ) -> None:
        self.__model_shape = as_shape(model_shape, "model_shape")
        self.__data_shape = as_shape(data_shape, "data_shape")
        self.__shape = math.prod(self.__data_shape), math.prod(self.__model_shape)
        self.__dtype = np.dtype(complex if np.dtype(dtype).kind == "c" else float)
        self.__real_linear = bool(real_linear)
        self.__cache: dict[Hashable, Any] = {}

    @property
    def model_shape(self) -> Shape:
        """The shape of the arrays that G takes."""
        return self.__model_shape

    @property
    def data_shape(self) -> Shape:
        """The shape of the arrays that G returns."""
        return self.__data_shape

    @property
    def shape(self) -> tuple[int, int]:
        """(number of data, number of unknowns), as for a matrix."""
        return self.__shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """float64 for real coefficients and complex128 for complex ones."""
        return self.__dtype

    @property
    def real_linear(self) -> bool:
        """Whether G is linear over the reals only, as `RealDFT` and `RealPart` are."""
        return self.__real_linear

    # What a subclass writes

    def _matvec(self, model: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define _matvec(self, model).")

    def _rmatvec(self, data: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define _rmatvec(self, data).")

    # Declared structure

    def _matmat(self, models: Array) -> Array:
        """G on ``model_shape + (k,)``."""
        return _boundary.one_at_a_time(self._push, models)

    def _rmatmat(self, data: Array) -> Array:
        """Gᴴ on ``data_shape + (k,)``."""
        return _boundary.one_at_a_time(self._pull, data)

    def _gram_form(self) -> Operator | None:
        """GᴴG, where that is cheaper than two products."""
        return None

    def _norm_bound(self) -> float | None:
        """An upper bound on the 2-norm."""
        return 1.0 if self._isometry else None

    def _sparse_form(self) -> scipy.sparse.sparray | None:
        """The matrix, where it is sparse and can be built without probing."""
        return None

    _picks = ""  # It is "in order" or "some" if each entry of the data is one of the model, scaled.

    def _stored_columns(self, which: Any) -> Array | None:
        """Those columns, where a dense matrix on hand spares their products. Not to be changed."""
        return None

    def _sparse_columns(self, which: Array) -> Any:
        """Those columns as a sparse matrix, where they cost only their own entries."""
        return None

    def _diagonal_form(self, basis: Basis) -> Array | None:
        """λ such that G = Bᴴ diag(λ) B exactly, for the orthonormal transform B over all axes.

        λ has the model's number of axes, and length 1 along those where it is constant.
        """
        return None

    def _gram_spectrum(self, basis: Basis) -> Array | None:
        """As `_diagonal_form`, for GᴴG."""
        if self._isometry:
            return np.ones((1,) * len(self.model_shape))
        spectrum = self._diagonal_form(basis)
        return None if spectrum is None else (spectrum * spectrum.conj()).real

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        """As `_gram_spectrum`, but it need hold only roughly: it serves as a preconditioner."""
        return self._gram_spectrum(basis)

    # Products

    @overload
    def __matmul__(self, other: Operator) -> Operator: ...
    @overload
    def __matmul__(self, other: Array) -> Array: ...
    @overload
    def __matmul__(self, other: Any) -> Any: ...
    def __matmul__(self, other: Any) -> Any:
        if type(other) is not np.ndarray:
            if is_nonlinear(other):
                return NotImplemented
            if late.is_operator_like(other):
                return late.compose(self, late.as_operator(other))
        return _boundary.apply(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        if not late.is_operator_like(other) and np.ndim(other) == 1:
            return self.T @ other
        return late.compose(late.as_operator(other), self)

    def matvec(self, model: ArrayLike) -> Array:
        """G m as a flat vector, in SciPy's convention."""
        return _boundary.apply_flat(self, model)

    def rmatvec(self, data: ArrayLike) -> Array:
        """Gᴴ d as a flat vector, in SciPy's convention."""
        return _boundary.apply_flat(self, data, adjoint=True)

    def matmat(self, models: ArrayLike) -> Array:
        """G on each column, in SciPy's convention."""
        return _boundary.apply_to_columns(self, models)

    def rmatmat(self, data: ArrayLike) -> Array:
        """Gᴴ on each column, in SciPy's convention."""
        return _boundary.apply_to_columns(self, data, adjoint=True)

    # Products inside the library: a clean array of the exact shape in, a fresh one out. A batch
    # has one more axis, at the end.

    def _push(self, model: Array) -> Array:
        if self._native and (self._takes_batches or model.ndim == len(self.__model_shape)):
            return self._matvec(model)
        return self.__product("matvec", "matmat", model, self.model_shape, self.data_shape)

    def _pull(self, data: Array) -> Array:
        if self._native and (self._takes_batches or data.ndim == len(self.__data_shape)):
            return self._rmatvec(data)
        return self.__product("rmatvec", "rmatmat", data, self.data_shape, self.model_shape)

    def __product(self, one: str, many: str, values: Array, given: Shape, returned: Shape) -> Array:
        batch = values.shape[len(given) :]
        product = getattr(type(self), f"_{many if batch else one}")
        if batch and (not self._batches_hold or product is getattr(Operator, f"_{many}")):
            return getattr(Operator, f"_{many}")(self, values)
        product = getattr(self, f"_{many if batch else one}")
        if self._native:
            return product(values)
        return _boundary.guarded(self, product, values, returned + batch, many if batch else one)

    # Algebra

    @property
    def H(self) -> Operator:
        """The adjoint Gᴴ."""
        if self._adjoint_of is not None:
            return self._adjoint_of
        adjoint = self._make_adjoint()
        if adjoint is not self:
            adjoint._adjoint_of = self
        return adjoint

    @property
    def T(self) -> Operator:
        """The transpose, without conjugation."""
        return self.H.conj()

    @property
    def gram(self) -> Operator:
        """GᴴG."""
        return self._gram_form() or late.compose(self.H, self)

    def conj(self) -> Operator:
        """The operator with conjugated coefficients."""
        return late.conjugate(self)

    def _make_adjoint(self) -> Operator:
        """``self`` or a new operator, never another one that already exists."""
        return late.Adjoint(self)

    def __add__(self, other: Any) -> Operator:
        return NotImplemented if is_nonlinear(other) else late.add(self, late.as_summand(other))

    def __radd__(self, other: Any) -> Operator:
        if isinstance(other, int) and other == 0:  # where the built-in sum() starts
            return self
        return late.add(late.as_summand(other), self)

    def __sub__(self, other: Any) -> Operator:
        return NotImplemented if is_nonlinear(other) else self + -late.as_summand(other)

    def __rsub__(self, other: Any) -> Operator:
        return late.as_summand(other) - self

    def __neg__(self) -> Operator:
        return late.scale(-1.0, self)

    def __mul__(self, factor: complex) -> Operator:
        return late.scale(late.as_scalar(factor), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> Operator:
        return late.scale(1 / late.as_scalar(divisor), self)

    def __pow__(self, exponent: int) -> Operator:
        return late.power(self, exponent)

    # Other forms

    def to_dense(self) -> Array:
        """The matrix as an array. Raises ``MemoryError`` at once if it cannot fit."""
        return late.to_dense(self)

    def to_sparse(self) -> scipy.sparse.csr_array:
        """The matrix as a sparse array."""
        return late.to_sparse(self)

    def to_pylops(self) -> Any:
        """The same map as a PyLops operator."""
        return late.to_pylops(self)

    def to_scipy(self) -> Any:
        """The same map as a plain SciPy ``LinearOperator``, whose ``@`` and ``*`` are flat.

        G itself is a ``LinearOperator``, but ``G @ x`` has ``data_shape``. Use this where that has
        several axes and SciPy needs a flat result, as ``lsq_linear`` does.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator

        Examples
        --------
        >>> import inverseops as iv
        >>> iv.Identity((2, 2)).to_scipy() @ [1, 2, 3, 4]
        array([1., 2., 3., 4.])
        """
        return late.to_scipy(self)

    def to_jax(self) -> Callable[[Any], Any]:
        """G as a JAX function, for ``jit``, ``grad``, ``jvp`` and ``vmap``.

        Its gradient is our adjoint. The products run on the CPU, in the precision of the input.

        Returns
        -------
        callable
            From ``model_shape`` to ``data_shape``; one more axis at the end is a batch.

        Examples
        --------
        >>> import jax, inverseops as iv  # doctest: +SKIP
        >>> f = iv.Diagonal([2, 3]).to_jax()  # doctest: +SKIP
        >>> jax.grad(lambda m: f(m).sum())(jax.numpy.ones(2))  # doctest: +SKIP
        Array([2., 3.], dtype=float32)
        """
        return late.to_jax(self)

    def to_torch(self) -> Callable[[Any], Any]:
        """G as a differentiable PyTorch function of tensors on the CPU.

        Its gradient is our adjoint, and the products have the precision of the input.

        Returns
        -------
        callable
            From ``model_shape`` to ``data_shape``; one more axis at the end is a batch.

        Examples
        --------
        >>> import torch, inverseops as iv  # doctest: +SKIP
        >>> m = torch.ones(2, requires_grad=True)  # doctest: +SKIP
        >>> torch.autograd.grad(iv.Diagonal([2, 3]).to_torch()(m).sum(), m)  # doctest: +SKIP
        (tensor([2., 3.]),)
        """
        return late.to_torch(self)

    def norm(self) -> float:
        """The 2-norm, which is the largest singular value."""
        return self._memoised("norm", lambda: late.two_norm(self))

    def dot_test(self, rng: Seed = None) -> DotTestReport:
        """Check that ⟨G m, d⟩ = ⟨m, Gᴴ d⟩ on random probes; see `inverseops.dot_test`."""
        return late.dot_test(self, rng)

    # Housekeeping

    def _memoised(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Derived state, built on first use. Two threads may both build it; one copy is kept."""
        if key not in self.__cache:
            self.__cache.setdefault(key, make())
        return self.__cache[key]

    def _recast(self, name: str, like: Array) -> Any:
        """The attribute ``name``, a dense or sparse array, in the precision of ``like``."""
        key = name, like.dtype.char.lower()
        return self._memoised(key, lambda: at_precision(getattr(self, name), like.dtype))

    def _same_as(self, other: Operator) -> bool:
        return self is other

    def _all_nodes(self) -> Iterator[Operator]:
        yield self
        for child in self._operands:
            yield from child._all_nodes()

    @property
    def _trusted(self) -> bool:
        """Whether this library wrote every product in the expression."""
        return all(node._native for node in self._all_nodes())

    @property
    def _roundoff(self) -> float:
        """The machine epsilon of the coarsest step in a product with double-precision input."""
        if not self._native:
            return self._memoised("epsilon", lambda: _probing.measured_epsilon(self))
        return max((child._roundoff for child in self._operands), default=_probing.DOUBLE_EPSILON)

    def _caption(self) -> str:
        """The expression on one line."""
        return type(self).__name__

    def __repr__(self) -> str:
        return _display.as_text(self)

    def _repr_html_(self) -> str:
        return _display.as_html(self)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_Operator__cache": {}}
