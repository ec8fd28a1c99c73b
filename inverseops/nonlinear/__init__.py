"""Forward models that are only locally linear."""

from ._autodiff import from_jax, from_torch
from ._bent_rays import BentRays
from ._gauss_newton import gauss_newton
from ._maps import Exp, Logistic
from ._operator import NonlinearOperator
from ._taylor import TaylorTestReport

__all__ = [
    "BentRays",
    "Exp",
    "Logistic",
    "NonlinearOperator",
    "TaylorTestReport",
    "from_jax",
    "from_torch",
    "gauss_newton",
]
