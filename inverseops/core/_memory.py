"""Refusing at once what cannot fit in memory."""

import contextlib
import functools
import os
from pathlib import Path

_ASSUMED_BYTES = 64 * 10**9  # where the platform does not say
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(size: float, request: str, advice: str) -> None:
    """Raise ``MemoryError`` if ``size`` bytes are more than this machine could hold."""
    if size > 0.8 * total_memory():
        raise MemoryError(
            f"{request} needs {format_bytes(size)}, and this machine has "
            f"{format_bytes(total_memory())}. {advice}"
        )


@functools.cache
def total_memory() -> int:
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=_ASSUMED_BYTES)


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.0f} PB"
