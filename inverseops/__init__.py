"""Matrix-free linear operators, solvers and error bars for inverse problems."""

import importlib
from typing import Any

_EXPORTS = {
    "core._errors": "AdjointError ConvergenceWarning TradeoffWarning",
    "core._operator": "Operator",
    "core._parts": "FunctionOperator Identity Diagonal Matrix Reshape Pad RealPart",
    "core._stacks": "VStack HStack BlockDiagonal Kronecker",
    "core._foreign": "as_operator",
    "core._dottest": "dot_test DotTestReport",
    "core._threads": "set_threads get_threads",
    "operators._sampling": "Sampling",
    "operators._fourier": "DFT RealDFT DCT",
    "operators._derivatives": "FirstDerivative SecondDerivative",
    "operators._gradient": "Gradient Laplacian",
    "operators._convolution": "Convolution",
    "operators._covariance": "GaussianCovariance ExponentialCovariance",
    "operators._gaussian": "GaussianKernel",
    "operators._grid": "Grid",
    "operators._rays": "StraightRays",
    "operators._fredholm": "Fredholm",
    "operators._integration": "Integration",
    "operators._interpolation": "Interpolation",
    "operators._nonuniform": "NonuniformDFT",
    "operators._gravity": "Gravity",
    "operators._weighting": "depth_weighting sensitivity_weighting",
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'inverseops' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)
