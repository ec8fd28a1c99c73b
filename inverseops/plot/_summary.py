"""A result at one glance."""

from matplotlib.figure import Figure

from ..inversion._result import Result
from ._blocks import blocks_of, layout
from ._canvas import require
from ._fit import convergence, data_fit, residuals
from ._model import model
from ._tradeoff import tradeoff


def summary(result: Result, *, figure: Figure | None = None) -> Figure:
    """The model, the fit, the residuals, and the trade-off or else the convergence.

    Each block of a stacked model has a panel of its own.

    Parameters
    ----------
    result : Result
    figure : Figure, optional
        By default, a new one.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import inverseops as iv
    >>> fit = iv.tikhonov(iv.Identity(3), [1, 2, 4], mu=1, sigma=0.5)
    >>> len(iv.plot.summary(fit).axes)
    4
    """
    require(result, Result, "summary")
    count = len(blocks_of(result))
    rows = layout(count)[0] if count > 1 else 1
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(
            figsize=(11 if count > 1 else 9, 3.4 * (rows + 1)), layout="constrained"
        )
    if count > 1:
        halves = figure.add_gridspec(2, height_ratios=[rows, 1])
        above, below = (figure.add_subfigure(halves[half]) for half in (0, 1))
        first, (second, third, fourth) = above.subplots(), below.subplots(1, 3)
    else:
        first, second, third, fourth = figure.subplots(2, 2).flat
    model(result if 1 <= result.model.ndim <= 3 else result.model.ravel(), ax=first)
    data_fit(result, ax=second)
    residuals(result, ax=third)
    (convergence if result.tradeoff is None else tradeoff)(result, ax=fourth)
    facts = dict(result._summary())
    shown = [f"{name} {facts[name]}" for name in ("mu", "rank", "chi2") if name in facts]
    figure.suptitle(f"{facts['method']}, {facts['status']}\n{', '.join(shown)}", fontsize="medium")
    return figure
