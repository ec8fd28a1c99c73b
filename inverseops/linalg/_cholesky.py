"""A multifrontal sparse Cholesky factor, with its log-determinant and its selected inverse.

The fronts of a `Dissection` are handled depth first, in batches of dense matrices, so all of the
arithmetic is BLAS's and LAPACK's, and nothing has to be compiled.

References
----------
Liu (1992), SIAM Review 34, for the multifrontal method.
Takahashi, Fagan and Chen (1973), for the entries of the inverse.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from ..core._arrays import Array
from ._dissection import Dissection
from ._fronts import Batch, Group

_BLOCK = 64  # LAPACK inverts triangles up to this size, and products do the rest.
_WORTH_A_CALL = 1000  # So many entries are quicker to add front by front than one by one.
_STRIP = 128  # An update is passed on in strips of this many rows, which skip its lower triangle.


class Cholesky:
    """H = UᴴU, for the ``values`` of H on the analysed pattern.

    A front [[F₁₁, F₁₂], [·, F₂₂]] with F₁₁ = U₁₁ᴴU₁₁ is kept as the panel [U₁₁⁻¹, −F₁₁⁻¹F₁₂].
    It raises `LinAlgError` if H is not positive definite.
    """

    def __init__(self, analysis: Dissection, values: Array) -> None:
        self._tree, self._dtype, self._count = (tree := analysis.tree), values.dtype, len(values)
        self._panels = [*self._factor(tree.root, values, self._rooms(), np.zeros(0))][::-1]
        diagonals = (np.diagonal(panel, 0, 1, 2).real.ravel() for _, panel in self._panels)
        reciprocals = np.concatenate([*diagonals])
        self.log_determinant = -2 * float(np.log(reciprocals).sum())
        self.least_pivot = float(reciprocals.max()) ** -2

    def _rooms(self) -> list[Array]:
        """A buffer for each depth, which its groups share, since fresh pages are slow to touch."""
        return [np.empty(length, self._dtype) for length in self._tree.lengths]

    def _factor(
        self, group: Group, values: Array, rooms: list[Array], parents: Array
    ) -> Iterator[tuple[Batch, Array]]:
        """The panels of the group's subtree, each after its descendants."""
        fronts = rooms[0][: group.length]
        fronts.view(np.uint8).fill(0)
        fronts[group.places], fronts[group.padding] = values[group.entries], 1
        for child in reversed(group.children):
            yield from self._factor(child, values, rooms[1:], fronts)
        for batch in reversed(group.batches):
            yield batch, _eliminate(fronts, parents, batch)

    def solve(self, b: Array) -> Array:
        """H⁻¹b, for a vector or for columns."""
        return self._through(b, self._forward, self._backward)

    def root(self, e: Array, adjoint: bool = False) -> Array:
        """S e or Sᴴe, for S = U⁻¹, so that S Sᴴ = H⁻¹."""
        return self._through(e, self._forward if adjoint else self._backward)

    def _through(self, b: Array, *sweeps: Callable[[Array], None]) -> Array:
        if b.dtype.kind == "c" != self._dtype.kind:
            return self._through(b.real, *sweeps) + 1j * self._through(b.imag, *sweeps)
        x = np.zeros((self._tree.line_count, b[:1].size), self._dtype)
        x[self._tree.lines] = b.reshape(len(b), -1)
        for sweep in sweeps:
            sweep(x)
        return x.take(self._tree.lines, axis=0).reshape(b.shape)

    def _forward(self, x: Array) -> None:
        count, flat = x.shape[1], x.reshape(-1)
        for batch, panel in reversed(self._panels):
            own, lines = x[batch.own], batch.lines
            y = _adjoint(panel) @ own.reshape(len(panel), batch.pivots, count)
            own[...] = 0
            if count * lines.shape[1] > _WORTH_A_CALL:
                for rows, update in zip(lines, y, strict=True):
                    x[rows] += update
                continue
            places = lines if count == 1 else count * lines[..., None] + np.arange(count)
            np.add.at(flat, places.ravel(), y.ravel())

    def _backward(self, x: Array) -> None:
        for batch, panel in self._panels:
            own = x[batch.own].reshape(len(panel), batch.pivots, x.shape[1])
            np.matmul(panel, x.take(batch.lines, axis=0, mode="clip"), out=own)

    def selected_inverse(self) -> Array:
        """The entries of H⁻¹ on one triangle of the pattern, with zeros on the other."""
        values, panels = np.zeros(self._count, self._dtype), iter(self._panels)
        rooms, waiting = self._rooms(), [(self._tree.root, 0)]
        while waiting:
            group, depth = waiting.pop()
            for batch, panel in itertools.islice(panels, len(group.batches)):
                _invert(rooms[depth], rooms[depth - 1], batch, panel)
            values[group.entries] = rooms[depth][group.places]
            waiting += [(child, depth + 1) for child in reversed(group.children)]
        return values


def _eliminate(fronts: Array, parents: Array, batch: Batch) -> Array:
    """The panel of each front. Its Schur complement is added to its parent."""
    F, p = _fronts(batch, fronts), batch.pivots
    panel = np.empty_like(F[:, :p])
    panel[..., :p] = inverse = _inverse_factor(F[:, :p, :p])
    U = _adjoint(inverse) @ F[:, :p, p:]
    minus_U = np.negative(U)
    np.matmul(inverse, minus_U, out=panel[..., p:])
    for rows in _strips(U.shape[2]):
        update = _adjoint(U[..., rows]) @ minus_U[..., rows.start :]
        update += F[:, p:, p:][:, rows, rows.start :]
        places = batch.starts[:, rows, None] + batch.slots[:, None, rows.start :]
        np.add.at(parents, places.ravel(), update.ravel())
    return panel


def _invert(fronts: Array, parents: Array, batch: Batch, panel: Array) -> None:
    """Fill the fronts with their entries of H⁻¹, of which the parents hold the boundary's."""
    Z, p = _fronts(batch, fronts), batch.pivots
    for rows in _strips(batch.slots.shape[1]):
        places = batch.starts[:, rows, None] + batch.slots[:, None, :]
        Z[:, p:, p:][:, rows] = parents.take(places, mode="clip")
    Z[:, :p, p:] = across = panel[..., p:] @ Z[:, p:, p:]
    Z[:, p:, :p] = _adjoint(across)
    Z[:, :p, :p] = np.concatenate([panel[..., :p], across], axis=2) @ _adjoint(panel)


def _inverse_factor(F: Array) -> Array:
    """U⁻¹ for each F = UᴴU, of which only the upper triangle is read."""
    if (size := F.shape[1]) <= _BLOCK:
        U = np.linalg.cholesky(F.transpose(0, 2, 1)).transpose(0, 2, 1)
        trtri = scipy.linalg.get_lapack_funcs("trtri", (U,))
        for triangle in U:
            triangle[...] = trtri(triangle, overwrite_c=True)[0]
        return U
    half, inverse = size // 2, np.zeros(F.shape, F.dtype)
    inverse[:, :half, :half] = first = _inverse_factor(F[:, :half, :half])
    U = _adjoint(first) @ F[:, :half, half:]
    inverse[:, half:, half:] = second = _inverse_factor(F[:, half:, half:] - _adjoint(U) @ U)
    inverse[:, :half, half:] = (first @ U) @ -second
    return inverse


def _strips(count: int) -> Iterator[slice]:
    height = min(max(count // 3 + 1, _STRIP // 4), _STRIP)
    return (slice(start, min(start + height, count)) for start in range(0, count, height))


def _fronts(batch: Batch, buffer: Array) -> Array:
    return buffer[batch.span].reshape(*batch.lines.shape, -1)


def _adjoint(stack: Array) -> Array:
    return stack.conj().transpose(0, 2, 1)
