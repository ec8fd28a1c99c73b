"""Operators that are diagonal in the identity, DFT or DCT basis."""

from collections.abc import Sequence

import numpy as np

from . import _fft
from ._arrays import Array, along_rows, is_complex
from ._operator import Basis, Operator
from ._shapes import Shape

BASES: tuple[Basis, ...] = ("identity", "dct", "dft")


class Multiplier(Operator):
    """Bᴴ diag(values) B for real ``values``, laid out as `Operator._diagonal_form` describes.

    ``real`` promises that the values are even in frequency, so that real arrays stay real.
    """

    _takes_batches = True

    def __init__(self, shape: Shape, basis: Basis, values: Array, real: bool = True) -> None:
        super().__init__(shape, shape, float if real or basis != "dft" else complex)
        self._basis, self._values = basis, values
        self._axes = varying_axes(values)

    def _matvec(self, model: Array) -> Array:
        values = along_rows(self._recast("_values", model), model)
        if self._basis == "identity" or not self._axes:
            return values * model
        if self._basis == "dft" and not is_complex(model) and not is_complex(self):
            half = _fft.rfft(model, self._axes)
            half *= values[tuple(slice(n) for n in half.shape)]
            lengths = [model.shape[axis] for axis in self._axes]
            return _fft.irfft(half, self._axes, lengths, overwrite=True)
        coefficients = analyse(model, self._basis, self._axes)
        coefficients *= values
        return synthesise(coefficients, self._basis, self._axes)

    _rmatvec = _matvec  # type: ignore[assignment]

    def _make_adjoint(self) -> Operator:
        return self

    def _diagonal_form(self, basis: Basis) -> Array | None:
        return self._values if basis == self._basis else None


def varying_axes(*spectra: Array) -> tuple[int, ...]:
    """The axes that need a transform: along the others every spectrum is constant."""
    shape = np.broadcast_shapes(*(spectrum.shape for spectrum in spectra))
    return tuple(axis for axis, length in enumerate(shape) if length > 1)


def analyse(values: Array, basis: Basis, axes: Sequence[int]) -> Array:
    """Fresh coefficients of ``values`` in the basis."""
    if basis == "identity" or not axes:
        return values.copy()
    return _fft.dct(values, axes) if basis == "dct" else _fft.fft(values, axes)


def synthesise(coefficients: Array, basis: Basis, axes: Sequence[int]) -> Array:
    """The inverse of `analyse`. It may overwrite its argument."""
    if basis == "identity" or not axes:
        return coefficients
    inverse = _fft.idct if basis == "dct" else _fft.ifft
    return inverse(coefficients, axes, overwrite=True)
