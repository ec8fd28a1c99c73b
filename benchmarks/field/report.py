"""What the scripts share: where their data and figures are, and two measures of size."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import inverseops as iv

CHECKOUT = Path(__file__).resolve().parents[2]
FIGURES = CHECKOUT / "build" / "field"


def data_folder() -> Path | None:
    """Where the field data are; if they are absent, it says so."""
    folder = Path(os.environ.get("INVERSEOPS_DATA", CHECKOUT.parent / "shared" / "data"))
    if folder.is_dir():
        return folder
    print(f"Skipped: the field data are not in {folder}. Point INVERSEOPS_DATA at them.")
    return None


@contextmanager
def panels(
    name: str, rows: int, columns: int, size: tuple[float, float], **sharing: Any
) -> Iterator[Any]:
    """The axes of a figure that is saved on leaving the block."""
    figure = Figure(size, layout="constrained")
    yield figure.subplots(rows, columns, **sharing)
    FIGURES.mkdir(parents=True, exist_ok=True)
    figure.savefig(FIGURES / f"{name}.png", dpi=100)


@contextmanager
def noting() -> Iterator[list[warnings.WarningMessage]]:
    """What the rules for mu have to say of field data, as a list."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", iv.TradeoffWarning)
        yield said


def show(axes: Any, image: np.ndarray, title: str, unit: str = "", **style: Any) -> None:
    """An image, with a colour bar if it has a unit."""
    drawn = axes.imshow(image, **style)
    axes.set_title(title)
    if unit:
        axes.figure.colorbar(drawn, label=unit, shrink=0.8)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def decibels(signal: np.ndarray, error: np.ndarray) -> float:
    return float(20 * np.log10(rms(signal) / rms(error)))
