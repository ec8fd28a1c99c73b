"""Each algorithm set up on a problem: its pieces, its preconditioner and its default limits."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core._arrays import Array, is_complex
from ..core._parts import Identity
from ..core._vectors import dot
from ..objective._coordinates import matrix, spaces
from ..objective._pieces import Box, Equality, Piece, stacked
from ..objective._problem import Problem
from ..objective._remote import GramPiece
from ._admm import admm
from ._cgls import cgls
from ._data_space import data_space_cg
from ._descent import steepest_descent
from ._driver import Iterate, Method, direct
from ._expansions import Expansion, fits_dense
from ._fista import fista
from ._gauges import ModelError, negligible_value
from ._inverses import DenseInverse, FewDataInverse, Inverse, SparseInverse, SpectralInverse
from ._irls import irls
from ._multipliers import multipliers
from ._pursuit import basis_pursuit, pursuit
from ._qr import least_squares
from ._quadratic import NormalEquations, Preconditioner, Quadratic, Squares
from ._separable import Separable, is_separable
from ._splits import Split

_MODEL_RTOL = 1e-6
_OBJECTIVE_RTOL = 2e-5
_EXACT_FIT_RTOL = 2e-6


def by_cgls(problem: Problem, mu: float, x: Array, precondition: Preconditioner | None) -> Method:
    name = "cgls" if precondition is None else "preconditioned cgls"
    iterates = cgls(*_quadratic(problem, mu, x), precondition)
    return Method(name, iterates, _MODEL_RTOL, _krylov_limit(problem))


def by_descent(
    problem: Problem, mu: float, x: Array, precondition: Preconditioner | None
) -> Method:
    iterates = steepest_descent(*_quadratic(problem, mu, x), precondition)
    return Method("steepest descent", iterates, _MODEL_RTOL, 50_000)


def by_data_space_cg(problem: Problem, mu: float) -> Method:
    assert problem.covariance is not None
    iterates = data_space_cg(*problem.least_squares(), problem.covariance, mu, problem.zeros())
    return Method(
        "conjugate gradients in data space", iterates, _MODEL_RTOL, _krylov_limit(problem)
    )


def by_qr(problem: Problem, mu: float) -> Method:
    pieces = problem.pieces(mu)

    def solve() -> Iterate:
        (A, b), penalty = problem.least_squares(), pieces[len(problem.misfit) :]
        operators = [A, stacked(penalty)] if penalty else [A]
        unknowns, images = spaces(operators, problem.dtype, is_complex(b))
        system = np.vstack([matrix(M, unknowns, s) for M, s in zip(operators, images, strict=True)])
        right = np.pad(images[0].flatten(b), (0, len(system) - images[0].size))
        solution = least_squares(system.astype(np.result_type(system, right), copy=False), right)
        value = float(np.linalg.norm(system @ solution - right) ** 2)
        return Iterate(unknowns.restore(solution), value)

    return direct("scaled QR", solve, _at_zero(problem))


def by_transform(problem: Problem, mu: float) -> Method | None:
    """A division, where every piece is diagonal in one basis."""
    pieces = problem.pieces(mu)
    if problem.remote is not None:
        return None
    inverse = SpectralInverse.exactly([piece.operator for piece in pieces], problem.dtype)
    if inverse is None:
        return None

    def solve() -> Iterate:
        A, b = problem.least_squares()
        right_side = A._pull(b)
        x = inverse.at([piece.weight for piece in pieces])(right_side)
        return Iterate(x, dot(b, b) - dot(right_side, x), notes={"rough objective": True})

    return direct(f"direct in the {inverse.basis} basis", solve, _at_zero(problem))


def by_filter(problem: Problem, mu: float, expansion: Expansion, factors: Array) -> Method:
    return direct(expansion.name, lambda: expansion.iterate(factors, mu), _at_zero(problem))


def by_fista(problem: Problem, mu: float, x: Array) -> Method:
    pieces, box = problem.pieces(mu), problem.box()
    bounds = box.loss if box is not None and isinstance(box.loss, Box) else None
    h = Separable([piece for piece in pieces if is_separable(piece)], bounds, problem.dtype)
    smooth = [piece for piece in pieces if not is_separable(piece)]
    return Method("fista", fista(smooth, h, x, problem.epsilon), _OBJECTIVE_RTOL, 50_000)


def by_irls(problem: Problem, mu: float, x: Array) -> Method:
    pieces = problem.pieces(mu)

    def general(x: Array) -> Iterator[Iterate]:
        return irls(pieces, x, _reweighted_inverse(problem, pieces), problem.epsilon)

    *rest, last = pieces
    if suits_pursuit(pieces[len(problem.misfit) :]) and all(piece.quadratic for piece in rest):
        iterates = pursuit(_as_one_square(problem), last, x, problem.epsilon, otherwise=general)
    else:
        iterates = general(x)
    return Method("irls", iterates, _OBJECTIVE_RTOL, 5000)


def by_admm(
    problem: Problem, mu: float, x: Array, earlier: Sequence[Split] | None = None
) -> Method:
    return _admm(problem, problem.pieces(mu), x, earlier)


def by_exact_fit(problem: Problem, x: Array) -> Method:
    """The least penalty subject to A x = b, from ``x``, the solution of least norm."""
    misfit, penalty = problem.misfit, problem.penalty
    if problem.is_quadratic():
        iterates = multipliers(misfit, penalty, x, best_inverse(problem, [*misfit, *penalty]))
        return Method("multipliers", iterates, 1e-8, 100)
    if problem.bounds is None and suits_pursuit(penalty):
        iterates = basis_pursuit(_as_one_square(problem), penalty[0], x, problem.epsilon)
        return Method("irls", iterates, _EXACT_FIT_RTOL, 5000)
    method = _admm(problem, [*(replace(p, loss=Equality()) for p in misfit), *penalty], x, None)
    return method._replace(rtol=_EXACT_FIT_RTOL)


def suits_pursuit(penalty: Sequence[Piece]) -> bool:
    return len(penalty) == 1 and penalty[0].plain and (penalty[0].loss._power or 2) < 2


def is_small(problem: Problem, pieces: Sequence[Piece], effort: float = 1.0) -> bool:
    """Whether the stacked matrix of these pieces is cheap to build and to factor."""
    rows = max(sum(piece.operator.shape[0] for piece in pieces), problem.size)
    return problem.remote is None and fits_dense(rows, problem.size, effort)


def has_few_data(problem: Problem, pieces: Sequence[Piece]) -> bool:
    everything = [*pieces, *filter(None, [problem.box()])]
    return problem.remote is None and FewDataInverse.of(everything, problem.dtype) is not None


def best_inverse(problem: Problem, pieces: Sequence[Piece], dense: bool = True) -> Inverse:
    """The best inverse of Σ weight · AᴴA on offer, for weights that are numbers."""
    operators = [piece.operator for piece in pieces]

    def choose() -> Inverse:
        if problem.remote is not None:
            return Inverse()
        exact = SpectralInverse.exactly(operators, problem.dtype)
        if exact is None and dense and is_small(problem, pieces):
            return DenseInverse(operators, problem.dtype)
        if exact is None and dense and (few := FewDataInverse.of(pieces, problem.dtype)):
            return few
        return exact or SpectralInverse.roughly(pieces, problem.dtype) or Inverse()

    return problem.cached((best_inverse, dense, len(pieces)), choose)


def _reweighted_inverse(problem: Problem, pieces: Sequence[Piece]) -> Inverse:
    """The same, for weights that vary from entry to entry."""
    small = is_small(problem, pieces, effort=0.05)
    if not small and all(piece.quadratic for piece in pieces[len(problem.misfit) :]):
        spectral = best_inverse(problem, pieces, dense=False)
        if isinstance(spectral, SpectralInverse) and spectral.basis != "identity":
            return spectral
    kind, operators = DenseInverse if small else SparseInverse, [p.operator for p in pieces]
    return problem.cached((kind, len(pieces)), lambda: kind(operators, problem.dtype))


def _admm(problem: Problem, pieces: Sequence[Piece], x: Array, earlier: Any) -> Method:
    ordered = sorted([*pieces, *filter(None, [problem.box()])], key=lambda p: not p.quadratic)
    iterates = admm(ordered, x, best_inverse(problem, ordered), problem.epsilon, earlier)
    return Method("admm", iterates, _OBJECTIVE_RTOL, 50_000)


def _quadratic(problem: Problem, mu: float, x: Array) -> tuple[Quadratic, ModelError]:
    first, *others = pieces = problem.pieces(mu)
    error = ModelError(problem.epsilon, negligible_value(pieces, problem.epsilon))
    if not isinstance(first, GramPiece):
        return Squares.of(pieces, x), error
    assert first.target is not None
    H = first.weight * first.operator + (stacked(others).gram if others else 0 * Identity(x.shape))
    c, constant = first.weight * first.target, first.weight * first.data_norm_squared
    return NormalEquations(H, c, constant, x), ModelError(problem.epsilon, 0.0)


def _as_one_square(problem: Problem) -> Piece:
    return Piece(problem.misfit[0].loss, 1.0, *problem.least_squares())


def _krylov_limit(problem: Problem) -> int:
    return min(max(50 * min(problem.size, problem.data_size), 2000), 20_000)


def _at_zero(problem: Problem) -> Iterate:
    value = sum(piece.value(piece.target) for piece in problem.misfit if piece.target is not None)
    return Iterate(problem.zeros(), value)
