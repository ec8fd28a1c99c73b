"""``python -m inverseops``: crosshole tomography from the operator to the error bars."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

import inverseops as iv
from inverseops import plot, problems


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the demonstration, with the arguments of the command line."""
    parser = argparse.ArgumentParser(
        prog="python -m inverseops",
        description="Invert 231 crosshole travel times, appraise the image, and draw it.",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("inverseops-demo.png"),
        help="the picture to write (default: %(default)s)",
    )
    output = parser.parse_args(arguments).output

    survey = problems.crosshole()
    G = survey.operator
    print(G, G.dot_test(), sep="\n")
    smoothness = iv.L2(iv.Gradient(G.model_shape))
    fit = iv.invert(G, survey.data, sigma=survey.sigma, penalty=smoothness)
    appraisal = iv.appraise(fit)
    print(fit, appraisal, sep="\n")
    print(f"The data determine {appraisal.degrees_of_freedom():.0f} of {G.shape[1]} unknowns.")

    figure = _picture(survey, appraisal)
    try:
        figure.savefig(output, dpi=90)
    except (OSError, ValueError) as error:
        parser.error(f"cannot write {output}: {error}. Choose another file with --output.")
    print(f"Wrote {output}")


def _picture(survey: problems.Problem, appraisal: iv.Appraisal) -> Figure:
    figure = Figure((12, 6.6), layout="constrained")
    panels = rays, true, found, curve, std, resolution = figure.subplots(2, 3).ravel()
    velocity = 1 / appraisal.result.model
    plot.rays(survey.operator, ax=rays)
    for ax, values in (true, 1 / survey.true_model), (found, velocity):
        plot.model(values, survey.grid, label="velocity (m/s)", vmin=2850, vmax=3150, ax=ax)
    plot.tradeoff(appraisal.result, ax=curve)
    velocity_std = appraisal.std() * velocity**2
    plot.model(velocity_std, survey.grid, label="std (m/s)", cmap="magma", ax=std)
    plot.resolution(appraisal, cmap="magma", ax=resolution)
    titles = (
        "Rays",
        "True model",
        "Recovered model",
        "Trade-off",
        "Calibrated error bars",
        "Resolution",
    )
    for ax, title in zip(panels, titles, strict=True):
        ax.set_title(title)
    return figure


if __name__ == "__main__":
    main()
