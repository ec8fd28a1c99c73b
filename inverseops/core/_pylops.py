"""One of our operators as PyLops sees it. Importing this module loads PyLops."""

from typing import Any

from pylops import LinearOperator

from ._arrays import Array
from ._operator import Operator


class InverseopsOperator(LinearOperator):
    def __init__(self, G: Operator) -> None:
        super().__init__(
            dtype=G.dtype,
            dims=G.model_shape,
            dimsd=G.data_shape,
            clinear=not G.real_linear,
            name=G._caption(),
        )
        self._inverseops_operator = G

    def _matvec(self, x: Array) -> Array:
        return self._inverseops_operator.matvec(_taken_by(self._inverseops_operator, x))

    def _rmatvec(self, x: Array) -> Array:
        return self._inverseops_operator.rmatvec(x)

    def _matmat(self, X: Any, pool: Any = None) -> Array:
        return self._inverseops_operator.matmat(_taken_by(self._inverseops_operator, _dense(X)))

    def _rmatmat(self, X: Any, pool: Any = None) -> Array:
        return self._inverseops_operator.rmatmat(_dense(X))


def _taken_by(G: Operator, model: Array) -> Array:
    """PyLops' solvers hand complex vectors to a real model, and expect Im m to be dropped."""
    return model.real if G._refuses_complex else model


def _dense(columns: Any) -> Array:
    """PyLops' ``todense`` passes a sparse identity."""
    return columns.toarray() if hasattr(columns, "toarray") else columns
