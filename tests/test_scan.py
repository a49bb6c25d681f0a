import json
import runpy

import numpy as np
import pytest
import tifffile

import px3ctl
from px3ctl.report.text import run_facts
from support import EXAMPLES, pair, quick, slab, small

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.mark.parametrize(
    ("scan", "order"),
    [({"flats": "start"}, "FSSSS"), ({"flats": "end"}, "SSSSF"), ({"flats_every": 2}, "FSSFSSF")],
)
def test_flats_go_where_they_are_asked(tmp_path, scan, order):
    experiment = quick(
        scan={"projections": 4, "start_deg": 10, "range_deg": 180, **scan},
        acquisition={"flat_frames": 1, "sample_frames": 1},
    )
    table = px3ctl.scan(experiment, tmp_path, instrument=small()).table
    assert "".join(kind[0].upper() for kind in table["kind"] if kind != "test") == order
    assert table["angle_deg"][table["kind"] == "sample"].tolist() == [10, 55, 100, 145]


def test_an_interrupted_scan_resumes_where_it_stopped(tmp_path):
    experiment = quick(scan={"projections": 10})
    with px3ctl.connect(small(), experiment) as session:

        def open_door(progress):
            session.instrument.source.interlock_open = (progress.task, progress.done) == ("scan steps", 5)

        with pytest.raises(px3ctl.BeamError):
            px3ctl.scan(experiment, tmp_path, instrument=session, progress=open_door)
    before = px3ctl.open_run(tmp_path / "scan.h5").frames("sample")
    with pytest.raises(px3ctl.InputError, match="projections was 10"):
        px3ctl.scan(experiment.replace(scan={"projections": 11}), tmp_path, instrument=small(), resume=True)
    result = px3ctl.scan(experiment, tmp_path, instrument=small(), resume=True)
    table = result.table
    assert len(before) == 8
    assert np.array_equal(result.frames("sample")[:8], before)
    assert table["good"].all()
    assert (np.diff(table["time_s"]) > 0).all()
    assert table["angle_deg"][table["kind"] == "sample"][::2].tolist() == list(range(0, 360, 36))


def test_a_stage_that_cannot_rotate_is_refused_before_the_beam(tmp_path):
    with pytest.raises(px3ctl.InputError, match="cannot rotate"):
        px3ctl.scan(
            pair(slab(20, KI=0.01), slab(20, H2O=1), voltage_kv=50), tmp_path / "out", instrument=small()
        )
    assert not (tmp_path / "out").exists()


def test_a_scan_is_read_by_nxtomo_and_reconstructed_by_algotom(tmp_path, cli):
    from nxtomo import NXtomo

    experiment = quick(scan={"projections": 120}, search={"current_ua": 200})
    scan = px3ctl.scan(experiment, tmp_path, instrument=small(rows=16, counter_error_share=0.004))
    (path,) = json.loads(cli("export", scan.file, "--format", "nxtomo", "--out", tmp_path, "--json")[1])[
        "files"
    ]
    for name in ("low", "high"):
        entry = NXtomo().load(path, name, detector_data_as="as_numpy_array")
        detector = entry.instrument.detector
        assert detector.data.shape == (123, 16, 256)
        assert [key.value for key in detector.image_key_control] == [2, 1, *[0] * 120, 1]
        assert entry.sample.rotation_angle.to("degree").magnitude[2:5].tolist() == [0, 3, 6]
        lengths = entry.instrument.source.distance, detector.distance, detector.x_pixel_size
        assert [length.to("mm").magnitude for length in lengths] == pytest.approx([-100.32, 180.8, 0.062])
        assert 0 < detector.data[1:].min() < detector.data.max() < 2000

    runpy.run_path(str(EXAMPLES / "reconstruct.py"))["main"](path, str(tmp_path / "slice.tif"))
    kes = tifffile.imread(tmp_path / "slice.tif")
    iodine, barium, water, beside = (
        kes[row - 10 : row + 10, column - 10 : column + 10].mean()
        for row, column in ((128, 63), (128, 128), (128, 193), (63, 128))
    )
    # Exported counts keep their pile-up, so they are held against the first view's own.
    flat = np.median(scan.frames("flat"), axis=0)
    low, high = np.median((scan.frames("sample", 1) + 1e-9) / (flat + 1e-9), axis=(0, 2))
    through_1_mm = [np.log(high / low)[column - 5 : column + 5].mean() for column in (63, 128)]
    assert iodine > 0 > barium
    assert [iodine, barium] == pytest.approx(through_1_mm, rel=0.15)
    assert max(abs(water), abs(beside)) < 0.15 * iodine

    px3ctl.export(scan, tmp_path / "tiff")
    assert np.array_equal(tifffile.imread(tmp_path / "tiff/high_projections.tif"), detector.data[2:-1])
    assert tifffile.imread(tmp_path / "tiff/low_flats.tif").shape == (2, 16, 256)
    assert len((tmp_path / "tiff/angles.csv").read_text().splitlines()) == 121
    assert cli("export", scan.file, "--out", tmp_path / "tiff")[0] == 2


def test_a_scan_turns_the_sample_back_and_every_run_states_its_angle(tmp_path):
    experiment = quick(scan={"projections": 3})
    with px3ctl.connect(small(), experiment) as session:
        stage = session.instrument.stage
        session.rotate(20)
        px3ctl.scan(experiment, tmp_path / "scan", instrument=session)
        assert stage.angle_deg() == 20 and not session.beam_is_on
        run = px3ctl.run(experiment, tmp_path / "run", instrument=session)
    assert run.summary["angle_deg"] == 20 and set(run.table["angle_deg"]) == {20}
    assert ("Rotation angle", "20.00°") in run_facts(px3ctl.open_run(run.file))[0]


def test_a_stage_that_fails_on_the_way_back_costs_no_results(tmp_path, monkeypatch, caplog):
    experiment = quick(scan={"projections": 2, "start_deg": 10})
    with px3ctl.connect(small(), experiment) as session:
        rotate = session.instrument.stage._rotate

        def stall_at_zero(angle_deg):
            if angle_deg == 0:
                raise px3ctl.MotionError("stalled")
            rotate(angle_deg)

        monkeypatch.setattr(session.instrument.stage, "_rotate", stall_at_zero)
        assert px3ctl.scan(experiment, tmp_path, instrument=session).state == "complete"
    assert "not turned back to 0°: stalled" in caplog.text
