"""A fit that is killed goes on from its file."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv

PROBLEM = """
import os, numpy as np, inverseops as iv
x = np.linspace(0, 1, 20)
A = np.exp(-(((np.linspace(0, 1, 60)[:, None] - x) / 0.08) ** 2))
d = A @ np.exp(2.5 * np.sin(5 * x)) + np.random.default_rng(0).normal(0, 0.05, 60)
def fit(fatal=None, data=d, scale=1, **options):
    calls = []
    def forward(m):
        calls.append(1)
        if len(calls) == fatal:
            os._exit(9)
        return scale * A @ np.exp(m)
    F = iv.NonlinearOperator(forward, lambda m: scale * A * np.exp(m), 20, 60)
    options = {"sigma": 0.05, "penalty": iv.L2(iv.FirstDerivative(20)), "start": 0} | options
    return iv.invert(F, data, **options), len(calls)
"""
exec(PROBLEM, NAMES := {})
fit = NAMES["fit"]


@pytest.mark.parametrize("mu", [None, 3.0])
def test_a_killed_fit_goes_on_to_the_same_model_with_fewer_calls(mu, tmp_path):
    (whole, calls), path = fit(mu=mu), str(tmp_path / "fit.nc")
    code = f"{PROBLEM}fit({calls - 3}, mu={mu}, checkpoint={path!r})"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 9
    assert iv.load(path).status is iv.Status.INTERRUPTED
    resumed, fewer = fit(mu=mu, checkpoint=path)
    assert resumed.converged
    assert fewer < calls
    assert_allclose(resumed.model, whole.model, atol=1e-4)
    assert_allclose(iv.appraise(resumed).std(), iv.appraise(whole).std(), rtol=1e-2)
    assert iv.load(path).converged


def test_a_linear_solve_goes_on(tmp_path):
    G, d = iv.Diagonal(np.linspace(0.1, 1, 300)), np.ones(300)

    def crash(state):
        if state.iteration == 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        iv.cgls(G, d, checkpoint=tmp_path / "fit.nc", callback=crash)
    saved, resumed = iv.load(tmp_path / "fit.nc"), iv.cgls(G, d, checkpoint=tmp_path / "fit.nc")
    assert resumed.history[0] == pytest.approx(saved.objective)
    assert saved.objective < 300
    assert_allclose(resumed.model, 1 / np.linspace(0.1, 1, 300), rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"data": NAMES["d"] + 1e-9}, "other data"),
        ({"sigma": 0.1}, "other terms"),
        ({"mu": 4}, "other terms"),
        ({"bounds": (-1, 1)}, "other terms"),
        ({"scale": 2}, "another forward model"),
    ],
)
def test_the_file_of_another_fit_is_refused_and_kept(change, cause, tmp_path):
    fit(mu=3, checkpoint=(path := tmp_path / "fit.nc"), rtol=0.1)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        fit(**{"mu": 3, "checkpoint": path} | change)
    assert path.read_bytes() == before


def test_what_cannot_keep_a_checkpoint_says_so_before_it_begins(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        fit(checkpoint=tmp_path / "absent" / "fit.nc")
    with pytest.raises(ValueError, match="batch"):
        iv.invert(np.eye(2), np.ones((2, 3)), mu=1, checkpoint=tmp_path / "fit.nc")
    for solver in iv.minimum_norm, iv.tsvd:
        with pytest.raises(ValueError, match="no checkpoint"):
            solver(np.eye(2), [1, 2], checkpoint=tmp_path / "fit.nc")
