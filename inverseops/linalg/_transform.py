"""H where every block is diagonal in one basis: the identity, the DCT or the DFT."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import Array, at_precision, dtype_at_precision, is_complex, real_part
from ..core._multiplier import BASES, Multiplier, analyse, synthesise, varying_axes
from ..core._operator import Basis
from ..core._vectors import dot, norm, update
from ._cg import Map, Weight
from ._factorisation import Expansion, Factorisation, System, reciprocal
from ._scaling import ZERO

# Aᴴb holds each coefficient times s, so those below this s² keep too few digits.
_FAINTEST = 1e-22
_SINGLE_PAYS = 50_000  # Single precision pays from this many unknowns.
_ROUGHLY = 1e6  # Up to this condition number, single precision gives a norm to a few percent.


class Transform(Factorisation):
    exact = direct = True

    def __init__(self, system: System, basis: Basis) -> None:
        super().__init__(system)
        self.basis, self.name = basis, f"direct in the {basis} basis"
        self.spectra: list[Any] = [block.spectrum(basis) for block in system.blocks]
        self.axes = varying_axes(*self.spectra)
        self.entries = sum(spectrum.size for spectrum in self.spectra)

    @classmethod
    def of(cls, system: System) -> Transform | None:
        for basis in BASES:
            if all(block.spectrum(basis) is not None for block in system.blocks[::-1]):
                return cls(system, basis)
        return None

    def power(self, weights: Sequence[Weight], part: slice = slice(None)) -> Array:
        """The eigenvalues of H, or of ``part`` of its blocks."""
        return summed_spectra(self.spectra[part], weights[part])

    def multiplier(self, values: Array) -> Multiplier:
        return Multiplier(self.system.shape, self.basis, values, self.system.dtype.kind != "c")

    def inverse(self, weights: Sequence[Weight]) -> Map:
        return self.multiplier(reciprocal(self.power(weights)))._matvec

    def is_singular(self, mu: float) -> bool:
        return not self.power(self.system.at(mu)).all()

    def solve(self, b: Array, mu: float) -> Array:
        return self.inverse(self.system.at(mu))(self.system.A._pull(b))

    def seen(self) -> tuple[Array, Array]:
        """The spectrum of AᴴA, and where it is strong enough to be part of an expansion."""
        seen = self.power(self.system.weights, slice(self.system.count))
        seen = np.broadcast_to(seen, self.system.shape)
        return seen, seen > _FAINTEST * seen.max()

    def expansion(self, b: Array) -> Expansion:
        system, axes, b = self.system, self.axes, at_precision(b, float)
        seen, kept = self.seen()
        penalised = self.power(system.weights, slice(system.count, None))
        s = np.sqrt(seen[kept])
        coefficients = analyse(system.A._pull(b), self.basis, axes)[kept] / s

        def combine(amounts: Array) -> Array:
            spectrum = np.zeros(system.shape, amounts.dtype)
            spectrum[kept] = amounts / s
            x = synthesise(spectrum, self.basis, axes)
            return x.astype(complex) if system.dtype.kind == "c" else real_part(x)

        outside = max(dot(b, b) - dot(coefficients, coefficients), 0.0)
        power = s**2 * reciprocal(np.broadcast_to(penalised, kept.shape)[kept], 0, math.inf)
        return Expansion(self.name, power, coefficients, outside, combine)


def summed_spectra(spectra: Sequence[Array], weights: Sequence[Weight]) -> Array:
    """Σ weight · spectrum, fresh, where weights that vary count as their mean."""
    total = np.zeros(np.broadcast_shapes(*(spectrum.shape for spectrum in spectra)))
    for spectrum, weight in zip(spectra, weights, strict=True):
        update(total, 1, spectrum, float(np.mean(weight)))
    return total


def at_best_precision(M: Multiplier, condition: float) -> Map:
    """In single, at half the cost, up to that ``condition``. Both factors are scaled to fit it."""
    top = float(M._values.max())
    if M.shape[0] < _SINGLE_PAYS or top > condition * M._values.min() or not M._axes:
        return M._matvec
    scaled = Multiplier(M.model_shape, M._basis, M._values / top, not is_complex(M))

    def in_single(g: Array) -> Array:
        if g.dtype.char in "fF":
            return M._matvec(g)
        size = norm(g) or 1.0
        single = np.empty_like(g, dtype_at_precision(g.dtype, np.float32))
        np.multiply(g, 1 / size, out=single, casting="same_kind")
        return np.multiply(scaled._matvec(single), size * top, dtype=g.dtype)

    return in_single


class Floor(NamedTuple):
    """A B that H is no less than."""

    least: float  # This is its least eigenvalue.
    inverse: Map
    even: bool  # It is even if it has no other eigenvalue.


def floor_of(system: System, weights: Sequence[Weight], with_data: bool) -> Floor | None:
    """From the blocks whose spectra are known. If those leave a constant free, its curvature is
    measured."""
    pairs = [(b.shaped, float(np.min(w))) for b, w in zip(system.blocks, weights, strict=True)]
    shape = max(
        (b.operator.model_shape for b, w in pairs[system.count :] if w), key=len, default=()
    )
    pairs = [(block, w * (block.operator.model_shape == shape)) for block, w in pairs]
    for basis in BASES:
        known = [(block.spectrum(basis), w) for block, w in pairs[system.count :] if w > 0]
        if not any(spectrum is not None for spectrum, _ in known):
            continue
        if with_data and any(spectrum is not None and spectrum.size > 1 for spectrum, _ in known):
            known += [(block.spectrum(basis), w) for block, w in pairs[: system.count] if w > 0]
        power = summed_spectra(*zip(*(pair for pair in known if pair[0] is not None), strict=True))
        if not power.all():
            if basis == "identity" or power.shape != shape or not power.ravel()[1:].all():
                continue
            data = zip(system.blocks[: system.count], weights, strict=False)
            level = sum(float(np.sum(w * A.constant_response)) for A, w in data) / power.size
            least = float(power.ravel()[1:].min(initial=level))
            power.flat[0] = least if level > ZERO * power.max() else math.inf
        least, real = float(power.min()), system.dtype.kind != "c"
        inverse = Multiplier(shape, basis, np.reciprocal(power, out=power), real)
        return Floor(
            least, partial(_reshaped, at_best_precision(inverse, _ROUGHLY), shape), power.size == 1
        )
    return None


def _reshaped(M: Map, shape: tuple[int, ...], r: Array) -> Array:
    return M(r.reshape(shape)).reshape(r.shape)
