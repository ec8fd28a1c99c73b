"""The nodes of an expression tree. `_rewrites` decides which of them to build."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ._arrays import Array, is_complex
from ._operator import Basis, Operator
from ._shapes import Shape
from ._vectors import add_into


class Composite(Operator):
    """An operator made of others, complex or real-linear if any of them is."""

    _takes_batches = True

    def __init__(
        self, parts: Sequence[Operator], model_shape: Shape, data_shape: Shape, dtype: Any = float
    ) -> None:
        super().__init__(
            model_shape,
            data_shape,
            np.result_type(dtype, *{part.dtype for part in parts}),
            real_linear=any(part.real_linear for part in parts),
        )
        self._operands = tuple(parts)

    def _take_real_sides_from_chain(self) -> None:
        """For parts that act one after another, the last first."""
        # A real matrix passes real and imaginary parts through separately.
        mixing = [A for A in self._operands if A.real_linear or is_complex(A)]
        if mixing:
            self._real_data = mixing[0]._real_data
            self._real_model = mixing[-1]._real_model
            self._refuses_complex = mixing[-1]._refuses_complex

    def _from_all(self, declared: Callable[[Operator], Any], combine: Callable[..., Any]) -> Any:
        """``combine`` of what every part declares, or None if one of them declares nothing."""
        values = []
        for part in self._operands:
            values.append(declared(part))
            if values[-1] is None:
                return None
        return combine(values)

    def _from_spectra(self, declared: Callable[[Operator], Any], combine: Any) -> Array | None:
        """As `_from_all`, for structure that means nothing across a reshape."""
        if any(part.model_shape != self.model_shape for part in self._operands):
            return None
        return self._from_all(declared, combine)


class Adjoint(Composite):
    def __init__(self, inner: Operator) -> None:
        super().__init__([inner], inner.data_shape, inner.model_shape)
        self._inner = self._adjoint_of = inner
        self._real_model, self._real_data = inner._real_data, inner._real_model
        self._isometry = inner._isometry and inner.shape[0] == inner.shape[1]

    def _matvec(self, model: Array) -> Array:
        return self._inner._pull(model)

    def _rmatvec(self, data: Array) -> Array:
        return self._inner._push(data)

    def _norm_bound(self) -> float | None:
        return self._inner._norm_bound()

    def _sparse_form(self) -> scipy.sparse.sparray | None:
        return self._from_all(lambda part: part._sparse_form(), lambda forms: forms[0].conj().T)

    @property
    def _picks(self) -> str:  # type: ignore[override]
        return self._inner._picks

    def _stored_columns(self, which: Any) -> Array | None:
        whole = None if self.real_linear else self._inner._stored_columns(slice(None))
        return None if whole is None else whole[which].conj().T

    def _diagonal_form(self, basis: Basis) -> Array | None:
        return self._from_spectra(lambda part: part._diagonal_form(basis), lambda s: s[0].conj())

    def _same_as(self, other: Operator) -> bool:
        return isinstance(other, Adjoint) and self._inner._same_as(other._inner)

    def _caption(self) -> str:
        return f"{bracketed(self._inner)}.H"


class Conjugate(Composite):
    def __init__(self, inner: Operator) -> None:
        super().__init__([inner], inner.model_shape, inner.data_shape)
        self._inner = inner
        self._real_model, self._real_data = inner._real_model, inner._real_data
        self._refuses_complex, self._isometry = inner._refuses_complex, inner._isometry

    def _matvec(self, model: Array) -> Array:
        return self._inner._push(model.conj()).conj()

    def _rmatvec(self, data: Array) -> Array:
        return self._inner._pull(data.conj()).conj()

    def _norm_bound(self) -> float | None:
        return self._inner._norm_bound()

    def _sparse_form(self) -> scipy.sparse.sparray | None:
        return self._from_all(lambda part: part._sparse_form(), lambda forms: forms[0].conj())

    def _caption(self) -> str:
        return f"{bracketed(self._inner)}.conj()"


class Scaled(Composite):
    """c · G. The factor is a Python number, so it never widens single precision."""

    def __init__(self, factor: complex, inner: Operator) -> None:
        super().__init__([inner], inner.model_shape, inner.data_shape, type(factor))
        self._factor, self._inner = factor, inner
        self._real_model, self._refuses_complex = inner._real_model, inner._refuses_complex
        self._real_data = inner._real_data and not factor.imag

    def _matvec(self, model: Array) -> Array:
        return _times(self._factor, self._inner._push(model))

    def _rmatvec(self, data: Array) -> Array:
        if self._factor_commutes:
            return _times(self._factor.conjugate(), self._inner._pull(data))
        return self._inner._pull(self._factor.conjugate() * data)

    @property
    def _factor_commutes(self) -> bool:
        return not (self._factor.imag and self.real_linear)

    def _make_adjoint(self) -> Operator:
        if self._factor_commutes:
            return Scaled(self._factor.conjugate(), self._inner.H)
        return Adjoint(self)

    def _gram_form(self) -> Operator:
        return abs(self._factor) ** 2 * self._inner.gram

    def _norm_bound(self) -> float | None:
        return _scaled(abs(self._factor), self._inner._norm_bound())

    def _sparse_form(self) -> scipy.sparse.sparray | None:
        return _scaled(self._factor, self._inner._sparse_form())

    def _stored_columns(self, which: Any) -> Array | None:
        return _scaled(self._factor, self._inner._stored_columns(which))

    def _sparse_columns(self, which: Array) -> Any:
        return _scaled(self._factor, self._inner._sparse_columns(which))

    def _diagonal_form(self, basis: Basis) -> Array | None:
        return _scaled(self._factor, self._inner._diagonal_form(basis))

    def _gram_spectrum(self, basis: Basis) -> Array | None:
        return _scaled(abs(self._factor) ** 2, self._inner._gram_spectrum(basis))

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        return _scaled(abs(self._factor) ** 2, self._inner._approximate_gram_spectrum(basis))

    def _caption(self) -> str:
        factor = f"({self._factor:.4g})" if self._factor.imag else f"{self._factor:.4g}"
        return f"{factor} * {bracketed(self._inner)}"


class Sum(Composite):
    def __init__(self, terms: Sequence[Operator], model_shape: Shape, data_shape: Shape) -> None:
        super().__init__(terms, model_shape, data_shape)
        self._real_model = all(term._real_model for term in terms)
        self._real_data = all(term._real_data for term in terms)
        self._refuses_complex = self._real_model and any(t._refuses_complex for t in terms)

    def _matvec(self, model: Array) -> Array:
        batch = model.shape[len(self.model_shape) :]
        terms = (A._push(model.reshape(A.model_shape + batch)) for A in self._operands)
        return total(terms, self.data_shape + batch)

    def _rmatvec(self, data: Array) -> Array:
        batch = data.shape[len(self.data_shape) :]
        terms = (A._pull(data.reshape(A.data_shape + batch)) for A in self._operands)
        return total(terms, self.model_shape + batch)

    def _make_adjoint(self) -> Operator:
        return Sum([term.H for term in self._operands], self.data_shape, self.model_shape)

    def _norm_bound(self) -> float | None:
        return self._from_all(lambda term: term._norm_bound(), sum)

    def _sparse_form(self) -> scipy.sparse.sparray | None:
        return self._from_all(lambda term: term._sparse_form(), sum)

    def _diagonal_form(self, basis: Basis) -> Array | None:
        if self.model_shape != self.data_shape:
            return None
        return self._from_spectra(lambda term: term._diagonal_form(basis), sum)

    def _caption(self) -> str:
        return " + ".join(term._caption() for term in self._operands)


class Product(Composite):
    """The factors as written, so the last acts first."""

    def __init__(self, factors: Sequence[Operator], model_shape: Shape, data_shape: Shape) -> None:
        super().__init__(factors, model_shape, data_shape)
        self._take_real_sides_from_chain()
        self._isometry = all(factor._isometry for factor in factors)
        taken = [data_shape, *(factor.model_shape for factor in factors)]
        self._reshapes = taken != [*(factor.data_shape for factor in factors), model_shape]

    def _matvec(self, model: Array) -> Array:
        batch = model.shape[len(self.model_shape) :] if self._reshapes else ()
        for A in reversed(self._operands):
            model = A._push(model.reshape(A.model_shape + batch) if self._reshapes else model)
        return model.reshape(self.data_shape + batch) if self._reshapes else model

    def _rmatvec(self, data: Array) -> Array:
        batch = data.shape[len(self.data_shape) :] if self._reshapes else ()
        for A in self._operands:
            data = A._pull(data.reshape(A.data_shape + batch) if self._reshapes else data)
        return data.reshape(self.model_shape + batch) if self._reshapes else data

    def _make_adjoint(self) -> Operator:
        factors = [factor.H for factor in reversed(self._operands)]
        return Product(factors, self.data_shape, self.model_shape)

    def _gram_form(self) -> Operator | None:
        outer, *rest = self._operands
        cheaper = outer._gram_form()
        if cheaper is None or not rest:
            return None
        inner = Product(rest, self.model_shape, outer.model_shape)
        factors = [*inner.H._operands, cheaper, *rest]
        return Product(factors, self.model_shape, self.model_shape)

    def _norm_bound(self) -> float | None:
        return self._from_all(lambda factor: factor._norm_bound(), math.prod)

    def _sparse_form(self) -> scipy.sparse.sparray | None:
        multiply = functools.partial(functools.reduce, operator.matmul)
        return self._from_all(lambda factor: factor._sparse_form(), multiply)

    def _stored_columns(self, which: Any) -> Array | None:
        """Through outer factors that, like weights, take little more room than the matrix, and
        behind inner ones that only pick, place or weight the unknowns."""
        *outer, last = self._operands
        if last._picks and outer:
            rest = Product(outer, last.data_shape, self.data_shape)
            if rest._stored_columns(slice(1)) is None:
                return None
            if last._picks == "in order":
                return rest._stored_columns(which)
            picks: Any = self._memoised("picks", lambda: last.to_sparse().tocsc())[:, which]
            if (np.diff(picks.indptr) == 1).all():
                return rest._stored_columns(picks.indices) * picks.data
            whole: Any = rest._stored_columns(used := np.union1d(picks.indices, 0))
            return np.asarray(whole @ picks[used])
        modest = all(A._trusted and max(A.shape) <= 2 * last.shape[0] for A in outer)
        if not modest or (columns := last._stored_columns(which)) is None:
            return None
        count = columns.shape[1]
        for A in reversed(outer):
            columns = A._push(np.ascontiguousarray(columns).reshape(*A.model_shape, count))
        return columns.reshape(self.shape[0], count)

    def _sparse_columns(self, which: Array) -> Any:
        """Through outer factors that only pick, place or weight the data."""
        *outer, last = self._operands
        if not all(A._picks for A in outer) or (columns := last._sparse_columns(which)) is None:
            return None
        for A in reversed(outer):
            columns = A.to_sparse() @ columns
        return columns

    def _diagonal_form(self, basis: Basis) -> Array | None:
        if self.model_shape != self.data_shape:
            return None
        first, *middle = self._operands
        if middle and first.H._same_as(middle[-1]) and self._analyses_into(basis):
            return self._in_basis(middle[:-1], lambda core: core._diagonal_form("identity"))
        return self._from_spectra(lambda factor: factor._diagonal_form(basis), math.prod)

    def _gram_spectrum(self, basis: Basis) -> Array | None:
        return self._power(basis, lambda part, basis: part._gram_spectrum(basis))

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        return self._power(basis, lambda part, basis: part._approximate_gram_spectrum(basis))

    def _power(self, basis: Basis, of: Callable[[Operator, Basis], Array | None]) -> Array | None:
        factors = list(self._operands)
        while len(factors) > 1 and factors[0]._isometry:  # it cancels in the Gram
            del factors[0]
        *outer, last = factors
        if last.model_shape != self.model_shape:
            return None
        if not outer:
            return of(last, basis)
        if self._analyses_into(basis):
            return self._in_basis(outer, lambda rest: of(rest, "identity"))
        spectrum = last._diagonal_form(basis)
        if spectrum is None:
            return None
        return _scaled(np.abs(spectrum) ** 2, self._part(outer, lambda rest: of(rest, basis)))

    def _analyses_into(self, basis: Basis) -> bool:
        """Whether the factor that acts first is the transform into ``basis``."""
        last = self._operands[-1]
        return getattr(last, "_analysis_basis", None) == basis and (
            last.model_shape == self.model_shape
        )

    def _in_basis(self, factors: list[Operator], declared: Callable[[Operator], Any]) -> Any:
        """As `_part`, for factors that act on coefficients, which a centred DFT has shifted."""
        spectrum = self._part(factors, declared)
        shifted = spectrum is not None and getattr(self._operands[-1], "_centered", False)
        return np.fft.ifftshift(np.asarray(spectrum)) if shifted else spectrum

    def _part(self, factors: list[Operator], declared: Callable[[Operator], Any]) -> Array | None:
        if not factors:
            return None
        return declared(Product(factors, self.model_shape, factors[0].data_shape))

    def _caption(self) -> str:
        if len(self._operands) == 1:
            return self._operands[0]._caption()
        return " @ ".join(bracketed(factor) for factor in self._operands)


def total(terms: Iterable[Array], shape: Shape) -> Array:
    """The sum of fresh arrays, accumulated in the first."""
    return functools.reduce(add_into, (term.reshape(shape) for term in terms))


def bracketed(G: Operator) -> str:
    return f"({G._caption()})" if isinstance(G, Sum | Product | Scaled) else G._caption()


def _times(factor: complex, fresh: Array) -> Array:
    if factor.imag and not is_complex(fresh):
        return factor * fresh
    fresh *= factor
    return fresh


def _scaled(factor: Any, declared: Any) -> Any:
    return None if declared is None else factor * declared
