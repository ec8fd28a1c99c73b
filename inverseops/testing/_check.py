"""The contract that every operator must keep."""

import pickle
from typing import Any

import numpy as np

from ..core._arrays import Seed, as_generator, as_positive, is_complex, random_normal
from ..core._dottest import dot_test
from ..core._foreign import as_operator
from ..core._operator import Operator
from ._structure import STRUCTURE_CHECKS
from ._trial import Trial

_BATCH = 3  # more than two, so that an order can be wrong


def check_operator(G: Any, *, tolerance: float | None = None, rng: Seed = None) -> None:
    """Raise an ``AssertionError`` that says what is wrong, unless G keeps the whole contract.

    It checks the adjoint, linearity, shapes, all four floating types, that inputs are left alone,
    batches, pickling (if G can be pickled) and every piece of declared structure, for both G and
    Gᴴ. That takes about a hundred products and no matrix. It cannot see wrong physics: compare
    with a known answer as well.

    Parameters
    ----------
    G : Operator, or anything that `as_operator` takes
    tolerance : float, optional
        The relative error to allow where that is more than rounding, as for an operator that
        solves iteratively inside.
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> import inverseops as iv
    >>> check_operator(iv.Pad(3, 1))
    >>> def double_in_place(values):
    ...     values *= 2
    ...     return values
    >>> check_operator(iv.FunctionOperator(double_in_place, double_in_place, 3, 3))
    Traceback (most recent call last):
    AssertionError: FunctionOperator: the forward product overwrites its input.
    """
    G = as_operator(G)
    allowed = 0.0 if tolerance is None else as_positive(tolerance, "tolerance")
    try:
        _check(G, allowed, as_generator(rng))
    except (AssertionError, MemoryError):
        raise
    except Exception as error:
        raise AssertionError(f"{G._caption()} raised {type(error).__name__}: {error}") from error


def _check(G: Operator, tolerance: float, rng: np.random.Generator) -> None:
    report = dot_test(G, rng)
    if not (report or report.error <= tolerance):
        raise AssertionError(f"{G._caption()}: {report}")
    for node in G._all_nodes():
        if not node._native:
            _no_method_is_hidden(node)
            _raw_products_spare_their_input(node, rng)
    for trial in Trial(G, tolerance, rng), Trial(G.H, tolerance, rng):
        for check in (_types, _linearity, _batches, _pickling, *STRUCTURE_CHECKS):
            check(trial)


def _no_method_is_hidden(G: Operator) -> None:
    for name, value in vars(G).items():
        if callable(vars(Operator).get(name)) and not callable(value):
            raise AssertionError(f"{G._caption()}: rename self.{name}, which hides a method.")


def _raw_products_spare_their_input(G: Operator, rng: np.random.Generator) -> None:
    """Inside the library these products get a copy, which hides the fault until they are reused."""
    for name, product, shape, real in (
        ("forward", G._matvec, G.model_shape, G._real_model),
        ("adjoint", G._rmatvec, G.data_shape, G._real_data),
    ):
        values = random_normal(rng, shape, float if real else G.dtype)
        given = values.copy()
        product(given)
        if not np.array_equal(given, values):
            raise AssertionError(f"{G._caption()}: the {name} product overwrites its input.")


def _types(trial: Trial) -> None:
    G = trial.G
    for dtype in map(np.dtype, "dfDF"):
        model = trial.model(dtype)
        given = model.copy()
        result = G._push(given)
        trial.require(np.array_equal(given, model), f"it overwrites {dtype} input.")
        trial.require(
            result.shape == G.data_shape, f"it returns shape {result.shape}, not {G.data_shape}."
        )
        trial.require(
            result.real.dtype == model.real.dtype, f"{dtype} input comes out as {result.dtype}."
        )
        trial.require(
            is_complex(model) or is_complex(G) or not is_complex(result),
            "real input gives complex output, so it must declare dtype=complex.",
        )
        trial.require(
            result.flags.carray and not np.may_share_memory(result, given),
            "its result must be a new, writable, C-ordered array.",
        )
        expected = G._push(model.astype(complex))
        trial.require(not np.may_share_memory(result, expected), "it reuses its output array.")
        trial.require_close(result, expected, f"{dtype} and complex128 input disagree")


def _linearity(trial: Trial) -> None:
    G, x, y = trial.G, trial.model(), trial.model()
    for factor, problem in (
        (-0.7, "it is not linear"),
        (0.3 if G.real_linear else 0.6j, "it is linear over the reals only: pass real_linear=True"),
    ):
        expected = factor * G._push(x) + G._push(y)
        trial.require_close(G._push(factor * x + y), expected, problem)


def _batches(trial: Trial) -> None:
    G = trial.G
    for dtype, count in (np.float64, _BATCH), (np.complex64, _BATCH), (np.float32, 1):
        models = trial.model(dtype, (count,))
        given = models.copy()
        result = G._push(given)
        trial.require(np.array_equal(given, models), "a batched product overwrites its input.")
        trial.require(
            result.real.dtype == models.real.dtype and not np.may_share_memory(result, given),
            "a batched product must return a new array in the precision of its input.",
        )
        singles = np.stack([G._push(models[..., k].copy()) for k in range(count)], axis=-1)
        trial.require_close(result, singles, "a batch differs from one product at a time")


def _pickling(trial: Trial) -> None:
    try:
        stored = pickle.dumps(trial.G)
    except (pickle.PicklingError, AttributeError, TypeError):  # a lambda or a local class
        return
    model = trial.model()
    restored = pickle.loads(stored)._push(model)
    trial.require_close(restored, trial.G._push(model), "it changes when pickled")
