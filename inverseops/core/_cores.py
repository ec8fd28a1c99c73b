"""How many cores this process may use, by the system's word and by the environment's."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_quotas()])


def _quotas() -> Iterator[int]:
    """The cores' worth of time that a container, or any control group above us, allows."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except (OSError, ValueError):
        return
    for _, controllers, path in memberships:
        if not controllers:  # version 2
            root, files = _GROUPS, ["cpu.max"]
        elif "cpu" in controllers.split(","):
            root, files = _GROUPS / "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        group = Path(path.lstrip("/"))
        for folder in group, *group.parents:
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                text = " ".join((root / folder / name).read_text() for name in files)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield math.ceil(quota / period)


def requested_threads() -> int | None:
    """``OMP_NUM_THREADS``, if it is a count."""
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return int(requested) or None if requested.isdecimal() else None


def set_by_dask() -> bool:
    """Whether ``OMP_NUM_THREADS=1`` is the work of Dask's Nanny, and not the user's wish.

    A Nanny writes it into its own process as well as its worker's, with two telltale values.
    """
    marks = {("MALLOC_TRIM_THRESHOLD_", "65536"), ("PYTHONHASHSEED", "6640")}
    return requested_threads() == 1 and any(os.environ.get(name) == mark for name, mark in marks)


def is_child_process() -> bool:
    processes = sys.modules.get("multiprocessing")
    return processes is not None and processes.current_process().name != "MainProcess"
