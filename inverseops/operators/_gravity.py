"""The vertical attraction of a grid of rectangular prisms."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import _fft
from ..core._arrays import Array, frozen
from ..core._operator import Basis, Operator
from ._bases import Delegating, OnRealColumns
from ._blockwise import Blockwise
from ._grid import Grid
from ._mesh import Mesh
from ._on_grid import GridOperator, as_points, require_grid
from ._on_mesh import on_part_of_grid

_MILLIGAL_G = 6.6743e-11 * 1e5  # Newton's constant (CODATA 2018), for kg and m in, mGal out
_FFT_WORK_PER_SAMPLE = 30  # in entries of a stored matrix


class Gravity(GridOperator, Delegating):
    """The downward attraction, in mGal, of cells with a density in kg/m³.

    ``d[j] = γ Σ_k m[k] ∫ (z − z[j]) / ‖x − x[j]‖³ dV`` over cell k. Coordinates are in metres, and
    the last axis is depth, positive down: a station at elevation h has depth −h. A 2-D grid is
    infinite along strike. Stations may be anywhere, also on or inside the cells.

    Products use FFTs when the stations lie at one depth, a whole number of even cells apart
    horizontally; they may come in any order and have gaps. Otherwise the matrix is stored at first
    use if it fits ``max_bytes``, and is recomputed in every product if it does not.

    Parameters
    ----------
    grid : Grid, or part of one
        2-D or 3-D, with even or uneven cells.
    stations : array of shape (count, grid.ndim)
    max_bytes : float
        The budget for the matrix, which takes 8 bytes for each station and cell. Products in
        single precision keep a matrix of their own, half that size.

    See Also
    --------
    depth_weighting, sensitivity_weighting : Keep the recovered mass from hugging the surface.

    References
    ----------
    Nagy, Papp and Benedek (2000), The gravitational potential and its derivatives for the prism.

    Examples
    --------
    A cube of 10⁹ kg, 100 m below a station:

    >>> import inverseops as iv
    >>> G = iv.Gravity(iv.Grid((1, 1, 1), origin=(-0.5, -0.5, 99.5)), [[0, 0, 0]])
    >>> (G @ [1e9]).round(5)
    array([0.66743])
    """

    def __new__(cls, grid: Any = None, *arguments: Any, **keywords: Any) -> Any:
        if not isinstance(grid, Mesh):
            return super().__new__(cls)
        return on_part_of_grid(grid, "Gravity", lambda whole: cls(whole, *arguments, **keywords))

    def __init__(self, grid: Grid, stations: ArrayLike, *, max_bytes: float = 1e9) -> None:
        require_grid(grid, "Gravity", (2, 3))
        places = as_points(stations, grid, "stations")
        if not max_bytes >= 0:
            raise ValueError(f"max_bytes must be 0 or more, not {max_bytes!r}.")
        super().__init__(grid, len(places))
        cells, places = grid._mirrored(), places * grid._signs
        rows = functools.partial(_attractions, cells.edges, places)
        method = _on_lattice(cells, places, max_bytes)
        method = method or Blockwise(rows, self.shape, float, max_bytes)
        self._method = method if grid._signs[-1] > 0 else -method  # a mirror turns down into up

    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]  # This is the signature to show.


def _attractions(edges: Sequence[Array], stations: Array, start: int, stop: int) -> Array:
    """Those rows of the matrix."""
    from . import _gravity_kernel as kernel

    attract = kernel.prisms if len(edges) == 3 else kernel.beams
    rows = np.empty((stop - start, *(values.size - 1 for values in edges)))
    offsets = (values - stations[start:stop, axis, None] for axis, values in enumerate(edges))
    attract(*offsets, _MILLIGAL_G, rows)
    return rows.reshape(stop - start, -1)


def _on_lattice(grid: Grid, stations: Array, max_bytes: float) -> Operator | None:
    """The method by FFTs, if the stations allow it and are enough for it to pay."""
    steps, slack, corner = grid._steps[:-1], grid._slack(), stations.min(axis=0)
    if None in steps:
        return None
    nodes = np.rint((stations - corner)[:, :-1] / steps)
    snapped = corner + np.pad(nodes * steps, [(0, 0), (0, 1)])
    samples = math.prod(nodes.max(axis=0) + grid.shape[:-1]) * grid.shape[-1]
    pays = _FFT_WORK_PER_SAMPLE * samples < len(stations) * grid.size
    fits = samples <= max(16 * grid.size, max_bytes / 8)
    if not (pays and fits) or (np.abs(stations - snapped) > slack).any():
        return None
    return LayerConvolutions(grid, corner, nodes.astype(int))


class LayerConvolutions(GridOperator, OnRealColumns):
    """Stations at ``nodes``, counted in cells from ``corner``: each layer acts as a convolution."""

    def __init__(self, grid: Grid, corner: Array, nodes: Array) -> None:
        super().__init__(grid, len(nodes))
        self._axes = range(1, grid.ndim)  # the horizontal ones, once depth comes first
        last = nodes.max(axis=0)
        counts = last + grid.shape[:-1]
        self._lengths = [_fft.fast_length(count) for count in counts]
        # The cells as the last station sees them, continued until the first has seen all too.
        self._edges = [
            (edges[0] - start) + widths[0] * (np.arange(count + 1) - shift)
            for edges, widths, start, count, shift in zip(
                grid.edges, grid.widths, corner, counts, last, strict=False
            )
        ] + [grid.edges[-1] - corner[-1]]
        self._picks = np.ravel_multi_index(tuple((nodes - last).T), self._lengths, mode="wrap")

    def _apply(self, models: Array) -> Array:
        return np.stack([self._survey(model) for model in models.T], axis=1)

    def _apply_transpose(self, data: Array) -> Array:
        spectra = self._recast("_spectra", data)
        return np.stack([self._spread(spectra, values).ravel() for values in data.T], axis=1)

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        return self._memoised("squares", self._squared_norms) if basis == "identity" else None

    def _squared_norms(self) -> Array:
        sums = self._spread(self._layer_spectra(power=2), np.ones(self.shape[0]))
        return frozen(np.maximum(sums, 0, order="C"))

    def _survey(self, model: Array) -> Array:
        layers = np.moveaxis(model.reshape(self.model_shape), -1, 0)
        *others, last = self._axes  # one axis at a time, so that padding is not transformed
        layers = _fft.rfft(layers, [last], self._lengths[-1:], "backward")
        for axis in others:
            layers = _fft.fft(layers, [axis], self._lengths[:1], "backward")
        layers *= self._recast("_spectra", model)
        field = _fft.irfft(layers.sum(axis=0, keepdims=True), self._axes, self._lengths, "backward")
        return field.ravel()[self._picks]

    def _spread(self, spectra: Array, values: Array) -> Array:
        field = np.bincount(self._picks, values, math.prod(self._lengths)).astype(values.dtype)
        # Transforming with the opposite sign both ways conjugates the spectra without a copy.
        layers = spectra * _fft.rfft(field.reshape(1, *self._lengths), self._axes).conj()
        *others, last = self._axes
        for axis in others:
            layers = _fft.fft(layers, [axis], overwrite=True)[:, : self.model_shape[0]]
        layers = _fft.irfft(layers.conj(), [last], self._lengths[-1:])
        return np.moveaxis(layers[..., : self.model_shape[-2]], 0, -1)

    @property
    def _spectra(self) -> Array:
        return self._layer_spectra(power=1)

    def _layer_spectra(self, power: int) -> Array:
        row = _attractions(self._edges, np.zeros((1, self.grid.ndim)), 0, 1) ** power
        layers = np.moveaxis(row.reshape([edges.size - 1 for edges in self._edges]), -1, 0)
        return np.ascontiguousarray(_fft.rfft(layers, self._axes, self._lengths, "backward").conj())
