"""A saved result comes back whole, and a file that cannot be trusted is refused by name."""

import dataclasses
import errno
import os
import shutil
import warnings
from pathlib import Path

import matplotlib.figure
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import inverseops as iv

from .fits import FITS, GRID, NAMES, noisy, stations

STORED = Path(__file__).parent / "version_1"


def fitted(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", iv.TradeoffWarning)
        return FITS[kind]()


def assert_same(found, expected):
    if dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            if not field.name.startswith("_"):
                assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, dict):
        assert list(found) == list(expected)
        for key in expected:
            assert_same(found[key], expected[key])
    else:
        assert type(found) is type(expected)
        assert_array_equal(found, expected, strict=True)


def drawn(fit):
    figure = iv.plot.summary(fit[0] if fit.batched else fit, figure=matplotlib.figure.Figure())
    return [
        (ax.get_xlabel(), ax.get_ylabel(), ax.get_xlim(), ax.get_ylim()) for ax in figure.get_axes()
    ]


@pytest.mark.parametrize("kind", FITS)
def test_every_kind_of_result_comes_back_exactly(kind, tmp_path):
    (fit := fitted(kind)).save(tmp_path / "fit.nc")
    xarray.load_dataset(tmp_path / "fit.nc").transpose().to_netcdf(tmp_path / "again.nc")
    iv.load(tmp_path / "again.nc").save(tmp_path / "third.nc")
    for name in "fit.nc", "third.nc":
        assert_same(loaded := iv.load(tmp_path / name), fit)
        assert repr(loaded) == repr(fit)
    assert loaded.to_xarray().equals(fit.to_xarray())
    if fit.batched:
        for name in "model", "residual", "history", "mu", "parts":
            assert_same(getattr(loaded[1], name), getattr(fit[1], name))
    else:
        assert drawn(loaded) == drawn(fit)


@pytest.mark.parametrize("kind", FITS)
def test_files_of_version_1_open(kind):
    loaded, raw = iv.load(path := STORED / f"{kind}.nc"), xarray.load_dataset(path)
    assert raw.attrs["inverseops_format"] == 1
    assert loaded.converged
    assert_array_equal(loaded.history, raw["history"])
    assert_allclose(loaded.model, fitted(kind).model, atol=0.1)
    assert drawn(loaded)


def test_the_dataset_has_the_grids_coordinates_and_the_blocks_names():
    dataset = (fit := fitted("blocks")).to_xarray()
    assert dataset[NAMES[0]].dims == ("east", "depth")
    assert_array_equal(dataset["east"], [11, 13, 15, 17, 19])
    assert dataset["depth"].units == "m"
    assert_array_equal(dataset[NAMES[1]], fit.parts[NAMES[1]])
    assert_array_equal(dataset["residual"], fit.residual)


@pytest.mark.parametrize("kind", ["grid", "blocks", "triangles"])
def test_an_appraisal_keeps_its_error_bars(kind, tmp_path):
    (appraisal := iv.appraise(fitted(kind))).save(tmp_path / "fit.nc")
    loaded = iv.load(tmp_path / "fit.nc")
    assert_array_equal(loaded.std(), appraisal.std())
    assert_array_equal(loaded.interval(), appraisal.interval())
    with pytest.raises(ValueError, match="it was loaded"):
        iv.appraise(loaded)


def test_a_loaded_result_lends_its_mu(tmp_path):
    G, options = stations(GRID), {"sigma": 0.1, "penalty": iv.L2(iv.Gradient(GRID.shape))}
    (fit := iv.invert(G, noisy(G), **options)).save(tmp_path / "fit.nc")
    assert iv.invert(G, 1.1 * noisy(G), start=iv.load(tmp_path / "fit.nc"), **options).mu == fit.mu


def changed(how):
    return lambda path: how(xarray.load_dataset(path)).to_netcdf(path)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "cut short"),
        (lambda path: path.write_bytes(b""), "is empty"),
        (lambda path: path.write_text("x,y\n1,2"), "not a netCDF"),
        (changed(lambda dataset: dataset.drop_attrs()), "not a result"),
        (changed(lambda dataset: dataset.assign_attrs(inverseops_format=2)), "newer"),
        (changed(lambda dataset: dataset.drop_vars("model")), "'model' is missing"),
        (changed(lambda dataset: dataset.isel(east=[0, 1])), "no longer has the shape"),
        (changed(lambda dataset: dataset.sortby("east", ascending=False)), "coordinate 'east'"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(spoil, cause, tmp_path):
    spoil(Path(shutil.copy(STORED / "grid.nc", tmp_path / "bad.nc")))
    with pytest.raises(ValueError, match=f"bad.nc.*{cause}"):
        iv.load(tmp_path / "bad.nc")


def test_a_full_disk_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    shutil.copy(STORED / "grid.nc", path := tmp_path / "fit.nc")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*fit\.nc"):
        fitted("tsvd").save(path)
    assert path.read_bytes() == (STORED / "grid.nc").read_bytes()
    assert list(tmp_path.iterdir()) == [path]
