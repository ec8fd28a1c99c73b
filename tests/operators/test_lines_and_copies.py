"""AlongAxis and Broadcast."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv
from inverseops.core._stacks import named_blocks
from tests.operators.dense import BASES, assert_declares, assert_matches, matrix_of


@pytest.mark.parametrize("shape, axis", [((5,), 0), ((5, 1), 0), ((2, 5, 3), 1), ((3, 5), -1)])
@pytest.mark.parametrize("bare", [False, True])
def test_along_axis_is_numpys(shape, axis, bare):
    A = np.random.default_rng(0).normal(size=(4, 10)).view(complex)
    G = iv.FunctionOperator(A.dot, A.conj().T.dot, 5, 4, complex) if bare else A
    dense = matrix_of(lambda m: np.apply_along_axis(A.dot, axis, m), shape)
    assert_matches(iv.AlongAxis(G, shape, axis), dense)


def test_along_axis_keeps_a_lines_structure():
    smooth = iv.Convolution(5, [1, 3, 2], boundary="periodic")
    assert_declares(iv.AlongAxis(smooth, (2, 5, 3), 1), ["dft"], ["dft"])
    slopes = iv.AlongAxis(iv.Gradient(5), (2, 5, 3), 1)
    assert slopes.data_shape == (2, 1, 5, 3)
    assert_declares(slopes, gram_spectrum=["dct"])


def test_the_blocks_of_a_line_are_not_blocks_of_the_array():
    line = iv.HStack({"a": np.eye(2), "b": np.eye(2)})
    assert named_blocks(iv.AlongAxis(line, (3, 4)), "model") is None


def test_along_axis_names_the_axis_that_fits():
    with pytest.raises(ValueError, match="Did you mean axis=0"):
        iv.AlongAxis(iv.DCT(4), (4, 5), 1)
    with pytest.raises(ValueError, match="one line"):
        iv.AlongAxis(iv.DCT((4, 5)), (4, 5), 1)


@pytest.mark.parametrize("given, wanted", [((3,), (3,)), ((1,), (4,)), ((3, 1), (2, 3, 4))])
def test_broadcast_is_numpys(given, wanted):
    G = iv.Broadcast(given, wanted)
    assert_matches(G, matrix_of(lambda m: np.broadcast_to(m, wanted), given))
    assert_declares(G, gram_spectrum=BASES)


def test_many_single_precision_copies_add_up():
    G = iv.Broadcast(2, (10**6, 2))
    assert_allclose(G.H @ np.full(G.data_shape, 0.1, np.float32), 1e5, rtol=1e-6)


@pytest.mark.parametrize("given, wanted", [(3, (3, 2)), ((2, 3), 3), (3, 1)])
def test_shapes_that_do_not_broadcast_are_refused(given, wanted):
    with pytest.raises(ValueError, match="Cannot broadcast"):
        iv.Broadcast(given, wanted)
