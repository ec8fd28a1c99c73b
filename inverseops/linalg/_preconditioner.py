"""Preconditioners for an H that is too large to factor, from its scales and rough spectra."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..core._arrays import (
    Array,
    along_rows,
    as_generator,
    random_normal,
)
from ..core._multiplier import BASES, Multiplier, analyse, varying_axes
from ..core._operator import Basis
from ..operators._sampling import Sampling
from ._cg import Map, Weight
from ._coordinates import Coordinates, matrix
from ._factorisation import Factorisation, System, reciprocal
from ._scaling import UNEVEN, RowBlock, diagonal_of, equilibrated, is_even, typical
from ._sizes import EPSILON, ROUNDING, batch_width
from ._transform import at_best_precision, summed_spectra
from ._triangular import Triangular, solve_triangular

_SPECTRUM_BINS = 64  # The bins are few enough to average the probes, and enough to follow a ramp.
_PROBED_ENTRIES = 120_000  # With probes × unknowns at this, every bin has enough to average.
_SINGLE_HOLDS = 1e4  # Up to this condition number, a preconditioner may round to single precision.


class Preconditioner(Factorisation):
    """The heavy rows of A are inverted exactly, and the rest roughly."""

    name = "the data's rows"

    def __init__(self, system: System, few_data: bool = False) -> None:
        """With ``few_data``, every row of A counts as heavy."""
        super().__init__(system)
        self.few_data = few_data

    def inverse(self, weights: Sequence[Weight]) -> Map | None:
        blocks, weights, left = list(self.system.blocks), list(weights), []
        for index, (shares, light) in enumerate(self._parted):
            if shares.min() < 1:
                spread = self.images[index].spread
                left.append(spread(weights[index] * (1 - shares))[spread(shares) < 1])
            blocks[index], weights[index] = light, 0.0 if self.few_data else weights[index]
        M = self._light_inverse(blocks, weights)
        if not left:
            return M
        M = M or partial(np.multiply, 1 / typical(diagonal_of(blocks, weights)))
        return _with_rows(M, self._heavy_rows, np.sqrt(np.concatenate(left)), self.unknowns)

    @cached_property
    def _parted(self) -> list[tuple[Array, RowBlock]]:
        blocks = self.system.blocks[: self.system.count]
        return [(np.zeros(()), block) if self.few_data else block.heavy_rows for block in blocks]

    @cached_property
    def _heavy_rows(self) -> Array:
        rows = []
        for (shares, _), A, side in zip(
            self._parted, self.system.operators, self.images, strict=False
        ):
            if (heavy := np.broadcast_to(shares < 1, side.shape)).any():
                picked = replace(side, shape=(int(heavy.sum()),))
                rows.append(matrix(Sampling(side.shape, heavy) @ A, self.unknowns, picked))
        return np.ascontiguousarray(np.vstack(rows))

    def _light_inverse(self, blocks: list[RowBlock], weights: list[Weight]) -> Map | None:
        """The penalty's spectrum where it has one, and Jacobi's diagonal where that rules."""
        smooth = self.guide[2] if self.guide else []
        if not all(is_even(np.asarray(weights[index])) for index in smooth):
            smooth = []
        rest = [0.0 if index in smooth else weight for index, weight in enumerate(weights)]
        d = diagonal_of(blocks, rest)
        if not smooth:
            return _jacobi(d)
        only_smooth = [
            float(np.mean(weight)) * (index in smooth) for index, weight in enumerate(weights)
        ]
        p = float(diagonal_of(blocks, only_smooth).max())
        local = any(
            np.any(w) and b.spectrum("identity") is not None
            for b, w in zip(blocks, rest, strict=True)
        )
        if d.max() <= UNEVEN * (p + (d.min() if local else typical(d, 0.1))):
            return at_best_precision(
                self.multiplier(blocks, weights), 0 if self.few_data else _SINGLE_HOLDS
            )

        if not p:  # A guide of no weight only lends its basis.
            return _jacobi(d)
        # Cells that their own diagonal pins down are left to it, and they damp the smooth modes.
        M = self.multiplier(blocks, only_smooth, float(np.minimum(d, p).mean()))
        root, jacobi = np.sqrt(p / (p + d)), d / (p + d) ** 2
        return lambda g: _scaled(root, M._matvec(_scaled(root, g))) + _scaled(jacobi, g)

    def multiplier(
        self, blocks: Sequence[RowBlock], weights: Sequence[Weight], damping: float = 0.0
    ) -> Multiplier:
        """H⁻¹ as if every block were diagonal in the penalty's basis; without one, the identity."""
        shape, dtype = self.system.shape, self.system.dtype
        if self.guide is None:
            return Multiplier(shape, "identity", np.ones((1,) * len(shape)))
        basis, guide, _ = self.guide
        used = [index for index, weight in enumerate(weights) if np.any(weight)]
        spectra = [_any_spectrum(blocks[index], basis, guide, dtype) for index in used]
        power = summed_spectra(spectra, [weights[index] for index in used])
        values = reciprocal(power + damping if damping else power)
        # A guess must not hide any direction from the iteration.
        values[values == 0] = values.max() if self.few_data else 1 / power.max()
        return Multiplier(shape, basis, values, dtype.kind != "c")

    @cached_property
    def guide(self) -> tuple[Basis, Array, list[int]] | None:
        """The penalty's best basis, the shape of its spectrum, and the blocks that gave it."""
        blocks, options = self.system.blocks, []
        for basis in BASES[1:]:
            spectra = {
                index: power / power.max()
                for index, block in enumerate(blocks[self.system.count :], self.system.count)
                if (power := block.rough_spectrum(basis)) is not None and np.ptp(power) > 0
            }
            if spectra:
                exact = [block.spectrum(basis) is not None for block in blocks]
                options.append((exact, (basis, np.asarray(sum(spectra.values())), list(spectra))))
        return max(options, key=lambda option: option[0])[1] if options else None


def _jacobi(diagonal: Array) -> Map | None:
    metric = equilibrated(diagonal)
    return None if isinstance(metric, float) else partial(_scaled, 1 / metric)


def _scaled(factors: Array, g: Array) -> Array:
    return (along_rows(factors, g) * g).astype(g.dtype, copy=False)


def _with_rows(M: Map, V: Array, roots: Array, unknowns: Coordinates) -> Map:
    """(M⁻¹ + VᴴSV)⁻¹ for S = diag(roots²), by Woodbury's identity."""

    def flat_M(g: Array) -> Array:
        return unknowns.flatten(M(unknowns.restore(g)))

    def back(c: Array) -> Array:
        return (c.conj().T @ V).conj().T

    width = batch_width(V.shape[1])
    K = np.hstack([V @ flat_M(V[i : i + width].conj().T) for i in range(0, len(V), width)])
    if roots**2 @ K.diagonal().real < EPSILON**-0.6:
        K *= roots * roots[:, None]
        K.flat[:: len(K) + 1] += 1
        R = np.linalg.cholesky(K).conj().T

        def gently(g: Array) -> Array:
            u = flat_M(unknowns.flatten(g))
            c = solve_triangular(R, solve_triangular(R, _scaled(roots, V @ u), adjoint=True))
            return unknowns.restore(u - flat_M(back(_scaled(roots, c))), g.dtype)

        return gently
    factor = Triangular.by_cholesky(K, pivoted=True)
    assert factor is not None
    T = factor.lift(np.eye(len(factor.R)))  # The rows of TᴴV are orthonormal under M.
    if not T.size:
        return M
    core = Triangular.by_qr(np.vstack([roots[:, None] * K @ T, np.eye(T.shape[1])]), EPSILON)

    def inverse(g: Array) -> Array:
        flat = unknowns.flatten(g)
        c = T.conj().T @ (V @ flat_M(flat))
        # The usual difference would cancel, so the rows' span is projected out first.
        left = T.conj().T @ (V @ (u := flat_M(flat - back(T @ c))))
        return unknowns.restore(u - flat_M(back(T @ (left - core.lift(core.project(c))))), g.dtype)

    return inverse


def _any_spectrum(block: RowBlock, basis: Basis, guide: Array, dtype: Any) -> Array:
    """What the block declares, or its probed diagonal, averaged where ``guide`` is alike."""

    def probed() -> Array:
        A, rng, axes = block.operator, as_generator(None), varying_axes(guide)
        others = tuple(axis for axis in range(guide.ndim) if axis not in axes)
        count = int(np.clip(_PROBED_ENTRIES // A.shape[1], 2, 6))
        power = np.zeros(guide.shape)
        for _ in range(count):
            probe = random_normal(rng, A.data_shape, np.result_type(dtype, A.dtype))
            power += (np.abs(analyse(A._pull(probe), basis, axes)) ** 2).mean(others, keepdims=True)
        levels = np.log(np.maximum(guide, guide[guide > ROUNDING * EPSILON].min() / 4))
        bins = ((levels - levels.min()) * (_SPECTRUM_BINS / (np.ptp(levels) or 1))).astype(int)
        means = np.bincount(bins.ravel(), power.ravel()) / np.maximum(np.bincount(bins.ravel()), 1)
        return means[bins] / count

    declared = block.rough_spectrum(basis)
    return block.memoised(("probed", basis, guide.shape), probed) if declared is None else declared
