"""Textbook problems, certified regressions and the Arrenæs picks."""

import re

import numpy as np
import pytest

import inverseops as iv
from inverseops import problems
from inverseops.operators import _rays
from tests.oracles import error


@pytest.mark.parametrize("solver", [iv.cgls, iv.steepest_descent, iv.tikhonov, iv.irls, iv.invert])
def test_three_lines(solver):
    problem = problems.three_lines()
    fit = solver(problem.operator, problem.data, mu=0)
    np.testing.assert_allclose(fit.model, [23 / 28, 12 / 7], rtol=1e-9)


@pytest.mark.parametrize("solver", [iv.minimum_norm, iv.cgls])
@pytest.mark.parametrize("rows", [2, 3])
def test_mixed_determined(solver, rows):
    A, d = np.array([[1, 1, 0], [0, 0, 1], [1, 1, 1]]), np.array([2, 3, 5])
    np.testing.assert_allclose(solver(A[:rows], d[:rows]).model, [1, 1, 3])


def test_earth_density():
    problem = problems.earth_density()
    G, d, x = problem.operator, problem.data, problem.grid.centers[0]
    assert error(iv.minimum_norm(G, d).model, 40808.0 * x**2 - 44262.7 * x**4) < 1e-4
    reference = 8200 - 5400 * x
    change = iv.minimum_norm(G, d, reference=reference).model - reference
    assert error(change, 14353.9 * x**2 - 16910.2 * x**4) < 1e-4


class TestGaussianKernel:
    problem = problems.gaussian_kernel(noise=0)
    G, d = problem.operator, problem.data

    @pytest.mark.parametrize(
        ("W", "norm"),
        [
            (None, 4.6840164),
            (iv.FirstDerivative(50, boundary="zero"), 6.1062677),
            (iv.SecondDerivative(50, kind="forward", boundary="zero"), 6.2510981),
        ],
    )
    def test_minimum_norm(self, W, norm):
        fit = iv.minimum_norm(self.G, self.d, penalty=iv.L2(W))
        assert np.linalg.norm(fit.model) == pytest.approx(norm, abs=1e-7)

    def test_damping(self):
        curve = iv.tradeoff_curve(self.G, self.d, [0.05, 5])
        np.testing.assert_allclose(curve.misfit, [0.020964424, 24.325867], rtol=1e-7)
        np.testing.assert_allclose(curve.penalty, [21.092204, 2.8164268], rtol=1e-7)
        fit = iv.cgls(self.G, self.d, mu=0.05)
        assert (fit.misfit, fit.penalty) == pytest.approx((0.020964424, 21.092204), rel=1e-7)

    @pytest.mark.parametrize("solver", [iv.irls, iv.admm, iv.invert])
    def test_blocky(self, solver):
        fit = solver(self.G, self.d, mu=0.1, penalty=iv.L1(iv.FirstDerivative(50)))
        assert fit.objective == pytest.approx(0.6752197, rel=2e-5)  # the default rtol

    def test_blocky_to_every_digit(self):
        fit = iv.admm(self.G, self.d, mu=0.1, penalty=iv.L1(iv.FirstDerivative(50)), rtol=1e-8)
        assert fit.objective == pytest.approx(0.6752197, abs=5e-8)


def test_fista_finds_its_step():
    np.testing.assert_allclose(iv.fista(np.diag([1, 10]), [1, 10], mu=1).model, [0.5, 0.995])


@pytest.mark.field
@pytest.mark.parametrize("solver", [iv.irls, iv.admm, iv.invert])
def test_stack_loss(field_data, solver):
    table = np.loadtxt(field_data / "regression_stackloss/stackloss.csv", delimiter=",", skiprows=1)
    A = np.column_stack([np.ones(21), table[:, 1:]])
    fit = solver(A, table[:, 0], mu=0, misfit=iv.L1())
    np.testing.assert_allclose(fit.model, [-39.68986, 0.83188, 0.57391, -0.06087], atol=1e-5)
    assert fit.objective == pytest.approx(42.081159, abs=1e-6)


@pytest.mark.field
@pytest.mark.parametrize(
    ("name", "digits"),
    [(name, 9) for name in ["Norris", "Pontius", "NoInt1", "NoInt2", "Longley"]]
    + [("Wampler1", 9), ("Wampler2", 9), ("Wampler3", 9), ("Wampler4", 7), ("Wampler5", 5)]
    + [("Filip", 7)],
)
def test_certified_regressions(field_data, name, digits):
    path = field_data / "regression_nist_strd" / f"{name}.dat"
    powers, certified = np.array(re.findall(r"B(\d+) +(\S+) +\S+\s*\n", path.read_text())[-11:]).T
    y, *predictors = np.loadtxt(path, skiprows=60).T
    if len(predictors) > 1:
        A = np.column_stack([np.ones(len(y)), *predictors])
    else:
        A = predictors[0][:, None] ** powers.astype(int)
    np.testing.assert_allclose(
        iv.invert(A, y, mu=0).model, certified.astype(float), rtol=10**-digits
    )


@pytest.mark.field
class TestArrenaes:
    @pytest.fixture
    def solve(self, field_data, monkeypatch):
        monkeypatch.setattr(_rays, "_MOST_STORED_ENTRIES", 0)  # the compiled kernel, not a matrix
        picks = np.loadtxt(field_data / "crosshole_arrenaes_am13/AM13_data.eas", skiprows=8)
        G = iv.StraightRays(iv.Grid((20, 48), 0.25, (0, 0.5)), picks[:, :2], picks[:, 2:4])
        penalty = iv.L2(iv.Gradient((20, 48), spacing=0.25))
        return lambda solver, mu: solver(G, picks[:, 4], mu=mu, sigma=0.8, penalty=penalty)

    def test_at_a_given_mu(self, solve):
        fit = solve(iv.tikhonov, 10)
        assert fit.chi2 == pytest.approx(0.80401, abs=1e-5)
        assert (fit.model.min(), fit.model.max()) == pytest.approx((6.2014, 7.6704), abs=1e-4)

    def test_rules(self, solve):
        assert solve(iv.invert, "discrepancy").mu == pytest.approx(16.971, abs=1e-3)
        with pytest.warns(iv.TradeoffWarning, match="correlated"):
            assert 0.89 < solve(iv.invert, "auto").chi2 < 1.1
