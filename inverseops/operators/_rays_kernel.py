"""Compiled products along rays. Many columns share one tracing of each ray."""

import numpy as np

from ..core._arrays import Array
from ..core._compiled import compiled
from ._ray_segments import Segments
from ._tracing_kernel import GATHER, LIST, SCATTER, Slab, sweep_2d, sweep_3d, tracer, walk

Scratch = tuple[Array, Array]  # room for the cells and lengths of one segment


@compiled
def project(
    segments: Segments, rays: tuple[int, int], slab: Slab, scratch: Scratch,
    models: Array, data: Array,
) -> None:  # fmt: skip
    """Add the slab's part of those rows of G·models to ``data``. ``models`` comes flat."""
    (cells, lengths), columns = scratch, np.uint64(data.shape[1])
    for ray in range(rays[0], rays[1]):
        for segment in range(segments.first[ray], segments.first[ray + 1]):
            if columns == 1 and segments.even_axes == 2:
                data[ray, 0] += sweep_2d(
                    segments, segment, slab, GATHER, models, lengths, cells, 1.0
                )[1]
                continue
            count = _trace(segments, segment, slab, scratch, models)
            if columns == 1:
                total = 0.0
                for entry in range(count):
                    total += lengths[entry] * models[cells[entry]]
                data[ray, 0] += total
                continue
            for entry in range(0, count - 3, 4):  # four at a time spare most of the stores
                a, b = cells[entry] * columns, cells[entry + 1] * columns
                c, d = cells[entry + 2] * columns, cells[entry + 3] * columns
                p, q, r, s = (
                    lengths[entry],
                    lengths[entry + 1],
                    lengths[entry + 2],
                    lengths[entry + 3],
                )
                for k in range(columns):
                    data[ray, k] += (
                        p * models[a + k]
                        + q * models[b + k]
                        + (r * models[c + k] + s * models[d + k])
                    )
            for entry in range(count - count % 4, count):
                a, p = cells[entry] * columns, lengths[entry]
                for k in range(columns):
                    data[ray, k] += p * models[a + k]


@compiled
def backproject(
    segments: Segments, slab: Slab, scratch: Scratch, data: Array, models: Array
) -> None:
    """Add the slab's rows of Gᵀ·data to ``models``. Both come flat."""
    (cells, lengths), rays = scratch, segments.first.size - 1
    columns = np.uint64(data.size // rays)
    for ray in range(rays):
        row = np.uint64(ray) * columns
        for segment in range(segments.first[ray], segments.first[ray + 1]):
            if columns == 1 and segments.even_axes == 2:
                sweep_2d(
                    segments, segment, slab, SCATTER, data, models, cells, np.float64(data[ray])
                )
                continue
            count = _trace(segments, segment, slab, scratch, data)
            if columns == 1:
                value = data[ray]
                for entry in range(count):
                    models[cells[entry]] += lengths[entry] * value
                continue
            for entry in range(count):
                start, length = cells[entry] * columns, lengths[entry]
                for k in range(columns):
                    models[start + k] += length * data[row + k]


@compiled
def add_squares(segments: Segments, slab: Slab, scratch: Scratch, sums: Array) -> None:
    """Add the squared length of every segment in each cell of the slab to ``sums``."""
    cells, lengths = scratch
    for segment in range(segments.lengths.size):
        for entry in range(walk(segments, segment, slab, cells, lengths)):
            sums[cells[entry]] += lengths[entry] * lengths[entry]


@compiled
def list_entries(
    segments: Segments, scratch: Scratch, pointers: Array, indices: Array, values: Array
) -> None:
    """Fill in the CSR form; with empty ``indices`` and ``values``, only its row pointers."""
    (cells, lengths), count = scratch, 0
    for ray in range(pointers.size - 1):
        for segment in range(segments.first[ray], segments.first[ray + 1]):
            for entry in range(walk(segments, segment, (0, segments.shape[0]), cells, lengths)):
                if count < values.size:
                    indices[count], values[count] = cells[entry], lengths[entry]
                count += 1
        pointers[ray + 1] = count


@tracer
def _trace(segments: Segments, segment: int, slab: Slab, scratch: Scratch, like: Array) -> int:
    """Fill ``scratch`` by the fastest tracer for the grid, and count the entries.

    ``like`` is never read: it gives `sweep_2d` the types that it is already compiled for.
    """
    cells, lengths = scratch
    if segments.even_axes == 2:
        return sweep_2d(segments, segment, slab, LIST, like, lengths, cells, 1.0)[0]
    if segments.even_axes == 3:
        return sweep_3d(segments, segment, slab, cells, lengths)
    return walk(segments, segment, slab, cells, lengths)
