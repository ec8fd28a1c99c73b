import itertools
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inverseops as iv
from inverseops.operators import _nonuniform
from inverseops.testing import check_operator

TIMES = np.random.default_rng(0).uniform(-3, 9, 53)
FREQUENCIES = {
    "one": np.array([0.7]),
    "even count": np.linspace(-2, 3, 24),
    "odd count, falling": np.linspace(4, 1, 17),
    "irregular": np.geomspace(0.1, 5, 19),
}


@pytest.fixture(params=["stored", "in blocks", "finufft"])
def any_path(request, monkeypatch):
    if request.param == "in blocks":
        monkeypatch.setattr(_nonuniform, "_MOST_STORED_BYTES", 0)
    if request.param == "finufft":
        pytest.importorskip("finufft")
        monkeypatch.setattr(_nonuniform, "_finufft_pays", lambda *_: True)


@pytest.mark.parametrize("frequencies", FREQUENCIES.values(), ids=FREQUENCIES)
def test_equals_the_dense_formula(any_path, frequencies):
    G = iv.NonuniformDFT(TIMES, frequencies)
    assert_allclose(G.to_dense(), np.exp(2j * np.pi * np.outer(TIMES, frequencies)), atol=1e-12)
    check_operator(G)


def test_regular_times_give_the_inverse_fft(any_path):
    spectrum = np.exp(1j * np.arange(32.0) ** 2)
    G = iv.NonuniformDFT(np.arange(32), np.fft.fftfreq(32))
    assert_allclose(G @ spectrum, np.fft.ifft(spectrum, norm="forward"), atol=1e-12)


@pytest.mark.parametrize("kind", ["even count", "irregular"])
def test_unix_times_cost_no_accuracy(any_path, kind):
    times, frequencies = 1.7e9 + TIMES, FREQUENCIES[kind]
    cycles = [[float(Fraction(t) * Fraction(f) % 1) for f in frequencies] for t in times]
    G = iv.NonuniformDFT(times, frequencies)
    assert_allclose(G.to_dense(), np.exp(2j * np.pi * np.array(cycles)), atol=1e-12)


@pytest.mark.parametrize("bend", [1, 1.1], ids=["even", "irregular"])
@pytest.mark.parametrize("installed", [True, False])
def test_large_transform_from_several_threads(monkeypatch, installed, bend):
    if not installed:
        monkeypatch.setitem(sys.modules, "finufft", None)
    times = np.random.default_rng(0).uniform(0, 100, 2500)
    frequencies = np.linspace(0, 9, 1800) ** bend
    G = iv.NonuniformDFT(times, frequencies)
    with ThreadPoolExecutor(3) as pool:
        waves = list(pool.map(G.matvec, np.eye(3, 1800, 900)))
    assert_allclose(waves, np.exp(2j * np.pi * np.outer(frequencies[900:903], times)), atol=1e-11)
    assert G.dot_test()


def test_widely_spread_frequencies_are_summed_directly():
    times, frequencies = np.arange(600.0) * 2**20, np.arange(400.0) ** 3
    assert_allclose(iv.NonuniformDFT(times, frequencies) @ np.ones(400), 400)


@pytest.mark.parametrize("times", [[], [[1, 2]], [np.nan], [1j]])
def test_bad_times_are_refused(times):
    with pytest.raises((TypeError, ValueError), match="times"):
        iv.NonuniformDFT(times, [1])


LATTICES = {
    "even": (np.linspace(-2, 3, 6), np.linspace(1, -1, 5)),
    "uneven": (np.geomspace(0.1, 2, 4), np.arange(3.0)),
    "3-D": (np.arange(3.0), np.linspace(-1, 1, 4), np.array([0.5, 0.7])),
    "one thick": (np.arange(3.0), np.array([0.3])),
}


@pytest.mark.parametrize("axes", LATTICES.values(), ids=LATTICES)
@pytest.mark.parametrize("scattered", [False, True])
def test_more_dimensions_equal_the_dense_formula(any_path, monkeypatch, axes, scattered):
    monkeypatch.setattr("inverseops.operators._nonuniform_methods._ENTRIES_PER_BLOCK", 50)
    places = np.random.default_rng(0).uniform(-0.3, 0.9, (3, 7, len(axes)))
    rows = np.array(list(itertools.product(*axes)))
    G = iv.NonuniformDFT(places, rows if scattered else axes)
    assert G.data_shape == (3, 7)
    assert G.model_shape == ((len(rows),) if scattered else tuple(map(len, axes)))
    dense = np.exp(2j * np.pi * places.reshape(21, -1) @ rows.T)
    model, data = np.exp(1j * np.arange(len(rows)) ** 2), np.exp(1j * np.arange(21) ** 2)
    assert_allclose(G.matvec(model), dense @ model, atol=1e-11)
    assert_allclose(G.rmatvec(data), dense.conj().T @ data, atol=1e-11)
    assert (G @ model.astype("F")).dtype == (G.H @ data.real.astype("f")).dtype == "F"


@pytest.mark.parametrize("frequencies", [[1, 2], np.ones((2, 5)), [[1, 2], [3]], ([1], [2], [3])])
def test_frequencies_of_another_dimension_are_refused(frequencies):
    with pytest.raises((TypeError, ValueError), match="tuple of 2 flat arrays"):
        iv.NonuniformDFT(np.ones((4, 2)), frequencies)
