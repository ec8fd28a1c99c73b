"""Forward differences along every axis at once, and the Laplacian that they define."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_real_array, frozen
from ..core._operator import Basis, Operator
from ..core._shapes import Shape, ShapeLike, as_axes, as_shape
from ..core._threads import in_parallel
from ..core._vectors import compiling_pays
from ._derivatives import FirstDerivative
from ._mesh import Mesh
from ._on_mesh import mesh_gradient
from ._response import difference_power


class Gradient(Operator):
    """d[a, i] = (m[i + e_a] − m[i]) / spacing_a, and zero at the last sample of axis a.

    The data have shape ``(ndim, *shape)``. The adjoint is minus the divergence.

    Parameters
    ----------
    shape : int or tuple of int, or Mesh
        On a mesh there is one difference for each face that two cells share, weighted so that
        the sum of their squares approximates ∫ |∇m|².
    spacing : float or sequence of float
        The distance between samples: one number, or one for each of ``axes``.
    axes : int or tuple of int, optional
        The axes to differentiate, each giving one component; all by default.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.Gradient((2, 2)) @ [[1, 2], [4, 8]]
    array([[[3., 6.],
            [0., 0.]],
    <BLANKLINE>
           [[1., 0.],
            [4., 0.]]])
    """

    _takes_batches = True

    def __new__(cls, shape: Any = None, *arguments: Any, **keywords: Any) -> Any:
        if not isinstance(shape, Mesh):
            return super().__new__(cls)
        if arguments or keywords:
            raise TypeError("A mesh knows its own distances, so Gradient takes nothing more.")
        return mesh_gradient(shape)

    def __init__(
        self,
        shape: ShapeLike,
        spacing: ArrayLike = 1.0,
        *,
        axes: int | Sequence[int] | None = None,
    ) -> None:
        shape = as_shape(shape)
        self._axes = as_axes(axes, shape)
        self._spacing = per_axis(spacing, len(self._axes), "spacing")
        super().__init__(shape, (len(self._axes), *shape))
        self._weights = [1 / h for h in self._spacing]
        self._neighbours = [
            ((*[slice(None)] * axis, slice(-1)), (*[slice(None)] * axis, slice(1, None)))
            for axis in self._axes
        ]

    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]  # This is the signature to show.

    def _matvec(self, model: Array) -> Array:
        shape = (len(self._axes), *model.shape)
        if compiling_pays(model.size):
            return self._compiled("gradient", model, shape, self._weights)
        data = np.zeros(shape, model.dtype)
        for part, (here, ahead), weight in zip(data, self._neighbours, self._weights, strict=True):
            np.subtract(model[ahead], model[here], out=part[here])
            if weight != 1:
                part *= weight
        return data

    def _rmatvec(self, data: Array) -> Array:
        if compiling_pays(data.size / len(data)):
            return self._compiled("gradient_adjoint", data, data.shape[1:], self._weights)
        model = np.zeros(data.shape[1:], data.dtype)
        for part, (here, ahead), weight in zip(data, self._neighbours, self._weights, strict=True):
            flux = part[here] if weight == 1 else weight * part[here]
            model[here] -= flux
            model[ahead] += flux
        return model

    def _compiled(self, name: str, values: Array, shape: Shape, weights: list[float]) -> Array:
        """Run a kernel, to which a batch or a complex number is one more axis of reals."""
        from . import _gradient_kernel

        out = np.empty(shape, values.dtype)
        real = np.finfo(values.dtype).dtype
        source, target = frozen(values.reshape(-1).view(real)), out.reshape(-1).view(real)
        size = min(source.size, target.size)
        lengths = np.array([self.model_shape[axis] for axis in self._axes])
        strides = np.array([size // math.prod(self.model_shape[: a + 1]) for a in self._axes])
        arguments = source, target, lengths, strides, np.array(weights, real)
        kernel = functools.partial(getattr(_gradient_kernel, name), *arguments)
        in_parallel(kernel, size, size * len(self._axes) / 2)
        return out

    def _gram_form(self) -> Operator:
        return _SecondDifferences(self, sign=-1)

    def _norm_bound(self) -> float:
        return 2 * math.hypot(*self._weights)

    def _sparse_form(self) -> scipy.sparse.sparray:
        parts = [
            FirstDerivative(self.model_shape, axis, h, boundary="reflect").to_sparse()
            for axis, h in zip(self._axes, self._spacing, strict=True)
        ]
        return scipy.sparse.vstack(parts, format="csr")

    def _gram_spectrum(self, basis: Basis) -> Array | None:
        return self._approximate_gram_spectrum(basis) if basis == "dct" else None

    def _approximate_gram_spectrum(self, basis: Basis) -> Any:
        if basis == "identity":
            return None
        sides = zip(self._axes, self._spacing, strict=True)
        return sum(difference_power(self.model_shape, axis, h, basis) for axis, h in sides)


class _SecondDifferences(Operator):
    """``sign`` times the Laplacian of a gradient."""

    _takes_batches = True

    def __init__(self, gradient: Gradient, sign: int) -> None:
        super().__init__(gradient.model_shape, gradient.model_shape)
        self._gradient, self._sign = gradient, sign

    def _matvec(self, model: Array) -> Array:
        if compiling_pays(model.size):
            weights = [self._sign * weight**2 for weight in self._gradient._weights]
            return self._gradient._compiled("laplacian", model, model.shape, weights)
        data = self._gradient._rmatvec(self._gradient._matvec(model))
        return data if self._sign < 0 else np.subtract(0, data, out=data)

    _rmatvec = _matvec  # type: ignore[assignment]

    def _make_adjoint(self) -> Operator:
        return self

    def _norm_bound(self) -> float:
        return self._gradient._norm_bound() ** 2

    def _sparse_form(self) -> scipy.sparse.sparray:
        differences = self._gradient.to_sparse()
        return -self._sign * (differences.T @ differences)

    def _diagonal_form(self, basis: Basis) -> Array | None:
        power = self._gradient._gram_spectrum(basis)
        return None if power is None else -self._sign * power

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        power = self._gradient._approximate_gram_spectrum(basis)
        return None if power is None else power**2

    def _caption(self) -> str:
        return "Laplacian" if self._sign > 0 else "Gradient.gram"


class Laplacian(_SecondDifferences):
    """d[i] = Σ_a (m[i − e_a] − 2 m[i] + m[i + e_a]) / spacing_a², with each edge sample repeated.

    It is self-adjoint, equals minus the Gram of `Gradient`, and takes the same parameters.

    Parameters
    ----------
    shape : int or tuple of int
    spacing, axes
        As for `Gradient`.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.Laplacian(4) @ [1, 4, 9, 16]
    array([ 3.,  2.,  2., -7.])
    """

    def __init__(
        self,
        shape: ShapeLike,
        spacing: ArrayLike = 1.0,
        *,
        axes: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__(Gradient(shape, spacing, axes=axes), sign=1)


def per_axis(value: ArrayLike, count: int, name: str) -> tuple[float, ...]:
    """A positive number for each of ``count`` axes, from one or from that many."""
    numbers = as_real_array(value, name)
    if numbers.shape not in ((), (1,), (count,)) or numbers.min() <= 0:
        raise ValueError(
            f"{name} must be one positive number, or one for each axis ({count} here), "
            f"not {value!r}."
        )
    return tuple(np.broadcast_to(numbers, count).tolist())
