"""The small operators that glue larger ones together."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike

from ._arrays import (
    Array,
    along_rows,
    as_coefficients,
    frozen,
    is_complex,
    real_part,
    without_wrappers,
)
from ._operator import Basis, Operator
from ._shapes import ShapeLike, as_shape


class FunctionOperator(Operator, native=False):
    """An operator from two functions.

    Parameters
    ----------
    matvec, rmatvec : callable
        The map from ``model_shape`` to ``data_shape``, and its adjoint.
    model_shape, data_shape, dtype, real_linear
        As for `Operator`.
    name : str, optional
        What expressions and error messages call it.

    Examples
    --------
    >>> import numpy as np, inverseops as iv
    >>> shift = iv.FunctionOperator(lambda m: np.roll(m, 1), lambda d: np.roll(d, -1), 3, 3)
    >>> shift @ [1, 2, 3]
    array([3., 1., 2.])
    """

    def __init__(
        self,
        matvec: Callable[[Array], ArrayLike],
        rmatvec: Callable[[Array], ArrayLike],
        model_shape: ShapeLike,
        data_shape: ShapeLike,
        dtype: DTypeLike = float,
        *,
        real_linear: bool = False,
        name: str = "FunctionOperator",
    ) -> None:
        if not (callable(matvec) and callable(rmatvec)):
            raise TypeError("FunctionOperator takes matvec and rmatvec first, as two functions.")
        super().__init__(model_shape, data_shape, dtype, real_linear=real_linear)
        self._function, self._adjoint_function, self._name = matvec, rmatvec, str(name)

    def _matvec(self, model: Array) -> Any:
        return self._function(model)

    def _rmatvec(self, data: Array) -> Any:
        return self._adjoint_function(data)

    def _caption(self) -> str:
        return self._name


class Reshape(Operator):
    """The same values in another shape, in C order.

    Parameters
    ----------
    from_shape, to_shape : int or tuple of int
        Of the same size.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.Reshape(4, (2, 2)) @ [1, 2, 3, 4]
    array([[1., 2.],
           [3., 4.]])
    """

    _picks = "in order"
    _isometry = _takes_batches = True

    def __init__(self, from_shape: ShapeLike, to_shape: ShapeLike) -> None:
        super().__init__(as_shape(from_shape), as_shape(to_shape))
        if self.shape[0] != self.shape[1]:
            raise ValueError(
                f"Cannot reshape {self.model_shape} ({self.shape[1]} values) to {self.data_shape} "
                f"({self.shape[0]} values). To change the size, use Pad or Sampling."
            )

    def _matvec(self, model: Array) -> Array:
        return model.reshape(self.data_shape + model.shape[len(self.model_shape) :]).copy()

    def _rmatvec(self, data: Array) -> Array:
        return data.reshape(self.model_shape + data.shape[len(self.data_shape) :]).copy()

    def _sparse_form(self) -> scipy.sparse.sparray:
        return scipy.sparse.eye_array(self.shape[0], format="csr")


class Identity(Reshape):
    """d = m.

    Parameters
    ----------
    shape : int or tuple of int

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.Identity(2) @ [1, 2]
    array([1., 2.])
    """

    def __init__(self, shape: ShapeLike) -> None:
        super().__init__(shape, shape)

    def _make_adjoint(self) -> Operator:
        return self

    def _diagonal_form(self, basis: Basis) -> Array:
        return np.ones((1,) * len(self.model_shape))


class Diagonal(Operator):
    """d = weights * m, entry by entry; the model has the shape of ``weights``.

    Parameters
    ----------
    weights : array
        Real or complex. They are copied.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.Diagonal([1, 10]) @ [3, 4]
    array([ 3., 40.])
    """

    _picks = "some"
    _takes_batches = True

    def __init__(self, weights: ArrayLike) -> None:
        self._weights = as_coefficients(weights, "weights")
        if self._weights.ndim == 0:
            raise ValueError(
                "Diagonal takes an array of weights. For one, use c * Identity(shape)."
            )
        super().__init__(self._weights.shape, self._weights.shape, self._weights.dtype)

    @property
    def weights(self) -> Array:
        """The diagonal, read-only."""
        return frozen(self._weights.view())  # pickling clears the flag on the array itself

    def _matvec(self, model: Array) -> Array:
        return along_rows(self._recast("_weights", model), model) * model

    def _rmatvec(self, data: Array) -> Array:
        weights = self._recast("_weights", data)
        if is_complex(self):
            weights = self._memoised(("conjugate", weights.dtype.char), weights.conj)
        return along_rows(weights, data) * data

    def _make_adjoint(self) -> Operator:
        return Diagonal(self._weights.conj()) if is_complex(self) else self

    def _gram_form(self) -> Operator:
        return Diagonal(np.abs(self._diagonal_form("identity")) ** 2)

    def _norm_bound(self) -> float:
        return float(np.abs(self._weights.astype(self.dtype, copy=False)).max())

    def _sparse_form(self) -> scipy.sparse.sparray:
        return scipy.sparse.diags_array(self._weights.ravel(), format="csr", dtype=self.dtype)

    def _diagonal_form(self, basis: Basis) -> Any:
        return self._weights.astype(self.dtype, copy=False) if basis == "identity" else None


class Pad(Operator):
    """Surround the model with zeros; the adjoint crops.

    Parameters
    ----------
    shape : int or tuple of int
    widths : int, (before, after), or one such pair an axis
        As for ``numpy.pad``.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.Pad(2, (1, 2)) @ [5, 6]
    array([0., 5., 6., 0., 0.])
    """

    _picks = "some"
    _takes_batches = True
    _isometry = True

    def __init__(self, shape: ShapeLike, widths: ArrayLike) -> None:
        shape, widths = as_shape(shape), without_wrappers(widths, "widths")
        try:
            pairs = np.broadcast_to(np.asarray(widths), (len(shape), 2))
        except ValueError:
            pairs = None
        if pairs is None or pairs.dtype.kind not in "iu" or pairs.min() < 0:
            raise ValueError(
                "widths must be whole numbers of at least 0: one, a (before, after) pair, or a "
                f"pair for each axis of {shape}; not {widths!r}. To crop, use Pad(...).H."
            )
        super().__init__(shape, [n + int(sum(pair)) for n, pair in zip(shape, pairs, strict=True)])
        self._inside = tuple(slice(a, a + n) for n, (a, _) in zip(shape, pairs, strict=True))

    def _matvec(self, model: Array) -> Array:
        padded = np.zeros(self.data_shape + model.shape[len(self._inside) :], model.dtype)
        padded[self._inside] = model
        return padded

    def _rmatvec(self, data: Array) -> Array:
        return data[self._inside].copy()

    def _gram_form(self) -> Operator:
        return Identity(self.model_shape)

    def _sparse_form(self) -> scipy.sparse.sparray:
        rows = np.arange(self.shape[0]).reshape(self.data_shape)[self._inside].ravel()
        entries = np.ones(rows.size), (rows, np.arange(rows.size))
        return scipy.sparse.csr_array(entries, shape=self.shape)


class RealPart(Operator):
    """d = Re m, which is linear over the reals only.

    ``G @ RealPart(shape)`` asks the solvers for a real model behind complex data.

    Parameters
    ----------
    shape : int or tuple of int

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.RealPart(2) @ [1 + 2j, 3j]
    array([1., 0.])
    """

    _takes_batches = True
    _real_model = _real_data = True

    def __init__(self, shape: ShapeLike) -> None:
        super().__init__(as_shape(shape), shape, real_linear=True)

    def _matvec(self, model: Array) -> Array:
        return real_part(model)

    _rmatvec = _matvec  # type: ignore[assignment]

    def _make_adjoint(self) -> Operator:
        return self

    def _norm_bound(self) -> float:
        return 1.0
