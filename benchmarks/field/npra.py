"""NPRA: rebuilding the missing traces of a land seismic stack."""

from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import inverseops as iv

from .report import decibels, noting, panels, show

WINDOW = 64  # traces, and samples
RANDOM_HALF = np.random.default_rng(0).permutation(256) < 128
OUTSIDE_GAPS = np.arange(256) // 10 % 5 != 2  # ten traces in every fifty are missing


def linear(traces: np.ndarray, kept: np.ndarray) -> np.ndarray:
    places = np.arange(kept.size)
    return np.array([np.interp(places, places[kept], row) for row in traces.T], traces.dtype).T


def global_fourier(traces: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The section whose one f-k spectrum is sparse."""
    shape = kept.size, traces.shape[1]
    synthesis = iv.RealDFT(shape).H
    G = iv.Sampling(shape, kept, axis=0) @ synthesis
    with noting():
        return synthesis @ iv.invert(G, traces, penalty=iv.L1()).model


def windowed_fourier(traces: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The likeliest section, if each window has the smoothed f-k spectrum of a first guess."""
    guess = linear(traces, kept)
    F = local_spectra(guess.shape)
    power = gaussian_filter(
        np.abs(F @ guess) ** 2, (0.5, 1.5), mode=("wrap", "reflect"), axes=(1, 3)
    )
    prior = iv.Prior(F.H @ iv.Diagonal(power) @ F)
    G = iv.Sampling(guess.shape, kept, axis=0)
    return iv.invert(G, traces, sigma=0.1 * traces.std(), penalty=prior).model.real


def local_spectra(shape: tuple[int, ...]) -> iv.Operator:
    """The f-k spectra of windows that overlap by half, with tapers whose squares sum to one."""
    (rows, row_taper), (columns, column_taper) = map(windows, shape)
    taper = np.multiply.outer(row_taper, column_taper)
    cut = iv.Sampling(shape, rows.ravel(), axis=0)
    cut = iv.Sampling(cut.data_shape, columns.ravel(), axis=1) @ cut
    return (
        iv.RealDFT(taper.shape, axes=(1, 3))
        @ iv.Diagonal(taper)
        @ iv.Reshape(cut.data_shape, taper.shape)
        @ cut
    )


def windows(length: int) -> tuple[np.ndarray, np.ndarray]:
    indices = np.arange(-WINDOW // 2, length, WINDOW // 2)[:, None] + np.arange(WINDOW)
    inside = indices.clip(0, length - 1)
    return inside, np.sin(np.pi * (np.arange(WINDOW) + 0.5) / WINDOW) * (indices == inside)


def read(folder: Path) -> np.ndarray:
    with np.load(folder / "seismic_npra_31_81" / "npra_31_81_cut.npz") as file:
        return file["data"]


def run(folder: Path) -> dict[str, float]:
    section, figures = read(folder), {}
    clip = 3 * section.std()
    style = {
        "cmap": "gray",
        "vmin": -clip,
        "vmax": clip,
        "aspect": "auto",
        "extent": (0, 256, 3, 0),
    }
    with panels("npra", 2, 5, (18, 11), sharex=True, sharey=True) as axes:
        for row, (case, kept) in zip(
            axes, {"half": RANDOM_HALF, "gaps": OUTSIDE_GAPS}.items(), strict=True
        ):
            show(row[0], section.T * kept, "Traces kept", **style)
            row[0].set(ylabel="time (s)")
            for panel, rebuild in zip(
                row[2:], (linear, global_fourier, windowed_fourier), strict=True
            ):
                rebuilt = rebuild(section[kept], kept)
                error = rebuilt - section
                figures[f"{case}_{rebuild.__name__}"] = score = decibels(
                    section[~kept], error[~kept]
                )
                show(panel, error.T, f"Error of {rebuild.__name__}: {score:.1f} dB", **style)
            show(row[1], rebuilt.T, "Rebuilt by windowed_fourier", **style)
    return figures
