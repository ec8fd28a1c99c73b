"""From a statement with one data set and a linear G to the pieces that the algorithms see."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..core._arrays import at_precision, dtype_at_precision, is_complex
from ..core._operator import Operator
from ..core._parts import Identity, RealPart
from ..core._shapes import Shape
from ..core._stacks import BlockDiagonal
from ..linalg._covariance import PRIOR, require_covariance, require_size
from ..linalg._scaling import equilibrated
from ._blocks import Blocks, Summand
from ._inputs import on_shapes
from ._losses import L2
from ._pieces import Piece
from ._problem import Problem, require_square_root
from ._refusals import require_meaning
from ._remote import GramPiece

_SINGLE_PAYS = 1e6  # Below this many data × unknowns, double precision takes no longer.
_AS_STATED = "forward data remote offset whitening errors_known reference fitted_means bounds"


def assemble(stated: Any) -> Problem:
    """``stated`` is a `Statement`."""
    forward, shape = stated.forward, stated.forward.model_shape
    precision = stated.precision if stated.data is None else stated.data.dtype
    dtype = _model_dtype(stated, precision)
    require_meaning(stated, dtype)
    whole = [prior for prior in stated.priors if prior.block is None]
    small = math.prod(forward.shape) < _SINGLE_PAYS
    problem = Problem(
        **{name: getattr(stated, name) for name in _AS_STATED.split()},
        shape=shape,
        dtype=dtype_at_precision(dtype, float) if small else dtype,
        precision=precision,
        misfit=(),
        penalty=tuple(_matched(piece, dtype) for piece in stated.penalty),
        misfit_terms=misfit_terms(stated),
        covariance=_covariance(whole[0], shape) if whole else None,
    )
    problem = replace(problem, misfit=tuple(_matched(p, dtype) for p in _misfit_pieces(problem)))
    if stated.constraints:
        system = problem.system(problem.misfit)
        curvatures = equilibrated(system.diagonal(system.weights, light=True))
        problem = replace(
            problem, constraints=tuple(c.scaled(curvatures) for c in stated.constraints)
        )
    if stated.priors and not whole:
        return _with_block_priors(problem, stated.priors)
    return problem if problem.is_quadratic() and not problem.penalty else problem.with_square_root()


def misfit_terms(stated: Any) -> tuple[Piece, ...]:
    """The misfit as pieces on the whitened residual, with each loss given its own data."""
    pieces = []
    for weight, loss, block in stated.misfit:
        given = loss._given(block.selection()._push(stated.data) if block else stated.data)
        pieces.append(Summand(weight, given, block).piece(stated.forward.data_shape, "d"))
    return tuple(pieces)


def _misfit_pieces(problem: Problem) -> list[Piece]:
    G, terms, remote = problem.forward, problem.misfit_terms, problem.remote
    if remote is not None:
        model = np.zeros(G.model_shape) if problem.reference is None else problem.reference
        value, right_side = remote.misfit(at_precision(model, float))
        gram = G.sharing_tally(remote.gram, 2)
        return [GramPiece(L2(), terms[0].weight, gram, right_side, data_norm_squared=value)]
    A = problem.whitening @ G
    return [
        Piece(term.loss, term.weight, A if term.plain else term.operator @ A, b, term.block)
        for term, b in zip(terms, problem.targets(problem.data), strict=True)
    ]


def _with_block_priors(problem: Problem, priors: list[Summand]) -> Problem:
    """Each block with a Prior is solved for by the coefficients of its square root."""
    shapes = Blocks(problem.forward.inner, "model").shapes
    roots: dict[Any, Operator] = {name: Identity(shape) for name, shape in shapes.items()}
    roots |= {p.name: require_square_root(_covariance(p, shapes[p.name])) for p in priors}
    basis = BlockDiagonal(roots)
    blocks = {block.name: block for block, _ in Blocks(basis, "model").each({}, "penalty")}
    parts = [(p.name, p.loss, p.weight, p.on_block @ roots[p.name]) for p in problem.penalty]
    parts += [(p.name, L2(), 1.0, Identity(roots[p.name].model_shape)) for p in priors]
    pieces = (Piece.on(blocks[name], loss, weight, W) for name, loss, weight, W in parts)
    return problem.in_basis(basis, [_matched(piece.padded(), problem.dtype) for piece in pieces])


def _covariance(prior: Summand, shape: Shape) -> Operator:
    require_size(C := prior.term._covariance, shape, PRIOR, "the model")
    require_covariance(C, PRIOR)
    return on_shapes(C, shape, shape) / prior.weight


def _model_dtype(stated: Any, precision: np.dtype[Any]) -> np.dtype[Any]:
    """Complex if the data, G, the reference or a Prior are, unless G asks for a real model."""
    others = [stated.reference, stated.whitening, *(p.term._covariance for p in stated.priors)]
    complex_others = any(
        other is not None and is_complex(other) and not getattr(other, "_real_data", False)
        for other in others
    )
    if stated.forward._real_model:
        if complex_others:
            raise TypeError("G takes a real model, so the reference and a Prior must be real too.")
        return dtype_at_precision(float, precision)
    complex_model = complex_others or is_complex(stated.forward) or precision.kind == "c"
    return dtype_at_precision(complex if complex_model else float, precision)


def _matched(piece: Piece, dtype: np.dtype[Any]) -> Piece:
    """The piece with an adjoint that returns x's type, and a target of its residual's type."""
    A, target = piece.operator, piece.target
    if dtype.kind == "c" and A._refuses_complex:
        raise TypeError(f"{piece.loss!r} takes a real model, and this problem's is complex.")
    complex_residual = not A._real_data and (dtype.kind == "c" or is_complex(A))
    if dtype.kind != "c" and is_complex(A) and not A._real_model:
        A = A @ RealPart(A.model_shape)
    if target is not None and complex_residual:
        target = target.astype(dtype_at_precision(complex, target.dtype), copy=False)
    unchanged = A is piece.operator and target is piece.target
    return piece if unchanged else replace(piece, operator=A, target=target)
