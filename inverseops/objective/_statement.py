"""From what the user passed to a `Problem`, or to an error that says what is wrong."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..core._arrays import Array, at_precision, dtype_at_precision, is_complex
from ..core._dottest import require_adjoint
from ..core._foreign import as_operator
from ..core._operator import Operator
from ..core._parts import Identity, RealPart
from ..core._shapes import Shape
from ..core._stacks import BlockDiagonal
from ..linalg._covariance import PRIOR, require_covariance, require_size
from ._blocks import Blocks
from ._constraints import read_constraints
from ._counted import Counted
from ._inputs import on_shapes, read_bounds, read_data, read_model, read_whitening
from ._losses import L2
from ._pieces import Piece
from ._problem import Problem, require_square_root
from ._remote import GramPiece, RemoteData
from ._terms import Loss, Prior, Term, summands_of

Summands = list[tuple[float, Any]]

_SINGLE_PAYS = 1e6  # data × unknowns; below it, double precision takes no longer


def state_problem(
    G: Any,
    d: Any,
    *,
    misfit: Term,
    penalty: Term,
    sigma: Any = None,
    data_covariance: Any = None,
    reference: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    check_adjoint: bool = True,
) -> Problem:
    forward = Counted.of(as_operator(G), check_adjoint)
    shape = forward.model_shape
    misfits, penalties = summands_of(misfit, "misfit"), summands_of(penalty, "penalty")
    if not misfits or any(isinstance(term, Prior) for _, term in misfits):
        raise ValueError(
            f"{misfit!r} cannot be a misfit. Use a term such as L2(); for correlated errors, pass "
            "data_covariance."
        )
    _require_roles(misfits, penalties, sigma, data_covariance)
    on_blocks = [(w, term) for w, term in penalties if isinstance(term, Prior) and term._part]
    covariance = None if on_blocks else _prior_covariance(penalties, shape)

    remote = getattr(forward.inner, "_remote_data", lambda d, sigma: None)(d, sigma)
    if remote is None:
        data = read_data(forward, d)
        whitening = read_whitening(sigma, data_covariance, forward.data_shape)
    else:
        _require_plain_misfit(misfits, data_covariance, covariance)
        data, whitening = None, Identity(forward.data_shape)
    precision = (data if remote is None else remote).dtype  # type: ignore[union-attr]
    offset = read_model(reference, shape, "reference", precision)
    box = read_bounds(bounds, shape, precision)

    if check_adjoint:
        weightings = [term._operator for _, term in misfits + penalties if isinstance(term, Loss)]
        for operator in filter(None, weightings):
            require_adjoint(operator)

    working = precision if math.prod(forward.shape) >= _SINGLE_PAYS else np.dtype(float)
    pieces: tuple[Piece, ...]
    if remote is not None:
        pieces = (_remote_piece(forward, remote, misfits[0][0], offset),)
    else:
        assert data is not None
        misfits = [
            (
                weight,
                term._given(data if term._part is None else term._part.selection()._push(data)),
            )
            for weight, term in misfits
        ]
        left_over = at_precision(data, working)
        if offset is not None:
            left_over = left_over - forward._push(at_precision(offset, working))
        whitened = whitening @ forward, whitening._push(left_over)
        pieces = tuple(_misfit_piece(weight, term, *whitened) for weight, term in misfits)
    dtype = _model_dtype(forward, precision, [offset, covariance, whitening])
    dtype = dtype_at_precision(dtype, working)
    limits = read_constraints(constraints, shape, box, check_adjoint)
    if dtype.kind == "c" and (box is not None or limits or any(t._own_errors for _, t in misfits)):
        subject = "Bounds" if box else "Constraints" if limits else "Counts"
        raise ValueError(
            f"{subject} need a real model, and this one is complex. For a real model behind "
            "complex data, solve with G @ RealPart(G.model_shape)."
        )
    problem = Problem(
        forward,
        data,
        whitening,
        errors_known=sigma is not None or data_covariance is not None or misfits[0][1]._own_errors,
        shape=shape,
        dtype=dtype,
        precision=precision,
        misfit=tuple(matched(piece, dtype) for piece in pieces),
        penalty=tuple(
            matched(_penalty_piece(weight, term, shape), dtype)
            for weight, term in penalties
            if isinstance(term, Loss)
        ),
        misfit_terms=tuple(misfits),
        reference=offset,
        bounds=box,
        constraints=limits,
        covariance=covariance,
        remote=remote,
    )
    if on_blocks:
        return _with_block_priors(problem, on_blocks)
    return problem if problem.is_quadratic() and not problem.penalty else problem.with_square_root()


def _require_roles(misfits: Summands, penalties: Summands, *errors: Any) -> None:
    for _, term in penalties:
        if term._own_errors:
            raise ValueError(f"{term!r} is a misfit, and cannot be a penalty.")
    for _, term in misfits:
        if (
            term._own_errors
            and term._part is None
            and (len(misfits) > 1 or any(e is not None for e in errors))
        ):
            raise ValueError(
                "Counts carry their own errors, so Poisson takes no sigma or data_covariance, and "
                "adds to no other misfit. For mixed data, name the blocks of a VStack."
            )
        if term._opaque:
            raise ValueError("Proximal is a penalty. As a misfit, use L2, L1, Huber or Poisson.")


def _with_block_priors(problem: Problem, priors: Summands) -> Problem:
    """Each block with a Prior is solved for by the coefficients of its square root."""
    roots, name_of = {}, lambda term: term._part.name
    for weight, term in priors:
        if type(term) is not Prior or name_of(term) in roots:
            raise ValueError(
                f"The block {name_of(term)!r} can have one Prior, with all of its parameters: "
                "Prior(MaternCovariance(grid, std, length)). mu='auto' then finds its scale."
            )
        assert term._part is not None
        C = _prior_covariance([(weight, term)], term._part.shape)
        roots[name_of(term)] = require_square_root(C)
    shapes = Blocks(problem.forward.inner, "model").shapes
    basis = BlockDiagonal({name: roots.get(name) or Identity(s) for name, s in shapes.items()})
    on_roots: Any = Blocks(basis, "model").term(dict.fromkeys(roots, L2()), "penalty")._summands()
    for _, term in on_roots:
        term._of_prior = True
    return problem.in_basis(basis, [_penalty_piece(w, t, basis.model_shape) for w, t in on_roots])


def _prior_covariance(penalties: list[tuple[float, Any]], shape: Shape) -> Operator | None:
    priors = [(weight, term._covariance) for weight, term in penalties if isinstance(term, Prior)]
    if len(priors) > 1:
        raise ValueError("A penalty can hold one Prior. For a sum of fields, use Prior(C1 + C2).")
    for weight, C in priors:
        require_size(C, shape, PRIOR, "the model")
        require_covariance(C, PRIOR)
        return on_shapes(C, shape, shape) / weight
    return None


def _misfit_piece(weight: float, loss: Loss, A: Operator, b: Array) -> Piece:
    W = loss._placed_on(A.data_shape, "d")
    if W is None:
        return Piece(loss, weight, A, b)
    W = on_shapes(W, A.data_shape)
    return Piece(loss, weight, W @ A, W._push(b))


def _penalty_piece(weight: float, loss: Loss, shape: Shape) -> Piece:
    W = loss._placed_on(shape, "the model")
    return Piece(loss, weight, Identity(shape) if W is None else on_shapes(W, shape))


def _model_dtype(G: Operator, precision: np.dtype[Any], others: list[Any]) -> np.dtype[Any]:
    """Complex if the data, G, the reference or a Prior are, unless G asks for a real model."""
    complex_others = any(
        other is not None and is_complex(other) and not getattr(other, "_real_data", False)
        for other in others
    )
    if G._real_model:
        if complex_others:
            raise TypeError("G takes a real model, so the reference and a Prior must be real too.")
        return dtype_at_precision(float, precision)
    complex_model = complex_others or is_complex(G) or precision.kind == "c"
    return dtype_at_precision(complex if complex_model else float, precision)


def matched(piece: Piece, dtype: np.dtype[Any]) -> Piece:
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


def _require_plain_misfit(misfits: list[tuple[float, Any]], *unsupported: Any) -> None:
    (_, loss), *others = misfits
    if others or loss._power != 2 or loss._operator or any(u is not None for u in unsupported):
        raise ValueError(
            "Data that stay on the cluster allow the misfit L2() with sigma, and no Prior. For "
            "anything else, bring d to this process as a NumPy array."
        )


def _remote_piece(G: Counted, remote: RemoteData, weight: float, offset: Array | None) -> Piece:
    model = np.zeros(G.model_shape) if offset is None else at_precision(offset, float)
    value, right_side = remote.misfit(model)
    return GramPiece(
        L2(), weight, G.sharing_tally(remote.gram, 2), right_side, data_norm_squared=value
    )
