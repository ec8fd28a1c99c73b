"""Cheap inverses of H = Σ AᴴQ A, for weights Q that change while the operators stay."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from ..core._arrays import (
    Array,
    as_generator,
    at_precision,
    dtype_at_precision,
    is_complex,
    random_normal,
)
from ..core._multiplier import BASES, Multiplier, analyse, pseudo_inverse, varying_axes
from ..core._operator import Basis, Operator
from ..core._parts import Identity
from ..core._vectors import dot, norm
from ..objective._coordinates import matrix, spaces
from ..objective._pieces import Piece, stacked
from ._quadratic import Preconditioner, Weight
from ._unseen import Unseen

_SPECTRUM_BINS = 64
_FEW_DATA = 600
_MOST_UNSEEN = 128
# A rough inverse may round to single precision: from this size, and up to this condition number.
_SINGLE_PAYS, _SINGLE_HOLDS = 50_000, 1e4


class Inverse:
    """No preconditioner. Subclasses know more about H; ``exact`` ones know all."""

    exact = False

    def at(self, weights: Sequence[Weight]) -> Preconditioner | None:
        return None


class SpectralInverse(Inverse):
    """H taken as diagonal in one basis. Weights that vary count as their mean."""

    def __init__(
        self, A: Operator, basis: Basis, spectra: list[Array], exact: bool, dtype: Any
    ) -> None:
        self._shape, self._dtype = A.model_shape, dtype
        self.basis, self.spectra, self.exact = basis, spectra, exact

    def at(self, weights: Sequence[Weight]) -> Preconditioner:
        # A guess must not hide any direction from the iteration.
        M = self.multiplier(weights, fill=None if self.exact else "least")
        large_guess = not self.exact and M.shape[0] >= _SINGLE_PAYS and self._dtype.char in "dD"
        if large_guess and M._values.max() < _SINGLE_HOLDS * M._values.min():
            return _in_single_precision(M)
        return M._push

    def multiplier(self, weights: Sequence[Weight], fill: str | None) -> Multiplier:
        """H⁺, with its zeros filled by the "least" or the "most" of its other values."""
        means = (float(np.mean(weight)) for weight in weights)
        power: Any = sum(w * spectrum for w, spectrum in zip(means, self.spectra, strict=True))
        values = pseudo_inverse(power, self._dtype)
        if fill is not None:
            values[values == 0] = values.max() if fill == "most" else 1 / power.max()
        return Multiplier(self._shape, self.basis, values, self._dtype.kind != "c")

    @classmethod
    def exactly(cls, operators: Sequence[Operator], dtype: Any) -> SpectralInverse | None:
        for basis in BASES:
            spectra: list[Any] = [A._gram_spectrum(basis) for A in operators]
            if all(spectrum is not None for spectrum in spectra):
                return cls(operators[0], basis, spectra, True, dtype)
        return None

    @classmethod
    def roughly(cls, pieces: Sequence[Piece], dtype: Any) -> SpectralInverse | None:
        """From what the penalties declare, probing the misfit if it declares nothing."""
        options = []
        for basis in BASES[1:]:
            spectra: list[Any] = [p.operator._approximate_gram_spectrum(basis) for p in pieces]
            known = [s for s, p in zip(spectra, pieces, strict=True) if p.target is None]
            if known and all(s is not None for s in known) and varying_axes(*known):
                exact = [p.operator._gram_spectrum(basis) is not None for p in pieces]
                options.append((exact, basis, spectra, known))
        if not options:
            return None
        _, basis, spectra, known = max(options, key=lambda option: option[0])
        guide = sum(s / s.max() for s in known if s.size > 1 and s.any())
        if np.ndim(guide) == 0:
            return None
        spectra = [
            _probed_spectrum(piece.operator, basis, guide, dtype) if s is None else s
            for s, piece in zip(spectra, pieces, strict=True)
        ]
        return cls(pieces[0].operator, basis, spectra, False, dtype)


class DenseInverse(Inverse):
    """A Cholesky factor of H. It only corrects, so its rounding never reaches the answer."""

    exact = True

    def __init__(self, operators: Sequence[Operator], dtype: Any) -> None:
        self._unknowns, self._images = spaces(list(operators), dtype)
        self._matrices = [
            self._matrix(A, images) for A, images in zip(operators, self._images, strict=True)
        ]
        self._grams: dict[int, Array] = {}
        self._unseen = Unseen(self._matrices, most=self._unknowns.size)

    def _matrix(self, A: Operator, images: Any) -> Any:
        if not (self._unknowns.pairs or images.pairs) and (sparse := _thin_form(A)) is not None:
            return sparse
        return matrix(A, self._unknowns, images)

    def _gram(self, index: int, weight: Weight) -> Array:
        M = self._matrices[index]
        if not isinstance(weight, float):
            return _dense(M.conj().T @ (M * self._images[index].spread(weight)[:, None]))
        if index not in self._grams:
            self._grams[index] = _dense(M.conj().T @ M)
        return weight * self._grams[index]

    def at(self, weights: Sequence[Weight]) -> Preconditioner:
        H: Any = sum(self._gram(index, weight) for index, weight in enumerate(weights))
        H = H.astype(np.result_type(H, self._unknowns.flatten(np.zeros(1, self._unknowns.dtype))))
        diagonal = H.diagonal().real
        ridge = 100 * np.finfo(self._unknowns.dtype).eps ** (2 if H.itemsize > 16 else 1)
        ridge = min(ridge, 1e-11) * np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
        factor = scipy.linalg.get_lapack_funcs("potrf", (H,))
        while (factored := factor(H + np.diag(ridge), clean=False))[1] and np.isfinite(ridge).all():
            ridge = 100 * ridge
        R, unknowns = factored[0], self._unknowns
        divide = scipy.linalg.get_blas_funcs("trsv", (R,))  # for one vector it is faster than potrs
        solve = self._unseen.avoided_by(lambda g: divide(R, divide(R, g, trans=2)))
        return lambda g: unknowns.restore(solve(unknowns.flatten(g)))


class FewDataInverse(Inverse):
    """H = D + AᴴA by Woodbury's identity, where A has few rows and D is diagonal in some basis."""

    exact = True

    def __init__(self, pieces: Sequence[Piece], rest: SpectralInverse, dtype: Any) -> None:
        self._pieces, self._rest, self._dtype = pieces, rest, dtype

    def at(self, weights: Sequence[Weight]) -> Preconditioner:
        weighted = list(zip(self._pieces, weights, strict=True))
        A = stacked([replace(p, weight=float(w)) for p, w in weighted if p.target is not None])
        inverse = self._rest.multiplier([w for p, w in weighted if p.target is None], fill="most")
        _, (data,) = spaces([A], self._dtype)
        K = matrix(A @ inverse @ A.H, data, data)
        K[np.diag_indices_from(K)] += 1 + 1e-14 * K.trace()
        factor = scipy.linalg.cho_factor(K)

        def solve(gradient: Array) -> Array:
            z = inverse._push(at_precision(gradient, float))  # the two terms nearly cancel
            y = scipy.linalg.cho_solve(factor, data.flatten(A._push(z)), check_finite=False)
            z -= inverse._push(A._pull(data.restore(y, data.wide)))
            return z.astype(gradient.dtype, copy=False)

        return solve

    @classmethod
    def of(cls, pieces: Sequence[Piece], dtype: Any) -> FewDataInverse | None:
        rows = sum(piece.operator.shape[0] for piece in pieces if piece.target is not None)
        others = [piece.operator for piece in pieces if piece.target is None]
        if rows > _FEW_DATA or not others or 10 * rows > others[0].shape[1]:
            return None
        rest = SpectralInverse.exactly(others, dtype)
        return None if rest is None else cls(pieces, rest, dtype)


class SparseInverse(Inverse):
    """H with each operator that is not a thin sparse matrix taken as a multiple of the identity.

    It is factored where the fill-in is modest, and otherwise reduced to its diagonal.
    """

    def __init__(self, operators: Sequence[Operator], dtype: Any) -> None:
        self._shape, self._dtype = operators[0].model_shape, dtype
        self._operators = operators
        self._forms = [None if type(A) is Identity else _thin_form(A) for A in operators]
        self._probes: dict[int, Array] = {}
        separator = math.prod(self._shape) // max(self._shape)
        self._factored = any(form is not None for form in self._forms) and separator <= 200
        all_thin = all(form is not None for form in self._forms)  # or else a diagonal is added
        self._unseen = Unseen(self._forms, most=_MOST_UNSEEN) if all_thin else None

    def _mean_diagonal(self, index: int, weight: Weight) -> Weight:
        A = self._operators[index]
        if type(A) is Identity:
            return weight if isinstance(weight, float) else weight.ravel()
        if index not in self._probes:
            probe = random_normal(as_generator(None), self._shape, self._dtype)
            self._probes[index] = A._push(probe) * dot(probe, probe) ** -0.5
        return dot(self._probes[index], weight * self._probes[index])

    def at(self, weights: Sequence[Weight]) -> Preconditioner:
        diagonal, coupled = np.zeros(math.prod(self._shape)), []
        for index, (form, weight) in enumerate(zip(self._forms, weights, strict=True)):
            if form is None:
                diagonal += self._mean_diagonal(index, weight)
                continue
            rows = np.broadcast_to(weight, self._operators[index].data_shape).ravel()
            if self._factored:
                coupled.append(form.conj().T @ (form * rows[:, None]))
            else:
                diagonal += (abs(form) ** 2).T @ rows
        if not coupled:
            scale = 1 / np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
            scale = at_precision(scale.reshape(self._shape), self._dtype)
            return lambda g: scale * g
        H = sum(coupled) + scipy.sparse.diags_array(diagonal)
        H += scipy.sparse.diags_array(1e-13 * (H.diagonal().real + H.diagonal().real.mean()))
        H = scipy.sparse.csc_array(H, dtype=np.result_type(H.dtype, self._dtype))
        factors = scipy.sparse.linalg.splu(H, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        solve = factors.solve if self._unseen is None else self._unseen.avoided_by(factors.solve)
        return lambda g: solve(g.ravel()).astype(g.dtype).reshape(g.shape)


def _in_single_precision(M: Multiplier) -> Preconditioner:
    """A multiple of M at half the cost. Both factors are scaled, so that any units fit."""
    scaled = Multiplier(M.model_shape, M._basis, M._values / M._values.max(), not is_complex(M))

    def precondition(gradient: Array) -> Array:
        size = norm(gradient) or 1.0
        single = np.empty_like(gradient, dtype_at_precision(gradient.dtype, np.float32))
        np.multiply(gradient, 1 / size, out=single, casting="same_kind")
        return np.multiply(scaled._push(single), size, dtype=gradient.dtype)

    return precondition


def _thin_form(A: Operator) -> Any:
    """A as a sparse matrix, if it is one with only a few entries in a row."""
    if A.real_linear or any(hasattr(node, "grid") for node in A._all_nodes()):
        return None
    form = A._sparse_form()
    if form is None or form.nnz > 9 * A.shape[0]:
        return None
    return scipy.sparse.csr_array(form)


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _probed_spectrum(A: Operator, basis: Basis, guide: Array, dtype: Any) -> Array:
    """The diagonal of AᴴA in the basis, averaged over frequencies where ``guide`` is alike."""
    rng, axes = as_generator(None), varying_axes(guide)
    others = tuple(axis for axis in range(guide.ndim) if axis not in axes)
    count = 2 if A.shape[1] > 20_000 else 6
    kind = np.result_type(dtype, np.complex64 if is_complex(A) else np.float32)
    power = np.zeros(guide.shape)
    for _ in range(count):
        coefficients = analyse(A._pull(random_normal(rng, A.data_shape, kind)), basis, axes)
        power += (np.abs(coefficients).astype(float) ** 2).mean(others, keepdims=True) / count
    levels = np.log(np.maximum(guide, guide[guide > 1e-14].min() / 4))
    bins = ((levels - levels.min()) * (_SPECTRUM_BINS / np.ptp(levels))).astype(int).ravel()
    means = np.bincount(bins, power.ravel()) / np.maximum(np.bincount(bins), 1)
    return means[bins].reshape(guide.shape)
