import os
from pathlib import Path

import pytest
from hypothesis import settings

from px3ctl import signals

# Channel Access broadcasts unless told not to.
os.environ.update(
    EPICS_CA_AUTO_ADDR_LIST="NO",
    EPICS_CA_ADDR_LIST="127.0.0.1",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
    EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
)
# A RunEngine imports ophyd, which crashes if an earlier test started pyepics on another thread.
os.environ["OPHYD_CONTROL_LAYER"] = "dummy"
settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")
# Parallel workers would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("PX3CTL_CACHE", str(Path(__file__).parents[1] / ".spectrum_cache"))


@pytest.fixture
def measured_data():
    folder = os.environ.get("PX3CTL_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PX3CTL_TEST_DATA does not name a folder of measured data")
    return Path(folder).resolve()


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and returns its exit code, output and error output."""
    from px3ctl.cli import run_app

    def call(*arguments):
        code = run_app([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return call


@pytest.fixture
def small_file(tmp_path):
    from support import SMALL_TOML

    path = tmp_path / "small.toml"
    path.write_text(SMALL_TOML)
    return path


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes longer than a small acquisition; tests that do not look at the page skip it."""
    monkeypatch.setattr("px3ctl.report.document.run_html", lambda run: "")


@pytest.fixture(autouse=True)
def fresh_process():
    """A termination signal latches for the whole process, which the next test shares."""
    yield
    signals._process.terminated_by = ""
