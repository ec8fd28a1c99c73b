"""What makes each of our operators a SciPy ``LinearOperator``.

Several of SciPy's functions test for that class, and take anything else for an array. They expect
flat vectors, so every method of SciPy's that `Operator` does not define for itself is flat here.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse.linalg

from ._arrays import Array

if TYPE_CHECKING:  # SciPy is untyped, and a base of unknown type would hide every typo
    _Base = object
else:
    _Base = scipy.sparse.linalg.LinearOperator


class SciPyProtocol(_Base):
    ndim = 2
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
        return self._inverseops_operator.matvec(x)

    def _rmatvec(self, x: Array) -> Array:
        return self._inverseops_operator.rmatvec(x)

    def _matmat(self, X: Any) -> Array:
        return self._inverseops_operator.dot(X)

    def _rmatmat(self, X: Any) -> Array:
        return self._inverseops_operator.H.dot(X)
