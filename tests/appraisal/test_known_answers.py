"""Textbook and certified answers."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv
from inverseops import problems
from inverseops.testing import check_operator


def test_three_lines():
    p = problems.three_lines()
    assert_allclose(
        iv.appraise(iv.cgls(p.operator, p.data)).importance(), np.array([5, 10, 13]) / 14
    )


@pytest.mark.parametrize("rows", [2, 3])
def test_mixed_determined(rows):
    G, d = np.array([[1, 1, 0], [0, 0, 1], [1, 1, 1]])[:rows], [2, 3, 5][:rows]
    assert_allclose(iv.appraise(iv.minimum_norm(G, d)).resolution_diagonal(), [0.5, 0.5, 1])
    along = np.array([1, -1, 0])
    assert_allclose(iv.null_space(G).to_dense(), np.outer(along, along) / 2, atol=1e-14)


@pytest.mark.parametrize("G", [np.eye(3), iv.Identity(3)])
def test_the_identity(G):
    assert_allclose(iv.appraise(iv.cgls(G, [1, 0, 0], sigma=1)).std(), 1)


def test_crosshole_under_a_prior_that_cannot_be_inverted():
    p = problems.crosshole()
    prior = iv.Prior(iv.GaussianCovariance(p.grid, 2e-5, 7.5))
    a = iv.appraise(iv.invert(p.operator, p.data, sigma=p.sigma, penalty=prior, reference=1 / 3000))
    assert a.degrees_of_freedom() == pytest.approx(47.2856, abs=5e-5)
    assert a.importance().shape == (11, 21)
    assert_allclose([a.std()[10, 10], a.std().max()], [9.05924e-6, 1.35956e-5], rtol=4e-6)
    assert (a.noise_std() < a.std()).all()
    assert a.coverage().sum() == pytest.approx(12557.474)
    for operator in a.inverse, a.resolution, a.data_resolution, a.covariance, a.noise_covariance:
        check_operator(operator)


def test_precise_data_under_a_smooth_prior_keep_their_digits(set_sizes):
    p = problems.crosshole()
    prior = iv.Prior(iv.GaussianCovariance(p.grid, 2e-5, 15))
    a = iv.appraise(iv.invert(p.operator, p.data, sigma=1e-7, penalty=prior))
    check_operator(a.inverse)
    check_operator(a.covariance)
    set_sizes(MODERATE=1)  # in data space
    assert_allclose(iv.appraise(a.result).std(), a.std(), rtol=1e-5)


def test_the_null_space_of_crosshole_rays():
    G = problems.crosshole(20).operator
    assert np.trace(iv.null_space(G).to_dense()) == pytest.approx(400 - 210)


def test_truths_from_the_prior_fall_inside_the_intervals():
    p, rng = problems.crosshole(12), np.random.default_rng(0)
    G, C = p.operator, iv.GaussianCovariance(p.grid, 2e-5, 7.5)
    a = iv.appraise(iv.invert(G, p.data, sigma=p.sigma, penalty=iv.Prior(C)))
    truths = rng.multivariate_normal(np.zeros(144), C.to_dense(), 300, method="eigh").T
    models = a.inverse.matmat(G.matmat(truths) + p.sigma * rng.standard_normal((231, 300)))
    inside = np.abs(models - truths) <= 1.96 * a.std().reshape(-1, 1)
    assert 0.93 <= inside.mean() <= 0.97
    assert_allclose(a.sample_prior(3000).std(axis=0), 2e-5, rtol=0.06)


@pytest.mark.field
@pytest.mark.parametrize(
    ("name", "digits"), [("Norris", 10), ("Pontius", 10), ("Longley", 10), ("Filip", 6)]
)
def test_certified_standard_deviations(field_data, name, digits):
    path = field_data / "regression_nist_strd" / f"{name}.dat"
    certified = np.array(re.findall(r"\n +B\d+ +\S+ +(\S+) *(?=\n)", path.read_text()), float)
    y, *predictors = np.loadtxt(path, skiprows=60).T
    if len(predictors) > 1:
        G = np.column_stack([np.ones(len(y)), *predictors])
    else:
        G = predictors[0][:, None] ** np.arange(len(certified))
    assert_allclose(iv.appraise(iv.invert(G, y, mu=0)).std(), certified, rtol=10**-digits)


class TestEarth:
    earth = iv.ContinuousFredholm([lambda x: x**2, lambda x: x**4], (0, 1))
    data = problems.earth_density().data

    def test_minimum_norm(self):
        assert_allclose(self.earth.gram, [[1 / 5, 1 / 7], [1 / 7, 1 / 9]], rtol=1e-13)
        density = self.earth.minimum_norm(self.data)
        assert_allclose(density.coefficients, [40808.0, -44262.7], atol=0.05)
        assert density(1) == pytest.approx(-3454.6, abs=0.05)

    def test_from_a_reference(self):
        density = self.earth.minimum_norm(self.data, lambda x: 8200 - 5400 * x)
        assert_allclose(density.coefficients, [14353.9, -16910.2], atol=0.05)
        assert density(1) == pytest.approx(243.7, abs=0.05)
        assert_allclose(self.earth.predict(density), self.data)

    def test_dirichlet_average(self):
        average = self.earth.average(0.5, self.data)
        assert average.estimate == pytest.approx(7435.6, abs=0.05)
        G = problems.earth_density(1001).operator
        gridded = iv.backus_gilbert(
            G, 500, self.data, criterion="dirichlet", grid=iv.Grid(1001, 1 / 1001)
        )
        assert gridded.estimate == pytest.approx(7435.6, abs=0.1)
        assert_allclose(1001 * gridded.kernel[[100, 500]], average.kernel([0.1004, 0.5]), rtol=1e-3)
        assert_allclose([gridded.std, gridded.spread], [average.std, average.spread], rtol=1e-4)
