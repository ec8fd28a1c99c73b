"""Figures of models, fits, trade-offs and appraisals.

Each function draws on ``ax`` (by default the current axes), returns it, and never calls ``show``.
`summary`, which is ``result.plot()``, makes a figure of its own.

A model on a 2-D `Grid` is drawn with axis 0 across and axis 1 up; an axis that the grid names as
depth or time runs down. An array with no grid is drawn as ``imshow`` would, with rows down. A
result brings its operator's grid.

Examples
--------
>>> import inverseops as iv
>>> from inverseops import plot, problems
>>> survey = problems.crosshole()
>>> fit = iv.invert(survey.operator, survey.data, sigma=survey.sigma, reference=1 / 3000)
>>> plot.model(fit, label="slowness (s/m)").get_ylabel()
'depth (m)'
"""

from ._appraisal import averaging_kernel, interval, point_spread, resolution, std
from ._fit import convergence, data_fit, residuals
from ._model import model
from ._rays import coverage, rays
from ._summary import summary
from ._tradeoff import filter_factors, picard, tradeoff

__all__ = [
    "averaging_kernel",
    "convergence",
    "coverage",
    "data_fit",
    "filter_factors",
    "interval",
    "model",
    "picard",
    "point_spread",
    "rays",
    "residuals",
    "resolution",
    "std",
    "summary",
    "tradeoff",
]
