"""What passes between an algorithm, the driver and the test of optimality."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from ..core._arrays import Array
from ..objective._problem import Problem


class Iterate(NamedTuple):
    """What an algorithm yields, first for its start and then after each iteration."""

    x: Array  # The algorithm may go on to change this array.
    objective: float = math.nan
    moved: float | None = None  # For a quadratic, this is ‖last step‖ / ‖x‖.
    # These estimate the slope of each piece that is no square, or a Prior's y in x = C Aᴴy.
    multipliers: Callable[[], Sequence[Array | None]] | None = None
    state: Any = None  # A later run needs this, beyond x, to go on from here.
    warm: Any = None  # A method without splits keeps its dual variable or its columns here instead.
    # This is None if it is unknown. A Prior's value cannot be had from x.
    penalty: float | None = None
    # This guesses the next `moved`, at the cost of a product.
    next_move: Callable[[], float] | None = None
    # This gives the relative distance that the penalty's residual has lately moved.
    travel: Callable[[], float] = float
    steadier: "Iterate | None" = None  # If this is set, it is tested in the iterate's place.
    # A direct iterate comes from a stable factorisation, so it is as near as rounding allows.
    direct: bool = False


class Method(NamedTuple):
    """An algorithm, set up on a problem."""

    name: str
    iterates: Iterator[Iterate]
    limit: int = 1  # This limits its iterations, unless the user sets a limit.
    leaves_range: bool = False  # Its steps may have a part that no term of J sees.
    cost: float = 1  # An iteration costs this many steps of conjugate gradients.
    # A tentative stage hands over untested, unless it ends on a direct iterate.
    tentative: bool = False


class Stage(NamedTuple):
    """A method that takes over when the one before stalls, or ``after`` so many steps."""

    # It gives None if it does not suit, or further stages that took work to plan.
    set_up: Callable[[Problem, float, Iterate], "Method | list[Stage] | None"]
    after: float = math.inf
