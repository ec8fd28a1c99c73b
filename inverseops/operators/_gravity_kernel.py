"""The compiled attraction of rectangular cells.

Close by, it is an antiderivative summed over the corners with alternating signs. That sum cancels
ever more with distance, so a cell switches to its multipole series (to fourth order) where the
next term of the series falls below the rounding error of the sum.

Edges come relative to each station, one row a station, with z down.
"""

import math

import numpy as np

from ..core._arrays import Array
from ..core._compiled import compiled, compiled_reordering

_ROUNDING = 1e-16


@compiled
def prisms(x: Array, y: Array, z: Array, scale: float, out: Array) -> None:
    stations, nx, ny, nz = out.shape
    corners = np.empty((2, ny + 1, nz + 1))  # on two planes of x; NaN until a cell needs them
    for s in range(stations):
        corners.fill(np.nan)
        for i in range(nx):
            corners[(i + 1) % 2].fill(np.nan)
            for j in range(ny):
                for k in range(nz):
                    out[s, i, j, k] = scale * _far_prism(
                        x[s, i], x[s, i + 1], y[s, j], y[s, j + 1], z[s, k], z[s, k + 1]
                    )
                for k in range(nz):
                    if not math.isnan(out[s, i, j, k]):
                        continue
                    total = 0.0
                    for corner in range(8):
                        di, dj, dk = corner >> 2, corner >> 1 & 1, corner & 1
                        at = np.uint64((i + di) & 1), np.uint64(j + dj), np.uint64(k + dk)
                        if math.isnan(corners[at]):
                            corners[at] = _prism_corner(x[s, i + di], y[s, j + dj], z[s, k + dk])
                        total += corners[at] if di ^ dj ^ dk else -corners[at]
                    out[s, i, j, k] = scale * total


@compiled
def beams(x: Array, z: Array, scale: float, out: Array) -> None:
    """Cells that are infinite along strike."""
    stations, nx, nz = out.shape
    corners = np.empty((2, nz + 1))
    for s in range(stations):
        corners.fill(np.nan)
        for i in range(nx):
            corners[(i + 1) % 2].fill(np.nan)
            for k in range(nz):
                out[s, i, k] = scale * _far_beam(x[s, i], x[s, i + 1], z[s, k], z[s, k + 1])
            for k in range(nz):
                if not math.isnan(out[s, i, k]):
                    continue
                total = 0.0
                for corner in range(4):
                    di, dk = corner >> 1, corner & 1
                    at = np.uint64((i + di) & 1), np.uint64(k + dk)
                    if math.isnan(corners[at]):
                        corners[at] = _beam_corner(x[s, i + di], z[s, k + dk])
                    total += -corners[at] if di ^ dk else corners[at]
                out[s, i, k] = scale * total


@compiled
def _prism_corner(x: float, y: float, z: float) -> float:
    """An antiderivative of z/r³ in x, y and z, with each term's limit where it is 0·∞."""
    r = math.sqrt(x * x + y * y + z * z)
    angle = math.atan(x * y / (z * r)) if z * r != 0 else 0.0
    return z * angle - _times_asinh(x, y, z, r) - _times_asinh(y, x, z, r)


@compiled
def _times_asinh(x: float, y: float, z: float, r: float) -> float:
    """x · asinh(y / hypot(x, z)). The usual x · log(y + r) cancels where y is negative."""
    across = math.sqrt(x * x + z * z)
    return x * math.copysign(math.log((abs(y) + r) / across), y) if across > 0 else 0.0


@compiled
def _beam_corner(x: float, z: float) -> float:
    """An antiderivative of 2z/r² in x and z."""
    r2 = x * x + z * z
    return (x * math.log(r2) if r2 > 0 else 0.0) + (2 * z * math.atan(x / z) if z != 0 else 0.0)


@compiled_reordering
def _far_prism(x0: float, x1: float, y0: float, y1: float, z0: float, z1: float) -> float:
    """The series, or NaN if the cell is too close for it."""
    x, y, z = (x0 + x1) / 2, (y0 + y1) / 2, (z0 + z1) / 2
    inverse = 1 / (x * x + y * y + z * z)
    mass = (x1 - x0) * (y1 - y0) * (z1 - z0) * inverse * math.sqrt(inverse)
    # The cell's variance along each axis, in units of r², and that times the squared cosine.
    unit = inverse * (1 / 12)
    a, b, c = (x1 - x0) ** 2 * unit, (y1 - y0) ** 2 * unit, (z1 - z0) ** 2 * unit
    qa, qb, qc = a * x * x * inverse, b * y * y * inverse, c * z * z * inverse
    t, q = a + b + c, qa + qb + qc
    second = 7.5 * q - 3 * c - 1.5 * t
    fourth = (
        39.375 * (3 * q * q - 1.2 * (qa * qa + qb * qb + qc * qc))
        - 26.25 * (q * t + 0.8 * (a * qa + b * qb + c * qc))
        + 1.875 * (t * t + 0.8 * (a * a + b * b + c * c))
        + c * (7.5 * t + 6 * c - 52.5 * q + 21 * qc)
    )
    return z * mass * (1 + second + fourth) if t * t * t * mass < _ROUNDING else np.nan


@compiled_reordering
def _far_beam(x0: float, x1: float, z0: float, z1: float) -> float:
    """The real part of the series of 2/w, with w = z + ix; or NaN if the cell is too close."""
    x, z = (x0 + x1) / 2, (z0 + z1) / 2
    inverse = 1 / (x * x + z * z)
    mass, unit = (x1 - x0) * (z1 - z0) * inverse, inverse * (1 / 12)
    a, c, cosine2 = (x1 - x0) ** 2 * unit, (z1 - z0) ** 2 * unit, z * z * inverse
    second = (c - a) * (4 * cosine2 - 3)
    fourth = (1.8 * (a * a + c * c) - 6 * a * c) * (cosine2 * (16 * cosine2 - 20) + 5)
    return 2 * z * mass * (1 + second + fourth) if (a + c) ** 3 * mass < _ROUNDING else np.nan
