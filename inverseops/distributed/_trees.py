"""Spreading a value and summing results through trees, so that no worker talks to all others."""

import functools
import operator
from collections.abc import Iterable
from typing import Any

from distributed import Client, Future

_BRANCHES = 8  # a thousand workers are then four levels deep


def fanned_out(client: Client, value: Any, workers: list[str]) -> list[Any]:
    """For each worker, ``value`` or a copy of it that only a few others fetch too."""
    if len(workers) <= _BRANCHES or not isinstance(value, Future):
        return [value] * len(workers)
    hubs = workers[::_BRANCHES]
    copies = [
        client.submit(_relay, source, workers=hub, pure=False)
        for hub, source in zip(hubs, fanned_out(client, value, hubs), strict=True)
    ]
    return [copies[position // _BRANCHES] for position in range(len(workers))]


def summed_in_a_tree(client: Client, terms: list[Future], workers: list[str]) -> Future:
    """The sum of ``terms``, each of which lies on its entry of ``workers``."""
    if len(terms) == 1:
        return terms[0]
    sums = [
        client.submit(add_up, terms[start : start + _BRANCHES], workers=workers[start], pure=False)
        for start in range(0, len(terms), _BRANCHES)
    ]
    return summed_in_a_tree(client, sums, workers[::_BRANCHES])


def add_up(terms: Iterable[Any]) -> Any:
    """The sum, leaving the terms as they are: Dask may hand them out again."""
    return functools.reduce(operator.add, terms)


def _relay(value: Any) -> Any:
    return value
