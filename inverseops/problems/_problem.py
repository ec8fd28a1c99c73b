"""The one return type of the gallery, and the noise that its problems share."""

import dataclasses

from ..core._arrays import Array, Seed, as_generator, as_real_array, length, random_normal
from ..core._operator import Operator
from ..operators._grid import Grid


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """data = operator @ true_model + noise. Each parameter is an attribute too.

    Parameters
    ----------
    operator : Operator
    data, true_model : ndarray
        In the operator's ``data_shape`` and ``model_shape``.
    sigma : float or None
        The standard deviation of the noise, or None if there is none.
    grid : Grid or None
        The model's cells, where they have coordinates.
    name : str
        The function that made it.

    Examples
    --------
    >>> import inverseops as iv
    >>> problem = iv.problems.mixed_determined()
    >>> problem.operator @ problem.true_model
    array([2., 3.])
    """

    operator: Operator
    data: Array
    true_model: Array
    sigma: float | None = None
    grid: Grid | None = None
    name: str = "problem"

    def __repr__(self) -> str:
        G = self.operator
        noise = "no noise" if self.sigma is None else f"sigma {self.sigma:.3g}"
        return f"<Problem {self.name}: model {G.model_shape}, data {G.data_shape}, {noise}>"


def simulate(
    name: str,
    G: Operator,
    model: Array,
    noise: float | None,
    rng: Seed,
    grid: Grid | None = None,
    usual_sigma: float = 0.0,
) -> Problem:
    """Noisy data from ``model``; ``usual_sigma`` applies when ``noise`` is None."""
    data = G @ model
    sigma = usual_sigma if noise is None else _as_level(noise) * length(data) / data.size**0.5
    data += sigma * random_normal(as_generator(rng), data.shape, data.dtype)
    return Problem(G, data, model, sigma or None, grid, name)


def _as_level(noise: float) -> float:
    level = as_real_array(noise, "noise")
    if level.ndim or level < 0:
        raise ValueError(f"noise must be one number of at least 0 (0.01 is 1%), not {noise!r}.")
    return float(level)
