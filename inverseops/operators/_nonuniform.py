"""Fourier synthesis at irregular times, from any set of frequencies."""

import contextlib
import functools
import importlib.util
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, at_precision
from ..core._memory import total_memory
from ..core._operator import Basis, Operator
from ..core._parts import Diagonal
from ._bases import Delegating
from ._blockwise import Blockwise
from ._grid import as_values

_FEWEST_ENTRIES_FOR_FINUFFT = 2**17  # below it, the direct sum beats making a plan
_MOST_STORED_BYTES = 2**26  # 64 MiB


class NonuniformDFT(Delegating):
    """``d[j] = Σ_l c[l] · exp(2πi · frequencies[l] · times[j])``, with no normalisation.

    Small problems are summed directly. Large ones use FINUFFT if it is installed
    (``pip install inverseops[finufft]``), and are otherwise summed in blocks, in bounded memory.
    Times far from zero, such as Unix times, cost no accuracy.

    Parameters
    ----------
    times : array
        In any order.
    frequencies : array
        In cycles per unit of time. FINUFFT is fastest when they are evenly spaced. A real signal
        needs both signs, or ``RealPart(len(times)) @ G``.

    Examples
    --------
    >>> import inverseops as iv
    >>> (iv.NonuniformDFT([0, 0.25, 1e9 + 0.125], [0, 1]) @ [2, 1]).real.round(4)
    array([3.    , 2.    , 2.7071])
    """

    def __init__(self, times: ArrayLike, frequencies: ArrayLike) -> None:
        t, f = as_values(times, "times"), as_values(frequencies, "frequencies")
        super().__init__(f.size, t.size, complex)
        middle = (t.min() + t.max()) / 2
        if _finufft_pays(t, f):
            self._method = ByFinufft(t - middle, f) @ Diagonal(_phasors(f, middle))
        else:
            rows = functools.partial(_rows, t - middle, f, _phasors(f, middle))
            self._method = Blockwise(rows, self.shape, complex, _MOST_STORED_BYTES)

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        return np.full(1, float(self.shape[0])) if basis == "identity" else None


class ByFinufft(Operator):
    """A type 2 transform for even frequencies, and a type 3 for any others.

    Plans work in double precision, since single would round the phases. They use one thread,
    since OpenMP's threads hang a forked child.
    """

    def __init__(self, times: Array, frequencies: Array) -> None:
        super().__init__(frequencies.size, times.size, complex)
        self._times, self._frequencies = times, frequencies
        self._step = _even_step(frequencies)
        self._resolution = _resolution(times, frequencies)
        # Type 2 counts its modes from the middle frequency.
        carrier = 0.0 if self._step is None else frequencies[frequencies.size // 2]
        self._carrier = _phasors(times, carrier)

    def _matvec(self, model: Array) -> Array:
        with self._planned(model) as plan:
            data = plan.execute(np.require(model, complex, ["C", "W"]))
        data *= self._carrier
        return at_precision(data, model.dtype)

    def _rmatvec(self, data: Array) -> Array:
        with self._planned(data) as plan:
            return at_precision(plan.execute_adjoint(data * self._carrier.conj()), data.dtype)

    @contextlib.contextmanager
    def _planned(self, like: Array) -> Iterator[Any]:
        """A plan for the caller's sole use, since it holds its own work space."""
        # Rounding in the phases grows with the fine grid, and FINUFFT refuses to aim below it.
        tolerance = max(1e-8 if like.dtype.char in "fF" else 1e-14, 2e-16 * self._resolution)
        idle: list[Any] = self._memoised(tolerance, list)
        try:
            plan = idle.pop()
        except IndexError:
            plan = self._plan(tolerance)
        yield plan
        idle.append(plan)

    def _plan(self, tolerance: float) -> Any:
        import finufft

        options: dict[str, Any] = {"eps": tolerance, "isign": 1, "nthreads": 1, "upsampfac": 2.0}
        if self._step is None:
            plan = finufft.Plan(3, 1, **options)
            plan.setpts(self._frequencies.copy(), s=2 * np.pi * self._times)
        else:
            plan = finufft.Plan(2, self.model_shape, **options)
            plan.setpts(2 * np.pi * _fraction(self._step * self._times))
        return plan


def _finufft_pays(times: Array, frequencies: Array) -> bool:
    entries = times.size * frequencies.size
    if entries < _FEWEST_ENTRIES_FOR_FINUFFT or importlib.util.find_spec("finufft") is None:
        return False
    samples = times.size + frequencies.size + _resolution(times, frequencies)
    return 8 * samples < entries and 200 * samples < total_memory()


def _resolution(times: Array, frequencies: Array) -> float:
    """About the length of FINUFFT's fine grid. That of type 3 resolves every cycle."""
    if _even_step(frequencies) is None:
        return float(4 * np.ptp(times) * np.ptp(frequencies) + 64)
    return 2.0 * frequencies.size


def _even_step(values: Array) -> float | None:
    even, step = np.linspace(values[0], values[-1], values.size, retstep=True)
    rounding = 4 * np.spacing(np.abs(values).max())
    return float(step) if values.size > 1 and np.abs(values - even).max() <= rounding else None


def _rows(times: Array, frequencies: Array, shifts: Array, start: int, stop: int) -> Array:
    return shifts * np.exp(2j * np.pi * _fraction(np.outer(times[start:stop], frequencies)))


def _phasors(values: Array, factor: float) -> Array:
    """exp(2πi · values · factor), however many whole cycles the product holds."""
    cycles = sum(_fraction(a * b) for a in _halves(values) for b in _halves(np.float64(factor)))
    return np.exp(2j * np.pi * cycles)


def _halves(values: Any) -> tuple[Array, Array]:
    """Veltkamp's split into two parts of 26 bits, whose products are exact."""
    scaled = values * (2**27 + 1)
    high = scaled - (scaled - values)
    return high, values - high


def _fraction(cycles: Array) -> Array:
    return cycles - np.rint(cycles)
