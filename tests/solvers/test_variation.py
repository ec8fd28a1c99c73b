"""Total variation by its dual: the compiled step against NumPy, and whole solves against CVXPY."""

import numpy as np
import pytest
import scipy.sparse

import inverseops as iv
from inverseops.objective._pieces import Box, Piece
from inverseops.solvers import _dual
from tests.oracles import error, random_array

TERMS = {
    "isotropic": ((37, 61), {}),
    "on several threads": ((301, 257), {"spacing": (0.5, 3)}),
    "anisotropic": ((1500, 3), {"isotropic": False}),
    "one row": ((1, 2100), {}),
    "a volume, on two axes": ((9, 70, 31), {"axes": (2, 0)}),
    "colour": ((30, 3, 47), {"channel_axis": 1}),
    "anisotropic colour": ((40, 35, 2), {"channel_axis": -1, "isotropic": False}),
}


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("kind", ["real", "bounded", "complex", "single"])
def test_the_compiled_steps_are_those_of_projected_ascent(name, kind):
    shape, options = TERMS[name]
    term, weight, size = iv.TV(**options), 0.3, 1.7
    z = random_array(0, shape, {"complex": complex, "single": np.float32}.get(kind, float))
    box = Box(-np.abs(random_array(1, shape)), 0.8) if kind == "bounded" else Box()
    piece = Piece(term, weight, D := term._operator_on(shape, ""))
    dual = _dual.Dual(piece, box, z.dtype)

    def model(y):
        return box.clip(z - size * (D.H @ y)) if kind == "bounded" else z - size * (D.H @ y)

    y = before = np.zeros(D.data_shape, z.dtype)
    t, rate = _dual._WARM_MOMENTUM, 1 / (size * D._norm_bound() ** 2)
    for count, _ in zip(range(5), dual.ascend(z, size, lambda: 0), strict=False):
        t, earlier = (1 + (1 + 4 * t**2) ** 0.5) / 2, t
        q = y + (earlier - 1) / t * (count > 0) * (y - before)
        q = q + rate * (D @ model(q))
        y, before = q * weight / np.maximum(term._magnitudes(q), weight), y
    x, value, gap = dual.measure()
    tolerance = 1e-5 if kind == "single" else 1e-12
    assert x.dtype == z.dtype
    assert error(x, model(y)) < tolerance
    assert error(dual.multiplier(dual.now), y) < tolerance
    assert value == pytest.approx(weight * term(x), rel=tolerance)
    assert gap == pytest.approx(value - np.vdot(y, D @ x).real, abs=tolerance * value)


SHAPE = (43, 41)  # just too many cells for dense factors
OPERATORS = {
    "denoising": lambda: iv.Identity(SHAPE),
    "blur": lambda: iv.Convolution(SHAPE, np.outer([1, 2, 1], [1, 3, 1]) / 20),
    "gaps": lambda: iv.Sampling(SHAPE, random_array(2, SHAPE) > 0.5),
}


@pytest.mark.parametrize(
    ("name", "extra", "unit", "dtype"),
    [
        ("denoising", None, 1.0, float),
        ("denoising", "bounds", 1e-12, np.float32),
        ("blur", "bounds", 1e9, float),
        ("blur", "huber", 1.0, float),
        ("gaps", "damping", 1.0, np.float32),
        ("gaps", None, 1e-3, float),
    ],
)
def test_the_minimum_is_that_of_cvxpy(name, extra, unit, dtype):
    cp = pytest.importorskip("cvxpy")
    G, truth = OPERATORS[name](), np.kron(random_array(0, (5, 5)), np.ones((9, 9)))[:43, :41]
    d = (G @ truth + 0.2 * random_array(1, G.data_shape)).astype(np.float32).astype(float)
    D, m = iv.Gradient(SHAPE).to_sparse(), cp.Variable(truth.size)
    r = (scipy.sparse.csr_array(G.to_sparse()) @ m - d.ravel()) / 0.2
    J = cp.sum(cp.huber(r, 1)) if extra == "huber" else cp.sum_squares(r)
    J += 4 * cp.sum(cp.norm(cp.reshape(D @ m, (2, -1), "C"), 2, axis=0))
    J += 2 * cp.sum_squares(m) * (extra == "damping")
    least = cp.Problem(cp.Minimize(J), [m >= -0.5, m <= 1] * (extra == "bounds")).solve("CLARABEL")

    fit = iv.invert(
        G,
        (unit * d).astype(dtype),
        sigma=0.2 * unit,
        mu=4 / unit,
        misfit=iv.Huber(1) if extra == "huber" else iv.L2(),
        penalty=iv.TV() + 0.5 * (extra == "damping") * iv.L2(),
        bounds=(-0.5 * unit, unit) if extra == "bounds" else None,
    )
    m.value = fit.model.ravel().astype(float) / unit
    assert fit.method == ("dual projection" if name == "denoising" else "nested fista")
    assert fit.converged
    assert fit.model.dtype == dtype
    assert J.value == pytest.approx(least, rel=2e-5)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_constant_is_its_own_answer(name, level):
    G = OPERATORS[name]()
    fit = iv.invert(G, G @ np.full(SHAPE, level), mu=1, penalty=iv.TV(), bounds=(-1, 1e99))
    assert fit.converged
    assert np.abs(fit.model - level).max() <= 1e-6 * level
