import os
import runpy
import subprocess
import sys

import pytest

import px3ctl
from support import EXAMPLES, ROOT

pytestmark = pytest.mark.usefixtures("no_report")


def example(name, *arguments):
    runpy.run_path(str(EXAMPLES / name))["main"](*map(str, arguments))


def install(source, target):
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-index", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", target, source], check=True)
    return {**os.environ, "PYTHONPATH": str(target)}


@pytest.mark.parametrize("driver", ["sim", "sim-wire"])
def test_the_dry_run_is_the_same_script_on_the_wire(tmp_path, small_file, capsys, driver):
    small_file.write_text(f"{small_file.read_text()}driver = '{driver}'\n")
    example("dry_run.py", tmp_path, small_file)
    assert "2 sample frames; KES image of (40, 256)" in capsys.readouterr().out


def test_time_series(tmp_path, small_file, capsys):
    example("time_series.py", tmp_path / "out", small_file)
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [int(line[0]) // 60 for line in lines] == list(range(6))
    assert all(1.8 < float(line[4]) < 2.7 for line in lines)


def test_screening(tmp_path, small_file, capsys):
    example("screening.py", tmp_path, small_file)
    assert float(capsys.readouterr().out.split()[-1]) > 1.9


def test_bluesky_scan(small_file, capsys):
    example("bluesky_scan.py", small_file)
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    assert [round(float(row[3])) for row in rows[1:]] == list(range(35, 42))


def test_a_third_party_driver_passes_the_contract_and_is_found(tmp_path):
    env = install(EXAMPLES / "shuttle_driver", tmp_path / "site")
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        "-p",
        "no:hypothesispytest",
        EXAMPLES / "shuttle_driver",
    ]
    assert "4 passed" in subprocess.run(command, env=env, capture_output=True, text=True).stdout
    find = (
        "from px3ctl.hal.instrument import load_plugin; print(load_plugin('stages', 'shuttle', '').__name__)"
    )
    assert subprocess.check_output([sys.executable, "-c", find], env=env, text=True) == "Shuttle\n"


def test_a_built_wheel_works_outside_the_checkout(tmp_path, small_file):
    options = {"env": install(ROOT, tmp_path / "site"), "cwd": tmp_path, "text": True}
    where = (
        "import px3ctl, px3ctl_drivers, px3ctl_simulators as s; print(px3ctl.__file__, "
        "px3ctl_drivers.__file__, s.__file__)"
    )
    assert subprocess.check_output([sys.executable, "-c", where], **options).count(str(tmp_path)) == 3
    program = tmp_path / "site/bin/px3ctl"
    subprocess.check_output([program, "init"], **options)
    assert "measured" in subprocess.check_output(
        [program, "run", "experiment.toml", "--out", "r", "--instrument", small_file], **options
    )
    assert (tmp_path / "r/run.html").stat().st_size > 100_000


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from px3ctl.cli import run_app; run_app(['--help']); "
        "print(*sys.modules, file=sys.stderr)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stderr.split()
    assert not {"numpy", "pydantic", "matplotlib", "spekpy", "epics", "h5py"} & set(loaded)


def test_element_map(tmp_path, capsys, monkeypatch):
    shorter = px3ctl.load_experiment(EXAMPLES / "three_agents.toml").replace(
        search={"voltage_kv": 90}, scan={"time_budget_s": 200, "projections": 48}
    )
    monkeypatch.setattr(px3ctl, "load_experiment", lambda _: shorter, raising=False)
    monkeypatch.setattr("px3ctl.report.volume.volume_html", lambda volume, page: "")
    instrument = tmp_path / "coarser.toml"
    instrument.write_text(
        "[geometry]\nsource_object_mm = 200\n[detector]\nrows = 40\ncolumns = 128\n[simulator]\n"
    )
    example("element_map.py", tmp_path / "out", instrument)
    assert "rich in Gd" in capsys.readouterr().out
    assert (tmp_path / "out/Ba_mg_ml.tif").exists()
