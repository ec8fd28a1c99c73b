"""Orthonormal Fourier and cosine analysis."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ..core import _fft
from ..core._arrays import Array, along_rows, dtype_at_precision
from ..core._operator import Basis, Operator
from ..core._shapes import ShapeLike, as_axes, as_shape


class _Unitary(Operator):
    """Analysis into an orthonormal basis along some axes; the adjoint is the inverse."""

    _basis: ClassVar[Basis]
    _isometry = _takes_batches = True
    _centered = False

    def __init__(self, shape: ShapeLike, axes: int | Sequence[int] | None = None) -> None:
        super().__init__(as_shape(shape), shape, complex if self._basis == "dft" else float)
        self._axes = tuple(sorted(as_axes(axes, self.model_shape)))
        self._analysis_basis = self._basis if len(self._axes) == len(self.model_shape) else None

    def _same_as(self, other: Operator) -> bool:
        if not isinstance(other, _Unitary) or type(other) is not type(self):
            return False
        alike = other._axes == self._axes and other._centered == self._centered
        return alike and other.model_shape == self.model_shape


class DFT(_Unitary):
    """The discrete Fourier transform, d_k = Σ_j m_j exp(−2πi jk/n) / √n, along each axis.

    This is ``numpy.fft.fftn(norm="ortho")``. Its adjoint is its inverse, Fourier synthesis.

    Parameters
    ----------
    shape : int or tuple of int
    axes : int or tuple of int, optional
        The axes to transform; all by default.
    centered : bool
        Count both j and k from index n // 2, as is usual in MRI and optics:
        ``fftshift(fftn(ifftshift(m)))``.

    References
    ----------
    Cooley and Tukey (1965), An algorithm for the machine calculation of complex Fourier series.

    Examples
    --------
    >>> import inverseops as iv
    >>> abs(iv.DFT(4, centered=True) @ [1, 1, 1, 1])
    array([0., 0., 2., 0.])
    >>> abs(iv.DFT(4) @ [1, 1, 1, 1])
    array([2., 0., 0., 0.])
    >>> (iv.DFT(4).H @ [0, 0, 2, 0]).real
    array([ 1., -1.,  1., -1.])
    """

    _basis = "dft"

    def __init__(
        self, shape: ShapeLike, axes: int | Sequence[int] | None = None, *, centered: bool = False
    ) -> None:
        super().__init__(shape, axes)
        self._centered = bool(centered)
        self._in_two_stages = len(self.model_shape) == 1 and _fft.two_stages_pay(self.shape[0])

    def _matvec(self, model: Array, inverse: bool = False) -> Array:
        if self._centered:  # A shift is a phase in the other domain, which is quicker than a roll.
            key = inverse, dtype_at_precision(complex, model.dtype)
            phases = along_rows(self._memoised(key, lambda: self._phases(*key)), model)
            data = (_fft.ifft if inverse else _fft.fft)(model * phases, self._axes, overwrite=True)
            return np.multiply(data, phases, out=data)
        if self._in_two_stages and model.ndim == 1 and model.dtype.kind == "c":
            return _fft.two_stage(model.size, model.dtype.char, inverse)(model)
        return (_fft.ifft if inverse else _fft.fft)(model, self._axes)

    def _rmatvec(self, data: Array) -> Array:
        return DFT._matvec(self, data, inverse=True)  # not a subclass's

    def _phases(self, inverse: bool, dtype: np.dtype[Any]) -> Array:
        """p such that the centred transform is p · F(p · m). Its inverse takes the conjugate."""
        phases = np.ones((1,) * len(self.model_shape), complex)
        for axis in self._axes:
            n = self.model_shape[axis]
            halves = (2 * np.arange(n) - n // 2) * (n // 2) % (2 * n)
            line = np.exp(1j * np.pi * halves / n) if n % 2 else 1j ** (2 * halves // n)
            phases = phases * line.reshape(-1, *[1] * (phases.ndim - 1 - axis))
        return (phases.conj() if inverse else phases).astype(dtype)


class DCT(_Unitary):
    """The cosine transform of type II, d_k = c_k Σ_j m_j cos(πk(j + ½)/n), along each axis.

    Here c_0 = √(1/n) and otherwise c_k = √(2/n), as in ``scipy.fft.dctn(norm="ortho")``. The
    adjoint is the inverse.

    Parameters
    ----------
    shape : int or tuple of int
    axes : int or tuple of int, optional
        The axes to transform; all by default.

    References
    ----------
    Ahmed, Natarajan and Rao (1974), Discrete cosine transform.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.DCT(4).H @ [2, 0, 0, 0]
    array([1., 1., 1., 1.])
    """

    _basis = "dct"

    def _matvec(self, model: Array) -> Array:
        return _fft.dct(model, self._axes)

    def _rmatvec(self, data: Array) -> Array:
        return _fft.idct(data, self._axes)


class RealDFT(Operator):
    """The `DFT` of a real model, with the n // 2 + 1 frequencies ≥ 0 of the last of ``axes``.

    This is ``numpy.fft.rfftn(norm="ortho")``. It is linear over the reals only, so its adjoint is
    taken under Re⟨·,·⟩ and returns real arrays. The adjoint is not the inverse: it counts once
    each frequency that the inverse counts twice.

    Parameters
    ----------
    shape : int or tuple of int
    axes : int or tuple of int, optional
        The axes to transform; all by default.

    Examples
    --------
    >>> import inverseops as iv
    >>> F = iv.RealDFT(4)
    >>> abs(F @ [1, 0, -1, 0])
    array([0., 1., 0.])
    >>> F.H @ [0, 1, 0]
    array([ 0.5,  0. , -0.5,  0. ])
    """

    _takes_batches = True
    _real_model = _refuses_complex = True

    def __init__(self, shape: ShapeLike, axes: int | Sequence[int] | None = None) -> None:
        shape = as_shape(shape)
        self._axes = as_axes(axes, shape)
        self._lengths = [shape[axis] for axis in self._axes]
        halved, n = self._axes[-1], self._lengths[-1]
        data_shape = (*shape[:halved], n // 2 + 1, *shape[halved + 1 :])
        super().__init__(shape, data_shape, complex, real_linear=True)
        # Zero and Nyquist are the frequencies with no negative twin.
        self._unpaired = (*[slice(None)] * halved, slice(None, None, (n + 1) // 2))

    def _matvec(self, model: Array) -> Array:
        return _fft.rfft(model.real, self._axes)

    def _rmatvec(self, data: Array) -> Array:
        weighted = data * (0.5 + 0j)
        weighted[self._unpaired] = data[self._unpaired]
        if len(self._axes) > 1:
            weighted = _fft.ifft(weighted, self._axes[:-1], overwrite=True)
        return _fft.irfft(weighted, self._axes[-1:], self._lengths[-1:])

    def _norm_bound(self) -> float:
        return 1.0
