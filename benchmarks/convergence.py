"""Whether `converged` is true, on thousands of disguised problems with known minima."""

import collections
import multiprocessing
import os
import sys

from . import disguises
from .measure import print_table, time_limit, verdict

# The seeds that the code was developed on are below 10,000.
FIRST_SEED, SECONDS = 200_000, 60
LIMITED = 200
COUNTS = {disguises.SMALL: 2200, disguises.MEDIUM: 120, disguises.LARGE: 30}
OUTCOMES = "right", "says so", "out of time", "wrong"


def judged(seed: int, sizes: tuple[int, ...]) -> tuple[str, str]:
    case = disguises.draw(seed, sizes)
    try:
        with time_limit(SECONDS):
            outcome, facts = case.judged()
    except TimeoutError:
        outcome, facts = "out of time", ""
    if outcome == "wrong" or (outcome != "right" and case.solver.__name__ == "invert"):
        print(f"Seed {seed}, {case.label}: {outcome}. {facts}", file=sys.stderr)
    return case.solver.__name__, outcome


def main() -> None:
    jobs = [(FIRST_SEED + k, sizes) for sizes, count in COUNTS.items() for k in range(count)]
    os.environ["OMP_NUM_THREADS"] = "1"  # the cases run side by side
    with multiprocessing.get_context("spawn").Pool() as pool:
        tally = collections.Counter(pool.starmap(judged, jobs[::-1], chunksize=1))
    rows = []
    for solver in sorted({solver for solver, _ in tally}):
        counts = [tally[solver, outcome] for outcome in OUTCOMES]
        finishes = solver != "invert" or counts[0] >= 0.99 * sum(counts)
        rows.append([f"`{solver}`", *counts, verdict(finishes and not counts[-1])])
    print_table(f"{len(jobs):,} disguised problems", ["solver", *OUTCOMES, "target"], rows)
    limited = [disguises.limited(FIRST_SEED + k).judged()[0] for k in range(LIMITED)]
    counts = [[limited.count("right"), limited.count("wrong")]]
    print_table("Models, std and intervals under disguised limits", ["right", "wrong"], counts)


if __name__ == "__main__":
    main()
