"""Rays for several benchmarks. It imports no peer, whose memory would be counted as ours."""

import numpy as np

import inverseops as iv


def crossing_rays(shape: tuple[int, ...], count: int) -> iv.StraightRays:
    """Random rays from one side of the grid to the other."""
    ends = np.random.default_rng(0).uniform(0, shape, (2, count, len(shape)))
    ends[0, :, 0], ends[1, :, 0] = 0, shape[0]
    return iv.StraightRays(iv.Grid(shape), *ends)
