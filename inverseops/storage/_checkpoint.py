"""A fit that saves itself as it goes, and goes on from its file."""

import hashlib
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..core._arrays import as_generator
from ..core._errors import warn
from ..inversion._parameters import are_alike, predicts_alike
from ..inversion._report import report, result_of
from ..inversion._result import Result
from ..inversion._solution import Fit, Solution
from ..objective._statement import Statement
from ..solvers._driver import Control
from ._files import read, save, writable

_WORK_BETWEEN = 10  # A linear solve works this many times as long as its last save took.
_SAME_PHYSICS = 1e-2  # A forward model that iterates may repeat itself only this closely.


def with_checkpoint(
    fit: Fit, stated: Statement, control: Control, solver: str, path: Any
) -> Result:
    if stated.count or stated.remote is not None:
        raise ValueError(
            "checkpoint takes one data set, held in this process. For a batch, loop over its "
            "columns with a file for each."
        )
    target, call = writable(path), _mark(stated)
    if target.exists():
        earlier, its_call = read(path)
        if cause := _difference(stated, call, earlier, its_call):
            raise ValueError(
                f"{path} {cause}, and is left as it is. Give checkpoint another path, or delete "
                f"the file. To begin from its model, pass start=load({str(path)!r})."
            )
        stated = stated.changed(
            start=np.array(earlier.model, np.result_type(earlier.model, float)), earlier=earlier
        )
    keeper = _Keeper(target, call, every_time=stated.nonlinear is not None)
    solution = fit(stated, replace(control, keep=keeper.offer))
    keeper.write(solution)
    return report(solution, solver)


class _Keeper:
    def __init__(self, path: Any, call: Any, every_time: bool) -> None:
        self._path, self._call, self._every_time, self._due = path, call, every_time, 0.0

    def offer(self, so_far: Callable[[], Solution]) -> None:
        if (began := time.monotonic()) >= self._due or self._every_time:
            self.write(so_far())
            self._due = (now := time.monotonic()) + _WORK_BETWEEN * (now - began)

    def write(self, solution: Solution) -> None:
        try:
            save(result_of(solution), self._path, call=self._call)
        except OSError as error:  # The fit is worth more than its copy.
            warn(f"The checkpoint was not written, and the fit goes on without it: {error}")


def _mark(stated: Statement) -> dict[str, Any]:
    """What tells this call from another."""
    data = hashlib.sha256(np.ascontiguousarray(stated.data).data).hexdigest()
    mu = stated.mu if isinstance(stated.mu, dict) else {None: stated.mu}
    weights = [v if v is None or isinstance(v, str) else float(np.ravel(v)[0]) for v in mu.values()]
    probe = as_generator(None).random(stated.forward.model_shape)
    limits = () if stated.bounds is None else (stated.bounds.lower, stated.bounds.upper)
    arrays = (0.0 if stated.reference is None else stated.reference, *limits)
    sums = [float(np.sum(probe * np.nan_to_num(np.real(a), posinf=1, neginf=-1))) for a in arrays]
    terms = [*map(float, stated.signature()), *sums, float(len(stated.constraints))]
    return {"data": data, "mu": weights, "terms": terms}


def _difference(stated: Statement, call: Any, earlier: Result, before: Any) -> str | None:
    if before is None:
        return "holds a saved result and not a checkpoint"
    if before["data"] != call["data"]:
        return "is the checkpoint of other data"
    if earlier.model.shape != stated.forward.model_shape:
        return f"is the checkpoint of a model of shape {earlier.model.shape}"
    if before["mu"] != call["mu"] or not are_alike(before["terms"], call["terms"]):
        return "is the checkpoint of a fit with other terms, errors, limits or mu"
    model = np.array(earlier.model, np.result_type(earlier.model, float))
    if not predicts_alike(stated, earlier, model, _SAME_PHYSICS):
        return "is the checkpoint of another forward model"
    return None
