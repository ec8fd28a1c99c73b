"""Internal: the Operator contract, its algebra, and the machinery all layers share."""

from . import _operator  # noqa: F401  (it loads the modules that it forms a cycle with, in order)
