"""Correlation matrices on a grid, and their square roots, as operators."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg

from ..core import _fft
from ..core._algebra import Product
from ..core._arrays import Array, frozen
from ..core._matrix import Matrix
from ..core._multiplier import Multiplier
from ..core._operator import Operator
from ..core._parts import Pad
from ..core._threads import in_parallel
from ._blockwise import Blockwise
from ._convolution import Convolution
from ._grid import Grid

_NEGLIGIBLE = 1e-17  # a correlation below double-precision rounding
_ROUNDING = 1e-14  # of a sum of many correlations
# The most cells for a dense matrix: where an FFT would serve too, and where none would.
_DENSE_IS_FASTER = 512
_DENSE_IS_AFFORDABLE = 4096
_DENSE_ROOT_IS_FASTER = 1500  # It has several times fewer columns than a torus has cells.
_LARGEST_EMBEDDING = 2**23  # samples, unless that is less than ...
_LARGEST_ENLARGEMENT = 16  # ... this many times the grid


def matern(r: Array, nu: float) -> Array:
    """The correlation at distances r, which are in correlation lengths."""
    if nu == math.inf:
        return np.exp(-(r**2) / 2)
    t = math.sqrt(2 * nu) * r
    if nu in (0.5, 1.5, 2.5):
        return np.exp(-t) * (1 + (nu > 1) * t + (nu > 2) * t**2 / 3)
    from scipy.special import kve

    with np.errstate(all="ignore"):  # near zero the Bessel function overflows, and the limit is 1
        values = np.exp(nu * np.log(t / 2) - t - math.lgamma(nu) + np.log(2 * kve(nu, t)))
    return np.where(np.isfinite(values), values, 1.0)


class Correlation:
    """Matérn's, of smoothness ``nu``, over some axes of a grid, with r in correlation lengths."""

    def __init__(
        self, grid: Grid, axes: Sequence[int], lengths: Sequence[float], nu: float
    ) -> None:
        self._centers = [(grid.centers[a] - grid.centers[a][0]) / lengths[a] for a in axes]
        self._shape = tuple(grid.shape[a] for a in axes)
        self._size = math.prod(self._shape)
        self._steps = [step / lengths[a] for a in axes if (step := grid._steps[a]) is not None]
        self._even = len(self._steps) == len(axes)
        distances = np.geomspace(1, 1e4, 400)
        self._nu, self._reach = nu, distances[np.argmax(matern(distances, nu) < _NEGLIGIBLE)]

    def matrix(self) -> Operator:
        if self._size <= (_DENSE_IS_FASTER if self._even else _DENSE_IS_AFFORDABLE):
            return Product([Matrix(self._dense())], self._shape, self._shape)
        if not self._even and self._nu in (0.5, math.inf):
            return _Pairwise(self._centers, self._nu == math.inf, self._reach)
        if not self._even:
            rows = Blockwise(self._dense, (self._size,) * 2, float, max_bytes=0)
            return Product([rows], self._shape, self._shape)
        sides = zip(self._shape, self._steps, strict=True)
        halves = [int(min(n - 1, self._reach / step)) for n, step in sides]
        return Convolution(self._shape, self._at_lags([np.arange(-h, h + 1) for h in halves]))

    def between(self, rows: Sequence[Array], columns: Sequence[Array]) -> Array:
        """The entries for two sets of cells, given by indices along each axis that broadcast."""
        if self._even and (np.broadcast(rows[0], columns[0]).size > self._size / 8):
            table = self._at_every_lag
            first, second = (np.ravel_multi_index(tuple(c), table.shape) for c in (rows, columns))
            return table.take(first + table.size // 2 - second, mode="clip")
        pairs = zip(self._centers, rows, columns, strict=True)
        return self._profile(np.asarray(sum((x[i] - x[j]) ** 2 for x, i, j in pairs)))

    def square_root(self) -> Operator | None:
        """S with S Sᴴ equal to the matrix, to rounding."""
        if self._even and self._size > min(_DENSE_ROOT_IS_FASTER, _DENSE_IS_AFFORDABLE):
            root = self._circulant_root()
            if root is not None:
                return root
        return self._cholesky_root() if self._size <= _DENSE_IS_AFFORDABLE else None

    @cached_property
    def _at_every_lag(self) -> Array:
        return self._at_lags([np.arange(1 - n, n) for n in self._shape])

    def _profile(self, squared: Array) -> Array:
        """The correlation at squared distances, cut off before it turns denormal and slow."""
        r = np.sqrt(squared)
        return matern(np.minimum(r, self._reach), self._nu) * (r <= self._reach)

    def _at_lags(self, lags: Sequence[Array]) -> Array:
        offsets = [lag * step for lag, step in zip(lags, self._steps, strict=True)]
        return self._profile(sum((offset**2 for offset in np.ix_(*offsets)), np.zeros(())))

    def _dense(self, start: int = 0, stop: int | None = None) -> Array:
        """Those rows of the matrix."""
        pairs = (np.subtract.outer(x[start:stop], x) for x in _coordinates(self._centers))
        return self._profile(np.asarray(sum(offsets**2 for offsets in pairs)))

    def _cholesky_root(self) -> Operator:
        """Pivoting stops at the numerical rank, so a singular matrix gives a thin factor."""
        factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(self._dense(), _ROUNDING, lower=True)
        root = Matrix(np.tril(factor[:, :rank])[np.argsort(pivots)])
        return Product([root], root.model_shape, self._shape)

    def _circulant_root(self) -> Operator | None:
        """Embed the grid in a torus, enlarged until no eigenvalue is negative."""
        largest = max(_LARGEST_EMBEDDING, _LARGEST_ENLARGEMENT * self._size)
        if self._size <= _DENSE_IS_AFFORDABLE:
            largest = self._size**2 // 64  # beyond which the dense factor is cheaper to apply
        radius = min(self._reach, *(abs(x[-1]) for x in self._centers if x.size > 1))
        while True:
            sides = zip(self._shape, self._steps, strict=True)
            needed = [self._period(n, step, radius) for n, step in sides]
            if math.prod(needed) > largest:
                return None
            torus = tuple(_fft.fast_length(math.ceil(period)) for period in needed)
            row = self._at_lags([np.minimum(np.arange(p), p - np.arange(p)) for p in torus])
            eigenvalues = _fft.fft(row, range(len(torus)), norm="backward").real
            # Clipping changes no entry of the matrix by more than the mean of what is clipped.
            if -np.minimum(eigenvalues, 0).mean() <= _ROUNDING:
                root = Multiplier(torus, "dft", np.sqrt(np.maximum(eigenvalues, 0)))
                widths = [(0, p - n) for p, n in zip(torus, self._shape, strict=True)]
                return Pad(self._shape, widths).H @ root
            if radius > self._reach:
                return None
            radius *= 1.3

    def _period(self, n: int, step: float, radius: float) -> float:
        """Samples round a torus that holds every lag of the grid, and lags out to ``radius``."""
        if n == 1:
            return 1
        return max(n + min(n - 2, self._reach / step), 2 * radius / step)


class _Pairwise(Operator):
    """A correlation between uneven cells, summed pair by pair."""

    _takes_batches = True

    def __init__(self, centers: list[Array], gaussian: bool, reach: float) -> None:
        shape = tuple(values.size for values in centers)
        super().__init__(shape, shape)
        self._points = np.stack(_coordinates(centers), axis=1)
        self._gaussian, self._reach = gaussian, reach

    def _matvec(self, model: Array) -> Array:
        from ._correlation_kernel import sum_pairs

        size = self.shape[0]
        columns = model.reshape(size, -1).view(model.real.dtype)
        values, sums = frozen(columns.astype(float)), np.zeros(columns.shape)
        arguments = self._points, values, sums, self._gaussian, self._reach
        in_parallel(lambda start, stop: sum_pairs(*arguments, start, stop), size, size * size)
        return sums.astype(columns.dtype, copy=False).view(model.dtype).reshape(model.shape)

    _rmatvec = _matvec  # type: ignore[assignment]


def _coordinates(centers: list[Array]) -> list[Array]:
    return [values.ravel() for values in np.meshgrid(*centers, indexing="ij")]
