"""Run files through kills, power cuts, readers, failed analyses and resumptions."""

import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import px3ctl
from px3ctl import Step
from support import PHANTOM, ROOT, quick, small

REGIONS = {"barium": "0:8,124:132", "iodine": "0:8,59:67"}
OTHER_REGIONS = {"barium": "0:8,140:146", "iodine": "0:8,59:67"}
BENCH = small(rows=8)
pytestmark = pytest.mark.usefixtures("no_report")


def experiment(projections=4, **tables):
    defaults = {
        "search": {"threshold_kev": [30, 33, 38], "current_ua": 100},
        "acquisition": {"flat_frames": 2, "sample_frames": 2},
        "analysis": {"regions": REGIONS},
        "scan": {"projections": projections, "flats": "start"},
    }
    return quick(**defaults | tables)


def interrupted(procedure, *arguments, at, **options):
    def interrupt(progress):
        if (progress.task, progress.done) == at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        procedure(*arguments, **{"instrument": BENCH, "progress": interrupt, **options})


def letters(run):
    table = run.table
    return "".join(
        kind[0].upper() if good else "x" for kind, good in zip(table["kind"], table["good"], strict=True)
    )


@pytest.fixture
def disk_log(monkeypatch):
    """Every write to a run file as (offset, bytes), every sync as None, after the file as first opened."""
    log = []
    descriptors = set()
    plain_open = Path.open
    plain_sync = os.fsync

    class File(io.FileIO):
        def write(self, data):
            log.append((self.tell(), bytes(data)))
            return super().write(data)

    def open_logged(path, mode="r", *arguments, **keys):
        if mode != "r+b":
            return plain_open(path, mode, *arguments, **keys)
        if not log:
            log.append((0, path.read_bytes()))
            log.append(None)
        file = File(path, mode)
        descriptors.add(file.fileno())
        return file

    def sync(descriptor):
        plain_sync(descriptor)
        if descriptor in descriptors:
            log.append(None)

    monkeypatch.setattr(Path, "open", open_logged)
    monkeypatch.setattr(os, "fsync", sync)
    return log


def written(path, writes):
    path.parent.mkdir(exist_ok=True)
    with io.FileIO(path, "w") as file:
        for offset, data in filter(None, writes):
            file.seek(offset)
            file.write(data)
    return px3ctl.open_run(path)


def assert_vouched(run, whole):
    """Whatever the file vouches for is as in the finished one."""
    table = run.table
    rows = np.isin(whole.table["slot"], table["slot"][table["good"]])
    for name in ("unique_id", "step", "kind", "high_kev"):
        assert table[name][table["good"]].tolist() == whole.table[name][rows].tolist()
    slots = table["slot"][table["good"]]
    assert np.array_equal(list(run.read_slots(slots)), list(whole.read_slots(slots)))
    if run.state == "complete":
        assert np.array_equal(run.images["KES"], whole.images["KES"], equal_nan=True)


def test_a_file_is_valid_and_resumable_after_a_kill_at_any_write(tmp_path, disk_log):
    scan = experiment(1)
    whole = px3ctl.scan(scan, tmp_path, instrument=BENCH)
    log = list(disk_log)
    path = tmp_path / "killed" / "scan.h5"
    resumed = set()
    for count in range(1, len(log) + 1):
        # A write of a value into a reserved place is like its neighbours; all others are tried.
        if log[count - 1] is None or (len(log[count - 1][1]) in (4, 8) and count % 7):
            continue
        run = written(path, log[:count])
        with h5py.File(path) as file:
            file.visit(lambda name: None)
        assert_vouched(run, whole)
        if (situation := (run.state, letters(run), path.stat().st_size)) not in resumed:
            resumed.add(situation)
            result = px3ctl.scan(scan, path.parent, instrument=BENCH, resume=True)
            assert (result.state, len(result.frames("sample"))) == ("complete", 2)
    assert {state for state, _, _ in resumed} == {"acquiring", "acquired", "complete"}
    assert len(resumed) == 9


def test_after_a_power_cut_nothing_is_vouched_for_that_had_not_reached_the_disk(tmp_path, disk_log):
    whole = px3ctl.scan(experiment(2), tmp_path, instrument=BENCH)
    log = list(disk_log)
    syncs = [index for index, entry in enumerate(log) if entry is None]
    assert len(syncs) > 7
    for synced, end in zip(syncs, [*syncs[1:], len(log)], strict=True):
        # The worst case: of the writes since the last sync, the small ones arrive and the data do not.
        lucky = [entry for entry in log[synced:end] if entry and len(entry[1]) < 4096]
        assert_vouched(written(tmp_path / "cut" / "scan.h5", log[:synced] + lucky), whole)


def test_a_screenings_points_are_synced_before_they_are_marked(tmp_path, disk_log):
    px3ctl.screen(experiment(), tmp_path, strategy="exhaustive", instrument=BENCH)
    with h5py.File(tmp_path / "screen.h5") as file:
        first = file["entry/points/done"].id.get_offset()
    marks = [index for index, entry in enumerate(disk_log) if entry and first <= entry[0] < first + 3]
    assert len(marks) == 6
    assert all(disk_log[index - 1] is None for index in marks)


@pytest.mark.parametrize("spoilt", [1, 2])
def test_a_step_with_a_frame_that_is_not_good_is_taken_again_and_never_exported(tmp_path, mocker, spoilt):
    scan = experiment()
    with px3ctl.connect(BENCH, scan) as session:
        scene = session.instrument.detector.scene
        expose = scene.expose
        frames_at_180 = []

        def open_door(beam, *arguments):
            frames_at_180.extend([1] * (scene.angle_deg == 180))
            session.instrument.source.interlock_open = len(frames_at_180) == spoilt
            return expose(None if len(frames_at_180) == spoilt else beam, *arguments)

        mocker.patch.object(scene, "expose", open_door)
        with pytest.raises(px3ctl.BeamError):
            px3ctl.scan(scan, tmp_path, instrument=session)
    failed = px3ctl.open_run(tmp_path / "scan.h5")
    assert letters(failed) == "TFFSSSS" + "S" * (spoilt - 1) + "x"
    px3ctl.export(failed, tmp_path / "tiff")
    levels = tifffile.imread(tmp_path / "tiff/high_projections.tif")[:, :, 5:20].mean(axis=(1, 2))
    assert levels == pytest.approx([levels[0]] * (1 + spoilt), rel=0.03)

    result = px3ctl.scan(scan, tmp_path, instrument=BENCH, resume=True)
    assert letters(result) == "TFFSSSSTFFSSSS"
    assert result.frames("sample").any(axis=(1, 2, 3)).all()
    assert "interlock" in result.summary["resumptions"][0]["after"]


def test_resuming_takes_fresh_flats_stores_the_regions_and_is_reported(tmp_path, monkeypatch):
    scan = experiment(6)
    interrupted(px3ctl.scan, scan, tmp_path, at=("scan steps", 3))
    started = px3ctl.open_run(tmp_path / "scan.h5").started
    interrupted(px3ctl.scan, scan, tmp_path, at=("flat frames", 2), resume=True)
    interrupted(px3ctl.scan, scan, tmp_path, at=("scan steps", 5), resume=True)
    monkeypatch.undo()
    mended = scan.replace(analysis={"regions": OTHER_REGIONS})
    bench = BENCH | {"detector": BENCH["detector"] | {"options": {"retakes": 6}}}
    result = px3ctl.scan(mended, tmp_path, instrument=bench, resume=True)
    table = result.table
    assert letters(result) == "TFFSSSS" + "TFFSSSS" * 2
    assert table["angle_deg"][table["kind"] == "sample"][::2].tolist() == list(range(0, 360, 60))
    assert table["step"][table["kind"] != "test"][::2].tolist() == list(range(9))
    assert (np.diff(table["time_s"]) > 0).all()
    assert px3ctl.analyze(result).cnr["KES"].value == result.measured_cnr
    assert result.summary["analysis"]["regions"] == OTHER_REGIONS
    assert result.started == started
    page = result.report.read_text("utf-8")
    for words in ("Ctrl-C", "fresh flats are step 6", "retakes was unset and is now 6"):
        assert words in page


def test_options_that_would_move_the_image_are_not_free(tmp_path):
    interrupted(px3ctl.scan, experiment(), tmp_path, at=("scan steps", 2))
    bench = BENCH | {"detector": BENCH["detector"] | {"options": {"flip_rows": True}}}
    with pytest.raises(px3ctl.InputError, match="flip_rows was unset and is now True"):
        px3ctl.scan(experiment(), tmp_path, instrument=bench, resume=True)


def test_a_resumed_run_is_analysed_with_its_fresh_flats(tmp_path):
    interrupted(px3ctl.run, experiment(), tmp_path, at=("sample frames", 1))
    with px3ctl.connect(BENCH, experiment()) as session:
        session.instrument.detector.scene.pixels.gain *= 0.8
        result = px3ctl.run(experiment(), tmp_path, instrument=session, resume=True)
    assert letters(result) == "TFFTFFSS"
    assert result.summary["analysis"]["drift"] == pytest.approx(0, abs=0.01)


def test_a_resumed_sequence_keeps_its_intervals_without_waiting_out_the_past(tmp_path):
    steps = [Step("flat"), Step("rest"), *(Step("sample", start_s=1000 * n) for n in range(1, 5))]
    first = {"at": ("sample frames", 1)}
    interrupted(px3ctl.record, experiment(), tmp_path, steps, **first)
    result = px3ctl.record(experiment(), tmp_path, steps, instrument=BENCH, resume=True)
    table = result.table
    assert letters(result) == "TFSTFSSS"
    assert np.diff(table["time_s"][table["kind"] == "sample"]) == pytest.approx([0, 1000, 1000], abs=10)


def test_a_screening_checks_its_old_flats_against_fresh_ones(tmp_path):
    options = {"strategy": "exhaustive"}
    interrupted(px3ctl.screen, experiment(), tmp_path, at=("sample points", 1), **options)
    with px3ctl.connect(BENCH, experiment()) as session:
        session.instrument.detector.scene.pixels.gain *= 0.9
        result = px3ctl.screen(experiment(), tmp_path, instrument=session, resume=True, **options)
    assert result.summary["fresh_flat_changes"] == pytest.approx([-0.1], abs=0.005)
    assert any("fresh flats" in warning for warning in result.summary["warnings"])


def test_a_finished_file_is_never_written_to_even_if_it_was_finished_during_the_question(tmp_path, caplog):
    scan = experiment()
    interrupted(px3ctl.scan, scan, tmp_path, at=("scan steps", 2))
    finished = []

    def other_terminal(briefing):
        finished.append(px3ctl.scan(scan, tmp_path, instrument=BENCH, resume=True).file.read_bytes())
        return True

    with pytest.raises(px3ctl.Cancelled, match="finished it meanwhile"):
        px3ctl.scan(scan, tmp_path, instrument=BENCH, resume=True, confirm=other_terminal)
    px3ctl.scan(scan, tmp_path, instrument=BENCH, resume=True)
    assert "nothing to resume" in caplog.text
    assert (tmp_path / "scan.h5").read_bytes() == finished[0]


def test_progress_made_during_the_question_is_kept(tmp_path):
    scan = experiment()
    interrupted(px3ctl.scan, scan, tmp_path, at=("scan steps", 2))
    kept = []

    def other_terminal(briefing):
        interrupted(px3ctl.scan, scan, tmp_path, at=("scan steps", 4), resume=True)
        kept.append(px3ctl.open_run(tmp_path / "scan.h5").frames("sample"))
        return True

    result = px3ctl.scan(scan, tmp_path, instrument=BENCH, resume=True, confirm=other_terminal)
    assert np.array_equal(result.frames("sample")[:6], kept[0])


@pytest.mark.parametrize("reader", ["iter_frames", "h5py here", "r", "r+"])
def test_a_reader_never_makes_an_acquisition_fail(tmp_path, reader):
    path = tmp_path / "run.h5"
    held = []

    def open_it(progress):
        if progress.task != "flat frames" or held:
            return
        if reader == "iter_frames":
            held.append(px3ctl.open_run(path).iter_frames("flat"))
            next(held[0])
        elif reader == "h5py here":
            held.append(h5py.File(path))
        else:
            script = f"import h5py; f = h5py.File({str(path)!r}, {reader!r}); print('open'); input()"
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            held.append(subprocess.Popen([sys.executable, "-uc", script], **pipes))
            assert held[0].stdout.readline() == b"open\n"

    cnr = px3ctl.run(experiment(), tmp_path, instrument=BENCH, progress=open_it).measured_cnr
    held[0].communicate(b"\n") if reader.startswith("r") else held[0].close()
    assert px3ctl.open_run(path).measured_cnr == cnr > 1
    with h5py.File(path) as file:
        assert file["entry/results/cnr/KES"][0] == cnr


@pytest.mark.parametrize("failure", [MemoryError(), KeyboardInterrupt()], ids=repr)
def test_a_failed_analysis_keeps_the_acquisition_and_one_command_adds_it(tmp_path, mocker, cli, failure):
    analysis = mocker.patch("px3ctl.procedures.radiograph.analyze_run", side_effect=failure)
    with pytest.raises((px3ctl.StorageError, KeyboardInterrupt), match="px3ctl finish"):
        px3ctl.run(experiment(), tmp_path, instrument=BENCH)
    mocker.stop(analysis)
    build = mocker.patch("px3ctl.procedures.job.build_instrument")
    path = tmp_path / "run.h5"
    assert px3ctl.open_run(path).state == "acquired"
    options = [f"--roi={name}={region}" for name, region in OTHER_REGIONS.items()]
    code, out, _ = cli("finish", path, "--json", *options)
    run = px3ctl.open_run(path)
    assert (code, run.state, run.error, run.report.exists(), build.called) == (0, "complete", "", True, False)
    assert json.loads(out)["analysis"]["regions"] == OTHER_REGIONS
    assert px3ctl.analyze(run).cnr["KES"].value == run.measured_cnr
    assert cli("finish", path, *options)[0] == 2


def test_a_failed_report_is_a_warning_and_can_be_added_later(tmp_path, mocker, caplog):
    page = mocker.patch("px3ctl.report.document.run_html", side_effect=RuntimeError("no fonts"))
    run = px3ctl.run(experiment(), tmp_path, instrument=BENCH)
    assert (run.state, run.report.exists(), "px3ctl finish" in caplog.text) == ("complete", False, True)
    mocker.stop(page)
    assert px3ctl.finish(run).report.exists()


def test_finish_refuses_a_file_that_lacks_frames(tmp_path):
    interrupted(px3ctl.scan, experiment(), tmp_path, at=("scan steps", 2))
    with pytest.raises(px3ctl.InputError, match="--resume"):
        px3ctl.finish(tmp_path / "scan.h5")


@pytest.mark.parametrize("strategy", ["exhaustive", "adaptive"])
def test_a_finished_screening_is_analysed_again_with_other_regions(tmp_path, cli, strategy):
    wrong = experiment(analysis={"regions": REGIONS | {"barium": "0:8,189:197"}})  # on the water
    screening = px3ctl.screen(wrong, tmp_path, strategy=strategy, instrument=BENCH)
    before = screening.file.read_bytes()
    same = px3ctl.analyze_screening(screening, tmp_path / "same")
    assert same.summary["optima"] == screening.summary["optima"]
    options = [f"--roi={name}={region}" for name, region in REGIONS.items()]
    code, out, _ = cli("analyze", screening.file, "--json", *options)
    data = json.loads(out)
    assert (code, data["regions"]) == (0, REGIONS)
    assert data["best"]["cnr"] != screening.measured_cnr
    assert screening.file.read_bytes() == before
    assert (tmp_path / "same/analyze.csv").exists()


def test_ctrl_c_says_that_the_beam_is_off_and_how_to_resume(cli, tmp_path, small_file, mocker):
    def interrupt(self, task, done, total):
        if task == "scan steps":
            raise KeyboardInterrupt

    mocker.patch("px3ctl.monitor.Monitor.report", interrupt)
    code, _, err = cli("scan", PHANTOM, "--instrument", small_file, "--out", tmp_path)
    assert code == 130
    assert err.splitlines()[-1] == (
        "error: interrupted by Ctrl-C (SIGINT). X-rays are off. "
        f"What was taken is kept in {tmp_path / 'scan.h5'}; to go on, repeat this with --resume."
    )


@pytest.mark.parametrize("name", ["scan", "exhaustive", "adaptive"])
def test_an_interrupted_version_1_file_can_be_resumed(tmp_path, name):
    """The first release wrote these files. Never regenerate them."""
    old = px3ctl.open_run(ROOT / "tests" / "fixtures" / "v1-interrupted" / f"{name}.h5")
    shutil.copy(old.file, tmp_path / f"{old.procedure}.h5")
    procedure = getattr(px3ctl, old.procedure)
    new = procedure(old.experiment, tmp_path, instrument=old.instrument, resume=True, **old.options)
    assert (old.format_version, old.state, new.state, new.started) == (
        1,
        "interrupted",
        "complete",
        old.started,
    )
    assert (new.plan.low_kev, new.plan.high_kev) == (33, 38)
    if name == "scan":
        assert np.array_equal(new.frames("sample")[:2], old.frames("sample"))
        assert letters(new) == "TFFFSSTFFFSSFFF"
        assert set(new.table["count_mode"]) == {"NPISUM"}
        return
    with h5py.File(old.file) as before, h5py.File(new.file) as after:
        begun = np.count_nonzero(before["entry/points/done"])
        for item in ("flat", "requested"):
            kept = [file["entry/points"][item][:begun] for file in (before, after)]
            assert np.array_equal(*kept, equal_nan=True)
    assert new.summary["points_measured"] == (6 if name == "exhaustive" else 2)


def test_resuming_returns_to_the_steps_positions_and_refuses_a_sample_that_was_moved(tmp_path):
    steps = [Step("sample", angle_deg=30, vertical_mm=1.5), Step("sample", 2)]
    interrupted(px3ctl.record, experiment(), tmp_path, steps, at=("sample frames", 2))
    with h5py.File(tmp_path / "sequence.h5", "r+") as file:
        file["entry/frames/kind"][-1] = 0
    with px3ctl.connect(BENCH, experiment()) as session:
        session.move_axis("centring_x", 0.3)
        with pytest.raises(px3ctl.InputError, match=r"centring_x motor was at 0 mm and is now at 0\.3"):
            px3ctl.record(experiment(), tmp_path, steps, instrument=session, resume=True)
    table = px3ctl.record(experiment(), tmp_path, steps, instrument=BENCH, resume=True).table
    samples = table["kind"] == "sample"
    assert (table["angle_deg"][samples].tolist(), table["vertical_mm"][samples].tolist()) == (
        [30] * 3,
        [1.5] * 3,
    )


def test_a_screening_is_not_resumed_on_a_sample_that_was_moved_or_turned(tmp_path):
    with px3ctl.connect(BENCH, experiment()) as session:
        options = {"strategy": "exhaustive", "instrument": session}
        interrupted(px3ctl.screen, experiment(), tmp_path, at=("sample points", 1), **options)
        options["resume"] = True
        interrupted(px3ctl.screen, experiment(), tmp_path, at=("sample points", 2), **options)
        session.rotate(90)
        with pytest.raises(px3ctl.InputError, match="rotation motor was at 0° and is now at 90°"):
            px3ctl.screen(experiment(), tmp_path, **options)
        session.rotate(0)
        session.move_axis("centring_x", 0.3)
        with pytest.raises(px3ctl.InputError, match=r"centring_x motor was at 0 mm and is now at 0\.3"):
            px3ctl.screen(experiment(), tmp_path, **options)
        session.move_axis("centring_x", 0)
        assert px3ctl.screen(experiment(), tmp_path, **options).state == "complete"
