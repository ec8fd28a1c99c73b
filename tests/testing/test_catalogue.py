"""Every operator that the library exports keeps the whole contract."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import inverseops as iv
from inverseops.testing import check_operator

rng = np.random.default_rng(0)
REAL = rng.normal(size=(4, 5))
COMPLEX = REAL + 1j * rng.normal(size=(4, 5))

LINE = iv.Grid(7, 0.5)
PLANE = iv.Grid((5, 7), (0.8, 0.5))
UNEVEN = iv.Grid.from_edges([0, 1, 1.5, 4], [0, 0.5, 2, 3, 3.5])
BOX = iv.Grid((3, 4, 3))
ON_LINE, ON_PLANE, IN_BOX = (rng.uniform(0, 3, (6, ndim)) for ndim in (1, 2, 3))
LEVEL_STATIONS = [(x + 0.5, y + 0.5, -1) for x in range(3) for y in range(4)]
BOUNDARIES = ["zero", "reflect", "periodic"]
BLOCKS = [iv.Diagonal(COMPLEX), iv.Laplacian((4, 5)), iv.DCT((4, 5))]


def wave(r, x):
    return np.exp(1j * r * x)


# For each class, the arguments of the cases to check.
CATALOGUE = {
    iv.FunctionOperator: [(COMPLEX.dot, COMPLEX.conj().T.dot, 5, 4, complex)],
    iv.Identity: [(1,), ((2, 3),)],
    iv.Diagonal: [(REAL,), (COMPLEX.astype("F"),)],
    iv.Matrix: [
        (form(matrix),) for form in (np.array, scipy.sparse.csc_array) for matrix in (REAL, COMPLEX)
    ],
    iv.Reshape: [((2, 3), (3, 2))],
    iv.Pad: [(3, 0), ((2, 3), ((1, 0), (2, 3)))],
    iv.RealPart: [((2, 3),)],
    iv.VStack: [(BLOCKS,), ([iv.Gradient((4, 5)), iv.Identity((4, 5))],)],
    iv.HStack: [(BLOCKS,)],
    iv.BlockDiagonal: [([*BLOCKS, REAL],)],
    iv.Kronecker: [
        (COMPLEX, iv.Gradient((2, 3))),
        (iv.Laplacian(3), iv.Laplacian((2, 4))),
        (iv.Identity(2), iv.RealDFT(5)),
    ],
    iv.AlongAxis: [
        (iv.RealDFT(5), (2, 5), 1),
        (iv.Gradient(4), (2, 4, 3), 1),
        (iv.Sampling(4, [1, 1, 3]), (4, 2), 0),
        (iv.Laplacian(4), (2, 4, 3), 1),
        (COMPLEX, (3, 5), -1),
    ],
    iv.Broadcast: [(3, 3), (1, 4), ((3, 1), (2, 3, 4))],
    iv.Abel: [(LINE,), (LINE, REAL[0])],
    iv.Sampling: [(4, [1, 1, 3]), ((4, 5), [3, 0], 0), ((4, 5), REAL > 0)],
    iv.DFT: [(1,), ((4, 5),), ((4, 5), 0)],
    iv.RealDFT: [(1,), (6,), ((4, 5),), ((4, 5), (1, 0))],
    iv.DCT: [(1,), ((4, 5),), ((4, 5), 0)],
    iv.FirstDerivative: [
        ((4, 5), 0, 0.5, kind, boundary)
        for kind in ("forward", "backward")
        for boundary in ("valid", *BOUNDARIES)
    ],
    iv.SecondDerivative: [
        ((4, 5), 1, 0.5, kind, boundary)
        for kind in ("centered", "forward", "backward")
        for boundary in ("valid", *BOUNDARIES)
    ],
    iv.Gradient: [(1,), (7, 0.5), ((3, 1, 4), (1, 2, 3))],
    iv.Laplacian: [(1,), ((4, 5), (0.5, 2))],
    iv.Convolution: [
        (shape, kernel, None, None, mode, boundary)
        for shape, kernel, mode in [
            (3, REAL[0], "same"),
            ((6, 7), np.outer([1, 2, 1], [1, 4, 1]), "same"),
            ((2, 5, 7), COMPLEX, "full"),
            ((5, 7), REAL, "valid"),
        ]
        for boundary in BOUNDARIES
    ],
    iv.GaussianCovariance: [(PLANE, 2, (1, 3)), (UNEVEN, abs(REAL[:3, :4]), 1)],
    iv.ExponentialCovariance: [(PLANE, 2, (1, 3)), (UNEVEN, abs(REAL[:3, :4]), 1)],
    iv.MaternCovariance: [(PLANE, 2, (1, 3), 1.5), (UNEVEN, abs(REAL[:3, :4]), 1, 0.8)],
    iv.GaussianKernel: [(PLANE,), (UNEVEN, ON_PLANE), (LINE, ON_LINE)],
    iv.StraightRays: [(UNEVEN, ON_PLANE, ON_PLANE[::-1]), (BOX, IN_BOX, IN_BOX[::-1])],
    iv.Fredholm: [(wave, LINE, ON_LINE), (np.minimum, LINE, ON_LINE)],
    iv.Integration: [(LINE,), (LINE, ON_LINE[:, 0])],
    iv.Interpolation: [(UNEVEN, ON_PLANE), (BOX, IN_BOX)],
    iv.NonuniformDFT: [
        (REAL[0], REAL[1, :3]),
        (ON_PLANE, PLANE.centers),
        (IN_BOX, REAL[:, :3]),
    ],
    iv.Gravity: [(UNEVEN, ON_PLANE), (BOX, IN_BOX), (BOX, LEVEL_STATIONS)],
}
KEYWORDS = {iv.GaussianKernel: {"alpha": 0.8}}


@pytest.mark.parametrize("kind", CATALOGUE, ids=lambda kind: kind.__name__)
def test_the_contract_holds(kind):
    for arguments in CATALOGUE[kind]:
        G = kind(*arguments, **KEYWORDS.get(kind, {}))
        check_operator(G)
        assert type(pickle.loads(pickle.dumps(G))) is kind  # check_operator lets a refusal pass


@pytest.mark.parametrize(
    "G",
    [
        iv.DFT((4, 5), centered=True),
        iv.DFT((4, 5), 1, centered=True),
        iv.StraightRays.parallel_beam(UNEVEN, [0, 1], 5, center=1.2),
        iv.StraightRays.fan_beam(PLANE, [0, 1], 5, 9, 3),
    ],
    ids=repr,
)
def test_the_contract_holds_for_other_ways_to_build_one(G):
    check_operator(G)


def test_no_exported_operator_is_missing():
    exported = [getattr(iv, name) for name in iv.__all__]
    classes = {kind for kind in exported if isinstance(kind, type)}
    assert {kind for kind in classes if issubclass(kind, iv.Operator)} == {iv.Operator, *CATALOGUE}


@pytest.mark.parametrize("kind", CATALOGUE, ids=lambda kind: kind.__name__)
def test_a_subclass_with_other_products_inherits_no_structure(kind):
    class Doubled(kind):
        def _matvec(self, model):
            return 2 * super()._matvec(model)

        def _rmatvec(self, data):
            return 2 * super()._rmatvec(data)

    for arguments in CATALOGUE[kind][-2:]:
        G, plain = (make(*arguments, **KEYWORDS.get(kind, {})) for make in (Doubled, kind))
        check_operator(G)
        batch = rng.normal(size=(*G.model_shape, 2))
        np.testing.assert_allclose(G.H @ G @ batch, 4 * (plain.gram @ batch), atol=1e-9)
        assert not hasattr(G, "_square_root")


def test_a_subclass_keeps_what_it_declares_itself():
    class Doubled(iv.Diagonal):
        def _matvec(self, model):
            return 2 * super()._matvec(model)

        def _matmat(self, models):
            return 2 * super()._matmat(models)

        def _norm_bound(self):
            return 2 * super()._norm_bound()

        _rmatvec, _rmatmat = _matvec, _matmat

    class Renamed(Doubled):
        pass

    check_operator(Renamed([1, 3]))
    assert Renamed([1, 3])._norm_bound() == 6
