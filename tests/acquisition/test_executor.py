"""The executor's own decisions, with a writer that only takes notes."""

import re
from dataclasses import replace

import pytest

import px3ctl
from px3ctl import Progress, Step
from px3ctl.acquisition.beam import UNCONFIRMED, Beam
from px3ctl.acquisition.steps import PlacedStep
from px3ctl.monitor import Monitor
from support import quick, small

PLAN = px3ctl.Settings(voltage_kv=50, current_ua=100, exposure_s=0.185, low_kev=33, high_kev=38)


class Notes:
    def __init__(self, held=()):
        self.held = held
        self.events = []

    def holds(self, placed):
        return placed.number in self.held

    def store(self, placed, shot):
        self.events.append(f"{placed.number}{'' if shot.good else '!'}")

    def complete(self, placed):
        self.events.append(f"end{placed.number}")

    def commit(self):
        self.events.append("commit")


@pytest.fixture
def session():
    with px3ctl.connect(small(rows=4), quick()) as session:
        session.apply(PLAN)
        yield session


def execute(session, placed_steps, writer, progress=None):
    with session.executing(Monitor(progress)) as executor:
        executor.run(placed_steps, writer)
    return " ".join(writer.events)


def test_frames_are_committed_every_half_second_and_at_the_end_of_each_step(session):
    reports = []
    placed_steps = [
        PlacedStep(Step("flat", 7), 0),
        PlacedStep(Step("sample"), 1),
        PlacedStep(Step("sample"), 2),
    ]
    placed_steps[2] = replace(placed_steps[2], progress=Progress("steps", 3, 3))
    events = execute(session, placed_steps, Notes(held=[1]), reports.append)
    assert events == "0 commit 0 0 0 commit 0 0 0 commit end0 commit 2 commit end2 commit"
    assert reports == [Progress("steps", 3, 3)]


def test_settings_are_applied_only_when_they_change(session, mocker):
    configure = mocker.spy(session.instrument.detector, "configure")
    other = replace(PLAN, high_kev=40)
    execute(
        session, [PlacedStep(Step("flat", 1, settings)) for settings in (PLAN, None, other, other)], Notes()
    )
    assert [call.args[0].high_kev for call in configure.call_args_list] == [40]


def test_a_disk_that_fails_during_a_trip_does_not_hide_the_trip(session, mocker):
    writer = Notes()
    mocker.patch.object(writer, "commit", side_effect=px3ctl.StorageError("disk full"))
    mocker.patch.object(session.instrument.source, "verify_beam", side_effect=px3ctl.BeamError("interlock"))
    with pytest.raises(px3ctl.BeamError, match="interlock"):
        execute(session, [PlacedStep(Step("flat"), 0)], writer)
    assert writer.events == ["0!"]


def test_the_beam_is_confirmed_once_for_each_burst_of_frames(session, mocker):
    detector = session.instrument.detector
    frames = detector._frames

    def in_bursts_of_three(count):
        for _ in range(count // 3):
            burst = list(frames(3))
            ended_by_s = detector.clock.now()
            detector.clock.sleep(0.01)
            yield from (replace(frame, ended_by_s=ended_by_s) for frame in burst)

    mocker.patch.object(detector, "_frames", in_bursts_of_three)
    with session.beam():
        verify = mocker.spy(session.instrument.source, "verify_beam")
        session.flats(6)
    assert verify.call_count == 2


def test_a_well_filled_counter_gets_a_longer_test_and_advice_that_works(session):
    shots = []
    with session.beam():
        session.apply(replace(PLAN, exposure_s=100.0))
        with pytest.raises(px3ctl.FrameError) as failure:
            session.check_overflow(shots.append)
        assert [shot.settings.exposure_s for shot in shots] == [0.001, 6.25]
        factor = float(re.search(r"count_level by ([\d.]+),", str(failure.value))[1])
        session.apply(replace(PLAN, exposure_s=round(100 * factor, 3)))
        session.check_overflow()
        assert session.flats(1)[0].mean(axis=(1, 2)).max() / 32766 == pytest.approx(0.6, abs=0.1)


@pytest.mark.parametrize("is_on", [True, False])
def test_a_source_that_refuses_a_setting_trips_only_a_beam_that_is_on(session, mocker, is_on):
    source = session.instrument.source
    if is_on:
        session.beam_on()
    refusal = mocker.patch.object(source, "_apply", side_effect=px3ctl.DeviceError("ERR 30"))
    with pytest.raises(px3ctl.DeviceError, match="ERR 30"):
        session.apply(replace(PLAN, voltage_kv=60))
    mocker.stop(refusal)
    assert not source.status().state.emits
    assert session._beam.state.name == ("TRIPPED" if is_on else "OFF")


def test_an_unconfirmed_beam_off_is_told_once_however_often_it_is_tried(session, mocker, caplog):
    lost = px3ctl.CommunicationError("lost the line")
    with pytest.raises(ZeroDivisionError) as failure, session.guard(), session.beam():
        mocker.patch.object(session.instrument.source, "_switch_off", side_effect=lost)
        raise ZeroDivisionError
    mocker.stopall()
    assert failure.value.__notes__ == [UNCONFIRMED]
    assert caplog.messages == [f"{UNCONFIRMED} (lost the line)"]


def test_a_programme_that_a_driver_leaves_emitting_is_switched_off(session):
    source = session.instrument.source
    Beam(source).run_programme(source.beam_on)
    assert not source.status().state.emits


def test_apply_sets_the_source_only_if_it_holds_something_else(session, mocker):
    source = session.instrument.source
    configure = mocker.spy(source, "configure")
    session.apply(PLAN)
    assert configure.call_count == 0
    source._presets = replace(PLAN.source, voltage_kv=60)
    session.apply(PLAN)
    assert (configure.call_count, source.settings()) == (1, PLAN.source)


def test_a_request_that_never_emitted_ends_with_its_block(session):
    beam = Beam(session.instrument.source)
    with beam.block():
        pass
    with pytest.raises(px3ctl.BeamError, match="beam is off"):
        beam.release()
    assert beam.state.name == "OFF"
