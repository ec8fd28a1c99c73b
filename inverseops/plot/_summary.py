"""A result at one glance."""

from matplotlib.figure import Figure

from ..inversion._result import Result
from ._canvas import require
from ._fit import convergence, data_fit, residuals
from ._model import model
from ._tradeoff import tradeoff


def summary(result: Result, *, figure: Figure | None = None) -> Figure:
    """The model, the fit, the residuals, and the trade-off or else the convergence.

    It draws on ``figure``, or on a new one, and returns it.
    """
    require(result, Result, "summary")
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(9, 6.8), layout="constrained")
    first, second, third, fourth = figure.subplots(2, 2).flat
    model(result if 1 <= result.model.ndim <= 3 else result.model.ravel(), ax=first)
    data_fit(result, ax=second)
    residuals(result, ax=third)
    (convergence if result.tradeoff is None else tradeoff)(result, ax=fourth)
    facts = dict(result._summary())
    shown = [f"{name} {facts[name]}" for name in ("mu", "rank", "χ²") if name in facts]
    figure.suptitle(f"{facts['method']}, {facts['status']}\n{', '.join(shown)}", fontsize="medium")
    return figure
