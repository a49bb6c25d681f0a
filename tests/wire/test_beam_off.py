"""The beam's rules with the real driver on the wire."""

import json
import threading
from dataclasses import replace

import pytest

import px3ctl
from wire.rig import SETTINGS, eventually, running


def left_on(rig):
    for command in ("", "AST 0", "XON"):
        rig.tube.answer(command)
    assert rig.tube.emitting


def test_beam_off_is_the_first_command_even_if_replies_are_garbled(rig, cli, tmp_path):
    left_on(rig)
    rig.options("source", timeout_s=0.05)
    rig.faults.inject("garbage")
    code, _, err = cli("beam-off", "--instrument", rig.file(tmp_path))
    assert list(rig.tube.commands)[3:5] == ["?", "XOF"]
    assert not rig.tube.emitting
    assert code == 3 and "`XOF` was sent, but is not confirmed" in err and "X-ray lamp" in err


@pytest.mark.parametrize(
    ("before", "inside", "after"),
    [
        ('calibration = "gone.json"\n', "", ""),
        ("name = 5\nnmae = 'x'\n", "", ""),
        ("", 'spectra = [{ file = "gone.csv", voltage_kv = 50 }]\n', ""),
        ("", "", "[geometry\nsource_object_mm = = 3\n"),
        ("", "", "[simulator]\n"),
    ],
)
def test_beam_off_needs_only_the_source_table(rig, cli, tmp_path, before, inside, after):
    left_on(rig)
    path = tmp_path / "lab.toml"
    options = f"[source.options]\nport = {json.dumps(rig.servers.serial_port)}\n"
    path.write_text(f'{before}[source]\ndriver = "hamamatsu"\n{inside}{options}{after}')
    code, out, _ = cli("beam-off", "--instrument", path)
    assert (code, "X-rays are off" in out, rig.tube.emitting) == (0, True, False)


def test_xof_does_not_wait_for_a_thread_that_has_the_line(rig):
    with rig.session() as session:
        session.beam_on()
        with session.instrument.source._link.lock:  # as while a missing reply is waited out
            other = threading.Thread(target=session.beam_off)
            other.start()
            assert eventually(lambda: not rig.tube.emitting)
        other.join()
        assert not session.beam_is_on


def test_a_change_of_count_mode_does_not_discard_a_trip(rig):
    with rig.session() as session, session.beam():
        rig.faults.inject("interlock")
        assert eventually(lambda: rig.sent("SNR"))
        rig.faults.clear("interlock")
        with pytest.raises(px3ctl.BeamError, match="interlock"):
            session.apply(replace(SETTINGS, count_mode="NPI"))
    assert rig.sent("XON") == ["XON"]


def test_a_door_that_opens_as_the_block_ends_is_reported_at_the_next(rig):
    with rig.session() as session:
        with session.beam():
            rig.faults.inject("interlock")
        rig.faults.clear("interlock")
        with pytest.raises(px3ctl.BeamError, match="interlock"), session.beam():
            pass
    assert rig.sent("XON") == ["XON"]


def test_apply_repairs_presets_that_have_changed(rig):
    with rig.session() as session:
        rig.tube.answer("HIV 60")
        assert session.apply(SETTINGS).voltage_kv == 50
        assert rig.tube.answer("SVI") == "SVI 50 140"


@pytest.mark.parametrize(
    ("verdict", "code", "words"),
    [
        ((5, "24.1", "23.9", "24.0", 0, 0, 0, 30, 31), 0, "24.0 V, from 23.9 to 24.1 V"),
        ((1, "24.1", "23.9", "24.0", 0, 0, 0, 30, 31), 0, "worn"),
        ((1, "24.1", "23.9", "24.0", 0, 0, 1, 30, 31), 3, "FAIL source   high voltage   abnormal"),
        ((5, "24.1", "23.9", "24.0", 1, 0, 0, 30, 31), 3, "FAIL source   control 1"),
        ((5, "24.1", "23.9"), 3, "garbled reply"),
    ],
)
def test_the_self_test_shows_its_verdict(cli, tmp_path, verdict, code, words):
    with running(speed=10_000) as rig:
        rig.tube.verdict = verdict
        result, out, err = cli("self-test", "--yes", "--instrument", rig.file(tmp_path))
    assert (result, words in out + err) == (code, True)
