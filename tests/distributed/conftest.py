"""Real clusters on the loopback interface."""

import functools

import pytest


@pytest.fixture(scope="session")
def local_cluster():
    return functools.partial(
        pytest.importorskip("distributed").LocalCluster,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        # Even without a dashboard the scheduler serves HTTP, by default on one fixed port.
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs="CRITICAL",
    )


@pytest.fixture(scope="module")
def shared_client(local_cluster):
    with (
        local_cluster(n_workers=2, threads_per_worker=1) as cluster,
        cluster.get_client() as client,
    ):
        yield client


@pytest.fixture
def client(shared_client):
    """Two one-thread worker processes, whatever the previous test did to them."""
    shared_client.cluster.scale(2)
    shared_client.wait_for_workers(2, timeout=60)
    return shared_client
