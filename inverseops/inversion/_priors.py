"""Fitting what a prior leaves to the data: its parameters, its mean and the noise.

The likelihood is that of a Gaussian stand-in for the problem. Where the misfit is not a square, or
other blocks have penalties, the stand-in depends on the solution, so the two are found in turn.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..core._arrays import Array, as_generator
from ..core._errors import TradeoffWarning, collecting, warn
from ..core._matrix import Matrix
from ..core._operator import Operator
from ..core._parts import Identity
from ..linalg._coordinates import dense
from ..linalg._dense import require_room, thin_svd
from ..linalg._select import Workspace
from ..linalg._sizes import EPSILON
from ..linalg._triangular import Triangular
from ..objective._blocks import Blocks, Summand
from ..objective._inputs import on_shapes
from ..objective._losses import L2
from ..objective._pieces import Piece, stacked
from ..objective._problem import Problem
from ..objective._smooth import Smooth
from ..objective._statement import Statement
from ..objective._terms import Prior
from ..operators._sampling import Sampling
from ..solvers._driver import Control, Cut, Watch
from ..tradeoff._choice import Rule, family_of, settle
from ..tradeoff._evidence import evidence
from ..tradeoff._matern import EXACT_DATA, fit_matern
from ..tradeoff._noise import Noise
from ..tradeoff._path import ROUGH
from ..tradeoff._rules import Trouble
from ..tradeoff._smooth import fit_smooth
from ._abilities import INVERT
from ._minimise import cold
from ._search import choose_then_minimise
from ._solution import Fit, Solution

_MOST_SWEEPS = 8
_SETTLED = 0.05  # The sweeps end once no parameter's logarithm changes by more than this.


def has_free_priors(stated: Statement) -> bool:
    free = any(prior.term._is_free for prior in stated.priors)
    return free or (stated.fits_noise and not stated.errors_known)


def with_fitted_priors(fit: Fit, stated: Statement, control: Control) -> Solution:
    if not has_free_priors(stated):
        return fit(stated, control)
    fitting = Fitting(stated, control)
    found = fit(fitted := fitting.statement(), control)
    found.outcome.status = fitting.cut or found.outcome.status
    prior = fitting.found if stated.by_block else fitting.found.get(None)
    level = Noise(shown=fitting.variance).level(fitting.bare)
    details = {"prior": prior or None, "noise": level, **found.details}
    said, cut = [*fitting.warnings, *found.warnings], found.provisional or bool(fitting.cut)
    return replace(found, stated=fitted, provisional=cut, warnings=said, details=details)


class Fitting:
    """It fits the priors as it is made. ``bare`` is the problem with its misfit alone."""

    def __init__(self, stated: Statement, control: Control) -> None:
        self._stated, self._seed = stated, int(as_generator(control.rng).integers(2**63))
        self._unbounded = stated.changed(penalty=(), bounds=None, constraints=())
        self.bare = bare = self._unbounded.changed(priors=()).problem.in_double()
        self.found: dict[Any, Any] = {}  # This holds a `FittedPrior` for each block.
        self.variance, self.cut, solution = 1.0, None, None
        self._robust = not all(piece.quadratic for piece in bare.misfit)
        silent = replace(control, callback=None, keep=None)
        with silent.searching(bare, cold(bare), "fitting the prior") as search:
            try:
                for _ in range(_MOST_SWEEPS):
                    with collecting() as self.warnings:
                        moved = self._sweep(solution, search.watch)
                    if moved < _SETTLED or not (self._robust or len(stated.penalised) > 1):
                        break
                    rough = search.for_trials(ROUGH)
                    solution = choose_then_minimise(INVERT, self.statement(), rough)
            except Cut as error:
                self.cut = error.status

    def statement(self) -> Statement:
        """With nothing left to fit."""
        stated, reference, means, priors = self._stated, self._stated.reference, [], []
        penalty, shape = list(stated.penalty), stated.forward.model_shape
        for prior in stated.priors:
            found = self.found.get(prior.name)
            for weight, term in prior.term._at(found)._summands():
                summand = Summand(weight * prior.weight, term, prior.block)
                if isinstance(term, Prior):
                    priors.append(summand)
                else:
                    penalty.append(summand.piece(shape, "the model").padded())
            if found and prior.name in stated.unreferenced:
                means.append(prior.block.span if prior.block else slice(None))
                level = np.zeros(stated.forward.model_shape, self.bare.precision.char.lower())
                level.ravel()[means[-1]] = found.mean
                reference = level if reference is None else reference + level
        if not stated.errors_known:
            stated = stated.changed(whitening=stated.whitening / self.variance**0.5, errors="sigma")
        fitted: dict[str, Any] = {"fitted": dict(self.found), "fitted_means": tuple(means)}
        return stated.changed(priors=priors, penalty=penalty, reference=reference, **fitted)

    def _sweep(self, solution: Solution | None, watch: Watch) -> float:
        """Fit each prior to the stand-in at a solution. Returns how far the parameters moved."""
        before, bare = self._logarithms(), self.bare
        if solution is not None:
            gaussian = bare.with_gaussian_errors(bare.unknowns(solution.model))
        else:  # Outliers must first pass for noise, or a short length would fit them all.
            known = bare.errors_known and not self._robust
            gaussian = replace(bare.least_squares_only(), errors_known=known)
        for prior in (free := [prior for prior in self._stated.priors if prior.term._is_free]):
            self._fit(prior, gaussian, solution, watch)
        if not free:
            self._fit_noise(gaussian, watch)
        return math.inf if solution is None else float(np.abs(self._logarithms() - before).max())

    def _logarithms(self) -> Array:
        values = [found._sizes() for found in self.found.values()]
        return np.log(np.hstack([self.variance, *values]))

    def _fit(self, prior: Summand, gaussian: Problem, solution: Any, watch: Watch) -> None:
        (A, b), taken = gaussian.least_squares(), 0
        guess = self.found.get(prior.name) or self._stated.fitted.get(prior.name)
        if prior.block is not None:
            self.found.pop(prior.name, None)  # The other blocks keep their fitted means.
            given = gaussian.reference
            if (reference := self.statement().reference) is not None:
                b = b - A._push(reference - (0 if given is None else given))
            T, taken = self._without_others(prior.name, A, solution)
            A, b = T @ A @ prior.block.selection().H, T._push(b)
        alone, fits_mean = _with_misfit(gaussian, A, b), prior.name in self._stated.unreferenced
        fit: Any = fit_smooth if isinstance(prior.term, Smooth) else fit_matern
        found, self.variance, cut = fit(
            alone, prior.term, fits_mean, taken, self._seed, watch, guess
        )
        self.found[prior.name] = found
        if cut is not None:
            raise cut

    def _without_others(self, name: Any, A: Operator, solution: Any) -> tuple[Operator, int]:
        """The map that makes white noise of the errors and all that the other blocks could add to
        them, and the number of data that free unknowns take up. Before there is a solution, blocks
        with a penalty stay at their reference."""
        held, penalty, layout = set(self._stated.penalised), [], self.bare.forward.inner
        if solution is not None:
            problem, x, mu, held = solution.problem, solution.outcome.last.x, solution.mu, {name}
            A, layout = problem.with_gaussian_errors(x).least_squares()[0], problem.basis
            penalty = [p.reweighted(x).times(mu) for p in problem.penalty if p.name != name]
        moving = np.ones(A.model_shape, bool)
        for block, _ in Blocks(layout, "model").each({}, "penalty"):
            moving[block.span] = block.name not in held
        if not moving.any():
            return Identity(A.data_shape), 0
        B = stacked([Piece(L2(), 1.0, A), *penalty]) @ Sampling(moving.shape, moving).H
        require_room(*B.shape, "Give that block a penalty with nothing left to fit.")
        U, s, _ = thin_svd(Triangular.by_qr(dense(B), EPSILON).Q[: A.shape[0]])  # type: ignore[index]
        left = np.where(1 - s > EPSILON**0.75, 1 - s**2, 0)
        removed = on_shapes(Matrix(U * (1 - left**0.5)) @ Matrix(U).H, A.data_shape, A.data_shape)
        return Identity(A.data_shape) - removed, int(np.count_nonzero(left == 0))

    def _fit_noise(self, gaussian: Problem, watch: Watch) -> None:
        """With the priors as they stand, mu is the variance of the noise."""
        problem = self._unbounded.changed(misfit=[Summand(1.0, L2())]).problem
        A, b = gaussian.least_squares()
        problem = _with_misfit(problem.in_double(), A @ problem.basis if problem.basis else A, b)
        rule = Rule("evidence", lambda _, spectrum: evidence(spectrum, lambda mu: mu, wide=True))
        family = family_of(problem, np.random.default_rng(self._seed), EXACT_DATA)
        choice = settle(family, rule, watch).choice
        self.variance = float(choice.mu)
        if choice.cut is not None:
            raise Cut(choice.cut)
        if choice.trouble in (Trouble.SMALLEST, Trouble.UNRESOLVED):
            warn(
                "The data do not show their noise level: the Prior can account for all of them. "
                f"They were fitted to {choice.mu**0.5:.2g}, and the error bars assume as much. "
                "Give sigma.",
                TradeoffWarning,
            )


def _with_misfit(problem: Problem, A: Operator, b: Array) -> Problem:
    misfit = (Piece(L2(), 1.0, A, b),)
    return replace(problem, shape=A.model_shape, misfit=misfit, workspace=Workspace())
