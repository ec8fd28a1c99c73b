"""Compiled loops behind `_gradient`.

Each fills samples ``start`` to ``stop`` of flat arrays in which the neighbour along axis a lies
``strides[a]`` ahead. They take one block at a time through every axis, so that memory is read once.
"""

import numpy as np

from ..core._arrays import Array
from ..core._compiled import compiled

_BLOCK = 2048  # samples, so that each pass finds them in cache


@compiled
def run_from(i: int, stop: int, length: int, stride: int) -> tuple[int, bool, bool]:
    """The end of the run from i whose samples agree in having a neighbour behind, and ahead."""
    place = i % (length * stride)
    last = (length - 1) * stride
    end = stride if place < stride else last if place < last else last + stride
    return min(i - place + end, stop), place >= stride, place < last


@compiled
def gradient(
    x: Array, out: Array, lengths: Array, strides: Array, weights: Array, start: int, stop: int
) -> None:
    for block in range(start, stop, _BLOCK):
        block_end = min(block + _BLOCK, stop)
        for a in range(lengths.size):
            i, weight, component = block, weights[a], np.uint64(a * x.size)
            while i < block_end:
                end, _, has_ahead = run_from(i, block_end, lengths[a], strides[a])
                ahead = np.uint64(strides[a] * has_ahead)
                for j in range(np.uint64(i), np.uint64(end)):
                    out[component + j] = weight * (x[j + ahead] - x[j])
                i = end


@compiled
def gradient_adjoint(
    y: Array, out: Array, lengths: Array, strides: Array, weights: Array, start: int, stop: int
) -> None:
    for block in range(start, stop, _BLOCK):
        block_end = min(block + _BLOCK, stop)
        for j in range(np.uint64(block), np.uint64(block_end)):
            out[j] = 0
        for a in range(lengths.size):
            i, weight, component = block, weights[a], np.uint64(a * out.size)
            behind = np.uint64(strides[a])
            while i < block_end:
                end, has_behind, has_ahead = run_from(i, block_end, lengths[a], strides[a])
                run = range(np.uint64(i), np.uint64(end))
                if has_behind and has_ahead:
                    for j in run:
                        out[j] += weight * (y[component + j - behind] - y[component + j])
                elif has_behind:
                    for j in run:
                        out[j] += weight * y[component + j - behind]
                elif has_ahead:
                    for j in run:
                        out[j] -= weight * y[component + j]
                i = end


@compiled
def laplacian(
    x: Array, out: Array, lengths: Array, strides: Array, weights: Array, start: int, stop: int
) -> None:
    for block in range(start, stop, _BLOCK):
        block_end = min(block + _BLOCK, stop)
        for j in range(np.uint64(block), np.uint64(block_end)):
            out[j] = 0
        for a in range(lengths.size):
            i, weight = block, weights[a]
            while i < block_end:
                end, has_behind, has_ahead = run_from(i, block_end, lengths[a], strides[a])
                behind = np.uint64(strides[a] * has_behind)
                ahead = np.uint64(strides[a] * has_ahead)
                for j in range(np.uint64(i), np.uint64(end)):
                    out[j] += weight * ((x[j + ahead] - x[j]) - (x[j] - x[j - behind]))
                i = end
