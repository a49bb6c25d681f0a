"""What holds for the EPICS driver and the direct one alike."""

import json
import time
from contextlib import closing
from dataclasses import replace

import pytest

import px3ctl
from px3ctl.config.beam import IncidentBeam
from px3ctl.errors import CommunicationError, DeviceError
from wire.detectors import both_drivers, failures, put, serving
from wire.rig import EXPERIMENT, SETTINGS, eventually

BINS = SETTINGS.detector(5.0)


@both_drivers
def test_a_slow_new_spectrum_is_not_taken_for_a_lost_frame(driver, monkeypatch):
    photons = IncidentBeam.photons
    known = {SETTINGS.voltage_kv}

    def slow_photons(self, voltage_kv, **keys):
        if voltage_kv not in known:
            known.add(voltage_kv)
            time.sleep(1.5)  # longer than the detector's time-out, and than the ramp's on this clock
        return photons(self, SETTINGS.voltage_kv, **keys)

    monkeypatch.setattr(IncidentBeam, "photons", slow_photons)
    instrument = {
        "simulator": {"driver": driver, "wire": {"speed": 100}},
        "detector": {"rows": 8, "options": {"timeout_s": 1, "retakes": 0}},
    }
    with px3ctl.connect(instrument, EXPERIMENT) as session:
        for voltage_kv in (50, 60, 50):
            session.apply(replace(SETTINGS, voltage_kv=voltage_kv))
            with session.beam():
                assert session.acquire(1).any()
    assert known == {50, 60}


@both_drivers
def test_nor_is_any_other_slow_computation(driver, monkeypatch):
    instrument = {
        "simulator": {"driver": driver, "wire": {"speed": 100}},
        "detector": {"rows": 8, "options": {"timeout_s": 0.7, "retakes": 0}},
    }
    with px3ctl.connect(instrument, EXPERIMENT) as session:
        session.apply(SETTINGS)
        sensor = session.instrument.servers.sensor
        draw = sensor.draw
        monkeypatch.setattr(sensor, "draw", lambda *arguments: time.sleep(1) or draw(*arguments))
        assert len(session.acquire(1)) == 1


@both_drivers
@pytest.mark.parametrize("fault", ["status-stopped", "detector-silent"])
def test_old_readings_are_unknown_and_no_frame_is_taken_on_them(driver, fault):
    with serving(driver) as rig:
        rig.options("detector", status_timeout_s=0.4, timeout_s=1)
        with rig.device("detector") as detector:
            detector.prepare("NPISUM")
            detector.configure(BINS)
            rig.faults.inject(fault)
            with pytest.raises(DeviceError, match=r"no status|does not answer"):
                for _ in detector.frames(100_000):
                    pass
            if (driver, fault) == ("sim-box", "detector-silent"):
                with pytest.raises(CommunicationError, match="does not answer"):
                    detector.readings()
                return
            assert "readings" in failures(detector)
            readings = detector.readings()
    assert readings["temperature_c"] is readings["safe_to_power_off"] is None


@both_drivers
def test_a_box_that_sends_no_status_while_it_acquires_is_given_a_pause(driver, monkeypatch):
    with serving(driver) as rig:
        box = rig.servers.box
        readings = box.readings
        monkeypatch.setattr(box, "readings", lambda: None if box._unfinished else readings())
        rig.options("detector", status_timeout_s=0.5)
        with rig.device("detector") as detector:
            detector.prepare("NPISUM")
            detector.configure(replace(BINS, exposure_s=20.0))
            assert len(list(detector.frames(5))) == 5


@both_drivers
@pytest.mark.parametrize("fault", ["unanswered-autocal", "unanswered-loop"])
def test_an_unanswered_command_is_blamed_on_the_box(driver, fault):
    with serving(driver, fault) as rig:
        rig.options("detector", timeout_s=2.0)  # it bounds the connecting too, which a busy machine slows
        with rig.device("detector") as detector:
            with pytest.raises(CommunicationError, match="does not answer") as raised:
                detector.prepare("NPISUM")
            assert "UDP" not in str(raised.value)
            rig.faults.clear(fault)
            detector.prepare("NPISUM")


@both_drivers
def test_humidity_just_below_zero_is_dry(driver):
    with serving(driver, "very-dry") as rig, rig.device("detector") as detector:
        assert detector.readings()["humidity_percent"] == pytest.approx(-0.1)
        assert not failures(detector)


@both_drivers
def test_an_interrupted_wait_leaves_the_driver_usable(driver, monkeypatch):
    def interrupt(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    with serving(driver) as rig, rig.session() as session, session.beam():
        detector = session.instrument.detector
        bursts = detector._bursts if driver == "sim-wire" else detector._link.bursts
        monkeypatch.setattr(bursts, "collect", interrupt)
        with closing(detector.frames(2)) as frames, pytest.raises(KeyboardInterrupt):
            next(frames)
        session.move(True)
        assert rig.conditions_of(session.acquire(1)[0]).sample_in


@both_drivers
def test_cooling_down_and_warming_up(driver):
    reports = []
    with serving(driver, starts_warm=True) as rig, rig.device("detector") as detector:
        cooler = rig.servers.box.cooler

        def progress(task, share):
            reports.append((task, share, cooler.bias_v()))

        assert "cool-detector" in failures(detector)["temperature"]
        sentences = detector.cool_down(progress)
        assert not failures(detector) and "alarms are armed" in sentences[1]
        assert (cooler.set_point_c, cooler.bias_v()) == (-20, 350)
        assert cooler.limits == pytest.approx({"HUMIDITY": 3.67, "TCOLD": 40, "THOT": 50}, abs=0.02)
        shares = [share for task, share, _ in reports if task == "cooling to -20 °C"]
        assert shares == sorted(shares) and shares[0] < 0.9 and shares[-1] == 1
        assert not any(bias_v for task, _, bias_v in reports if task.startswith("cooling"))
        detector.prepare("NPISUM")

        assert "may be switched off" in detector.warm_for_power_off(progress)[0]
        assert detector.readings()["safe_to_power_off"]
        assert not cooler.cooling and cooler.bias_v() == 0


def test_a_bias_that_is_lowered_at_the_ioc_while_the_sensor_cools_is_kept():
    with serving("sim-wire", starts_warm=True) as rig, rig.device("detector") as detector:

        def lower_the_bias(task, share):
            if task.startswith("cooling") and share == 1:
                put(rig, "cam1:HVValue", 300)

        detector.cool_down(lower_the_bias)
        assert rig.heard("INIT")[-1] == "DAQ:! INIT -20.0 1 300.0 1"


@both_drivers
@pytest.mark.parametrize(("fault", "cause"), [("damp", "humidity"), ("cooling-error", "hot side")])
def test_a_damp_or_hot_box_is_not_cooled(driver, fault, cause):
    with serving(driver, fault, starts_warm=True) as rig, rig.device("detector") as detector:
        before = rig.heard("INIT")
        with pytest.raises(DeviceError, match=cause):
            detector.cool_down(lambda *_: None)
        assert rig.heard("INIT") == before


@both_drivers
@pytest.mark.parametrize(("fault", "cause"), [("damp", "humidity"), ("status-stopped", "no status")])
def test_cooling_stops_when_the_rules_break_or_the_readings_stop(driver, fault, cause):
    with serving(driver, starts_warm=True) as rig:
        rig.options("detector", status_timeout_s=0.4)
        stopped = pytest.raises(DeviceError, match=f"{cause}.*cooler and the bias are now off")
        with rig.device("detector") as detector, stopped:
            detector.cool_down(lambda *_: rig.faults.inject(fault))
        assert not rig.servers.box.cooler.cooling


def test_the_boxs_alarm_stops_the_cooler_when_px3ctl_is_gone_and_holds_until_the_next_cooling():
    with serving("sim-box") as rig:
        with rig.device("detector") as detector:
            detector.cool_down(lambda *_: None)
        rig.faults.inject("damp")
        assert eventually(lambda: not rig.servers.box.cooler.cooling)
        rig.faults.clear("damp")
        with rig.device("detector") as detector:
            assert eventually(lambda: "alarms" in failures(detector))
            detector.cool_down(lambda *_: None)
            assert not failures(detector)


@both_drivers
def test_power_off_is_never_allowed_on_old_readings(driver):
    with serving(driver) as rig:
        rig.options("detector", status_timeout_s=0.4)
        with rig.device("detector") as detector, pytest.raises(DeviceError, match="no status"):
            detector.warm_for_power_off(lambda *_: rig.faults.inject("status-stopped"))


@both_drivers
def test_the_operators_commands(driver, cli, tmp_path):
    with serving(driver, starts_warm=True) as rig:
        rig.options("detector", set_point_c=-25, bias_v=400, status_timeout_s=0.4)
        instrument = ["--instrument", rig.file(tmp_path)]
        code, out, err = cli("cool-detector", *instrument)
        assert code == 0 and "400 V" in out and "cooling to -25 °C: 100 %" in err
        assert rig.heard("INIT")[-1] == "DAQ:! INIT -25.0 1 400.0 1" and not rig.tube.commands

        code, out, _ = cli("doctor", "--frames", *instrument)
        assert code == 0 and ("in step" if driver == "sim-wire" else "labels every packet") in out

        code, out, _ = cli("warm-detector", "--json", *instrument)
        assert code == 0 and json.loads(out)["detector"]["safe_to_power_off"] is True

        rig.faults.inject("status-stopped")
        assert eventually(lambda: cli("status", *instrument)[0] == 3)
        assert "safe_to_power_off unknown" in cli("status", *instrument)[1]
