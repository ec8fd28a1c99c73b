"""A stack on a healthy cluster gives what the local one does."""

import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask.array as da
import distributed.comm.tcp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv
from inverseops.distributed import DistributedStack, map_problems

SHAPE, ROWS = (2, 3), (7, 1, 11)
rng = np.random.default_rng(0)
MODEL, NOISE, SIGMA = rng.normal(size=SHAPE), rng.normal(size=19), rng.uniform(0.5, 2, 19)


def entries(rows):
    return np.random.default_rng(rows).normal(size=(rows, 6))


def real_block(rows):
    return iv.Matrix(entries(rows)) @ iv.Reshape(SHAPE, 6)


def users_block(rows, factor=1.0, adjoint_error=1.0, dtype=float):
    A = (factor * entries(rows)).astype(dtype)
    return iv.FunctionOperator(
        lambda m: A @ m.astype(dtype), lambda d: adjoint_error * A.conj().T @ d, 6, rows
    )


REAL = [partial(real_block, rows) for rows in ROWS]
KINDS = {
    "real": REAL,
    "complex": [*REAL[:2], lambda: (1 + 2j) * real_block(11)],
    "real model": [lambda n=n: (1 + 2j) * real_block(n) @ iv.RealPart(SHAPE) for n in ROWS],
    "foreign": [partial(entries, 7), REAL[1], partial(users_block, 11)],
}
MATRIX = np.vstack([entries(rows) for rows in ROWS])
DATA = MATRIX @ MODEL.ravel() + 0.3 * NOISE


def local(builders):
    return iv.VStack([build() for build in builders])


def as_futures(client, values):
    return client.scatter(np.split(values, np.cumsum(ROWS)[:-1]), hash=False)


@pytest.fixture
def G(client):
    with DistributedStack(REAL, client) as stack:
        yield stack


@pytest.mark.parametrize("kind", KINDS)
def test_products_equal_the_local_ones(client, kind):
    L = local(KINDS[kind])
    with DistributedStack(KINDS[kind], client) as G:
        assert (G.model_shape, G.shape, G.dtype) == (L.model_shape, L.shape, L.dtype)
        for remote, plain in (G, L), (G.H, L.H), (G.gram, L.gram):
            single = rng.normal(size=plain.model_shape).astype(np.float32)
            batch = rng.normal(size=(*plain.model_shape, 3, 2)).view(complex)[..., 0]
            for values, tolerance in (single, 1e-4), (batch, 1e-12):
                result = remote @ values
                assert_allclose(result, plain @ values, atol=tolerance, strict=True)
                assert result.flags.writeable


def test_it_is_an_ordinary_operator(G):
    assert_allclose(G.to_dense(), MATRIX)
    assert [part.shape for part in G.split(DATA)] == [(rows,) for rows in ROWS]
    assert G.dot_test()
    with pickle.loads(pickle.dumps(G)) as copy:
        assert_allclose(copy @ MODEL, MATRIX @ MODEL.ravel())


def test_declared_structure_is_summed_on_the_workers(client):
    builders = [partial(iv.Laplacian, (4, 5)), partial(iv.Identity, (4, 5))]
    L = local(builders)
    with DistributedStack(builders, client) as G:
        assert G.norm() == pytest.approx(np.linalg.norm(L.to_dense(), 2))
        assert G._norm_bound() == L._norm_bound()
        assert G._gram_spectrum("dft") is None


def test_large_vectors(client):
    size = 700_001  # more than one piece
    model = rng.normal(size=size)
    with DistributedStack([lambda k=k: k * iv.Identity(size) for k in (1, 2, 3)], client) as G:
        assert_allclose(G.H @ (G @ model), 14 * model)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (iv.cgls, {"mu": 0.5}),
        (iv.steepest_descent, {"mu": 100, "rtol": 1e-3}),
        (iv.tikhonov, {"mu": "gcv", "penalty": iv.L2(iv.Gradient(SHAPE))}),
        (iv.fista, {"mu": 2, "rtol": 1e-3}),
        (iv.irls, {"misfit": iv.Huber(0.5), "rtol": 1e-2}),
        (iv.admm, {"mu": 2, "penalty": iv.TV(), "rtol": 1e-2}),
        (iv.tsvd, {"rank": 4}),
        (iv.invert, {"mu": "discrepancy"}),
        (iv.invert, {}),
    ],
)
def test_solvers_and_rules_accept_it(G, solver, options):
    fit, expected = (solver(A, DATA, sigma=0.3, **options) for A in (G, local(REAL)))
    assert fit.mu == pytest.approx(expected.mu)
    assert_allclose(fit.model, expected.model, atol=1e-6)


def test_the_appraisal_accepts_it(G):
    appraisal = iv.appraise(iv.tikhonov(G, DATA, sigma=0.5, mu=2))
    covariance = np.linalg.inv(4 * MATRIX.T @ MATRIX + 2 * np.eye(6))
    assert_allclose(appraisal.std().ravel(), np.diag(covariance) ** 0.5)
    assert_allclose(appraisal.importance(), 4 * np.diag(MATRIX @ covariance @ MATRIX.T))


def test_threads_may_share_it(G):
    models = rng.normal(size=(8, 6))
    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(G.gram.matvec, models)), models @ MATRIX.T @ MATRIX)


@pytest.mark.parametrize(
    ("kind", "solver", "d_form", "sigma_form"),
    [
        ("real", iv.cgls, "futures", "futures"),
        ("real", iv.tikhonov, "array", "numpy"),
        ("real", iv.fista, "array", "array"),
        ("complex", iv.cgls, "array", "number"),
        ("real model", iv.tikhonov, "futures", "array"),
        ("foreign", iv.cgls, "futures", "absent"),
    ],
)
def test_data_on_the_cluster_give_the_local_solve(client, kind, solver, d_form, sigma_form):
    forms = {"futures": partial(as_futures, client), "array": partial(da.from_array, chunks=5)}
    L = local(KINDS[kind])
    d, sigma = L @ MODEL + NOISE, {"number": 0.5, "absent": None}.get(sigma_form, SIGMA)
    options = {"mu": 2.0, "reference": 0.1, "rtol": 1e-8}
    if solver is iv.tikhonov:
        options["penalty"] = iv.L2(iv.Gradient(SHAPE))
    expected = solver(L, d, sigma=sigma, **options)
    with DistributedStack(KINDS[kind], client) as G:
        sigma = forms[sigma_form](sigma) if sigma_form in forms else sigma
        fit = solver(G, forms[d_form](d), sigma=sigma, **options)
    assert_allclose(fit.model, expected.model, atol=1e-6, strict=True)
    assert (fit.chi2, fit.objective) == pytest.approx((expected.chi2, expected.objective))
    assert isinstance(fit.predicted, da.Array) and isinstance(fit.residual, da.Array)
    assert_allclose(fit.predicted.compute(), expected.predicted, atol=1e-5, strict=True)
    assert_allclose(fit.residual.compute(), expected.residual, atol=1e-5, strict=True)


def test_single_precision_data_stay_single(G):
    fit = iv.cgls(G, da.from_array(DATA.astype(np.float32)))
    assert fit.model.dtype == fit.residual.compute().dtype == np.float32
    assert_allclose(fit.model.ravel(), np.linalg.lstsq(MATRIX, DATA)[0], atol=1e-4)


@pytest.fixture
def traffic(monkeypatch):
    """The size of each message that the client or the scheduler receives."""
    sizes, decode = [], distributed.comm.tcp.from_frames

    def recording(frames, *arguments, **options):
        sizes.append(sum(memoryview(frame).nbytes for frame in frames))
        return decode(frames, *arguments, **options)

    monkeypatch.setattr(distributed.comm.tcp, "from_frames", recording)
    return sizes


def test_neither_data_nor_geometry_reach_the_driver(client, traffic):
    rows = 200_000
    builders = [partial(users_block, rows + k) for k in range(2)]
    d = [client.submit(lambda build: build() @ MODEL.ravel(), build) for build in builders]
    with DistributedStack(builders, client) as G:
        assert_allclose(iv.cgls(G, d, rtol=1e-10).model, MODEL.ravel())
        assert max(traffic) < rows
        G @ MODEL.ravel()
        assert max(traffic) > 8 * rows


def test_the_model_goes_out_once_and_one_sum_comes_back(client, traffic):
    model = rng.normal(size=200_000)
    with DistributedStack([partial(iv.Identity, model.size)] * 8, client) as G:
        traffic.clear()
        assert_allclose(G.gram @ model, 8 * model)
    # Once out to the scheduler; and the sum, which the scheduler passes on to the client.
    assert sum(traffic) == pytest.approx(3 * model.nbytes, rel=0.1)


def test_blocks_are_built_once_and_spread_over_the_workers(client, tmp_path):
    def build(index):
        with open(tmp_path / str(index), "a") as log:
            print(os.getpid(), file=log)
        return real_block(index + 7)

    with DistributedStack([partial(build, index) for index in range(4)], client) as G:
        iv.cgls(G, da.ones(34), rtol=0.1).residual.compute()
    builds = [path.read_text().strip() for path in tmp_path.iterdir()]
    assert sorted(builds) == sorted(2 * [str(pid) for pid in client.run(os.getpid).values()])


def test_a_wrong_adjoint_is_refused_by_its_index(client):
    builders = [*REAL[:2], partial(users_block, 11, adjoint_error=2.0)]
    with DistributedStack(builders, client) as G:
        for d in DATA, da.from_array(DATA):
            with pytest.raises(iv.AdjointError, match=r"Block 2 .* constant factor 2"):
                iv.cgls(G, d)
        with pytest.raises(iv.AdjointError):
            iv.cgls(2 * G, DATA)
        stopped = iv.cgls(G, DATA, check_adjoint=False, callback=lambda state: True)
        assert stopped.iterations == 1


def test_a_block_that_rounds_to_single_precision_is_noticed(client):
    builders = [*REAL[:2], partial(users_block, 11, dtype=np.float32)]
    with DistributedStack(builders, client) as G:
        assert G._roundoff == np.finfo(np.float32).eps


def test_bad_builders_are_refused(client):
    with pytest.raises(ValueError, match="one or more builders"):
        DistributedStack([], client)
    with pytest.raises(TypeError, match="Builder 1 must be a function"):
        DistributedStack([REAL[0], real_block(3)], client)
    with pytest.raises(TypeError, match=r"block 1 .* from NoneType"):
        DistributedStack([REAL[0], lambda: None], client)
    with pytest.raises(ValueError, match=r"share one model_shape, but block 1"):
        DistributedStack([REAL[0], partial(iv.Identity, 5)], client)
    with pytest.raises(TypeError, match=r"must be a distributed\.Client"):
        DistributedStack(REAL, client.cluster)


def test_bad_data_on_the_cluster_are_refused(G, client):
    spoilt = np.where(np.arange(19) == 10, np.nan, DATA)
    for d, options, message in [
        (da.ones(18), {}, r"d has shape \(18,\)"),
        (as_futures(client, DATA)[:2], {}, "one future for each of the 3 blocks"),
        (as_futures(client, DATA)[::-1], {}, r"Block [02] .* d has shape"),
        (da.from_array(spoilt), {}, "Block 2 .* 1 NaN or infinite value, the first at index 2"),
        (da.ones(19), {"sigma": da.arange(19)}, "Block 0 .* sigma must be positive"),
        (da.ones(19), {"mu": "gcv"}, "needs d in this process"),
    ]:
        with pytest.raises(ValueError, match=message):
            iv.cgls(G, d, **options)


def test_kernels_keep_to_the_threads_of_their_worker(local_cluster):
    def block():
        return iv.FunctionOperator(lambda m: m * iv.get_threads(), lambda d: d, 1, 1)

    iv.set_threads(16)
    try:
        with (
            local_cluster(n_workers=1, threads_per_worker=4, processes=False) as cluster,
            distributed.Client(cluster, set_as_default=False) as client,
        ):
            for count, threads in (1, 4), (2, 2), (5, 1):
                with DistributedStack([block] * count, client) as G:
                    assert list(G @ [1]) == count * [threads]
            assert map_problems(lambda _: iv.get_threads(), range(3), client) == [1, 1, 1]
    finally:
        iv.set_threads(None)


def test_more_workers_than_one_level_of_the_trees_serves(local_cluster):
    model = rng.normal(size=20_000)
    with (
        local_cluster(n_workers=10, threads_per_worker=1, processes=False) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        DistributedStack([partial(iv.Diagonal, k * model) for k in range(11)], client) as G,
    ):
        assert_allclose(G @ model, np.outer(range(11), model**2).ravel())
        assert_allclose(G.gram @ model, 385 * model**3)


def test_problems_map_in_order(client):
    traces = rng.normal(size=(5, 19))
    problems = [*traces[:4], client.scatter(traces[4])]
    fits = map_problems(partial(iv.cgls, local(REAL)), problems, client)
    assert_allclose([fit.model.ravel() for fit in fits], np.linalg.lstsq(MATRIX, traces.T)[0].T)
    assert map_problems(abs, [], client) == []


def test_mapped_problems_report_their_faults(client):
    with pytest.raises(ValueError, match=r"Problem 1 failed: d has shape \(3,\)"):
        map_problems(partial(iv.cgls, MATRIX), [DATA, DATA[:3]], client)
    with pytest.warns(iv.ConvergenceWarning, match=r"1 of 2 problems .* problem 1"):
        map_problems(lambda n: iv.cgls(MATRIX, DATA, max_iterations=n), [50, 1], client)
