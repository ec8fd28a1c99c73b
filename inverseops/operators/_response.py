"""Frequency responses of kernels, at the frequencies of the DFT and of the DCT."""

import numpy as np

from ..core import _fft
from ..core._arrays import Array
from ..core._operator import Basis
from ..core._shapes import Shape

_LARGEST_TABLE = 2**21  # cosines; beyond it an FFT is the faster


def wrapped(kernel: Array, axis: int, origin: int, period: int) -> Array:
    """The kernel wound onto a circle of ``period`` samples, with its origin at index 0."""
    lines = np.moveaxis(kernel, axis, 0)
    circle = np.zeros((*kernel.shape[:axis], period, *kernel.shape[axis + 1 :]), kernel.dtype)
    for start in range(0, len(lines), period):
        lap = lines[start : start + period]
        np.moveaxis(circle, axis, 0)[(np.arange(len(lap)) - origin) % period] += lap
    return circle


def fourier_response(kernel: Array, origin: Shape, shape: Shape) -> Array:
    """Σ_j kernel[j] exp(−iω·(j − origin)), at ω = 2πk/n along each axis."""
    for axis, n in enumerate(shape):
        if kernel.shape[axis] > 1:
            circle = wrapped(kernel, axis, origin[axis], n)
            kernel = _fft.fft(circle, [axis], norm="backward", overwrite=True)
    return kernel


def cosine_response(kernel: Array, origin: Shape, shape: Shape) -> Array:
    """Σ_j kernel[j] Π cos(ω (j − origin)), at ω = πk/n along each axis."""
    for axis, n in enumerate(shape):
        lags = np.arange(kernel.shape[axis]) - origin[axis]
        if lags.size > 1 and lags.size * n > _LARGEST_TABLE:
            circle = _fft.fft(wrapped(kernel, axis, origin[axis], 2 * n), [axis], norm="backward")
            even = (circle.take(np.arange(n), axis) + circle.take(-np.arange(n), axis)) / 2
            kernel = even if np.iscomplexobj(kernel) else even.real.copy()
        elif lags.size > 1:
            cosines = np.cos(np.outer(lags, np.pi * np.arange(n) / n))
            # Not by BLAS, whose threads would spin through the solve that follows.
            lines = np.einsum("...j,jk->...k", np.moveaxis(kernel, axis, -1).copy(), cosines)
            kernel = np.moveaxis(lines, -1, axis)
    return np.ascontiguousarray(kernel)


def is_even(kernel: Array, origin: Shape) -> bool:
    """Whether the kernel is its own mirror image about the origin, along every axis."""
    sides = zip(kernel.shape, origin, strict=True)
    centred = np.pad(kernel, [(max(k - 1 - 2 * o, 0), max(2 * o - k + 1, 0)) for k, o in sides])
    rounding = 16 * np.finfo(float).eps * np.abs(kernel).sum()
    return all(np.abs(centred - np.flip(centred, a)).sum() <= rounding for a in range(kernel.ndim))


def difference_power(shape: Shape, axis: int, spacing: float, basis: Basis) -> Array:
    """|H(ω)|² = (2 sin(ω/2) / spacing)² of a first difference, shaped to broadcast."""
    n = shape[axis]
    half_angles = np.pi * (np.fft.fftfreq(n) if basis == "dft" else np.arange(n) / (2 * n))
    power = (2 * np.sin(half_angles) / spacing) ** 2
    return power.reshape([n if a == axis else 1 for a in range(len(shape))])
