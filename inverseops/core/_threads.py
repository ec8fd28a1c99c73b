"""The one thread pool that compiled kernels share.

Kernels release the GIL and are split over plain Python threads. Unlike Numba's own parallel
layers, that stays safe under fork, under the user's threads and inside Dask workers.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from ._cores import is_child_process, requested_threads, set_by_dask, usable_cores
from ._shapes import as_count

S = TypeVar("S")
T = TypeVar("T")

# Waking a thread costs about as much as this many simple array operations.
_WORK_PER_THREAD = 150_000

# Every product returns a fresh array, and faulting in its pages can cost more than filling them.
# glibc recycles blocks up to the largest that it has seen freed (32 MiB at most; see mallopt(3)),
# so free one of that size. Its pages are never touched.
np.empty(31 * 2**20, np.uint8)


def _default_counts() -> tuple[int, int]:
    """The threads of a product, and the most that `limit_threads` may hand to one."""
    global _requested
    if not (by_dask := set_by_dask()):
        _requested = requested_threads()
    cores = usable_cores()
    count = min(_requested or cores, cores)
    # A worker shares the machine, so it takes more than one thread only when it is handed them.
    return 1 if by_dask and is_child_process() else count, count


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max(_most - 1, 1), thread_name_prefix="inverseops")


_pool: ThreadPoolExecutor
_requested: int | None = None  # the user's OMP_NUM_THREADS, as last seen before Dask replaced it
_count, _most = _default_counts()
_blas_counts: dict[str, int] = {}  # what each capped BLAS library had before
_local = threading.local()
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)  # a child inherits the pool but not its threads


def set_threads(n: int | None) -> None:
    """Cap the threads that compiled kernels, FFTs and BLAS use.

    BLAS serves the whole process, so its cap holds for NumPy and SciPy too. It is never raised
    above the count that it had.

    Parameters
    ----------
    n : int or None
        The cap. None gives BLAS its count back and restores the default: every core that the
        process and its container may use, or ``OMP_NUM_THREADS`` if that is fewer.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.set_threads(1)
    >>> iv.get_threads()
    1
    >>> iv.set_threads(None)
    """
    global _count, _most
    _count, _most = _default_counts() if n is None else (as_count(n, "The number of threads"),) * 2
    _new_pool()
    _cap_blas(None if n is None else _count)


def _cap_blas(cap: int | None) -> None:
    from threadpoolctl import ThreadpoolController

    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        before = _blas_counts.pop(library.filepath, library.num_threads)
        if before is None:  # the library does not say
            continue
        library.set_num_threads(min(before, cap or before))
        if cap is not None:
            _blas_counts[library.filepath] = before
        # From threadpoolctl 3.8, no other thread can set OpenBLAS's count until this one lets go.
        getattr(library, "clear_controlling_thread", lambda: None)()


def get_threads() -> int:
    """The most threads that a product started from this thread will use.

    Returns
    -------
    int

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.get_threads() >= 1
    True
    """
    return min(_most, getattr(_local, "limit", _count))


@contextlib.contextmanager
def limit_threads(n: int) -> Iterator[None]:
    """Set the cap for the calling thread alone. It never passes the user's own."""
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

    others = [_started(run, part) for part in range(1, parts)]
    return [run(0), *(finish() for finish in others)]


def each_in_parallel(task: Callable[[S], T], items: Sequence[S], work: float) -> list[T]:
    """``task`` of each item, in order. A sum over them is the same for any number of threads."""
    shares = in_parallel(lambda low, high: [*map(task, items[low:high])], len(items), work)
    return [found for share in shares for found in share]


def _started(run: Callable[[int], T], part: int) -> Callable[[], T]:
    """A function that gives ``run(part)``, which the pool starts on now if it can."""
    try:
        return _pool.submit(run, part).result
    except RuntimeError as error:
        # Python closes every pool when the main thread ends, though other threads go on.
        if "cannot schedule" not in str(error):
            raise
        return lambda: run(part)
