"""The one thread pool that compiled kernels share.

Kernels release the GIL and are split over plain Python threads. Unlike Numba's own parallel
layers, that stays safe under fork, under the user's threads and inside Dask workers.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from ._shapes import as_count

T = TypeVar("T")

# Waking a thread costs about as much as this many simple array operations.
_WORK_PER_THREAD = 150_000

# Every product returns a fresh array, and faulting in its pages can cost more than filling them.
# glibc recycles blocks up to the largest that it has seen freed (32 MiB at most; see mallopt(3)),
# so free one of that size. Its pages are never touched.
np.empty(31 * 2**20, np.uint8)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _default_count() -> int:
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if requested.isdecimal() and int(requested) > 0:
        return min(int(requested), _usable_cores())
    return _usable_cores()


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max(_count - 1, 1), thread_name_prefix="inverseops")


_pool: ThreadPoolExecutor
_count = _default_count()
_local = threading.local()
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)  # a child inherits the pool but not its threads


def set_threads(n: int | None) -> None:
    """Cap the threads that compiled kernels and FFTs use.

    Parameters
    ----------
    n : int or None
        The cap. None restores the default: ``OMP_NUM_THREADS`` if it is set, else every core.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.set_threads(1)
    >>> iv.get_threads()
    1
    >>> iv.set_threads(None)
    """
    global _count
    _count = _default_count() if n is None else as_count(n, "The number of threads")
    _new_pool()


def get_threads() -> int:
    """The most threads that a product started from this thread will use."""
    return min(_count, getattr(_local, "limit", _count))


@contextlib.contextmanager
def limit_threads(n: int) -> Iterator[None]:
    """Lower the cap for the calling thread alone."""
    previous = dict(vars(_local))
    _local.limit = n
    try:
        yield
    finally:
        vars(_local).clear()
        vars(_local).update(previous)


def threads_for(work: float) -> int:
    """How many threads ``work`` simple array operations can keep busy."""
    if work < 2 * _WORK_PER_THREAD:
        return 1
    return min(get_threads(), int(work // _WORK_PER_THREAD))


def in_parallel(task: Callable[[int, int], T], count: int, work: float) -> list[T]:
    """Run ``task(start, stop)`` over consecutive parts of ``range(count)``; results in order."""
    parts = min(threads_for(work), count)
    if parts <= 1:
        return [task(0, count)]

    def run(part: int) -> T:
        with limit_threads(1):  # a task that waited for the pool from inside it would deadlock
            return task(count * part // parts, count * (part + 1) // parts)

    others = [_pool.submit(run, part) for part in range(1, parts)]
    return [run(0), *(future.result() for future in others)]
