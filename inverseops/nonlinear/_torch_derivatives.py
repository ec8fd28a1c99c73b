"""A function's values and derivatives by PyTorch. Importing this module loads PyTorch."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from ..core._arrays import Array
from ..core._boundary import one_at_a_time
from ..core._torch import to_numpy


class Derivatives:
    """It needs only reverse mode, which every differentiable operation of PyTorch has."""

    def __init__(self, f: Callable[[Any], Any], dtype: np.dtype[Any]) -> None:
        self._f = f

    def value(self, m: Array, batch: bool = False) -> Array:
        if batch:
            return one_at_a_time(self.value, m)
        with torch.no_grad():
            return to_numpy(self._call(torch.tensor(m))).copy()

    def at(self, m: Array) -> tuple[Callable[[Array, bool], Array], ...]:
        """The derivative at m and its adjoint. Each takes an array, and whether it is a batch."""
        with _recording():
            x = torch.tensor(m, requires_grad=True)
            y = self._call(x.clone())  # The copy lets f work in place.
            reaches = y.requires_grad and (
                torch.autograd.grad(y, x, torch.ones_like(y), True, allow_unused=True)[0]
                is not None
            )
        if not reaches:
            raise ValueError(
                "PyTorch cannot differentiate f: its result is cut off from its argument. Keep to "
                "torch's operations, without detach(), numpy() or a new tensor()."
            )

        @functools.cache
        def adjoint_graph() -> tuple[Any, Any]:
            """The adjoint is linear in w, so its own adjoint is the derivative."""
            with _recording():
                w = torch.zeros_like(y, requires_grad=True)
                return torch.autograd.grad(y, x, w, create_graph=True)[0], w

        return (
            lambda v, batch: _backward(*adjoint_graph(), v, batch),
            lambda w, batch: _backward(y, x, w, batch),
        )

    def _call(self, x: Any) -> Any:
        result = self._f(x)
        if not isinstance(result, torch.Tensor):
            raise TypeError(f"f must return one tensor, not {type(result).__name__}.")
        return torch.atleast_1d(result)


@contextlib.contextmanager
def _recording() -> Iterator[None]:
    """Whatever mode the caller is in."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def _backward(output: Any, leaf: Any, seed: Array, batch: bool) -> Array:
    def pulled(seeds: Array, batched: bool = False) -> Array:
        with _recording():
            given = torch.tensor(seeds).to(output.dtype)
            options = {"retain_graph": True, "is_grads_batched": batched}
            return to_numpy(torch.autograd.grad(output, leaf, given, **options)[0]).copy()

    if not batch:
        return pulled(seed)
    try:
        return np.moveaxis(pulled(np.moveaxis(seed, -1, 0), batched=True), 0, -1)
    except RuntimeError:  # Some operation in f has no rule for batches.
        return one_at_a_time(pulled, seed)
