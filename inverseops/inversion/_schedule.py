"""The mu of each step, when a rule is to choose it: Occam's stages, then the rule's own."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..core._arrays import Array
from ..tradeoff._curve import Tradeoff
from ._solution import Solution

_STAGE = 0.2  # One linearisation is trusted to bring the misfit down to this share.
_SETTLED = 0.02  # This change in log mu would not move the model noticeably.
_RECONSIDER = 0.05  # A step that reduces J by less than this share has done its work at this mu.


class Schedule:
    """Holds mu while steps make progress, and asks the rule again when they no longer do.

    A rule that sees a poor linearisation takes its error for signal, and asks for too small a mu.
    So the misfit is lowered by stages, as by Constable, Parker and Constable (1987).
    """

    def __init__(self, given: Mapping[Any, Any]) -> None:
        self._given = given
        self._free = [name for name, weight in given.items() if isinstance(weight, str)]
        self._held = self._rules = np.full(len(self._free), math.nan)
        self.asking = True  # The next step goes to the rule, and does not take the held weights.
        self.settled = False  # The held weights are final.
        self._curve: Tradeoff | None = None
        self._rules_misfit, self._reach = math.nan, math.inf
        self._last_change = np.zeros(len(self._free))

    @property
    def held(self) -> dict[Any, Any]:
        return {**self._given, **dict(zip(self._free, self._held.tolist(), strict=True))}

    def curve(self) -> Tradeoff | None:
        """The last that the rule drew, marked at the mu in use."""
        if self._curve is None or len(self._given) > 1:
            return self._curve
        return replace(self._curve, chosen=float(self._held[0]))

    def moderate(self, linear: Solution, misfit: float, rtol: float) -> bool:
        """Take in the rule's choice for ``linear``. Returns whether the held weights are safer."""
        self._curve = linear.tradeoff
        if not (self._free and linear.weights):
            self.settled = True
            return False
        mu = self._rules = np.array([linear.weights[name] for name in self._free])
        self._rules_misfit = linear.misfit
        if (staged := self._next_stage(misfit)) is not None:
            mu = staged
        elif (self._held > 0).all() and (mu > 0).all():
            change = np.log(mu / self._held)
            if change @ self._last_change < 0:  # The rule's answers swing, so close in on them.
                self._reach = min(self._reach, np.abs(self._last_change).max()) / 2
            # The J that a change of mu could gain goes as its square.
            self.settled = bool(self._reach < _SETTLED or change @ change < rtol)
            self._last_change = np.clip(change, -self._reach, self._reach)
            mu = np.where(self._last_change == change, mu, self._held * np.exp(self._last_change))
        self._held = mu
        return bool((mu != self._rules).any())

    def after_step(self, actual_reduction: float, misfit: float) -> None:
        """``actual_reduction`` is the share of J that went, and ``misfit`` is what is left."""
        if not self._free:
            return
        staging = bool((self._held > self._rules).any())
        if (
            staging
            and actual_reduction >= _RECONSIDER
            and (staged := self._next_stage(misfit)) is not None
        ):
            self._held, self.asking = staged, False  # The last curve serves, and a rule is costly.
        else:
            self.asking = not self.settled and (staging or actual_reduction < _RECONSIDER)

    def _next_stage(self, misfit: float) -> Array | None:
        """The mu that would take the misfit down one stage, if the rule's takes it further."""
        if self._curve is None or len(self._given) > 1 or self._rules_misfit >= _STAGE * misfit:
            return None
        order = np.argsort(self._curve.mu)
        misfits = np.maximum.accumulate(self._curve.misfit[order])
        staged = np.interp(_STAGE * misfit, misfits, self._curve.mu[order])
        # It stays below the last stage's, or a misfit that stays high would keep mu high too.
        return np.maximum(self._rules, np.fmin(staged, self._held * _STAGE))
