"""Matrix-free linear operators, solvers and error bars for inverse problems.

The public API is what this module exports, with the modules `inverseops.problems`,
`inverseops.plot`, `inverseops.testing` and `inverseops.distributed`. All else is internal.
"""

import importlib as _importlib
from types import ModuleType as _ModuleType

from . import _wiring  # noqa: F401
from .appraisal._appraisal import Appraisal, appraise
from .appraisal._backus_gilbert import LocalAverage, backus_gilbert
from .appraisal._continuous import ContinuousFredholm
from .appraisal._geometry import coverage
from .appraisal._misfit import MisfitReport
from .appraisal._null_space import null_space
from .bridges._meshes import as_mesh
from .bridges._pygimli import from_pygimli
from .bridges._simpeg import from_simpeg
from .core._dottest import dot_test
from .core._errors import AdjointError, ConvergenceWarning, TradeoffWarning
from .core._foreign import as_operator
from .core._matrix import Matrix
from .core._operator import Operator
from .core._parts import Diagonal, FunctionOperator, Identity, Pad, RealPart, Reshape
from .core._report import DotTestReport
from .core._stacks import BlockDiagonal, HStack, Kronecker, VStack
from .core._threads import get_threads, set_threads
from .inversion._curve import tradeoff_curve
from .inversion._minimum_norm import minimum_norm
from .inversion._result import Result
from .inversion._solvers import (
    admm,
    cgls,
    fista,
    gauss_newton,
    invert,
    irls,
    steepest_descent,
    tikhonov,
)
from .inversion._spectral import SVD, svd, tsvd
from .nonlinear._autodiff import from_jax, from_torch
from .nonlinear._bent_rays import BentRays
from .nonlinear._maps import Exp, Log, Logistic
from .nonlinear._operator import NonlinearOperator
from .nonlinear._taylor import TaylorTestReport
from .objective._constraints import Constraint
from .objective._groups import TV, GroupL1
from .objective._losses import L1, L2, Cauchy, Huber, Lp
from .objective._matern import Matern
from .objective._poisson import Poisson
from .objective._proximal import Proximal
from .objective._smooth import Smooth
from .objective._terms import Prior, Term
from .operators._abel import Abel
from .operators._along_axis import AlongAxis
from .operators._broadcast import Broadcast
from .operators._convolution import Convolution
from .operators._covariance import ExponentialCovariance, GaussianCovariance, MaternCovariance
from .operators._derivatives import FirstDerivative, SecondDerivative
from .operators._fourier import DCT, DFT, RealDFT
from .operators._fredholm import Fredholm
from .operators._gaussian import GaussianKernel
from .operators._gradient import Gradient, Laplacian
from .operators._gravity import Gravity
from .operators._grid import Grid
from .operators._integration import Integration
from .operators._interpolation import Interpolation
from .operators._mesh import Mesh
from .operators._nonuniform import NonuniformDFT
from .operators._rays import StraightRays
from .operators._sampling import Sampling
from .operators._weighting import depth_weighting, sensitivity_weighting
from .solvers._driver import State, Status
from .storage._files import load
from .tradeoff._curve import Tradeoff

__version__ = "0.1.0"

__all__ = [
    "DCT",
    "DFT",
    "L1",
    "L2",
    "SVD",
    "TV",
    "Abel",
    "AdjointError",
    "AlongAxis",
    "Appraisal",
    "BentRays",
    "BlockDiagonal",
    "Broadcast",
    "Cauchy",
    "Constraint",
    "ContinuousFredholm",
    "ConvergenceWarning",
    "Convolution",
    "Diagonal",
    "DotTestReport",
    "Exp",
    "ExponentialCovariance",
    "FirstDerivative",
    "Fredholm",
    "FunctionOperator",
    "GaussianCovariance",
    "GaussianKernel",
    "Gradient",
    "Gravity",
    "Grid",
    "GroupL1",
    "HStack",
    "Huber",
    "Identity",
    "Integration",
    "Interpolation",
    "Kronecker",
    "Laplacian",
    "LocalAverage",
    "Log",
    "Logistic",
    "Lp",
    "Matern",
    "MaternCovariance",
    "Matrix",
    "Mesh",
    "MisfitReport",
    "NonlinearOperator",
    "NonuniformDFT",
    "Operator",
    "Pad",
    "Poisson",
    "Prior",
    "Proximal",
    "RealDFT",
    "RealPart",
    "Reshape",
    "Result",
    "Sampling",
    "SecondDerivative",
    "Smooth",
    "State",
    "Status",
    "StraightRays",
    "TaylorTestReport",
    "Term",
    "Tradeoff",
    "TradeoffWarning",
    "VStack",
    "admm",
    "appraise",
    "as_mesh",
    "as_operator",
    "backus_gilbert",
    "cgls",
    "coverage",
    "depth_weighting",
    "dot_test",
    "fista",
    "from_jax",
    "from_pygimli",
    "from_simpeg",
    "from_torch",
    "gauss_newton",
    "get_threads",
    "invert",
    "irls",
    "load",
    "minimum_norm",
    "null_space",
    "sensitivity_weighting",
    "set_threads",
    "steepest_descent",
    "svd",
    "tikhonov",
    "tradeoff_curve",
    "tsvd",
]


def __getattr__(name: str) -> _ModuleType:
    """The public modules load on first use, so ``iv.plot`` needs no import of its own."""
    if name in ("distributed", "plot", "problems", "testing"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
