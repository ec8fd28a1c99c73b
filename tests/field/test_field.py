"""The field scripts against their targets, on less data or fewer cells where they are slow."""

from pathlib import Path

import numpy as np
import pytest

import inverseops as iv
from benchmarks.field import (
    arrenaes,
    california,
    ct_tooth,
    gulf_of_mexico,
    laguna_del_maule,
    laguna_trend,
    mauna_loa,
    mri_brain,
    npra,
    npra_batch,
    report,
    subaru,
    targets,
    volve,
)
from benchmarks.field.__main__ import main

pytestmark = pytest.mark.field


@pytest.fixture(autouse=True)
def figures_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "FIGURES", tmp_path)


def test_arrenaes_is_fitted_to_about_its_errors(field_data, tmp_path):
    figures = arrenaes.run(field_data)
    assert figures["chi2"] == pytest.approx(1, abs=0.15)
    assert 6.1 < figures["least"] < figures["greatest"] < 7.8
    assert 0 < figures["least_std"] < figures["greatest_std"] < 0.2
    assert figures["withheld"] < figures["uniform"]
    assert (tmp_path / "arrenaes.png").exists()


def test_california_is_kriged_with_nothing_given(field_data):
    pytest.importorskip("sklearn")
    figures = california.run(field_data, spacing=10)
    assert figures["ours"] <= 1.03 * figures["theirs"]
    assert 0.9 <= figures["covered"] <= 0.98


def test_volve_predicts_the_withheld_levels(field_data):
    figures = volve.run(field_data)
    assert figures["smooth"] <= 0.4
    assert figures["blocky"] <= 0.4
    assert max(figures["smooth"], figures["blocky"]) < figures["linear"]


def test_laguna_del_maule_is_fitted_within_its_bounds(field_data):
    figures = laguna_del_maule.run(field_data, shape=(32, 34, 8))
    assert figures["chi2"] == pytest.approx(1, abs=0.15)
    assert -600 <= figures["least"] < -400
    assert figures["greatest"] <= 300
    assert figures["depth"] > 1000


def test_mauna_loa_gives_the_annual_cycle_and_the_withheld_weeks(field_data):
    figures = mauna_loa.run(field_data)
    assert figures["annual"] == pytest.approx(2.81, abs=0.1)
    assert figures["withheld"] <= 0.6
    assert figures["withheld"] < figures["linear"]


@pytest.mark.parametrize("kept", [npra.RANDOM_HALF, npra.OUTSIDE_GAPS], ids=["half", "gaps"])
def test_npra_windows_beat_linear_interpolation(field_data, kept):
    section = npra.read(field_data)[:, :96]
    windowed, linear = (
        report.rms((rebuild(section[kept], kept) - section)[~kept])
        for rebuild in (npra.windowed_fourier, npra.linear)
    )
    assert windowed < linear


def test_the_big_endian_gather_inverts_as_a_native_one(field_data):
    gather, offsets = gulf_of_mexico.read(field_data)
    gather, offsets = gather[330:400, ::4], offsets[::4]
    assert gather.dtype == ">f4"
    G = gulf_of_mexico.parabolic_radon(len(gather), offsets)
    as_read, native = (
        iv.invert(G, d, penalty=iv.L1(), mu=10).model for d in (gather, gather.astype(np.float32))
    )
    assert as_read.any()
    np.testing.assert_array_equal(as_read, native, strict=True)


def test_the_radon_operator_puts_a_spike_on_its_parabola():
    offsets, column = np.linspace(0, 3000, 12), 120
    model = np.zeros((200, gulf_of_mexico.MOVEOUTS.size))
    model[30, column] = 1
    gather = gulf_of_mexico.parabolic_radon(200, offsets) @ model
    arrivals = 30 + gulf_of_mexico.MOVEOUTS[column] * (offsets / 3000) ** 2 / 0.004
    np.testing.assert_allclose(gather.argmax(axis=0), arrivals, atol=0.51)


def test_subaru_is_told_that_its_errors_are_out_of_reach(field_data):
    figures = subaru.run(field_data)
    assert figures["warned"]
    assert figures["least_chi2"] == pytest.approx(3.3, abs=0.05)
    assert figures["least_chi2"] < figures["chi2"] < 3.6
    assert figures["least_pixel"] >= 0
    assert figures["flux_ratio"] == pytest.approx(1, abs=0.05)


def test_the_tooth_from_a_quarter_of_its_views_beats_back_projection(field_data: Path) -> None:
    pytest.importorskip("skimage")
    figures = ct_tooth.run(field_data, binning=4)
    assert figures["ratio"] <= 0.65
    assert figures["withheld"] < figures["their_withheld"]


def test_back_projection_lies_on_the_grid_of_the_rays() -> None:
    pytest.importorskip("skimage")
    image, degrees, center = np.zeros((41, 41)), np.arange(180), 20.3
    image[12, 25] = 1
    G = iv.StraightRays.parallel_beam(iv.Grid(image.shape), np.radians(degrees), 50, center=center)
    assert ct_tooth.back_projection(G @ image, degrees, center).argmax() == image.argmax()


def test_the_brain_predicts_withheld_k_space_as_well_as_sigpy(
    field_data: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    pytest.importorskip("sigpy")
    monkeypatch.setattr(mri_brain, "WEIGHTS", mri_brain.WEIGHTS[1:2])
    figures = mri_brain.run(field_data)
    assert figures["ours"] <= figures["theirs"]


def test_a_density_and_a_plane_predict_withheld_stations(field_data: Path) -> None:
    figures = laguna_trend.run(field_data, shape=(32, 34, 8))
    assert figures["converged"]
    assert figures["ratio"] <= 1.2


def test_a_batch_of_traces_predicts_withheld_samples(field_data: Path) -> None:
    figures = npra_batch.run(field_data, count=16)
    assert figures["converged"]
    assert figures["withheld"] > figures["linear"]


def test_every_script_has_its_rows() -> None:
    assert set(targets.SCRIPTS.values()) == set(targets.ROWS)


def test_without_the_data_the_run_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("INVERSEOPS_DATA", str(tmp_path / "absent"))
    main()
    assert "Skipped" in capsys.readouterr().out
