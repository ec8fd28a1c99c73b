"""Printing an expression as a tree."""

import html
from collections.abc import Iterator
from typing import Any, TypeAlias

Operator: TypeAlias = Any  # the base class is built on this module

_MOST_CHILDREN = 12  # so that a tree fits on a screen


def as_text(G: Operator) -> str:
    return "\n".join(_lines(G))


def as_html(G: Operator) -> str:
    return f"<pre>{html.escape(as_text(G))}</pre>"


def _lines(G: Operator) -> Iterator[str]:
    kind = ", real-linear" if G.real_linear else ", complex" if G.dtype.kind == "c" else ""
    yield f"{G._caption()}: {G.model_shape} -> {G.data_shape}{kind}"
    children = G._operands
    while len(children) == 1:  # the label of a wrapper already names what it wraps
        children = children[0]._operands
    for child in children[:_MOST_CHILDREN]:
        yield from (f"  {line}" for line in _lines(child))
    if len(children) > _MOST_CHILDREN:
        yield f"  ... and {len(children) - _MOST_CHILDREN} more"
