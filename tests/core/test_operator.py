"""The contract of an operator: shapes, precision, input forms and safety."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import inverseops as iv

rng = np.random.default_rng(0)
DENSE = rng.normal(size=(10, 24))


class Shaped(iv.Operator):
    """DENSE from (4, 6) to (2, 5), written as a user would."""

    def __init__(self):
        super().__init__((4, 6), (2, 5))

    def _matvec(self, model):
        assert model.shape == (4, 6)
        return (DENSE @ model.ravel()).reshape(2, 5)

    def _rmatvec(self, data):
        assert data.shape == (2, 5)
        return (DENSE.T @ data.ravel()).reshape(4, 6)


@pytest.fixture(params=["user's", "library's"])
def G(request):
    if request.param == "user's":
        return Shaped()
    return iv.Reshape(10, (2, 5)) @ iv.Matrix(DENSE) @ iv.Reshape((4, 6), 24)


@pytest.mark.parametrize(
    ("given", "returned"),
    [((4, 6), (2, 5)), ((24,), (2, 5)), ((4, 6, 3), (2, 5, 3)), ((24, 1), (2, 5, 1))],
)
def test_matmul_returns_the_data_shape(G, given, returned):
    model = rng.normal(size=given)
    assert_allclose(G @ model, (DENSE @ model.reshape(24, -1)).reshape(returned), strict=True)


def test_an_empty_batch_gives_an_empty_batch(G):
    assert (G @ np.empty((4, 6, 0))).shape == (2, 5, 0)


def test_scipy_conventions_are_flat(G):
    model, data = rng.normal(size=(24, 3)), rng.normal(size=(10, 3))
    assert (G.shape, G.dtype) == ((10, 24), np.float64)
    assert_allclose(G.matvec(model[:, 0]), DENSE @ model[:, 0], strict=True)
    assert_allclose(G.matvec(model[:, :1]), DENSE @ model[:, :1], strict=True)
    assert_allclose(G.matvec(model[:, 0].reshape(4, 6)), DENSE @ model[:, 0], strict=True)
    assert_allclose(G.rmatvec(data[:, 0]), DENSE.T @ data[:, 0], strict=True)
    assert_allclose(G.matmat(model), DENSE @ model, strict=True)
    assert_allclose(G.rmatmat(data.reshape(2, 5, 3)), DENSE.T @ data, strict=True)
    assert_allclose((data[:, 0] @ G).ravel(), data[:, 0] @ DENSE)


@pytest.mark.parametrize(
    ("shape", "advice"),
    [((6, 4), "transpose"), ((3, 8), "reshape"), ((2, 5), r"\.H"), ((7,), "7 values"), ((), r"\*")],
)
def test_a_wrong_shape_names_the_operator_both_shapes_and_the_fix(shape, advice):
    with pytest.raises(ValueError, match=advice) as caught:
        Shaped() @ np.ones(shape)
    assert all(word in str(caught.value) for word in ("Shaped", "(4, 6)", str(shape)))


def test_flat_methods_refuse_wrong_shapes(G):
    for call, shape in (G.matvec, (6, 4)), (G.matvec, (24, 2)), (G.matmat, (24,)), (G.rmatvec, 24):
        with pytest.raises(ValueError, match="takes"):
            call(np.ones(shape))


@pytest.mark.parametrize(
    ("given", "returned"),
    [*zip("fdFD", "fdFD", strict=True), ("i4", "d"), ("u1", "d"), ("?", "d"), (">f4", "f")],
)
def test_the_precision_that_goes_in_comes_out(G, given, returned):
    assert (G @ np.ones((4, 6), given)).dtype == returned
    assert (G.H @ np.ones((2, 5, 2), given)).dtype == returned


def test_numpy_scalars_do_not_widen_single_precision(G):
    model = np.ones(24, np.float32)
    assert ((np.float64(2) * G + G) @ model).dtype == np.float32
    assert ((G * np.complex128(2j) - G / np.int64(3)) @ model).dtype == np.complex64


def test_a_real_operator_keeps_imaginary_parts():
    def through_a_real_buffer(values):
        result = np.zeros(3)
        result[:] = 2 * values
        return result

    G = iv.FunctionOperator(through_a_real_buffer, through_a_real_buffer, 3, 3)
    assert_array_equal(G @ np.full(3, 1 + 1j), np.full(3, 2 + 2j))
    blocks = iv.BlockDiagonal([G, np.eye(1)])
    assert_array_equal(blocks @ np.full(4, 1 + 1j), np.array([2, 2, 2, 1]) * (1 + 1j))


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        np.ma.array,
        read_only,
        pd.DataFrame,
        xr.DataArray,
        lambda m: m.astype(int),
        lambda m: m.astype(">f8"),
        lambda m: m.astype(">i2"),
        lambda m: m.astype(object),
        lambda m: m.repeat(2, axis=1)[:, ::2],
        lambda m: m[::-1].copy()[::-1],
        lambda m: pd.Series(m.ravel(), index=range(24, 0, -1)),
        lambda m: pd.DataFrame(m).astype("Int64"),
    ],
)
def test_every_input_form_gives_the_result_of_a_clean_array(G, form):
    model = np.arange(24.0).reshape(4, 6)
    result = G @ form(model.copy())
    assert type(result) is np.ndarray
    assert_array_equal(result, G @ model, strict=True)


def test_masked_and_non_numeric_input_is_refused():
    G = iv.Identity(3)
    with pytest.raises(ValueError, match=r"1 masked value, the first at index 1.*Sampling"):
        G @ np.ma.array([1, 2, 3], mask=[0, 1, 0])
    for values in ["a", "b", "c"], None, [[1], [2, 3]]:
        with pytest.raises(TypeError, match="numbers"):
            G @ values


def test_user_functions_may_return_overwrite_or_reuse_arrays():
    buffer = np.zeros(3)

    def careless(values):
        buffer[:] = values
        values[:] = 0
        return buffer

    model = read_only(np.arange(3.0))
    for function in careless, lambda values: values:
        G = iv.FunctionOperator(function, function, 3, 3)
        first, second = G @ model, (G + 2 * G) @ model
        assert_array_equal([model, first, second], [[0, 1, 2], [0, 1, 2], [0, 3, 6]])
        assert not np.shares_memory(first, model)


def test_faulty_user_operators_are_explained():
    with pytest.raises(TypeError, match="returned None"):
        iv.FunctionOperator(lambda m: None, np.copy, 3, 3) @ np.ones(3)
    with pytest.raises(ValueError, match=r"rmatvec of blur returned shape \(2,\).*\(3,\)"):
        iv.FunctionOperator(np.copy, np.diff, 3, 3, name="blur").H @ np.ones(3)
    with pytest.raises(NotImplementedError, match="must define _matvec"):
        iv.Operator(2, 2) @ [1, 2]
    with pytest.raises(TypeError, match="two functions"):
        iv.FunctionOperator(3, 3, np.copy, np.copy)


@pytest.mark.parametrize(
    ("shape", "error"),
    [(0, ValueError), ((), ValueError), ((2, -1), ValueError), (2.5, TypeError), ("a", TypeError)],
)
def test_bad_shapes_are_refused(shape, error):
    with pytest.raises(error, match="shape"):
        iv.Identity(shape)


def test_operators_are_immutable_and_keep_their_own_coefficients():
    weights, matrix = np.ones(2), scipy.sparse.eye_array(2, format="csr")
    G = iv.Diagonal(weights) + iv.Matrix(matrix) + iv.Matrix(dense := np.eye(2))
    weights[:] = matrix.data[:] = dense[:] = 7
    G.to_sparse().data[:] = 7
    assert_array_equal(G @ [1, 1], [3, 3])
    for name in "shape", "model_shape", "data_shape", "dtype":
        with pytest.raises(AttributeError):
            setattr(G, name, None)
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(iv.Diagonal(weights), protocol=4)).weights[0] = 0


def test_an_expression_prints_as_a_tree():
    G = 2j * iv.VStack([iv.Pad(2, 1).H @ iv.Diagonal([1, 2, 3, 4]), iv.Identity(4)])
    assert repr(G).splitlines() == [
        "(0+2j) * VStack([Pad.H @ Diagonal, Identity]): (4,) -> (6,), complex",
        "  Pad.H @ Diagonal: (4,) -> (2,)",
        "    Pad.H: (4,) -> (2,)",
        "    Diagonal: (4,) -> (4,)",
        "  Identity: (4,) -> (4,)",
    ]
    assert "-&gt;" in G._repr_html_()
    assert repr(iv.VStack([iv.Identity(1)] * 100)).endswith("and 88 more")


def test_explicit_forms(G):
    assert_allclose(G.to_dense(), DENSE)
    assert_allclose(G.H.to_dense(), DENSE.T)
    assert isinstance(G.to_sparse(), scipy.sparse.csr_array)
    assert_allclose(G.to_sparse().toarray(), DENSE)


def test_a_matrix_too_large_for_memory_is_refused_at_once():
    def never(values):
        raise AssertionError

    with pytest.raises(MemoryError, match=r"100,000 × 1,000,000.*800 GB"):
        iv.FunctionOperator(never, never, 10**6, 10**5).to_dense()


@pytest.mark.parametrize("scale", [0, 1e-14, 1, 1e14])
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (7, 1), (60, 45)])
def test_norm_is_the_largest_singular_value(shape, scale):
    matrix = scale * (rng.normal(size=shape) + 1j * rng.normal(size=shape))
    assert_allclose(iv.Matrix(matrix).norm(), np.linalg.norm(matrix, 2), rtol=1e-8)


def test_norm_with_clustered_singular_values():
    n = 400
    difference = iv.Matrix(scipy.sparse.csr_array(np.diff(np.eye(n), axis=0)))
    assert_allclose(difference.norm(), 2 * np.cos(np.pi / (2 * n)), rtol=1e-7)


def test_a_subclass_may_use_the_obvious_private_names():
    class Doubling(iv.Operator):
        def __init__(self):
            super().__init__(3, 3)
            names = "forward backward adjoint spectrum gram sparse label epsilon cache cached shape"
            vars(self).update({f"_{name}": 2.0 for name in [*names.split(), "children", "dtype"]})

        def _matvec(self, model):
            return self._spectrum * model

        _rmatvec = _matvec

    assert "Doubling" in repr(Doubling().gram)
    np.testing.assert_allclose(iv.invert(Doubling(), [2, 4, 6], mu=4).model, [0.5, 1, 1.5])
