"""Run the scripts, or those that are named, and print their figures beside the targets."""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from ..measure import duration, print_table, timed, verdict
from .report import FIGURES, data_folder
from .targets import ROWS, SCRIPTS


def main(names: Sequence[str] = ()) -> None:
    known = {script.__name__.rpartition(".")[2]: title for title, script in SCRIPTS.items()}
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"There is no script {unknown[0]!r}. Choose from {', '.join(known)}.")
    if (folder := data_folder()) is None:
        return
    rows = (row for name in names or known for row in measured(known[name], folder))
    print_table("Field data", ("data set", "quantity", "measured", "target", "verdict"), rows)
    print(f"\nThe figures are in {FIGURES}.")


def measured(title: str, folder: Path) -> Iterator[tuple[str, ...]]:
    script = SCRIPTS[title]
    seconds, figures = timed(partial(script.run, folder))
    yield f"**{title}**", "whole script", duration(seconds), "", ""
    for row in ROWS[script]:
        outcome = "" if row.met is None else verdict(row.met(figures))
        yield "", row.quantity, row.measured.format(**figures), row.target, outcome


if __name__ == "__main__":
    main(sys.argv[1:])
