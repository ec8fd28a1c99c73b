"""The decorator for compiled kernels.

Importing this module loads Numba, so kernel files are imported inside the functions that call them.
"""

import contextlib
import functools
import hashlib
import importlib.util
import inspect
import pickle
import re
import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import caching

# Lets sums vectorise and fuse, while NaN and infinity still propagate.
_REORDERING = {"reassoc", "contract", "nsz"}
_FILE_FAULTS = OSError, EOFError, pickle.UnpicklingError
_RELATIVE_IMPORT = re.compile(r"^from (\.[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first call, without the GIL, cached on disk where that can be written."""
    return _compile(function)


def compiled_reordering(function: Callable[..., Any]) -> Any:
    """As `compiled`, for kernels whose answer does not hang on the order of rounding."""
    return _compile(function, fastmath=_REORDERING)


def _compile(function: Callable[..., Any], **extra: Any) -> Any:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", **extra}
    kernel = numba.njit(**options)(function)
    # There may be no folder to write to, or no source to read. The kernel then has no cache.
    with contextlib.suppress(RuntimeError, OSError):
        kernel._cache = _Cache(function)
    return kernel


class _Cache(caching.FunctionCache):
    """Numba's cache, which alone watches only the kernel's own file, and fails on a full disk."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Each version has files of its own, so a half-written index cannot point at older code.
        digest = _digest(function.__module__)
        name = f"{self._impl.filename_base}-{digest}"
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, name, digest)

    def load_overload(self, *arguments: Any) -> Any:
        with contextlib.suppress(*_FILE_FAULTS):
            return super().load_overload(*arguments)
        with contextlib.suppress(*_FILE_FAULTS):
            self.flush()  # A save reads the index first, so a damaged one must be replaced.
        return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(*_FILE_FAULTS):
            super().save_overload(*arguments)


@functools.cache
def _digest(module: str) -> str:
    """Of a module's source, and that of all it imports from its package, directly or not."""
    sources: dict[str, str] = {}
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) in sources or name not in sys.modules:
            continue
        loaded = sys.modules[name]
        if hasattr(loaded, "__path__"):  # a folder holds no kernels or constants itself
            continue
        sources[name] = inspect.getsource(loaded)
        for relative, names in _RELATIVE_IMPORT.findall(sources[name]):
            base = importlib.util.resolve_name(relative, loaded.__package__)
            waiting += [base, *(f"{base}.{word}" for word in re.findall(r"\w+", names))]
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:16]
