"""Workers that come late, and the threads that they and the driver get."""

import os
import subprocess
import sys
from functools import partial

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv
from inverseops.core._cores import usable_cores
from inverseops.distributed import DistributedStack


def test_an_adaptive_cluster_starts_and_its_worker_uses_its_threads(local_cluster):
    def counting():
        return iv.FunctionOperator(lambda m: m * iv.get_threads(), lambda d: d, 1, 1)

    with local_cluster(n_workers=0, threads_per_worker=2) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        with cluster.get_client() as client, DistributedStack([counting], client) as G:
            assert min(2, usable_cores()) == G @ [1]
            assert client.submit(iv.get_threads).result() == 1  # other tasks share the worker

    # The Nanny has changed this process's environment, as it would before a late import.
    assert os.environ["OMP_NUM_THREADS"] == "1"
    code = "import inverseops; print(inverseops.get_threads())"
    printed = subprocess.check_output([sys.executable, "-c", code], timeout=60)
    assert int(printed) == usable_cores()


def test_masked_data_on_the_cluster_are_refused(local_cluster):
    with (
        local_cluster(n_workers=1, processes=False) as cluster,
        cluster.get_client() as client,
        DistributedStack([partial(iv.Identity, 2)] * 2, client) as G,
    ):
        d = da.from_array(np.array([1, 2, 3, -999.25]), chunks=3)
        with pytest.raises(ValueError, match=r"Block 1.*masked"):
            iv.cgls(G, da.ma.masked_equal(d, -999.25))
        assert_allclose(iv.cgls(G, da.ma.masked_equal(d, 7)).model, [2, -498.625])
