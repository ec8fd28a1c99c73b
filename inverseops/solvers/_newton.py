"""The method of multipliers, with Newton's method for each minimisation.

With z minimised out, the augmented Lagrangian is smooth in x. Its Hessian gives weight ρ to the
entries that sit on a corner or a bound, so each step solves exactly on a guess at the active set.
Unlike ADMM, it converges faster the larger ρ grows, and does not feel the conditioning.

References
----------
Li, Sun and Toh (2018), A highly efficient semismooth Newton augmented Lagrangian method for
solving lasso problems.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..core._arrays import Array, is_complex
from ..core._vectors import dot
from ..linalg._cg import Weight, cg
from ..linalg._factorisation import Factorisation
from ..linalg._sizes import EPSILON
from ..objective._pieces import Piece, summed, value_at, value_of
from ._iterate import Iterate
from ._splits import snapped, start_splits

# ρ grows by these factors, in a pass and in all. y = ρ (t − z) loses as many digits.
_GROWTH, _MOST_GROWTH = 4.0, 1e6
# A pass takes at most the first number of steps, and ρ grows after one within the second.
_NEWTON_STEPS, _QUICK_PASS = 30, 8
# A Newton step takes at most this many CG steps, and ends once γ has fallen by this factor.
_CG_STEPS, _CG_GAIN = 200, 1e-6
_INEXACTNESS = 0.01  # Rockafellar's rule: a pass may err by this share of what it changes
# A straight piece is lent this share of its secant, so that the Hessian can be inverted.
_LEAST_CURVATURE = 1e-6


def newton(pieces: Sequence[Piece], start: Iterate, factors: Factorisation) -> Iterator[Iterate]:
    x = start.x.copy()
    r = [piece.residual(x) for piece in pieces]
    yield Iterate(x, value_of(pieces, r), state=start.state)

    # The splits get a ρ that suits x as it is now.
    splits = start_splits(pieces, factors.system, r, x, None)
    for split, earlier in zip(splits, start.state or (), strict=False):
        split.u = earlier.multiplier() * (split.piece.weight / earlier.piece.weight) / split.rho
    following = iter(splits)
    terms = [_Square(p) if p.quadratic else _Envelope(p, next(following)) for p in pieces]
    envelopes = [term for term in terms if isinstance(term, _Envelope)]
    while True:
        for count in range(_NEWTON_STEPS):  # noqa: B007
            g = summed(t.piece.operator._pull(t.slope(v)) for t, v in zip(terms, r, strict=True))
            step = _newton_step(terms, r, g, factors)
            q = [piece.operator._push(step) for piece in pieces]
            x = x - _line_search(terms, r, q) * step
            r = [piece.residual(x) for piece in pieces]
            change = sum(term.change(v) for term, v in zip(terms, r, strict=True))
            if dot(g, step) <= _INEXACTNESS * change + EPSILON**1.25 * value_of(pieces, r):
                break
        for term, v in zip(terms, r, strict=True):
            term.update(v, _GROWTH if count < _QUICK_PASS else 1.0)
        best = snapped(splits, x)
        yield Iterate(best, value_at(pieces, best), None, lambda: [e.y for e in envelopes], splits)


class _Square:
    """weight · ‖v‖², which needs no multiplier."""

    def __init__(self, piece: Piece) -> None:
        self.piece = piece

    def slope(self, v: Array) -> Array:
        return 2 * self.piece.weight * v

    def hessian(self, v: Array) -> tuple[Weight, Any]:
        """A weight for each entry, and the exact product where that is only a bound on it."""
        return 2 * self.piece.weight, None

    def change(self, v: Array) -> float:
        return 0.0

    def update(self, v: Array, growth: float) -> None:
        pass


class _Envelope(_Square):
    """The least of loss(z) + ⟨y, v − z⟩ + ρ/2 · ‖v − z‖² over z: the Moreau envelope."""

    def __init__(self, piece: Piece, split: Any) -> None:
        self.piece, self._split, self._growth = piece, split, 1.0
        self.y, self._rho = split.multiplier(), split.rho

    def _points(self, v: Array) -> tuple[Array, Array]:
        t = v + self.y / self._rho
        return t, self.piece.loss._prox(t, self.piece.weight / self._rho)

    def slope(self, v: Array) -> Array:
        t, z = self._points(v)
        return self._rho * (t - z)

    def hessian(self, v: Array) -> tuple[Weight, Any]:
        (t, z), loss, rho = self._points(v), self.piece.loss, self._rho
        if self.piece.constraint:
            return rho if self.piece.target is not None else rho * (t != z), None
        if not loss._radial:
            return rho * np.maximum(
                1 - loss._prox_slope(t, self.piece.weight / rho), _LEAST_CURVATURE
            ), None
        a, shrunk = loss._nonzero_magnitudes(t), loss._magnitudes(z)
        curvature = 2 * self.piece.weight * loss._half_curvatures(z)
        secant = 2 * self.piece.weight * loss._weights(loss._nonzero_magnitudes(z))
        across = np.where(shrunk > 0, rho / (1 + rho / np.maximum(secant, 1e-300)), rho)
        along = np.where(shrunk > 0, rho * curvature / (rho + curvature), rho)
        along = np.maximum(along, _LEAST_CURVATURE * across)
        if not (is_complex(t) or (loss._grouped and len(t) > 1)):
            return along, None
        normal = np.divide(t, a, out=np.zeros_like(t), where=a > 0)

        def product(q: Array) -> Array:
            radial = (normal.conj() * q).real
            return across * q + (along - across) * normal * (
                radial.sum(0) if loss._grouped else radial
            )

        return np.maximum(across, along), product

    def change(self, v: Array) -> float:
        difference = v - self._points(v)[1]
        return dot(difference, self._rho * difference)

    def update(self, v: Array, growth: float) -> None:
        split, (t, z) = self._split, self._points(v)
        self.y = self._rho * (t - z)
        split.z, split.u = z, self.y / split.rho
        self._growth = min(self._growth * growth, _MOST_GROWTH)
        self._rho = split.rho * self._growth


def _newton_step(
    terms: Sequence[_Square], r: Sequence[Array], g: Array, factors: Factorisation
) -> Array:
    hessians = [term.hessian(v) for term, v in zip(terms, r, strict=True)]

    def H(p: Array) -> Array:
        return summed(
            term.piece.normal(weight, p)
            if product is None
            else term.piece.operator._pull(product(term.piece.operator._push(p)))
            for term, (weight, product) in zip(terms, hessians, strict=True)
        )

    step, first = np.zeros_like(g), None
    M = factors.inverse([weight for weight, _ in hessians])
    for _, gamma, _ in itertools.islice(cg(H, step, g.copy(), M), _CG_STEPS):
        first = first or gamma
        if gamma <= _CG_GAIN * first:
            break
    return step


def _line_search(terms: Sequence[_Square], r: Sequence[Array], q: Sequence[Array]) -> float:
    """The share of the step, at most all, at which the augmented Lagrangian stops falling."""
    from scipy.optimize import brentq

    def descent(share: float) -> float:
        return sum(dot(t.slope(v - share * c), c) for t, v, c in zip(terms, r, q, strict=True))

    if not (first := descent(0.0)) > 0:
        return 0.0
    if descent(1.0) >= -_INEXACTNESS * first:
        return 1.0
    return float(brentq(descent, 0, 1, xtol=EPSILON, rtol=_INEXACTNESS, disp=False))
