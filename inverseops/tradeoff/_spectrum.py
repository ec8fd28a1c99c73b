"""A quadratic problem as the rules see it: how the data and the unknowns spread over s²."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core._arrays import Array

_POINTS_PER_DECADE = 10  # The error changes by a percent or less between neighbouring values of mu.
_MOST_NODES = 1500  # Binning pays beyond this many nodes.
_BINS_PER_DECADE = 40  # Bins this fine move no filter factor by more than 1.5%.


class Measure(NamedTuple):
    """Weights at values of s² > 0. An infinite s² is a direction that the penalty does not see."""

    power: Array
    weight: Array

    def binned(self) -> Measure:
        """Nearly the same measure on few enough nodes for a search over many mu."""
        if len(self.power) <= _MOST_NODES:
            return self
        kept = np.isfinite(self.power) & (self.weight > 0)
        level, weight = np.log10(self.power[kept]), self.weight[kept]
        bins = (_BINS_PER_DECADE * (level - level.min(initial=math.inf))).astype(np.intp)
        total, moment = np.bincount(bins, weight), np.bincount(bins, weight * level)
        used = total > 0
        free = self.weight[np.isinf(self.power)].sum()
        power = np.append(10 ** (moment[used] / total[used]), math.inf)
        return Measure(power, np.append(total[used], free))

    def finite(self) -> Measure:
        kept = np.isfinite(self.power)
        return Measure(self.power[kept], self.weight[kept])

    def rejected(self, mu: Any) -> Array:
        """One minus Tikhonov's filter factors, with the nodes on a last axis."""
        mu = np.asarray(mu)[..., None]
        return mu / (self.power + mu)


@dataclass(frozen=True)
class Spectrum:
    energy: Measure  # This holds |⟨uᵢ, b⟩|².
    counts: Measure | None  # This counts the directions. It is None if no rule has needed them.
    outside: float  # This part of ‖b‖² lies beyond every direction.
    size: int  # This is the number of data.

    def binned(self) -> Spectrum:
        counts = self.counts and self.counts.binned()
        return Spectrum(self.energy.binned(), counts, self.outside, self.size)

    def misfit(self, mu: Any) -> Any:
        return self.outside + self.energy.rejected(mu) ** 2 @ self.energy.weight

    def penalty(self, mu: Any) -> Any:
        power, weight = self.energy.finite()
        total = power + np.asarray(mu)[..., None]
        return (power / total / total) @ weight

    def residual_freedom(self, mu: Any) -> Any:
        """The number of data less the degrees of freedom that the model takes from them."""
        assert self.counts is not None
        unreached = max(self.size - self.counts.weight.sum(), 0)
        return unreached + self.counts.rejected(mu) @ self.counts.weight

    @property
    def penalised_size(self) -> float:
        """The number of data, less one for each direction that the penalty leaves free."""
        assert self.counts is not None
        return max(self.size - self.counts.weight[np.isinf(self.counts.power)].sum(), 1)

    def span(self) -> tuple[float, float]:
        """The least and greatest finite s²."""
        power = np.concatenate([m.finite().power for m in (self.energy, self.counts) if m])
        return (float(power.min()), float(power.max())) if power.size else (1.0, 1.0)

    def candidates(self) -> Array:
        """Ascending values of mu, beyond either end of which nothing more changes."""
        least, greatest = self.span()
        decades = min(math.log10(greatest / least) + 8, 26)
        steps = np.arange(-round(decades * _POINTS_PER_DECADE), 3 * _POINTS_PER_DECADE + 1)
        return greatest * 10 ** (steps / _POINTS_PER_DECADE)
