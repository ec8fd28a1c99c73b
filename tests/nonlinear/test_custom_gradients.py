"""Functions that JAX and PyTorch differentiate only in reverse, and traces of our products."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv

M = np.array([1.0, 2.0])


def test_jax_custom_vjp():
    jax = pytest.importorskip("jax")
    cube = jax.custom_vjp(lambda m: m**3)
    cube.defvjp(lambda m: (m**3, m), lambda m, g: (3 * m**2 * g,))
    J = iv.from_jax(lambda m: m[::-1] + cube(m), 2, linear=False).jacobian(M)
    assert_allclose(J @ np.eye(2)[0], [3, 1])
    assert_allclose(J.matmat(np.eye(2)), [[3, 1], [1, 12]])


def test_jax_random_numbers_are_not_changed_in_silence():
    jax = pytest.importorskip("jax")

    def f(m):
        return jax.random.normal(jax.random.key(0), (3, 2)) @ m

    with pytest.warns(UserWarning, match="jax.random"):
        iv.from_jax(f, 2)
    assert_allclose(iv.from_jax(f, 2, np.float32) @ M, f(M), rtol=1e-5)


def test_jax_is_not_called_back_from_jax():
    jax = pytest.importorskip("jax")
    G = iv.from_jax(jax.numpy.cumsum, 2)
    for A, expected in (G, [2, 1]), (G.H, [1, 2]):
        gradient = jax.jit(jax.grad(lambda m, f=A.to_jax(): f(m).sum()))  # noqa: B008
        assert "callback" not in gradient.lower(M).as_text()
        assert_allclose(gradient(M), expected)
    with pytest.warns(UserWarning, match="can hang"):
        jax.jit((iv.Diagonal(M) @ G).to_jax()).lower(M)


def test_torch_function_with_one_derivative():
    torch = pytest.importorskip("torch")

    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(context, m):
            context.save_for_backward(m)
            return m**3

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context, gradient):
            return 3 * context.saved_tensors[0] ** 2 * gradient

    J = iv.from_torch(lambda m: m.flip(0) + Cube.apply(m), 2, linear=False).jacobian(M)
    assert_allclose(J.matmat(np.eye(2)), [[3, 1], [1, 12]])
    layer = torch.nn.Linear(2, 3, bias=False).double()
    with pytest.raises(ValueError, match="cut off"):
        iv.from_torch(lambda m: layer(m.detach()), 2)


@pytest.mark.filterwarnings("ignore")
def test_torch_traces_and_batches_our_product():
    torch = pytest.importorskip("torch")
    f, m = iv.Matrix([[1, 2], [3, 4]]).to_torch(), torch.tensor(M)
    assert_allclose(torch.func.linearize(f, 0 * m)[1](m), [5, 11])
    assert_allclose(torch.autograd.functional.jacobian(f, m, vectorize=True), [[1, 2], [3, 4]])
