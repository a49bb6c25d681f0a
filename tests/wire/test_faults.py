"""Each fault at each phase of `px3ctl run`.

Always: the beam ends off, the message names the cause, the frames taken so far can be read, and no frame
counts as good unless the beam was whole.

The direct driver meets each detector fault at each phase, and every other fault at one. For the whole
table on it, set PX3CTL_TEST_ALL_FAULTS=1.
"""

import errno
import io
import multiprocessing
import os
import runpy
import signal
import threading
from pathlib import Path

import pytest
import tomlkit

import px3ctl
import px3ctl.cli
from wire.detectors import serving
from wire.rig import EXPERIMENT, eventually

# The run takes one test frame, two flats, a move and three sample frames.
# By phase: its moment, which occurrence of it, and the good frames stored by then.
PHASES = {
    "calibration": ("calibration", 1, 0),
    "ramp": ("beam-on", 1, 0),
    "flats": ("frame", 2, 1),
    "move": ("move", 1, 3),
    "sample": ("frame", 4, 3),
}
CAUSES = {
    "interlock": "interlock is open",
    "overload": "overload",
    "hardware-error": "hardware error 200: the fan",
    "silence": "no reply",
    "garbage": "garbled reply",
    "unplug": "unplugged",
    "motor-limit": "limit switch",
}
DETECTOR_CAUSES = {
    "sim-wire": {
        "ioc-gone": "has gone",
        "ioc-restart": "restarted",
        "dropped-frame": "plugin dropped",
        "stuck-acquire": "stuck",
        "short-waveform": "cut short",
        "cooling-error": "T Hot Error",
    },
    "sim-box": {
        "lost-packet": "packets arrived",
        "detector-silent": "does not answer",
        "box-reset": "cool-detector",
        "cooling-error": "hot side",
    },
}
BOX_PHASES = PHASES if os.environ.get("PX3CTL_TEST_ALL_FAULTS") else ["move"]
CASES = [*(("sim-wire", phase) for phase in PHASES), *(("sim-box", phase) for phase in BOX_PHASES)]
each_phase = pytest.mark.parametrize(("driver", "phase"), CASES)


@pytest.fixture
def driver():
    return "sim-wire"


@pytest.fixture
def rig(driver):
    with serving(driver) as rig:
        yield rig


@pytest.fixture
def arguments(rig, tmp_path):
    def write():
        experiment = tmp_path / "experiment.toml"
        experiment.write_text(tomlkit.dumps(EXPERIMENT))
        out = tmp_path / "out"
        return ["run", str(experiment), "--instrument", rig.file(tmp_path), "--out", str(out), "--yes"]

    return write


@pytest.fixture
def run(arguments, capsys):
    def run():
        code = px3ctl.cli.common.run_app(arguments())
        return code, capsys.readouterr().err.splitlines()[-1]

    return run


@pytest.fixture
def disk(monkeypatch):
    """A list of functions to call before each frame is written."""
    hooks, plain_open = [], Path.open

    class File(io.FileIO):
        def write(self, data):
            for hook in hooks if len(data) > 16384 else ():
                hook()
            return super().write(data)

    def open_hooked(path, mode="r", *args, **keys):
        return File(path, mode) if mode == "r+b" else plain_open(path, mode, *args, **keys)

    monkeypatch.setattr(Path, "open", open_hooked)
    return hooks


def at(rig, phase, action):
    rig.faults.when(*PHASES[phase][:2], action)


def assert_safe_and_readable(rig, phase, folder, state, cause=""):
    assert not rig.tube.emitting
    assert len(rig.sent("XON")) <= 1
    file = folder / "out" / "run.h5"
    if phase == "calibration" and not file.exists():
        assert not rig.sent("XON")
        return
    stored = px3ctl.open_run(file)
    assert stored.state == state and cause in stored.error
    table = stored.table
    assert table["good"].sum() >= PHASES[phase][2]
    for kind in ("test", "flat", "sample"):
        for frame in stored.frames(kind):
            conditions = rig.conditions_of(frame)  # None unless every pixel is as the sensor counted it
            assert (conditions.beam_share, conditions.sample_in) == (1, kind == "sample")


@pytest.mark.parametrize(
    ("driver", "fault", "phase"),
    [
        # Nothing moves after the sample frames have begun.
        *(
            (driver, fault, phase)
            for fault in CAUSES
            for driver, phase in CASES
            if (fault, phase) != ("motor-limit", "sample")
        ),
        *(
            (driver, fault, phase)
            for driver, faults in DETECTOR_CAUSES.items()
            for fault in faults
            for phase in PHASES
        ),
    ],
)
def test_device_fault(rig, run, tmp_path, driver, fault, phase):
    cause = (CAUSES | DETECTOR_CAUSES[driver])[fault]
    if fault in ("silence", "garbage"):
        rig.options("source", timeout_s=0.12)
    if fault in ("dropped-frame", "stuck-acquire", "detector-silent"):
        rig.options("detector", timeout_s=0.7, retakes=0)
    line_is_cut = fault in ("silence", "unplug")
    if line_is_cut:
        at(rig, phase, lambda: rig.tube.answer("AST 1"))  # only to shorten the wait
    at(rig, phase, lambda: rig.faults.inject(fault))

    code, message = run()

    assert code == 3 and message.startswith("error: ") and cause in message
    if line_is_cut:
        assert eventually(lambda: not rig.tube.emitting)
    assert_safe_and_readable(rig, phase, tmp_path, "failed", cause)


def test_the_frame_that_the_beam_failed_in_is_kept_as_not_good(rig, run, tmp_path):
    rig.faults.when("frame", 4, lambda: rig.faults.inject("sag"))
    assert "strayed" in run()[1]
    table = px3ctl.open_run(tmp_path / "out" / "run.h5").table
    assert table["good"].tolist() == [True] * 3 + [False]


@each_phase
def test_full_disk(rig, run, disk, tmp_path, phase):
    def no_space():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    at(rig, phase, lambda: disk.append(no_space))
    code, message = run()
    assert code == 3 and "No space left" in message
    assert_safe_and_readable(rig, phase, tmp_path, "failed", "No space left")


@each_phase
def test_hung_procedure(rig, run, disk, tmp_path, monkeypatch, phase):
    ended_while_hung = []

    def hang():
        # Not at the first write: that may have begun under the full grace.
        ended_while_hung.append(bool(ended_while_hung) and eventually(lambda: not rig.tube.emitting))

    def begin():
        monkeypatch.setattr("px3ctl.acquisition.beam.GRACE_S", 0.2)
        disk.append(hang)

    at(rig, phase, begin)
    code, message = run()
    assert code == 3 and "no progress" in message and all(ended_while_hung[1:])
    assert_safe_and_readable(rig, phase, tmp_path, "failed", "no progress")


@each_phase
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
def test_signal(rig, run, tmp_path, phase, number):
    at(rig, phase, lambda: signal.pthread_kill(threading.main_thread().ident, number))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        code, message = run()
    finally:
        signal.signal(signal.SIGINT, previous)
    assert code == 130 and number.name in message
    assert_safe_and_readable(rig, phase, tmp_path, "interrupted")


@each_phase
def test_sigkill(rig, arguments, tmp_path, phase):
    def kill():
        process.kill()
        rig.tube.answer("AST 1")  # only to shorten the wait

    at(rig, phase, kill)
    script = tmp_path / "run.py"
    script.write_text(f"import px3ctl.cli\npx3ctl.cli.run_app({arguments()!r})")
    starter = multiprocessing.get_context("forkserver")  # imports once, not once for each phase
    starter.set_forkserver_preload(["px3ctl.cli", "px3ctl.api.acquire", "px3ctl_drivers.pixirad"])
    process = starter.Process(target=runpy.run_path, args=(str(script),))
    process.start()
    try:
        process.join(120)
        assert process.exitcode == -signal.SIGKILL
    finally:
        process.kill()
    assert eventually(lambda: not rig.tube.emitting)
    assert rig.sent("XON", "XOF")[-1] == ("XOF" if phase == "calibration" else "XON")
    assert_safe_and_readable(rig, phase, tmp_path, "acquiring")
    with rig.session() as session:  # nothing is left locked or stuck
        assert len(session.acquire(1)) == 1
