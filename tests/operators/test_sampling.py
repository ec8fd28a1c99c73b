import numpy as np
import pytest

import inverseops as iv
from tests.operators.dense import BASES, assert_declares, assert_matches, matrix_of

MASK = np.arange(24).reshape(2, 3, 4) % 5 < 2


def test_repeats_add_up_in_the_adjoint():
    assert list(iv.Sampling(4, [1, 1, 3]).H @ [1, 2, 5]) == [0, 3, 0, 5]


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize(
    "indices", [[2], [2, 0], [1, 1, -1, 0, 2], np.array([0, 2], np.uint8), [True, False, True]]
)
def test_along_an_axis(indices, axis):
    G = iv.Sampling((3, 3, 3), indices, axis)
    assert_matches(G, matrix_of(lambda m: m[(*[slice(None)] * (axis % 3), indices)], (3, 3, 3)))
    assert_declares(G, gram_spectrum=["identity"])


@pytest.mark.parametrize("mask", [MASK, MASK[0], MASK[0, 0]])
def test_mask_of_the_whole_shape(mask):
    G = iv.Sampling(mask.shape, mask)
    assert G.data_shape == (mask.sum(),)
    assert_matches(G, np.eye(mask.size)[mask.ravel()])
    assert_declares(G, gram_spectrum=["identity"])


@pytest.mark.parametrize("indices", [[2, 0, 1], [0, 1, 2, 2, 1, 0]])
def test_taking_every_sample_alike_is_diagonal_in_every_basis(indices):
    assert_declares(iv.Sampling((2, 3), indices), gram_spectrum=BASES)


def test_approximate_spectrum_is_the_share_kept():
    assert iv.Sampling((2, 4), [0, 1, 1])._approximate_gram_spectrum("dft").tolist() == [[0.75]]


def test_narrow_integers_index_a_long_axis():
    assert list(iv.Sampling(1000, np.array([-1, 5], np.int8)) @ np.arange(1000)) == [999, 5]


def test_keeps_its_own_indices():
    indices = np.array([0, 2])
    G = iv.Sampling(3, indices)
    indices[:] = 1
    assert list(G @ [4, 5, 6]) == [4, 6]


@pytest.mark.parametrize(
    ("indices", "error", "message"),
    [
        ([0, 4], ValueError, "1 out-of-range value, the first at index 1.*from 0 to 3"),
        ([-5], ValueError, "out-of-range"),
        ([], ValueError, "at least one sample"),
        ([False] * 4, ValueError, "at least one sample"),
        ([0.5], TypeError, "Interpolation"),
        ([True] * 3, ValueError, r"whole shape \(3, 4\), or the length 4"),
        ([[0, 1], [1, 2]], ValueError, "boolean mask"),
    ],
)
def test_bad_input(indices, error, message):
    with pytest.raises(error, match=message):
        iv.Sampling((3, 4), indices)


@pytest.mark.parametrize("dtype", "fD")
@pytest.mark.parametrize(("shape", "axis"), [((701, 997), 1), ((3, 211, 101), 1), ((1, 50_001), 1)])
def test_large_arrays_along_an_inner_axis(shape, axis, dtype):
    rng = np.random.default_rng(0)
    indices = rng.permutation(shape[axis])[: 2 * shape[axis] // 3]
    T, model = iv.Sampling(shape, indices, axis), rng.normal(size=shape).astype(dtype)
    np.testing.assert_array_equal(T @ model, model[:, indices], strict=True)
    expected = np.zeros_like(model)
    expected[:, indices] = model[:, indices]
    np.testing.assert_array_equal(T.H @ model[:, indices], expected, strict=True)
