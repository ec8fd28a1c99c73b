"""The doors to JAX and PyTorch, which load on first use."""

import importlib.util
from collections.abc import Callable
from typing import Any

from ._operator import Operator


def require_extra(name: str, user: str, extra: str = "") -> None:
    if importlib.util.find_spec(name) is None:
        raise ImportError(f"{user} needs {name}, which is an extra: pip install {extra or name}")


def to_jax(G: Operator) -> Callable[[Any], Any]:
    require_extra("jax", "to_jax")
    from ._jax import Function

    return Function(G)


def to_torch(G: Operator) -> Callable[[Any], Any]:
    require_extra("torch", "to_torch")
    from ._torch import Function

    return Function(G)
