"""The progress bar."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

_TICK = 0.25  # A forecast bar moves this often, in seconds.


@contextlib.contextmanager
def progress_bar(
    description: str, shown: bool | None, total: int | None = None
) -> Iterator[Callable[..., Any]]:
    """Yields a function that advances the bar. By default only a watched, long job shows one."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if sys.stderr is None or not (watched if shown is None else shown):
        yield lambda steps=1, label="": None
        return
    from tqdm import tqdm  # the text bar works in notebooks too, and needs no widgets

    def advance(steps: int = 1, label: str = "") -> None:
        if label:
            bar.desc = label
        bar.update(steps)

    with tqdm(desc=description, total=total, delay=0 if shown else 2, leave=bool(shown)) as bar:
        yield advance


@contextlib.contextmanager
def forecast_bar(description: str, shown: bool | None, seconds: float) -> Iterator[None]:
    """For work that cannot report its steps. The bar follows the clock."""
    total, done = int(seconds / _TICK) + 2, threading.Event()

    def tick(advance: Callable[..., Any]) -> None:
        left = total
        while not done.wait(_TICK) and left > 1:
            advance()
            left -= 1
        done.wait()
        advance(left)

    with progress_bar(description, shown, total) as advance:
        (clock := threading.Thread(target=tick, args=(advance,))).start()
        try:
            yield
        finally:
            done.set()
            clock.join()
