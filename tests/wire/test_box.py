"""The direct driver against the simulated box."""

import socket
import threading
from contextlib import closing
from dataclasses import replace

import pytest

from benchmarks.packets import direct_soak
from px3ctl.config.instrument import load_instrument
from px3ctl.errors import BusyError, CommunicationError, DeviceError, FrameError, InputError
from px3ctl.hal import Context
from px3ctl_drivers.pixirad_box import PixiradBox, link
from px3ctl_drivers.pixirad_common.commands import CommandLine
from wire.detectors import failures, serving, shots_of
from wire.rig import SETTINGS, eventually

BINS = SETTINGS.detector(5.0)
FAST = replace(SETTINGS, exposure_s=0.035)


@pytest.fixture
def box():
    with serving("sim-box") as rig:
        yield rig


def true_frames(rig, count):
    with rig.session() as session, session.beam():
        session.apply(FAST)
        shots = shots_of(session, count)
    assert all(rig.conditions_of(shot.counts).beam_share == 1 for shot in shots)
    assert len({shot.counts.tobytes() for shot in shots}) == count
    return shots


def test_full_frames_arrive_whole_through_linuxs_usual_buffer(monkeypatch):
    monkeypatch.setattr(link, "_WANTED_BUFFER_BYTES", 212992)
    with serving("sim-box", rows=402) as rig:
        (shot,) = true_frames(rig, 1)
        assert shot.counts.shape == (2, 402, 1024)
        rig.keys["simulated"] = False
        with rig.device("detector") as detector:
            assert "rmem_max=4194304" in failures(detector)["receive buffer"]


def test_looking_and_acquiring_never_command_the_cooler_or_abort(box):
    with box.device("detector") as detector:
        assert not failures(detector) and detector.readings()["temperature_c"] == -20
        assert all(line.startswith("SYS:?") for line in box.servers.box.commands)
    true_frames(box, 25)
    assert not box.heard("INIT", "SET_ALARMS", "DAQ:!!ACQUISITIONBREAK")
    assert max(int(line.split()[2]) for line in box.heard("LOOP")) == 10


def test_flips_are_applied(box):
    box.options("detector", flip_rows=True, flip_columns=True)
    with box.session() as session, session.beam():
        assert box.conditions_of(session.acquire(1)[0, :, ::-1, ::-1])


@pytest.mark.parametrize(
    ("fault", "retaken"),
    [
        ("doubled-packet", 0),
        ("swapped-packets", 0),
        ("stray-packets", 0),
        ("lost-packet", 1),
        ("stuck-acquire", 1),
    ],
)
def test_only_a_frame_that_lacks_a_packet_is_retaken(box, fault, retaken):
    box.at_frame(2, fault, packet=44)
    true_frames(box, 4)
    assert [int(line.split()[2]) for line in box.heard("LOOP")[3:]] == [4] + [1] * retaken


def test_without_the_linux_call_frames_arrive_too(box, monkeypatch):
    monkeypatch.setattr(link, "_recvmmsg", None)
    box.at_frame(2, "stray-packets")
    assert len(true_frames(box, 3)) == 3


def test_retakes_are_bounded_and_the_driver_stays_usable(box):
    box.options("detector", retakes=2)
    with box.session() as session:
        box.faults.inject("lost-packet")
        before = len(box.heard("LOOP"))
        with pytest.raises(FrameError, match="lost 3 times running: 88 of 90 packets"):
            session.acquire(1)
        assert len(box.heard("LOOP")) == before + 3
        box.faults.clear("lost-packet")
        assert len(session.acquire(1)) == 1


@pytest.mark.parametrize(
    "firmware",
    [
        {"ids": "modulo-45"},
        {"slots": "fixed"},
        {"slots": "restarting"},
        {"counter_bit": "never"},
        {"ids": "modulo-45", "slots": "fixed", "counter_bit": "never", "tells_state": False},
    ],
    ids=str,
)
def test_other_firmware_is_coped_with(firmware):
    with serving("sim-box", rows=40, **firmware) as rig:
        rig.at_frame(2, "swapped-packets", packet=3)
        rig.at_frame(4, "doubled-packet", packet=44)
        assert len(true_frames(rig, 3)) == 3


@pytest.mark.parametrize(
    ("firmware", "cause"),
    [({"ids": "low-byte-first"}, "low byte first"), ({"counter_bit": "low"}, "0 1 0 1, not 1 0 1 0")],
)
def test_ambiguous_firmware_is_refused_and_shown(firmware, cause):
    with serving("sim-box", **firmware) as rig, rig.device("detector") as detector:
        with pytest.raises(FrameError, match=cause):
            detector.prepare("NPISUM")
        shown = {check.name: check for check in detector.diagnose_frames()}
    assert cause in shown["firmware"].detail and not shown["firmware"].ok
    assert "90 of 90" in shown["packets"].detail and "READ_TCOLD" in shown["status"].detail


def test_doctors_frames_show_a_lossy_link(box):
    box.faults.inject("lost-packet")
    with box.device("detector") as detector:
        assert [check.name for check in detector.diagnose_frames() if not check.ok] == ["packets"]


def test_a_box_of_another_size_is_refused():
    with serving("sim-box", rows=100) as rig:
        rig.keys["detector"]["rows"] = 8
        with rig.device("detector") as detector, pytest.raises(FrameError, match="of 90 packets"):
            detector.prepare("NPISUM")


def test_wrong_constants_of_the_unit_show_in_the_dark(box):
    box.options("detector", vbg=1000)
    with box.device("detector") as detector, pytest.raises(DeviceError, match=r"in the dark.*vbg"):
        detector.prepare("NPISUM")


def test_a_box_that_was_reset_is_not_trusted(box):
    with box.session() as session:
        box.faults.inject("box-reset")
        assert eventually(lambda: session.instrument.detector.readings()["bias_v"] == 0)
        with pytest.raises(DeviceError, match="cool-detector"):
            session.acquire(1)
        assert session.instrument.detector.count_mode is None


def test_another_programs_thresholds_are_put_right_and_its_sequence_is_left_alone(box):
    options = box.keys["detector"]["options"]
    other = CommandLine(options["host"], options["command_port"], 5)
    box.options("detector", timeout_s=0.5)
    with box.session() as session:
        other.order("DAQ:! SET_SENSOR_OPERATINGS 979 882 900 800 592 NODTF NPISUM 1850")
        session.acquire(1)
        assert box.servers.box.thresholds.low_kev == session.settings.low_kev
        other.order("DAQ:! LOOP 1 50 0 2COL EXT1 UNMOD STDHV")
        with pytest.raises(BusyError, match="another program"):
            session.acquire(1)


def test_a_port_that_an_ioc_holds_is_named(box):
    with socket.socket(type=socket.SOCK_DGRAM) as ioc:
        ioc.bind(("127.0.0.1", box.keys["detector"]["options"]["status_port"]))
        with pytest.raises(BusyError, match=r"status_port.*stop the IOC"):
            box.build().detector.connect()
    with box.device("detector") as detector:
        assert not failures(detector)


def test_closing_from_another_thread_ends_an_exposure_and_leaves_no_thread(box):
    with box.device("detector") as detector:
        detector.prepare("NPISUM")
        detector.configure(replace(BINS, exposure_s=200.0))
        closer = threading.Timer(0.1, detector.close)
        closer.start()
        with closing(detector.frames(1)) as frames, pytest.raises(CommunicationError, match="not connected"):
            next(frames)
        closer.join()
    assert not [
        thread for thread in threading.enumerate() if thread.name in ("px3ctl-images", "px3ctl-status")
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({name: None}, f"{name}: is required") for name in ("host", "listen", "piii_conf", "vbg")),
        ({"host": "pixirad"}, "IPv4"),
        ({"host": "0.0.0.0"}, "one device"),
        ({"piii_conf": [0, 0, 7]}, "six integers"),
        ({"piii_conf": [0, 0, 8, 7, 3, 7]}, "0 to 7"),
        ({"vbg": 4096}, "vbg"),
        ({"bias_v": 401}, "bias_v"),
        ({"image_port": 2224}, "must differ"),
    ],
    ids=str,
)
def test_bad_options_are_refused_on_building(options, message):
    given = {"host": "127.0.0.1", "listen": "127.0.0.1", "piii_conf": [0] * 6, "vbg": 1850} | options
    with pytest.raises(InputError, match=message):
        build({name: value for name, value in given.items() if value is not None})


def test_a_real_box_has_only_the_real_size():
    with pytest.raises(InputError, match="402 rows"):
        build({"host": "127.0.0.1", "listen": "127.0.0.1", "piii_conf": [0] * 6, "vbg": 1850}, rows=401)


def build(options, **spec):
    return PixiradBox(Context(load_instrument({"detector": {"options": options, **spec}})))


def test_a_short_soak_with_random_damage():
    report = direct_soak(frames=24, frames_per_run=24)
    assert report.good_frames > 24 < report.damaged_images
    assert not report.wrong_frames and not report.stops
