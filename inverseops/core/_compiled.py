"""The decorator for compiled kernels.

Importing this module loads Numba, so kernel files are imported inside the functions that call them.
"""

from collections.abc import Callable
from typing import Any

import numba

# Lets sums vectorise and fuse, while NaN and infinity still propagate.
_REORDERING = {"reassoc", "contract", "nsz"}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first call, without the GIL, cached on disk where that can be written."""
    return _compile(function)


def compiled_reordering(function: Callable[..., Any]) -> Any:
    """As `compiled`, for kernels whose answer does not hang on the order of rounding."""
    return _compile(function, fastmath=_REORDERING)


def _compile(function: Callable[..., Any], **extra: Any) -> Any:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", **extra}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Numba found no folder that it may write to
        return numba.njit(**options)(function)
