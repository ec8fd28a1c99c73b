"""Which worker holds which block, and one round trip to all of them.

Every task is pinned to its worker, so Dask never moves a block to balance its load. A pinned task
would wait for ever on a worker that has died, so the blocks are then placed anew and the round is
repeated.
"""

from __future__ import annotations

import collections
import heapq
import threading
import weakref
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeAlias

from distributed import Client, Future, KilledWorker, default_client

from ._block import Block, work_through
from ._cluster import ClusterError, collect, live_workers, send
from ._trees import add_up, fanned_out, summed_in_a_tree

_ATTEMPTS = 4  # a block that kills this many workers is at fault itself


class Resident:
    """For each block, ``make(block, *sources)``, made on the block's worker and kept there.

    ``sources`` holds one sequence an argument, with a future, a Dask collection or a small value
    for each block. A ``detached`` resident gets the block's key instead, so that it does not
    depend on the block.
    """

    def __init__(
        self, make: Callable[..., Any], *sources: Sequence[Any], detached: bool = False
    ) -> None:
        self._make, self._sources, self._detached = make, sources, detached
        self.futures: dict[int, Future] = {}

    def complete(self, client: Client, blocks: dict[int, Future], homes: dict[int, str]) -> None:
        if missing := [index for index in blocks if index not in self.futures]:
            columns = [client.compute([source[i] for i in missing]) for source in self._sources]
            for i, *arguments in zip(missing, *columns, strict=True):
                task: Any = self._make, blocks[i].key if self._detached else blocks[i], *arguments
                self.futures[i] = client.submit(*task, workers=homes[i], pure=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "futures": {}}


Parts: TypeAlias = Sequence[Sequence[Any] | Resident]  # arguments that differ from block to block


class Placement:
    """The blocks of one stack, spread over the workers in proportion to their threads."""

    def __init__(self, builders: list[bytes], client: Client | None, timeout: float) -> None:
        self.builders, self._client, self._timeout = builders, client, timeout
        self._workers: dict[str, int] = {}
        self._homes: dict[int, str] = {}
        self._blocks: dict[int, Future] = {}
        self._residents: weakref.WeakSet[Resident] = weakref.WeakSet()
        self._lock = threading.RLock()
        self._closed = False

    @property
    def client(self) -> Client:
        if self._closed:
            raise ValueError("This DistributedStack is closed, and its blocks are gone.")
        if self._client is None:
            try:
                self._client = default_client()
            except ValueError:
                raise ClusterError(
                    "A DistributedStack that was pickled builds its blocks anew through the "
                    "current Client, and this process has none: connect one."
                ) from None
        return self._client

    def each(
        self,
        work: Callable[..., Any],
        *shared: Any,
        parts: Parts = (),
        only: int | None = None,
    ) -> list[Any]:
        """``work(block, *its parts, *shared)`` for every block in order, or for ``only`` one."""
        groups, results = self._round_trip(work, list, shared, parts, only)
        indices = (index for group in groups for index in group)
        by_index = dict(zip(indices, (value for part in results for value in part), strict=True))
        return [by_index[index] for index in sorted(by_index)]

    def total(self, work: Callable[..., Any], *shared: Any, parts: Parts = ()) -> Any:
        """The sum of what `each` would give, taken on the workers."""
        return self._round_trip(work, add_up, shared, parts, None)[1][0]

    def hand_over(self, resident: Resident) -> list[Future]:
        """The finished values of a ``detached`` resident, for Dask to move or redo anywhere."""
        with self._lock:
            self._residents.discard(resident)
            futures = [resident.futures[index] for index in range(len(self.builders))]
        # allow_other_workers would not do: such a task never starts on a worker that joins later.
        anywhere: dict[Any, list[str]] = {future.key: [] for future in futures}
        self.client.sync(self.client.scheduler.set_restrictions, worker=anywhere)
        return futures

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for futures in self._kept():
                while futures:
                    futures.popitem()[1].release()  # a traceback may still refer to it

    def __reduce__(self) -> tuple[Any, ...]:
        return Placement, (self.builders, None, self._timeout)

    def _round_trip(
        self,
        work: Callable[..., Any],
        combine: Callable[[Iterable[Any]], Any],
        shared: Sequence[Any],
        parts: Parts,
        only: int | None,
    ) -> tuple[list[list[int]], list[Any]]:
        """The blocks of each worker, and the combined results."""
        for _ in range(_ATTEMPTS):
            workers = live_workers(self.client, self._timeout)
            with self._lock:
                self._place(workers)
                groups = _grouped(self._homes if only is None else {only: self._homes[only]})
                futures = self._submit(groups, work, combine, shared, parts)
            if combine is add_up:
                futures = [summed_in_a_tree(self.client, futures, list(groups))]
            try:
                return list(groups.values()), self._collect(futures, groups)
            except (_WorkerLeft, KilledWorker, CancelledError) as error:
                failure = error
        if isinstance(failure, CancelledError):
            raise ClusterError(
                "The cluster has lost something that this product needs and cannot make it again. "
                "Data from Client.scatter die with their worker: load them with Client.submit or "
                "as a Dask array instead."
            ) from failure
        raise ClusterError(
            f"A worker died in each of {_ATTEMPTS} attempts at one product. {failure} Look in the "
            "workers' logs for a block that crashes or runs out of memory."
        )

    def _submit(
        self,
        groups: dict[str, list[int]],
        work: Callable[..., Any],
        combine: Callable[[Iterable[Any]], Any],
        shared: Sequence[Any],
        parts: Parts,
    ) -> list[Future]:
        client, futures = self.client, list[Future]()
        for part in parts:
            if isinstance(part, Resident):
                self._residents.add(part)
                part.complete(client, self._blocks, self._homes)
        copies = [fanned_out(client, send(client, v, len(groups)), list(groups)) for v in shared]
        for (worker, indices), *values in zip(groups.items(), *copies, strict=True):
            own = [
                [part.futures[i] for i in indices]
                if isinstance(part, Resident)
                else send(client, [part[i] for i in indices], worker=worker)
                for part in parts
            ]
            blocks = [self._blocks[i] for i in indices]
            task: Any = work_through, work, combine, self._workers[worker], blocks, own, *values
            futures.append(client.submit(*task, workers=worker, pure=False))
        return futures

    def _collect(self, futures: list[Future], groups: dict[str, list[int]]) -> list[Any]:
        def require_workers() -> None:
            if gone := groups.keys() - live_workers(self.client, self._timeout).keys():
                held = sorted(index for worker in gone for index in groups[worker])
                raise _WorkerLeft(f"The last held the blocks {held}.")

        return collect(self.client, futures, require_workers)

    def _place(self, workers: dict[str, int]) -> None:
        """Build the blocks that have no worker, or that should move to a new one."""
        if workers != self._workers:
            homes = balanced(len(self.builders), workers, self._homes)
            self._forget([i for i in self._homes if homes[i] != self._homes[i]])
            self._workers, self._homes = workers, homes
        # A restart of the cluster cancels every future; a failed build deserves another try.
        broken = ("cancelled", "error")
        self._forget([i for kept in self._kept() for i in kept if kept[i].status in broken])
        for index, worker in self._homes.items():
            if index not in self._blocks:
                task = Block, index, send(self.client, self.builders[index], worker=worker)
                self._blocks[index] = self.client.submit(*task, workers=worker, pure=False)

    def _forget(self, indices: list[int]) -> None:
        for futures in self._kept():
            for index in indices:
                futures.pop(index, None)

    def _kept(self) -> list[dict[int, Future]]:
        return [self._blocks, *(resident.futures for resident in self._residents)]


class _WorkerLeft(Exception):
    pass


def balanced(count: int, workers: dict[str, int], homes: dict[int, str]) -> dict[int, str]:
    """A worker for each of ``count`` blocks, moving as few as possible from their ``homes``."""
    held = collections.Counter(homes.values())
    turns = [(1 / threads, -held[worker], worker, 1) for worker, threads in workers.items()]
    heapq.heapify(turns)
    places = []  # the workers take turns, since neighbouring blocks tend to cost alike
    for _ in range(count):
        _, rank, worker, load = turns[0]
        heapq.heapreplace(turns, ((load + 1) / workers[worker], rank, worker, load + 1))
        places.append((worker, load))
    quota = collections.Counter(worker for worker, _ in places)
    kept = {i: worker for worker, own in _grouped(homes).items() for i in own[: quota[worker]]}
    free = (worker for worker, load in places if load > held[worker])
    return {index: kept.get(index) or next(free) for index in range(count)}


def _grouped(homes: dict[int, str]) -> dict[str, list[int]]:
    groups = collections.defaultdict(list)
    for index, worker in homes.items():
        groups[worker].append(index)
    return dict(groups)
