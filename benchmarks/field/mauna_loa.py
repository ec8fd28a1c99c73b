"""Mauna Loa: a trend and sparse harmonics from 30% of the weekly CO₂ record."""

from pathlib import Path

import numpy as np

import inverseops as iv

from .report import panels, rms

SPAN = 44  # years, which resolve frequencies 1/44 of a cycle a year apart


def run(folder: Path) -> dict[str, float]:
    ppm = np.genfromtxt(folder / "series_mauna_loa_co2" / "co2.csv", delimiter=",", skip_header=1)[
        :, 1
    ]
    years = 1958.24 + np.arange(ppm.size) * 7 / 365.2425
    measured = np.flatnonzero(np.isfinite(ppm))
    kept, withheld = np.split(
        np.random.default_rng(0).permutation(measured), [int(0.3 * measured.size)]
    )

    frequencies = np.arange(1, 6 * SPAN) / SPAN
    parabola = np.vander(np.linspace(-1, 1, ppm.size), 3)
    parts = iv.HStack([parabola, iv.NonuniformDFT(years, frequencies)])
    series = iv.RealPart(ppm.size) @ parts
    harmonics_only = iv.Diagonal(np.r_[np.zeros(3), np.ones(frequencies.size)])
    G = iv.Sampling(ppm.size, kept) @ series
    model = iv.invert(G, ppm[kept], penalty=iv.L1(harmonics_only)).model
    amplitudes = np.abs(parts.split(model)[1])
    curve = series @ model

    with panels("mauna_loa", 3, 1, (11, 9)) as (top, middle, bottom):
        top.plot(years, curve, linewidth=0.8)
        top.plot(years[kept], ppm[kept], "k.", markersize=2)
        top.set(ylabel="CO₂ (ppm)", title="The weeks kept, and the fit")
        middle.plot(years[withheld], (curve - ppm)[withheld], ".", markersize=2)
        middle.set(ylabel="error at withheld weeks (ppm)")
        bottom.vlines(frequencies, 0, amplitudes)
        bottom.set(xlabel="cycles a year", ylabel="amplitude (ppm)")

    linear = np.interp(years, years[np.sort(kept)], ppm[np.sort(kept)])
    return {
        "annual": float(amplitudes[frequencies == 1][0]),
        "withheld": rms((curve - ppm)[withheld]),
        "linear": rms((linear - ppm)[withheld]),
        "lines": int(np.count_nonzero(amplitudes)),
    }
