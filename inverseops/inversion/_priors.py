"""What a prior leaves to the data is fitted first, as if the problem were linear and Gaussian."""

import math
from typing import Any

from ..core._arrays import as_generator
from ..core._errors import TradeoffWarning, warn
from ..core._foreign import as_operator
from ..objective._losses import L2
from ..objective._matern import Matern
from ..objective._poisson import Poisson
from ..objective._problem import Problem
from ..objective._statement import state_problem
from ..objective._terms import Prior, Term, WeightedSum
from ..operators._covariance import MaternCovariance
from ..solvers._driver import Watch, progress_bar
from ..tradeoff._choice import Rule, family_of, settle
from ..tradeoff._evidence import evidence
from ..tradeoff._matern import EXACT_DATA, fit_matern
from ..tradeoff._noise import Noise
from ..tradeoff._rules import Trouble
from ._options import Options


def with_fitted_prior(
    G: Any, d: Any, misfit: Any, penalty: Term, options: Options, as_stated: bool
) -> tuple[Any, Term, Options, dict[str, Any]]:
    """The arguments with nothing left to fit, and what the result should say of it."""
    summands = penalty._summands() if isinstance(penalty, Term) else ()
    priors = [(weight, term) for weight, term in summands if isinstance(term, Prior) and weight]
    errors = {name: options.get(name) for name in ("sigma", "data_covariance")}
    counts = isinstance(misfit, Poisson)
    noise_unknown = not counts and all(value is None for value in errors.values())
    if counts and any(isinstance(term, Matern) for _, term in priors):
        raise ValueError(
            "Matern is fitted for Gaussian errors, not Poisson's. Use Prior(MaternCovariance(...)) "
            "with mu='auto'."
        )
    matern = len(priors) == 1 and isinstance(priors[0][1], Matern) and not priors[0][1]._part
    if not (matern or (priors and as_stated and noise_unknown)):
        return G, penalty, options, {}

    (_, term), G, options = priors[0], as_operator(G), options.copy()
    fitted: dict[str, Any] = {}
    problem = state_problem(
        G,
        d,
        misfit=L2(),
        penalty=WeightedSum(priors),
        reference=options.get("reference"),
        check_adjoint=options.get("check_adjoint", True),
        **errors,
    ).in_double()
    rng = as_generator(options.get("rng"))
    with progress_bar("fitting the prior", options.get("progress")) as advance:
        if isinstance(term, Matern):
            _, found, variance, _ = fit_matern(problem, term, int(rng.integers(2**63)), advance)
            prior = Prior(MaternCovariance(term._grid, found.std, found.length, found.nu))
            parts = [w * (prior if part is term else part) for w, part in summands]
            penalty, fitted["prior"] = sum(parts[1:], parts[0]), found
            if problem.reference is None:
                options["reference"] = found.mean
        else:
            variance = _noise_under_prior(problem, rng, advance)
    if noise_unknown:
        options["sigma"] = math.sqrt(variance)
    fitted["noise"] = Noise(variance, variance).level(problem)
    return G, penalty, options, fitted


def _noise_under_prior(problem: Problem, rng: Any, advance: Watch) -> float:
    """With the prior as it stands, mu is the variance of the noise."""
    rule = Rule("evidence", lambda _, spectrum: evidence(spectrum, lambda mu: mu, wide=True))
    choice = settle(family_of(problem, rng, EXACT_DATA), rule, lambda *_: advance()).choice
    if choice.trouble in (Trouble.SMALLEST, Trouble.UNRESOLVED):
        warn(
            "The data do not show their noise level: the Prior can account for all of them. They "
            f"were fitted to {choice.mu**0.5:.2g}, and the error bars assume as much. Give sigma.",
            TradeoffWarning,
        )
    return float(choice.mu)
