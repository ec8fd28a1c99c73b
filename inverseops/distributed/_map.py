"""Many independent problems, one task each."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from distributed import Client, Future

from ..core._arrays import as_positive
from ..core._errors import ConvergenceWarning, warn
from ..core._threads import limit_threads
from ..inversion._result import Result
from ..solvers._driver import Status
from ._cluster import blaming, collect, live_workers, require_client, send

Answer = TypeVar("Answer")


def map_problems(
    solve: Callable[[Any], Answer],
    problems: Iterable[Any],
    client: Client,
    *,
    timeout: float = 30.0,
) -> list[Answer]:
    """``[solve(problem) for problem in problems]``, spread over a cluster.

    Each problem runs on one thread of one worker, and again elsewhere if that worker dies. An
    exception names the index of its problem.

    Parameters
    ----------
    solve : callable
        It takes one problem. If it holds something large, such as the operator of
        ``functools.partial(invert, G, sigma=0.1)``, that is sent to each worker only once.
    problems : iterable
        Traces, frequencies, seeds, or futures of them.
    client : distributed.Client
    timeout : float
        The seconds to wait when the cluster has no worker, before `ClusterError` is raised.

    Returns
    -------
    list
        What ``solve`` returned, in the order of the problems.

    Examples
    --------
    >>> import functools, inverseops as iv
    >>> from distributed import Client
    >>> from inverseops.distributed import map_problems
    >>> solve = functools.partial(iv.cgls, iv.Diagonal([1, 2]))
    >>> local = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    >>> with Client(n_workers=1, dashboard_address=None, **local) as client:
    ...     [fit.model.round(6) for fit in map_problems(solve, [[1, 2], [3, 8]], client)]
    [array([1., 1.]), array([3., 4.])]
    """
    require_client(client)
    timeout = as_positive(timeout, "timeout")
    if not callable(solve):
        raise TypeError(f"solve must be a function of one problem, not {type(solve).__name__}.")
    problems = list(problems)
    shared = send(client, solve, uses=len(problems))
    futures = []
    for index, problem in enumerate(problems):
        sent = problem if isinstance(problem, Future) else send(client, problem)
        futures.append(client.submit(_solve_one, shared, index, sent, pure=False))
    answers = collect(client, futures, lambda: live_workers(client, timeout))
    _warn_of_unconverged(answers)
    return answers


def _solve_one(solve: Callable[[Any], Answer], index: int, problem: Any) -> Answer:
    with blaming(f"Problem {index}"), limit_threads(1):
        return solve(problem)


def _warn_of_unconverged(answers: list[Any]) -> None:
    """The solvers' own warnings stay in the workers' logs."""
    failed = [
        index
        for index, answer in enumerate(answers)
        if isinstance(answer, Result) and answer.status not in (Status.CONVERGED, Status.STOPPED)
    ]
    if failed:
        warn(
            f"{len(failed)} of {len(answers)} problems did not converge. The first is problem "
            f"{failed[0]}, which {answers[failed[0]].status.value}. Solve it here for advice.",
            ConvergenceWarning,
        )
