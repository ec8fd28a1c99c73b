"""Adjoints from JAX and PyTorch, and our operators inside them, against dense matrices."""

import operator
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv

rng = np.random.default_rng(0)
REAL = rng.normal(size=(5, 4))
COMPLEX = REAL + 1j * rng.normal(size=(5, 4))
OURS = {
    "real": (iv.Matrix(REAL) @ iv.Reshape((2, 2), 4), float),
    "real on complex": (iv.Matrix(REAL), complex),
    "complex": (iv.Matrix(COMPLEX), complex),
    "complex on real": (iv.Matrix(COMPLEX), float),
    "real model": (iv.RealDFT(4), float),
    "real data": (iv.RealDFT(4).H, complex),
}


@pytest.fixture(params=["jax", "torch"])
def library(request):
    """The function that derives an operator, and the library's NumPy-like namespace."""
    module = pytest.importorskip("jax.numpy" if request.param == "jax" else "torch")
    return getattr(iv, f"from_{request.param}"), module


def draw(shape, dtype):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)


@pytest.mark.parametrize(("matrix", "dtype"), [(REAL, float), (COMPLEX, complex)])
def test_the_adjoint_is_derived_in_double_precision(library, matrix, dtype):
    derive, xp = library
    G = derive(lambda m: xp.asarray(matrix) @ m.reshape(-1), (2, 2), dtype)
    assert (G.data_shape, G.real_linear) == ((5,), False)
    assert_allclose(G.to_dense(), matrix, rtol=1e-14)
    assert_allclose(G.H.to_dense(), matrix.conj().T, rtol=1e-14)
    iv.testing.check_operator(G)


def test_maps_that_are_linear_over_the_reals_only(library):
    derive, xp = library
    d = draw(4, complex)
    real_model, conjugate = derive(xp.fft.fft, 4), derive(xp.conj, 4, complex)
    assert_allclose(real_model.H @ d, 4 * np.fft.ifft(d).real)
    assert_allclose(conjugate.H @ d, d.conj())
    assert_allclose(derive(xp.imag, 4, complex).H @ d.real, 1j * d.real)
    assert_allclose(iv.invert(real_model, np.fft.fft(REAL[0]), mu=0).model, REAL[0])
    assert conjugate.real_linear


def test_what_is_not_linear_is_refused(library):
    derive, xp = library
    for f in xp.abs, xp.tanh, lambda m: m + 1e-9, lambda m: xp.clip(m, -1e4, 1e4), xp.max:
        with pytest.raises(ValueError, match="linear=False"):
            derive(f, 6)
    with pytest.raises(TypeError, match="must return one"):
        derive(lambda m: (m, m), 6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_nonlinear_fit(library, dtype):
    derive, xp = library
    t = np.linspace(0, 2, 9, dtype=dtype)
    F = derive(lambda m: m[0] * xp.exp(-m[1] * xp.asarray(t)), 2, dtype, linear=False)
    exact, accuracy = np.exp(-0.5 * t)[:, None] * np.c_[t**0, -3 * t], 100 * np.finfo(dtype).eps
    assert_allclose(F.jacobian([3, 0.5]).to_dense(), exact, rtol=accuracy)
    assert F.taylor_test([3, 0.5])
    assert_allclose(iv.invert(F, 3 * exact[:, 0], mu=0, start=1).model, [3, 0.5], rtol=accuracy)


def test_a_derived_operator_pickles(library):
    G = library[0](operator.neg, 2)
    assert_allclose(pickle.loads(pickle.dumps(G)).H @ [1, 2], [-1, -2])


def test_jax_compiles_once_and_keeps_its_own_precision():
    jnp, traces = pytest.importorskip("jax.numpy"), []
    F = iv.from_jax(lambda m: traces.append(m) or jnp.sin(m), 3, linear=False)
    counts = [F.jacobian(m).gram @ m is None or len(traces) for m in rng.normal(size=(3, 3))]
    assert counts[0] == counts[-1]
    assert jnp.ones(1).dtype == np.float32


@pytest.mark.parametrize("name", OURS)
def test_to_jax_under_jit_grad_and_vmap(name):
    jax = pytest.importorskip("jax")
    G, dtype = OURS[name]
    f, models = G.to_jax(), draw((3, *G.model_shape), dtype)
    # JAX's complex gradient is the conjugate of the direction of steepest ascent.
    expected = np.array([2 * (G.H @ (G @ m)).conj() for m in models])
    expected = expected if dtype is complex else expected.real
    gradients = jax.vmap(jax.grad(lambda m: (abs(f(m)) ** 2).sum()))
    assert_allclose(gradients(models), expected, atol=1e-4)
    assert f(models[0]).real.dtype == np.float32
    with jax.enable_x64():
        assert_allclose(jax.jit(gradients)(models), expected, atol=1e-13)
        assert_allclose(jax.jvp(f, (models[0],), (models[1],))[1], G @ models[1], atol=1e-13)


def test_a_linear_inversion_is_a_layer_in_jax():
    jax = pytest.importorskip("jax")
    layer = iv.appraise(iv.invert(REAL, np.ones(5), sigma=1, mu=2)).inverse.to_jax()
    inverse = np.linalg.solve(REAL.T @ REAL + 2 * np.eye(4), REAL.T)
    assert_allclose(jax.jit(jax.jacrev(layer))(np.ones(5)), inverse, atol=1e-6)
    F = iv.from_jax(lambda d: layer(d**2), 5, linear=False)
    assert_allclose(F.jacobian(np.ones(5)).to_dense(), 2 * inverse, atol=1e-12)
    with pytest.raises(ValueError, match="takes shape"):
        layer(np.ones(4))


@pytest.mark.parametrize("name", OURS)
def test_to_torch_passes_gradcheck(name):
    torch = pytest.importorskip("torch")
    G, dtype = OURS[name]
    f, models = G.to_torch(), draw((3, *G.model_shape), dtype)
    m = torch.tensor(models[0], requires_grad=True)
    assert torch.autograd.gradcheck(f, m)
    assert torch.autograd.gradgradcheck(f, m)
    assert_allclose(torch.vmap(f)(torch.tensor(models)), [G @ model for model in models])
    assert f(torch.ones(G.model_shape)).real.dtype == torch.float32


def test_torch_modules_modes_and_lost_gradients():
    torch = pytest.importorskip("torch")
    layer = torch.nn.Linear(4, 3, bias=False)
    with pytest.raises(RuntimeError) as caught:
        iv.from_torch(layer, 4)
    assert "pass that as dtype" in caught.value.__notes__[0]
    with torch.inference_mode():
        matrix = iv.from_torch(layer, 4, torch.float32).H.to_dense()
    assert_allclose(matrix.T, layer.weight.detach(), rtol=1e-6)
    assert layer.weight.grad is None
    with pytest.raises(ValueError, match="cut off"):
        iv.from_torch(lambda m: 2 * m.detach(), 4)


@pytest.mark.parametrize("name", ["jax", "torch"])
def test_a_missing_extra_is_named(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=f"pip install {name}"):
        getattr(iv.Identity(2), f"to_{name}")()
