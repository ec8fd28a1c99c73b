"""Caches, quotas and threads, on machines that are less obliging than a developer's."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

import inverseops as iv
from inverseops.core import _cores

KERNEL = """
from inverseops.core._compiled import compiled
from ._helper import scaled

@compiled
def kernel(x):
    return scaled(x)
"""
HELPER = """
from numba.extending import register_jitable
from ._constants import FACTOR

@register_jitable
def scaled(x):
    return FACTOR * x
"""
# Loads the package afresh each time, as a new process would.
CALLER = """
import importlib, pathlib, sys
from numba.core.caching import IndexDataCacheFile

def call():
    for name in [name for name in sys.modules if name.startswith("toy")]:
        del sys.modules[name]
    sys.modules["inverseops.core._compiled"]._digest.cache_clear()
    kernel = importlib.import_module("toy._kernel").kernel
    print(kernel(1), sum(kernel.stats.cache_hits.values()))

def edit(name, old, new):
    path = pathlib.Path("toy", name)
    path.write_text(path.read_text().replace(old, new))

def full_disk(*arguments):
    raise OSError(28, "No space left on device")

import inverseops.core._compiled
call(), call()
edit("_helper.py", "* x", "* x + 1"), call()
edit("_constants.py", "2", "20")
save, IndexDataCacheFile._save_data = IndexDataCacheFile._save_data, full_disk
call()
IndexDataCacheFile._save_data = save
call(), call()
for index in pathlib.Path("cache").rglob("*.nbi"):
    index.write_bytes(b"")
call()
"""


def run(code, cwd=None, **environment):
    root = str(Path(iv.__file__).parent.parent)
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": root} | environment,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0 and not done.stderr, done.stderr
    return done.stdout.splitlines()


def test_the_cache_follows_other_files_and_survives_a_bad_disk(tmp_path):
    (tmp_path / "toy").mkdir()
    files = {"__init__": "", "_kernel": KERNEL, "_helper": HELPER, "_constants": "FACTOR = 2"}
    for name, source in files.items():
        (tmp_path / "toy" / f"{name}.py").write_text(source)
    printed = run(CALLER, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert printed == ["2 0", "2 1", "3 0", "21 0", "21 0", "21 1", "21 0"]  # value, cache hits


def test_a_product_in_a_thread_that_outlives_the_main_one():
    code = """
import threading, numpy as np, inverseops as iv
def late():
    threading.main_thread().join()
    ramp = np.add.outer(np.arange(1000.0), np.zeros(1000))
    print((iv.Gradient(ramp.shape) @ ramp).sum(), round(abs(iv.DFT(ramp.shape) @ ramp)[0, 0]))
iv.set_threads(3)
threading.Thread(target=late).start()
"""
    assert run(code) == ["999000.0 499500"]


@pytest.fixture
def sixteen_cores(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(_cores, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(_cores, "_GROUPS", tmp_path)
    for name in "OMP_NUM_THREADS", "MALLOC_TRIM_THRESHOLD_", "PYTHONHASHSEED":
        monkeypatch.delenv(name, raising=False)
    yield
    monkeypatch.undo()
    iv.set_threads(None)


def version_1(quota):
    return {"cpu/cpu.cfs_quota_us": f"{quota}\n", "cpu/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("files", "threads"),
    [
        ({}, 16),
        ({"membership": "0::/", "cpu.max": "max 100000"}, 16),
        ({"membership": "0::/", "cpu.max": "250000 100000"}, 3),
        ({"membership": "0::/", "cpu.max": "9900000 100000"}, 16),
        ({"membership": "0::/a/b", "a/cpu.max": "2000 1000", "a/b/cpu.max": "5000 1000"}, 2),
        ({"membership": "3:cpuset:/\n2:cpu,cpuacct:/docker/a", **version_1(10000)}, 1),
        ({"membership": "1:cpu:/", **version_1(-1)}, 16),
    ],
)
def test_a_containers_quota_caps_the_default(sixteen_cores, tmp_path, files, threads):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    iv.set_threads(None)
    assert iv.get_threads() == threads


@pytest.mark.parametrize(("own", "threads"), [("", 16), ("4", 4), ("1", 1)])
def test_the_users_setting_outlives_that_of_dask(sixteen_cores, monkeypatch, own, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", own)
    iv.set_threads(None)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("PYTHONHASHSEED", "6640")
    iv.set_threads(None)
    assert iv.get_threads() == threads


def test_set_threads_caps_blas_and_gives_it_back():
    with threadpool_limits(3, "blas"):
        # A BLAS that was built without threads, as some solvers bring, stays at one.
        found = ThreadpoolController().select(user_api="blas").lib_controllers
        if not (threaded := [blas for blas in found if blas.num_threads == 3]):
            pytest.skip("this BLAS has no control of its threads")
        try:
            for cap, expected in (1, 1), (2, 2), (8, 3), (1, 1), (None, 3):
                iv.set_threads(cap)
                assert {blas.num_threads for blas in threaded} == {expected}
        finally:
            iv.set_threads(None)
