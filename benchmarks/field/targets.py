"""The rows of the table: what each script measures, and the target that it must meet."""

from collections.abc import Callable
from typing import NamedTuple

from . import (
    arrenaes,
    arrenaes_bent,
    california,
    ct_tooth,
    gulf_of_mexico,
    laguna_del_maule,
    laguna_trend,
    mauna_loa,
    mri_brain,
    npra,
    npra_batch,
    subaru,
    subaru_bands,
    volve,
)


class Row(NamedTuple):
    quantity: str
    measured: str  # a format, filled in with the script's figures
    target: str = ""
    met: Callable[[dict[str, float]], bool] | None = None


SCRIPTS = {
    "Arrenæs": arrenaes,
    "Arrenæs, bent rays": arrenaes_bent,
    "Volve": volve,
    "Laguna del Maule": laguna_del_maule,
    "Laguna del Maule, with a trend": laguna_trend,
    "Mauna Loa": mauna_loa,
    "NPRA": npra,
    "NPRA, as a batch": npra_batch,
    "Gulf of Mexico": gulf_of_mexico,
    "Subaru": subaru,
    "Subaru, five bands": subaru_bands,
    "California": california,
    "Tooth": ct_tooth,
    "Brain": mri_brain,
}

ROWS = {
    arrenaes: [
        Row(
            "withheld picks",
            "{withheld:.2f} ns rms; a uniform medium {uniform:.2f}",
            "below uniform",
            lambda f: f["withheld"] < f["uniform"],
        ),
        Row("χ² at the automatic mu", "{chi2:.2f} at mu = {mu:.3g}"),
        Row("slowness", "{least:.2f} to {greatest:.2f} ns/m"),
        Row("warns of correlated errors", "{correlated}", "True", lambda f: bool(f["correlated"])),
        Row("std at that mu", "{least_std:.3f} to {greatest_std:.3f} ns/m"),
        Row("calibrated std", "{calibrated_std:.2f} ns/m at the median"),
        Row("trace of the resolution", "{resolved:.1f} of 960 cells"),
    ],
    arrenaes_bent: [
        Row(
            "withheld picks, bent rays",
            "{bent:.2f} ns rms; a uniform medium {uniform:.2f}",
            "below uniform",
            lambda f: f["bent"] < f["uniform"],
        ),
        Row("withheld picks, straight rays", "{straight:.2f} ns rms"),
    ],
    volve: [
        Row(
            "withheld levels, smooth",
            "{smooth:.2f} ms rms",
            "≤ 0.4, and below linear",
            lambda f: f["smooth"] <= 0.4 and f["smooth"] < f["linear"],
        ),
        Row(
            "withheld levels, blocky",
            "{blocky:.2f} ms rms",
            "≤ 0.4, and below linear",
            lambda f: f["blocky"] <= 0.4 and f["blocky"] < f["linear"],
        ),
        Row("the same by linear interpolation", "{linear:.2f} ms rms"),
    ],
    laguna_del_maule: [
        Row("cells", "{cells:,}"),
        Row("χ²", "{chi2:.2f}"),
        Row("density contrast", "{least:.0f} to {greatest:.0f} kg/m³"),
        Row("depth of the lightest cell", "{depth:,.0f} m"),
    ],
    laguna_trend: [
        Row(
            "withheld stations",
            "{ours:.2f} mGal rms; a thin-plate spline {theirs:.2f}; ratio {ratio:.2f}",
            "ratio ≤ 1.2",
            lambda f: f["ratio"] <= 1.2,
        ),
        Row(
            "the fit",
            "{seconds:.1f} s; converged: {converged}",
            "converged, under 60 s",
            lambda f: bool(f["converged"]) and f["seconds"] < 60,
        ),
        Row("slope of the plane", "{slope:.2f} mGal/km"),
    ],
    mauna_loa: [
        Row(
            "annual amplitude",
            "{annual:.2f} ppm",
            "2.81 ± 0.1",
            lambda f: abs(f["annual"] - 2.81) <= 0.1,
        ),
        Row(
            "withheld weeks",
            "{withheld:.2f} ppm rms, from {lines} lines",
            "≤ 0.6, and below linear",
            lambda f: f["withheld"] <= 0.6 and f["withheld"] < f["linear"],
        ),
        Row("the same by linear interpolation", "{linear:.2f} ppm rms"),
    ],
    npra: [
        Row("random half: linear interpolation", "{half_linear:.1f} dB"),
        Row("random half: global Fourier L1", "{half_global_fourier:.1f} dB"),
        Row(
            "random half: windowed spectra",
            "{half_windowed_fourier:.1f} dB",
            "above linear",
            lambda f: f["half_windowed_fourier"] > f["half_linear"],
        ),
        Row("gaps of ten: linear interpolation", "{gaps_linear:.1f} dB"),
        Row("gaps of ten: global Fourier L1", "{gaps_global_fourier:.1f} dB"),
        Row(
            "gaps of ten: windowed spectra",
            "{gaps_windowed_fourier:.1f} dB",
            "above linear",
            lambda f: f["gaps_windowed_fourier"] > f["gaps_linear"],
        ),
    ],
    npra_batch: [
        # Two fits that are each within the default rtol of the least J differ by no more than it.
        Row(
            "difference from the loop",
            "{objective_difference:.1e} in J at worst; {difference:.1%} in the model",
            "≤ 2e-5 in J",
            lambda f: f["objective_difference"] <= 2e-5,
        ),
        Row(
            "the batch; the loop",
            "{seconds:.2f} s; {loop_seconds:.2f} s; {speedup:.1f} times faster",
            "≥ 5 times",
            lambda f: f["speedup"] >= 5,
        ),
        Row(
            "withheld samples",
            "{withheld:.1f} dB; linear interpolation {linear:.1f}",
            "above linear",
            lambda f: f["withheld"] > f["linear"],
        ),
    ],
    gulf_of_mexico: [
        Row(
            "withheld traces",
            "{withheld:.1f} dB; linear interpolation {linear:.1f}",
            "above linear",
            lambda f: f["withheld"] > f["linear"],
        ),
        Row("non-zero Radon coefficients", "{nonzero:.1%}"),
        Row("energy removed where multiples arrive", "{removed_below:.1f} dB"),
        Row("energy removed before they arrive", "{removed_above:.1f} dB"),
        Row(
            "share of flat events among the multiples",
            "{flatness_before:.0%} before, {flatness_after:.0%} after",
        ),
    ],
    california: [
        Row(
            "withheld stations, `Matern` with nothing given",
            "{ours:.2f} mm/yr rms; scikit-learn's tuned process {theirs:.2f}",
            "within 3%",
            lambda f: f["ours"] <= 1.03 * f["theirs"],
        ),
        Row(
            "inside their 95% intervals",
            "{covered:.1%}",
            "90 to 98%",
            lambda f: 0.9 <= f["covered"] <= 0.98,
        ),
        Row("the fit; scikit-learn's", "{seconds:.1f} s; {their_seconds:.1f} s"),
    ],
    subaru: [
        Row("warns that χ² = 1 is out of reach", "{warned}", "True", lambda f: bool(f["warned"])),
        Row("χ²", "{chi2:.2f}; unregularised {least_chi2:.2f}"),
        Row("χ² beyond 5 pixels of the star", "{chi2_off_star:.2f}"),
        Row("least pixel", "{least_pixel:g}"),
        Row("flux, over that observed", "{flux_ratio:.3f}"),
    ],
    subaru_bands: [
        Row(
            "withheld pixels",
            "{together:.3f} σ rms; band by band {apart:.3f}",
            "below band by band",
            lambda f: f["together"] < f["apart"],
        ),
        Row(
            "beyond 5 pixels of the star",
            "{together_off_star:.3f} σ rms; band by band {apart_off_star:.3f}",
        ),
        Row("the joint fit", "{seconds:.1f} s; converged: {converged}"),
    ],
    ct_tooth: [
        Row(
            "error against all views",
            "{ours:.1%}; filtered back-projection {theirs:.1%}; ratio {ratio:.2f}",
            "ratio ≤ 0.65",
            lambda f: f["ratio"] <= 0.65,
        ),
        Row("withheld views", "{withheld:.4f} rms; filtered back-projection {their_withheld:.4f}"),
        Row("the fit", "{seconds:.1f} s; converged: {converged}"),
    ],
    mri_brain: [
        Row(
            'error in withheld k-space, with mu="gcv"',
            "{ours:.2%}; SigPy {theirs:.2%} at its best weight, {their_weight:.2g}",
            "at most SigPy's",
            lambda f: f["ours"] <= f["theirs"],
        ),
        Row('the same with mu="auto"', "{auto:.2%}"),
        Row("the fit; SigPy's search", "{seconds:.1f} s; {their_seconds:.1f} s"),
    ],
}
