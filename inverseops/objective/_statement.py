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
from ..linalg._covariance import PRIOR, require_covariance, require_size
from ._counted import Counted
from ._inputs import on_shapes, read_bounds, read_data, read_model, read_whitening
from ._pieces import Piece
from ._problem import Problem
from ._remote import GramPiece, RemoteData
from ._terms import L2, Loss, Prior, Term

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
    check_adjoint: bool = True,
) -> Problem:
    forward = Counted.of(as_operator(G), check_adjoint)
    shape = forward.model_shape
    misfits, penalties = _summands(misfit, "misfit"), _summands(penalty, "penalty")
    if not misfits or any(isinstance(term, Prior) for _, term in misfits):
        raise ValueError(
            f"{misfit!r} cannot be a misfit. Use a term such as L2(); for correlated errors, pass "
            "data_covariance."
        )
    covariance = _prior_covariance(penalties, shape)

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
        misfits = [(weight, term._given(data)) for weight, term in misfits]
        left_over = at_precision(data, working)
        if offset is not None:
            left_over = left_over - forward._push(at_precision(offset, working))
        whitened = whitening @ forward, whitening._push(left_over)
        pieces = tuple(_misfit_piece(weight, term, *whitened) for weight, term in misfits)
    dtype = _model_dtype(forward, precision, [offset, covariance, whitening])
    dtype = dtype_at_precision(dtype, working)
    if dtype.kind == "c" and box is not None:
        raise ValueError(
            "Bounds need a real model, and this one is complex. For a real model behind complex "
            "data, solve with G @ RealPart(G.model_shape)."
        )
    problem = Problem(
        forward,
        data,
        whitening,
        errors_known=sigma is not None or data_covariance is not None,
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
        covariance=covariance,
        remote=remote,
    )
    return problem if problem.is_quadratic() and not problem.penalty else problem.with_square_root()


def _summands(term: Any, role: str) -> list[tuple[float, Any]]:
    if isinstance(term, Term):
        return [(weight, part) for weight, part in term._summands() if weight > 0]
    advice = "Use L2(), L1(), TV(), Huber(delta) or another term."
    if isinstance(term, type) and issubclass(term, Term):
        advice = f"Call it: {term.__name__}(...)."
    elif isinstance(term, list | tuple):
        advice = "Add terms together, as in 0.1 * L2() + L1(W)."
    elif "Covariance" in type(term).__name__:
        advice = "A covariance C goes in a term of its own: Prior(C)."
    elif hasattr(term, "shape"):
        advice = "Wrap the operator W in a term: L2(W) to smooth, L1(W) for sparsity."
    raise TypeError(f"{role} must be a term, not {type(term).__name__}. {advice}")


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
    W = loss._operator_on(A.data_shape, "d")
    if W is None:
        return Piece(loss, weight, A, b)
    W = on_shapes(W, A.data_shape)
    return Piece(loss, weight, W @ A, W._push(b))


def _penalty_piece(weight: float, loss: Loss, shape: Shape) -> Piece:
    W = loss._operator_on(shape, "the model")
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
        L2(), weight, G.sharing_tally(remote.gram), right_side, data_norm_squared=value
    )
