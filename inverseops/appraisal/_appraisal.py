"""The public face of an appraisal."""

from __future__ import annotations

import math
import os
import textwrap
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, Seed, as_generator, dtype_at_precision, random_normal
from ..core._errors import warn
from ..core._operator import Operator, late
from ..core._shapes import as_count
from ..core._vectors import sparing_the_compiler
from ..inversion._result import Result
from ..linalg._coordinates import Coordinates
from ..linalg._covariance import root_for_draws
from ..objective._terms import robust_variance
from ..tradeoff._rules import is_overstated
from ._calibration import calibrated, noise_in, read_calibrate
from ._debiasing import debiased, suits_debiasing
from ._diagonals import Estimate, Survey
from ._geometry import checkerboard, coverage
from ._linearisation import Gaussian, Linearisation, linearise, unknowns_of
from ._misfit import MisfitReport, diagnose
from ._notes import UNDETERMINED, notes_on, require_problem
from ._posterior import Posterior
from ._quantities import Quantity
from ._routes import filtered, posterior_of
from ._spaces import Derived, read_index
from ._spread import Spread, with_fitted_means

# These probes give a trace to a percent or so, at the sizes that need probes.
_PROBES_FOR_A_TRACE = 32


def appraise(
    result: Result,
    *,
    calibrate: bool | None = None,
    samples: int = 400,
    rng: Seed = None,
    progress: bool | None = None,
) -> Appraisal:
    """The resolution and the error bars of a result. Each is computed when first asked for.

    Parameters
    ----------
    result : Result
        From any solver.
    calibrate : bool, optional
        True makes the covariance, the std and the samples describe the error of the model under
        the prior and the noise that the data support. False takes them from H⁻¹, at the result's
        mu. By default they are calibrated if a rule chose mu.
    samples : int
        How many rough solves a diagonal may take where it cannot be exact. The relative error of
        `Appraisal.std` is then at most about 1 / √(2 · samples).
    rng : int or numpy.random.Generator, optional
        For probes and draws, which by default are the same every time.
    progress : bool, optional
        By default, long jobs show a bar on a terminal or in a notebook.

    Returns
    -------
    Appraisal

    References
    ----------
    Tarantola (2005), Inverse Problem Theory, chapter 3.

    Examples
    --------
    >>> import inverseops as iv
    >>> a = iv.appraise(iv.minimum_norm([[1, 1, 0], [0, 0, 1]], [2, 3], sigma=0.1))
    >>> a.resolution_diagonal()
    array([0.5, 0.5, 1. ])
    >>> a.std()
    array([0.05, 0.05, 0.1 ])
    """
    return Appraisal(result, calibrate=calibrate, samples=samples, rng=rng, progress=progress)


class Appraisal:
    """What `appraise` returns. Below, H = GᴴC_d⁻¹G + mu·WᴴW, and C_d is the data's covariance.

    If the errors were not given, covariances are scaled by ‖r‖² / (N − degrees of freedom).
    With ``return_error=True``, a diagonal comes with its standard errors, which are 0 if it is
    exact. An ``index`` names a cell by a number for each axis, or by its flat position.

    Parameters
    ----------
    result, calibrate, samples, rng, progress
        As in `appraise`.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.Appraisal(iv.cgls([[2.0]], [4], sigma=1)).std()
    array([0.5])
    """

    def __init__(
        self,
        result: Result,
        *,
        calibrate: bool | None = None,
        samples: int = 400,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> None:
        self._given, self._problem = result, require_problem(result)
        self._result = result = (
            result if result._scale is None else replace(result, mu=result._scale)
        )
        self._calibrated = read_calibrate(calibrate, result, self._problem)
        seed = int(as_generator(rng).integers(2**63))
        self._survey = Survey(as_count(samples, "samples", minimum=16), seed, progress)

    @property
    def result(self) -> Result:
        """The result under appraisal."""
        return self._given

    @property
    def calibrated(self) -> bool:
        """Whether the error bars come from the prior that the data support, and not from mu."""
        return self._calibrated

    @property
    def linearised(self) -> bool:
        """Whether a reweighted least-squares problem stands in for one that is not quadratic."""
        return not self._problem.is_quadratic(self._result.mu or self._result._exact_fit)

    @property
    def held(self) -> Array:
        """True in the cells on a bound or at an exact zero of `L1`, which H⁻¹ holds there."""
        return self._linear.held.copy()

    @cached_property
    def inverse(self) -> Operator:
        """H⁻¹GᴴC_d⁻¹, which maps d − G · reference to model − reference."""
        return self._operator("inverse", self._inverse, self._linear.data, self._linear.models)

    @cached_property
    def resolution(self) -> Operator:
        """inverse · G, which maps the true model to what noise-free data would recover."""
        return self._operator("resolution", self._inverse @ self._linear.forward)

    @cached_property
    def data_resolution(self) -> Operator:
        """G · inverse, which maps the data to their prediction."""
        G, data = self._linear.forward, self._linear.data
        return self._operator("data_resolution", G @ self._inverse, data, data)

    @cached_property
    def covariance(self) -> Operator:
        """The posterior covariance: the noise, and also what the data leave unresolved."""
        return self._operator("covariance", self._spread.covariance)

    @cached_property
    def noise_covariance(self) -> Operator:
        """inverse · C_d · inverseᴴ: how the model would scatter if the survey were repeated."""
        root = self._posterior.gain @ self._linear.weighting
        return self._operator("noise_covariance", self._scales[1] * (root @ root.H))

    def std(self, return_error: bool = False, *, of: Any = None) -> Any:
        """The posterior standard deviation of each cell: the root of `covariance`'s diagonal.

        With ``of=T``, that of each entry of ``T @ model``: a total, a layer's mean, a prediction.
        T is an operator or a matrix, or an array of the model's shape for one weighted sum.
        """
        with sparing_the_compiler(self._problem.needs_few_products):
            return self._std(self._spread, Quantity.read(of, self._linear.models), return_error)

    def interval(self, level: float = 0.95, *, of: Any = None) -> tuple[Any, Any]:
        """``(lower, upper)``, which hold the true value with probability ``level``.

        They respect bounds. ``of`` is as in `std`. Where the problem is not quadratic they rest
        on re-solves with fresh noise, so they have a width on a bound and at a zero of `L1` too.
        """
        quantity, result, problem = (
            Quantity.read(of, self._linear.models),
            self._result,
            self._problem,
        )
        if quantity.T and result.mu > 0 and suits_debiasing(problem, quantity.T):
            noise, x = noise_in(result, problem, self._survey), unknowns_of(result, problem)
            found = debiased(
                noise.decorrelated(problem), x, quantity.T, noise.variance, self._survey
            )
            shift, std = (self._shown((v.reshape(quantity.side.shape), v), False) for v in found)
            return quantity.interval(result.model, std, None, level, problem.bounds, -shift)
        spread = self._calibrated_spread if self.linearised else self._spread
        std, steps = self._std(spread, quantity, False), spread.count_steps(quantity.matrix)
        return quantity.interval(result.model, std, steps, level, problem.bounds)

    def noise_std(self, return_error: bool = False) -> Any:
        """The root of `noise_covariance`'s diagonal. It is small wherever nothing is resolved."""
        return self._deviations(
            self._noise_variances, self._linear.models, return_error, self._scales[1]
        )

    def resolution_diagonal(self, return_error: bool = False) -> Any:
        """How much of each cell's true value is recovered in that cell."""
        return self._shown(_by_entry(self._resolved, self._linear.models, 0.5), return_error)

    def importance(self, return_error: bool = False) -> Any:
        """The diagonal of `data_resolution`: how much each datum decides its own prediction."""
        return self._shown(_by_entry(self._importance, self._linear.data, 0.5), return_error)

    def degrees_of_freedom(self) -> float:
        """The trace of `resolution`: the number of parameters that the data determine."""
        return float(self._resolved.values.sum())

    def point_spread(self, index: Any) -> Array:
        """A column of `resolution`: the image of a unit spike in that cell."""
        return self.resolution @ self._spike(index)

    def averaging_kernel(self, index: Any) -> Array:
        """A row of `resolution`: that cell's estimate is ``np.sum(kernel * true_model)``."""
        return (self.resolution.H @ self._spike(index)).conj()

    def checkerboard(self, size: ArrayLike) -> Array:
        """The image of a chequerboard of ±1, whose squares are ``size`` cells along each axis."""
        model = self._result.model
        return self.resolution @ checkerboard(model.shape, size).astype(model.dtype)

    def coverage(self) -> Array:
        """The total length of ray in each cell; see `inverseops.coverage`."""
        return coverage(self._problem.forward.inner)

    def sample(self, n: int = 1, rng: Seed = None) -> Array:
        """Draws from the Gaussian posterior, of shape ``(n, *model_shape)``. They ignore bounds."""
        return self._result.model + self._draws(self._spread.root, n, rng)

    def sample_prior(self, n: int = 1, rng: Seed = None) -> Array:
        """Draws from the prior that the penalty states, about ``reference``.

        What the penalty leaves free, such as the mean under ``L2(Gradient)``, does not vary.
        """
        gaussian, reference = self._linear.gaussian, self._problem.reference
        if gaussian.C is not None:
            root = root_for_draws(gaussian.C)
        elif gaussian.W is None or gaussian.exact_fit or self._result.rank is not None:
            raise ValueError("This result has no prior: that takes a penalty with mu above 0.")
        else:
            root = posterior_of(Gaussian(gaussian.W, basis=gaussian.basis)).root
        return self._draws(self._scales[0] ** 0.5 * root, n, rng) + (
            0 if reference is None else reference
        )

    def misfit(self) -> MisfitReport:
        """The rms, χ² beside its expected range, a verdict, and the standardised residuals."""
        residual = np.asarray(self._result.residual)
        whitened = self._problem.standardised(self._problem.whitening._push(residual))
        noise = self._result._noise
        vouched = noise is not None and not is_overstated(noise.variance, math.inf)
        return diagnose(residual, whitened, self._problem.errors_known, vouched)

    def to_xarray(self) -> Any:
        """The result's Dataset, with ``std`` and the ``lower`` and ``upper`` ends of `interval`."""
        return late.to_xarray(self.result, (self.std(), *self.interval()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write that Dataset as a netCDF file, for `load`."""
        late.save(self.result, path, (self.std(), *self.interval()))

    def __repr__(self) -> str:
        model, count = self._result.model, self._problem.data_size
        lines = [
            repr(self.misfit()),
            *notes_on(self._result, self._linear, self.linearised, self._calibrated),
        ]
        title = f"Appraisal{' (linearised)' * self.linearised} of a {model.shape} model"
        wrap = textwrap.TextWrapper(90, initial_indent="  ", subsequent_indent="    ").fill
        return "\n".join([f"{title} from {count:,} data", *map(wrap, lines)])

    @cached_property
    def _linear(self) -> Linearisation:
        return linearise(self._result, self._problem)

    @cached_property
    def _posterior(self) -> Posterior:
        gaussian, factors = self._linear.gaussian, self._result.filter_factors
        if self._result.mu and not all(
            piece.loss._differentiable for piece in self._problem.penalty
        ):
            raise ValueError(
                "A Proximal term has no curvature that can be read, so there is no resolution or "
                "H⁻¹. The calibrated std() and interval() do not need one."
            )
        if factors is None:
            return posterior_of(gaussian)
        return filtered(gaussian, self._problem, factors, self._linear.models)

    @property
    def _to_b(self) -> Operator:
        return self._linear.weighting @ self._linear.whitening

    @property
    def _inverse(self) -> Operator:
        return self._posterior.gain @ self._to_b

    @cached_property
    def _spread(self) -> Spread:
        if self._calibrated:
            return self._calibrated_spread
        parts = with_fitted_means(self._posterior, self._linear, self._problem)
        return Spread([(self._scales[0], part) for part in parts], self._survey)

    @cached_property
    def _calibrated_spread(self) -> Spread:
        return calibrated(self._result, self._problem, self._linear, self._survey)

    @cached_property
    def _noise_variances(self) -> Estimate:
        return self._posterior.noise_variances(self._linear.weighting, self._survey)

    @cached_property
    def _resolved(self) -> Estimate:
        return self._posterior.resolution(self._to_b, self._linear.forward, self._survey)

    @cached_property
    def _importance(self) -> Estimate:
        return self._posterior.importance(self._to_b, self._linear.forward, self._survey)

    @cached_property
    def _scales(self) -> tuple[float, float]:
        """The factors on H⁻¹ and on the noise's covariance, for errors that were not given."""
        if self._problem.errors_known:
            return self._linear.share_of_a_part
        result, count = self._result, self._linear.data.size
        if self._posterior.most_units or count <= self._survey.samples:
            resolved = self._resolved
        else:  # A trace needs far fewer probes than its terms do.
            brief = replace(self._survey, samples=_PROBES_FOR_A_TRACE)
            resolved = self._posterior.resolution(self._to_b, self._linear.forward, brief)
        spare = count - float(resolved.values.sum())
        if spare <= 1e-9 * count + 4 * np.linalg.norm(resolved.errors):
            raise ValueError(
                "The model can fit every datum, so the residual says nothing about the noise. For "
                "error bars, solve again with sigma."
            )
        if all(piece.quadratic for piece in self._problem.misfit):
            return result.misfit / spare, result.chi2 * result.residual.size / spare
        variance = robust_variance(self._linear.data.flatten(result.residual)) * count / spare
        return variance * self._linear.full_weight, variance

    def _operator(self, name: str, matrix: Operator, *sides: Coordinates) -> Operator:
        source, target = sides or (self._linear.models,) * 2
        return Derived(name, matrix, source, target, self._linear.real_linear)

    def _std(self, spread: Spread, quantity: Quantity, return_error: bool) -> Any:
        if not self.linearised and any(part.improper for _, part in spread.parts):
            warn(UNDETERMINED)
        return self._deviations(spread.variances(quantity.matrix), quantity.side, return_error)

    def _deviations(
        self, variances: Estimate, side: Coordinates, return_error: bool, scale: float = 1.0
    ) -> Any:
        values, errors = _by_entry(variances, side, 1.0)
        std = np.asarray(np.sqrt(scale * np.maximum(values, 0)))
        errors = np.divide(scale * errors, 2 * std, out=np.zeros(std.shape), where=std > 0)
        return self._shown((std, errors), return_error)

    def _shown(self, estimate: tuple[Array, Array], return_error: bool) -> Any:
        dtype = dtype_at_precision(float, self._result.model.dtype)
        values, errors = (np.asarray(array, dtype)[()] for array in estimate)
        return (values, errors) if return_error else values

    def _spike(self, index: Any) -> Array:
        spike = np.zeros_like(self._result.model)
        spike.flat[read_index(index, spike.shape)] = 1
        return spike

    def _draws(self, root: Operator, n: int, rng: Seed) -> Array:
        models, dtype = self._linear.models, self._result.model.dtype
        draws = np.empty((as_count(n, "n", minimum=0), *models.shape), dtype)
        generator = self._survey.generator().spawn(2)[1] if rng is None else as_generator(rng)
        for part in self._survey.batches(len(draws), max(root.shape), "sampling"):
            shape = len(part), root.shape[1]
            noise = random_normal(generator, shape, float if models.pairs else models.dtype)
            draws[part] = np.moveaxis(models.restore(root.matmat(noise.T)), -1, 0)
        return draws


def _by_entry(estimate: Estimate, side: Coordinates, share: float) -> tuple[Array, Array]:
    """Shaped values and errors. The two parts of a complex entry each count ``share``."""
    values, errors = (part.copy() for part in np.broadcast_arrays(*estimate))
    if side.pairs:
        values, errors = (
            share * np.add(*np.split(values, 2)),
            share * np.hypot(*np.split(errors, 2)),
        )
    return values.reshape(side.shape), errors.reshape(side.shape)
