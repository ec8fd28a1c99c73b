"""A problem, validated and whitened once.

The algorithms solve for x, where the model is m = reference + basis @ x. The basis is the identity
unless a Prior had to be replaced by its square root.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core._arrays import Array, at_precision, dtype_at_precision, is_complex, real_part
from ..core._dottest import require_adjoint
from ..core._foreign import as_operator
from ..core._operator import Operator
from ..core._parts import Diagonal, Identity, RealPart
from ..core._shapes import Shape
from ._counted import Counted
from ._covariance import require_covariance, require_size, square_root
from ._inputs import on_shapes, read_bounds, read_data, read_model, read_whitening
from ._pieces import Box, Piece, stacked
from ._remote import GramPiece, RemoteData
from ._terms import L2, Loss, Prior, Term


@dataclass(frozen=True)
class Problem:
    """J(x) = Σ misfit + mu · Σ penalty, or + mu · xᴴC⁻¹x where C is ``covariance``."""

    forward: Counted
    data: Array | None  # None when `remote` holds them
    whitening: Operator
    errors_known: bool
    shape: Shape  # of x
    dtype: np.dtype[Any]  # of x
    misfit: tuple[Piece, ...]
    penalty: tuple[Piece, ...]
    misfit_terms: tuple[tuple[float, Loss], ...]
    reference: Array | None = None
    bounds: Box | None = None  # on the model
    covariance: Operator | None = None
    basis: Operator | None = None
    remote: RemoteData | None = None
    _cache: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def cached(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Set-up that the solves at several mu can share."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def pieces(self, mu: float) -> list[Piece]:
        return [*self.misfit, *(piece.times(mu) for piece in self.penalty if mu > 0)]

    def box(self) -> Piece | None:
        """The bounds, as a piece in x."""
        if self.bounds is None:
            return None
        sides = [self.bounds.lower, self.bounds.upper]
        if self.reference is not None:
            sides = [None if side is None else side - self.reference for side in sides]
        return Piece(Box(*sides), 1.0, self.basis or Identity(self.shape))

    def is_quadratic(self, mu: float = 1.0) -> bool:
        return self.bounds is None and all(piece.quadratic for piece in self.pieces(mu))

    def least_squares(self) -> tuple[Operator, Array]:
        """A and b such that a quadratic misfit is ‖A x − b‖²."""
        A = stacked(self.misfit)
        targets = [p.target * p.weight**0.5 for p in self.misfit if p.target is not None]
        if len(self.misfit) == 1:
            return A, targets[0]
        return A, np.concatenate([target.ravel() for target in targets])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def data_size(self) -> int:
        return self.forward.shape[0]

    @cached_property
    def epsilon(self) -> float:
        """The rounding that the products really have."""
        coarsest = max(piece.operator._roundoff for piece in self.pieces(1.0))
        return max(float(np.finfo(self.dtype).eps), coarsest)

    @property
    def trusted(self) -> bool:
        """Whether this library wrote every operator in the problem."""
        operators = [self.covariance, self.basis, *(p.operator for p in self.pieces(1.0))]
        return all(operator._trusted for operator in operators if operator is not None)

    def zeros(self) -> Array:
        return np.zeros(self.shape, self.dtype)

    def model(self, x: Array) -> Array:
        """A fresh model for the unknowns ``x``, exactly within the bounds."""
        model = x.copy() if self.basis is None else self.basis._push(x)
        if self.reference is not None:
            model += self.reference
        return model if self.bounds is None else self.bounds.clip(model)

    def unknowns(self, start: Any) -> Array | None:
        """The x of a starting model. Under a Prior it cannot be had without inverting C."""
        model = read_model(start, self.forward.model_shape, "start", self.dtype)
        if model is None or self.basis is not None or self.covariance is not None:
            return None
        if is_complex(model) and not is_complex(self):
            if model.imag.any():
                raise TypeError(
                    "start is complex, but this problem's model is real: pass its .real."
                )
            model = real_part(model)
        if self.reference is not None:
            model = model - self.reference
        return model.astype(self.dtype, copy=False)

    def residual(self, x: Array) -> Array:
        """(d − G m) / sigma."""
        assert self.data is not None
        return self.whitening._push(self.data - self.forward._push(self.model(x)))

    def misfit_of(self, residual: Array) -> float:
        return sum(weight * loss(residual) for weight, loss in self.misfit_terms)

    def restricted_to(self, kept: Array) -> Problem:
        """The problem with only the ``kept`` entries of each misfit piece's image."""
        pieces = []
        for piece in self.misfit:
            assert piece.target is not None
            weights = _Mask(np.resize(kept, piece.target.shape))
            target = weights._push(piece.target)
            pieces.append(replace(piece, operator=weights @ piece.operator, target=target))
        return replace(self, misfit=tuple(pieces))

    def with_square_root(self) -> Problem:
        """The Prior as the penalty ‖x‖² on the coefficients of its square root."""
        if self.covariance is None:
            return self
        root = square_root(self.covariance)
        if root is None:
            raise ValueError(
                f"A Prior on {self.size:,} unknowns can be combined with bounds, other penalties "
                "or a robust misfit only if its covariance has a square root. Use "
                "GaussianCovariance or ExponentialCovariance on an even grid, or, if C = S Sᴴ, "
                "solve for G @ S with the penalty L2()."
            )
        basis = on_shapes(root, root.model_shape, self.shape)

        def substituted(pieces: tuple[Piece, ...]) -> tuple[Piece, ...]:
            return tuple(replace(piece, operator=piece.operator @ basis) for piece in pieces)

        return replace(
            self,
            shape=basis.model_shape,
            misfit=substituted(self.misfit),
            penalty=(*substituted(self.penalty), Piece(L2(), 1.0, Identity(basis.model_shape))),
            covariance=None,
            basis=basis,
        )


class _Mask(Diagonal):
    """Zeros and ones spread at random, which act on a spectrum roughly as their mean does."""

    def _approximate_gram_spectrum(self, basis: Any) -> Array:
        if basis == "identity":
            return self.weights
        return np.full((1,) * self.weights.ndim, self.weights.mean())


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

    pieces: tuple[Piece, ...]
    if remote is not None:
        pieces = (_remote_piece(forward, remote, misfits[0][0], offset),)
    else:
        assert data is not None
        left_over = data if offset is None else data - forward._push(offset)
        whitened = whitening @ forward, whitening._push(left_over)
        pieces = tuple(_misfit_piece(weight, term, *whitened) for weight, term in misfits)
    dtype = _model_dtype(forward, precision, [offset, covariance, whitening])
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
        misfit=tuple(_matched(piece, dtype) for piece in pieces),
        penalty=tuple(
            _matched(_penalty_piece(weight, term, shape), dtype)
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
        require_size(C, shape, "The covariance of the Prior", "the model")
        require_covariance(C, "The covariance of the Prior")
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


def _matched(piece: Piece, dtype: np.dtype[Any]) -> Piece:
    """The piece with an adjoint that returns x's type, and a target of its image's type."""
    A, target = piece.operator, piece.target
    if dtype.kind == "c" and A._refuses_complex:
        raise TypeError(f"{piece.loss!r} takes a real model, and this problem's is complex.")
    complex_image = not A._real_data and (dtype.kind == "c" or is_complex(A))
    if dtype.kind != "c" and is_complex(A) and not A._real_model:
        A = A @ RealPart(A.model_shape)
    if target is not None and complex_image:
        target = target.astype(dtype_at_precision(complex, target.dtype), copy=False)
    return replace(piece, operator=A, target=target)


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
