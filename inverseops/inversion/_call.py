"""From a solver function's arguments to its solve: one data set or a batch, one mu or several."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..core._arrays import Array
from ..core._errors import warn
from ..core._foreign import as_operator
from ..core._operator import Operator
from ..objective._blocks import Blocks
from ..objective._losses import L1, L2
from ..objective._matern import Matern
from ..objective._proximal import Proximal
from ..objective._terms import Prior, Term
from . import _abilities as can
from ._batch import by_column, gathered, read_batch, together
from ._direct_batch import at_once
from ._options import Options
from ._result import Result
from ._routes import Route, Task
from ._session import begin, centred, deadline_of, read_mu, solve
from ._weights import solve_by_block

_SQUARES, _SPARSE = L2(), L1()


def run(
    name: str,
    route: Route,
    G: Any,
    d: Any,
    mu: Any,
    misfit: Any,
    penalty: Any,
    options: Options,
    default_mu: float | str = "auto",
) -> Result:
    if penalty is None:
        penalty = _SPARSE if name in ("fista", "irls", "admm") else _SQUARES
    G = as_operator(G)
    call = _Call(name, route, G, _SQUARES if misfit is None else misfit, penalty, default_mu)
    if (data := read_batch(G, d)) is not None:
        return call.batch(data, mu, options)
    return call.single(d, mu, options)


@dataclass(frozen=True)
class _Call:
    name: str
    route: Route
    G: Operator
    misfit: Any
    penalty: Any
    default_mu: float | str

    def single(self, d: Any, mu: Any, options: Options) -> Result:
        earlier = options.get("start")
        task = begin(self.G, d, self.misfit, self.penalty, options, mu is None)
        if (
            mu is None
            and isinstance(earlier, Result)
            and earlier.tradeoff
            and earlier.rank is None
            and not earlier._provisional
            and self.default_mu == "auto"
        ):
            kept = {name: getattr(earlier, name) for name in ("tradeoff", "noise", "_noise")}
            task, mu = replace(task, fitted=task.fitted | kept), earlier.mu
        return self._solve(*self._checked(task, mu), options.get("rng"))

    def batch(self, data: Array, mu: Any, options: Options) -> Result:
        count, G = data.shape[-1], self.G
        mus = by_column(mu, (), count) or [mu] * count
        sides = {"sigma": G.data_shape, "reference": G.model_shape, "start": G.model_shape}
        own = {name: by_column(options.get(name), shape, count) for name, shape in sides.items()}
        own = {name: columns for name, columns in own.items() if columns is not None}
        deadline = deadline_of(options)

        def share_of_time(done: int) -> float:
            return max(deadline - time.monotonic(), 1e-6) / (count - done)

        def apart() -> Iterator[Result]:
            for j in range(count):
                mine: Any = options | {name: columns[j] for name, columns in own.items()}  # type: ignore[index]
                yield self.single(data[..., j], mus[j], mine | {"max_seconds": share_of_time(j)})

        penalty = Blocks(G, "model").term(self.penalty, "penalty")
        summands = penalty._summands() if isinstance(penalty, Term) else ()
        noise_unknown = options.get("sigma") is None and options.get("data_covariance") is None
        fits_prior = any(
            isinstance(t, Matern) or (isinstance(t, Prior) and noise_unknown and mu is None)
            for _, t in summands
        )
        if own or fits_prior or isinstance(self.misfit, Mapping):
            return gathered(apart())

        task = begin(G, data[..., 0], self.misfit, self.penalty, options)
        task, first = self._checked(task, mus[0])
        mus, done = [first if each is mus[0] else read_mu(each) for each in mus], iter(range(count))
        one_mu = isinstance(first, float) and mus == [first] * count
        factored = self.name in ("invert", "tikhonov") and not isinstance(self.penalty, Mapping)
        if one_mu and factored and (fit := at_once(task, data, first)) is not None:
            return fit

        def alone(task: Task, mu: Any) -> Result:
            if deadline < math.inf:
                driver = replace(task.driver, deadline=time.monotonic() + share_of_time(next(done)))
                task = replace(task, driver=driver)
            return self._solve(task, mu, options.get("rng"))

        return gathered(
            together(task, self.route, data, mus, alone, self.name), task.problem.forward
        )

    def _checked(self, task: Task, mu: Any) -> tuple[Task, Any]:
        name, problem, penalty = self.name, task.problem, self.penalty
        if mu is None:
            mu = self._default_mu(task)
        if isinstance(mu, Mapping) and not isinstance(penalty, Mapping):
            raise ValueError(
                "mu is a dict, so penalty must be one too, with a term for each block."
            )
        mu = mu if isinstance(mu, Mapping) else read_mu(mu)
        if name == "fista" and problem.covariance is not None:
            task = Task(problem.with_square_root(), task.driver, fitted=task.fitted)
        can.require_able(name, task, mu, f"the misfit {self.misfit!r} with the penalty {penalty!r}")
        return task, mu

    def _default_mu(self, task: Task) -> Any:
        problem = task.problem
        if isinstance(self.penalty, Mapping) and self.default_mu == "auto":
            return {}
        sets = [
            isinstance(p.loss, Proximal) and p.loss._is_indicator(p.operator.data_shape)
            for p in problem.penalty
        ]
        if problem.covariance is not None or problem.basis is not None or (sets and all(sets)):
            return 1.0
        if self.default_mu == 0 and self.penalty is not _SPARSE and self.penalty is not _SQUARES:
            warn(
                f"In {self.name}, mu defaults to 0, so {self.penalty!r} has no effect. Set mu, or "
                "mu='auto'."
            )
        return self.default_mu

    def _solve(self, task: Task, mu: Any, rng: Any) -> Result:
        if isinstance(self.penalty, Mapping) and isinstance(mu, Mapping | str):
            return solve_by_block(task, self.route, mu, rng, self.name)
        if (
            self.name in ("invert", "tikhonov")
            and mu != 0
            and (isinstance(mu, str) or not task.divides())
        ):
            task = centred(task)
        return solve(task, self.route, mu, rng, solver=self.name)
