"""What passes between an algorithm, the driver and the test of optimality."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from ..core._arrays import Array
from ..objective._problem import Problem


class Iterate(NamedTuple):
    """What an algorithm yields, first for its start and then after each iteration."""

    x: Array  # the algorithm may go on to change it
    objective: float = math.nan
    moved: float | None = None  # for a quadratic, ‖last step‖ / ‖x‖
    # Estimates of the slope of each piece that is not a square; under a Prior, the y of x = C Aᴴy.
    multipliers: Callable[[], Sequence[Array | None]] | None = None
    state: Any = None  # what a later run needs, beyond x, to go on from here
    warm: Any = None  # the same, for a method without splits: a dual variable, or some columns
    penalty: float | None = None  # if it is known; a Prior's cannot be had from x
    next_move: Callable[[], float] | None = None  # a guess at the next `moved`, for a product
    travel: Callable[[], float] = float  # how far its penalty's residual has lately moved, relative
    steadier: "Iterate | None" = None  # what to test in its place
    direct: bool = False  # from a stable factorisation, so as near as rounding allows


class Method(NamedTuple):
    """An algorithm, set up on a problem."""

    name: str
    iterates: Iterator[Iterate]
    limit: int = 1  # on its iterations, unless the user sets one
    leaves_range: bool = False  # its steps may have a part that no term of J sees
    cost: float = 1  # of an iteration, in steps of conjugate gradients
    tentative: bool = False  # unless it ends on a direct iterate, it hands over untested


class Stage(NamedTuple):
    """A method that takes over when the one before stalls, or ``after`` so many steps."""

    # It gives None if it does not suit, or further stages that took work to plan.
    set_up: Callable[[Problem, float, Iterate], "Method | list[Stage] | None"]
    after: float = math.inf
