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
from ..objective._statement import Statement
from ..operators._sampling import Sampling
from ..solvers._driver import Control, Cut, Watch
from ..tradeoff._choice import Rule, family_of, settle
from ..tradeoff._evidence import evidence
from ..tradeoff._matern import EXACT_DATA, fit_matern
from ..tradeoff._noise import Noise
from ..tradeoff._path import ROUGH
from ..tradeoff._rules import Trouble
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
    bare = stated.changed(penalty=(), priors=(), bounds=None, constraints=()).problem.in_double()
    fitting, solution, cut = _Fitting(stated, bare, as_generator(control.rng)), None, None
    in_turn = len(stated.penalised) > 1 or not all(piece.quadratic for piece in bare.misfit)
    silent = replace(control, callback=None)
    with silent.searching(bare, cold(bare), "fitting the prior") as (silent, watch):
        try:
            for _ in range(_MOST_SWEEPS):
                if fitting.sweep(solution, watch) < _SETTLED or not in_turn:
                    break
                solution = choose_then_minimise(
                    INVERT, fitting.statement(), silent.for_trials(ROUGH)
                )
        except Cut as error:
            cut = error.status
    solution = fit(fitted := fitting.statement(), control)
    found = fitting.found if stated.by_block else fitting.found.get(None)
    level = Noise(shown=fitting.variance).level(bare)
    return replace(
        solution,
        outcome=replace(solution.outcome, status=cut or solution.outcome.status),
        stated=fitted,
        provisional=solution.provisional or cut is not None,
        warnings=[*fitting.warnings, *solution.warnings],
        details={"prior": found or None, "noise": level, **solution.details},
    )


class _Fitting:
    """The best values so far. ``bare`` is the problem with its misfit alone."""

    def __init__(self, stated: Statement, bare: Problem, rng: np.random.Generator) -> None:
        self._stated, self._bare, self._seed = stated, bare, int(rng.integers(2**63))
        self.found: dict[Any, Any] = {}  # This holds a `FittedPrior` for each block.
        self.variance, self.warnings = 1.0, list[tuple[str, type[Warning]]]()

    def statement(self) -> Statement:
        """With nothing left to fit."""
        stated, reference, means, priors = self._stated, self._stated.reference, [], []
        for prior in stated.priors:
            found = self.found.get(prior.name)
            priors.append(prior._replace(term=prior.term._at(found)))
            if found and prior.name in stated.unreferenced:
                means.append(prior.block.span if prior.block else slice(None))
                level = np.zeros(stated.forward.model_shape, self._bare.precision.char.lower())
                level.ravel()[means[-1]] = found.mean
                reference = level if reference is None else reference + level
        noise: dict[str, Any] = {}
        if not stated.errors_known:
            noise = {"whitening": stated.whitening / math.sqrt(self.variance), "errors": "sigma"}
        return stated.changed(
            priors=priors, reference=reference, fitted_means=tuple(means), **noise
        )

    def sweep(self, solution: Solution | None, watch: Watch) -> float:
        """Fit each prior to the stand-in at a solution. Returns how far the parameters moved."""
        before, free = self._logarithms(), [p for p in self._stated.priors if p.term._is_free]
        gaussian = self._bare.least_squares_only()
        if solution is not None:
            gaussian = self._bare.with_gaussian_errors(self._bare.unknowns(solution.model))
        elif not all(piece.quadratic for piece in self._bare.misfit):
            # Outliers must first pass for noise, or a short length would fit them all.
            gaussian = replace(gaussian, errors_known=False)
        with collecting() as self.warnings:
            for prior in free:
                self._fit(prior, gaussian, solution, watch)
            if not free:
                self._fit_noise(gaussian, watch)
        after = self._logarithms()
        return math.inf if solution is None else float(np.abs(after - before).max())

    def _logarithms(self) -> Array:
        values = [np.append(found.std, found.length) for found in self.found.values()]
        return np.log(np.hstack([self.variance, *values]))

    def _fit(
        self, prior: Summand, gaussian: Problem, solution: Solution | None, watch: Watch
    ) -> None:
        (A, b), taken = gaussian.least_squares(), 0
        if prior.block is not None:
            others = np.zeros(gaussian.shape)
            if (reference := self.statement().reference) is not None:
                others += reference - (0 if gaussian.reference is None else gaussian.reference)
            others[prior.block.span] = 0
            T, taken = self._without_others(prior.name, A, solution)
            A, b = T @ A @ prior.block.selection().H, T._push(b - A._push(others))
        alone = _with_misfit(gaussian, A, b)
        fits_mean = prior.name in self._stated.unreferenced
        fit, cut = fit_matern(alone, prior.term, fits_mean, taken, self._seed, watch)
        self.found[prior.name], self.variance = fit.prior, fit.variance
        if cut is not None:
            raise cut

    def _without_others(
        self, name: Any, A: Operator, solution: Solution | None
    ) -> tuple[Operator, int]:
        """The map that makes white noise of the errors and all that the other blocks could add to
        them, and the number of data that free unknowns take up. Before there is a solution, blocks
        with a penalty stay at their reference."""
        held, penalty, layout = {name}, [], self._bare.forward.inner
        if solution is None:
            held = set(self._stated.penalised)
        else:
            problem, x = solution.problem, solution.outcome.last.x
            layout = problem.basis or layout
            A = problem.with_gaussian_errors(x).least_squares()[0]
            penalty = [
                p.reweighted(x).times(solution.mu) for p in problem.penalty if p.name != name
            ]
        moving = np.ones(A.model_shape, bool)
        for block, _ in Blocks(layout, "model").each({}, "penalty"):
            moving[block.span] = block.name not in held
        if not moving.any():
            return Identity(A.data_shape), 0
        B = stacked([Piece(L2(), 1.0, A), *penalty]) @ Sampling(moving.shape, moving).H
        require_room(*B.shape, "Give the Matern block a Prior with all of its parameters.")
        U, s, _ = thin_svd(Triangular.by_qr(dense(B), EPSILON).Q[: A.shape[0]])  # type: ignore[index]
        left = np.where(1 - s > EPSILON**0.75, 1 - s**2, 0)
        removed = on_shapes(Matrix(U * (1 - left**0.5)) @ Matrix(U).H, A.data_shape, A.data_shape)
        return Identity(A.data_shape) - removed, int(np.count_nonzero(left == 0))

    def _fit_noise(self, gaussian: Problem, watch: Watch) -> None:
        """With the priors as they stand, mu is the variance of the noise."""
        problem = self._stated.changed(
            penalty=(), bounds=None, constraints=(), misfit=[Summand(1.0, L2())]
        ).problem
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
