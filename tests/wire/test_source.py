"""The source driver against the simulated tube, and the tube against a plain serial client."""

import time

import pytest
import serial

from px3ctl.errors import BeamError, BusyError, CommunicationError
from px3ctl.hal import SourceSettings, SourceState
from wire.rig import eventually, running

BEAM = SourceSettings(50, 140)


def light(source):
    source.configure(BEAM)
    source.beam_on()
    source.wait_settled()


def say(port, command):
    port.write(command + b"\r")
    return port.read_until(b"\r")[:-1]


def polled_again(rig):
    """By the third poll from now, the watch has dealt with the first."""
    before = len(rig.sent("SAR"))
    return eventually(lambda: len(rig.sent("SAR")) > before + 2)


@pytest.mark.parametrize("transport", ["pty", "tcp"])
def test_the_tube_answers_any_serial_client_as_documented(transport):
    dialogue = [
        (b"STS", b"ERR 0 NOC"),
        (b"STS", b"STS 2"),
        (b"bla", b"ERR 0 NOC"),
        (b"HIV 50", b"HIV 50"),
        (b"HIV 151", b"ERR 20 HIV"),
        (b"CUR 201", b"ERR 40 CUR"),
        (b"CUR 200", b"CUR 200"),
        (b"SVI", b"SVI 50 200"),
        (b"RST", b"ERR 10 RST"),
        (b"XON", b"XON"),
        (b"XON", b"ERR 10 XON"),
        (b"XOF", b"XOF"),
        (b"SAR", b"SAR 2 0 0 0 0 0 0"),
    ]
    with (
        running(transport=transport) as rig,
        serial.serial_for_url(rig.servers.serial_port, timeout=30) as port,
    ):
        assert [(command, say(port, command)) for command, _ in dialogue] == dialogue


def test_the_keep_alive_outlasts_the_auto_stop_only_while_promised(rig):
    rig.options("source", auto_stop_s=2)
    with rig.device("source") as source:
        light(source)
        time.sleep(2.3)
        assert source.verify_beam().state is SourceState.EMITTING
        source.keep_alive(0)
        assert eventually(lambda: not rig.tube.emitting)
        with pytest.raises(BeamError, match="no progress"):
            source.verify_beam()
        source.keep_alive(60)
        assert not rig.tube.emitting and len(rig.sent("XON")) == 1


def test_an_auto_stop_that_another_program_disabled_is_armed_again(rig):
    with serial.Serial(rig.servers.serial_port, timeout=30) as port:
        say(port, b"")
        say(port, b"AST 0")
    with rig.device("source") as source:
        light(source)
    assert rig.sent("AST", "XON", "XOF") == ["AST 0", "AST 3", "XON", "XOF"]


def test_a_sag_between_two_checks_is_reported(rig):
    with rig.device("source") as source:
        light(source)
        rig.faults.inject("sag")
        assert polled_again(rig)
        rig.faults.clear("sag")
        with pytest.raises(BeamError, match="strayed to 50 kV, 98 µA"):
            source.verify_beam()


def test_an_interlock_that_has_closed_again_is_still_named(rig):
    with rig.device("source") as source:
        light(source)
        rig.faults.inject("interlock")
        assert eventually(lambda: rig.sent("SNR"))
        rig.faults.clear("interlock")
        with pytest.raises(BeamError, match="interlock is open"):
            source.verify_beam()
        assert not rig.tube.emitting


@pytest.mark.parametrize("fault", ["silence", "garbage", "partial-reply", "late-reply"])
def test_one_bad_reply_does_not_cost_the_beam(rig, fault):
    rig.options("source", timeout_s=0.4)
    with rig.device("source") as source:
        light(source)
        rig.faults.inject(fault, times=1)
        assert source.verify_beam().current_ua == 140
        assert source.settings() == BEAM
    assert rig.sent("XON", "?") == ["XON", "?"]


def test_presets_lost_in_a_power_cut_are_not_used(rig):
    with rig.device("source") as source:
        source.configure(BEAM)
        rig.faults.inject("power-cycle")
        assert eventually(lambda: source.status().state is SourceState.READY)
        with pytest.raises(BeamError, match="presets have changed"):
            source.beam_on()
    assert rig.sent("XON") == []


def test_a_cold_tube_is_never_warmed_up_implicitly():
    with running(truth={"needs_warm_up": True}) as rig, rig.device("source") as source:
        with pytest.raises(BeamError, match="px3ctl warm-up"):
            light(source)
        assert rig.sent("XON", "WUP", "TSF") == []


def test_an_interlock_ends_a_warm_up(rig):
    with rig.device("source") as source, pytest.raises(BeamError, match="interlock"):
        source.warm_up(lambda share: rig.faults.inject("interlock"))
    assert not rig.tube.emitting


def test_a_port_that_another_program_has_locked_is_refused(rig):
    with (
        serial.Serial(rig.servers.serial_port, exclusive=True),
        pytest.raises(BusyError, match="another program"),
    ):
        rig.build().source.connect()
    assert not rig.tube.commands


def test_a_missing_port_is_named(rig, tmp_path):
    rig.options("source", port=str(tmp_path / "ttyUSB9"))
    with pytest.raises(CommunicationError, match=r"ttyUSB9 \(No such file.*source.options.port"):
        rig.build().source.connect()
