"""What a sparse model may be missing: spikes that the data cannot see, or cannot tell from those
that were found. Re-solves do not show them, since the penalty rules the same way every time."""

from collections.abc import Callable

import numpy as np

from ..core._arrays import Array, at_precision, random_normal
from ..core._vectors import norm
from ..linalg._cg import Squares, cgls, run_cg
from ..linalg._factorisation import reciprocal
from ..linalg._sizes import LONG
from ..objective._problem import Problem
from ..operators._sampling import Sampling
from ._diagonals import Survey

_PROBES = 16  # Each probe takes two small solves.
# A large solve may leave this share of its gain. It then misses how spikes that are nearly alike
# trade their sizes, so a small one leaves nothing.
_ROUGH = 0.01
_MOST_STEPS = 200  # Each of those solves takes at most this many steps.
# Below this share of the largest spike, a value is a zero that a solver reached only in the limit.
_NEGLIGIBLE = 1e-6


def hidden_spikes(problem: Problem, x: Array, variance: float, survey: Survey) -> Array:
    """A std for each cell. ``problem`` has a quadratic misfit, and a weight on each unknown."""
    (A, b), system = problem.least_squares(), problem.system(problem.misfit)
    curvature = np.broadcast_to(system.diagonal(system.weights) / variance, x.shape)
    weights = sum(p.weight * p.diagonal for p in problem.penalty if p.diagonal is not None)
    sizes = np.abs(np.multiply(weights, x)).astype(float)
    if not (found := sizes > _NEGLIGIBLE * sizes.max()).any():
        return np.sqrt(reciprocal(curvature)) / 2
    typical = sizes.max() * norm((sizes / sizes.max()) ** 2) / norm(sizes / sizes.max())
    spike = typical * reciprocal(np.broadcast_to(weights, x.shape))
    support = Sampling(x.shape, found).H
    columns, left = Squares([A @ support], [1.0]), _ROUGH * (x.size > LONG)

    def fitted(data: Array) -> tuple[Array, Array]:
        """The least-squares fit by the spikes that were found, and what it leaves."""
        amounts, r = np.zeros(support.model_shape, wide), [-data]
        run_cg(cgls(columns, amounts, r, None), min(3 * amounts.size, _MOST_STEPS), left)
        return support._push(amounts), r[0]

    def mean_square(draw: Callable[[], Array]) -> Array:
        return np.asarray(sum(np.abs(draw()) ** 2 for _ in range(_PROBES))) / _PROBES

    # A spike shows only by the part of its data that the others cannot imitate.
    wide, b, rng = at_precision(x, float).dtype, at_precision(b, float), survey.generator()
    distinct = mean_square(lambda: A._pull(fitted(random_normal(rng, b.shape, b.dtype))[1]))
    std = spike / (1 + np.where(found, curvature, distinct / variance) * spike**2)
    # If it is there, then those that stood in for it are too large by as much.
    traded = mean_square(
        lambda: fitted(A._push(~found * std * random_normal(rng, x.shape, wide)))[0]
    )
    return np.sqrt(std**2 + np.minimum(traded, spike**2))
