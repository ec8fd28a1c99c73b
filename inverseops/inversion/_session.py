"""The path that every solver function follows: the problem, then mu, then the algorithm."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ..core._arrays import Array, as_array, as_generator, as_positive, random_normal
from ..core._errors import ConvergenceWarning, warn
from ..core._foreign import as_operator, is_operator_like
from ..core._operator import Operator
from ..core._parts import Diagonal, FunctionOperator
from ..core._shapes import as_count, require_option, shapes_meet
from ..core._vectors import dot, norm
from ..linalg._cg import Map
from ..objective._blocks import Blocks
from ..objective._groups import TV
from ..objective._inputs import on_shapes
from ..objective._problem import Problem
from ..objective._statement import state_problem
from ..objective._terms import Term
from ..solvers._driver import Driver, Outcome, Status, Watch
from ..tradeoff._choice import choose_for_quadratic
from ..tradeoff._curve import Tradeoff
from ..tradeoff._path import Solver
from ..tradeoff._path_rules import choose_on_path
from ..tradeoff._rules import RULES, Choice
from ._options import Options
from ._priors import with_fitted_prior
from ._result import Result, finish, unfinished
from ._routes import Route, Task


def begin(
    G: Any, d: Any, misfit: Any, penalty: Any, options: Options, as_stated: bool = False
) -> Task:
    """``as_stated`` says that no mu will scale a Prior, so the noise needs its true size."""
    driver = Driver(
        rtol=_read_rtol(options.get("rtol")),
        max_iterations=_read_limit(options.get("max_iterations")),
        callback=_read_callback(options.get("callback")),
        progress=options.get("progress"),
        deadline=deadline_of(options),
    )
    G, options = as_operator(G), options.copy()
    models, data = Blocks(G, "model"), Blocks(G, "data")
    d, misfit, penalty = data.data(d), data.term(misfit, "misfit"), models.term(penalty, "penalty")
    _warn_of_flat_tv(G, penalty)
    start = options.get("start")
    options["start"] = models.models(start.model if isinstance(start, Result) else start, "start")
    options["reference"] = models.models(options.get("reference"), "reference")
    options["bounds"] = models.bounds(options.get("bounds"))
    if isinstance(misfit, Term):
        options["sigma"] = data.sigma(options.get("sigma"), misfit)
    G, penalty, options, fitted = with_fitted_prior(G, d, misfit, penalty, options, as_stated)
    problem = state_problem(
        G,
        d,
        misfit=misfit,
        penalty=penalty,
        sigma=options.get("sigma"),
        data_covariance=options.get("data_covariance"),
        reference=options.get("reference"),
        bounds=options.get("bounds"),
        constraints=options.get("constraints"),
        check_adjoint=options.get("check_adjoint", True),
    )
    start = problem.unknowns(options.get("start"))
    if start is None and problem.plain_misfit and problem.misfit[0].loss._own_errors:
        start = _even_start(problem)
    precondition = _read_preconditioner(options.get("preconditioner"), problem)
    return Task(problem, driver, start, precondition, fitted=fitted)


def deadline_of(options: Options) -> float:
    if (seconds := options.get("max_seconds")) is None or seconds == math.inf:
        return math.inf
    return time.monotonic() + as_positive(seconds, "max_seconds")


def _even_start(problem: Problem) -> Array | None:
    """A constant model with the right total of counts. At zero, the deviance is infinite."""
    (A, b), ones = problem.least_squares(), np.ones(problem.shape, problem.dtype)
    level = float(b.sum()) / (float(A._push(ones).sum()) or math.inf)
    return level * ones if level > 0 and problem.basis is None else None


def _warn_of_flat_tv(G: Operator, penalty: Any) -> None:
    summands = penalty._summands() if isinstance(penalty, Term) else ()
    if any(isinstance(term, TV) and term._part is None for _, term in summands):
        stacks = (node for node in G._all_nodes() if getattr(node, "_stacks_model", False))
        if any(stack.model_shape == G.model_shape and len(stack._operands) > 1 for stack in stacks):
            warn(
                "TV takes this stacked model for one long line, across its blocks and whatever "
                "their shapes. Name the blocks, as in HStack({'image': A, 'trend': B}), and pass "
                "penalty={'image': TV()}."
            )


def solve(task: Task, route: Route, mu: float | str, rng: Any, **extras: Any) -> Result:
    with keeping_last_iterate(task):
        if isinstance(mu, str):
            require_local(task.problem, f"mu={mu!r}")
            require_errors(task.problem, mu)
            choose = _by_spectrum if task.problem.is_quadratic() else _by_path
            with task.driver.searching(task.problem, task.first()) as (driver, watch):
                trials = replace(task, driver=driver).trials
                task, choice, extras["tradeoff"] = choose(
                    task, trials, route, mu, as_generator(rng), watch
                )
            mu, extras["_noise"], extras["cut"] = float(choice.mu), choice.noise, choice.cut
            if choice.noise is not None:
                extras["noise"] = choice.noise.level(task.problem)
        if extras.get("cut") is Status.STOPPED:
            task = replace(task, driver=replace(task.driver, max_iterations=0, callback=None))
        return conclude(task, task.run(route, mu), **extras)


_Trials: TypeAlias = Callable[[Route | None], Solver]
_Chosen: TypeAlias = tuple[Task, Choice, Tradeoff | None]


def _by_spectrum(
    task: Task, trials: _Trials, route: Route, rule: str, rng: np.random.Generator, watch: Watch
) -> _Chosen:
    found = choose_for_quadratic(task.problem, trials(None), rule, rng, watch)
    found.report(rule)
    start = found.family.start(found.choice.mu)
    if start is None and task.problem.covariance is None:
        start = found.x
    return task if start is None else replace(task, start=start), found.choice, found.curve(rule)


def _by_path(
    task: Task, trials: _Trials, route: Route, rule: str, rng: np.random.Generator, watch: Watch
) -> _Chosen:
    if rule == "evidence":
        raise ValueError(
            'The rule "evidence" needs a Gaussian model: L2 terms or a Prior, and no bounds. For '
            'this problem, use "auto".'
        )
    choice, tradeoff, earlier = choose_on_path(task.problem, trials(route), rule, rng, watch)
    return replace(task, earlier=earlier or next(iter(task.driver.latest), None)), choice, tradeoff


def centred(task: Task) -> Task:
    problem = task.problem.centred()
    start = None if task.start is None else task.start - problem.baseline
    return replace(task, problem=problem, start=start)


def conclude(
    task: Task, outcome: Outcome, solver: str = "invert", cut: Status | None = None, **extras: Any
) -> Result:
    """``cut`` says why the search for mu ended early, and then no model counts as converged."""
    if cut is not None:
        outcome.status, extras["_provisional"] = cut, True
    result = finish(task.problem, outcome, **(task.fitted | extras))
    if (complaint := _complaint(result, outcome, task.problem, solver)) is not None:
        warn(complaint, ConvergenceWarning)
    return result


@contextlib.contextmanager
def keeping_last_iterate(task: Task) -> Iterator[None]:
    """Whatever ends a solve early carries the last iterate, as its ``result``."""
    try:
        yield
    except BaseException as error:
        if not isinstance(error, Warning | MemoryError):
            with contextlib.suppress(AttributeError):
                error.result = _interrupted(task, error)  # type: ignore[attr-defined]
        raise


def read_mu(mu: Any) -> float | str:
    if isinstance(mu, str):
        require_option(mu, RULES, "mu, if it is not a number,")
        return mu
    value = as_array(mu, "mu")
    if value.size != 1:
        raise ValueError("mu must be one number or a rule. To try several, use tradeoff_curve.")
    if value.dtype.kind == "c" or not 0 <= value.item() < math.inf:
        raise ValueError(f"mu must be finite and not negative, not {mu}. For no penalty, use 0.")
    return float(value.item())


def require_errors(problem: Problem, rule: str) -> None:
    if rule == "discrepancy" and not problem.errors_known:
        raise ValueError(
            'The rule "discrepancy" fits the data to their errors, so it needs sigma. Without it, '
            'use "auto".'
        )


def require_local(problem: Problem, request: str) -> None:
    if problem.remote is not None:
        raise ValueError(
            f"{request} needs d in this process. Data that stay on the cluster go to cgls, "
            "tikhonov or fista, with a number for mu."
        )


def _interrupted(task: Task, cause: BaseException) -> Result:
    problem = task.problem
    fallback = Outcome("set-up", math.nan, task.first())
    outcome = replace((*task.driver.latest, fallback)[0], status=Status.INTERRUPTED)
    if isinstance(cause, KeyboardInterrupt) and task.driver.latest:
        with contextlib.suppress(BaseException):  # a second Ctrl-C, or an operator left broken
            return finish(problem, outcome)
    return unfinished(problem, outcome, problem.model(outcome.last.x))


def _complaint(result: Result, outcome: Outcome, problem: Problem, solver: str) -> str | None:
    subject = f"{outcome.method} {outcome.status.value} after {result.iterations:,} iterations"
    if outcome.rtol < outcome.error < math.inf:
        subject += (
            f", with an error of at least {outcome.error:.1e} against rtol={outcome.rtol:.1e}"
        )
    way_out = " Or use invert, which scales the unknowns and factors what it can." * (
        solver != "invert"
    )
    way_out += " If the problem is ill-posed, regularise it: set mu." * (outcome.mu == 0)
    if outcome.status is Status.MAX_ITERATIONS:
        advice = "Raise max_iterations, loosen rtol, or go on with start=result.model."
        return f"{subject}. {advice}{way_out}"
    if outcome.status is Status.MAX_SECONDS:
        early = " The search for mu was cut short too." * result._provisional
        return f"{subject}.{early} Go on with start=result, or raise max_seconds."
    if outcome.status is Status.STALLED:
        return (
            f"{subject}, short of the minimum. Loosen rtol, and check that G returns finite values "
            f"and passes its dot_test(), and that any preconditioner is positive definite.{way_out}"
        )
    if outcome.status is Status.NOT_FINITE:
        return f"{subject}. Check that G returns finite values, and that its units fit the dtype."
    if outcome.status is Status.INCONSISTENT:
        assert problem.data is not None
        share = norm(result.residual) / (norm(problem.data) or 1.0)
        return (
            "The data are inconsistent: no model fits them exactly, and the best leaves a residual "
            f"of {share:.2g} of their norm. The model returned has the least penalty among those "
            "that fit best. For noisy data, use invert."
        )
    return None


def _read_rtol(rtol: Any) -> float | None:
    if rtol is not None and not (
        isinstance(rtol, int | float | np.floating) and 0 <= rtol < math.inf
    ):
        raise ValueError(f"rtol must be a relative tolerance of 0 or more, not {rtol!r}.")
    return None if rtol is None else float(rtol)


def _read_limit(limit: Any) -> int | None:
    return None if limit is None else as_count(limit, "max_iterations", minimum=0)


def _read_callback(callback: Any) -> Any:
    if callback is not None and not callable(callback):
        raise TypeError("callback must be a function of one argument, the state.")
    return callback


def _read_preconditioner(given: Any, problem: Problem) -> Map | None:
    if given is None:
        return None
    shape = problem.shape
    if callable(given) and not is_operator_like(given):
        P: Any = FunctionOperator(given, given, shape, shape, problem.dtype, name="preconditioner")
    elif not is_operator_like(given) and shapes_meet(np.shape(given), shape):
        P = Diagonal(given)
    else:
        P = as_operator(given)
    if not (shapes_meet(P.model_shape, shape) and shapes_meet(P.data_shape, shape)):
        raise ValueError(
            f"The preconditioner must map models of shape {shape} to the same, and this one maps "
            f"{P.model_shape} to {P.data_shape}. It should approximate (GᴴG/σ² + mu·WᴴW)⁻¹."
        )
    P = on_shapes(P, shape, shape)
    x, y = random_normal(as_generator(None), (2, *shape), problem.dtype)
    Px, Py = P._push(x), P._push(y)
    if abs(dot(y, Px) - dot(x, Py)) > 1e-3 * norm(Px):  # not Hermitian, so a factor of one
        P = P @ P.H
    return P._push if problem.dtype.kind == "c" else lambda g: P._push(g).real.copy()
