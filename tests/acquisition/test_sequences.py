"""Scripts' own steps, and subscribers to frames."""

import threading
from dataclasses import replace

import numpy as np
import pytest

import px3ctl
from px3ctl import Step
from px3ctl.acquisition import executor
from support import quick, small

PLAN = px3ctl.Settings(voltage_kv=50, current_ua=100, exposure_s=1.0, low_kev=33, high_kev=38)
OTHER = replace(PLAN, voltage_kv=60, high_kev=42, count_mode="NPI")
pytestmark = pytest.mark.usefixtures("no_report")


def record(folder, steps, **options):
    return px3ctl.record(quick(), folder, steps, **{"instrument": small(rows=16), **options})


def letters(run):
    return "".join(kind[0].upper() for kind in run.table["kind"])


def test_steps_are_recorded_with_their_settings_and_analysed_with_their_own_flats(tmp_path):
    steps = [
        Step("flat", 3, PLAN),
        Step("flat", 2, OTHER),
        Step("dark"),
        Step("sample", 2, PLAN, angle_deg=0),
        Step("rest"),
        Step("sample", 1, OTHER, angle_deg=90),
    ]
    briefings = []
    run = record(tmp_path, steps, confirm=lambda text: briefings.append(text) or True)
    table = run.table
    assert letters(run) == "TTFFFFFDSSS"
    assert table["step"].tolist() == [-1, -1, 0, 0, 0, 1, 1, 2, 3, 3, 4]
    assert table["count_mode"][5:9].tolist() == ["NPI", "NPI", "NPI", "NPISUM"]
    assert table["voltage_kv"][-3:].tolist() == [50, 50, 60]
    assert table["angle_deg"][-2:].tolist() == [0, 90]
    assert not run.frames("dark").any()
    assert run.summary["frames"] == {"flat": 5, "sample": 3, "dark": 1}
    assert run.summary["analysis"]["drift"] == pytest.approx(0, abs=0.01)
    assert px3ctl.analyze(run).cnr["KES"].value == run.summary["analysis"]["measured_cnr"]["KES"]
    assert "5 flat and 3 sample frames, and 1 dark at 2 angles" in briefings[0]


def test_a_sequence_has_a_report(tmp_path, monkeypatch):
    monkeypatch.undo()
    run = record(tmp_path, [Step("dark", 2, PLAN)])
    assert "2 dark" in run.report.read_text("utf-8")
    assert run.summary["beam_time_s"] == 0


@pytest.mark.parametrize(("keep_beam", "beam_time_s"), [(False, 13), (True, 201)])
def test_a_step_waits_for_its_start_with_the_beam_off_unless_asked(tmp_path, keep_beam, beam_time_s):
    steps = [Step("sample", 1, PLAN, start_s=start_s, keep_beam=keep_beam) for start_s in (0, 100, 200)]
    briefings = []
    run = record(tmp_path, steps, confirm=lambda text: briefings.append(text) or True)
    times_s = run.table["time_s"][1:]
    assert times_s[2] - times_s[1] == pytest.approx(100, abs=0.2)
    assert times_s[1] == pytest.approx(1 + 100 + 1, abs=0.2)  # autocalibration, wait, exposure
    assert run.summary["beam_time_s"] == pytest.approx(beam_time_s, abs=2.5)
    assert f"X-rays on for about {'3.3 min' if keep_beam else '11.1 s'}" in briefings[0]


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([], "there must be"),
        (["flat"], "item 0 is str"),
        ([Step("flat"), Step("flat", settings=replace(PLAN, current_ua=900))], "item 1: current_ua = 900"),
    ],
)
def test_bad_steps_are_refused_before_any_device_is_touched(tmp_path, mocker, steps, message):
    build = mocker.patch("px3ctl.procedures.job.build_instrument")
    with pytest.raises(px3ctl.InputError, match=message):
        record(tmp_path, steps)
    assert not build.called


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "flats"},
        {"frames": 0},
        {"frames": 1.5},
        {"start_s": -1},
        {"angle_deg": np.nan},
        {"settings": 5},
    ],
)
def test_a_step_names_its_wrong_field(keys):
    with pytest.raises(px3ctl.InputError, match=f"Step: {next(iter(keys))}"):
        Step(**{"kind": "flat", **keys})


def test_every_setting_of_a_sequence_is_tested_for_overflow_first(tmp_path):
    steps = [Step("sample", 1, PLAN), Step("sample", 1, replace(PLAN, exposure_s=200.0))]
    with pytest.raises(px3ctl.FrameError, match="overflow") as failure:
        record(tmp_path, steps)
    assert set(letters(px3ctl.open_run(tmp_path / "sequence.h5"))) == {"T"}
    assert failure.value.__notes__ == ["X-rays are off.", "With other settings, start in a new folder."]


def test_a_generator_chooses_steps_from_the_frames_so_far(tmp_path):
    def until_enough():
        counts = 0
        while counts < 1000:
            frames = yield Step("flat", 1, PLAN)
            counts += frames[0, 0].mean()
        yield Step("sample", 2)

    run = record(tmp_path / "a", until_enough(), max_frames=20)
    levels = run.frames("flat")[:, 0].mean(axis=(1, 2))
    assert levels[:-1].sum() < 1000 <= levels.sum()
    assert run.frames("sample", step=len(levels)).shape[0] == 2
    with pytest.raises(px3ctl.InputError, match="more than 2"):
        record(tmp_path / "b", until_enough(), max_frames=2)
    with pytest.raises(px3ctl.InputError, match="cannot be resumed"):
        record(tmp_path / "b", until_enough(), max_frames=2, resume=True)


def test_a_subscriber_sees_what_is_stored_and_cannot_change_it(tmp_path, caplog):
    seen = []

    def meddle(shot):
        seen.append(shot)
        shot.counts[:] = 0

    run = px3ctl.run(quick(), tmp_path, instrument=small(rows=4), on_frame=meddle)
    assert [(shot.kind, shot.step) for shot in seen] == list(
        zip(run.table["kind"], run.table["step"], strict=True)
    )
    assert np.array_equal([shot.counts for shot in seen[-2:]], run.frames("sample"))
    assert run.frames("sample").any()
    assert caplog.text.count("a subscriber to frames failed") == 1


def test_a_stalled_subscriber_loses_only_frames_of_its_own(monkeypatch):
    monkeypatch.setattr(executor, "BACKLOG", 3)
    released = threading.Event()
    slow = []
    with px3ctl.connect(small(rows=2), quick()) as session:
        session.apply(PLAN)
        with session.subscribe(lambda shot: released.wait() and slow.append(shot.unique_id)):
            assert len(session.acquire(10)) == 10
            released.set()
        session.acquire(1)
    assert slow[-3:] == [8, 9, 10]
    assert len(slow) <= 4


def test_a_detector_that_sends_a_frame_too_many_is_refused(mocker):
    with px3ctl.connect(small(rows=2), quick()) as session:
        session.apply(PLAN)
        frames = session.instrument.detector._frames
        mocker.patch.object(session.instrument.detector, "_frames", lambda count: frames(count + 1))
        with pytest.raises(px3ctl.FrameError, match="unasked"):
            session.acquire(2)


def test_every_public_function_documents_its_parameters():
    import inspect

    from px3ctl.api.acquire import Options

    functions = [getattr(px3ctl, name) for name in px3ctl.__all__ if name.islower()]
    functions += [getattr(px3ctl.Session, name) for name in ("apply", "move", "rotate", "flats", "stream")]
    missing = []
    for function in functions:
        for name in inspect.signature(function).parameters.keys() - {"self"}:
            names = Options.__annotations__ if name == "options" else [name]
            missing += [(function.__name__, key) for key in names if f" {key}: " not in function.__doc__]
    assert missing == []
