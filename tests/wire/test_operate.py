import io
import json
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import psutil
import pytest

import px3ctl.cli
from px3ctl.config.instrument import load_instrument
from px3ctl.errors import BusyError, InputError
from px3ctl.hal import Context, build_instrument
from wire.rig import running

EMITTING = ("XON", "WUP", "TSF")
EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def command(capsys, tmp_path):
    def run(rig, name, *flags):
        instrument = rig if isinstance(rig, str) else rig.file(tmp_path)
        code = px3ctl.cli.common.run_app([name, "--instrument", instrument, *flags])
        out, err = capsys.readouterr()
        return code, json.loads(out) if "--json" in flags and out else out, err

    return run


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_doctor_and_status_only_look(rig, command, tmp_path):
    log = tmp_path / "traffic.log"
    code, report, _ = command(rig, "doctor", "--json", "--log-traffic", str(log))
    assert (code, report["ok"], report["simulated"]) == (0, True, True)
    names = {check["name"] for check in report["checks"]}
    assert {"connection", "model", "interlock", "warm-up", "cooling", "array size", "translation"} <= names
    code, report, _ = command(rig, "status", "--json")
    assert (code, report["source"]["state"], report["stage"]["sample"]) == (0, "ready", "out")
    assert report["detector"]["temperature_c"] == -20
    assert all(sent[:1] in ("", "S") or sent == "TYP" for sent in rig.tube.commands)
    assert not rig.servers.camera.writes
    assert r"> b'TYP\r'" in log.read_text() and "PX3SIM:cam1:" in log.read_text()


def test_doctor_lists_every_failure_with_its_remedy(command):
    with running(
        "short-waveform", "cooling-error", truth={"needs_warm_up": True, "interlock_open": True}
    ) as rig:
        rig.options("stage", translation="PX3SIM:m9", timeout_s=0.05)
        code, out, err = command(rig, "doctor")
    assert code == 3 and "source interlock" in err
    for remedy in ("close the cabinet", "px3ctl warm-up", "NELEMENTS=", "chiller", "EPICS_CA_ADDR_LIST"):
        assert any("->" in line and remedy in line for line in out.splitlines())


@pytest.mark.parametrize("name", ["doctor", "status", "warm-up", "self-test", "beam-off"])
def test_the_default_instrument_says_that_it_is_simulated(command, name):
    code, out, _ = command("sim", name)
    assert code == 0 and "no real device was touched" in out


def test_source_commands_need_no_other_device(command):
    with running("ioc-gone", speed=10_000, truth={"needs_warm_up": True}) as rig:
        rig.options("detector", timeout_s=0.05)
        rig.options("stage", timeout_s=0.05)
        code, report, _ = command(rig, "status", "--json")
        assert (code, report["source"]["state"]) == (3, "needs warm-up") and "error" in report["detector"]
        rig.keys["detector"] = {"driver": "not installed"}
        assert command(rig, "self-test", "--yes")[0] == 3
        for name in ("warm-up", "self-test", "beam-off"):
            code, report, _ = command(rig, name, "--json", *["--yes"] * (name != "beam-off"))
            assert (code, report["state"], report["emitting"]) == (0, "ready", False)
        assert rig.sent(*EMITTING) == ["WUP", "TSF"]


def test_beam_off_stops_what_another_program_left_on(rig, command):
    for sent in ("", "AST 0", "XON"):
        rig.tube.answer(sent)
    assert rig.tube.emitting
    assert command(rig, "beam-off")[0] == 0
    assert not rig.tube.emitting


def test_reset_overload(rig, command):
    rig.faults.inject("overload")
    assert "reset-overload" in command(rig, "doctor")[1]
    code, out, _ = command(rig, "reset-overload")
    assert code == 0 and "Wait some minutes" in out
    code, _, err = command(rig, "reset-overload")
    assert code == 3 and "no overload" in err


@pytest.mark.parametrize(
    ("stdin", "flags", "code", "sent"),
    [
        (io.StringIO("y\n"), [], 2, []),
        (Terminal("\n"), [], 130, []),
        (Terminal("y\n"), [], 0, ["TSF"]),
        (io.StringIO(), ["--yes"], 0, ["TSF"]),
    ],
)
def test_real_drivers_emit_only_with_consent(command, monkeypatch, stdin, flags, code, sent):
    monkeypatch.setattr(sys, "stdin", stdin)
    with running(speed=10_000) as rig:
        assert command(rig, "self-test", *flags)[0] == code
        assert rig.sent(*EMITTING) == sent


def test_termination_ends_a_warm_up(rig, command, mocker):
    mocker.patch("px3ctl.monitor.Monitor.report", lambda *_: signal.raise_signal(signal.SIGTERM))
    code, _, err = command(rig, "warm-up", "--yes")
    assert code == 130 and "SIGTERM" in err
    assert rig.sent("WUP") and not rig.tube.emitting


@pytest.mark.parametrize("transport", ["pty", "tcp"])
def test_a_second_px3ctl_is_refused_without_disturbing_the_first(command, tmp_path, transport):
    with running(transport=transport) as rig, rig.session() as session, session.beam():
        session.instrument.source.keep_alive(120)
        second = [sys.executable, "-m", "px3ctl", "beam-off", "--instrument", rig.file(tmp_path)]
        if transport == "tcp":  # where the system's own lock on the port cannot help
            refused = subprocess.run(second, capture_output=True, text=True, check=False)
            assert refused.returncode == 3 and "in use by another px3ctl" in refused.stderr
        for name in ("doctor", "status", "beam-off", "warm-up"):
            code, _, err = command(rig, name)
            assert code == 3 and "in use by another px3ctl" in err
        for device in rig.build().devices:
            with pytest.raises(BusyError):
                device.connect()
        assert session.acquire(2).any()
        assert rig.sent("", "?", "TYP", "XON") == ["", "TYP", "XON"] and len(rig.sent("XOF")) == 1


def test_simulate_serves_another_process_on_loopback_whatever_the_environment(command, tmp_path, monkeypatch):
    # Another loopback address stands in for the laboratory's network.
    for name in ("EPICS_CAS_INTF_ADDR_LIST", "EPICS_CAS_BEACON_ADDR_LIST", "EPICS_CA_ADDR_LIST"):
        monkeypatch.setenv(name, "127.0.0.2")
    truth, printed = tmp_path / "truth.toml", tmp_path / "printed.toml"
    truth.write_text("[detector]\nrows = 8\n[simulator]\nflux_scale = 2\n")
    arguments = [
        sys.executable,
        "-m",
        "px3ctl",
        "simulate",
        str(EXAMPLES / "phantom.toml"),
        "--instrument",
        truth,
    ]
    with (
        printed.open("w") as out,
        subprocess.Popen(arguments, stdout=out, stderr=subprocess.PIPE, text=True) as server,
    ):
        try:
            assert "Serving" in server.stderr.readline()
            assert tomllib.loads(printed.read_text())["simulated"] is True
            assert command(str(printed), "doctor")[0] == 0
            process = psutil.Process(server.pid)
            ends = [end for link in process.net_connections() for end in (link.laddr, link.raddr) if end]
            assert {end.ip for end in ends} == {"127.0.0.1"} and not process.children()
        finally:
            server.terminate()
        assert server.wait(30) == 0
    assert not Path(tomllib.loads(printed.read_text())["source"]["options"]["port"]).is_symlink()


def test_the_example_instrument_is_valid():
    instrument = build_instrument(Context(load_instrument(EXAMPLES / "instrument.toml")))  # never connected
    assert not instrument.context.config.is_simulated
    assert [type(device).__name__ for device in instrument.devices] == [
        "HamamatsuSource",
        "PixiradDetector",
        "MotorStage",
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"simulator": {"wire": {"sped": 2}}},
            r"\[simulator.wire\]: sped: unknown key; did you mean 'speed'",
        ),
        ({"simulator": {"wire": {"faults": [{"kind": "interlok"}]}}}, "did you mean 'interlock'"),
        (
            {"simulator": {}, "source": {"options": {"port": "x"}}},
            "source.options.port: the simulator chooses",
        ),
        ({"simulator": {}, "detector": {"options": {"retakes": -1}}}, "retakes"),
    ],
)
def test_bad_simulator_options_are_refused(keys, message):
    keys["simulator"]["driver"] = "sim-wire"
    with pytest.raises(InputError, match=message):
        build_instrument(Context(load_instrument(keys)))
