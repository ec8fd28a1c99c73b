"""Masks and units are never dropped, whatever holds them."""

import astropy.units
import dask.array
import numpy as np
import pint
import pytest
import xarray
from astropy.nddata import NDDataArray
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked
from numpy.testing import assert_array_equal

import inverseops as iv
from inverseops.core import _arrays

NULLED = np.ma.masked_equal([[1, 2, 3], [4, -999.25, 6]], -999.25)
HOLDERS = {
    "traces": list,
    "mixed tuple": lambda x: (x[0].data.tolist(), x[1]),
    "numbers": lambda x: [list(row) for row in x],
    "dask": lambda x: dask.array.from_array(x, chunks=1),
    "dask traces": lambda x: [dask.array.from_array(row) for row in x],
    "astropy": lambda x: Masked(x.data, x.mask),
    "astropy traces": lambda x: list(Masked(x.data, x.mask)),
    "columns": lambda x: [MaskedColumn(row) for row in x],
    "by __array__": lambda x: NDDataArray(x.data, mask=x.mask),
}


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_a_mask_is_found_and_an_empty_one_is_harmless(hold):
    G = iv.Identity((2, 3))
    for use in G.__matmul__, iv.Diagonal, lambda d: iv.cgls(G, d):
        with pytest.raises(ValueError, match=r"1 masked value, the first at index \(1, 1\)"):
            use(hold(NULLED))
    whole = np.ma.masked_array(NULLED.data, np.zeros((2, 3), bool))
    assert_array_equal(G @ hold(whole), NULLED.data)


def test_xarray_turns_a_mask_into_nan_which_is_refused_too():
    with pytest.raises(ValueError, match=r"d has 1 (NaN|masked)"):  # Older xarray keeps masks.
        iv.cgls(iv.Identity((2, 3)), xarray.DataArray(dask.array.from_array(NULLED)))


def test_masked_indices_are_refused():
    with pytest.raises(ValueError, match="indices has 1 masked"):
        iv.Sampling((2, 3), NULLED < 5)


@pytest.fixture(scope="module", params=["Astropy", "Pint"])
def quantity(request):
    return astropy.units.Quantity if request.param == "Astropy" else pint.UnitRegistry().Quantity


EYE, ONES, PLANE = np.eye(2), np.ones(2), iv.Grid((2, 2))
USES = {
    "d": lambda q: iv.invert(EYE, q(ONES, "s"), sigma=q(1, "ms"), mu=1),
    "d in a list": lambda q: iv.cgls(EYE, [q(1, "s"), q(1, "ms")]),
    "sigma": lambda q: iv.cgls(EYE, ONES, sigma=q(1, "ms")),
    "sigma in percent": lambda q: iv.cgls(EYE, ONES, sigma=q(1, "percent")),
    "covariance": lambda q: iv.cgls(EYE, ONES, data_covariance=q(EYE, "s**2")),
    "G": lambda q: iv.cgls(q(EYE, "km"), ONES),
    "factor": lambda q: iv.Identity(2) * q(2.0, "km"),
    "factor in front": lambda q: iv.cgls(q(2.0, "km") * iv.Identity(2), ONES),
    "bounds": lambda q: iv.invert(EYE, ONES, mu=1, bounds=(0, q(1, "km"))),
    "reference": lambda q: iv.invert(EYE, ONES, mu=1, reference=q(1, "km")),
    "start": lambda q: iv.cgls(EYE, ONES, start=q(ONES, "km")),
    "product": lambda q: iv.Identity(2) @ q(ONES, "km"),
    "result of a function": lambda q: iv.FunctionOperator(lambda m: q(m, "s"), abs, 2, 2) @ ONES,
    "spacing": lambda q: iv.Grid((2, 2), (q(1, "km"), q(1, "m"))),
    "edges": lambda q: iv.Grid.from_edges(q([0, 1], "km")),
    "derivative": lambda q: iv.FirstDerivative(4, spacing=q(1, "km")),
    "gradient": lambda q: iv.Gradient(4, q(1, "km")),
    "widths": lambda q: iv.Pad(4, q(1, "km")),
    "kernel": lambda q: iv.Convolution(4, q(ONES, "km")),
    "stations": lambda q: iv.Gravity(PLANE, q(EYE, "km")),
    "angles": lambda q: iv.StraightRays.parallel_beam(PLANE, q(ONES, "deg"), 2),
    "frequencies": lambda q: iv.NonuniformDFT(ONES, q(ONES, "kHz")),
    "length": lambda q: iv.ExponentialCovariance(PLANE, 1, q(1, "km")),
    "delta": lambda q: iv.Huber(q(1, "ms")),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_units_are_refused_by_name(quantity, use):
    with pytest.raises(TypeError, match=r"has units \(.+, from (Astropy|Pint)\).*plain numbers"):
        use(quantity)


def test_units_are_found_inside_containers():
    metres = pint.Quantity(ONES, "m")
    lazy = dask.array.from_array(ONES * astropy.units.m, asarray=False)
    for values in Column(ONES, unit="m"), xarray.DataArray(metres), lazy:
        with pytest.raises(TypeError, match="d has units"):
            iv.cgls(EYE, values)


def test_pure_numbers_and_mere_labels_pass(quantity):
    for values in quantity(ONES, ""), Column(ONES), xarray.DataArray(ONES, attrs={"units": "m"}):
        assert_array_equal(iv.Identity(2) @ values, ONES)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200j])
def test_a_long_vector_reaches_blas_in_parts(monkeypatch, scale):
    norm = _arrays.scipy.linalg.norm

    def short_norm(values, **options):
        assert values.size <= 7
        return norm(values, **options)

    monkeypatch.setattr(_arrays, "_MOST_BLAS_ENTRIES", 7)
    monkeypatch.setattr(_arrays.scipy.linalg, "norm", short_norm)
    assert _arrays.length(scale * np.arange(25.0)) / abs(scale) == pytest.approx(70, rel=1e-14)
