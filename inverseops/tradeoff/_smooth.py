"""Fitting the weights of `Smooth`, and the noise, by restricted marginal likelihood.

The slope of the deviance in the logarithm of a weight is the value of its term of J, less the value
that it has on average for data drawn from the model. Newton's method on the average information
makes those agree in a handful of steps. It needs only solves with H, so it serves any G.

References
----------
Gilmour, Thompson and Cullis (1995), Biometrics 51.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..core._arrays import Array, is_complex, random_normal
from ..core._errors import TradeoffWarning, warn
from ..core._matrix import Matrix
from ..core._operator import Operator
from ..core._vectors import sparing_the_compiler
from ..linalg._cg import column_dots
from ..linalg._coordinates import dense
from ..linalg._covariance import PRIOR, require_size
from ..linalg._factorisation import System, stack
from ..linalg._inverse import solver_of
from ..linalg._scaling import RowBlock
from ..linalg._select import Workspace
from ..linalg._sizes import EPSILON, LIKELY_STEPS, LONG, MODERATE, QUICK, ROUNDING, is_small
from ..linalg._sparse import FactorRoot, Sparse
from ..linalg._transform import Transform
from ..linalg._triangular import Triangular
from ..objective._inputs import on_shapes
from ..objective._problem import Problem
from ..objective._smooth import FittedSmooth, Smooth
from ..solvers._driver import Cut, Watch
from ._evidence import sees_the_mean

_MOST_STEPS = 60
# A step that would gain less deviance than this, and this much more for each datum, is the last.
_SETTLED, _SETTLED_BY_DATUM = 0.02, 2e-5
_SETTLED_IF_LINEARISED = 1.0  # Within a standard error the weights are held, so that J stays put.
_MOST_CHANGE = 20.0  # A step changes a weight by at most this factor.
_TIE = 1e-9  # A step that ends on a limit passes it by no more than this, through rounding.
_NEGLIGIBLE = 1e-4  # A term that has this share of the others at every wavelength stops falling.
_NOISE_FREE = 1e-6  # The noise is never taken for less than this share of the data.
# With k draws, the weights err by 1 / √k of their standard error. Small problems afford more, and
# the smallest take every unit vector, which is exact.
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWN_ENTRIES, _EXACT_ENTRIES = 4, 64, 2e5, 5e5
_RTOL = 1e-4  # Iterative solves have this tolerance.


def fit_smooth(
    problem: Problem, term: Smooth, fits_mean: bool, taken: int, seed: int, watch: Watch, guess: Any
) -> tuple[FittedSmooth, float, Cut | None]:
    """The fit, the noise's variance, and what cut the search short. Free unknowns have ``taken``
    so many data, and ``guess`` is an earlier fit or None."""
    require_size(term._covariance, problem.shape, PRIOR, "the model")
    likelihood = _Likelihood(problem, term, fits_mean, taken, seed)
    with sparing_the_compiler():
        theta = likelihood.first(guess)
    reach, before, cut = np.full(len(theta), math.log(_MOST_CHANGE)), 0 * theta, None
    # The next linearisation will differ anyway, so each one moves the weights a single step.
    linearised = problem.offset is not None
    settled = _SETTLED + _SETTLED_BY_DATUM * problem.data_size + linearised * _SETTLED_IF_LINEARISED
    for _ in range(_MOST_STEPS):
        with sparing_the_compiler(likelihood.direct):
            slope, information, mean = likelihood.derivatives(theta)
        lowest, highest = likelihood.limits(theta)
        change, gain = _newton_step(slope, information, lowest, highest, reach)
        reach = np.where(change * before < -_TIE, np.abs(before) / 2, 1.5 * reach)
        reach = np.clip(reach, 1e-3, math.log(_MOST_CHANGE))
        if (np.abs(change) > reach + _TIE).any():  # A weight that swings is closed in on.
            change = _newton_step(slope, information, lowest, highest, reach)[0]
        found, theta, before = theta, theta * np.exp(change), change
        try:
            watch()
        except Cut as error:
            cut = error
        if cut or gain < settled:
            if linearised and guess is not None:
                return guess, guess._variance, cut
            break
        if linearised and (guess is not None or gain < problem.data_size / 20):
            found = theta
            break
    else:
        warn(f"The weights of {term!r} did not settle, and are its last estimate.", TradeoffWarning)
    variance, (a, b, c, *anisotropy) = 1 / found[0], found[1:].tolist()
    fitted = FittedSmooth(a, b, c, tuple(anisotropy), mean, float(variance))
    if not cut:
        likelihood.report(fitted)
    return fitted, float(variance), cut


def _newton_step(
    slope: Array, information: Array, lowest: Array, highest: Array, reach: Array
) -> tuple[Array, float]:
    """The change in the logarithm of each weight, and the deviance that it should gain. The model
    is quadratic in the weights themselves, which makes it exact for data without noise."""
    from scipy.optimize import lsq_linear

    lower, upper = np.maximum(lowest, np.exp(-reach)) - 1, np.minimum(highest, np.exp(reach)) - 1
    free, step = (lower < upper) & (information.diagonal() > 0), np.zeros(len(slope))
    if free.any():
        scale = information.diagonal()[free] ** -0.5
        values, vectors = np.linalg.eigh(information[np.ix_(free, free)] * np.outer(scale, scale))
        roots = np.sqrt(np.maximum(values, 1e-9))
        bounds = lower[free] / scale, upper[free] / scale
        target = -vectors.T @ (scale * slope[free]) / roots
        step[free] = scale * lsq_linear((vectors * roots).T, target, bounds, "bvls").x
    return np.log1p(step), float(-slope @ step - step @ information @ step / 2)


class _Likelihood:
    """Its parameters are the precision of the noise, a, b, c, and the weight of each axis."""

    def __init__(
        self, problem: Problem, term: Smooth, fits_mean: bool, taken: int, seed: int
    ) -> None:
        self._problem, self._term, self._taken = problem, term, taken
        self._A, b = problem.least_squares()
        rows, columns = self._A.shape
        # A few long rows are quickest in data space, as a plain matrix.
        few = 2 * rows <= columns and is_small(rows, columns, LONG) and not self._A.real_linear
        self._rows = (
            dense(self._A)
            if few
            and RowBlock(self._A).row_length ** 2 > columns / 4
            and (problem.stored or rows <= MODERATE)
            else None
        )
        if self._rows is not None:
            self._A = on_shapes(Matrix(self._rows), problem.shape)
        self._ones = np.ones((problem.size, 1))
        self._constant, self._level = self._A.matmat(self._ones), 0.0
        self._fits_mean = fits_mean and sees_the_mean(self._A, self._constant)
        if self._fits_mean:
            self._level = np.vdot(self._constant, b).real / np.linalg.norm(self._constant) ** 2
        self._b = b.reshape(-1, 1) - self._level * self._constant
        self._size = float(np.mean(np.abs(self._b) ** 2)) or float(np.mean(np.abs(b) ** 2)) or 1.0
        self._models, self._errors = self._draws(np.random.default_rng(seed), is_complex(b))
        self._system: Any = None
        self.direct = False  # Factors cost less than iterating for every draw would.
        self._anisotropy: tuple[float, ...] = ()
        self._freedom = math.nan  # The data determine this many unknowns.
        extents, widths = term._cells._spans()
        self._wavenumbers = (np.pi / extents) ** 2, (2 / widths) ** 2

    def _draws(self, rng: np.random.Generator, complex_data: bool) -> tuple[Array, Array]:
        """White models and errors, scaled so that a sum over them is a mean."""
        (rows, columns), dtype = self._A.shape, self._problem.dtype
        if not complex_data and (rows + columns) * max(rows, columns) <= _EXACT_ENTRIES:
            return np.eye(columns, rows + columns), np.eye(rows, rows + columns, columns)
        count = int(np.clip(_DRAWN_ENTRIES / max(rows, columns), _FEWEST_DRAWS, _MOST_DRAWS))
        # A real model of complex data has the variance of one of their parts.
        share = 0.5 if complex_data and dtype.kind != "c" else 1.0
        models = random_normal(rng, (columns, count), dtype) * (share / count) ** 0.5
        errors = random_normal(rng, (rows, count), complex if complex_data else float)
        return models, errors / count**0.5

    def first(self, guess: FittedSmooth | None) -> Array:
        """A Matérn field of middling length, as strong as the data are."""
        known = self._problem.errors_known
        if guess is not None:
            return np.array(
                [1 if known else 1 / guess._variance, *guess.weights, *guess.anisotropy]
            )
        longest, shortest = self._wavenumbers
        middle = np.sqrt(longest * shortest)
        axes = middle[0] / middle if self._term._anisotropic else np.ones(len(middle))
        k2 = math.sqrt((longest * axes).min() * (shortest * axes).max())
        theta = np.array([1 if known else 30 / self._size, k2**2, 2 * k2, 1, *axes])
        drawn = self._A.matmat(self._prior(theta).matmat(self._models))
        theta[1:4] *= np.sum(np.abs(drawn) ** 2) / len(drawn) / self._size or 1.0
        return theta

    def limits(self, theta: Array) -> tuple[Array, Array]:
        """The least and the greatest factor by which each parameter may change."""
        (noise, a, b, c), axes = theta[:4], theta[4:]
        longest, shortest = (self._wavenumbers[0] * axes).min(), self._wavenumbers[1] @ axes
        floors = (b + c * longest) * longest, math.sqrt(a * c), (b + a / shortest) / shortest
        lowest, highest = np.zeros(len(theta)), np.full(len(theta), math.inf)
        lowest[1:4] = np.minimum(_NEGLIGIBLE * np.array(floors) / theta[1:4], 1)
        highest[0] = max(_NOISE_FREE**-2 / self._size / noise, 1)
        # Beyond these limits, a stiffer or slacker axis would look the same.
        lowest[4:] = np.minimum(
            _NEGLIGIBLE * self._wavenumbers[0][0] / self._wavenumbers[1] / axes, 1
        )
        highest[4:] = np.maximum(self._wavenumbers[1][0] / self._wavenumbers[0] / axes, 1)
        given = (
            np.r_[
                self._problem.errors_known,
                False,
                False,
                False,
                True,
                axes[1:] * 0 + (not self._term._anisotropic),
            ]
            > 0
        )
        lowest[given] = highest[given] = 1
        return lowest, highest

    def _squares(self, theta: Array) -> tuple[list[Operator], list[float]]:
        factors, operators = zip(*self._term._squares(theta[4:].tolist()), strict=True)
        on_model = [on_shapes(W, self._problem.shape) for W in operators]
        return on_model, (theta[1:4] * factors).tolist()

    def _prior(self, theta: Array) -> Operator:
        """S with S Sᴴ = Q⁻¹. The operators and their analysis last until an axis changes."""
        operators, self._weights = self._squares(theta)
        if (anisotropy := tuple(theta[4:])) != self._anisotropy:
            self._workspace, self._anisotropy = Workspace(), anisotropy
            system = self._workspace.system(
                [self._A, *operators], [1.0] * 4, 1, self._problem.dtype
            )
            blocks = tuple(RowBlock(W) for _, W in self._term._squares(anisotropy))
            prior = System(blocks, (1.0,) * 3, 0, np.dtype(float))
            self._system, self._alone = system, Transform.of(prior) or Sparse.of(prior)
            steps = 2 * _FEWEST_DRAWS * LIKELY_STEPS
            self.direct = self._rows is not None or self._workspace.steps_to_pay(system) <= steps
        if isinstance(alone := self._alone, Transform):
            root = alone.multiplier(alone.power(self._weights) ** -0.5)
            return on_shapes(root, self._problem.shape, self._problem.shape)
        if alone is None:
            raise MemoryError(f"{self._term!r} has too many cells. Use an even Grid, or fewer.")
        return FactorRoot(alone.factor(self._weights), self._problem.shape)

    def derivatives(self, theta: Array) -> tuple[Array, Array, float]:
        """The slope and the curvature of the deviance, for relative changes; and the mean."""
        A, S, noise = self._A, self._prior(theta), float(theta[0])
        operators, weights = self._system.operators[1:], self._weights
        changes: list[Any] = [
            partial(_normal, [W], [w]) for W, w in zip(operators, weights, strict=True)
        ]
        changes += [self._along(theta, axis) for axis in range(4, len(theta))]
        fit = self._fitter(noise, S)
        drawn = A.matmat(S.matmat(self._models)) + self._errors / noise**0.5
        x, r, means = fit(np.hstack([self._b, drawn]))
        pulls = [change(x) for change in changes]
        values = np.array([noise * column_dots(r, r), *(column_dots(x, pull) for pull in pulls)])
        slope = values[:, 0] - values[:, 1:].sum(axis=1)
        slope[0] += self._taken
        self._freedom = len(r) - values[0, 1:].sum()
        moved = A.matmat(S.matmat(S.rmatmat(np.stack([pull[:, 0] for pull in pulls], 1))))
        u = np.hstack([r[:, :1], moved])
        information = noise * (u.conj().T @ fit(u)[1]).real
        return slope, (information + information.T) / 2, float(self._level + means[0])

    def _along(self, theta: Array, axis: int) -> Callable[[Array], Array]:
        """Q is quadratic in the weight of an axis, so a central difference is exact."""
        if axis == 4 or not self._term._anisotropic:
            return np.zeros_like
        sides = [
            self._squares(theta * (1 + h * (np.arange(len(theta)) == axis))) for h in (0.5, -0.5)
        ]
        return lambda x: _normal(*sides[0], x) - _normal(*sides[1], x)

    def _gain(self, noise: float, S: Operator) -> tuple[Callable[[Array], Array], Array]:
        """The map from data to the model, and the part of a constant that it misses."""
        A, system, weights = self._A, self._system, [noise, *self._weights]
        if self._rows is not None:
            B = S.rmatmat(self._rows.conj().T)
            K = B.conj().T @ B
            K.flat[:: len(K) + 1] += 1 / noise + ROUNDING * EPSILON * K.diagonal()
            factor = Triangular.by_cholesky(K, pivoted=True)

            def gain(d: Array) -> Array:
                return S.matmat(B @ factor.solve(d))  # type: ignore[union-attr]

            return gain, 1 - gain(self._constant)
        factors = self._workspace.factorise(system, "solve", LONG if self.direct else QUICK)
        solve = solver_of(stack(system.operators, weights).gram, factors, weights, _RTOL)
        pull = _normal(system.operators[1:], self._weights, self._ones.astype(system.dtype))
        return lambda d: solve(noise * A.rmatmat(d)), solve(pull)

    def _fitter(self, noise: float, S: Operator) -> Callable[[Array], tuple[Array, Array, Array]]:
        """From columns of data to their models about the mean, their residuals and their means."""
        A, (gain, missed) = self._A, self._gain(noise, S)
        unfitted = A.matmat(missed)
        precision = np.vdot(unfitted, self._constant).real

        def fit(d: Array) -> tuple[Array, Array, Array]:
            x = gain(d)
            means = (unfitted.conj().T @ d).real[0]
            means = means / precision if self._fits_mean and precision > 0 else 0 * means
            return x - (1 - missed) * means, d - A.matmat(x) - unfitted * means, means

        return fit

    def report(self, fitted: FittedSmooth) -> None:
        spare = self._problem.data_size - self._freedom
        if not self._problem.errors_known and (
            spare < 2 or fitted._variance < 2 * _NOISE_FREE**2 * self._size
        ):
            warn(
                "The data do not show their noise level: Smooth can account for all of them. They "
                f"were fitted to {fitted._variance**0.5:.2g}, and the error bars assume as much. "
                "Give sigma.",
                TradeoffWarning,
            )
        elif self._freedom - self._taken < self._fits_mean + 0.5:
            warn(
                "The data show nothing beyond their noise and a constant, so Smooth took the model "
                "for flat, and the error bars assume as much. Check sigma, or give it.",
                TradeoffWarning,
            )


def _normal(operators: list[Operator], weights: list[float], x: Array) -> Array:
    return stack(operators, weights).gram.matmat(x)
