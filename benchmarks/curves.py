"""Classic curve fits whose parameters differ in size by up to nine orders of magnitude.

The formulas, the starts and the rough answers are those of NIST's nonlinear regression problems.
The data are made here, from those answers and seeded noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import inverseops as iv

exp = np.exp


class Curve(NamedTuple):
    formula: Callable[..., Any]  # of x, then the parameters
    span: tuple[float, float, int]  # of x
    truth: tuple[float, ...]
    start: tuple[float, ...]  # the farther of NIST's two, unless that leads to a local minimum here
    noise: float

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        x = np.linspace(*self.span)
        return x, self.formula(x, *self.truth) + np.random.default_rng(0).normal(
            0, self.noise, x.size
        )

    def operator(self) -> iv.NonlinearOperator:
        """With its Jacobian by a complex step, which is exact to rounding."""
        x, count = np.linspace(*self.span), len(self.truth)

        def jacobian(b: np.ndarray) -> np.ndarray:
            return np.stack(
                [self.formula(x, *p).imag * 1e40 for p in b + 1e-40j * np.eye(count)], 1
            )

        return iv.NonlinearOperator(lambda b: self.formula(x, *b), jacobian, count, x.size)


CURVES = {
    "Misra1a": Curve(
        lambda x, a, b: a * (1 - exp(-b * x)), (77, 760, 14), (239, 5.5e-4), (500, 1e-4), 0.1
    ),
    "Misra1b": Curve(
        lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
        (77, 760, 14),
        (338, 3.9e-4),
        (500, 1e-4),
        0.08,
    ),
    "Misra1d": Curve(
        lambda x, a, b: a * b * x / (1 + b * x), (77, 760, 14), (437, 3e-4), (500, 1e-4), 0.07
    ),
    "Chwirut": Curve(
        lambda x, a, b, c: exp(-a * x) / (b + c * x),
        (0.5, 6, 54),
        (0.17, 5.2e-3, 1.2e-2),
        (0.1, 0.01, 0.02),
        3,
    ),
    "DanWood": Curve(lambda x, a, b: a * x**b, (1.3, 1.7, 6), (0.77, 3.86), (1, 5), 0.03),
    "Kirby2": Curve(
        lambda x, a, b, c, d, e: (a + b * x + c * x**2) / (1 + d * x + e * x**2),
        (10, 370, 151),
        (1.67, -0.139, 2.6e-3, -1.72e-3, 2.17e-5),
        (2, -0.1, 3e-3, -1e-3, 1e-5),
        0.16,
    ),
    "Hahn1": Curve(
        lambda x, *b: np.polyval(b[3::-1], x) / np.polyval([*b[:3:-1], 1], x),
        (15, 850, 236),
        (1.078, -0.1227, 4.086e-3, -1.426e-6, -5.761e-3, 2.405e-4, -1.231e-7),
        (10, -1, 0.05, -1e-5, -0.05, 1e-3, -1e-6),
        0.08,
    ),
    "Thurber": Curve(
        lambda x, *b: np.polyval(b[3::-1], x) / np.polyval([*b[:3:-1], 1], x),
        (-3, 2.2, 37),
        (1288, 1491, 583, 75.4, 0.966, 0.398, 0.0497),
        (1000, 1000, 400, 40, 0.7, 0.3, 0.03),
        5,
    ),
    "MGH09": Curve(
        lambda x, a, b, c, d: a * (x**2 + b * x) / (x**2 + c * x + d),
        (0.06, 4, 40),
        (0.193, 0.191, 0.123, 0.136),
        (25, 39, 41.5, 39),
        1e-3,
    ),
    "MGH10": Curve(
        lambda x, a, b, c: a * exp(b / (x + c)),
        (50, 125, 16),
        (5.61e-3, 6181, 345.2),
        (2, 4e5, 2.5e4),
        2.6,
    ),
    "Rat42": Curve(
        lambda x, a, b, c: a / (1 + exp(b - c * x)),
        (9, 79, 9),
        (72.5, 2.62, 0.067),
        (100, 1, 0.1),
        1.2,
    ),
    "Rat43": Curve(
        lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
        (1, 15, 15),
        (700, 5.28, 0.76, 1.28),
        (100, 10, 1, 1),
        10,
    ),
    "Eckerle4": Curve(
        lambda x, a, b, c: a / b * exp(-0.5 * ((x - c) / b) ** 2),
        (400, 500, 35),
        (1.55, 4.09, 451.5),
        (1.5, 5, 450),
        7e-3,
    ),
    "BoxBOD": Curve(lambda x, a, b: a * (1 - exp(-b * x)), (1, 10, 6), (214, 0.547), (1, 1), 17),
    "Gauss1": Curve(
        lambda x, a, b, c, d, e, f, g, h: (
            a * exp(-b * x) + c * exp(-(((x - d) / e) ** 2)) + f * exp(-(((x - g) / h) ** 2))
        ),
        (1, 250, 250),
        (98.8, 0.0105, 100.5, 67.5, 23.1, 72, 179, 18.4),
        (97, 0.009, 100, 65, 20, 70, 178, 16.5),
        2.3,
    ),
}


def against_curve_fit(curve: Curve) -> tuple[iv.Result, float, float]:
    """The fit, and how far its model and std are from SciPy's, which is started at the truth."""
    (x, y), F = curve.data(), curve.operator()
    fit = iv.invert(F, y, sigma=curve.noise, mu=0, start=curve.start)
    model, covariance = scipy.optimize.curve_fit(
        curve.formula,
        x,
        y,
        curve.truth,
        np.full(x.size, curve.noise),
        absolute_sigma=True,
        jac=lambda x, *b: F.jacobian(b).to_dense(),
        xtol=1e-14,
        ftol=1e-14,
    )
    std = np.sqrt(np.diag(covariance))
    return fit, np.abs(fit.model / model - 1).max(), np.abs(iv.appraise(fit).std() / std - 1).max()
