"""Results agree across thread counts, user threads and child processes."""

import multiprocessing
import operator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv
from inverseops.core._threads import in_parallel

SHAPE = (601, 599)  # large enough to be split over threads
MODEL = np.random.default_rng(0).normal(size=SHAPE)


def build():
    """FFTs, a compiled stencil, and a compiled kernel whose adjoint scatters."""
    ends = np.random.default_rng(1).uniform(0, 599, (2, 2000, 2))
    blocks = [
        iv.Convolution(SHAPE, MODEL[:15, :15]),
        iv.Gradient(SHAPE),
        iv.StraightRays(iv.Grid(SHAPE), *ends),
    ]
    G = iv.VStack(blocks)
    return G.H @ G


@pytest.fixture(scope="module")
def expected():
    iv.set_threads(1)
    try:
        return build() @ MODEL
    finally:
        iv.set_threads(None)


@pytest.fixture(autouse=True)
def three_threads(expected):
    iv.set_threads(3)
    yield
    iv.set_threads(None)


def assert_agrees(result, expected):
    assert_allclose(result, expected, rtol=0, atol=1e-12 * abs(expected).max())


@pytest.mark.parametrize("count", [2, 3, 7])
def test_thread_counts_agree(expected, count):
    iv.set_threads(count)
    assert_agrees(build() @ MODEL, expected)


def test_user_threads_share_an_operator_from_its_first_use(expected):
    G, scales = build(), range(1, 7)
    with ThreadPoolExecutor(4) as pool:
        for scale, result in zip(scales, pool.map(lambda s: G @ (s * MODEL), scales), strict=True):
            assert_agrees(result, scale * expected)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_child_processes_agree(expected, method):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this platform cannot {method}")
    G = build()
    G @ MODEL  # the parent's threads are now running
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert_agrees(pool.apply_async(operator.matmul, (G, MODEL)).get(timeout=90), expected)


def test_parallel_work_inside_parallel_work_does_not_deadlock():
    def outer(start, stop):
        return sum(in_parallel(lambda a, b: b - a, stop - start, work=1e9))

    assert in_parallel(outer, 100, work=1e9) == [33, 33, 34]
