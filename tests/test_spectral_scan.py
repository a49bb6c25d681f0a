"""Taking scans of several threshold pairs, vertical steps and time series, and exporting them."""

import h5py
import numpy as np
import pytest
import tifffile

import px3ctl
from benchmarks import element_maps as maps
from px3ctl.processing.chain import Chain
from px3ctl.reconstruction.projections import ScanFlats
from px3ctl.storage.scan_index import ScanIndex
from support import quick, small

pytestmark = pytest.mark.usefixtures("no_report")
TINY = maps.coarse(8, 64)


def two_pairs(**scan):
    experiment = maps.experiment_of(
        ["I", "Ba"], maps.solid(4, "water"), iodine=maps.solution(1, I=80), barium=maps.solution(1, Ba=60)
    )
    search = {"voltage_kv": 60, "threshold_pairs": [(26, 33), (33, 38)]}
    return experiment.replace(search=search, scan={"time_budget_s": 60, "projections": 6, **scan})


def test_each_view_has_every_pair_in_alternating_order(tmp_path):
    instrument = TINY | {"stage": {"settle_s": 0.5}}
    scan = px3ctl.scan(two_pairs(flats_every=3), tmp_path, instrument=instrument)
    table = scan.table
    first = np.flatnonzero((table["kind"] != "test") & (np.diff(table["step"], prepend=-1) != 0))
    letters = ["ab"[int(table["low_kev"][row] > 30)] for row in first]
    order = "".join(
        c.upper() if table["kind"][row] == "flat" else c for c, row in zip(letters, first, strict=True)
    )
    assert order == "ABbaabbaABbaabbaAB"
    assert (
        table["angle_deg"][first][table["kind"][first] == "sample"].tolist()
        == np.repeat(range(0, 360, 60), 2).tolist()
    )
    planned_s = scan.optimum.spectral.duration_s
    assert planned_s <= 60
    assert planned_s - 3 < scan.times["duration_s"] <= planned_s
    assert scan.images["HIGH_2"][:, 32].mean() < 0.95 * scan.images["HIGH_2"][:, 2].mean()


def test_a_scan_without_elements_keeps_to_a_budget(tmp_path):
    experiment = quick(scan={"time_budget_s": 60, "binning": 16}, search={"exposure_s": None})
    scan = px3ctl.scan(experiment, tmp_path, instrument=small(rows=16))
    assert scan.summary["projections"] == scan.summary["scan"]["projections"] == 28
    assert 45 < scan.times["duration_s"] <= 60


def test_a_scan_resumes_in_the_middle_of_a_view(tmp_path):
    experiment = two_pairs()
    with px3ctl.connect(TINY, experiment) as session:

        def open_door(progress):
            session.instrument.source.interlock_open = (progress.task, progress.done) == ("scan steps", 7)

        with pytest.raises(px3ctl.BeamError):
            px3ctl.scan(experiment, tmp_path, instrument=session, progress=open_door)
    assert ScanIndex(px3ctl.open_run(tmp_path / "scan.h5")).views == 2
    index = ScanIndex(px3ctl.scan(experiment, tmp_path, instrument=TINY, resume=True))
    (turn,) = index.turns
    assert [[take.angle_deg for take in view.takes] for view in turn.views] == [
        [a, a] for a in range(0, 360, 60)
    ]
    assert sorted(take.part for take in turn.views[2].takes) == [0, 1]
    assert [[take.part for take in flats] for flats in index.flats] == [[0, 1, 1], [0, 1, 1]]
    # The beam may have changed during the break, so no flat from after it serves a view from before.
    flats = ScanFlats(index)
    assert flats.at(turn.views[1].takes[0]) is flats.series(index.flats[0][0])


def test_flats_follow_a_drifting_beam(tmp_path):
    scan = px3ctl.scan(
        two_pairs(time_budget_s=300), tmp_path, instrument=maps.coarse(8, 64, drift_per_hour=-1)
    )
    index = ScanIndex(scan)
    flats = ScanFlats(index)
    takes = [take for view in index.turns[0].views for take in view.takes]
    air = [
        np.nanmean(flats.at(take).divide(np.mean(list(flats.frames(take)), axis=0))[..., 1:6])
        for take in takes
    ]
    assert flats.at(takes[-2]).level.sum() < 0.96 * flats.at(takes[0]).level.sum()
    assert air == pytest.approx(np.ones(12), abs=0.003)


def test_a_dead_column_does_not_vouch_for_an_error_beside_it(tmp_path):
    index = ScanIndex(
        px3ctl.scan(two_pairs(), tmp_path, instrument=maps.coarse(8, 64, dead_columns=[0, 4, 5]))
    )
    flats = ScanFlats(index)
    take = index.turns[0].views[0].takes[0]
    frame = next(flats.frames(take))
    frame[:, [2, 4, 6], [1, 3, 6]] //= 5
    assert Chain().from_frames([frame], flats.at(take)).counted[..., :7].min() > 0.9


@pytest.mark.parametrize("beam_off", [False, True])
def test_a_series_of_radiographs_keeps_its_interval(tmp_path, beam_off):
    experiment = quick(series={"count": 4, "interval_s": 100, "beam_off_between": beam_off})
    briefings = []
    instrument = small(drift_per_hour=-0.5)
    run = px3ctl.run(
        experiment, tmp_path, instrument=instrument, confirm=lambda text: not briefings.append(text)
    )
    series = run.summary["series"]
    assert series["times_s"] == pytest.approx([0, 100, 200, 300], abs=0.01)
    assert (run.times["beam_time_s"] < 50) is beam_off
    assert ("X-rays on for about 5." in briefings[0]) is not beam_off
    assert np.ptp(series["means"]["ABS"]["water"]) < 0.01
    assert max(series["means"]["KES"]["iodine"]) > 0 > min(series["means"]["KES"]["barium"])
    px3ctl.export(run, tmp_path / "out")
    assert tifffile.imread(tmp_path / "out/KES_series.tif").shape == (4, 40, 256)
    assert (tmp_path / "out/KES.tif").exists()


def test_an_interval_that_is_too_short_is_refused(tmp_path):
    with pytest.raises(px3ctl.InputError, match=r"series.interval_s: each repeat takes \d\d"):
        px3ctl.scan(
            two_pairs().replace(series={"count": 2, "interval_s": 30}), tmp_path / "out", instrument=TINY
        )
    assert not (tmp_path / "out").exists()


def test_exports_have_an_entry_for_each_bin_and_each_element(tmp_path):
    from nxtomo import NXtomo

    scan = px3ctl.scan(two_pairs(), tmp_path, instrument=TINY)
    (path,) = px3ctl.export(scan, tmp_path, "nxtomo")
    with h5py.File(path) as file:
        assert set(file) == {"low_1", "high_1", "low_2", "high_2", "I", "Ba"}
        assert file["high_2/instrument/detector/threshold_energy"][()] == pytest.approx(38, abs=0.05)
    for element, mg_ml in (("I", 80), ("Ba", 60)):
        detector = NXtomo().load(str(path), element, detector_data_as="as_numpy_array").instrument.detector
        assert [key.value for key in detector.image_key_control] == [2, 1, *[0] * 6]
        g_cm2 = -np.log(detector.data[2:] / detector.data[1])
        pixel_cm = scan.instrument.sample_pixel_um / 1e4
        assert g_cm2.sum(axis=2).mean() * pixel_cm == pytest.approx(mg_ml / 1000 * np.pi * 0.05**2, rel=0.1)
    names = {path.name for path in px3ctl.export(scan, tmp_path / "tiff")}
    assert {"low_1_projections.tif", "high_2_flats.tif", "angles.csv"} < names
    assert tifffile.imread(tmp_path / "tiff/high_2_projections.tif").shape == (6, 8, 64)
