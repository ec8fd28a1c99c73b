"""Each algorithm set up on a problem: its pieces, its factors and its default limit."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..core._arrays import Array, at_precision, is_complex
from ..core._matrix import Matrix
from ..linalg import _sizes as sizes
from ..linalg._cg import Map
from ..linalg._data_space import DataSpace, LocalRows
from ..linalg._dense import Dense
from ..linalg._factorisation import Expansion, Factorisation, stack
from ..linalg._lanczos import golub_kahan, quadrature, two_norm
from ..linalg._preconditioner import Preconditioner
from ..linalg._scaling import UNEVEN, equilibrated, typical
from ..linalg._select import Purpose
from ..linalg._sparse import Sparse
from ..linalg._vecchia import PointData
from ..objective._inputs import on_shapes
from ..objective._pieces import Box, Piece, stacked, summed
from ..objective._problem import Problem
from ..operators._sampling import Sampling
from ._active_set import Breakpoints, active_set
from ._admm import admm
from ._columns import Columns, SparseColumns
from ._dual import differences_in
from ._fista import fista
from ._irls import irls
from ._iterate import Iterate, Method
from ._least_squares import conjugate_gradients, in_data_space, normal_equations, steepest_descent
from ._newton import newton
from ._pursuit import basis_pursuit, pursuit
from ._separable import Separable, is_separable
from ._variation import StiffVariation, Variation, denoising
from ._working_set import working_set

# The default limit depends on an iteration's cost: a few products, an inner solve, or several.
_STEPS, _PASSES, _NEWTON_PASSES, _ROUNDS = 50_000, 5000, 60, 25
_STEPS_PER_ROOT = 7  # Six digits take this many steps for each root of the condition number.
# This many columns of K are made from the covariance function and factored in one product's time.
_LOCAL_SPEED = 8


def by_cgls(problem: Problem, mu: float, start: Iterate, M: Map | None = None) -> Method:
    algorithm = normal_equations if problem.remote else conjugate_gradients
    iterates = algorithm(problem.pieces(mu), start.x.copy(), M, problem.epsilon)
    name = "cgls" if M is None else "preconditioned cgls"
    return Method(name, iterates, sizes.krylov_limit(min(problem.forward.shape)), M is not None)


def by_descent(problem: Problem, mu: float, start: Iterate, M: Map | None = None) -> Method:
    iterates = steepest_descent(problem.pieces(mu), start.x.copy(), M, problem.epsilon)
    return Method("steepest descent", iterates, _STEPS, M is not None)


def by_scaled_cgls(problem: Problem, mu: float, start: Iterate) -> Method:
    """With the best preconditioner that needs no factorisation."""
    factors = problem.factorise("solve", 0, mu > 0)
    return by_cgls(problem, mu, start, factors.inverse(factors.system.at(mu)))


def by_factors(
    problem: Problem, mu: float, start: Iterate, max_factor_size: float
) -> Method | None:
    """A direct solve, or else CGLS on factors that need refining."""
    factors = problem.factorise("solve", max_factor_size, mu > 0)
    if isinstance(factors, Sparse) and factors.inverse(factors.system.at(mu)) and factors.doubtful:
        factors = problem.factorise("solve", max(max_factor_size, sizes.MODERATE), mu > 0)
    if type(factors) is Preconditioner and not factors.few_data:
        return None
    if not factors.direct or (start.direct and problem is problem.in_double()):
        method = by_cgls(problem, mu, start, factors.inverse(factors.system.at(mu)))
        return method._replace(name=f"cgls on {factors.name}", leaves_range=not factors.direct)
    b = problem.least_squares()[1]
    return _direct(factors.name, problem, lambda: Iterate(factors.solve(b, mu), 0.0))


def by_spectrum(
    problem: Problem, mu: float, start: Iterate, max_factor_size: float
) -> Method | None:
    """By filter factors. At mu = 0 it gives the least penalty among the best fits."""
    if (expansion := problem.expansion(max_factor_size)) is None:
        return None
    return _direct(expansion.name, problem, lambda: filtered(expansion, expansion.tikhonov(mu)))


def filtered(expansion: Expansion, filters: Array) -> Iterate:
    x, penalty = expansion.solution(filters), expansion.penalty(filters)
    return Iterate(x, 0.0, penalty=penalty, direct=True)


def by_data_space(
    problem: Problem, mu: float, start: Iterate, max_factor_size: float
) -> Method | None:
    """CG, on exact factors if ``max_factor_size`` affords them, or else on the data's scales."""
    assert problem.covariance is not None
    A, b = problem.least_squares()
    factors, M = problem.factorise("solve", max_factor_size), None
    if isinstance(factors, DataSpace):
        M = factors.data_inverse(mu)
    elif max_factor_size > sizes.FREE:
        return None
    elif b.size > sizes.MODERATE and (points := PointData.of(A, problem.covariance)):
        M = on_shapes(points.inverse(problem.covariance, mu), b.shape, b.shape)._push
    elif len(problem.misfit) == 1 and (shares := factors.system.blocks[0].heavy_rows[0]).ndim:
        M = at_precision(shares, b.dtype).__mul__
    iterates = in_data_space(A, b, problem.covariance, mu, start, M)
    limit = sizes.krylov_limit(min(problem.forward.shape))
    return Method("conjugate gradients in data space", iterates, limit)


def factors_pay(problem: Problem, mu: float) -> bool:
    """Under a Prior: whether CG's usual bound on its steps exceeds the cost of K, in products."""
    assert problem.covariance is not None
    (A, b), C = problem.least_squares(), problem.covariance
    if b.size > sizes.MODERATE and PointData.of(A, C):
        return False  # Vecchia's inverse leaves a few dozen steps, whatever the condition number.
    largest = quadrature([*itertools.islice(golub_kahan(A, b, C), 3)])[0].max(initial=0)
    cost = b.size / (_LOCAL_SPEED if b.size <= 2 * sizes.LONG and LocalRows.of(A, C) else 1)
    return bool(_STEPS_PER_ROOT**2 * largest > cost**2 * mu)


def by_fista(problem: Problem, mu: float, start: Iterate, scaled: bool = False) -> Method:
    pieces = problem.all_pieces(mu)
    f = [piece for piece in pieces if not is_separable(piece)]
    h = Separable([piece for piece in pieces if is_separable(piece)], start.x.dtype)
    metric: Any = (
        equilibrated(_curvatures(problem, pieces)) if scaled and not problem.remote else 1.0
    )
    metric = at_precision(metric / np.max(metric), problem.dtype) if np.ndim(metric) else 1.0
    return Method("fista", fista(f, h, start.x.copy(), problem.epsilon, metric), _STEPS, scaled)


def by_scaled_gradient(problem: Problem, mu: float, start: Iterate) -> Method:
    """FISTA for counts, in the metric of a separable bound on their curvature (De Pierro, 1995)."""
    pieces, x, ones = problem.all_pieces(mu), start.x.copy(), np.ones(problem.shape, problem.dtype)
    f, h = (
        [p for p in pieces if not is_separable(p)],
        Separable([*filter(is_separable, pieces)], x.dtype),
    )
    parts = (p.normal(p.weight * p.loss._usual_curvatures(p.residual(x)), ones) for p in f)
    metric = at_precision(np.abs(summed(parts)), problem.dtype)
    metric = np.maximum(metric / (metric.max() or 1), 1e-6)
    return Method("scaled fista", fista(f, h, x, problem.epsilon, metric), _STEPS, True)


def by_variation(problem: Problem, mu: float, start: Iterate, rtol: float) -> Method:
    """FISTA for smooth terms and one total variation."""
    pieces, x = problem.pieces(mu), start.x.copy()
    f, box = [p for p in pieces if p.loss._smooth], problem.box.loss if problem.box else Box()
    assert isinstance(box, Box)
    h = Variation(*(arguments := (problem.all_pieces(mu), box, start, rtol)))
    power = problem.system(f).blocks[0].spectrum("identity")
    if (block := _variation_in(pieces).block) is not None:  # type: ignore[union-attr]
        metric = _block_metric(problem, f, block.span)
        return Method("nested fista", fista(f, h, x, problem.epsilon, metric), _STEPS, cost=2)
    if len(f) == 1 and f[0].quadratic and power is not None and power.size == 1 and power.all():
        return Method("dual projection", denoising(f[0], power.item(), h, x), _STEPS, cost=2)
    if len(f) == 1 and (modes := problem.leading_modes):
        L = f[0].weight * (f[0].loss._curvature or 0) * modes.level
        iterates = fista(f, StiffVariation(modes, *arguments), x, problem.epsilon, L=L)
        return Method("preconditioned fista", iterates, _STEPS, cost=2)
    return Method("nested fista", fista(f, h, x, problem.epsilon), _STEPS, cost=2)


def _variation_in(pieces: Sequence[Piece]) -> Piece | None:
    """The one total variation, if all else is smooth or acts on the cells of other blocks alone."""
    rough = [piece for piece in pieces if piece.loss._curvature is None]
    found = next((piece for piece in rough if differences_in(piece)), None)
    apart = (p is found or (is_separable(p) and found and p.name != found.name) for p in rough)
    return found if all(apart) else None


def _block_metric(problem: Problem, smooth: Sequence[Piece], span: slice) -> Array:
    """The curvature along each unknown outside the span, relative to the greatest within it."""
    weights = [piece.weight * (piece.loss._curvature or 0) for piece in smooth]
    system, inside = problem.system(smooth, weighted=False), np.zeros(problem.shape, bool)
    inside[span] = True
    within = stack(system.operators, weights) @ Sampling(inside.shape, inside).H
    greatest = two_norm(within, 0.1) ** 2
    metric = np.where(inside, 0, system.diagonal(weights) / (greatest or 1.0))
    return at_precision(np.where(metric > 0, metric, 1.0), problem.dtype)


def _curvatures(problem: Problem, pieces: Sequence[Piece]) -> Array:
    """Of the smooth pieces, along each unknown."""
    weights = [0.0 if is_separable(p) else p.weight * (p.loss._curvature or 0) for p in pieces]
    return problem.system(pieces, weighted=False).diagonal(weights)


def by_irls(
    problem: Problem, mu: float, start: Iterate, max_factor_size: float = sizes.QUICK
) -> Method:
    pieces, epsilon, x = problem.pieces(mu), problem.epsilon, start.x.copy()

    def general(x: Array) -> Iterator[Iterate]:
        return irls(pieces, x, _factors(problem, pieces, "reweight", max_factor_size), epsilon)

    misfit, penalty = pieces[: len(problem.misfit)], pieces[len(problem.misfit) :]
    if suits_pursuit(penalty) and (problem.exact_fit or all(p.quadratic for p in misfit)):
        whole = Piece(misfit[0].loss, 1.0, *problem.least_squares())
        if problem.exact_fit:
            return Method("irls", basis_pursuit(whole, penalty[0], x, epsilon), _PASSES, cost=10)
        return Method("irls", pursuit(whole, penalty[0], x, epsilon, general), _PASSES, cost=10)
    return Method("irls", general(x), _PASSES, cost=10)


def by_admm(
    problem: Problem,
    mu: float,
    start: Iterate,
    if_factored: bool = False,
    max_factor_size: float = sizes.MODERATE,
) -> Method | None:
    pieces = problem.all_pieces(mu)
    factors = _factors(problem, pieces, "retune", max_factor_size)
    if if_factored and not (factors.exact or getattr(factors, "few_data", False)):
        return None
    return Method("admm", admm(pieces, start, factors), _STEPS)


def by_newton(problem: Problem, mu: float, start: Iterate, max_factor_size: float) -> Method | None:
    """With exact factors, if ``max_factor_size`` affords them; at 0, by products alone."""
    problem = problem.in_double()
    pieces, start = problem.all_pieces(mu), start._replace(x=at_precision(start.x, float))
    if not all(piece.loss._differentiable for piece in pieces):
        return None
    factors = _factors(problem, pieces, "reweight", max_factor_size)
    if max_factor_size and not factors.exact:
        return None
    return Method("semismooth Newton", newton(pieces, start, factors), _NEWTON_PASSES, cost=1000)


def by_active_set(problem: Problem, mu: float, start: Iterate) -> Method | None:
    problem = problem.in_double()
    squares = [piece for piece in problem.pieces(mu) if piece.quadratic]
    rest = [piece for piece in problem.all_pieces(mu) if not piece.quadratic]
    rows = sum(piece.operator.shape[0] for piece in squares)
    if is_complex(problem) or not all(map(is_separable, rest)):
        return None
    limit = sizes.MODERATE if is_explicit(problem) else sizes.QUICK
    if min(rows, problem.size) > sizes.QUICK or not sizes.is_small(rows, problem.size, limit):
        return None

    def solve() -> Iterate:
        factors, b = Dense(problem.system(squares)), problem.least_squares()[1]
        _, l1, lower, upper = Separable(rest, problem.dtype).arrays(problem.shape)
        if not l1.any():  # Bounds that never bind must not change which minimum is found.
            x = factors.solve(b, 1.0)
            if ((lower <= x.ravel()) & (x.ravel() <= upper)).all():
                return Iterate(x, 0.0)
        A, x = factors.stacked(factors.system.weights), at_precision(start.x, float).ravel()
        x = active_set(A, factors.right_side(b), l1, lower, upper, x)
        return Iterate(x.reshape(problem.shape), 0.0)

    return _direct("active set", problem, solve)


def by_working_set(
    problem: Problem, mu: float, start: Iterate, rtol: float, spent: float = 0
) -> Method | None:
    """``spent`` is the steps taken so far, which the columns may cost again."""
    problem = problem.in_double()
    pieces, x = problem.all_pieces(mu), at_precision(start.x, float)
    squares = [piece for piece in pieces if not is_separable(piece)]
    if is_complex(problem) or not all(p.quadratic and not is_complex(p.operator) for p in squares):
        return None
    l2, l1, *box = Separable([*filter(is_separable, pieces)], x.dtype).arrays(x.shape)
    A, h = stacked(squares), Breakpoints(l1 / 2, *box)
    held: Any = start.warm
    if not (isinstance(held, Columns) and held.A is A):
        held = Columns.of(A, problem.system(squares)) if problem.stored else Columns(A, A)
    most = _columns_that_pay(held.top.shape[0], problem, spent)
    if spent and l1.any() and problem.size > sizes.MODERATE:
        sparse = SparseColumns.most(A, spent * problem.system(squares).step_seconds)
        held, most = (SparseColumns(A), sparse) if sparse > 2 * most else (held, most)
    if np.count_nonzero(~h.corners(np.clip(x.ravel(), *box))) >= most:
        return None
    b = problem.least_squares()[1].ravel()
    iterates = working_set(held, np.append(b, np.zeros(A.shape[0] - b.size)), l2, h, x, most, rtol)
    return Method("working set", iterates, _ROUNDS, cost=10, tentative=True)


def _columns_that_pay(rows: int, problem: Problem, spent: float) -> int:
    most = min(sizes.MODERATE, sizes.MOST_ENTRIES / rows)
    if not problem.stored:  # Each column costs a product, which may be far cheaper than a Gram.
        most = min(most, (2 * sizes.MODERATE**3 / rows) ** 0.5) * (spent > sizes.LIKELY_STEPS)
    return int(most)


def suits_pursuit(penalty: Sequence[Piece]) -> bool:
    return len(penalty) == 1 and penalty[0].plain and (penalty[0].loss._power or 2) < 2


def suits_variation(problem: Problem, pieces: Sequence[Piece]) -> bool:
    """Along a line, or on few cells, ADMM has exact factors at little cost, and is the quicker.
    So it is where the data see a few cells far better than the rest, which would set the step."""
    if problem.constraints or (piece := _variation_in(pieces)) is None:
        return False
    if problem.basis and problem.bounds:
        return False
    D: Any = differences_in(piece)
    lengths = [D.model_shape[axis] for axis in D._axes]
    if D.shape[1] <= sizes.MODERATE or math.prod(lengths) == max(lengths):
        return False
    curvatures = _curvatures(problem, pieces)
    if piece.block is not None:
        curvatures = np.broadcast_to(curvatures, problem.shape)[piece.block.span]
    return bool(curvatures.max() <= UNEVEN * typical(curvatures))


def is_explicit(problem: Problem) -> bool:
    """Whether G holds a matrix, so that having its entries costs no products worth counting."""
    return any(type(node) is Matrix for node in problem.forward._all_nodes())


def _factors(
    problem: Problem, pieces: Sequence[Piece], purpose: Purpose, max_factor_size: float
) -> Factorisation:
    return problem.factors_of(problem.system(pieces, weighted=False), purpose, max_factor_size)


def _direct(name: str, problem: Problem, solve: Callable[[], Iterate]) -> Method:
    """A method of one iteration, whose J is left for the test of optimality to find."""

    def iterates() -> Iterator[Iterate]:
        targets = [(p, p.target) for p in problem.misfit if p.target is not None]
        yield Iterate(problem.zeros(), sum(piece.value(target) for piece, target in targets))
        yield solve()._replace(direct=True)

    return Method(name, iterates())
