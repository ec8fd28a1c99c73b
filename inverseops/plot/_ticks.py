"""Ticks for a logarithmic axis whose labels stay apart, over any range."""

import re
from collections.abc import Sequence
from typing import Any

from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, Locator, LogLocator, MaxNLocator, NullFormatter

_MOST_LABELS = 5  # fit along the narrowest panel of a summary
_MOST_CHARACTERS = 30  # likewise, in all the labels together
_PLAIN_RANGE = 1e-3, 1e5  # beyond it, a number is shorter with a power of ten


def space_log_ticks(axis: Axis) -> None:
    """Matplotlib labels the minor ticks of a short logarithmic axis, and they overprint."""
    axis.set_major_locator(_FewTicks())
    axis.set_major_formatter(_ShortLabels())
    axis.set_minor_formatter(NullFormatter())


class _FewTicks(Locator):
    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted((vmin, vmax))
        # From fine to coarse. Within a factor of 4, round numbers are nearly evenly spaced.
        locators: list[Locator] = (
            [MaxNLocator(count, steps=[1, 2, 5, 10]) for count in (5, 4, 3, 2)]
            if high < 4 * low
            else [LogLocator(subs=subs, numticks=99) for subs in [(1, 2, 5), (1, 3), (1,)]]
        )
        for locator in locators:
            ticks = [tick for tick in locator.tick_values(low, high) if low <= tick <= high]
            if _fit(ticks):
                break
        while not _fit(ticks):
            ticks = ticks[::2]
        return ticks

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        plain = LogLocator()
        plain.set_axis(self.axis)
        return plain.nonsingular(v0, v1)


class _ShortLabels(Formatter):
    def __call__(self, x: float, pos: Any = None) -> str:
        return _labels([x])[0]

    def format_ticks(self, values: list[float]) -> list[str]:
        return _labels(values)


def _fit(ticks: Sequence[float]) -> bool:
    characters = len(re.sub(r"imes|[$\\{}^]", "", "".join(_labels(ticks))))  # as they are drawn
    return len(ticks) <= 2 or (len(ticks) <= _MOST_LABELS and characters <= _MOST_CHARACTERS)


def _labels(ticks: Sequence[float]) -> list[str]:
    if all(_PLAIN_RANGE[0] <= tick < _PLAIN_RANGE[1] for tick in ticks):
        return [f"{tick:.12g}" for tick in ticks]
    return [_with_power(tick) for tick in ticks]


def _with_power(value: float) -> str:
    digits, _, power = f"{value:.11e}".partition("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):.12g}{{\times}}"
    return f"${factor}10^{{{int(power)}}}$"
