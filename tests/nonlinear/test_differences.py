"""Fits with no Jacobian, or a rough one."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv
from benchmarks import nist
from tests.oracles import error, random_array

T = np.linspace(0, 4, 20)


@pytest.mark.parametrize("m", [[5e8, 0.7, 0], [1e-9, 1e-3, 1e-9], [3, 0, 1e-13]])
def test_differences_are_scaled_to_each_unknown(m):
    F = iv.NonlinearOperator(lambda p: p[0] * np.exp(-p[1] * T) + p[2], None, 3, 20)
    exact = np.c_[np.exp(-m[1] * T), -m[0] * T * np.exp(-m[1] * T), T**0]
    assert max(map(error, F.jacobian(m).to_dense().T, exact.T)) < 1e-4


def test_one_side_serves_at_the_edge_of_the_domain():
    F = iv.NonlinearOperator(lambda p: np.sqrt(p - 1) ** 2, None, 1, 1)
    assert F.jacobian([1.0]).to_dense() == pytest.approx(1)


def test_a_plain_function_needs_only_a_start():
    d = 500 * np.exp(-0.7 * T)
    assert_allclose(
        iv.invert(lambda p: p[0] * np.exp(-p[1] * T), d, mu=0, start=[1, 3]).model, [500, 0.7]
    )
    with pytest.raises(TypeError, match="start"):
        iv.invert(np.exp, d, mu=0)


def test_an_amplitude_keeps_up_with_an_exponential_from_a_far_start():
    def curve(p):
        return p[0] * np.exp(p[1] / (50 + 19 * T + p[2]))

    fit = iv.invert(curve, curve([0.005, 6200, 350]), mu=0, start=[2, 4e5, 2.5e4])
    assert fit.converged
    assert_allclose(fit.model, [0.005, 6200, 350], rtol=1e-6)


def test_far_from_the_minimum_each_unknown_is_moved_one_way():
    d, calls = 500 * np.exp(-0.7 * T), []

    def curve(p):
        calls.append(p)
        return p[0] * np.exp(-p[1] * T)

    assert_allclose(iv.invert(curve, d, mu=0, start=[1, 3]).model, [500, 0.7])
    moves = [np.sign(b - a).tolist() for a, b in itertools.pairwise(calls) if (a == b).any()]
    assert [-1, 0] in moves  # Only a central difference steps back along an unknown.
    assert moves.count([-1, 0]) < 5 < len(calls) / 10


@pytest.mark.filterwarnings("ignore::inverseops.ConvergenceWarning")
@pytest.mark.parametrize("start", [[1.389, 3.737, 298.597], [1.038, 9.349, 322.8]])
def test_a_peak_started_far_from_the_data_ends_within_the_range_of_floats(start):
    def peak(p):
        return p[0] / p[1] * np.exp(-(((400 + 25 * T - p[2]) / p[1]) ** 2) / 2)

    d = peak([1.5, 4, 451])
    fit = iv.invert(peak, d, mu=0, start=start)
    assert fit.objective <= d @ d


def test_log_undoes_exp():
    assert (iv.Log(3) @ iv.Exp(3)).taylor_test([-1, 0.5, 2])
    with pytest.raises(ValueError, match="positive"):
        iv.Log(2)([1, -1])


def test_a_rough_jacobian_is_used_with_a_warning():
    G, calls = iv.Convolution(150, np.hanning(9) / 4), []
    exact, wrong = G @ iv.Exp(150), iv.Diagonal(1 + 0.1 * random_array(1, 150))
    F = iv.NonlinearOperator(
        lambda m: (calls.append(1), exact(m))[1], lambda m: wrong @ exact.jacobian(m), 150, 150
    )
    d = exact(np.sin(np.arange(150) / 9)) + 0.02 * random_array(0, 150)
    options = {"sigma": 0.02, "penalty": iv.L2(iv.Gradient(150)), "mu": 100, "start": 0.1}
    with pytest.warns(UserWarning, match="off by 1.%|off by .%"):
        fit = iv.invert(F, d, **options)
    assert fit.converged
    assert fit.objective == pytest.approx(iv.invert(exact, d, **options).objective, rel=0.03)
    assert len(calls) < 60


@pytest.mark.field
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("exact", [True, False])
def test_nists_certified_values(exact, field_data):
    right = 0
    for case in nist.regressions(field_data):
        for fit in (nist.ours(case, start, exact) for start in case.starts):
            if np.allclose(fit.model, case.best, 1e-4, 0):
                right += np.allclose(iv.appraise(fit).std(), case.std, 1e-3, 0)
            else:
                assert not fit.converged, case.name
    assert right >= 53
