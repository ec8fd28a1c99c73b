"""Sending values to a Dask cluster and collecting results, without ever waiting on the dead."""

import asyncio
import concurrent.futures
import contextlib
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cloudpickle
from distributed import Client, Future

POLL_SECONDS = 0.2  # how soon a lost worker or Ctrl-C is noticed
_MOST_INLINE_BYTES = 2**20  # Dask warns of larger task graphs
_PIECE_BYTES = 2**22  # Dask objects to a submission of more than 10 MB


class ClusterError(RuntimeError):
    """The cluster has no worker left, or has lost something that it cannot make again.

    If it ends a solve, its ``result`` holds the last iterate.

    Examples
    --------
    >>> from inverseops.distributed import ClusterError
    >>> issubclass(ClusterError, RuntimeError)
    True
    """


def require_client(client: Any) -> None:
    if not isinstance(client, Client):
        raise TypeError(
            f"client must be a distributed.Client, not {type(client).__name__}. Make one with "
            "Client(cluster) or Client(address)."
        )
    if client.asynchronous:
        raise ValueError("Solvers wait for each product, so the client must not be asynchronous.")


def live_workers(client: Client, timeout: float) -> dict[str, int]:
    """The threads of each worker by its address, as soon as there is one."""
    deadline = time.monotonic() + timeout
    demand: Future | None = None
    try:
        while True:
            if client.status != "running":
                raise ClusterError(f"The Dask client is {client.status}: connect a new one.")
            if workers := client.nthreads():
                return workers
            if time.monotonic() >= deadline:
                raise ClusterError(
                    f"The cluster has had no worker for {timeout:g} s. Start some, or raise "
                    "timeout. A solve that this ended can go on with start=error.result.model."
                )
            if demand is None:  # an adaptive cluster starts a worker only for a waiting task
                demand = client.submit(int, pure=False)
            time.sleep(POLL_SECONDS)
    finally:
        if demand is not None:
            demand.release()


def send(client: Client, value: Any, uses: int = 1, worker: str | None = None) -> Any:
    """What to pass to ``uses`` tasks so that they receive ``value``: itself, or a future.

    Scattered data die with their worker. These are tasks, which the scheduler can run again.
    """
    payload = cloudpickle.dumps(value)
    if len(payload) * uses <= _MOST_INLINE_BYTES:
        return value
    pieces = [
        client.submit(bytes, payload[start : start + _PIECE_BYTES], workers=worker, pure=False)
        for start in range(0, len(payload), _PIECE_BYTES)
    ]
    return client.submit(_assemble, pieces, workers=worker, pure=False)


def collect(client: Client, futures: Sequence[Future], check: Callable[[], Any]) -> list[Any]:
    """The results, with ``check`` called while they are awaited. The futures are released."""

    async def gather() -> list[Any]:
        return await client.gather(list(futures), asynchronous=True)

    # Client.gather has no timeout, and even a finished result can be lost before it is fetched.
    gathering = asyncio.run_coroutine_threadsafe(gather(), client.loop.asyncio_loop)  # type: ignore[union-attr]
    try:
        while not concurrent.futures.wait([gathering], POLL_SECONDS).done:
            check()
        return gathering.result()
    finally:
        for future in futures:
            future.release()  # which also ends a gathering that was given up


@contextlib.contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Name the culprit in any exception, which keeps its type if that takes a message."""
    try:
        yield
    except Exception as error:
        named: Exception = RuntimeError(f"{culprit} failed: {error!r}")
        with contextlib.suppress(Exception):
            if culprit in str(alike := type(error)(f"{culprit} failed: {error}")):
                named = alike
        raise named from error


def _assemble(pieces: list[bytes]) -> Any:
    return pickle.loads(b"".join(pieces))
