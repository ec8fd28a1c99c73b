"""Naming the likely cause of a failed dot test, by trying the usual slips in turn."""

import dataclasses
import functools

import numpy as np

from ._arrays import Array, describe_entries, is_complex, length, random_normal
from ._mismatch import Mismatch, measure, random_model
from ._operator import Operator

_WIDEST_EDGE = 64  # samples: half of a long kernel


@dataclasses.dataclass(frozen=True)
class _Case:
    """The evidence: a failed test, and one more probe on each side with its product."""

    G: Operator
    mismatch: Mismatch
    tolerance: float
    rng: np.random.Generator
    model: Array
    image: Array
    data: Array
    back: Array

    def agree(self, first: Array, second: Array) -> bool:
        return length(first.ravel() - second.ravel()) <= self.tolerance * length(second)

    def passes(self, retrial: Mismatch) -> bool:
        return retrial.scale > 0 and retrial.error <= self.tolerance


def diagnose(G: Operator, mismatch: Mismatch, tolerance: float, rng: np.random.Generator) -> str:
    model = random_model(G, rng)
    image = G._push(model)
    data = random_normal(rng, G.data_shape, np.result_type(model, image))
    case = _Case(G, mismatch, tolerance, rng, model, image, data, G._pull(data))
    for suspect in _SUSPECTS:
        with np.errstate(all="ignore"):  # a faulty operator may well overflow
            if finding := suspect(case):
                return finding
    return (
        "No common slip explains it. The adjoint applies the adjoint of each step, in reverse "
        "order, and adds up where the forward reads an entry twice. On a small case, compare "
        "G.H.to_dense() with G.to_dense().conj().T."
    )


def _not_finite(case: _Case) -> str | None:
    for name, result in ("forward", case.image), ("adjoint", case.back):
        if not np.isfinite(result).all():
            entries = describe_entries(~np.isfinite(result), "NaN or infinite")
            return f"From finite input, the {name} returns {entries}."
    return None


def _not_linear(case: _Case) -> str | None:
    for name, product, values, result in (
        ("forward", case.G._push, case.model, case.image),
        ("adjoint", case.G._pull, case.data, case.back),
    ):
        if not case.agree(product(values), result):
            return (
                f"The {name} gives different results for the same input: it draws random "
                "numbers, or adds to a buffer that it never clears."
            )
        if not case.agree(product(-3 * values), -3 * result):
            return f"The {name} is not linear: look for an added constant, a clip or an abs."
    return None


def _missing_conjugate(case: _Case) -> str | None:
    G = case.G
    if is_complex(case.data) and case.passes(
        measure(G, case.rng, adjoint=lambda data: G._pull(data.conj()).conj())
    ):
        return "The adjoint is the plain transpose: a complex conjugate is missing."
    return None


def _real_side(case: _Case) -> str | None:
    G = case.G
    if G.real_linear or not is_complex(case.data):
        return None
    image, back = G._push(case.model.real.copy()), G._pull(case.data.real.copy())
    if not (image.any() and back.any()) or image.imag.any() == back.imag.any():
        return None
    return (
        f"The {'adjoint' if image.imag.any() else 'forward'} drops imaginary parts. If that side "
        "is meant to be real, pass real_linear=True. Otherwise look for a real buffer; in a "
        "PyLops expression, give each part a complex dtype or pass each through as_operator."
    )


def _constant_factor(case: _Case) -> str | None:
    if not (case.image.any() and case.back.any()):
        return f"The {'adjoint' if case.image.any() else 'forward'} returns only zeros."
    forward, backward = (side / case.mismatch.scale for side in case.mismatch[:2])
    factor = np.linalg.lstsq(forward[:, None], backward)[0].item()
    if not case.agree(factor * forward, backward):
        return None
    if abs(factor.imag) <= case.tolerance * abs(factor):
        factor = factor.real
    digits = 4 + max(0, int(-np.log10(max(abs(factor - 1), case.tolerance))))
    shown = f"{factor:.{digits}g}"
    cause = "The sign is wrong." if shown == "-1" else "Check a normalisation or a cell size."
    return f"The adjoint is off by a constant factor {shown}: divide it by that. " + (
        _inverse(case) or cause
    )


def _inverse(case: _Case) -> str | None:
    G = case.G
    model = case.model.real if G._real_model else case.model
    data = case.data.real if G._real_data else case.data
    if case.agree(G._pull(case.image), model) or case.agree(G._push(case.back), data):
        return "The inverse was given as the adjoint; they are equal only for a unitary operator."
    return None


def _edges(case: _Case) -> str | None:
    width = 1
    while width <= min(_WIDEST_EDGE, max(case.G.model_shape + case.G.data_shape) // 4):
        window = functools.partial(_interior, width=width)
        if case.passes(measure(case.G, case.rng, window=window)):
            return (
                f"The error is confined to the edges, within {width} sample{'s' * (width > 1)} of "
                "them: the adjoint must mirror the forward's boundary treatment."
            )
        width *= 2
    return None


def _forward_twice(case: _Case) -> str | None:
    G = case.G
    if G.model_shape == G.data_shape and case.agree(G._push(case.data), case.back):
        return (
            "The adjoint repeats the forward, but the operator is not symmetric: reverse the "
            "kernel, the shift or the order of the steps."
        )
    return None


def _interior(values: Array, width: int) -> Array:
    margins = [min(width, size // 4) for size in values.shape]
    inside = tuple(slice(m, size - m) for m, size in zip(margins, values.shape, strict=True))
    return np.pad(values[inside], [(m, m) for m in margins])


_SUSPECTS = (
    _not_finite,
    _not_linear,
    _missing_conjugate,
    _real_side,
    _constant_factor,
    _inverse,
    _edges,
    _forward_twice,
)
