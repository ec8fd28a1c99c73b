"""The mu of each step, when a rule is to choose it: Occam's stages, then the rule's own."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..inversion._result import Result
from ..tradeoff._curve import Tradeoff

_STAGE = 0.2  # of the misfit: what one linearisation is trusted to bring it down to
_SETTLED = 0.02  # a change in log mu that would not move the model noticeably
_RECONSIDER = 0.05  # of J: a step that sheds less has done its work at this mu


class Schedule:
    """Holds mu while steps make progress, and asks the rule again when they no longer do.

    A rule that sees a poor linearisation takes its error for signal, and asks for too small a mu.
    So the misfit is lowered by stages, as by Constable, Parker and Constable (1987).
    """

    def __init__(self, given: Any) -> None:
        self.given, self.held = given, math.nan
        self.asking = True  # whether the next step gets `given` in place of `held`
        self.settled = False  # whether `held` is final
        self._curve: Tradeoff | None = None
        self._rules_mu = self._rules_misfit = math.nan
        self._reach, self._last_change = math.inf, 0.0

    @property
    def mu(self) -> Any:
        return self.given if self.asking else self.held

    def curve(self, mu: float) -> Tradeoff | None:
        """The last that the rule drew, marked at the mu in use."""
        return self._curve and replace(self._curve, chosen=mu)

    def moderate(self, linear: Result, misfit: float, rtol: float) -> float | None:
        """A safer mu than the one that the rule chose for ``linear``, if there is need of one."""
        curve = self._curve = linear.tradeoff
        if curve is None:  # no rule is at work
            self.settled = True
            return None
        mu = self._rules_mu = linear.mu
        self._rules_misfit = linear.misfit
        if (staged := self._next_stage(misfit)) is not None:
            mu = staged
        elif self.held > 0 and mu > 0:
            change = math.log(mu / self.held)
            if change * self._last_change < 0:  # the rule's answers swing, so close in on them
                self._reach = min(self._reach, abs(self._last_change)) / 2
            # The J that a change of mu could shed goes as its square.
            self.settled = self._reach < _SETTLED or change**2 < rtol
            self._last_change = min(max(change, -self._reach), self._reach)
            if self._last_change != change:
                mu = self.held * math.exp(self._last_change)
        self.held = float(mu)
        return None if mu == linear.mu else self.held

    def after_step(self, shed: float, misfit: float) -> None:
        """``shed`` is the share of J that went, and ``misfit`` is what is left."""
        if self._curve is None:
            return
        staging = self.held > self._rules_mu
        if staging and shed >= _RECONSIDER and (staged := self._next_stage(misfit)) is not None:
            self.held, self.asking = staged, False  # the last curve serves, and a rule is costly
        else:
            self.asking = not self.settled and (staging or shed < _RECONSIDER)

    def _next_stage(self, misfit: float) -> float | None:
        """The mu that would take the misfit down one stage, if the rule's takes it further."""
        if self._curve is None or self._rules_misfit >= _STAGE * misfit:
            return None
        order = np.argsort(self._curve.mu)
        misfits = np.maximum.accumulate(self._curve.misfit[order])
        staged = np.interp(_STAGE * misfit, misfits, self._curve.mu[order])
        # Always below the last stage's, or a misfit that stays high would keep mu high too.
        return max(self._rules_mu, float(np.fmin(staged, self.held * _STAGE)))
