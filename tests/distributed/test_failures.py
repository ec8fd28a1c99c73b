"""Workers that die, blocks that raise, and memory that must come back."""

import collections
import os
import subprocess
import sys
import time
import weakref
from functools import partial

import dask.array as da
import numpy as np
import pytest
from distributed import futures_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import inverseops as iv
from inverseops.distributed import ClusterError, DistributedStack, map_problems
from inverseops.distributed._placement import balanced

rng = np.random.default_rng(0)
BLOCKS, DATA = rng.normal(size=(4, 5, 8)), rng.normal(size=20)
MATRIX = BLOCKS.reshape(20, 8)
BUILDERS = [partial(iv.Matrix, block) for block in BLOCKS]
LEAST_SQUARES = np.linalg.lstsq(MATRIX, DATA)[0]


def die_if_present(trigger):
    """Ends the calling worker as a crash would, once for each time that the file is made."""
    try:
        trigger.unlink()
    except FileNotFoundError:
        return
    os._exit(1)


def mortal_block(matrix, trigger):
    def forward(model):
        die_if_present(trigger)
        return matrix @ model

    return iv.FunctionOperator(forward, matrix.T.dot, 8, 5)


def eventually(condition):
    deadline = time.monotonic() + 10
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def blocks_held(client):
    return sorted(sum(key[:5] == "Block" for key in keys) for keys in client.has_what().values())


@pytest.mark.parametrize("form", [np.asarray, partial(da.from_array, chunks=3)])
def test_a_worker_that_dies_in_a_product_is_survived(client, tmp_path, form):
    trigger, before = tmp_path / "die", set(client.nthreads())
    with DistributedStack([partial(mortal_block, A, trigger) for A in BLOCKS], client) as G:
        fit = iv.cgls(
            G, form(DATA), rtol=1e-10, callback=lambda s: s.iteration == 3 and trigger.touch()
        )
        assert len(before - set(client.nthreads())) == 1
        assert_allclose(fit.model, LEAST_SQUARES, atol=1e-10)
        assert_allclose(fit.history, iv.cgls(MATRIX, DATA, rtol=1e-10).history)
        assert_allclose(np.asarray(fit.residual), DATA - MATRIX @ LEAST_SQUARES, atol=1e-10)

        client.wait_for_workers(2, timeout=60)  # its replacement takes a share again
        assert_allclose(G.H @ DATA, MATRIX.T @ DATA)
        assert eventually(lambda: blocks_held(client) == [2, 2])


def test_a_block_that_kills_every_worker_is_given_up(client, monkeypatch):
    monkeypatch.setattr("inverseops.distributed._placement._ATTEMPTS", 1)  # restarts take seconds
    fatal = partial(iv.FunctionOperator, lambda model: os._exit(1), abs, 8, 5)
    with (
        DistributedStack([BUILDERS[0], fatal], client) as G,
        pytest.raises(ClusterError, match=r"A worker died .* blocks \[1\]"),
    ):
        G @ np.ones(8)


def test_mapped_problems_survive_a_worker(client, tmp_path):
    (trigger := tmp_path / "die").touch()
    assert map_problems(lambda n: die_if_present(trigger) or -n, [1, 2, 3], client) == [-1, -2, -3]
    assert not trigger.exists()


def test_scattered_data_that_die_with_their_worker_are_reported(client, tmp_path):
    trigger = tmp_path / "die"
    with DistributedStack([partial(mortal_block, MATRIX[:5], trigger)], client) as G:
        (home,) = [w for w, keys in client.has_what().items() if "Block" in str(keys)]
        d = client.scatter([DATA[:5]], workers=home)
        with pytest.raises(ClusterError, match="scatter") as caught:
            iv.cgls(G, d, callback=lambda state: trigger.touch())
    assert caught.value.result.iterations == 1


def test_with_no_worker_left_the_solve_ends_with_its_last_iterate(client):
    seen = []

    def stop_the_workers(state):
        seen.append(state.model)
        if state.iteration == 2:
            client.cluster.scale(0)
            assert eventually(lambda: not client.nthreads())

    with DistributedStack(BUILDERS, client) as closed:
        earlier = iv.cgls(closed, da.from_array(DATA), rtol=0.1)
    with DistributedStack(BUILDERS, client, timeout=0.5) as G:
        with pytest.raises(ClusterError, match=r"no worker for 0\.5 s") as caught:
            iv.cgls(G, DATA, callback=stop_the_workers)
        last = caught.value.result
        assert (last.status, last.iterations) == (iv.Status.INTERRUPTED, 2)
        assert_allclose(last.model, seen[-1])
        with pytest.raises(ClusterError, match="no worker"):
            map_problems(abs, [1], client, timeout=0.1)

        client.cluster.scale(2)
        client.wait_for_workers(1, timeout=60)
        assert_allclose(iv.cgls(G, DATA, start=last.model, rtol=1e-10).model, LEAST_SQUARES)
    # A result outlives both its operator and every worker that held it.
    assert_allclose(earlier.residual.compute(), DATA - MATRIX @ earlier.model)


@pytest.mark.parametrize(
    ("error", "kind"),
    [
        (ZeroDivisionError("bad shot"), ZeroDivisionError),
        (UnicodeDecodeError("ascii", b"", 0, 1, "bad shot"), RuntimeError),
    ],
)
def test_an_exception_names_its_block(client, error, kind):
    def fail(*_):
        raise error

    with pytest.raises(kind, match=r"builder of block 1 failed: .*bad shot"):
        DistributedStack([BUILDERS[0], fail], client)
    broken = partial(iv.FunctionOperator, fail, BLOCKS[0].T.dot, 8, 5)
    with DistributedStack([*BUILDERS[:3], broken], client) as G:
        with pytest.raises(kind, match=r"Block 3 failed: .*bad shot"):
            G.gram @ np.ones(8)
        assert (G.H @ DATA).shape == (8,)


def test_closing_frees_the_workers(client, tmp_path):
    def build(index):
        block = BUILDERS[index]()
        weakref.finalize(block, (tmp_path / f"freed {index}").touch)
        return block

    def keys():
        return {key for held in client.has_what().values() for key in held}

    before = keys()
    G = DistributedStack([partial(build, index) for index in range(4)], client)
    fit = iv.cgls(G, da.from_array(DATA), rtol=0.1)
    assert not list(tmp_path.iterdir())
    G.close()
    G.close()
    assert eventually(lambda: len(list(tmp_path.iterdir())) == 4)
    assert eventually(lambda: keys() - before == {f.key for f in futures_of(fit.predicted)})
    with pytest.raises(ValueError, match="closed"):
        G @ fit.model


def test_without_dask_the_import_says_how_to_install_it():
    code = "import sys; sys.modules['distributed'] = None; import inverseops.distributed"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert 'pip install "inverseops[distributed]"' in done.stderr


WORKERS = st.dictionaries(st.sampled_from("abcde"), st.integers(1, 4), min_size=1)


@given(st.integers(1, 30), WORKERS, WORKERS)
def test_blocks_are_balanced_and_move_only_when_they_must(count, first, second):
    before = balanced(count, first, {})
    after = balanced(count, second, before)
    load = collections.Counter(after.values())
    assert sorted(after) == list(range(count)) and set(load) <= set(second)
    slowest = max(load[worker] / second[worker] for worker in second)
    assert all((load[worker] + 1) / second[worker] >= slowest for worker in second)
    moved = [index for index in before if after[index] != before[index]]
    assert not {before[index] for index in moved} & {after[index] for index in moved}
