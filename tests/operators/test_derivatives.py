import numpy as np
import pytest

import inverseops as iv
from tests.operators.dense import assert_declares, assert_matches, matrix_of

PADDING = {"zero": "constant", "reflect": "symmetric", "periodic": "wrap"}
KINDS = [
    (iv.FirstDerivative, "forward", (0, 1)),
    (iv.FirstDerivative, "backward", (1, 0)),
    (iv.SecondDerivative, "centered", (1, 1)),
    (iv.SecondDerivative, "forward", (0, 2)),
    (iv.SecondDerivative, "backward", (2, 0)),
]


def differentiate(x, axis, spacing, widths, boundary):
    if boundary != "valid":
        x = np.pad(x, [widths if a == axis else (0, 0) for a in range(x.ndim)], PADDING[boundary])
    return np.diff(x, sum(widths), axis) / spacing ** sum(widths)


@pytest.mark.parametrize("boundary", ["valid", *PADDING])
@pytest.mark.parametrize(("derivative", "kind", "widths"), KINDS)
class TestEveryKindAndBoundary:
    def test_equals_dense(self, derivative, kind, widths, boundary):
        short = [] if boundary == "valid" else [((1,), 0), ((2, 3), 0)]
        for shape, axis in [((7,), 0), ((3, 2), 0), ((2, 5, 3), 1), *short]:
            args = axis, 0.3, widths, boundary
            dense = matrix_of(lambda m, args=args: differentiate(m, *args), shape)
            G = derivative(shape, axis, 0.3, kind, boundary)
            assert_matches(G, dense)

    @pytest.mark.parametrize("axis", [0, 1])
    def test_large(self, derivative, kind, widths, boundary, axis):
        rng = np.random.default_rng(0)
        G = derivative((331, 307), axis, 0.3, kind, boundary)
        x, y = rng.standard_normal(G.model_shape), rng.standard_normal(G.data_shape)
        expected = differentiate(x, axis, 0.3, widths, boundary)
        assert np.abs(G @ x - expected).max() < 1e-12
        assert np.vdot(G.H @ y, x) == pytest.approx(np.vdot(y, expected), abs=1e-8)

    def test_declared_structure(self, derivative, kind, widths, boundary):
        exact = ["dft"] * (boundary == "periodic")
        exact += ["dct"] * (boundary == "reflect" and kind == "centered")
        free_ends = derivative is iv.FirstDerivative and boundary in ("valid", "reflect")
        G = derivative((6, 2), 0, 0.3, kind, boundary)
        assert_declares(G, spectrum=exact, gram_spectrum=exact + ["dct"] * free_ends)
        for basis, turn in (("dft", 2), ("dct", 1)):
            response = (np.exp(1j * turn * np.pi * np.arange(6)[:, None] / 6) - 1) / 0.3
            power = np.abs(response) ** (2 * sum(widths))
            np.testing.assert_allclose(G._approximate_gram_spectrum(basis), power)


def test_matrices_in_common_use():
    def band(weights, start):
        return sum(w * np.eye(5, k=start + i) for i, w in enumerate(weights))

    for G, expected in [
        (-iv.FirstDerivative(5, boundary="zero"), band((1, -1), 0)),
        (iv.FirstDerivative(5, kind="backward", boundary="zero"), band((-1, 1), -1)),
        (iv.SecondDerivative(5, kind="forward", boundary="zero"), band((1, -2, 1), 0)),
        (-iv.SecondDerivative(5, boundary="zero"), band((-1, 2, -1), -1)),
    ]:
        np.testing.assert_array_equal(G.to_dense(), expected)


def test_the_default_sees_the_fastest_oscillation():
    assert list(iv.FirstDerivative(5) @ [1, -1, 1, -1, 1]) == [-2, 2, -2, 2]


@pytest.mark.parametrize("n", [10, 200_000])
@pytest.mark.parametrize("derivative", [iv.FirstDerivative, iv.SecondDerivative])
def test_a_constant_gives_exact_zeros(derivative, n):
    assert not (derivative(n, spacing=0.3) @ np.full(n, 1234.567)).any()


@pytest.mark.parametrize("derivative", [iv.FirstDerivative, iv.SecondDerivative])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spacing": -1}, "spacing must be one positive number"),
        ({"spacing": 0}, "spacing must be one positive number"),
        ({"kind": "foward"}, "Did you mean 'forward'"),
        ({"boundary": "edge"}, "boundary must be one of 'valid'"),
        ({"axis": 2}, "no axis 2"),
        ({"axis": 0}, "needs at least . samples along axis 0"),
    ],
)
def test_bad_input(derivative, options, message):
    with pytest.raises(ValueError, match=message):
        derivative((1, 5), **options)
