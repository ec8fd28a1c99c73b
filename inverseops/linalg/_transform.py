"""H where every block is diagonal in one basis: the identity, the DCT or the DFT."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core._arrays import Array, at_precision, real_part
from ..core._multiplier import BASES, Multiplier, analyse, synthesise, varying_axes
from ..core._operator import Basis
from ..core._vectors import dot, update
from ._cg import Map, Weight
from ._factorisation import Expansion, Factorisation, System, reciprocal
from ._scaling import ZERO

_FAINTEST = 1e-22  # Aᴴb holds each coefficient times s, so those below this s² keep too few digits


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


def floor_of(system: System, weights: Sequence[Weight], with_data: bool) -> Multiplier | None:
    """B⁻¹ for a B that H is no less than: the blocks whose spectra are known.

    If those leave a constant free, its curvature is measured.
    """
    pairs = [(block, float(np.min(w))) for block, w in zip(system.blocks, weights, strict=True)]
    for basis in BASES:
        known = [(block.spectrum(basis), w) for block, w in pairs[system.count :] if w > 0]
        if not any(spectrum is not None for spectrum, _ in known):
            continue
        if with_data and any(spectrum is not None and spectrum.size > 1 for spectrum, _ in known):
            known += [(block.spectrum(basis), w) for block, w in pairs[: system.count]]
        power = summed_spectra(*zip(*(pair for pair in known if pair[0] is not None), strict=True))
        if not power.all():
            if basis == "identity" or power.shape != system.shape or not power.ravel()[1:].all():
                continue
            data = zip(system.blocks[: system.count], weights, strict=False)
            level = sum(float(np.sum(w * A.constant_response)) for A, w in data) / power.size
            least = float(power.ravel()[1:].min(initial=level))
            power.flat[0] = least if level > ZERO * power.max() else math.inf
        return Multiplier(
            system.shape, basis, np.reciprocal(power, power), system.dtype.kind != "c"
        )
    return None
