"""The 2-norm, from declared structure or from Golub-Kahan bidiagonalisation."""

import math

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from ._arrays import as_generator, dtype_at_precision, random_normal
from ._operator import Operator
from ._vectors import norm, update

_MOST_STEPS = 2000
_CHECK_EVERY = 4


def two_norm(G: Operator, rtol: float = 1e-10, precision: DTypeLike = float) -> float:
    """The largest singular value, approached from below until it gains less than ``rtol``."""
    for basis in ("identity", "dft", "dct"):
        power = G._gram_spectrum(basis)
        if power is not None:
            return math.sqrt(power.max())

    kind = complex if G.real_linear and not G._real_model else float
    v = random_normal(as_generator(None), G.model_shape, dtype_at_precision(kind, precision))
    v /= norm(v)
    u = G._push(v)
    alphas: list[float] = []
    betas: list[float] = []
    estimate = 0.0
    for step in range(1, _MOST_STEPS + 1):
        alphas.append(norm(u))
        if alphas[-1] == 0:
            betas.append(0.0)
            break
        u /= alphas[-1]
        previous, v = v, G._pull(u)
        v = v.astype(np.result_type(v, previous), copy=False)
        update(v, 1, previous, -alphas[-1])
        betas.append(norm(v))
        if betas[-1] <= 10 * np.finfo(v.dtype).eps * max(alphas):
            break
        if step % _CHECK_EVERY == 0:
            earlier, estimate = estimate, _largest_singular_value(alphas, betas)
            if estimate - earlier <= rtol * estimate:
                break
        v /= betas[-1]
        previous, u = u, G._push(v)
        update(u, 1, previous, -betas[-1])
    return _largest_singular_value(alphas, betas)


def _largest_singular_value(alphas: list[float], betas: list[float]) -> float:
    scale = max(alphas)
    if scale == 0:
        return 0.0
    a, b = np.array(alphas) / scale, np.array(betas) / scale
    last = len(a) - 1
    largest = scipy.linalg.eigvalsh_tridiagonal(
        a**2 + b**2, a[1:] * b[:-1], select="i", select_range=(last, last)
    )
    return scale * math.sqrt(largest[0])
