"""Matrix-free linear operators, solvers and error bars for inverse problems.

The public API is what this module exports, with the modules `inverseops.problems`,
`inverseops.plot`, `inverseops.testing` and `inverseops.distributed`. All else is internal.
"""

import importlib as _importlib
from types import ModuleType as _ModuleType

from . import _wiring  # noqa: F401
from . import nonlinear as _nonlinear
from . import operators as _operators
from .appraisal._appraisal import Appraisal, appraise
from .appraisal._backus_gilbert import LocalAverage, backus_gilbert
from .appraisal._continuous import ContinuousFredholm
from .appraisal._geometry import coverage
from .appraisal._misfit import MisfitReport
from .appraisal._null_space import null_space
from .core._dottest import dot_test
from .core._errors import AdjointError, ConvergenceWarning, TradeoffWarning
from .core._foreign import as_operator
from .core._operator import Operator
from .core._parts import Diagonal, FunctionOperator, Identity, Matrix, Pad, RealPart, Reshape
from .core._report import DotTestReport
from .core._stacks import BlockDiagonal, HStack, Kronecker, VStack
from .core._threads import get_threads, set_threads
from .inversion._curve import tradeoff_curve
from .inversion._minimum_norm import minimum_norm
from .inversion._result import Result
from .inversion._solvers import admm, cgls, fista, invert, irls, steepest_descent, tikhonov
from .inversion._spectral import SVD, svd, tsvd
from .nonlinear import *  # noqa: F403
from .objective._matern import Matern
from .objective._terms import L1, L2, TV, Cauchy, Huber, Lp, Prior, Term
from .operators import *  # noqa: F403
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
from .operators._nonuniform import NonuniformDFT
from .operators._rays import StraightRays
from .operators._sampling import Sampling
from .operators._weighting import depth_weighting, sensitivity_weighting
from .solvers._driver import State, Status
from .tradeoff._curve import Tradeoff

__version__ = "0.1.0"

__all__ = [
    "DCT",
    "DFT",
    "L1",
    "L2",
    "SVD",
    "TV",
    "AdjointError",
    "Appraisal",
    "BlockDiagonal",
    "Cauchy",
    "ContinuousFredholm",
    "ConvergenceWarning",
    "Convolution",
    "Diagonal",
    "DotTestReport",
    "ExponentialCovariance",
    "FirstDerivative",
    "Fredholm",
    "FunctionOperator",
    "GaussianCovariance",
    "GaussianKernel",
    "Gradient",
    "Gravity",
    "Grid",
    "HStack",
    "Huber",
    "Identity",
    "Integration",
    "Interpolation",
    "Kronecker",
    "Laplacian",
    "LocalAverage",
    "Lp",
    "Matern",
    "MaternCovariance",
    "Matrix",
    "MisfitReport",
    "NonuniformDFT",
    "Operator",
    "Pad",
    "Prior",
    "RealDFT",
    "RealPart",
    "Reshape",
    "Result",
    "Sampling",
    "SecondDerivative",
    "State",
    "Status",
    "StraightRays",
    "Term",
    "Tradeoff",
    "TradeoffWarning",
    "VStack",
    "admm",
    "appraise",
    "as_operator",
    "backus_gilbert",
    "cgls",
    "coverage",
    "depth_weighting",
    "dot_test",
    "fista",
    "get_threads",
    "invert",
    "irls",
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
__all__ += [*_nonlinear.__all__, *_operators.__all__]


def __getattr__(name: str) -> _ModuleType:
    """The public modules load on first use, so ``iv.plot`` needs no import of its own."""
    if name in ("distributed", "plot", "problems", "testing"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
