"""Of the many models that fit equally well, the least.

Only plain conjugate gradients from zero end there unaided. A start, a scaling or a preconditioner
may add a part in the null space of B = [A; √mu · W], which is found and taken out here.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from ..core._arrays import Array, as_generator, random_normal
from ..core._multiplier import BASES
from ..core._operator import Operator
from ..core._vectors import norm
from ._cg import Map, Squares, cgls
from ._coordinates import Coordinates
from ._factorisation import System, stack
from ._scaling import equilibrated
from ._select import Workspace
from ._sizes import EPSILON, FREE, MODERATE, ROUNDING
from ._triangular import echelon, least_norm_inverse

_VANISHED = 1e-4  # A random vector has a part of about 1 along any null vector.
_MOST_IMBALANCE = 1e4  # Within this, the factors that were made for mu serve as they are.
_MOST_DIMENSIONS = 32  # Up to this many null vectors are found one by one, at a solve each.


def least_norm(
    workspace: Workspace, system: System, mu: float, x: Array, steps: int
) -> Array | None:
    """The minimiser x less its part in the null space; None if that took more than ``steps``."""
    if _is_regular(system):
        return x
    weights, budget = system.at(mu and _balanced(system, mu)), iter(range(steps))
    B, diagonal = stack(system.operators, weights), system.diagonal(weights, light=True)  # type: ignore[arg-type]
    x = x * (diagonal > 0)
    scale = np.broadcast_to(equilibrated(diagonal) ** -0.5 * (diagonal > 0), x.shape)
    M = workspace.factorise(system, "solve", FREE).inverse(weights)

    # For a small null space, solving B n = 0 from a random n leaves a random vector of it.
    unknowns, rng = Coordinates(x.shape, x.dtype, x.dtype.kind == "c"), as_generator(None)
    basis, units = np.zeros((0, unknowns.size)), np.where(scale > 0, scale, np.inf)
    while max(len(basis), x.size - B.shape[0]) <= _MOST_DIMENSIONS:
        n = scale * random_normal(rng, x.shape, x.dtype)
        if not _into_null_space(B, n, units, M, budget):
            return None
        v = unknowns.flatten(n / units)
        if np.linalg.norm(v := v - (basis @ v) @ basis) > _VANISHED**0.5:
            basis = np.vstack([basis, v / np.linalg.norm(v)])
        elif len(basis):
            _, R, order = scipy.linalg.qr(basis, mode="economic", pivoting=True)
            N = echelon(R, EPSILON**0.5)[:, np.argsort(order)].T * unknowns.spread(scale)[:, None]
            return x - unknowns.restore(N @ (unknowns.flatten(x) @ least_norm_inverse(N)))
        else:
            return x

    # For a large one, x's part in it is what Bᴴy cannot fit.
    adjoint = workspace.system([B.H], [1.0], 1, np.result_type(B._push(x), x))
    M, n = workspace.factorise(adjoint, "solve", MODERATE).inverse([1.0]), -x
    y = np.zeros(B.data_shape, adjoint.dtype)
    return (
        x + n if _solve(B.H, y, n, M, budget, lambda: norm(n) <= EPSILON**0.5 * norm(x)) else None
    )


def _balanced(system: System, mu: float) -> float:
    """Every mu above zero has the same null space, and one that hides neither side is taken."""
    data = system.diagonal(system.at(0.0), light=True).max()
    penalty = system.diagonal([0.0] * system.count + [*system.weights[system.count :]]).max()
    if not (data and penalty):
        return mu
    return float(np.clip(mu, data / penalty / _MOST_IMBALANCE, data / penalty * _MOST_IMBALANCE))


def _into_null_space(
    B: Operator, n: Array, units: Array, M: Map | None, budget: Iterator[int]
) -> bool:
    r = B._push(n)
    rounding = ROUNDING * B._roundoff * norm(r) / n.size**0.25
    return _solve(B, n, r, M, budget, lambda: norm(n / units) <= _VANISHED or norm(r) <= rounding)


def _solve(
    B: Operator, x: Array, r: Array, M: Map | None, budget: Iterator[int], done: Callable[[], bool]
) -> bool:
    """CGLS in place, until ``done`` or its gains are rounding. False if the budget ran out."""
    for gain, _, _ in cgls(Squares([B], [1.0]), x, [r], M):
        if done() or gain <= (B._roundoff * norm(r)) ** 2:
            break
        if next(budget, None) is None:
            return False
    return True


def _is_regular(system: System) -> bool:
    """Whether the penalty is known to see every model, but perhaps a constant that A sees."""
    spectra = ((basis, W.spectrum(basis)) for W in system.blocks[system.count :] for basis in BASES)
    for basis, power in spectra:
        if power is not None and power.all():
            return True
        if (
            power is not None
            and basis != "identity"
            and power.shape == system.shape
            and power.ravel()[1:].all()
        ):
            A = system.blocks[0]
            usual = norm(A.operator._push(random_normal(as_generator(None), system.shape, float)))
            return bool(A.constant_response.sum() > EPSILON * usual**2)
    return False
