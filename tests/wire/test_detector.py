"""The detector driver against each known habit of the IOC, the detector and pyepics."""

import os
import socket
import threading
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from px3ctl.errors import BeamError, BusyError, CommunicationError, DeviceError, FrameError
from px3ctl.hal import DetectorSettings
from px3ctl_simulators.scene import quantise_kev
from wire import detectors
from wire.detectors import failures, put, shots_of
from wire.rig import SETTINGS, eventually, running

BINS = SETTINGS.detector(5.0)


def client(rig, *names):
    return detectors.client(rig, *(f"cam1:{name}" for name in names))


def set_from_panel(rig, **values):
    with client(rig, *(name + suffix for name in values for suffix in ("", "_RBV"))) as panel:
        panel.write({f"cam1:{name}": value for name, value in values.items()})


def assert_true_to_the_sensor(rig, shots):
    assert len({shot.unique_id for shot in shots}) == len(shots)
    for shot in shots:
        np.testing.assert_array_equal(shot.counts, rig.exposures[shot.unique_id][1])


def test_full_frames_arrive_upright_with_the_window_in_bin_0(monkeypatch):
    monkeypatch.setenv("EPICS_CA_MAX_ARRAY_BYTES", "16384")  # too small, at our end
    monkeypatch.setenv("EPICS_CA_AUTO_ARRAY_BYTES", "NO")
    with running(rows=402, truth={"beam_nonuniformity": 0.4}) as rig, rig.session() as session:
        actual = session.apply(replace(SETTINGS, low_kev=36.0, exposure_s=4.0))
        with session.beam():
            (frame,) = session.sample(1)
        expected = rig.servers.scene.expected_counts(actual.source, actual.detector(quantise_kev(5.0)))
    assert frame.shape == (2, 402, 1024)
    lit = expected > 0
    assert np.mean((frame[lit] - expected[lit]) ** 2 / expected[lit]) == pytest.approx(1, abs=0.02)


def test_flips_are_applied(rig):
    rig.options("detector", flip_rows=True, flip_columns=True)
    with rig.session() as session, session.beam():
        (shot,) = shots_of(session, 1)
    np.testing.assert_array_equal(shot.counts[:, ::-1, ::-1], rig.exposures[shot.unique_id][1])


def test_the_example_iocs_short_waveform_is_refused_before_anything_is_set():
    with running("short-waveform") as rig, rig.device("detector") as detector:
        assert "NELEMENTS=16384" in failures(detector)["array size"]
        with pytest.raises(DeviceError, match="cut short"):
            detector.prepare("NPISUM")
        assert not rig.servers.camera.writes


def test_a_sensor_of_another_size_is_refused(rig):
    rig.keys["detector"]["rows"] = 4
    with rig.device("detector") as detector, pytest.raises(DeviceError, match="8 × 1024 pixels; expected 4"):
        detector.prepare("NPISUM")


def test_the_signed_waveform_is_read_as_unsigned(rig):
    with rig.session() as session:
        counts = np.random.default_rng(0).integers(40_000, 50_000, (2, 8, 1024), np.uint16)
        rig.servers.scene.expose = lambda *_: counts
        np.testing.assert_array_equal(session.acquire(1)[0], counts)


def test_an_ioc_with_too_small_an_array_limit_is_named():
    with running("array-limit") as rig:
        rig.options("detector", timeout_s=0.7, retakes=0)
        with rig.device("detector") as detector:
            assert "EPICS_CA_MAX_ARRAY_BYTES" in failures(detector)["array transfer"]
            with pytest.raises(FrameError, match="EPICS_CA_MAX_ARRAY_BYTES"):
                detector.prepare("NPISUM")


def test_no_exposure_loses_a_millisecond_to_truncation(rig):
    assert int(1.001 * 1000) == 1000
    wanted = [1, 1001, 1003, 2002, 4004, 299_999]
    with rig.device("detector") as detector:
        detector.prepare("NPISUM")
        for milliseconds in wanted:
            detector.configure(replace(BINS, exposure_s=milliseconds / 1000))
    assert [int(value * 1000) for _, value in rig.written("AcquireTime")[-6:]] == wanted


def test_thresholds_never_cross_and_come_back_as_quantised(rig):
    now = {"HitThreshold": 5.0, "Threshold1": 10.0, "Threshold2": 15.0}
    with rig.device("detector") as detector:
        detector.prepare("NPISUM")
        for hit, low, high in ((40, 70, 80), (5, 15, 16), (20, 21, 90), (9, 50, 51), (9, 50.06, 51)):
            actual = detector.configure(DetectorSettings(low, high, 0.1, hit_kev=hit))
            assert actual.low_kev == pytest.approx((round(19.36 * low + 494.70) - 494.70) / 19.36)
    for name, value in rig.written(*now):
        now[name] = value
        assert now["HitThreshold"] < now["Threshold1"] < now["Threshold2"]


@pytest.mark.parametrize("fault", ["dropped-frame", "dropped-array", "repeated-array"])
def test_a_lost_frame_is_retaken_and_nothing_spoilt_gets_through(rig, fault, caplog):
    rig.options("detector", timeout_s=0.7, burst_s=1)
    rig.faults.when("frame", 2, lambda: rig.faults.inject(fault, times=1))
    with rig.session() as session:
        session.apply(replace(SETTINGS, low_kev=37.0, exposure_s=0.1))
        with session.beam():
            shots = shots_of(session, 6)
    assert len(shots) == 6 and "retaking" in caplog.text
    assert_true_to_the_sensor(rig, shots)
    assert "EPICS_CA_MAX_ARRAY_BYTES" not in caplog.text


def test_a_stuck_acquire_is_neither_retaken_nor_freed(rig):
    rig.options("detector", timeout_s=0.7)
    with rig.session() as session:
        rig.faults.inject("stuck-acquire", times=1)
        before = len(rig.written("Acquire"))
        with pytest.raises(FrameError, match=r"stuck.*restart the IOC"):
            session.acquire(2)
    assert rig.written("Acquire")[before:] == [("Acquire", 1)]


@pytest.mark.parametrize(
    ("record", "value", "check"),
    [("NDArrayPort", "TRANS1", "array source"), ("MaxByteRate", 1e6, "array rate")],
)
def test_a_plugin_that_alters_or_throttles_frames_is_refused(rig, record, value, check):
    with rig.session() as session:
        detector = session.instrument.detector
        put(rig, f"image1:{record}", value)
        assert record in failures(detector)[check]
        for action in (lambda: session.acquire(1), lambda: detector.prepare("NPI")):
            with pytest.raises(DeviceError, match=record):
                action()


def test_a_fresh_ioc_is_not_waited_for(rig):
    rig.options("detector", timeout_s=1000)  # which the test would not outlast
    with rig.device("detector") as detector:
        assert rig.servers.camera.image["ArrayData"].size == 0
        detector.prepare("NPISUM")


def test_looking_proves_that_the_box_answers_and_changes_nothing(rig):
    with rig.device("detector") as detector:
        before = len(rig.servers.box.commands)
        assert not failures(detector)
        assert list(rig.servers.box.commands)[before:] == ["DAQ:! SET_SYNC POS POS SHUTTER"]
        rig.faults.inject("detector-silent")
        assert "power" in failures(detector)["readings"]
        assert detector.readings()["safe_to_power_off"] is None


def test_a_small_receive_buffer_on_the_iocs_computer_is_named(rig, monkeypatch, tmp_path):
    (tmp_path / "rmem_max").write_text("212992\n")
    monkeypatch.setattr("px3ctl_drivers.pixirad.bursts._BUFFER_LIMIT", tmp_path / "rmem_max")
    rig.keys["simulated"] = False
    with rig.device("detector") as detector:
        assert "net.core.rmem_max=4194304" in failures(detector)["receive buffer"]


def test_one_reading_of_the_tube_vouches_only_for_frames_that_had_ended(rig):
    shots = []
    with rig.session() as session, session.beam():
        session.apply(replace(SETTINGS, exposure_s=0.035))
        session.stream(10, shots.append)
        rig.faults.when("frame", 25, lambda: rig.faults.inject("interlock"))
        with pytest.raises(BeamError, match="interlock"):
            session.stream(40, shots.append)
    assert len(shots) in (11, 21) and not shots[-1].good
    assert all(shot.good and rig.exposures[shot.unique_id][0].beam_share == 1 for shot in shots[:-1])


def test_retakes_are_bounded(rig):
    rig.options("detector", retakes=2)
    with rig.session() as session:
        rig.faults.inject("short-waveform")
        before = len(rig.written("Acquire"))
        with pytest.raises(FrameError, match=r"lost 3 times running.*cut short"):
            session.acquire(1)
    assert len(rig.written("Acquire")) == before + 3 + 2  # a probe comes before each retake


def test_an_array_that_comes_after_acquire_has_ended_is_waited_for(rig):
    with rig.session() as session, session.beam():
        session.acquire(1)
        rig.faults.inject("late-array")
        shots = shots_of(session, 1) + shots_of(session, 1)
    assert [shot.unique_id for shot in shots] == sorted(rig.exposures)[-2:]
    assert_true_to_the_sensor(rig, shots)


def test_a_long_series_goes_in_bursts_and_is_never_aborted(rig):
    with rig.device("detector") as detector:
        detector.prepare("NPISUM")
        detector.configure(replace(BINS, exposure_s=0.035))
        with closing(detector.frames(1000)) as series:
            next(series)
        assert len(list(detector.frames(3))) == 3
    assert max(value for _, value in rig.written("NumImages")) == 10
    assert ("Acquire", 0) not in rig.written("Acquire")


def test_aborting_a_sequence_upsets_the_simulated_detector_until_it_is_reset(rig):
    set_from_panel(rig, NumImages=100_000)
    with client(rig, "Acquire", "Acquire_RBV", "SystemReset") as panel:
        panel.send("cam1:Acquire", 1)
        assert eventually(lambda: rig.exposures)
        with rig.device("detector") as detector, pytest.raises(BusyError, match="another program"):
            detector.prepare("NPISUM")
        assert not rig.servers.sensor.upset
        panel.write({"cam1:Acquire": 0})
        assert rig.servers.sensor.upset
        assert panel.start("cam1:SystemReset", 1).wait(30) and not rig.servers.sensor.upset


@pytest.mark.parametrize(
    "settings",
    [{"TriggerMode": 1, "AcquireTime": 0.001}, {"FrameType": 3, "AcquireTime": 28.0}],
    ids=["external", "four colours"],
)
def test_another_programs_sequence_is_not_taken_for_stuck(settings):
    with running(speed=1) as rig:
        set_from_panel(rig, **settings)
        with client(rig, "Acquire", "Acquire_RBV") as panel:
            panel.send("cam1:Acquire", 1)
            panel.expect({"cam1:Acquire_RBV": 1})
        with rig.device("detector") as detector, pytest.raises(BusyError, match="another program"):
            detector.prepare("NPISUM")
        assert ("Acquire", 0) not in rig.written("Acquire")


@pytest.mark.parametrize("sends_array", [False, True])
def test_each_count_mode_is_autocalibrated_in_the_dark(sends_array):
    with running(calibration_array=sends_array) as rig, rig.session() as session:
        with session.beam():
            session.apply(replace(SETTINGS, count_mode="NPI"))
            session.apply(replace(SETTINGS, count_mode="NPI", low_kev=30.0))
        assert not session.acquire(2).any()
        assert len(rig.written("AutoCalibrate")) == 2
        assert rig.sent("XON", "XOF")[-4:] == ["XOF", "XOF", "XON", "XOF"]


def test_hot_pixels_after_autocalibration_are_refused(rig):
    rig.faults.when("calibration", 1, rig.servers.sensor.reset)
    with rig.device("detector") as detector, pytest.raises(DeviceError, match="count in the dark"):
        detector.prepare("NPISUM")


def test_a_bias_that_reads_zero_in_auto_mode_is_no_fault(rig):
    set_from_panel(rig, HVState=0)
    with rig.session() as session, session.beam():
        assert session.instrument.detector.readings()["bias_v"] == 0
        assert session.acquire(1).any()


def test_a_bias_stuck_at_12_v_is_freed_by_two_values():
    with running({"kind": "stuck-bias", "times": 2}) as rig:
        set_from_panel(rig, HVMode=0)
        with rig.device("detector") as detector:
            assert eventually(lambda: detector.readings()["bias_v"] == 12)
            detector.prepare("NPISUM")
            assert detector.readings()["bias_v"] == 350
        assert rig.written("HVValue") == [("HVValue", 349), ("HVValue", 350)]


def test_a_bias_that_is_off_is_refused(rig):
    set_from_panel(rig, HVMode=0, HVState=0)
    with rig.device("detector") as detector, pytest.raises(DeviceError, match="bias: off; set HVState"):
        detector.prepare("NPISUM")


def test_a_write_that_the_detector_never_got_is_an_error(rig):
    with rig.session() as session:
        rig.faults.inject("detector-silent")
        with pytest.raises(CommunicationError, match="could not pass PX3SIM:cam1:Threshold1"):
            session.apply(replace(SETTINGS, low_kev=30.0))


def test_a_write_that_never_completes_is_an_error(rig):
    with client(rig, "AutoCalibrate") as panel:
        panel.timeout_s = 0.05
        with pytest.raises(CommunicationError, match="did not answer for cam1:AutoCalibrate"):
            panel.write({"cam1:AutoCalibrate": 1})


def test_nothing_is_read_from_a_cache_or_written_to_nowhere_once_the_ioc_is_gone(rig):
    with rig.device("detector") as detector:
        detector.prepare("NPISUM")
        rig.faults.inject("ioc-gone")
        assert eventually(lambda: not any(t.name == "px3ctl-ioc" for t in threading.enumerate()))
        for action in (detector.readings, lambda: detector.configure(BINS)):
            with pytest.raises(CommunicationError, match="has gone"):
                action()


def test_a_restarted_ioc_serves_again_only_after_connecting_again(rig):
    with rig.session() as session:
        first = rig.servers.camera
        rig.faults.inject("ioc-restart")
        assert eventually(lambda: rig.servers.camera is not first)
        with pytest.raises(CommunicationError, match="restarted"):
            session.acquire(1)
    with rig.session() as session:
        assert len(session.acquire(1)) == 1


def test_use_after_a_fork_is_refused(rig, mocker):
    with rig.device("detector") as detector:
        mocker.patch("os.getpid", return_value=os.getpid() + 1)
        with pytest.raises(CommunicationError, match="fork"):
            detector.readings()
        mocker.stopall()


def test_a_libca_that_does_not_load_names_the_remedy(rig, mocker):
    from epics import ca

    mocker.patch("epics.ca.current_context", side_effect=ca.ChannelAccessException("loading failed"))
    with pytest.raises(CommunicationError, match="PYEPICS_LIBCA"):
        rig.build().detector.connect()


def test_works_from_another_thread_and_leaves_the_environment_alone(rig):
    before, frames = os.environ["EPICS_CA_ADDR_LIST"], []
    with rig.session() as session:
        thread = threading.Thread(target=lambda: frames.extend(session.acquire(2)))
        thread.start()
        thread.join()
    assert len(frames) == 2
    assert os.environ["EPICS_CA_ADDR_LIST"] == before


def test_a_setting_changed_from_a_panel_spoils_no_frame(rig):
    with rig.session() as session:
        set_from_panel(rig, Threshold1=20.0)
        with pytest.raises(DeviceError, match="changed PX3SIM:cam1:Threshold1 from 33 to 20"):
            session.acquire(1)


@pytest.mark.parametrize(
    ("limit", "check"),
    [
        ({"max_temperature_c": -25}, "temperature"),
        ({"max_humidity_percent": 0.2}, "humidity"),
        ({"dew_margin_c": 40}, "dew point"),
    ],
)
def test_environment_limits_are_settings(rig, limit, check):
    rig.options("detector", **limit)
    with rig.device("detector") as detector:
        assert list(failures(detector)) == [check]
        with pytest.raises(DeviceError, match=check):
            detector.prepare("NPISUM")


def test_a_dew_point_error_hidden_by_a_warning_is_found():
    with running("damp") as rig, rig.device("detector") as detector:
        assert detector.readings()["cooling"] == "T Hot Warning"
        assert list(failures(detector)) == ["humidity", "dew point"]


def test_power_off_is_called_safe_only_when_warm(rig):
    with rig.device("detector") as detector:
        assert not detector.readings()["safe_to_power_off"]
        set_from_panel(rig, Temperature=15.0)
        assert eventually(lambda: detector.readings()["safe_to_power_off"])


def test_a_missing_repeater_is_neither_started_nor_complained_of(rig, capfd):
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        free = probe.getsockname()[1]
    rig.options("detector", environment=rig.servers.environment | {"EPICS_CA_REPEATER_PORT": free})
    with rig.device("detector") as detector:
        assert not failures(detector)
    # libca may also remark on thread priorities, which is no concern of this test.
    assert [line for line in capfd.readouterr().err.splitlines() if not line.startswith("pthread_")] == []
