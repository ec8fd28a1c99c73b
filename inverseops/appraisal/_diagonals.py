"""Diagonals of operators: exact from unit vectors or a spectrum, or estimated by probing."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core import _fft
from ..core._arrays import Array, is_complex, random_normal
from ..core._multiplier import varying_axes
from ..core._operator import Basis, Operator
from ..core._progress import forecast_bar, progress_bar
from ..core._shapes import Shape
from ..linalg._cg import column_dots
from ..linalg._factorisation import reciprocal
from ..linalg._sizes import batch_width

_FEWEST_REPEATS = 8  # Each colour needs this many repeats for a scatter that means something.
_FEWEST_DRAWS = 40  # Plain sampling needs this many draws for the same.
# No cell may exceed the error of plain sampling, so a typical one aims at this share of it.
_TYPICAL_SHARE = 0.5**0.5
_MOST_COLOURS = 36  # Cells of one colour are then six apart in an image.


class Estimate(NamedTuple):
    """Flat values, with standard errors that are 0 where they are exact."""

    values: Array
    errors: Array | float = 0.0


@dataclass(frozen=True)
class Survey:
    """The means to measure a diagonal, and what it may cost where it cannot be exact."""

    samples: int
    seed: int
    progress: bool | None

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def batches(self, count: int, length: int, task: str) -> Iterator[range]:
        """``range(count)`` in parts, so that a batch of vectors of ``length`` stays small."""
        width = batch_width(length)
        with progress_bar(task, self.progress, count) as advance:
            for start in range(0, count, width):
                yield (part := range(start, min(start + width, count)))
                advance(len(part))

    def task(self, task: str, seconds: float) -> Any:
        """For one long computation, whose time is forecast."""
        return forecast_bar(task, self.progress, seconds)

    def each(self, items: Any, task: str) -> Iterator[Any]:
        with progress_bar(task, self.progress, len(items)) as advance:
            for item in items:
                yield item
                advance()

    def exact_diagonal(self, left: Operator, right: Operator | None = None) -> Estimate:
        """Of left @ right, or of left @ leftᴴ, from unit vectors on the shorter side of left."""
        size, inner = left.shape
        values = np.zeros(size)
        for part in self.batches(min(size, inner), max(size, inner), "exact diagonal"):
            units = np.eye(min(size, inner), len(part), -part.start)
            if inner < size:
                columns = left.matmat(units)
                values += row_products(columns, columns if right is None else right.rmatmat(units))
            else:
                rows = left.rmatmat(units).T
                values[part] = row_products(rows, rows if right is None else right.matmat(units).T)
        return Estimate(values)

    def probed_diagonal(self, M: Operator, shape: Shape) -> Estimate:
        """Exact on the leading directions of M, and by random signs on the rest.

        One probe covers only cells of one colour, which lie far apart, so the large entries near
        the diagonal add no error. The scatter between repeats gives the standard errors.
        """
        size, rng = M.shape[0], self.generator()
        rank = min(self.samples // 12 + 1, batch_width(size))
        leading = np.linalg.qr(M.rmatmat(rng.standard_normal((size, rank))))[0]
        images = M.matmat(leading)
        budget = self.samples - 2 * rank
        colours = _colouring(shape, min(max(budget // _FEWEST_REPEATS, 1), _MOST_COLOURS))
        count = int(colours.max()) + 1
        repeats = max(budget // count, _FEWEST_REPEATS)
        total, squares = np.zeros(size), np.zeros(size)
        for part in self.batches(count * repeats, size, "probing"):
            chosen = colours[:, None] == np.array(part) % count
            probes = chosen * rng.choice([-1.0, 1.0], chosen.shape)
            terms = probes * (M.matmat(probes) - images @ (leading.conj().T @ probes)).real
            total += terms.sum(axis=1)
            squares += row_products(terms, terms)
        mean = total / repeats
        errors = np.sqrt(np.maximum(squares / repeats - mean**2, 0) / (repeats - 1))
        return Estimate(row_products(images, leading) + mean, errors)

    def sampled_variances(self, root: Operator, control: ControlVariate | None = None) -> Estimate:
        """The diagonal of root @ rootᴴ, from the images z of white noise.

        The part of z that the control's y for the same noise explains has a known variance, so
        only the rest is sampled. Neither can be negative, and a small rest takes few draws.
        """
        size, rng = root.shape[0], self.generator()
        slope, explained, doubt = (0.0, 0.0, 0.0) if control is None else control.regression()
        # The mean of n squares of Gaussians has variance 2/n; a complex one counts as about two.
        squares, scatter = np.zeros(size), 1 if is_complex(root) else 2
        for part in self.batches(self.samples, size, "sampling"):
            noise = random_normal(rng, (root.shape[1], len(part)), root.dtype)
            z = root.matmat(noise)
            if control is not None:
                z -= slope[:, None] * control.root.matmat(noise)  # type: ignore[index]
            squares += row_products(z, z)
            rest = squares / part.stop
            errors = np.sqrt(scatter * rest**2 / part.stop + doubt**2)
            shares = errors * reciprocal(explained + rest) / math.sqrt(scatter / self.samples)
            close = np.mean(shares**2) <= _TYPICAL_SHARE**2 and np.quantile(shares, 0.999) <= 1
            if close and part.stop >= _FEWEST_DRAWS:
                break
        return Estimate(explained + rest, errors)


class ControlVariate(NamedTuple):
    """A cheap likeness y of a draw z: its root, E|y|², and Re E z ȳ."""

    root: Operator
    variances: Estimate
    covariances: Array

    def regression(self) -> tuple[Array, Array, Array]:
        """The slope of z on y, the variance that it explains, and the error in that."""
        slope = self.covariances * reciprocal(self.variances.values)
        return slope, slope * self.covariances, slope**2 * self.variances.errors


def row_products(first: Array, second: Array) -> Array:
    """Re Σⱼ firstᵢⱼ conj(secondᵢⱼ)."""
    return column_dots(first.T, second.T)


def spectral_diagonal(spectrum: Array, basis: Basis, shape: Shape) -> Array:
    """The flat diagonal of Bᴴ diag(spectrum) B."""
    for axis in () if basis == "identity" else varying_axes(spectrum):
        mean = spectrum.mean(axis, keepdims=True)
        if basis == "dct":  # A cosine's square is a constant plus a cosine of twice its frequency.
            n = shape[axis]
            phases = np.append(0, np.exp(-1j * np.pi * np.arange(1, n) / n))
            phases = phases.reshape(-1, *(1,) * (len(shape) - axis - 1))
            mean = mean + _fft.fft(spectrum * phases, (axis,)).real / math.sqrt(n)
        spectrum = mean
    return np.broadcast_to(spectrum, shape).flatten()


def _colouring(shape: Shape, most: int) -> Array:
    """At most ``most`` colours that tile the array, as the flat colour of each cell."""
    tile = [1] * len(shape)
    for axis in list(range(len(shape))) * most:
        if tile[axis] < shape[axis] and math.prod(tile) // tile[axis] * (tile[axis] + 1) <= most:
            tile[axis] += 1
    return np.ravel_multi_index(tuple(np.indices(shape)), tile, mode="wrap").ravel()
