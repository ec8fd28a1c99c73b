"""The noise that the data show: its level, and whether each error follows the one before."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..core._arrays import Array
from ..core._errors import TradeoffWarning, warn
from ..core._matrix import Matrix
from ..core._vectors import dot
from ..objective._inputs import on_shapes
from ..objective._problem import Problem

_FEWEST_RESIDUALS = 9
_NEGLIGIBLE = 0.08  # This much excess correlation would not move mu, however certain it is.


class Noise(NamedTuple):
    """Variances are in units of sigma², or of d² if there is no sigma."""

    # This is the variance to work with, which is 1 for as long as sigma is believed.
    variance: float = 1.0
    shown: float = 1.0  # The data alone show this variance.
    correlation: float = 0.0  # Neighbours along each of ``axes`` have this correlation.
    axes: tuple[int, ...] = ()
    likeliest_mu: float | None = None  # This is given if the search came upon it.

    def level(self, problem: Problem) -> float:
        """In the units of d; where sigma varies, that of a datum of mean weight."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], problem.forward.data_shape)
        weights = problem.whitening._push(signs)
        return math.sqrt(self.shown * signs.size / np.sum(np.abs(weights) ** 2))

    @property
    def damping(self) -> float:
        """Roughly, how many times larger mu must be if the correlation is ignored."""
        return ((1 + self.correlation) / (1 - self.correlation)) ** (len(self.axes) / 2)

    def decorrelated(self, problem: Problem) -> Problem:
        """The problem whose errors are independent, if these are first-order autoregressive."""
        if not self.axes:
            return problem
        shape = problem.forward.data_shape
        lines = (_whitening(n, self.correlation * (a in self.axes)) for a, n in enumerate(shape))
        T = functools.reduce(functools.partial(scipy.sparse.kron, format="csr"), lines)
        return problem.rewhitened(on_shapes(Matrix(T), shape, shape), (self.correlation, self.axes))

    def coloured(self, white: Array) -> Array:
        """Errors of this correlation, made in place from independent ones."""
        for lines in (np.moveaxis(white, axis, 0) for axis in self.axes):
            for k in range(1, len(lines)):
                lines[k] = (
                    self.correlation * lines[k - 1] + (1 - self.correlation**2) ** 0.5 * lines[k]
                )
        return white

    def log_determinant(self, problem: Problem) -> float:
        """Of the correlation matrix."""
        pairs = sum(1 - 1 / problem.forward.data_shape[axis] for axis in self.axes)
        return problem.data_size * pairs * math.log1p(-(self.correlation**2))

    def report(self) -> None:
        if self.axes:
            warn(
                f"The errors look correlated: by about {self.correlation:.2g} from one datum to "
                f"the next, along axis {' and '.join(map(str, self.axes))} of d. A forward model "
                "that is too simple looks the same. mu and the error bars allow for it; if you "
                "know the errors better, pass data_covariance.",
                TradeoffWarning,
            )


def _whitening(n: int, correlation: float) -> scipy.sparse.csr_array:
    gain = (1 - correlation**2) ** -0.5
    bands = [np.append(1, np.full(n - 1, gain)), np.full(n - 1, -correlation * gain)]
    return scipy.sparse.diags_array(bands, offsets=[0, -1], shape=(n, n), format="csr")


def correlated_axes(
    residual: Array, freedom: float, responses: Iterable[tuple[Array, Array]], beyond_chance: float
) -> tuple[int, ...]:
    """Those along which the residual follows itself more than that of white noise would.

    A fit takes up the smooth part of any noise, so white errors leave a residual that alternates.
    By how much is read from ``responses``: white probes, each with what a fit leaves of it. They
    cost a solve each, and are not drawn if even a perfect low-pass filter could not hide anything.
    ``freedom`` is the number of data less the degrees of freedom of the fit, and
    ``beyond_chance`` is in standard deviations.
    """
    if freedom < _FEWEST_RESIDUALS or not residual.any():
        return ()
    margin = max(beyond_chance / math.sqrt(freedom), _NEGLIGIBLE)
    found = {a: lagged(residual, residual, a) for a, n in enumerate(residual.shape) if n > 3}
    least = -np.sinc(freedom / residual.size)
    if all(value < least + margin for value in found.values()):
        return ()
    white = np.mean([[lagged(*pair, axis) for axis in found] for pair in responses], axis=0)
    return tuple(a for a, usual in zip(found, white, strict=True) if found[a] > usual + margin)


def lagged(first: Array, second: Array, axis: int) -> float:
    a, b = (np.moveaxis(values, axis, 0) for values in (first, second))
    return (dot(a[1:], b[:-1]) + dot(a[:-1], b[1:])) / (2 * dot(first, second) or 1.0)
