"""The dot test, and the quick form of it that solvers run before they iterate."""

import math
from typing import Any

import numpy as np

from ._algebra import Adjoint, Conjugate, Product, Scaled, Sum
from ._arrays import Seed, as_generator, length
from ._diagnosis import diagnose
from ._errors import AdjointError
from ._foreign import as_operator
from ._mismatch import measure, random_model
from ._operator import Operator
from ._probing import DOUBLE_EPSILON, SINGLE_EPSILON
from ._report import DotTestReport
from ._stacks import BlockDiagonal, HStack, Kronecker, VStack

_GROSS_ERROR = 1e-2  # below it, an approximate adjoint still lets a solver find its way
_CHAINS = (Product, Kronecker)
_EXPRESSIONS = (*_CHAINS, Sum, Scaled, Adjoint, Conjugate, VStack, HStack, BlockDiagonal)


def dot_test(G: Any, rng: Seed = None) -> DotTestReport:
    """Check that ⟨G m, d⟩ = ⟨m, Gᴴ d⟩ for random m and d, and say what is wrong if not.

    The mismatch of four probes is summed in double precision and divided by the size of the
    products, so units do not matter. The tolerance is 2e-10, or 1e-4 if G computes in single
    precision. A real-linear operator is tested under Re⟨·,·⟩.

    Parameters
    ----------
    G : Operator, or anything that `as_operator` takes
    rng : int or numpy.random.Generator, optional
        The source of the probes; by default they are the same every time.

    Returns
    -------
    DotTestReport

    Examples
    --------
    >>> import inverseops as iv
    >>> bool(iv.dot_test([[1, 2], [3, 4]]))
    True
    >>> iv.dot_test(iv.FunctionOperator(lambda m: 3 * m, lambda d: 6 * d, 5, 5))
    Dot test failed: ... The adjoint is off by a constant factor 2: divide it by that. ...
    """
    G, rng = as_operator(G), as_generator(rng)
    mismatch = measure(G, rng)
    error, tolerance = mismatch.error, tolerance_for(DOUBLE_EPSILON)
    if not error <= tolerance:  # finding the precision costs products, so it waits until now
        tolerance = tolerance_for(G._roundoff)
    if error <= tolerance:
        return DotTestReport(error, tolerance)

    for index, part in enumerate(G._operands):
        if not (report := dot_test(part, rng)):
            return DotTestReport(error, tolerance, _blame(G, index) + report.diagnosis)
    if isinstance(G, _EXPRESSIONS):
        # Every part is right. Where parts cancel, their rounding is large beside what is left.
        size = uncancelled_gain(G, rng) * math.sqrt(max(G.shape))
        if error * mismatch.scale <= tolerance * size:
            return DotTestReport(error * mismatch.scale / size, tolerance)
    return DotTestReport(error, tolerance, diagnose(G, mismatch, tolerance, rng))


def require_adjoint(G: Operator) -> None:
    """Raise `AdjointError` if G holds products written elsewhere and its adjoint is far off."""
    if not G._trusted:
        G._memoised("adjoint checked", lambda: _refuse_gross_mismatch(G))


def tolerance_for(epsilon: float) -> float:
    """Room for the rounding of long sums, yet far below what one wrong entry causes."""
    return 5 * epsilon ** (2 / 3)


def uncancelled_gain(G: Operator, rng: np.random.Generator) -> float:
    """How much G would amplify noise if none of its parts cancelled another."""
    if not isinstance(G, _EXPRESSIONS):
        model = random_model(G, rng)
        return length(G._push(model)) / length(model)
    gains = [uncancelled_gain(part, rng) for part in G._operands]
    if isinstance(G, Scaled):
        return abs(G._factor) * gains[0]
    return math.prod(gains) if isinstance(G, _CHAINS) else sum(gains)


def _refuse_gross_mismatch(G: Operator) -> None:
    # One probe can fall far short of the true error, so any doubt goes to the full test.
    if measure(G, as_generator(None), probes=1).error <= tolerance_for(SINGLE_EPSILON):
        return
    report = dot_test(G)
    if not report.error <= _GROSS_ERROR:
        raise AdjointError(
            f"The adjoint of {G._caption()} does not match its forward product, so a solver would "
            f"give a wrong answer. {report} To solve regardless, pass check_adjoint=False."
        )


def _blame(G: Operator, index: int) -> str:
    part, count = G._operands[index], len(G._operands)
    if count == 1:
        return ""
    role = "factor" if isinstance(G, _CHAINS) else "part"
    return f"The fault is in {part._caption()}, {role} {index + 1} of {count} from the left. "
