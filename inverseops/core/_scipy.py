"""What makes each of our operators a SciPy ``LinearOperator``.

Several of SciPy's functions test for that class, and take anything else for an array. They expect
flat vectors, so every method of SciPy's that `Operator` does not define for itself is flat here.
"""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse.linalg

from ._arrays import Array

if TYPE_CHECKING:  # SciPy is untyped, and a base of unknown type would hide every typo
    _Base = object
else:
    _Base = scipy.sparse.linalg.LinearOperator


class _NoDims:
    """Stops PyLops from wrapping an operator that flat vectors would mislead.

    It asks for ``dims`` as it wraps one of SciPy's, and then calls ``_matvec`` with flat vectors.
    """

    def __get__(self, G: Any, owner: Any = None) -> Any:
        asker = sys._getframe(1).f_globals.get("__name__", "")
        if G is not None and asker.startswith("pylops.") and len(G.model_shape + G.data_shape) > 2:
            raise TypeError(
                f"PyLops would hand flat vectors to {G._caption()}, which has several axes. Use "
                "G.to_pylops(), or put the other through inverseops.as_operator."
            )
        raise AttributeError("An operator has model_shape and data_shape in place of dims.")


class SciPyProtocol(_Base):
    ndim = 2
    if not TYPE_CHECKING:
        dims = _NoDims()
    # From 1.18, SciPy's functions ask an operator which array library it uses.
    _xp = getattr(scipy.sparse.linalg.aslinearoperator(np.eye(1)), "_xp", np)

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        return object.__new__(cls)  # SciPy's own may return another class, or warn

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)  # SciPy's own expects what its __init__ would have stored

    def dot(self: Any, x: Any) -> Any:
        """As ``G @ x``, but an array goes in and comes out flat, in SciPy's convention."""
        if hasattr(x, "matvec"):
            return self @ x
        if scipy.sparse.issparse(x):
            x = x.toarray()
        if np.ndim(x) == 0:
            return self * x
        return self.matvec(x) if np.ndim(x) == 1 else self.matmat(x)

    def __call__(self, x: Any) -> Any:
        return self.dot(x)

    def rdot(self: Any, x: Any) -> Any:
        """``x @ G`` for flat rows, in SciPy's convention."""
        return x @ self if hasattr(x, "matvec") else np.transpose(self.T.dot(np.transpose(x)))

    def _adjoint(self: Any) -> Any:
        return self.H

    def _transpose(self: Any) -> Any:
        return self.T


class FlatView(scipy.sparse.linalg.LinearOperator):
    """One of our operators with nothing but SciPy's conventions."""

    def __init__(self, G: Any) -> None:
        super().__init__(G.dtype, G.shape)
        self._inverseops_operator = G

    def _matvec(self, x: Array) -> Array:
        return _on_rows(self._inverseops_operator, x)

    def _rmatvec(self, x: Array) -> Array:
        return _on_rows(self._inverseops_operator.H, x)

    def _matmat(self, X: Any) -> Array:
        return _on_columns(self._inverseops_operator, X)

    def _rmatmat(self, X: Any) -> Array:
        return _on_columns(self._inverseops_operator.H, X)


def _on_rows(G: Any, x: Array) -> Array:
    """From SciPy 1.18, ``x`` may be a batch of rows, of shape (..., N)."""
    if x.ndim == 1 or x.shape[-1] != G.shape[1]:
        return G.matvec(x)
    return G.matmat(x.reshape(-1, G.shape[1]).T).T.reshape(*x.shape[:-1], G.shape[0])


def _on_columns(G: Any, X: Any) -> Array:
    return G.dot(X) if X.ndim <= 2 else _on_rows(G, X.swapaxes(-1, -2)).swapaxes(-1, -2)
