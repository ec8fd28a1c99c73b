"""The faces that neighbouring cells share."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..core._arrays import Array


class Faces(NamedTuple):
    cells: Array  # Each row holds the two cells on either side of a face.
    area: Array  # This is the area as it is seen from one centre, looking at the other.
    normal: Array  # Each row is a unit vector, from the first cell toward the second.
    distance: Array  # The two centres are this far apart.

    @classmethod
    def of_grid(cls, grid: Any) -> Faces:
        numbers, parts = np.arange(grid.size).reshape(grid.shape), []
        for axis, (centers, widths) in enumerate(zip(grid.centers, grid.widths, strict=True)):
            lines, volumes = (np.moveaxis(v, axis, -1) for v in (numbers, grid.volumes))
            pairs, area = (
                np.stack([lines[..., :-1], lines[..., 1:]], -1),
                (volumes / widths)[..., 1:],
            )
            steps = np.broadcast_to(np.diff(centers), area.shape).reshape(-1, 1)
            normal = np.sign(steps) * np.eye(grid.ndim)[axis]
            parts.append((pairs.reshape(-1, 2), area.ravel(), normal, np.abs(steps.ravel())))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def between(cls, centres: Array, pairs: Array, normals: Array) -> Faces:
        """Each of the ``normals`` is as long as its face is large."""
        offsets = centres[pairs[:, 1]] - centres[pairs[:, 0]]
        # A region that surrounds another may share its centre.
        sizes = np.linalg.norm(normals, axis=1) ** (1 / max(centres.shape[1] - 1, 1))
        distance = np.maximum(
            np.linalg.norm(offsets, axis=1), 1e-9 * sizes * (centres.shape[1] > 1)
        )
        direction = offsets / distance[:, None]
        return cls(pairs, np.abs(np.sum(normals * direction, axis=1)), direction, distance)

    def differences(self, size: int, squared_weights: Array) -> scipy.sparse.csr_array:
        """The weighted difference across each face. With no faces, it is one row of zeros."""
        values = np.sqrt(squared_weights)[:, None] * [-1, 1]
        places = np.arange(len(values)).repeat(2), self.cells.ravel()
        return scipy.sparse.csr_array((values.ravel(), places), (max(len(values), 1), size))
