"""A subclass that overrides a product inherits nothing that was declared about the old one."""

from functools import partial
from typing import Any

_METHODS = (
    "_gram_form",
    "_norm_bound",
    "_sparse_form",
    "_stored_columns",
    "_sparse_columns",
    "_diagonal_form",
    "_gram_spectrum",
    "_approximate_gram_spectrum",
    "_make_adjoint",
    "_same_as",
)
# None of these has a default in the base class but the first.
_ATTRIBUTES = (
    "_isometry",
    "_analysis_basis",
    "_square_root",
    "_variances",
    "_between",
    "_remote_data",
)


def drop_stale_structure(cls: Any, base: Any) -> None:
    """Reset whatever ``cls`` inherits from an ancestor that has other products."""
    stale = [
        ancestor
        for ancestor in cls.__mro__[1:]
        for product in ("_matvec", "_rmatvec")
        if getattr(ancestor, product, getattr(base, product))
        not in (getattr(base, product), getattr(cls, product))
    ]
    if not stale:
        return

    def is_stale(name: str) -> bool:
        owner = next((ancestor for ancestor in cls.__mro__ if name in vars(ancestor)), base)
        return owner is base or any(issubclass(ancestor, owner) for ancestor in stale)

    for name in filter(is_stale, _METHODS):
        setattr(cls, name, getattr(base, name))
    for name in filter(is_stale, _ATTRIBUTES):
        # A property also hides what the ancestor's __init__ assigns.
        setattr(cls, name, property(partial(_default, base, name), lambda G, _: None))
    # The ancestor's own products may call its _matmat, so that is passed over, not replaced.
    cls._batches_hold = not (is_stale("_matmat") or is_stale("_rmatmat"))


def _default(base: Any, name: str, G: Any) -> Any:
    return getattr(base, name)
