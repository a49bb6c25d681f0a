import json
from pathlib import Path

import pytest

import px3ctl
import px3ctl.cli

ROOT = Path(__file__).parents[2]
PHANTOM = ROOT / "examples" / "phantom.toml"


def test_the_phantom_has_the_same_cnr_on_the_wire_as_in_process(tmp_path, capsys, mocker):
    mocker.patch("px3ctl.report.document.write_report")  # slow, and tested elsewhere
    log, instrument = tmp_path / "traffic.log", tmp_path / "instrument.toml"
    instrument.write_text('detector.rows = 32\nsimulator = { driver = "sim-wire", wire.speed = 100 }\n')
    flags = [
        "--instrument",
        str(instrument),
        "--out",
        str(tmp_path / "wire"),
        "--json",
        "--log-traffic",
        str(log),
    ]
    assert px3ctl.cli.common.run_app(["run", str(PHANTOM), *flags]) == 0
    wire = json.loads(capsys.readouterr().out)
    direct = px3ctl.run(PHANTOM, tmp_path / "direct", instrument={"simulator": {}, "detector": {"rows": 32}})
    assert wire["measured_cnr"] == pytest.approx(direct.measured_cnr, rel=0.05)
    assert px3ctl.open_run(wire["file"]).simulated
    assert r"> b'XON\r'" in log.read_text() and "> PX3SIM:cam1:Acquire 1" in log.read_text()


def test_a_short_soak(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks.soak import soak

    report = soak(frames=70, frames_per_run=60, seed=1)
    assert report.problems == []
    assert report.frames >= 70 and report.faults.total() > 0
