"""The fast ways to sum waves at irregular points.

Times have shape (count, ndim). Frequencies are one array for each axis: the axes of a lattice, or
the coordinates of scattered points.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..core._arrays import Array, at_precision
from ..core._operator import Operator

_ENTRIES_PER_BLOCK = 2**19  # 8 MB of partial sums: enough for matrix products to run at full speed


class ByFinufft(Operator):
    """A type 2 transform for an even lattice of frequencies, and a type 3 for any others.

    Plans work in double precision, since single would round the phases. They use one thread,
    since OpenMP's threads hang a forked child.
    """

    def __init__(self, times: Array, frequencies: Sequence[Array], lattice: bool) -> None:
        super().__init__(modes_shape(frequencies, lattice), len(times), complex)
        self._times, self._frequencies, self._lattice = times, frequencies, lattice
        self._steps = _even_steps(frequencies, lattice)
        self._longest = max(fine_grid(times, frequencies, lattice))
        # Type 2 counts its modes from the middle frequency.
        carrier = [0.0 if self._steps is None else f[f.size // 2] for f in frequencies]
        self._carrier = phasors(times, carrier)

    def _matvec(self, model: Array) -> Array:
        modes = np.require(model, complex, ["C", "W"])
        with self._planned(model) as plan:
            data = plan.execute(modes.ravel() if self._steps is None else modes)
        data *= self._carrier
        return at_precision(data, model.dtype)

    def _rmatvec(self, data: Array) -> Array:
        with self._planned(data) as plan:
            modes = plan.execute_adjoint(data * self._carrier.conj())
        return at_precision(modes.reshape(self.model_shape), data.dtype)

    @contextlib.contextmanager
    def _planned(self, like: Array) -> Iterator[Any]:
        """A plan for the caller's sole use, since it holds its own work space."""
        # Rounding in the phases grows with the fine grid, and FINUFFT refuses to aim below it.
        tolerance = max(1e-8 if like.dtype.char in "fF" else 1e-14, 2e-16 * self._longest)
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
        if self._steps is None:
            plan = finufft.Plan(3, len(self._frequencies), **options)
            sources = as_rows(self._frequencies, self._lattice).T.copy()
            targets = (2 * np.pi * self._times).T.copy()
            plan.setpts(*sources, **dict(zip("stu", targets, strict=False)))
        else:
            plan = finufft.Plan(2, self.model_shape, **options)
            plan.setpts(*(2 * np.pi * fraction(self._times * self._steps)).T.copy())
        return plan


class AxisByAxis(Operator):
    """The direct sum over a lattice, whose waves are products of one wave along each axis."""

    def __init__(self, times: Array, frequencies: Sequence[Array]) -> None:
        super().__init__(modes_shape(frequencies, True), len(times), complex)
        self._times, self._frequencies = times, frequencies

    def _matvec(self, model: Array) -> Array:
        data = np.empty(self.shape[0], complex)
        for where, (first, *others) in self._blocks(1):
            sums = first @ model.reshape(len(model), -1)
            for wave in others:
                sums = wave[:, None] @ sums.reshape(*wave.shape, -1)
            data[where] = sums.ravel()
        return at_precision(data, model.dtype)

    def _rmatvec(self, data: Array) -> Array:
        model = np.zeros(self.model_shape, complex)
        for where, (first, *others) in self._blocks(-1):
            terms = data[where, None]
            for wave in others:
                terms = (terms[:, :, None] * wave[:, None]).reshape(len(wave), -1)
            model += (first.T @ terms).reshape(model.shape)
        return at_precision(model, data.dtype)

    def _blocks(self, sign: int) -> Iterator[tuple[slice, list[Array]]]:
        """A few of the times, and their waves along each axis."""
        width = max(self.model_shape[0], math.prod(self.model_shape[1:]))
        height = max(_ENTRIES_PER_BLOCK // width, 1)
        for top in range(0, self.shape[0], height):
            where = slice(top, top + height)
            axes = zip(self._times[where].T, self._frequencies, strict=True)
            yield where, [waves(np.outer(sign * t, f)) for t, f in axes]


def modes_shape(frequencies: Sequence[Array], lattice: bool) -> tuple[int, ...]:
    return tuple(f.size for f in frequencies) if lattice else (frequencies[0].size,)


def as_rows(frequencies: Sequence[Array], lattice: bool) -> Array:
    """Every frequency as a row, in the order of a flat model."""
    columns = np.meshgrid(*frequencies, indexing="ij", copy=False) if lattice else frequencies
    return np.stack(columns, axis=-1).reshape(-1, len(frequencies))


def fine_grid(times: Array, frequencies: Sequence[Array], lattice: bool) -> list[float]:
    """About the shape of FINUFFT's fine grid. That of type 3 resolves every cycle."""
    if _even_steps(frequencies, lattice) is not None:
        return [2.0 * f.size for f in frequencies]
    return [4 * np.ptp(t) * np.ptp(f) + 64 for t, f in zip(times.T, frequencies, strict=True)]


def _even_steps(frequencies: Sequence[Array], lattice: bool) -> list[float] | None:
    """The step along each axis, if the frequencies are an even lattice."""
    steps = []
    for values in frequencies:
        even, step = np.linspace(values[0], values[-1], values.size, retstep=True)
        rounding = 4 * np.spacing(np.abs(values).max())
        if not lattice or np.abs(values - even).max() > rounding:
            return None
        steps.append(float(step) if values.size > 1 else 0.0)
    return steps


def waves(cycles: Array) -> Array:
    return np.exp(2j * np.pi * fraction(cycles))


def phasors(rows: Array, vector: Any) -> Array:
    """exp(2πi · rows @ vector), however many whole cycles the products hold."""
    parts = _halves(np.asarray(vector, float))
    return waves(np.sum([fraction(a * b) for a in _halves(rows) for b in parts], axis=(0, -1)))


def _halves(values: Array) -> tuple[Array, Array]:
    """Veltkamp's split into two parts of 26 bits, whose products are exact."""
    scaled = values * (2**27 + 1)
    high = scaled - (scaled - values)
    return high, values - high


def fraction(cycles: Array) -> Array:
    return cycles - np.rint(cycles)
