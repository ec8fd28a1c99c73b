"""What every factorisation of H = AᴴA + mu · WᴴW offers. None of it depends on the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core._arrays import Array
from ..core._operator import Operator
from ..core._stacks import VStack, split_flat
from . import _cost as cost
from ._cg import Map, Weight
from ._coordinates import spaces
from ._scaling import RowBlock, diagonal_of


@dataclass(frozen=True)
class System:
    """Σ weight · ‖block @ x‖², of which the first ``count`` make A and the rest W.

    A ``covariance`` C stands in for the penalty, as WᴴW = C⁻¹.
    """

    blocks: tuple[RowBlock, ...]
    weights: tuple[float, ...]
    count: int
    dtype: np.dtype[Any]  # This is the type of x, in double precision.
    covariance: Operator | None = None

    def at(self, mu: float) -> list[Weight]:
        return [w * (mu if index >= self.count else 1.0) for index, w in enumerate(self.weights)]

    def diagonal(self, weights: Sequence[Weight], light: bool = False) -> Array:
        """That of H, roughly. ``light`` keeps a few very precise data from setting it."""
        blocks = [
            b.heavy_rows[1] if light and i < self.count else b for i, b in enumerate(self.blocks)
        ]
        return diagonal_of(blocks, weights)

    @cached_property
    def A(self) -> Operator:
        return stack(self.operators[: self.count], self.weights[: self.count])

    @cached_property
    def W(self) -> Operator:
        return stack(self.operators[self.count :], self.weights[self.count :])

    @cached_property
    def step_seconds(self) -> float:
        """The forecast for one step of an iteration."""
        products = sum(map(cost.of_product, [*self.operators, *filter(None, [self.covariance])]))
        return cost.of_iteration(products, self.operators[0].shape[1])

    @property
    def operators(self) -> list[Operator]:
        return [block.operator for block in self.blocks]

    @property
    def stiff(self) -> bool:
        """Whether a few data are far more precise than the rest."""
        return any(block.heavy_rows[1] is not block for block in self.blocks[: self.count])

    @property
    def penalised(self) -> bool:
        return len(self.blocks) > self.count

    @property
    def shape(self) -> tuple[int, ...]:
        return self.blocks[0].operator.model_shape


@dataclass(frozen=True)
class Expansion:
    """A system diagonalised, so that a solution is a choice of filter factors.

    The directions xᵢ have orthonormal images A xᵢ = uᵢ, and orthogonal penalties of size 1 / sᵢ².
    Then x = Σ fᵢ ⟨uᵢ, b⟩ xᵢ, and Tikhonov's fᵢ is sᵢ² / (sᵢ² + mu).
    """

    name: str
    power: Array  # This is sᵢ² > 0, which is infinite where the penalty does not see xᵢ.
    coefficients: Array  # These are ⟨uᵢ, b⟩.
    outside: float  # No model can fit this part of ‖b‖².
    combine: Callable[[Array], Array]  # This maps c to Σ cᵢ xᵢ.
    # A direction stands for this many data, which is ½ for half of a complex one.
    multiplicity: float = 1.0

    def tikhonov(self, mu: float) -> Array:
        return 1 / (1 + mu / self.power)

    def solution(self, factors: Array) -> Array:
        return self.combine(factors * self.coefficients)

    def penalty(self, factors: Array) -> float:
        return float(np.sum(np.abs(factors * self.coefficients) ** 2 / self.power))


class Factorisation:
    """The base knows nothing: its inverse is the identity."""

    name = ""
    direct = False  # A direct factorisation has `solve`.
    exact = False  # If it is exact, `inverse` is H⁺ and not merely a preconditioner.
    entries = 0  # Its arrays hold this many entries.
    seconds = 0.0  # This is the forecast for `inverse` at new weights.

    def __init__(self, system: System) -> None:
        self.system = system
        self.unknowns, self.images = spaces(system.operators, system.dtype)

    @property
    def cost(self) -> float:
        """Of `inverse` at new weights, in steps of conjugate gradients."""
        return self.seconds / self.system.step_seconds

    def is_accurate(self, weights: Sequence[Weight]) -> bool:
        """Whether `inverse` needs no refining."""
        return self.direct

    def is_singular(self, mu: float) -> bool:
        """Whether H is known to have a null space, to rounding."""
        return False

    def release(self) -> None:
        """Let go of what holds for one set of weights, and keep what makes the next set quick."""

    def serves(self, purpose: str) -> bool:
        """Whether, once it is made, nothing else need be."""
        return False

    def inverse(self, weights: Sequence[Weight]) -> Map | None:
        """(Σ blockᴴ · weight · block)⁺, or something near it, on a model or a batch of them."""
        return None

    def solve(self, b: Array, mu: float) -> Array:
        """The least x among those that minimise ‖A x − b‖² + mu · ‖W x‖², if it is direct."""
        raise NotImplementedError

    def expansion(self, b: Array) -> Expansion | None:
        """The solutions for every mu, if it has a spectrum."""
        return None

    def _expanded(self, name: str, power: Array, U: Array, b: Array, combine: Map) -> Expansion:
        """From the uᵢ as the columns of U."""
        coefficients = U.conj().T @ (flat := self._flat_data(b))
        return self._described(name, power, coefficients, flat - U @ coefficients, b, combine)

    def _described(
        self, name: str, power: Array, coefficients: Array, left_over: Array, b: Array, combine: Map
    ) -> Expansion:
        outside = np.linalg.norm(left_over) ** 2
        if self.images[0].dtype.kind != "c":
            outside += np.linalg.norm(b.imag) ** 2
        multiplicity = 0.5 if self.images[0].pairs else 1.0
        return Expansion(name, power, coefficients, float(outside), combine, multiplicity)

    def _flat_data(self, b: Array) -> Array:
        """b in the coordinates of A's rows. A real prediction cannot fit an imaginary part."""
        sides = self.images[: self.system.count]
        parts = zip(sides, split_flat(b.ravel(), [side.shape for side in sides]), strict=True)
        return np.concatenate([s.flatten(v if s.dtype.kind == "c" else v.real) for s, v in parts])


def stack(operators: Sequence[Operator], weights: Sequence[float]) -> Operator:
    """One operator A with ‖A x‖² = Σ weight · ‖operator @ x‖²."""
    blocks = [
        A if weight == 1 else weight**0.5 * A for A, weight in zip(operators, weights, strict=True)
    ]
    return blocks[0] if len(blocks) == 1 else VStack(blocks)


def reciprocal(values: Array, zero: Any = 0.0, otherwise: float = 0.0) -> Array:
    """1 / values, or ``otherwise`` where they do not exceed ``zero``."""
    return np.divide(1.0, values, out=np.full(values.shape, otherwise), where=values > zero)
