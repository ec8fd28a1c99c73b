"""Rules for the rank of a truncated SVD."""

import numpy as np

from ..linalg._factorisation import Expansion
from ._curve import Tradeoff, curve_of
from ._rules import Choice, Trouble


def choose_rank(
    expansion: Expansion, size: int, rule: str, tikhonov: Choice
) -> tuple[int, Tradeoff]:
    """The rank, given what the same rule chose for Tikhonov's filter.

    The expansion is in descending order. Directions that the penalty does not see are always kept,
    and do not count toward the rank.
    """
    penalised = np.isfinite(expansion.power)
    power, energy = expansion.power[penalised], np.abs(expansion.coefficients[penalised]) ** 2
    ranks = np.arange(len(power) + 1)
    misfit = expansion.outside + np.append(np.cumsum(energy[::-1])[::-1], 0)
    penalty = np.append(0, np.cumsum(energy / power))

    trouble = tikhonov.trouble
    # The cut is where Tikhonov's filter factors pass one half.
    rank = int(np.count_nonzero(power >= tikhonov.mu))
    if rule == "discrepancy" and trouble is not Trouble.OUT_OF_REACH:
        rank = min(int(np.count_nonzero(misfit > size)), len(power))
    elif rule == "gcv":
        freedom = size - expansion.multiplicity * (ranks + np.count_nonzero(~penalised))
        usable = freedom > 0
        rank = int(np.argmin(misfit[usable] / freedom[usable] ** 2)) if usable.any() else 0
        trouble = {0: Trouble.LARGEST, int(usable.sum()) - 1: Trouble.SMALLEST}.get(rank)

    last_kept = np.append(10 * power.max(initial=1e-300), power)
    tikhonov._replace(mu=last_kept[rank], trouble=trouble).report(rule, misfit[rank] / size)
    columns = (values[::-1] for values in (last_kept, misfit, penalty, misfit / size))
    choice = {"rule": rule, "chosen": float(last_kept[rank]), "rank": ranks[::-1]}
    return rank, curve_of(*columns, squares=True, poorly_determined=tikhonov.doubtful, **choice)
