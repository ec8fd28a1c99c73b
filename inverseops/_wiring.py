"""Gives `Operator` the functions that are built on it, so that no imports run in a circle."""

from .core import _algebra, _dottest, _explicit, _foreign, _rewrites
from .core._operator import late
from .linalg import _lanczos

vars(late).update(
    Adjoint=_algebra.Adjoint,
    add=_rewrites.add,
    as_operator=_foreign.as_operator,
    as_scalar=_rewrites.as_scalar,
    as_summand=_rewrites.as_summand,
    compose=_rewrites.compose,
    conjugate=_rewrites.conjugate,
    dot_test=_dottest.dot_test,
    is_operator_like=_foreign.is_operator_like,
    power=_rewrites.power,
    scale=_rewrites.scale,
    to_dense=_explicit.to_dense,
    to_pylops=_foreign.to_pylops,
    to_sparse=_explicit.to_sparse,
    two_norm=_lanczos.two_norm,
)
