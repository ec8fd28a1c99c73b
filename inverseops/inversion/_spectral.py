"""The singular value decomposition, and solutions that filter it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_array, as_real_array
from ..core._errors import collecting
from ..core._foreign import as_operator
from ..core._progress import progress_bar
from ..core._shapes import as_count, require_option
from ..linalg import _sizes as sizes
from ..linalg._coordinates import matrix, spaces
from ..linalg._dense import Dense, damped, require_room, thin_svd
from ..linalg._factorisation import Expansion
from ..linalg._lanczos import leading_triplets
from ..objective._losses import L2
from ..objective._pieces import value_at
from ..objective._problem import Problem
from ..objective._statement import Statement, state
from ..objective._terms import Term
from ..solvers._driver import Control, Outcome, Status
from ..solvers._methods import filtered
from ..tradeoff._choice import choose_for_quadratic
from ..tradeoff._curve import Tradeoff
from ..tradeoff._rules import RULES
from ..tradeoff._truncation import choose_rank
from ._abilities import TSVD, require_able, require_local, require_rule
from ._minimise import path_of
from ._options import Options, read_control, takes_options
from ._parameters import read_mu
from ._pipeline import fit_and_report
from ._priors import with_fitted_priors
from ._result import Result
from ._solution import Solution, evaluate

_SQUARES = L2()


class SVD(NamedTuple):
    """G = U diag(s) Vh on flat vectors, with s descending. It unpacks as ``U, s, Vh``.

    Parameters
    ----------
    U, s, Vh : ndarray
        As `svd` gives them.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.svd([[3, 0], [0, 0]]).rank
    1
    """

    U: Array
    s: Array
    Vh: Array

    @property
    def rank(self) -> int:
        """How many of these singular values stand above rounding."""
        rounding = max(len(self.U), self.Vh.shape[1]) * np.finfo(self.s.dtype).eps
        return int(np.count_nonzero(self.s > rounding * self.s[0]))

    @property
    def condition_number(self) -> float:
        """The largest of these singular values over the smallest."""
        return float(self.s[0] / self.s[-1]) if self.s[-1] else float("inf")

    def filter_factors(self, mu: float) -> Array:
        """Tikhonov's s² / (s² + mu)."""
        damping = float(read_mu(mu))
        return self.s**2 / (self.s**2 + damping) if damping else 1.0 * (self.s > 0)

    def picard(self, d: ArrayLike) -> Array:
        """|Uᴴd|. Where it stops falling faster than s, the data hold only noise."""
        data = as_array(d, "d").ravel()
        if data.size != len(self.U):
            raise ValueError(f"d has {data.size} values, and G returns {len(self.U)}.")
        return np.abs(data.conj() @ self.U)


def svd(G: Any, rank: int | None = None) -> SVD:
    """The singular value decomposition: dense when G is small, by a Krylov method when large.

    Parameters
    ----------
    G : operator or matrix
    rank : int, optional
        How many leading singular values to find. The default is all, which needs the dense matrix
        and is refused at once if that cannot fit in memory.

    Returns
    -------
    SVD

    Examples
    --------
    >>> import inverseops as iv
    >>> U, s, Vh = decomposition = iv.svd(iv.Diagonal([1, 4, 2]))
    >>> s, decomposition.condition_number
    (array([4., 2., 1.]), 4.0)
    """
    G = as_operator(G)
    if G.real_linear:
        raise TypeError(
            f"{G._caption()} is linear over the reals only, so it has no SVD as a complex matrix. "
            "tsvd accepts it, and reports its singular values."
        )
    count = min(G.shape) if rank is None else _read_rank(rank, G.shape, minimum=1)
    if _suits_krylov(G.shape, count):
        unknowns, (data,) = spaces([G], G.dtype)
        return SVD(*leading_triplets(G, unknowns, data, count))
    require_room(G.shape[0], G.shape[1], "Ask for the leading singular values only, with rank=...")
    unknowns, (data,) = spaces([G], G.dtype)
    U, s, Vh = thin_svd(matrix(G, unknowns, data))
    return SVD(U[:, :count], s[:count], Vh[:count])


@takes_options
def tsvd(
    G: Any,
    d: Any,
    rank: int | str | None = None,
    *,
    filter_factors: ArrayLike | Callable[[Array], ArrayLike] | None = None,
    penalty: Term = _SQUARES,
    **options: Unpack[Options],
) -> Result:
    """The spectral expansion m = reference + Σ fᵢ (uᵢᴴd / sᵢ) vᵢ, cut off after ``rank`` terms.

    Parameters
    ----------
    rank : int, "auto", "discrepancy", "gcv" or "lcurve"
        The default is "auto", or every term if ``filter_factors`` is given.
    filter_factors : array or function, optional
        The fᵢ for the leading singular values, or a function that gives them from s. Tikhonov's
        are ``lambda s: s**2 / (s**2 + mu)``. The default is 1.
    penalty : term
        With ``L2(W)`` the expansion is the generalised SVD of (G, W). What W leaves free is always
        kept, and does not count toward the rank.

    Returns
    -------
    Result

    References
    ----------
    Hansen (1998), Rank-Deficient and Discrete Ill-Posed Problems, chapter 3.

    Examples
    --------
    >>> import inverseops as iv
    >>> fit = iv.tsvd(iv.Diagonal([1, 4, 2]), [1, 1, 1], rank=2)
    >>> fit.model, fit.singular_values
    (array([0.  , 0.25, 0.5 ]), array([4., 2., 1.]))
    """
    stated = state(G, d, _SQUARES, penalty, None, options).at({None: 1.0})
    fit = partial(with_fitted_priors, partial(_filter, rank, filter_factors))
    return fit_and_report(fit, stated, read_control(options), "tsvd")


def _filter(rank: Any, filter_factors: Any, stated: Statement, control: Control) -> Solution:
    require_local(problem := stated.problem, "tsvd")
    require_able(TSVD, stated, control)
    require_rule(problem, rank if isinstance(rank, str) else "auto")
    if rank is None and filter_factors is not None and not callable(filter_factors):
        rank = min(np.size(filter_factors), *problem.forward.shape)
    tradeoff, said = None, list[Any]()
    if isinstance(rank, str) or (rank is None and filter_factors is None):
        with collecting() as said:
            expansion, count, tradeoff = _by_rule(problem, rank or "auto", control)
    else:
        count = problem.size * 2 if rank is None else _read_rank(rank, _real_shape(problem), 0)
        expansion = _descending(leading_expansion(problem, count))

    free = int(np.count_nonzero(np.isinf(expansion.power)))
    s = np.sqrt(expansion.power[free:])
    factors = np.zeros(len(s))
    count = min(count, len(s))
    factors[:count] = 1.0 if filter_factors is None else _read_factors(filter_factors, s[:count])
    name = f"{'truncated' if filter_factors is None else 'filtered'} expansion by {expansion.name}"
    # A filtered expansion minimises no J, so there is nothing to test.
    solution = filtered(expansion, np.append(np.ones(free), factors))
    history = [value_at(problem.misfit, problem.zeros()), 0.0]
    picard = np.abs(expansion.coefficients[free:])
    details = {"rank": count, "singular_values": s, "filter_factors": factors, "picard": picard}
    outcome = Outcome(problem, name, 0.0, solution, Status.CONVERGED, history)
    return evaluate(outcome, tradeoff=tradeoff, warnings=said, details=details)


def _by_rule(problem: Problem, rule: str, control: Control) -> tuple[Expansion, int, Tradeoff]:
    require_option(rule, RULES, "rank, if it is not a number,")
    with progress_bar("choosing the rank", control.progress) as advance:
        watched = replace(control, watch=lambda *_: advance())
        found = choose_for_quadratic(path_of(problem, watched), rule)
    choice, family = found.choice, found.family
    expansion, count = family.expansion, 16
    while expansion is None:  # Singular values are found until they are well past the Tikhonov cut.
        count *= 2
        expansion = leading_expansion(problem, count)
        if len(expansion.power) == count and expansion.power.min() > choice.mu / 10:
            expansion = None
    expansion = _descending(expansion)
    return expansion, *choose_rank(expansion, problem.data_size, rule, choice)


def leading_expansion(problem: Problem, count: int) -> Expansion:
    """An expansion with at least the ``count`` leading directions."""
    if (expansion := problem.expansion(sizes.MODERATE)) is not None:
        return expansion
    problem = problem.with_square_root()
    system = problem.system(problem.pieces(1.0))
    partly = damped(system) and _suits_krylov((problem.data_size, problem.size), count)
    found = Dense(system).expansion(problem.least_squares()[1], count if partly else None)
    if (root := problem.basis) is None:
        return found
    return replace(found, combine=lambda amounts: root._push(found.combine(amounts)))


def _descending(expansion: Expansion) -> Expansion:
    order = np.argsort(-expansion.power, kind="stable")
    undo = np.argsort(order)
    ordered = {name: getattr(expansion, name)[order] for name in ("power", "coefficients")}
    return replace(expansion, combine=lambda amounts: expansion.combine(amounts[undo]), **ordered)


def _suits_krylov(shape: tuple[int, int], count: int) -> bool:
    return not sizes.is_small(*shape, sizes.MODERATE / 2) and count < min(shape) // 4


def _real_shape(problem: Problem) -> tuple[int, int]:
    """The shape of G's matrix, in which a real-linear G has two rows for a complex datum."""
    unknowns, (data,) = spaces([problem.least_squares()[0]], problem.dtype)
    return data.size, unknowns.size


def _read_rank(rank: Any, shape: tuple[int, int], minimum: int) -> int:
    count = as_count(rank, "rank", minimum)
    if count > min(shape):
        raise ValueError(
            f"rank can be at most {min(shape)} for a {shape[0]} × {shape[1]} operator."
        )
    return count


def _read_factors(given: Any, s: Array) -> Array:
    factors = as_real_array(given(s.copy()) if callable(given) else given, "filter_factors")
    if factors.ndim != 1 or len(factors) < len(s):
        raise ValueError(
            f"filter_factors must hold one number for each of the {len(s)} singular values kept, "
            f"and has shape {factors.shape}."
        )
    return factors[: len(s)]
