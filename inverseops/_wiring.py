"""Gives `Operator` and `Result` what is built on them, so that no imports run in a circle."""

from .core import _algebra, _dottest, _explicit, _extras, _foreign, _rewrites
from .core._operator import late
from .linalg import _lanczos
from .nonlinear import _operator as _nonlinear
from .objective import _proximal
from .storage import _checkpoint, _dataset, _files

vars(late).update(
    Adjoint=_algebra.Adjoint,
    NonlinearOperator=_nonlinear.NonlinearOperator,
    add=_rewrites.add,
    as_operator=_foreign.as_operator,
    as_scalar=_rewrites.as_scalar,
    as_summand=_rewrites.as_summand,
    as_term=_proximal.as_term,
    compose=_rewrites.compose,
    conjugate=_rewrites.conjugate,
    dot_test=_dottest.dot_test,
    is_operator_like=_foreign.is_operator_like,
    nonlinear_stack=_nonlinear.Stack,
    power=_rewrites.power,
    save=_files.save,
    scale=_rewrites.scale,
    to_dense=_explicit.to_dense,
    to_jax=_extras.to_jax,
    to_pylops=_foreign.to_pylops,
    to_scipy=_foreign.to_scipy,
    to_sparse=_explicit.to_sparse,
    to_torch=_extras.to_torch,
    to_xarray=_dataset.to_xarray,
    two_norm=_lanczos.two_norm,
    with_checkpoint=_checkpoint.with_checkpoint,
)
