"""The library's own exceptions and warnings."""

import os
import sys
import warnings
from types import FrameType

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


class AdjointError(ValueError):
    """An operator's ``rmatvec`` is not the adjoint of its ``matvec``."""


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance."""


class TradeoffWarning(UserWarning):
    """A rule could not find the ``mu`` or ``rank`` that it looks for."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the caller's line, however deep in the library it arises."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
