"""The interface to the Tikhonov solutions at every mu, and the family that is known exactly."""

import numpy as np

from ..core._arrays import Array
from ..solvers._expansions import Expansion
from ._spectrum import Measure, Spectrum


class Family:
    """A spectrum that can be made more accurate near a given mu."""

    expansion: Expansion | None = None
    exhausted = False  # it has taken all the steps that it may

    def spectrum(self) -> Spectrum:
        raise NotImplementedError

    def grow(self, mu: float | None, probes: int) -> None:
        """Take further steps. ``probes`` random data sets serve to count the directions."""

    def start(self, mu: float) -> Array | None:
        """An estimate of the solution, if there is one on hand."""
        return None


class ExactFamily(Family):
    expansion: Expansion

    def __init__(self, expansion: Expansion, size: int) -> None:
        self.expansion, self._size = expansion, size

    def spectrum(self) -> Spectrum:
        power = self.expansion.power
        energy = Measure(power, np.abs(self.expansion.coefficients) ** 2)
        counts = Measure(power, np.full(power.shape, self.expansion.multiplicity))
        return Spectrum(energy, counts, self.expansion.outside, self._size)


def random_signs(rng: np.random.Generator, like: Array) -> Array:
    """Entries of modulus one, the probes of least variance for a trace."""
    signs = np.array([1, -1, 1j, -1j] if like.dtype.kind == "c" else [1, -1], like.dtype)
    return signs[rng.integers(len(signs), size=like.shape, dtype=np.uint8)]


def pooled(measures: list[Measure]) -> Measure | None:
    """The mean of the probes' measures."""
    if not measures:
        return None
    power, weight = (np.concatenate(parts) for parts in zip(*measures, strict=True))
    return Measure(power, weight / len(measures))
