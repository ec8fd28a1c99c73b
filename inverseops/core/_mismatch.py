"""Measuring how far a claimed adjoint is from the true one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._arrays import Array, is_complex, length, random_normal
from ._operator import Operator

PROBES = 4  # one alone can fall far short of the true error


class Mismatch(NamedTuple):
    """Both sides of ⟨G m, d⟩ = ⟨m, Gᴴ d⟩ for each probe, and the size they typically have."""

    forward: Array
    backward: Array
    scale: float

    @property
    def error(self) -> float:
        """An estimate of ‖claimed − true adjoint‖ / ‖G‖ in the Frobenius norm."""
        if self.scale == 0:
            return 0.0
        with np.errstate(invalid="ignore"):
            return length(self.forward - self.backward) / self.forward.size**0.5 / self.scale


def measure(
    G: Operator,
    rng: np.random.Generator,
    probes: int = PROBES,
    adjoint: Callable[[Array], Array] | None = None,
    window: Callable[[Array], Array] = lambda values: values,
) -> Mismatch:
    """Probe G against its adjoint, or another candidate, with ``window`` applied to each probe."""
    sides, lengths = [], []
    for _ in range(probes):
        model = window(random_model(G, rng))
        image = G._push(model)
        data = window(random_normal(rng, G.data_shape, np.result_type(model, image)))
        back = (adjoint or G._pull)(data)
        sides.append((_inner(image, data), _inner(model, back)))
        lengths += [length(image), length(back)]
    forward, backward = (np.real(sides) if G.real_linear else np.array(sides)).T
    return Mismatch(forward, backward, length(np.array(lengths)) / len(lengths) ** 0.5)


def random_model(G: Operator, rng: np.random.Generator) -> Array:
    return random_normal(rng, G.model_shape, complex if G.real_linear or is_complex(G) else float)


def _inner(x: Array, y: Array) -> complex:
    with np.errstate(invalid="ignore"):
        return np.sum(x.conj() * y).item()  # pairwise, so its rounding barely grows with the size
