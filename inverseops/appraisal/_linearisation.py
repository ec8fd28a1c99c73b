"""The least-squares problem that a result solves, or that stands in for it at the solution."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..core._algebra import Product
from ..core._arrays import Array, is_complex
from ..core._operator import Operator
from ..core._parts import Diagonal, Identity
from ..inversion._result import Result
from ..linalg._coordinates import Coordinates, space
from ..linalg._covariance import square_root
from ..linalg._factorisation import System
from ..linalg._select import Workspace
from ..objective._inputs import on_shapes
from ..objective._losses import L2
from ..objective._pieces import Piece, stacked
from ..objective._problem import Problem
from ..operators._sampling import Sampling
from ._activity import Activity
from ._spaces import RealMatrix

_STIFF = 1e4  # A tie this much stiffer than the rest of J holds its value to eight digits.


@dataclass(frozen=True)
class Gaussian:
    """‖A x − b‖² + ‖W x‖², or + xᴴC⁻¹x, for the model basis @ x. Every operator is a matrix."""

    A: Operator
    W: Operator | None = None
    C: Operator | None = None
    basis: Operator | None = None
    exact_fit: bool = False  # An exact fit is the limit in which the penalty's weight vanishes.
    # This holds the problem and mu, if they state just this Gaussian.
    fitted: tuple[Problem, float] | None = None

    def system(self) -> tuple[Workspace, System, float]:
        """With the mu at which it is this one's. The fit may have factored it already."""
        if self.fitted is not None:
            problem, mu = self.fitted
            return problem.workspace, problem.quadratic_system(mu > 0), mu or 1.0
        workspace, operators = Workspace(), [self.A, *filter(None, [self.W])]
        dtype = float if self.real else complex
        return workspace, workspace.system(operators, [1.0] * len(operators), 1, dtype, self.C), 1.0

    @property
    def penalised(self) -> bool:
        return self.W is not None or self.C is not None

    @property
    def real(self) -> bool:
        return not any(is_complex(M) for M in (self.A, self.W, self.C) if M is not None)

    def to_model(self, X: Operator) -> Operator:
        return X if self.basis is None else self.basis @ X

    def with_square_root(self) -> Gaussian | None:
        """C as the penalty ‖x‖² on the coefficients of its square root, if it has one."""
        if self.C is None:
            return self
        if (root := square_root(self.C)) is None:
            return None
        root = on_shapes(root, root.model_shape, self.A.model_shape)
        W = None if self.exact_fit else Identity(root.model_shape)
        return Gaussian(self.A @ root, W, None, self.to_model(root))


@dataclass(frozen=True)
class Linearisation:
    """A `Gaussian` and its ties to the user's problem: b = weighting @ whitening @ d."""

    gaussian: Gaussian
    forward: Operator
    whitening: Operator
    weighting: Operator
    models: Coordinates
    data: Coordinates
    real_linear: bool
    held: Array  # These cells stay where they are.
    prior_of_a_real_model: bool
    full_weight: float  # A datum that a robust misfit trusts has this weight.

    @property
    def share_of_a_part(self) -> tuple[float, float]:
        """The factors on H⁻¹ and on the noise's covariance, where sigma is known.

        sigma is the error of a complex datum as a whole, so each of its two parts has half the
        variance. A Prior on a real model keeps all of its own, and H⁻¹ is then an upper bound.
        """
        if not self.data.pairs:
            return 1.0, 1.0
        return 1.0 if self.prior_of_a_real_model else 0.5, 0.5


def unknowns_of(result: Result, problem: Problem) -> Array:
    x = problem.unknowns(result.model) if result._x is None else result._x
    assert x is not None
    return x


def linearise(result: Result, problem: Problem) -> Linearisation:
    x = result._x
    if x is None:
        x = result.model if problem.reference is None else result.model - problem.reference
    mu = 1.0 if result._exact_fit or result.rank is not None else result.mu
    G, penalty = problem.forward.inner, [p.times(mu) for p in problem.penalty if mu > 0]
    if is_complex(problem.forward) != is_complex(G):  # Only its products showed that G is complex.
        G = problem.forward
    whitened = problem.whitening._push(np.asarray(result.residual))
    weighting, full = _misfit_weighting(problem, whitened, result._exact_fit)
    A = weighting @ problem.whitening @ G
    active = Activity(result, problem, A, penalty)
    held, basis = active.held(x), problem.basis
    penalty = [piece.reweighted(x) for piece in penalty] + active.ties(_STIFF)
    if held.any():
        basis, penalty = _holding(held, basis, penalty, A)
    elif basis is None and result.rank is None:
        basis, penalty = _without_cell_weights(penalty)
    plain = all(piece.plain for piece in penalty)
    W = None if not penalty or (plain and result._exact_fit) else stacked(penalty)
    C = problem.covariance / mu if problem.covariance is not None and mu > 0 else None
    A = A if basis is None else A @ basis

    real_linear = A.real_linear or (W is not None and W.real_linear)
    models = space(G.model_shape, is_complex(problem), real_linear)
    data = space(G.data_shape, is_complex(whitened), real_linear)
    unknowns = space(A.model_shape, is_complex(problem), real_linear)

    def image(M: Operator, source: Coordinates) -> Coordinates:
        complex_values = not M._real_data and (is_complex(source) or is_complex(M))
        return space(M.data_shape, complex_values, real_linear)

    def as_matrix(M: Operator, source: Coordinates, target: Coordinates | None = None) -> Operator:
        target = target or image(M, source)
        changes = source.pairs or target.pairs or M.real_linear
        return RealMatrix(M, source, target) if changes else M

    altered = real_linear or basis is not None or result._exact_fit or result.rank is not None
    as_fitted = problem.is_quadratic(mu) and is_complex(A) == is_complex(problem) and not altered
    gaussian = Gaussian(
        as_matrix(A, unknowns, image(weighting, data)),
        W and as_matrix(W, unknowns),
        C and as_matrix(C, unknowns),
        basis and as_matrix(basis, unknowns, models),
        result._exact_fit,
        (problem, mu) if as_fitted else None,
    )
    real_prior = not models.pairs and (problem.covariance or problem.basis) is not None
    T, Q = (as_matrix(M, data) for M in (problem.whitening, weighting))
    G = as_matrix(G, models, data)
    return Linearisation(gaussian, G, T, Q, models, data, real_linear, held, real_prior, full)


def _misfit_weighting(problem: Problem, whitened: Array, exact_fit: bool) -> tuple[Operator, float]:
    pieces, full_weight = [], 0.0
    for term in problem.misfit_terms:
        piece, largest = term, 1.0
        if not (term.quadratic or exact_fit):
            weights = term.loss._trusts(term.residual(-whitened), problem.errors_known)
            piece, largest = term.squared(weights), float(weights.max())
        pieces.append(piece)
        full_weight += term.weight * largest
    return stacked(pieces), full_weight


def _without_cell_weights(penalty: list[Piece]) -> tuple[Operator | None, list[Piece]]:
    """For ``L2(Gradient @ Diagonal(w))``, the unknowns w·m, whose penalty has a spectrum."""
    chains = [
        p.operator._operands if type(p.operator) is Product else (p.operator,) for p in penalty
    ]
    last = chains[0][-1] if any(len(chain) > 1 for chain in chains) else None
    if not isinstance(last, Diagonal) or is_complex(last) or not last.weights.all():
        return None, penalty
    shape = last.model_shape
    if any(
        c[-1] is not last or p.operator.model_shape != shape
        for c, p in zip(chains, penalty, strict=True)
    ):
        return None, penalty
    bare = (
        functools.reduce(Operator.__matmul__, [*chain[:-1], Identity(shape)]) for chain in chains
    )
    return Diagonal(1 / last.weights.astype(float)), [
        replace(p, operator=W) for p, W in zip(penalty, bare, strict=True)
    ]


def _holding(
    held: Array, basis: Operator | None, penalty: list[Piece], A: Operator
) -> tuple[Operator, list[Piece]]:
    """A basis and a penalty under which the ``held`` cells cannot move."""
    # The cells are no subset of the unknowns, so a stiff penalty ties them down.
    if basis is not None:
        tie = Sampling(held.shape, held) @ basis
        stiffness = _STIFF * max((A @ basis).norm(), 1.0) / (tie.norm() or 1.0)
        return Diagonal(~held) @ basis, [*penalty, Piece(L2(), stiffness**2, tie)]
    if held.all():
        return 0 * Sampling(held.shape, np.arange(held.size).reshape(held.shape) == 0).H, []
    free = Sampling(held.shape, ~held).H

    def restricted(piece: Piece) -> Piece:
        if (power := piece.operator._gram_spectrum("identity")) is None:
            return replace(piece, operator=piece.operator @ free)
        return replace(piece, operator=Diagonal(np.sqrt(np.broadcast_to(power, held.shape)[~held])))

    return free, [restricted(piece) for piece in penalty]
