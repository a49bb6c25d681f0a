import math
import threading
from contextlib import closing

import pytest

from px3ctl.errors import Cancelled, CommunicationError, InputError, MotionError
from px3ctl_drivers.channels import Channels, EpicsOptions
from wire.detectors import failures, put
from wire.rig import eventually


def panel(rig, *fields):
    options = EpicsOptions(environment=rig.servers.environment)
    channels = Channels("panel", "PX3SIM:m", fields, options)
    channels.open()
    return closing(channels)


def test_moves_and_rotations_reach_the_scene(rig):
    with rig.session() as session, session.beam():
        session.rotate(30)
        session.sample(1)
    conditions, _ = rig.exposures[max(rig.exposures)]
    assert (conditions.sample_in, conditions.angle_deg) == (True, 30)


def test_a_stalled_motor_is_stopped(rig):
    rig.options("stage", stall_s=0.3)
    rig.faults.inject("motor-stall")
    with rig.device("stage") as stage, panel(rig, "1.DMOV") as motor:
        with pytest.raises(MotionError, match="stalled"):
            stage.move(True)
        assert eventually(lambda: motor.read("1.DMOV")["1.DMOV"])
        assert stage.sample_in() is None


def test_a_move_that_takes_too_long_is_stopped(rig):
    rig.options("stage", move_timeout_s=0.05)
    with rig.device("stage") as stage, panel(rig, "1.VELO", "1.DMOV") as motor:
        motor.start("1.VELO", 0.001).wait(30)
        with pytest.raises(MotionError, match="move_timeout_s"):
            stage.move(True)
        assert eventually(lambda: motor.read("1.DMOV")["1.DMOV"])


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [("1.LLM", 1.0, "soft limits"), ("1.SET", 1, "Set mode"), ("1.SPMG", 0, "paused")],
)
def test_a_motor_that_is_not_free_to_move_is_left_alone(rig, field, value, cause):
    with rig.device("stage") as stage, panel(rig, field) as motor:
        motor.start(field, value).wait(30)
        assert [cause in check.remedy for check in stage.diagnose() if not check.ok] == [True]
        with pytest.raises(MotionError, match=cause):
            stage.move(True)
        assert stage.sample_in() is False


def test_a_wrong_record_name_is_named(rig):
    rig.options("stage", translation="PX3SIM:m9", timeout_s=0.05)
    with pytest.raises(CommunicationError, match="no IOC answers for PX3SIM:m9"):
        rig.build().stage.connect()


def test_the_operator_is_asked_only_with_the_beam_off(rig):
    rig.keys["stage"] = {"driver": "manual"}
    asked = []

    def operator(request):
        asked.append((request, rig.tube.emitting))
        return len(asked) < 3

    with rig.session(ask=operator) as session, pytest.raises(Cancelled), session.beam():
        assert session.flats(1).any() and session.sample(1).any()
        session.flats(1)
    assert [emitting for _, emitting in asked] == [False] * 3
    assert "out of the beam" in asked[0][0] and "into the beam" in asked[1][0]
    assert not rig.tube.emitting and len(rig.sent("XON")) == 3


@pytest.mark.parametrize(
    ("role", "table", "message"),
    [
        ("stage", {"driver": "manual"}, "needs an operator"),
        ("source", {"driver": "hamamatsu"}, r"\[source.options\]: port: is required"),
        ("source", {"driver": "hamamatsu", "options": {"port": "x", "auto_stop_s": 0}}, "auto_stop_s"),
        ("detector", {"driver": "pixirad", "options": {"camra": "A:"}}, "did you mean 'camera'"),
        (
            "stage",
            {"driver": "epics-motor", "options": {"translation": "A:m1", "in_mm": 1, "out_mm": 1}},
            "must differ",
        ),
        (
            "detector",
            {"driver": "pixirad", "options": {"camera": "A:", "image": "B:", "environment": {"PATH": ""}}},
            "only EPICS_CA_",
        ),
    ],
)
def test_bad_options_are_refused_before_any_device_is_touched(rig, role, table, message):
    rig.keys[role] = table
    with pytest.raises(InputError, match=message):
        rig.build()
    assert not rig.tube.commands


def test_records_in_other_units_are_converted(rig):
    put(rig, "m1.EGU", "um")
    put(rig, "m2.EGU", "mrad")
    with rig.device("stage") as stage:
        assert not failures(stage) and stage.rotation_limits_deg == pytest.approx((-720, 720))
        for into_beam, position_mm in ((True, 0), (False, 10)):
            stage.move(into_beam)
            assert rig.servers.stage.axes["translation"].position == pytest.approx(position_mm)
        assert stage.rotate(30) == pytest.approx(30, abs=1e-3) == rig.servers.stage.angle_deg


def test_a_record_without_a_unit_is_taken_as_mm_with_a_warning(rig, caplog):
    put(rig, "m1.EGU", "")
    with rig.device("stage") as stage:
        assert stage.sample_in() is False and "taken to be in mm" in caplog.text


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"EGU": "steps"}, "cannot be converted to mm"),
        ({"EGU": "deg"}, "cannot be converted to mm"),
        ({"DISP": 1}, "disabled"),
        ({"DISA": 1}, "disabled"),
        ({"OMSL": 1}, "another record"),
        ({"DLY": 500.0}, ".DLY"),
        ({"SPDB": 20.0}, ".SPDB"),
        ({"MRES": 0.7, "OFF": 0.3}, ".MRES"),
        ({"LLM": 3.0, "HLM": 3.0}, "soft limits of 3 to 3"),
    ],
    ids=str,
)
def test_doctor_and_the_move_name_what_keeps_a_motor_from_its_target(rig, fields, cause):
    for field, value in fields.items():
        put(rig, f"m1.{field}", value)
    with rig.device("stage") as stage:
        assert cause in failures(stage)["translation"]
        with pytest.raises(MotionError, match=cause):
            stage.move(True)


def test_dial_limits_of_zero_switch_the_soft_limits_off(rig):
    for field, value in (("OFF", 5.0), ("DLLM", 0.0), ("DHLM", 0.0)):
        put(rig, f"m2.{field}", value)
    with rig.device("stage") as stage:
        assert stage.rotation_limits_deg == (-math.inf, math.inf) and stage.rotate(800) == 800


def test_settling_is_no_stall(rig):
    rig.options("stage", stall_s=0.15)
    put(rig, "m1.DLY", 50.0)  # half a second of real time
    with rig.device("stage") as stage:
        stage.move(True)
        assert not failures(stage) and stage.sample_in()


def test_a_pause_during_a_move_is_no_stall(rig):
    put(rig, "m1.VELO", 0.001)
    with rig.device("stage") as stage:
        pause = threading.Thread(target=put, args=(rig, "m1.SPMG", 1))
        rig.faults.when("move", 1, pause.start)
        with pytest.raises(MotionError, match="paused"):
            stage.move(True)
        pause.join()
