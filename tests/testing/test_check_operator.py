"""Each way to break the contract is caught, and named."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given

import inverseops as iv
from inverseops.testing import check_operator
from inverseops.testing.strategies import expressions, operators


class Double(iv.Operator):
    """d = 2m, with every kind of structure declared correctly."""

    def __init__(self):
        super().__init__(5, 5)

    def _matvec(self, model):
        return 2 * model

    _rmatvec = _matmat = _rmatmat = _matvec

    def _gram_form(self):
        return 4 * iv.Identity(5)

    def _norm_bound(self):
        return 2.0

    def _sparse_form(self):
        return 2 * scipy.sparse.eye_array(5)

    def _diagonal_form(self, basis):
        return np.full(1, 2.0)


def in_place(self, values):
    values *= 2
    return values


def test_a_correct_operator_passes():
    check_operator(Double())
    check_operator(np.ones((2, 3)))


@pytest.mark.parametrize(
    ("attribute", "fault", "message"),
    [
        ("_rmatvec", lambda self, d: 4 * d, "constant factor 2"),
        ("_matvec", lambda self, m: 2 * m + 1, "not linear"),
        ("_matvec", lambda self, m: m[1:], r"returned shape \(4,\)"),
        ("_matvec", lambda self, m: 1 / 0, "raised ZeroDivisionError"),
        ("_matvec", lambda self, m: 2 * m + 0j, "dtype=complex"),
        ("_matvec", lambda self, m: m * m.itemsize / 4, "float32 and complex128 input disagree"),
        ("_matvec", in_place, "forward product overwrites"),
        ("_rmatvec", in_place, "adjoint product overwrites"),
        ("_matmat", lambda self, m: 2 * m[:, ::-1], "batch differs"),
        ("_rmatmat", lambda self, d: d, "batch differs"),
        ("_gram_form", lambda self: 2 * iv.Identity(5), "_gram_form is not"),
        ("_norm_bound", lambda self: 1.99, "norm is at least 2"),
        ("_sparse_form", lambda self: scipy.sparse.eye_array(5), "another matrix"),
        ("_sparse_form", lambda self: scipy.sparse.eye_array(4), r"shape \(4, 4\)"),
        (
            "_diagonal_form",
            lambda self, basis: np.linspace(2, 2.001, 5),
            "_diagonal_form.* not exact",
        ),
        ("_diagonal_form", lambda self, basis: np.full(3, 2.0), "does not fit"),
        ("_gram_spectrum", lambda self, basis: np.full(5, 2.0), "_gram_spectrum.* not exact"),
        ("_approximate_gram_spectrum", lambda self, basis: -np.ones(5), "not negative"),
        ("_make_adjoint", lambda self: iv.Identity(5), r"\.H differs"),
        ("_isometry", True, "isometry"),
    ],
)
def test_faults_are_named(attribute, fault, message):
    with pytest.raises(AssertionError, match=message):
        check_operator(type("Faulty", (Double,), {attribute: fault})())


@pytest.mark.parametrize(
    ("product", "message"),
    [
        (lambda self, values: values, "new, writable"),
        (lambda self, values: np.float64(2) * values, "float32 input comes out as float64"),
        (lambda self, values: 2 * values.real, "reals only"),
        (in_place, "overwrites|Dot test"),
    ],
)
def test_unguarded_operators_are_held_to_the_stricter_contract(product, message):
    class Unguarded(iv.Operator, native=True):
        _matvec = _rmatvec = product

    with pytest.raises(AssertionError, match=message):
        check_operator(Unguarded(5, 5))


class Forgetful(iv.Diagonal):
    def __getstate__(self):
        return super().__getstate__() | {"_weights": np.ones(2)}


def test_state_lost_in_pickling_is_caught():
    with pytest.raises(AssertionError, match="pickled"):
        check_operator(Forgetful([1, 2]))


def test_an_attribute_that_hides_a_method_is_caught():
    G = Double()
    G._diagonal_form = np.ones(5)
    with pytest.raises(AssertionError, match=r"rename self\._diagonal_form"):
        check_operator(G)


def test_a_fault_inside_an_expression_is_caught():
    G = type("Faulty", (Double,), {"_matvec": in_place})()
    with pytest.raises(AssertionError, match="Faulty: the forward product overwrites"):
        check_operator(iv.DFT(5) @ G)


def test_an_iterative_operator_needs_a_tolerance():
    def roughly(values):
        return values + 1e-3 * np.abs(values)

    G = iv.FunctionOperator(roughly, roughly, 20, 20)
    check_operator(G, tolerance=1e-2)
    with pytest.raises(AssertionError, match="not linear"):
        check_operator(G)


@given(operators(3, 5), expressions(rows=5, depth=2))
def test_strategies_give_the_sizes_asked_for(A, B):
    assert (A.data_shape, A.model_shape, B.data_shape) == ((3,), (5,), (5,))
    assert not (A @ B).real_linear
