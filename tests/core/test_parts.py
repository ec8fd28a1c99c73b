"""The small parts and the stacks."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import inverseops as iv

rng = np.random.default_rng(0)


@pytest.mark.parametrize("widths", [0, 2, (1, 3), ((0, 1), (2, 0))])
def test_pad_is_numpys(widths):
    model = rng.normal(size=(2, 3))
    G = iv.Pad(model.shape, widths)
    assert_array_equal(G @ model, np.pad(model, widths))
    assert_array_equal(G.H @ np.pad(model, widths), model)


@pytest.mark.parametrize("layout", ["coo_array", "csc_matrix", "dia_array", "lil_array"])
def test_every_sparse_layout(layout):
    dense = np.triu(np.arange(12).reshape(3, 4))
    G = iv.Matrix(getattr(scipy.sparse, layout)(dense))
    assert_array_equal(G.to_dense(), dense.astype(float), strict=True)
    assert_array_equal(G.H @ [1j, 2, 3], dense.T @ [1j, 2, 3])


def test_stacks_of_shaped_blocks_split_back_into_shapes():
    image, weights = rng.normal(size=(2, 2, 3))
    blocks = [iv.Diagonal(weights), iv.Pad((2, 3), 1)]
    expected = [weights * image, np.pad(image, 1)]
    tall, diagonal = iv.VStack(blocks), iv.BlockDiagonal(blocks)
    wide = iv.HStack([block.H for block in blocks])
    assert (tall.model_shape, tall.data_shape) == (wide.data_shape, wide.model_shape)
    assert tall.data_shape == (26,)
    for G, stacked in [
        (tall, tall @ image),
        (wide, wide.H @ image),
        (diagonal, diagonal @ np.tile(image.ravel(), 2)),
    ]:
        for part, wanted in zip(G.split(stacked), expected, strict=True):
            assert_allclose(part, wanted, strict=True)
            assert not np.shares_memory(part, stacked)


def test_block_diagonal_asks_which_side_only_when_it_must():
    blocks = [np.ones((1, 2)), np.ones((2, 1))]
    G = iv.BlockDiagonal(blocks)
    assert_array_equal(G.to_dense(), scipy.linalg.block_diag(*blocks))
    with pytest.raises(ValueError, match="side='model'"):
        G.split([1, 2, 3])
    assert [part.size for part in G.split([1, 2, 3], side="data")] == [1, 2]


def test_kronecker_keeps_the_axes_of_both_parts():
    a, weights = rng.normal(size=(2, 5)), rng.normal(size=(3, 4))
    G = iv.Kronecker(a, iv.Diagonal(weights))
    assert (G.model_shape, G.data_shape) == ((5, 3, 4), (2, 3, 4))
    assert_allclose(G.to_dense(), np.kron(a, np.diag(weights.ravel())))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: iv.Reshape(4, (2, 3)), "4 values.*6 values"),
        (lambda: iv.Diagonal(2), "Identity"),
        (lambda: iv.Diagonal([1, np.nan]), "1 NaN or infinite value, the first at index 1"),
        (lambda: iv.Matrix([1, 2]), "two axes"),
        (lambda: iv.Matrix(scipy.sparse.csr_array([[np.inf]])), "NaN or infinite"),
        (lambda: iv.Pad(3, -1), "To crop"),
        (lambda: iv.Pad(3, 1.5), "whole numbers"),
        (lambda: iv.Pad(3, (1, 2, 3)), "pair"),
        (lambda: iv.VStack([]), "one or more"),
        (lambda: iv.VStack(iv.Identity(2)), "list"),
        (lambda: iv.VStack([iv.Identity(2), iv.Identity(3)]), "block 1"),
        (lambda: iv.HStack([iv.Identity((2, 3)), iv.Identity((3, 2))]), "data_shape"),
        (lambda: iv.VStack([iv.Identity(2)]).split([1, 2, 3]), r"\(2,\), not \(3,\)"),
    ],
)
def test_bad_arguments_are_explained(build, message):
    with pytest.raises(ValueError, match=message):
        build()
