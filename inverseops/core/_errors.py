"""The library's own exceptions and warnings."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
_collected: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("said", default=None)


class AdjointError(ValueError):
    """An operator's ``rmatvec`` is not the adjoint of its ``matvec``."""


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance."""


class TradeoffWarning(UserWarning):
    """A rule could not find the ``mu`` or ``rank`` that it looks for."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the caller's line, however deep in the library it arises."""
    if (said := _collected.get()) is not None:
        said.append((message, category))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def collecting() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Holds back this thread's warnings, as a list of messages and categories."""
    said: list[tuple[str, type[Warning]]] = []
    token = _collected.set(said)
    try:
        yield said
    finally:
        _collected.reset(token)
