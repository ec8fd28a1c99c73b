"""Gulf of Mexico: removing multiples from a marine gather by sparse parabolic Radon."""

from pathlib import Path

import numpy as np
from pylops.signalprocessing import Fredholm1

import inverseops as iv

from .report import decibels, noting, panels, rms, show

INTERVAL = 0.004  # s
MOVEOUTS = np.linspace(-0.9, 1.2, 180)  # s, at the far offset
FIRST_MULTIPLE = 330  # the sample of the window at which the sea floor's multiple begins


def parabolic_radon(samples: int, offsets: np.ndarray) -> iv.Operator:
    """From (time, moveout) to (time, offset), as one stored matrix of delays for each frequency."""
    length = samples + round(MOVEOUTS.max() / INTERVAL)  # so that nothing wraps around
    frequencies = np.fft.rfftfreq(length, INTERVAL)
    band = (frequencies > 2) & (frequencies < 70)

    def spectra(traces: int) -> iv.Operator:
        pad = iv.Pad((samples, traces), [(0, length - samples), (0, 0)])
        F = (
            iv.Sampling((band.size, traces), band, axis=0)
            @ iv.RealDFT(pad.data_shape, axes=0)
            @ pad
        )
        return iv.Reshape(F.data_shape, (*F.data_shape, 1)) @ F

    delays = np.outer((offsets / offsets[-1]) ** 2, MOVEOUTS)
    phases = np.exp(-2j * np.pi * frequencies[band, None, None] * delays).astype(np.complex64)
    shifts = Fredholm1(phases, saveGt=False, dtype="complex64")
    return spectra(offsets.size).H @ shifts @ spectra(MOVEOUTS.size)


def flatness(gather: np.ndarray) -> float:
    """The share of the energy that stacks, as primaries do once they are NMO-corrected."""
    return (rms(gather.mean(axis=1)) / rms(gather)) ** 2


def read(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """From 2.4 to 4.8 s of the gather, still big-endian, and the offsets."""
    records = np.fromfile(folder / "seismic_gom_cdp" / "gom_cdp_nmo.su", ">f4").reshape(92, -1)
    return records[:, 60:][:, 600:1200].T, records.view(">i4")[:, 9]


def run(folder: Path) -> dict[str, float]:
    gather, offsets = read(folder)
    live = gather != 0  # the mute is missing data, not silence

    radon = parabolic_radon(len(gather), offsets)
    kept = np.arange(offsets.size) % 5 != 2
    used, withheld = live & kept, live & ~kept
    G = iv.Sampling(gather.shape, used) @ radon
    with noting():
        fit = iv.invert(G, gather[used], sigma=0.2 * rms(gather[used]), penalty=iv.L1())
    multiples = live * (radon @ (fit.model * (MOVEOUTS > 0.05)))
    primaries = gather - multiples

    style = {"cmap": "gray", "aspect": "auto"}
    gathers = {"Recorded": gather, "Multiples": multiples, "Primaries": primaries}
    with panels("gulf_of_mexico", 1, 4, (16, 8), sharey=True) as (model, *others):
        extent = (*MOVEOUTS[[0, -1]], 4.8, 2.4)
        show(model, fit.model, "Radon model", vmin=-0.2, vmax=0.2, extent=extent, **style)
        model.axvline(0.05, color="r", linewidth=0.8)
        model.set(xlabel="far-offset moveout (s)", ylabel="time (s)")
        for panel, (title, image) in zip(others, gathers.items(), strict=True):
            show(panel, image, title, vmin=-2, vmax=2, extent=(0, 92, 4.8, 2.4), **style)
            panel.set(xlabel="trace")

    above, below = slice(FIRST_MULTIPLE), slice(FIRST_MULTIPLE, None)
    interpolated, traces = np.zeros(gather.shape), np.arange(offsets.size)
    for time in np.flatnonzero(used.any(axis=1)):
        interpolated[time] = np.interp(traces, traces[used[time]], gather[time, used[time]])
    return {
        "withheld": decibels(gather[withheld], (radon @ fit.model - gather)[withheld]),
        "linear": decibels(gather[withheld], (interpolated - gather)[withheld]),
        "nonzero": float(np.mean(fit.model != 0)),
        "removed_below": decibels(gather[below], primaries[below]),
        "removed_above": decibels(gather[above], primaries[above]),
        "flatness_before": flatness(gather[below]),
        "flatness_after": flatness(primaries[below]),
    }
