"""One of our operators as PyTorch sees it. Importing this module loads PyTorch."""

import itertools
import weakref
from typing import Any

import numpy as np
import torch

from ._arrays import Array
from ._exported import Exported, product
from ._operator import Operator

# The product is one of PyTorch's own operations, so that tracing and batching see it. Such an
# operation takes no Python object, and so is given the operator's number.
_operators: weakref.WeakValueDictionary[int, Operator] = weakref.WeakValueDictionary()
_numbers = itertools.count()


def _multiply(columns: Any, number: int, adjoint: bool, dtype: str) -> Any:
    if (G := _operators.get(number)) is None:
        raise RuntimeError("A traced function has outlived its operator. Keep a reference to G.")
    return torch.from_numpy(product(G, adjoint, np.dtype(dtype), to_numpy(columns)))


_library = torch.library.Library("inverseops", "DEF")
_library.define("product(Tensor columns, int number, bool adjoint, str dtype) -> Tensor")
_library.impl("product", _multiply, "CPU")


class Function(Exported):
    def __call__(self, model: Any) -> Any:
        model = torch.as_tensor(model)
        if model.device.type != "cpu":
            raise ValueError(f"Operators run on the CPU, not on {model.device}: pass model.cpu().")
        if not (model.is_floating_point() or model.is_complex()):
            model = model.to(torch.get_default_dtype())
        model = model.to(torch.promote_types(model.dtype, torch.float32))
        shape, _, returned = self._layout(tuple(model.shape), _numpy_type(model))
        columns = model.reshape(self._columns(model.shape))
        return _Product.apply(columns, self._inverseops_operator, False, returned).reshape(shape)


class _Product(torch.autograd.Function):
    """Its derivatives are products too, so they can be differentiated again."""

    @staticmethod
    def forward(columns: Any, G: Operator, adjoint: bool, dtype: Any) -> Any:
        _operators[number := G._memoised("number in PyTorch", lambda: next(_numbers))] = G
        return torch.ops.inverseops.product(columns, number, adjoint, dtype.name)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        columns, context.G, context.adjoint, context.returned = inputs
        context.taken = _numpy_type(columns)

    @staticmethod
    def backward(context: Any, gradient: Any) -> Any:
        # PyTorch's complex gradient is the conjugate one, so the adjoint applies as it is.
        pulled = _Product.apply(gradient, context.G, not context.adjoint, context.taken)
        return pulled, None, None, None

    @staticmethod
    def jvp(context: Any, tangent: Any, *_: Any) -> Any:
        return _Product.apply(tangent, context.G, context.adjoint, context.returned)

    @staticmethod
    def vmap(info: Any, axes: Any, columns: Any, *parameters: Any) -> Any:
        """The mapped axis joins the columns, so that it costs one batched product."""
        stack = columns.movedim(axes[0], 2)
        result = _Product.apply(stack.flatten(1), *parameters)
        return result.unflatten(1, stack.shape[1:]), 2


def to_numpy(tensor: Any) -> Array:
    """It may share the tensor's memory."""
    return tensor.numpy(force=True)


def _numpy_type(tensor: Any) -> np.dtype[Any]:
    return np.dtype(str(tensor.dtype).removeprefix("torch."))
