"""The progress bar."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any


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
