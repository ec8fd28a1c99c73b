"""Bounded least squares and the lasso, exactly, by an active set on an updated QR factorisation.

Each unknown is held, or is free within a segment on which its share of J is linear. The held one
with the steepest way down is freed; then x moves toward the minimum over the free ones, and any
that reaches the end of its segment is held there.

References
----------
Lawson and Hanson (1974), Solving Least Squares Problems, chapter 23.
Osborne, Presnell and Turlach (2000), A new approach to variable selection in least squares.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..core._arrays import Array
from ..linalg._sizes import EPSILON, ROUNDING
from ..linalg._triangular import scales, solve_triangular, sorted_qr

_FEW = 32  # This few unknowns take less time than importing SciPy's routine does.
# One or two steps for each unknown are usual, and only rounding can make it cycle.
_MOST_STEPS = 10


@dataclass(frozen=True)
class Breakpoints:
    """h(x) = Σ l1 · |x| within the bounds, which is linear between its corners. All are flat."""

    l1: Array
    lower: Array
    upper: Array

    def __getitem__(self, which: Array) -> Breakpoints:
        return Breakpoints(self.l1[which], self.lower[which], self.upper[which])

    def value(self, x: Array) -> float:
        return float(self.l1 @ np.abs(x))

    def corners(self, x: Array) -> Array:
        return (x == self.lower) | (x == self.upper) | ((x == 0) & (self.l1 > 0))

    def steepest(self, x: Array, g: Array) -> Array:
        """The slope of g · x + h on the side where it falls, and zero if there is none."""
        up = np.minimum(g + np.where(x < 0, -self.l1, self.l1), 0) * (x < self.upper)
        return up + np.maximum(g + np.where(x > 0, self.l1, -self.l1), 0) * (x > self.lower)

    def entered(self, x: Array, slopes: Array) -> tuple[Array, Array, Array]:
        """The ends of the segments that lie down those slopes, and h's own slope there."""
        linear = self.l1 * np.sign(np.where(x == 0, -slopes, x))
        low = np.where(linear > 0, np.maximum(self.lower, 0), self.lower)
        return low, np.where(linear < 0, np.minimum(self.upper, 0), self.upper), linear


def active_set(A: Array, b: Array, l1: Array, lower: Array, upper: Array, x: Array) -> Array:
    """Minimise ‖A x − b‖² + Σ l1 · |x| within the bounds, from ``x``."""
    scale = scales(np.linalg.norm(A, axis=0))
    A, l1, lower, upper = A * scale, l1 * scale / 2, lower / scale, upper / scale
    x, size = np.clip(x / scale, lower, upper), len(x)
    if len(A) > size:
        Q, R, order = sorted_qr(A)
        A, b = R[:, np.argsort(order)], b @ Q
    if size > _FEW and not l1.any() and np.isfinite(lower).all() and np.isinf(upper).all():
        x = lower + found if (found := non_negative(A, b - A @ lower)) is not None else x
    free, ends, sign = _FreeColumns(A), np.zeros((2, size)), np.zeros(size)
    barred, r = np.zeros(size, bool), A @ x - b

    def move(columns: list[int], step: Array, most: float) -> bool:
        """Along ``step`` until an unknown meets the end of its segment; returns whether one did."""
        goals = np.where(step > 0, ends[1, columns], ends[0, columns])
        room = np.divide(goals - x[columns], step, out=np.full(len(step), np.inf), where=step != 0)
        if not len(room) or room[first := int(np.argmin(room))] >= most:
            x[columns] += step if most == 1 else 0
            return False
        x[columns] = np.clip(x[columns] + room[first] * step, *ends[:, columns])
        x[columns[first]] = goals[first]
        sign[columns[first]] = np.nan
        free.remove(columns[first])
        return True

    for _ in range(_MOST_STEPS * (size + 1)):
        g = r @ A
        up = np.where(x < upper, g + np.where(x < 0, -l1, l1), 0)
        down = np.where(x > lower, -g + np.where(x > 0, -l1, l1), 0)
        slopes = np.where(barred, 0, np.minimum(up, down))
        slopes[free.columns] = 0
        j = int(np.argmin(slopes))
        if slopes[j] >= -ROUNDING * EPSILON * (np.linalg.norm(r) + l1[j]):
            break
        way, before = 1.0 if up[j] < down[j] else -1.0, x[j]
        sign[j], ends[:, j] = np.sign(x[j]) or way, (lower[j], upper[j])
        if l1[j]:
            ends[:, j] = (
                (max(lower[j], 0), upper[j]) if sign[j] > 0 else (lower[j], min(upper[j], 0))
            )

        # A column that depends on the free ones can only trade places with one, to lower l1.
        while not np.isnan(sign[j]) and (shares := free.add(j)) is not None:
            columns, step = [*free.columns, j], way * np.append(-shares, 1)
            gains = (l1 * sign)[columns] @ step < -ROUNDING * EPSILON * (l1[columns] @ abs(step))
            if not (gains and move(columns, step, np.inf)):
                break
        while True:
            r = A @ x - b
            c = r @ free.Q + solve_triangular(free.R, (l1 * sign)[free.columns], adjoint=True)
            if not move(free.columns.copy(), -solve_triangular(free.R, c), 1):
                break
        r -= free.Q @ c  # This removes the rounding that a very precise datum would leave.
        barred &= x[j] == before
        barred[j] = x[j] == before
    return x * scale


def non_negative(A: Array, b: Array) -> Array | None:
    """SciPy's least squares with x ≥ 0, which is the same method compiled; None if it cycles."""
    from scipy.optimize import nnls

    if not A.size:  # SciPy would end the process.
        return np.zeros(A.shape[1])
    try:
        return nnls(A, b, maxiter=_MOST_STEPS * A.shape[1])[0]
    except RuntimeError:
        return None


class _FreeColumns:
    """A[:, columns] = Q R."""

    def __init__(self, A: Array) -> None:
        self._A, self.columns = A, list[int]()
        self.Q, self.R = np.zeros((len(A), 0)), np.zeros((0, 0))

    def add(self, j: int) -> Array | None:
        """By Gram-Schmidt, twice. A dependent column is left out, and its coefficients returned."""
        q, count = self._A[:, j], len(self.columns)
        column = np.zeros(count)
        for _ in range(2):
            column, q = column + (c := q @ self.Q), q - self.Q @ c
        if (length := np.linalg.norm(q)) <= ROUNDING * EPSILON or count == len(q):
            return solve_triangular(self.R, column)
        R = np.zeros((count + 1, count + 1), order="F")
        R[:count, :count], R[:count, count], R[count, count] = self.R, column, length
        self.Q, self.R = np.column_stack([self.Q, q / length]), R
        self.columns.append(j)
        return None

    def remove(self, j: int) -> None:
        if j in self.columns:
            place, count = self.columns.index(j), len(self.columns) - 1
            Q, R = scipy.linalg.qr_delete(self.Q, self.R, place, which="col", check_finite=False)
            self.Q, self.R = Q[:, :count], np.asfortranarray(R[:count])
            del self.columns[place]
