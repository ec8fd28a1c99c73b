"""Convolution in any dimension, with any boundary."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_coefficients, dtype_at_precision, is_complex
from ..core._operator import Basis, Operator
from ..core._shapes import Shape, ShapeLike, as_axes, as_shape, require_option
from ._response import cosine_response, fourier_response, is_even
from ._stencil import BOUNDARIES, Stencil
from ._stencil_methods import BySparseMatrix, Method, cheapest

_LARGEST_SPARSE_FORM = 2**24  # entries, unless the kernel is as short as a derivative's
_SHORT_KERNEL = 9  # taps: a 3 × 3 stencil


class StencilOperator(Operator):
    """A `Stencil` as an operator: what convolutions and derivatives share."""

    _takes_batches = True

    def __init__(self, stencil: Stencil) -> None:
        super().__init__(stencil.in_shape, stencil.out_shape, stencil.kernel.dtype)
        self._stencil = stencil

    def _matvec(self, model: Array) -> Array:
        return self._convolve(model, adjoint=False)

    def _rmatvec(self, data: Array) -> Array:
        return self._stencil.fold(self._convolve(data, adjoint=True))

    def _convolve(self, values: Array, adjoint: bool) -> Array:
        if is_complex(self._stencil.kernel) and not is_complex(values):
            values = values.astype(dtype_at_precision(complex, values.dtype))
        method = self._method(values.dtype, adjoint)
        batch = values.shape[self._stencil.kernel.ndim :]
        if batch and not (isinstance(method, BySparseMatrix) and method.suits(batch)):
            method = self._method(values.dtype, adjoint, batch)
        return method(values)

    def _method(self, dtype: np.dtype[Any], adjoint: bool = False, batch: Shape = ()) -> Method:
        def plan() -> Method:
            stencil = self._stencil.adjoint() if adjoint else self._stencil
            return cheapest(stencil.batched(batch), dtype)

        return self._memoised(("method", dtype.char, adjoint, batch), plan)

    def _gram_form(self) -> Operator | None:
        stencil = self._stencil
        sides = zip(stencil.in_shape, stencil.kernel.shape, stencil.out_shape, strict=True)
        full = stencil.boundary == "zero" and all(n + k - 1 == m for n, k, m in sides)
        if not (full or stencil.circular):
            return None
        kernel, origin = self._autocorrelation()
        gram = Convolution(self.model_shape, kernel, origin=origin, boundary=stencil.boundary)
        return gram if gram._method(self.dtype).cost < 2 * self._method(self.dtype).cost else None

    def _autocorrelation(self) -> tuple[Array, Shape]:
        """The kernel of GᴴG away from the edges, and its origin."""
        kernel = self._stencil.kernel
        correlation = Convolution(kernel.shape, np.flip(kernel).conj(), mode="full")
        return correlation @ kernel, tuple(k - 1 for k in kernel.shape)

    def _norm_bound(self) -> float:
        """Young's inequality, with the most times that the boundary repeats a sample."""
        stencil = self._stencil
        total = float(np.abs(stencil.kernel).sum())
        if stencil.boundary == "zero" or stencil.circular or self._diagonal_in("dct"):
            return total
        period = 2 if stencil.boundary == "reflect" else 1
        sides = zip(stencil.out_shape, stencil.in_shape, stencil.kernel.shape, strict=True)
        repeats = (period * math.ceil(m / (period * n)) for m, n, k in sides if k > 1)
        return total * math.sqrt(math.prod(repeats))

    def _sparse_form(self) -> scipy.sparse.sparray | None:
        affordable = max(_LARGEST_SPARSE_FORM, _SHORT_KERNEL * self.shape[0])
        return self._stencil.matrix() if self._stencil.entries <= affordable else None

    def _sparse_columns(self, which: Array) -> Any:
        if not (self._stencil.boundary == "zero" or self._stencil.circular):
            return None
        return self._stencil.adjoint().matrix(which).conj(copy=False).T

    def _diagonal_in(self, basis: Basis) -> bool:
        stencil = self._stencil
        if stencil.kernel.size == 1:
            return True
        if basis == "dct" and stencil.boundary == "reflect":
            return self.model_shape == self.data_shape and is_even(stencil.kernel, stencil.shift)
        return basis == "dft" and stencil.circular

    def _diagonal_form(self, basis: Basis) -> Array | None:
        if not self._diagonal_in(basis):
            return None
        response = fourier_response if basis == "dft" else cosine_response
        return response(self._stencil.kernel, self._stencil.shift, self.model_shape)

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        stencil = self._stencil
        if basis == "identity" or self._diagonal_in(basis):
            return self._gram_spectrum(basis)
        if basis == "dft":
            return np.abs(fourier_response(stencil.kernel, stencil.shift, self.model_shape)) ** 2
        # The cosine series of the autocorrelation is |H|², averaged over the signs of ω.
        correlation, origin = self._autocorrelation()
        power = cosine_response(correlation.real, origin, self.model_shape)
        return np.maximum(power, 0, out=power)


class Convolution(StencilOperator):
    """d_i = Σ_j kernel_j · m_(i + origin − j), in any dimension.

    Direct sums, one pass an axis for a separable kernel, or FFTs are chosen by their cost.

    Parameters
    ----------
    shape : int or tuple of int
    kernel : array_like
        Real or complex. It may be longer than the model, except with ``mode="valid"``.
    axes : int or tuple of int, optional
        The model's axis for each axis of the kernel; by default the last ``kernel.ndim``.
    origin : int or tuple of int, optional
        The index of the kernel's sample at lag zero: 0 for a causal filter, and by default
        ``(k - 1) // 2`` for length k. It places the window that ``mode="same"`` keeps, and has no
        effect on the other modes.
    mode : {"same", "full", "valid"}
        Along an axis of length n, keep n samples, all n + k − 1 that the model reaches, or the
        n − k + 1 that need no boundary.
    boundary : {"zero", "reflect", "periodic"}
        How the model continues past its ends. "reflect" repeats the edge sample: b a | a b c | c b.

    References
    ----------
    Hansen, Nagy and O'Leary (2006), Deblurring Images: Matrices, Spectra, and Filtering, chapter 4.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.Convolution(4, [1, 10], origin=0) @ [1, 2, 3, 4]
    array([ 1., 12., 23., 34.])
    >>> iv.Convolution(4, [1, 10], origin=0, boundary="periodic") @ [1, 2, 3, 4]
    array([41., 12., 23., 34.])
    """

    def __init__(
        self,
        shape: ShapeLike,
        kernel: ArrayLike,
        axes: int | Sequence[int] | None = None,
        origin: int | Sequence[int] | None = None,
        mode: str = "same",
        boundary: str = "zero",
    ) -> None:
        shape, taps = as_shape(shape), as_coefficients(kernel, "kernel")
        require_option(mode, ("same", "full", "valid"), "mode")
        require_option(boundary, BOUNDARIES, "boundary")
        axes = _kernel_axes(axes, taps.shape, shape)
        origins = _as_origins(origin, taps.shape)
        super().__init__(convolution_stencil(shape, taps, axes, origins, mode, boundary))


def convolution_stencil(
    shape: Shape, kernel: Array, axes: Shape, origins: Shape, mode: str, boundary: str
) -> Stencil:
    """The stencil for the arguments of `Convolution`."""
    lengths, shift, out_shape = [1] * len(shape), [0] * len(shape), list(shape)
    for axis, k, origin in zip(axes, kernel.shape, origins, strict=True):
        lengths[axis] = k
        shift[axis] = {"same": origin, "full": 0, "valid": k - 1}[mode]
        out_shape[axis] += {"same": 0, "full": k - 1, "valid": 1 - k}[mode]
        if out_shape[axis] < 1:
            raise ValueError(
                f"The kernel has {k} samples along axis {axis} of shape {shape}, so no output is "
                'valid. Use mode="same" or "full", or a shorter kernel.'
            )
    kernel = kernel.transpose(np.argsort(axes)).reshape(lengths)
    kernel = kernel.astype(dtype_at_precision(kernel.dtype, float))
    boundary = "zero" if mode == "valid" else boundary
    return Stencil(kernel, tuple(shift), shape, tuple(out_shape), boundary)


def _kernel_axes(axes: int | Sequence[int] | None, kernel_shape: Shape, shape: Shape) -> Shape:
    ndim = len(kernel_shape)
    if not 1 <= ndim <= len(shape) or 0 in kernel_shape:
        raise ValueError(
            f"A kernel of shape {kernel_shape} does not suit a model of shape {shape}: it needs at "
            "least one axis and one sample, and no more axes than the model."
        )
    resolved = as_axes(range(-ndim, 0) if axes is None else axes, shape)
    if len(resolved) != ndim:
        raise ValueError(
            f"axes must name one axis of the model for each axis of the kernel, which has shape "
            f"{kernel_shape}; not {axes}."
        )
    return resolved


def _as_origins(origin: int | Sequence[int] | None, kernel_shape: Shape) -> Shape:
    if origin is None:
        return tuple((k - 1) // 2 for k in kernel_shape)
    given = np.asarray(origin)
    well_formed = given.dtype.kind in "iu" and given.shape in ((), (len(kernel_shape),))
    if not well_formed or np.any((given < 0) | (given >= kernel_shape)):
        raise ValueError(
            f"origin must be an index into the kernel, which has shape {kernel_shape}: one integer "
            f"from 0, or one for each axis; not {origin!r}."
        )
    return tuple(np.broadcast_to(given, len(kernel_shape)).tolist())
