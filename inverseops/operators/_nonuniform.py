"""Fourier synthesis at irregular times or places, from any set of frequencies."""

import functools
import importlib.util
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_real_array
from ..core._memory import total_memory
from ..core._operator import Basis
from ..core._parts import Diagonal
from ._bases import Delegating
from ._blockwise import Blockwise
from ._nonuniform_methods import (
    AxisByAxis,
    ByFinufft,
    as_rows,
    fine_grid,
    modes_shape,
    phasors,
    waves,
)
from ._on_grid import as_values

_FEWEST_ENTRIES_FOR_FINUFFT = 2**17  # below it, the direct sum beats making a plan
_MOST_STORED_BYTES = 2**26  # 64 MiB


class NonuniformDFT(Delegating):
    """``d[j] = Σ_l c[l] · exp(2πi · frequencies[l] · times[j])``, with no normalisation.

    Small problems are summed directly. Large ones use FINUFFT if it is installed
    (``pip install inverseops[finufft]``), and are otherwise summed in blocks, in bounded memory.
    Times far from zero, such as Unix times, cost no accuracy.

    The formula treats its two arguments alike. So the spectrum of an image at scattered
    wavenumbers k, as in MRI or interferometry, is ``NonuniformDFT(-k, grid.centers)``.

    Parameters
    ----------
    times : array
        In any order. Flat in 1-D; in 2-D and 3-D of shape ``data_shape + (ndim,)``.
    frequencies : array, or tuple of arrays
        In cycles per unit of time. Flat in 1-D. In 2-D and 3-D, either an array of shape
        (count, ndim), or a tuple with the frequencies along each axis of a lattice, whose shape
        the model then has. FINUFFT is fastest when they are evenly spaced. A real signal needs
        both signs, or ``RealPart(G.data_shape) @ G``.

    References
    ----------
    Barnett, Magland and af Klinteberg (2019), SIAM J. Sci. Comput. 41, C479, for FINUFFT.

    Examples
    --------
    >>> import inverseops as iv
    >>> (iv.NonuniformDFT([0, 0.25, 1e9 + 0.125], [0, 1]) @ [2, 1]).real.round(4)
    array([3.    , 2.    , 2.7071])
    >>> G = iv.NonuniformDFT([[0, 0], [0.5, 0]], ([0, 1], [0, 1, 2]))
    >>> (G @ [[1, 2, 3], [1, 1, 1]]).real
    array([9., 3.])
    """

    def __init__(self, times: ArrayLike, frequencies: ArrayLike | tuple[ArrayLike, ...]) -> None:
        places = _read_times(times)
        t = places.reshape(-1, places.shape[-1])
        axes, lattice = _read_frequencies(frequencies, t.shape[1])
        super().__init__(modes_shape(axes, lattice), places.shape[:-1], complex)
        f, middle = as_rows(axes, lattice), (t.min(axis=0) + t.max(axis=0)) / 2
        t, shifts = t - middle, phasors(f, middle).reshape(self.model_shape)
        too_large = math.prod(self.shape) * self.dtype.itemsize > _MOST_STORED_BYTES
        if _finufft_pays(t, axes, lattice):
            self._method = ByFinufft(t, axes, lattice) @ Diagonal(shifts)
        elif too_large and len(self.model_shape) > 1:
            self._method = AxisByAxis(t, axes) @ Diagonal(shifts)
        else:
            rows = functools.partial(_rows, t, f, shifts.ravel())
            self._method = Blockwise(rows, self.shape, complex, _MOST_STORED_BYTES)

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        constant = np.full((1,) * len(self.model_shape), float(self.shape[0]))
        return constant if basis == "identity" else None


def _read_times(times: ArrayLike) -> Array:
    """With a last axis for the coordinates, even in 1-D."""
    places = as_real_array(times, "times")
    if places.ndim < 2:
        return as_values(places, "times")[:, None]
    if places.shape[-1] not in (2, 3) or not places.size:
        raise ValueError(
            "times must be flat in 1-D, or of shape (count, 2) or (count, 3), and not empty; "
            f"these have shape {places.shape}."
        )
    return places


def _read_frequencies(frequencies: Any, ndim: int) -> tuple[list[Array], bool]:
    """One array for each axis, and whether they span a lattice."""
    if isinstance(frequencies, tuple) and len(frequencies) == ndim:
        return [as_values(values, "Each axis of frequencies") for values in frequencies], True
    advice = (
        f"times are in {ndim}-D, so frequencies must be an array of shape "
        f"{'(count,)' if ndim == 1 else f'(count, {ndim})'}, or a tuple of {ndim} flat arrays for "
        "a lattice"
    )
    try:
        rows = as_real_array(frequencies, "frequencies")
    except TypeError as error:
        raise TypeError(f"{advice}. But {error}") from None
    if ndim == 1 and rows.ndim < 2:
        return [as_values(rows, "frequencies")], True
    if ndim == 1 or rows.shape[1:] != (ndim,) or not rows.size:
        raise ValueError(f"{advice}; not of shape {rows.shape}.")
    return list(rows.T), False


def _finufft_pays(times: Array, frequencies: Sequence[Array], lattice: bool) -> bool:
    modes = math.prod(modes_shape(frequencies, lattice))
    entries = len(times) * modes
    if entries < _FEWEST_ENTRIES_FOR_FINUFFT or importlib.util.find_spec("finufft") is None:
        return False
    samples = len(times) + modes + math.prod(fine_grid(times, frequencies, lattice))
    return 8 * samples < entries and 200 * samples < total_memory()


def _rows(times: Array, frequencies: Array, shifts: Array, start: int, stop: int) -> Array:
    return shifts * waves(np.einsum("jk,lk->jl", times[start:stop], frequencies))
