import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import inverseops as iv
from inverseops.solvers._separable import shrink
from tests.oracles import differences, random_array

LOSSES = [
    (iv.L2(), lambda a: a**2),
    (iv.L1(), lambda a: a),
    (iv.Lp(1.3), lambda a: a**1.3),
    (iv.Lp(3), lambda a: a**3),
    (iv.Huber(0.7), lambda a: np.where(a <= 0.7, a**2, 1.4 * a - 0.49)),
    (iv.Cauchy(0.7), lambda a: np.log(1 + a**2 / 0.49)),
]


@pytest.mark.parametrize(("term", "phi"), LOSSES)
@pytest.mark.parametrize("dtype", [float, complex])
def test_value(term, phi, dtype):
    x = random_array(0, 9, dtype)
    assert term(x) == pytest.approx(phi(abs(x)).sum(), rel=1e-13)


@pytest.mark.parametrize(("term", "phi"), LOSSES)
def test_weights_give_the_slope(term, phi):
    a = np.array([0.1, 0.5, 2.0])
    slope = (phi(a + 1e-6) - phi(a - 1e-6)) / 2e-6
    np.testing.assert_allclose(2 * a * term._weights(a), slope, rtol=1e-7)


@pytest.mark.parametrize(("term", "phi"), LOSSES[:-1])
@pytest.mark.parametrize("a", [0.0, 0.05, 1.0, 30.0])
def test_prox_minimises_its_definition(term, phi, a):
    best = minimize_scalar(
        lambda t: 0.3 * phi(t) + (t - a) ** 2 / 2, bounds=(0, 31), options={"xatol": 1e-10}
    )
    assert term._prox(np.array([a * 1j]), 0.3)[0] == pytest.approx(best.x * 1j, abs=1e-6)


def test_shrinking_keeps_the_phase():
    np.testing.assert_allclose(shrink(np.array([0, 3 + 4j]), 1.0), [0, 2.4 + 3.2j])


def test_total_variation():
    x = random_array(0, (4, 5))
    down = np.pad(np.diff(x, axis=0), ((0, 1), (0, 0))) / 2
    across = np.pad(np.diff(x, axis=1), ((0, 0), (0, 1))) / 3
    assert iv.TV((2, 3))(x) == pytest.approx(np.hypot(down, across).sum())
    assert iv.TV((2, 3), isotropic=False)(x) == pytest.approx((abs(down) + abs(across)).sum())


def test_weighted_sums():
    x, D = random_array(0, 6), differences(6)
    term = np.float64(2) * (0.1 * iv.L2() + iv.L1(D)) + iv.L1() / 4
    assert term(x) == pytest.approx(0.2 * x @ x + 2 * abs(D @ x).sum() + abs(x).sum() / 4)
    assert repr(term) == "0.2 * L2() + 2 * L1(Matrix) + 0.25 * L1()"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: iv.Lp(0), "p .* must be one positive number"),
        (lambda: iv.Huber(-1), "delta"),
        (lambda: iv.Huber(iv.Identity(3)), "first argument"),
        (lambda: iv.L2(0.1), r"0.1 \* L2"),
        (lambda: -1 * iv.L2(), "at least 0"),
        (lambda: iv.TV(iv.Gradient(3)), "L1"),
        (lambda: iv.TV(-1), "positive"),
        (lambda: iv.Prior(np.ones((2, 3))), "square"),
        (lambda: iv.Prior(np.eye(2))([1, 2]), "Result.penalty"),
    ],
)
def test_bad_terms(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
