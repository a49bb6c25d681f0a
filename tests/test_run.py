import io
import json
import os
import signal
import threading
from dataclasses import replace

import h5py
import numpy as np
import pytest

import px3ctl
from px3ctl.hal import SourceState
from px3ctl.processing.bad_pixels import Flag
from support import PHANTOM, phantom, quick, small, take

PLAN = px3ctl.Settings(voltage_kv=50, current_ua=14, exposure_s=1.0, low_kev=33, high_kev=38)


def emitting(session):
    return session.instrument.source.status().state is SourceState.EMITTING


def test_the_reference_experiment(cli, tmp_path):
    code, out, err = cli("run", PHANTOM, "--out", tmp_path, "--json")
    data = json.loads(out)
    assert (code, data["plan"]["modality"], data["simulated"], data["warnings"]) == (0, "KES", True, [])
    assert data["measured_cnr"] == pytest.approx(data["predicted_cnr"], rel=0.05)
    assert data["beam_time_s"] == pytest.approx(52 * 1.015 + 2 + 2, abs=0.5)
    assert "X-rays on for about 56.9 s" in err
    for name, density in (("iodine", 0.122), ("barium", 0.136)):
        assert data["analysis"]["density_g_cm2"][name][name]["value"] == pytest.approx(density, rel=0.05)
    assert px3ctl.open_run(data["file"]).frames("sample").shape == (2, 2, 402, 1024)
    page = (tmp_path / "run.html").read_text("utf-8")
    assert page.count('src="data:image/png') == 5
    assert "Simulated data" in page
    assert "http" not in page.replace("base64", "").split("<img")[0]


@pytest.mark.usefixtures("no_report")
class TestRuns:
    def test_with_the_real_gain_map(self, tmp_path, measured_data):
        instrument = {"simulator": {"gain_map": str(measured_data / "pixirad2-gain/2010.crrmnps")}}
        result = px3ctl.run(PHANTOM, tmp_path, instrument=instrument)
        assert result.plan.modality == "KES"
        assert result.measured_cnr == pytest.approx(result.predicted_cnr, rel=0.05)

    def test_the_file_holds_everything_and_the_frames_unaltered(self, tmp_path):
        arrived = []
        with px3ctl.connect(small(counter_error_share=0.004), quick(), seed=7) as session:
            scene = session.instrument.detector.scene
            expose = scene.expose
            scene.expose = lambda *arguments: arrived.append(expose(*arguments)) or arrived[-1].copy()
            result = px3ctl.run(quick(), tmp_path, instrument=session)
        assert np.array_equal(
            np.concatenate([result.frames(kind) for kind in ("test", "flat", "sample")]), arrived
        )
        assert (result.seed, result.format_version, result.state) == (7, 2, "complete")
        assert result.experiment.model_dump() == quick().model_dump()
        assert result.instrument.simulator.counter_error_share == 0.004
        assert (result.plan.low_kev, result.table["low_kev"][-1]) == (33, pytest.approx(33.0217, abs=1e-4))
        assert result.optimum.maps.cnr["KES"].shape == (1, 21, 21)
        assert {"px3ctl", "spekpy", "xraylib"} <= result.versions.keys()
        assert px3ctl.analyze(result).cnr["KES"].value == result.measured_cnr
        with h5py.File(result.file) as file:
            default = file[file.attrs["default"]]
            assert default[default.attrs["default"]].attrs["NX_class"] == "NXdata"
            assert file["entry/results/cnr/KES"][0] == result.measured_cnr

    def test_a_result_is_never_overwritten(self, tmp_path):
        before = px3ctl.run(quick(), tmp_path, instrument=small()).file.read_bytes()
        with pytest.raises(px3ctl.InputError, match="already exists"):
            px3ctl.run(quick(), tmp_path, instrument=small())
        with pytest.raises(px3ctl.InputError, match="not a writable folder"):
            px3ctl.run(quick(), tmp_path / "run.h5" / "below", instrument=small())
        assert (tmp_path / "run.h5").read_bytes() == before

    def test_a_file_has_one_writer(self, tmp_path):
        def second_writer(progress):
            if progress.task == "scan steps":
                with pytest.raises(px3ctl.BusyError, match="another px3ctl"):
                    px3ctl.scan(experiment, tmp_path, instrument=small(), resume=True)

        experiment = quick(scan={"projections": 1})
        assert (
            px3ctl.scan(experiment, tmp_path, instrument=small(), progress=second_writer).state == "complete"
        )
        assert sorted(path.name for path in tmp_path.iterdir()) == ["scan.h5", "scan.html"]

    def test_too_little_disk_space_is_told_first(self, tmp_path, mocker):
        mocker.patch("shutil.disk_usage", return_value=mocker.Mock(free=1000))
        with pytest.raises(px3ctl.StorageError, match="disk space"):
            px3ctl.run(quick(), tmp_path / "out", instrument=small())
        assert not (tmp_path / "out").exists()

    @pytest.mark.parametrize("how", ["error", "ctrl-c", "sigterm", "cancel"])
    @pytest.mark.parametrize("task", ["flat frames", "sample frames"])
    def test_the_beam_goes_off_on_every_way_out(self, tmp_path, how, task):
        cancel = threading.Event()

        def stop(progress):
            if progress.task == task:
                assert emitting(session)
                if how == "error":
                    raise ZeroDivisionError
                cancel.set() if how == "cancel" else os.kill(
                    os.getpid(), signal.SIGINT if how == "ctrl-c" else signal.SIGTERM
                )

        with px3ctl.connect(small(), quick()) as session:
            with pytest.raises(
                {"error": ZeroDivisionError, "ctrl-c": KeyboardInterrupt}.get(how, px3ctl.Cancelled)
            ):
                px3ctl.run(quick(), tmp_path, instrument=session, progress=stop, cancel=cancel)
            assert not emitting(session)
        run = px3ctl.open_run(tmp_path / "run.h5")
        assert run.state == ("failed" if how == "error" else "interrupted")
        assert (len(run.frames("flat")), len(run.frames("sample"))) == (
            (1, 0) if task == "flat frames" else (5, 1)
        )

    def test_a_frame_taken_as_the_beam_fails_is_kept_but_not_good(self, tmp_path):
        with px3ctl.connect(small(), quick()) as session:

            def open_door(progress):
                session.instrument.source.interlock_open = progress == px3ctl.Progress("flat frames", 3, 5)

            with pytest.raises(px3ctl.BeamError, match="interlock"):
                px3ctl.run(quick(), tmp_path, instrument=session, progress=open_door)
        run = px3ctl.open_run(tmp_path / "run.h5")
        assert run.table["good"][run.table["kind"] == "flat"].tolist() == [True, True, True, False]
        assert "interlock" in run.error
        with pytest.raises(px3ctl.InputError, match="no good sample frames"):
            px3ctl.analyze(run)

    def test_a_cold_tube_is_never_warmed_up_unasked(self, cli, tmp_path, small_file):
        small_file.write_text(small_file.read_text() + "needs_warm_up = true\n")
        code, _, err = cli("run", PHANTOM, "--instrument", small_file, "--out", tmp_path / "out")
        assert (code, "px3ctl warm-up" in err) == (3, True)
        assert not (tmp_path / "out").exists()

    @pytest.mark.parametrize("flux", [2, 3.5, 60])
    def test_overflow_is_caught_before_the_flats(self, tmp_path, flux):
        experiment = quick(search={"current_ua": 100, "exposure_s": None, "count_level": 15_000})
        with pytest.raises(px3ctl.FrameError, match="counter overflow"):
            px3ctl.run(experiment, tmp_path, instrument=small(flux_scale=flux, counter_error_share=0.004))
        assert set(px3ctl.open_run(tmp_path / "run.h5").table["kind"]) == {"test"}

    def test_single_pixels_that_wrap_are_masked(self, tmp_path):
        experiment = quick(search={"current_ua": 100, "exposure_s": None, "count_level": 22_000})
        with px3ctl.connect(small(), experiment) as session:
            session.instrument.detector.scene.pixels.gain[10, 10] = 2.3  # wraps to a plausible 17 800
            result = px3ctl.run(experiment, tmp_path, instrument=session)
        assert result.arrays()["mask"][10, 10] == Flag.OVERFLOW
        assert np.isnan(result.images["ABS"][10, 10])

    def test_drift_and_disagreement_are_reported(self, tmp_path):
        experiment = phantom(search={"exposure_s": 10})
        result = px3ctl.run(experiment, tmp_path, instrument=small(flux_scale=0.4, drift_per_hour=-0.5))
        assert [
            word in " ".join(result.summary["warnings"]) for word in ("open beam changed", "calibrate")
        ] == [True, True]

    def test_given_regions_and_pinned_settings_are_used(self, tmp_path):
        regions = {"barium": "2:38,124:132", "iodine": "2:38,59:67"}
        pinned = {"voltage_kv": 50, "current_ua": 20, "exposure_s": 1.001, "low_kev": 30, "high_kev": 40}
        result = px3ctl.run(
            quick(analysis={"regions": regions}, settings=pinned), tmp_path, instrument=small()
        )
        assert result.summary["analysis"]["regions"] == regions
        assert result.summary["actual"] == pytest.approx(pinned, abs=0.03)


@pytest.mark.parametrize("answer", ["", "n\n"])
def test_a_real_instrument_is_not_touched_without_consent(cli, tmp_path, mocker, monkeypatch, answer):
    build = mocker.patch("px3ctl.procedures.job.build_instrument")
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    (tmp_path / "lab.toml").write_text("simulated = true")  # a label, which must not switch the question off
    code, _, err = cli("run", PHANTOM, "--instrument", tmp_path / "lab.toml", "--out", tmp_path / "out")
    assert code in (2, 130)
    assert "KES at 50 kV" in err
    assert build.return_value.mock_calls == []  # the drivers were checked, but never connected


def test_a_session_emits_only_inside_its_beam_block():
    with px3ctl.connect(small(), quick()) as session:
        session.apply(PLAN)
        assert not session.acquire(1).any()
        with pytest.raises(px3ctl.BeamError, match="beam is off"):
            session.flats(1)
        with session.beam():
            session.wait(600)
            assert session.flats(1).any()
        assert not emitting(session)
        with pytest.raises(px3ctl.BeamError, match="auto-stop"), session.beam():
            session.instrument.context.clock.sleep(600)  # a hung procedure
            session.flats(1)


def test_an_unconfirmed_beam_off_is_tried_again_and_told(mocker):
    with px3ctl.connect(small(), quick()) as session:
        session.apply(PLAN)
        source = session.instrument.source
        with pytest.raises(px3ctl.CommunicationError) as failure, session.beam():
            with session.beam():
                pass
            assert emitting(session)  # the inner block left it to the outer
            attempts = mocker.patch.object(
                source, "_switch_off", side_effect=px3ctl.CommunicationError("lost")
            )
        assert (attempts.call_count, session.beam_is_on) == (2, True)
        assert "Check the X-ray lamp" in failure.value.__notes__[0]
        mocker.stopall()
    assert not emitting(session)


def test_a_beam_block_after_an_unconfirmed_beam_off_still_ends_the_beam(mocker):
    with px3ctl.connect(small(), quick()) as session:
        session.apply(PLAN)
        mocker.patch.object(
            session.instrument.source, "_switch_off", side_effect=px3ctl.CommunicationError("lost")
        )
        with pytest.raises(px3ctl.CommunicationError), session.beam():
            pass
        mocker.stopall()
        with session.beam():
            assert session.flats(1).any()
        assert not emitting(session)


def test_frames_wait_for_even_the_smallest_change_of_current():
    with px3ctl.connect(small(), quick()) as session:
        session.apply(replace(PLAN, current_ua=10, exposure_s=0.1))
        with session.beam():
            before = session.flats(8).mean()
            session.apply(replace(PLAN, current_ua=11, exposure_s=0.1))
            assert session.flats(1).mean() / before == pytest.approx(1.1, abs=0.015)


def test_a_manual_stage_is_moved_with_the_beam_off():
    with px3ctl.connect(small(), quick()) as session:
        stage, seen = session.instrument.stage, []
        move = stage._move
        stage.needs_beam_off, stage._move = (
            True,
            lambda into_beam: (seen.append(emitting(session)), move(into_beam)),
        )
        session.apply(PLAN)
        with session.beam():
            assert session.sample(1).mean() < session.flats(1).mean()
    assert seen == [False, False]


def test_users_text_stays_text(tmp_path):
    name, other = "=<script>$\\frac{$</script>/x", '_a, "b" 碘'
    data = quick(search={"threshold_kev": [30, 33, 38], "modalities": "KES"}).model_dump()
    materials = data["sample"]["materials"]
    data["sample"] |= {
        "name": name,
        "contrast": [name, other],
        "materials": {name: materials["iodine"], other: materials["barium"]},
    }
    for result in (
        px3ctl.run(data, tmp_path, instrument=small()),
        px3ctl.screen(data, tmp_path, strategy="exhaustive", instrument=small()),
    ):
        page = result.report.read_text("utf-8")
        assert "<script>" not in page
        assert "&lt;script&gt;" in page
        assert px3ctl.open_run(result.file).title == name
    assert (
        (tmp_path / "screen.csv")
        .read_text("utf-8")
        .splitlines()[1]
        .startswith(f'\'{name},"_a, ""b"" 碘",KES')
    )


def test_results_display_in_a_notebook():
    flats, frames, _ = take(quick(), small())
    for result in (
        px3ctl.optimize(quick(search={"voltage_kv": [50, 80]})),
        px3ctl.analyze_frames(flats, frames, experiment=quick()),
    ):
        fragment = result._repr_html_()
        assert "<img" in fragment
        assert "<html" not in fragment
        assert "KES" in str(result)
