"""A problem, validated and whitened once.

The algorithms solve for x, where the model is m = reference + baseline + basis @ x. The basis is
the identity unless a Prior had to be replaced by its square root.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..core._arrays import Array, along_rows, at_precision, dtype_at_precision, is_complex
from ..core._operator import Operator
from ..core._parts import Diagonal, Identity
from ..core._shapes import Shape
from ..core._vectors import dot, sparing_the_compiler
from ..linalg._covariance import square_root
from ..linalg._data_space import DataSpace
from ..linalg._factorisation import Expansion, Factorisation, System
from ..linalg._leading_modes import LeadingModes
from ..linalg._select import Purpose, Workspace
from ..linalg._sizes import LIKELY_STEPS, LONG, MODERATE
from ..linalg._vecchia import PointData
from ._constraints import Limits
from ._counted import Counted
from ._inputs import on_shapes, read_model
from ._losses import L2
from ._pieces import Box, Equality, Piece, stacked
from ._remote import RemoteData

# A constant model that explains this share of the data's energy is their baseline.
_DOMINANT = 0.99
_UNPRECONDITIONED = 20  # Without the penalty's spectrum, CG takes this many times the steps.


@dataclass(frozen=True)
class Problem:
    """J(x) = Σ misfit + mu · Σ penalty, or + mu · xᴴC⁻¹x where C is ``covariance``."""

    forward: Counted
    data: Any  # This is None when `remote` holds the data.
    whitening: Operator
    errors_known: bool
    shape: Shape  # This is the shape of x.
    dtype: np.dtype[Any]  # This is the type of x, which may be wider than that of the model.
    precision: np.dtype[Any]  # This is the precision of the model.
    misfit: tuple[Piece, ...]
    penalty: tuple[Piece, ...]
    misfit_terms: tuple[Piece, ...]  # These act on (G m − d) / sigma, and not on x.
    reference: Array | None = None
    bounds: Box | None = None  # These bound the model, and not x.
    constraints: tuple[Limits, ...] = ()
    covariance: Operator | None = None
    basis: Operator | None = None
    remote: RemoteData | None = None
    baseline: float = 0.0
    offset: Array | None = None  # A linearised model predicts forward @ m + offset.
    fitted_means: tuple[slice, ...] = ()  # The reference has a fitted level in these flat cells.
    # Copies of a problem share it, since it is keyed by their operators.
    workspace: Workspace = field(default_factory=Workspace, repr=False)

    def pieces(self, mu: float) -> list[Piece]:
        mu = mu or self.exact_fit
        return [*self.misfit, *(piece.times(mu) for piece in self.penalty if mu > 0)]

    def all_pieces(self, mu: float) -> list[Piece]:
        """With the bounds last."""
        return [*self.pieces(mu), *self.limits, *filter(None, [self.box])]

    @property
    def constrained(self) -> bool:
        return self.bounds is not None or bool(self.constraints)

    @cached_property
    def limits(self) -> list[Piece]:
        """The constraints, as pieces in x."""
        pieces = []
        for C, box in self.constraints:
            offset = 0 if self.reference is None else C._push(at_precision(self.reference, float))
            shifted = Box(self._cast(box.lower - offset), self._cast(box.upper - offset))
            pieces.append(Piece(shifted, 1.0, C if self.basis is None else C @ self.basis))
        return pieces

    @cached_property
    def box(self) -> Piece | None:
        """The bounds, as a piece in x."""
        if self.bounds is None:
            return None
        offset = self.baseline + (0 if self.reference is None else self._cast(self.reference))
        lower, upper = (
            self._cast(side) - offset for side in (self.bounds.lower, self.bounds.upper)
        )
        return Piece(Box(lower, upper), 1.0, self.basis or self.identity)

    @property
    def identity(self) -> Operator:
        return self.workspace.identity(self.shape)

    @property
    def exact_fit(self) -> bool:
        """Whether J is the penalty alone, and the data are a constraint."""
        return isinstance(self.misfit[0].loss, Equality)

    def system(self, pieces: Sequence[Piece], weighted: bool = True) -> System:
        """The squares of these pieces, the first of which are the misfit's."""
        operators = [piece.operator for piece in pieces]
        if self.remote is not None:  # Only the Gram is at hand, so the scales stand in for A.
            operators[0] = self._remote_scales
        weights = [piece.weight if weighted else 1.0 for piece in pieces]
        return self.workspace.system(operators, weights, len(self.misfit), self.dtype)

    def factorise(
        self, purpose: Purpose, max_factor_size: float, penalised: bool = True
    ) -> Factorisation:
        """For a quadratic problem at any mu above zero, or without its penalty."""
        system = self.quadratic_system(penalised)
        if purpose == "solve" and max_factor_size >= LONG and self._suits_data_space(system):
            found = self.factors_of(system, "covariance", max_factor_size)
            if isinstance(found, DataSpace):
                return found
        return self.factors_of(system, purpose, max_factor_size)

    def _suits_data_space(self, system: System) -> bool:
        """Whether few, long rows meet a penalty that has no spectrum to precondition with."""
        few = self.size > max(MODERATE, 2 * self.data_size) and self.stored and not system.stiff
        return few and any(
            b.diagonal is None and not b.stationary for b in system.blocks[system.count :]
        )

    def quadratic_system(self, penalised: bool = True) -> System:
        system = self.system(self.pieces(float(penalised)))
        return replace(system, covariance=self.covariance) if penalised else system

    def steps_to_pay(self, mu: float, analysed: bool = False) -> float:
        """How many steps of an iteration cost as much as the cheapest factors would."""
        if self.remote is not None:
            return math.inf
        if self.is_quadratic(mu):
            return self.workspace.steps_to_pay(self.quadratic_system(mu > 0), analysed)
        return self.workspace.steps_to_pay(self.system(self.all_pieces(mu), False), analysed)

    def factors_at_once(self, mu: float, solves: int = 1) -> bool:
        """Whether factors cost less than so many iterative solves are likely to."""
        known = all(block.stationary for block in self.system(self.misfit).blocks)
        steps = solves * LIKELY_STEPS / (5 if known else 1)
        if self.is_quadratic(mu) and self._suits_data_space(self.quadratic_system(mu > 0)):
            steps *= _UNPRECONDITIONED
        return all(self.steps_to_pay(mu, analysed) <= steps for analysed in (False, True))

    @cached_property
    def needs_few_products(self) -> bool:
        """Whether factors, or the covariances of point data, will do nearly all of the work."""
        if self.size <= MODERATE or not self.is_quadratic():
            return False
        with sparing_the_compiler():
            if self.covariance is None:
                return self.factors_at_once(1.0)
            return PointData.of(stacked(self.misfit), self.covariance) is not None

    @property
    def leading_modes(self) -> LeadingModes | None:
        """Those of the whitened G, which serve for any part of the data and any loss on them."""
        if self.basis or is_complex(self) or is_complex(self.forward) or not self.plain_misfit:
            return None
        make = partial(LeadingModes.of, self.whitening @ self.forward, self.dtype)
        return self.forward._memoised(("modes", self.whitening), make)

    def factors_of(self, system: System, purpose: Purpose, max_factor_size: float) -> Factorisation:
        return self.workspace.factorise(system, purpose, max_factor_size * (self.remote is None))

    def expansion(self, max_factor_size: float) -> Expansion | None:
        """An exact one, where structure or size allows."""
        return self.factorise("spectrum", max_factor_size).expansion(self.least_squares()[1])

    @cached_property
    def _remote_scales(self) -> Operator:
        assert self.remote is not None
        return Diagonal(np.sqrt(self.remote.column_squares()))

    def is_quadratic(self, mu: float = 1.0) -> bool:
        return not self.constrained and all(piece.quadratic for piece in self.pieces(mu))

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

    @cached_property
    def stored(self) -> bool:
        """Whether G is a dense matrix at heart, so that its columns cost no products."""
        return self.forward._stored_columns(slice(1)) is not None

    @property
    def data_size(self) -> int:
        return self.forward.shape[0]

    @cached_property
    def epsilon(self) -> float:
        """The rounding that the products really have."""
        coarsest = max(piece.operator._roundoff for piece in self.pieces(1.0))
        return max(float(np.finfo(self.dtype).eps), coarsest)

    @property
    def has_counts(self) -> bool:
        """Whether some of the data have errors that depend on their expected values."""
        return not all(term.loss._needs_sigma for term in self.misfit_terms)

    @property
    def has_sparse_unknowns(self) -> bool:
        """Whether the penalty is L1, on the unknowns themselves."""
        sparse = (p.diagonal is not None and p.loss._power == 1 for p in self.penalty)
        return bool(self.penalty) and all(sparse)

    def zeros(self) -> Array:
        return np.zeros(self.shape, self.dtype)

    def model(self, x: Array) -> Array:
        """A fresh model for the unknowns ``x``, exactly within the bounds."""
        model = x.copy() if self.basis is None else self.basis._push(x)
        if self.reference is not None:
            model += self.reference
        if self.baseline:
            model += self.baseline
        model = at_precision(model, self.precision)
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
            model = model.real.copy()
        if self.reference is not None:
            model = model - self.reference
        return (model - self.baseline if self.baseline else model).astype(self.dtype, copy=False)

    def in_double(self) -> Problem:
        return self if self.dtype.char in "dD" else self._widened

    @cached_property
    def _widened(self) -> Problem:
        misfit = tuple(replace(p, target=at_precision(p.target, float)) for p in self.misfit)
        return replace(self, dtype=dtype_at_precision(self.dtype, float), misfit=misfit)

    def _cast(self, values: Any) -> Array:
        return at_precision(np.asarray(values), self.dtype)

    def centred(self) -> Problem:
        """With a baseline taken out first, if the penalty ignores it and it fills the data."""
        radial = all(piece.loss._radial for piece in self.pieces(1.0))
        if self.basis or self.remote or self.constraints or not (radial and self.penalty):
            return self
        ones = np.ones(self.shape, self.dtype)
        if any(p.diagonal is not None or p.operator._push(ones).any() for p in self.penalty):
            return self
        A, b = self.least_squares()
        column = A._push(ones)
        baseline = dot(column, b) / (dot(column, column) or 1.0)
        if not baseline * dot(column, b) > _DOMINANT * dot(b, b):
            return self
        level = baseline * at_precision(ones, float)
        misfit = tuple(replace(p, target=self._cast(-p.residual(level))) for p in self.misfit)
        return replace(self, misfit=misfit, baseline=baseline)

    def predict(self, model: Array) -> Array:
        predicted = self.forward._push(model)
        return predicted if self.offset is None else predicted + self.offset

    def residual(self, x: Array) -> Array:
        """(d − G m) / sigma."""
        return self.whitening._push(self.data - self.predict(self.model(x)))

    def misfit_of(self, residual: Array) -> float:
        """For (d − G m) / sigma, which is minus what the losses take."""
        v = residual if all(piece.quadratic for piece in self.misfit) else -residual
        return sum(t.value(v if t.plain else t.residual(v)) for t in self.misfit_terms)

    def by_datum(self, answer: Callable[..., Array], *arrays: Any) -> Array:
        """``answer(loss, *arrays)`` from the misfit of each block of the data, joined."""
        terms = {term.name: term for term in self.misfit_terms}.values()
        parts = (
            answer(t.loss, *(t.block.selection()._push(a) if t.block else a for a in arrays))
            for t in terms
        )
        if self.misfit_terms[0].block is None:
            return next(parts)
        return np.concatenate([part.ravel() for part in parts])

    def standardised(self, residual: Array) -> Array:
        """(d − G m) / sigma in units of its errors, which counts have of their own."""
        if not self.has_counts:
            return residual
        return self.by_datum(lambda loss, r: -loss._standardised(-r), residual)

    @property
    def sigma(self) -> Array:
        """That of each datum, where the errors are independent."""
        return 1 / self.whitening._push(np.ones(self.forward.data_shape))

    def first_guess(self) -> Array | None:
        """An x to start from, where a misfit cannot start at zero."""
        levels = [p.loss._first_guess(p.operator, p.target) for p in self.misfit]
        level = next(filter(None, levels), None)
        return np.full(self.shape, level, self.dtype) if level and self.basis is None else None

    def with_data(self, *targets: Array) -> Problem:
        """With these targets for the misfit's pieces. It shares its factors."""
        pairs = zip(self.misfit, targets, strict=True)
        pieces = (replace(p, target=b.astype(p.target.dtype, copy=False)) for p, b in pairs)
        return replace(self, misfit=tuple(pieces))

    def unconstrained(self) -> Problem:
        return replace(self, bounds=None, constraints=()) if self.constrained else self

    def relaxed(self) -> Problem:
        """With no bounds, and a square in the place of each penalty."""
        squares = tuple(replace(piece, loss=L2()) for piece in self.penalty)
        return replace(self.unconstrained(), penalty=squares)

    def least_squares_only(self) -> Problem:
        """With a square in the place of each misfit, of about its weight."""
        squares = (
            replace(p.times(p.loss._usual_precision()), loss=L2(), target=p.net_target)
            for p in self.misfit
        )
        return replace(self, misfit=tuple(squares))

    def with_gaussian_errors(self, x: Any) -> Problem:
        """With a square in the place of each misfit, weighted by the errors that it sees at x."""
        if all(piece.quadratic for piece in self.misfit):
            return self
        pieces, terms = {}, {}  # Several losses of the same data count once.
        for piece, term in zip(self.misfit, self.misfit_terms, strict=True):
            weights = piece.loss._precisions(piece.residual(x), self.errors_known)
            weights = weights / (1.0 if piece.quadratic else piece.weight)
            pieces[piece.name], terms[piece.name] = piece.squared(weights), term.squared(weights)
        net = self.by_datum(lambda loss, d: (d - loss._background).astype(d.dtype), self.data)
        return replace(self, data=net, misfit=(*pieces.values(),), misfit_terms=(*terms.values(),))

    def weighted(self, weights: Mapping[Any, float]) -> Problem:
        """With the penalty of each named block multiplied by its weight."""
        if all(weight == 1 for weight in weights.values()):
            return self
        pieces = (piece.times(weights.get(piece.name, 1.0)) for piece in self.penalty)
        return replace(self, penalty=tuple(piece for piece in pieces if piece.weight))

    def targets(self, data: Array) -> list[Array]:
        """The target of each misfit piece, for data that may have a last axis of data sets."""
        left_over = at_precision(data, self.dtype)
        known = self.offset if self.reference is None else self.predict(self._cast(self.reference))
        if known is not None:
            left_over = left_over - along_rows(known, left_over)
        whitened = self.whitening._push(left_over)
        return [whitened if t.plain else t.residual(whitened) for t in self.misfit_terms]

    def for_each(self, data: Array) -> list[Problem]:
        """The problem with each column of ``data`` for its d. They share their factors."""
        columns = (np.moveaxis(values, -1, 0).copy() for values in (data, *self.targets(data)))
        return [self._retargeted(d, targets) for d, *targets in zip(*columns, strict=True)]

    def for_data(self, d: Array) -> Problem:
        return self._retargeted(np.array(d), self.targets(d))

    def about(self, reference: Array) -> Problem:
        """With another reference. It shares its factors."""
        return replace(self, reference=reference).for_data(self.data)

    def _retargeted(self, d: Array, targets: Sequence[Array]) -> Problem:
        terms = tuple(
            replace(t, loss=t.loss._given(t.block.selection()._push(d) if t.block else d))
            for t in self.misfit_terms
        )
        pairs = zip(self.with_data(*targets).misfit, terms, strict=True)
        misfit = tuple(replace(piece, loss=term.loss) for piece, term in pairs)
        return replace(self, data=d, misfit=misfit, misfit_terms=terms, baseline=0.0)

    def nudged(self, z: Array) -> Problem:
        """With z added to the whitened data. It shares its factors."""
        pairs = zip(self.misfit, self.misfit_terms, strict=True)
        return self.with_data(*(p.target + t.change(z).reshape(p.target.shape) for p, t in pairs))

    def redrawn(self, residual: Array, z: Array, rng: np.random.Generator) -> Problem:
        """With counts drawn afresh from the fit that left this residual, and z added to the other
        whitened data."""
        arrays = self.data, -residual, self.sigma * z
        return self.for_data(self.by_datum(lambda loss, *a: 1.0 * loss._redrawn(*a, rng), *arrays))

    def rewhitened(self, T: Operator, key: Any) -> Problem:
        """With T @ whitening for its whitening. Direct factors are kept under the ``key``."""
        direct = self.stored or self.workspace.sparse_factors
        (piece,), workspace = self.misfit, self.workspace if direct else Workspace()
        A = workspace.product(key, T, piece.operator)
        piece = replace(piece, operator=A, target=T._push(piece.target))
        return replace(self, whitening=T @ self.whitening, misfit=(piece,), workspace=workspace)

    @property
    def plain_misfit(self) -> bool:
        """Whether it is one loss, of the whitened residual itself."""
        return len(self.misfit) == 1 and self.misfit_terms[0].plain

    def restricted_to(self, kept: Array) -> Problem:
        """The problem with only the ``kept`` entries of each misfit piece's residual."""
        pieces = []
        for piece in self.misfit:
            weights = _Mask(entries_of(piece, kept))
            target = weights._push(piece.target)
            pieces.append(replace(piece, operator=weights @ piece.operator, target=target))
        return replace(self, misfit=tuple(pieces), workspace=Workspace())

    def with_square_root(self) -> Problem:
        """The Prior as the penalty ‖x‖² on the coefficients of its square root."""
        if self.covariance is None:
            return self
        basis = require_square_root(self.covariance)
        penalty = [replace(piece, operator=piece.operator @ basis) for piece in self.penalty]
        return self.in_basis(basis, [*penalty, Piece(L2(), 1.0, Identity(basis.model_shape))])

    def in_basis(self, basis: Operator, penalty: Sequence[Piece]) -> Problem:
        """For the model basis @ x, with this ``penalty`` on x."""
        misfit = tuple(replace(piece, operator=piece.operator @ basis) for piece in self.misfit)
        changed = replace(self, shape=basis.model_shape, misfit=misfit, penalty=tuple(penalty))
        return replace(changed, covariance=None, basis=basis)


def require_square_root(C: Any) -> Operator:
    if (root := square_root(C)) is None:
        raise ValueError(
            f"A Prior on {C.shape[0]:,} unknowns can be combined with bounds, other penalties "
            "or a robust misfit only if its covariance has a square root. Use "
            "GaussianCovariance or ExponentialCovariance on an even grid, or, if C = S Sᴴ, "
            "solve for G @ S with the penalty L2()."
        )
    return on_shapes(root, root.model_shape, C.model_shape)


def entries_of(piece: Piece, flat: Array) -> Array:
    """From a value for each datum, one for each entry of a misfit piece's residual."""
    return np.resize(flat[piece.block.span] if piece.block else flat, piece.operator.data_shape)


class _Mask(Diagonal):
    """Zeros and ones spread at random, which act on a spectrum roughly as their mean does."""

    def _approximate_gram_spectrum(self, basis: Any) -> Array:
        if basis == "identity":
            return self.weights
        return np.full((1,) * self.weights.ndim, self.weights.mean())
