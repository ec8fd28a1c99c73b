"""Conjugate gradients: on H x = b, and in the form for least squares that never forms H.

Both are generators that move ``x`` in place and leave the stopping to their caller.

References
----------
Hestenes and Stiefel (1952), Methods of conjugate gradients for solving linear systems.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..core._arrays import Array
from ..core._operator import Operator
from ..core._parts import Identity
from ..core._vectors import add_into, dot, norm, update

Weight: TypeAlias = float | Array  # A weight applies to a whole operator, or to each of its rows.
Map: TypeAlias = Callable[[Array], Array]

_DISTINCT = 1e-8  # A smaller difference of squares is mostly rounding.


def cg(
    H: Map, x: Array, r: Array, M: Map | None = None, batch: bool = False
) -> Iterator[tuple[Any, Any, Array]]:
    """Yields the last step's α, γ = ⟨r, M r⟩ and M r, starting before the first step.

    ``r`` is b − H x, and is kept so. In a batch each column has its own α and γ, and rests for a
    step if the caller sets its γ to zero. It ends where H does not curve upward.
    """
    inner: Any = column_dots if batch else dot
    add = _add_columns if batch else update
    z = r if M is None else M(r)
    p, alpha, gamma = z.copy(), 0.0, inner(r, z)
    while True:
        yield alpha, gamma, z
        q = H(p)
        curvature, resting = inner(p, q), gamma <= 0
        if np.all(resting) or not np.all(resting | (curvature > 0)):
            return
        alpha = gamma / (curvature + resting)
        add(x, 1, p, alpha)
        add(r, 1, q, -alpha)
        z = r if M is None else M(r)
        gamma, previous = inner(r, z), gamma
        add(p, (1 - resting) * gamma / (previous + resting), z, 1)


def cgls(
    A: "Squares", x: Array, r: Sequence[Array], M: Map | None = None
) -> Iterator[tuple[float, float, Array]]:
    """Yields each step's gain in the sum of squares, and the step as its length α along p.

    ``r`` is A x − b, and is kept so. Updating r, not Aᴴr, keeps the error in proportion to the
    condition number rather than to its square.
    """
    p, gamma = None, 1.0
    while True:
        s = A.adjoint(r, x)
        z = s if M is None else M(s)
        gamma, previous = dot(s, z), gamma
        if p is None:
            p = z
        else:
            update(p, gamma / previous, z, 1)
        # The slope is γ but for rounding, which would make the steps diverge in the end.
        slope = gamma if p is z else dot(s, p)
        del s, z  # This frees memory for the operator.
        q = A.forward(p)
        curvature = A.total(q, p)
        if not (gamma > 0 and curvature > 0):
            return
        alpha = slope / curvature
        update(x, 1, p, -alpha)
        for block in r:
            update(block, 1, q.pop(0), -alpha)
        yield alpha * slope, alpha, p


def run_cg(steps: Iterator[tuple[float, float, Array]], most: int, fraction: float) -> list[float]:
    """An inner solve: it stops once as many steps again would add ``fraction`` to the gains."""
    gains, gained = [], 0.0
    for count, (gain, _, _) in enumerate(steps, 1):
        gains.append(gain)
        gained += gain
        if count == most or count * gain <= fraction * gained:
            break
    return gains


class Smoothing:
    """The mix of CG's iterates that bounds H⁻¹b most closely, given a B no greater than H.

    CG's own residuals leap by decades under B⁻¹, and those of the mix fall steadily. It aims at
    bᴴH⁻¹b, or with ``by_length`` at ‖H⁻¹b‖.

    References
    ----------
    Zhou and Walker (1994), Residual smoothing techniques for iterative methods.
    """

    def __init__(self, by_length: bool) -> None:
        self._by_length, self._kept = by_length, list[Array]()
        self._gain = self._behind = 0.0  # CG's last gain, and how far the mix falls short of it

    def bounds(self, x: Array, r: Array, z: Array, gain: float) -> tuple[float, float]:
        """On bᴴH⁻¹b and ‖H⁻¹b‖, after taking in an iterate with z = B⁻¹r."""
        behind = self._behind + gain - self._gain if self._kept and not self._by_length else 0.0
        self._gain, self._kept = gain, self._kept or [x.copy(), r.copy(), z]
        self.x, old_r, old_z = self._kept
        first, second = (old_z, z) if self._by_length else (old_r, r)
        old, both, new = dot(first, old_z) - behind, dot(first, z), dot(second, z)
        bend = old - 2 * both + new
        share = (old - both) / bend if bend > _DISTINCT * new else 0.0
        for kept, latest in zip(self._kept, (x, r, z), strict=True) if share else ():
            update(kept, 1 - share, latest, share)
        self._behind = (1 - share) ** 2 * behind
        length = norm(self.x) + norm(old_z) if self._by_length else 0.0
        return gain + max(dot(old_r, old_z) - self._behind, 0.0), length


class Squares:
    """Σ weight · |A x − b|² over some blocks, + damping · |x|², as one stacked operator."""

    def __init__(
        self, operators: Sequence[Operator], weights: Sequence[Weight], damping: Any = None
    ) -> None:
        self._blocks, self._damping = list(zip(operators, weights, strict=True)), damping

    def forward(self, p: Array) -> list[Array]:
        return [A._push(p) for A, _ in self._blocks]

    def adjoint(self, r: Sequence[Array], x: Array) -> Array:
        """Half the gradient at x, where the residuals are r."""
        s = None
        for (A, weight), block in zip(self._blocks, r, strict=True):
            if not isinstance(weight, float) or type(A) is Identity:
                part = A._pull(weight * block)
            else:
                part = A._pull(block)
                if weight != 1:
                    part *= weight
            s = part if s is None else add_into(s, part)
        assert s is not None
        if isinstance(self._damping, float):
            update(s, 1, x, self._damping)
        elif self._damping is not None:
            s += self._damping * x
        return s

    def total(self, r: Sequence[Array], x: Array) -> float:
        total = 0.0 if self._damping is None else _weighted_square(self._damping, x)
        for (_, weight), block in zip(self._blocks, r, strict=True):
            total += _weighted_square(weight, block)
        return total


def column_dots(first: Array, second: Array) -> Array:
    """Re⟨first, second⟩ for each place along the last axis."""
    if first.ndim > 2:
        first, second = (values.reshape(-1, values.shape[-1]) for values in (first, second))
    return np.einsum("ij,ij->j", first, second.conj() if second.dtype.kind == "c" else second).real


def _add_columns(y: Array, keep: Any, x: Array, add: Any) -> None:
    if np.ndim(keep):
        y *= keep
    y += x * add if np.ndim(add) else x


def _weighted_square(weight: Weight, v: Array) -> float:
    return weight * dot(v, v) if isinstance(weight, float) else dot(v, weight * v)
